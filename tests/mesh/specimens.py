"""Small meshes of every kind of cell, and what must hold for any mesh."""

import numpy as np

from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.cleaning import sound_mesh
from polydg_mpi.mesh.faces import BOUNDARY, CROWDED, facet_nodes
from polydg_mpi.mesh.generators import box, voronoi
from polydg_mpi.mesh.kinds import Block, Polyhedra, TaggedFaces, join_blocks
from polydg_mpi.monitor import Monitor

CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "prism", 8: "hexahedron"}


def build(points, cells, faces=(), merge=None):
    """A checked mesh and its notices. A cell is a list of corners, or of faces; a face is (tag, corners)."""
    points, blocks, monitor = np.array(points, float), [], Monitor()
    for k, cell in enumerate(cells):
        if np.isscalar(cell[0]):
            kind = "polygon" if points.shape[1] == 2 else _SOLIDS[len(cell)]
            blocks.append(Block(kind, np.array([cell]), np.array([k])))
        else:
            sizes = np.array(list(map(len, cell)))
            blocks.append(Polyhedra(np.array([len(cell)]), sizes, np.concatenate(cell), np.array([k])))
    tagged = tuple(TaggedFaces(np.array([corners]), np.array([tag])) for tag, corners in faces)
    listed = CellMesh(points, join_blocks(blocks), np.ones(len(cells), int), tagged)
    return sound_mesh(listed, monitor, merge), "\n".join(monitor.notices)


def hybrid():
    """The unit cube as a hexahedron, two prisms, two pyramids and two tetrahedra."""
    points = [(x, y, z / 3) for z in range(4) for x, y, _ in CUBE[:4]]
    prisms = [[4, 5, 6, 8, 9, 10], [4, 6, 7, 8, 10, 11]]
    top = [[9, 10, 14, 13, 12], [10, 11, 15, 14, 12], [8, 9, 10, 12], [8, 10, 11, 12]]
    return build(points, [list(range(8)), *prisms, *top], [(3, [0, 1, 2, 3]), (2, [12, 13, 14])])[0]


UNIT_BOXES = {
    "triangles": lambda: box([3, 2]),
    "quadrilaterals": lambda: box([3, 2], keep_cells=True),
    "polygons": lambda: voronoi(9),
    "tetrahedra": lambda: box([2, 1, 2]),
    "hexahedra": lambda: box([2, 2, 2], keep_cells=True),
    "polyhedra": lambda: voronoi(6, [0, 0, 0]),
    "hybrid": hybrid,
}


def measure(mesh, facets):
    """The summed lengths or areas of (facet, corner) nodes."""
    edges = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / (mesh.dimension - 1)


def surface(mesh):
    """The measure of the boundary. It is too large wherever neighbours do not match."""
    return measure(mesh, facet_nodes(mesh.simplices, np.flatnonzero(mesh.twins.ravel() == BOUNDARY)))


def assert_valid(mesh):
    assert np.isfinite(mesh.points).all()
    assert np.array_equal(np.unique(mesh.simplices), np.arange(len(mesh.points)))
    assert (np.diff(mesh.simplices) > 0).all()
    assert (mesh.volumes > 0).all()
    assert (mesh.twins != CROWDED).all()
    assert np.array_equal(np.unique(mesh.cell_of), np.arange(mesh.n_cells))
    assert np.array_equal(np.unique(mesh.elements), np.arange(mesh.n_elements))
    assert len(mesh.elements) == mesh.n_cells
    assert all(len(values) == mesh.n_cells for values in mesh.cell_data.values())
    sides = set(map(tuple, facet_nodes(mesh.simplices, np.arange(mesh.simplices.size)).tolist()))
    assert set(map(tuple, mesh.tagged_facets.tolist())) <= sides
