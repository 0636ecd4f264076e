"""Meshes whose cells are equal boxes along the axes, as voxels that can be cut along each axis on its own."""

import numpy as np

from polydg_mpi.arrays import Floats, offsets
from polydg_mpi.mesh.boxes import Boxes, Grid
from polydg_mpi.mesh.faces import facet_nodes
from polydg_mpi.mesh.model import AnyMesh, Mesh, VoxelMesh

_SLACK = 1e-6  # of a cell's edge


def is_grid(mesh: AnyMesh) -> bool:
    """Whether `cut_grid` can take the mesh, and lose nothing of it."""
    if not isinstance(mesh, Mesh) or mesh.is_periodic or mesh.point_data or mesh.n_elements < mesh.n_cells:
        return False
    low, high = _corners(mesh)
    edges = high[0] - low[0]
    places = (low - low.min(axis=0)) / edges
    deviations = places - places.round(), (high - low) / edges - 1, mesh.cell_volumes / edges.prod() - 1
    if max(np.abs(deviation).max() for deviation in deviations) > _SLACK:
        return False
    # Cells that touch must share their nodes, or the mesh has a slit.
    nodes = ((mesh.points[np.unique(mesh.simplices)] - low.min(axis=0)) / edges * 2).round()
    return len(np.unique(nodes, axis=0)) == len(nodes)


def cut_grid(mesh: AnyMesh, cuts: tuple[int, ...]) -> VoxelMesh:
    """Each cell is cut into this many along each axis. The new cells inherit tags and arrays."""
    assert isinstance(mesh, Mesh)
    (low, high), (origin, end), d = _corners(mesh), mesh.bounds, mesh.dimension
    counts = np.round((end - origin) / (high[0] - low[0]))
    edges, steps = (end - origin) / counts, np.indices(cuts).reshape(d, -1).T
    places = (np.round((low - origin) / edges)[:, None] * cuts + steps).reshape(-1, d).astype(np.int32)
    shape = tuple(int(count) for count in counts * cuts)
    order = np.argsort(np.ravel_multi_index(tuple(places.T), shape))
    parents, numbers = order // len(steps), np.argsort(order).reshape(mesh.n_cells, -1)
    facets, tags = _inherited_facets(mesh, low, edges, steps, numbers)
    cells = np.arange(len(order), dtype=np.int32)
    return VoxelMesh(
        cells,
        mesh.materials[parents],
        cells,
        facets,
        tags,
        mesh.material_groups,
        mesh.boundary_names,
        {name: values[parents] for name, values in mesh.cell_data.items()},
        mesh.source,
        scale=mesh.scale,
        boxes=Boxes(Grid(shape, origin, np.diag(edges / cuts)), np.pad(places[order], ((0, 0), (0, 1)))),
    )


def _corners(mesh: Mesh) -> Floats:
    """(2, cell, axis) the lower and upper corner of each cell."""
    return mesh.tiling.bounds(offsets(np.bincount(mesh.cell_of)))


def _inherited_facets(mesh: Mesh, low: Floats, edges: Floats, steps: Floats, numbers: Floats) -> Floats:
    """(2, row) facets and their tags. `numbers` are the (cell, child) voxels, at the `steps` in their cell."""
    d, tagged = mesh.dimension, mesh.tagged_numbers()
    tags, tagged = mesh.facet_tags[tagged >= 0], tagged[tagged >= 0]
    cells = mesh.cell_of[tagged // (d + 1)]
    centres = (mesh.points[facet_nodes(mesh.simplices, tagged)].mean(axis=1) - low[cells]) / edges
    distances = np.abs(centres[:, :, None] - [0, 1]).reshape(len(cells), 2 * d)
    cells, sides, tags = np.unique([cells, distances.argmin(axis=1), tags], axis=1)
    at_side = (steps[:, :, None] == np.outer(steps.max(axis=0), [0, 1])).reshape(len(steps), 2 * d)
    rows, children = np.nonzero(at_side.T[sides])
    return np.array([numbers[cells[rows], children] * 2 * d + sides[rows], tags[rows]])
