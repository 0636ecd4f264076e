"""Cells as a file lists them, and the way between them and the simplicial mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.boxes import RINGS, corner_steps
from polydg_mpi.mesh.data import with_new_nodes
from polydg_mpi.mesh.kinds import (
    AnyBlock,
    Block,
    Polyhedra,
    TaggedFaces,
    as_polyhedra,
    by_size,
    find_rows,
    first_rows,
    row_ids,
    without_repeats,
)
from polydg_mpi.mesh.model import AnyMesh, Mesh, Tag, VoxelMesh
from polydg_mpi.mesh.periodic import renumbered_pairs
from polydg_mpi.mesh.polygons import split_polygons
from polydg_mpi.mesh.splitting import BrokenCell, sort_rows, split_cells


@dataclass(frozen=True, eq=False)
class CellMesh:
    """Cells of any kinds in the file's order. Attributes that `Mesh` has too mean the same here.

    Attributes:
        blocks: the cells, by kind.
        faces: tagged faces, by corner count.
        elements: (cell,) elements, or None where each cell is its own.
        numbers: (cell,) what the file calls each cell, for messages; None counts from 1.
        periodic: for each two sides that are periodic, (pair, 2) a node of the one and its match on the other.
    """

    points: Floats
    blocks: tuple[AnyBlock, ...]
    materials: Ints
    faces: tuple[TaggedFaces, ...] = ()
    elements: Ints | None = None
    material_groups: dict[Tag, tuple[int, ...]] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    source: str = "the mesh"
    numbers: Ints | None = None
    unjoined: bool = False
    point_data: dict[str, Floats] = field(default_factory=dict)
    periodic: tuple[Ints, ...] = ()

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def n_cells(self) -> int:
        return len(self.materials)

    def corners(self, cell: int) -> Ints:
        """The distinct nodes of one cell, ascending."""
        return np.unique(np.concatenate([block.select(block.cells == cell).nodes.ravel() for block in self.blocks]))

    def corner_means(self) -> Floats:
        """(cell, axis) the mean of each cell's corners."""
        centres = np.empty((self.n_cells, self.dimension))
        for block in self.blocks:
            if isinstance(block, Polyhedra):
                keys: Ints = np.unique(np.repeat(block.face_rows, block.face_sizes) * len(self.points) + block.nodes)
                rows, nodes = np.divmod(keys, len(self.points))
                sums = [np.bincount(rows, axis) for axis in self.points[nodes].T]
                centres[block.cells] = np.column_stack(sums) / np.bincount(rows)[:, None]
            else:
                centres[block.cells] = sum(self.points[corner] for corner in block.nodes.T) / block.nodes.shape[1]
        return centres

    def describe(self, cell: int) -> str:
        """A cell's number and place, for messages."""
        number = cell + 1 if self.numbers is None else self.numbers[cell]
        return f"cell {number} near {position(self.points[self.corners(cell)].mean(axis=0))}"

    def renumbered(self, kept: Ints, new_nodes: Ints) -> "CellMesh":
        """The same cells on the (node,) `kept` nodes, given the (old node,) new number of each node, or −1."""
        blocks = tuple(block._replace(nodes=new_nodes[block.nodes]) for block in self.blocks)
        faces = tuple(TaggedFaces(new_nodes[nodes], tags) for nodes, tags in self.faces)
        point_data = {name: values[kept] for name, values in self.point_data.items()}
        periodic = renumbered_pairs(self.periodic, new_nodes)
        return replace(
            self, points=self.points[kept], blocks=blocks, faces=faces, point_data=point_data, periodic=periodic
        )

    def to_mesh(self) -> Mesh:
        """Split the cells and the tagged faces into simplices. `mesh.checks` tells whether the result is sound."""
        try:
            points, simplices, cell_of = split_cells(self.points, self.blocks)
        except BrokenCell as broken:
            raise InputError(
                f"{self.source}: {self.describe(broken.cell)} {broken.cause}. "
                "Check the order of its nodes, or mend it in the mesher"
            ) from None
        facets, tags = self.tagged_facets()
        return Mesh(
            points=np.ascontiguousarray(points, np.float64),
            simplices=simplices,
            cell_of=cell_of,
            materials=self.materials,
            elements=np.arange(self.n_cells, dtype=np.int32) if self.elements is None else self.elements,
            tagged_facets=facets,
            facet_tags=tags,
            material_groups=self.material_groups,
            boundary_names=self.boundary_names,
            cell_data=self.cell_data,
            source=self.source,
            blocks=None if all(block.is_simplex for block in self.blocks) else self.blocks,
            unjoined=self.unjoined,
            point_data=on_inner_nodes(self.point_data, len(self.points), points, simplices, cell_of),
            periodic=self.periodic,
        )

    def tagged_facets(self) -> tuple[Ints, Ints]:
        """The tagged faces as (row, corner) facets, and their (row,) tags."""
        facets, tags = [np.empty((0, self.dimension), np.int32)], [np.empty(0, np.int64)]
        for nodes, face_tags in self.faces:
            if nodes.shape[1] > self.dimension:
                nodes, rows, _ = split_polygons(self.points, np.full(len(nodes), nodes.shape[1]), nodes.ravel())
                face_tags = face_tags[rows]
            facets.append(nodes)
            tags.append(face_tags)
        rows = np.column_stack([np.concatenate(tags), sort_rows(np.concatenate(facets))])
        rows = rows[first_rows(row_ids(rows))]
        return rows[:, 1:].astype(np.int32), rows[:, 0].copy()


def on_inner_nodes(
    point_data: dict[str, Floats], first: int, points: Floats, simplices: Ints, cell_of: Ints
) -> dict[str, Floats]:
    """The arrays on the nodes from `first` on too, which splitting has put inside cells.

    Each is a mean of its cell's corners that reproduces linear functions.
    """
    if not point_data or first == len(points):
        return point_data
    inner = simplices >= first
    cells = np.empty(len(points) - first, np.int64)
    cells[simplices[inner] - first] = cell_of[np.nonzero(inner)[0]]
    near = np.isin(cell_of, cells)
    owners, nodes = np.divmod(np.unique((cell_of[near, None] * np.int64(first) + simplices[near])[~inner[near]]), first)
    starts, stops = (np.searchsorted(owners, cells, side)[:, None] for side in ("left", "right"))
    places = starts + np.arange((stops - starts).max())
    corners, is_own = nodes[np.minimum(places, stops - 1)], places < stops
    arms = points[corners] - points[first:, None]
    rows = np.concatenate([np.ones_like(arms[..., :1]), arms / np.abs(arms).max(axis=(1, 2), keepdims=True)], axis=2)
    return with_new_nodes(point_data, corners, np.linalg.pinv(rows * is_own[..., None])[:, 0])


def position(point: Floats) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"


def listed_cells(mesh: AnyMesh, split: bool = False) -> CellMesh:
    """The cells of a mesh with its present tags and elements. With `split`, its simplices become the cells."""
    if isinstance(mesh, VoxelMesh):
        return listed_cells(_listed_voxels(mesh).to_mesh(), True) if split else _listed_voxels(mesh)
    assert isinstance(mesh, Mesh)
    blocks, points = mesh.blocks, mesh.points
    parents: Ints | slice = slice(None)
    if blocks is None or split:
        blocks = (Block("tetra" if mesh.dimension == 3 else "polygon", mesh.simplices, np.arange(len(mesh.cell_of))),)
        faces, parents = [TaggedFaces(mesh.tagged_facets, mesh.facet_tags)], mesh.cell_of
    else:
        faces = list(_tagged_faces(mesh))
        points = points[: max(int(block.nodes.max()) for block in blocks) + 1]
    elements = mesh.elements[parents]
    return CellMesh(
        points=points,
        blocks=blocks,
        materials=mesh.materials[parents],
        faces=tuple(group for group in faces if len(group.tags)),
        elements=None if np.array_equal(elements, np.arange(len(elements))) else elements,
        material_groups=mesh.material_groups,
        boundary_names=mesh.boundary_names,
        cell_data={name: values[parents] for name, values in mesh.cell_data.items()},
        source=mesh.source,
        unjoined=mesh.unjoined,
        point_data={name: values[: len(points)] for name, values in mesh.point_data.items()},
        periodic=mesh.periodic,
    )


def _listed_voxels(mesh: VoxelMesh) -> CellMesh:
    """As hexahedra, or quadrilaterals."""
    d, (points, corners) = mesh.dimension, mesh.boxes.nodes()
    tiles, sides = np.divmod(mesh.tagged_facets, 2 * d)
    on_sides = np.array([np.flatnonzero(corner_steps(d)[:, side // 2] == side % 2) for side in range(2 * d)])
    faces = TaggedFaces(corners[tiles[:, None], on_sides[sides][:, RINGS[d - 1]]], mesh.facet_tags)
    return CellMesh(
        points=points,
        blocks=(Block("hexahedron" if d == 3 else "polygon", corners[:, RINGS[d]], mesh.cell_of),),
        materials=mesh.materials,
        faces=(faces,) if len(tiles) else (),
        elements=None if np.array_equal(mesh.elements, mesh.cell_of) else mesh.elements,
        material_groups=mesh.material_groups,
        boundary_names=mesh.boundary_names,
        cell_data=mesh.cell_data,
        source=mesh.source,
    )


def whole_faces(mesh: Mesh, facets: Ints) -> Iterator[tuple[Ints, Ints]]:
    """The cells' faces with over three corners that are made of the given distinct (facet, corner) nodes.

    Yields, for each corner count, (face, corner) nodes and the (face, triangle) rows of `facets` that form them.
    """
    if mesh.dimension == 2 or mesh.blocks is None:
        return
    touched = np.zeros(len(mesh.points), bool)
    touched[facets] = True
    for rings in _faces_within(mesh.blocks, touched):
        size = rings.shape[1]
        rings = rings[first_rows(row_ids(np.sort(rings, axis=1)))]
        triangles = split_polygons(mesh.points, np.full(len(rings), size), rings.ravel())[0]
        rows = find_rows(sort_rows(triangles), facets).reshape(len(rings), size - 2)
        complete = (rows >= 0).all(axis=1)
        yield rings[complete], rows[complete]


def _faces_within(blocks: Sequence[AnyBlock], touched: Ints) -> Iterator[Ints]:
    """(face, corner) nodes, by corner count above three, of the faces whose nodes are all (node,) touched."""
    all_sizes, all_nodes = [], []
    for block in blocks:
        near = block.select(touched[block.nodes].any(axis=1)) if isinstance(block, Block) else block
        solids = as_polyhedra(near)
        sizes, nodes = without_repeats(solids.face_sizes, solids.nodes)
        starts = offsets(sizes)
        keep = (sizes > 3) & (np.diff(offsets(touched[nodes])[starts]) == sizes)
        all_sizes.append(sizes[keep])
        all_nodes.append(nodes[ranges(starts[:-1][keep], sizes[keep])])
    for _, rings in by_size(np.concatenate(all_sizes), np.concatenate(all_nodes)):
        yield rings


def _tagged_faces(mesh: Mesh) -> Iterator[TaggedFaces]:
    """The tagged facets, put together again where all the triangles of a face have a tag."""
    ids = row_ids(mesh.tagged_facets)
    labelled = np.column_stack([ids, mesh.facet_tags])
    order, counts = np.argsort(ids, kind="stable"), np.bincount(ids)
    single = np.ones(len(ids), bool)
    for rings, parts in whole_faces(mesh, mesh.tagged_facets[first_rows(ids)]):
        leading = parts[:, 0]
        faces = np.repeat(np.arange(len(rings)), counts[leading])
        tags = mesh.facet_tags[order[ranges(offsets(counts)[leading], counts[leading])]]
        wanted = np.column_stack([parts[faces].ravel(), np.repeat(tags, parts.shape[1])])
        rows = find_rows(wanted, labelled).reshape(-1, parts.shape[1])
        complete = (rows >= 0).all(axis=1)
        single[rows[complete]] = False
        yield TaggedFaces(rings[faces[complete]], tags[complete])
    yield TaggedFaces(mesh.tagged_facets[single], mesh.facet_tags[single])
