"""The kinds of cell, and the arrays that hold cells and faces of one kind.

Corners are in Gmsh's order: round the base, then the apex or the corners above them. Either orientation will do.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Ints, offsets, ranges

DIMENSIONS = {"point": 0, "line": 1, "polygon": 2, "tetra": 3, "pyramid": 3, "prism": 3, "hexahedron": 3}

# Seen from outside a positively oriented cell, each face runs anticlockwise.
FACES: dict[str, tuple[tuple[int, ...], ...]] = {
    "tetra": ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)),
    "pyramid": ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    "prism": ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    "hexahedron": ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
}
MIRRORED = {
    "tetra": (0, 2, 1, 3),
    "pyramid": (0, 3, 2, 1, 4),
    "prism": (0, 2, 1, 3, 5, 4),
    "hexahedron": (0, 3, 2, 1, 4, 7, 6, 5),
}


class Block(NamedTuple):
    """Cells of one kind and corner count: (row, corner) `nodes`, and their (row,) places among all `cells`.

    Triangles and quadrilaterals are of the kind "polygon".
    """

    kind: str
    nodes: Ints
    cells: Ints

    @property
    def is_simplex(self) -> bool:
        return self.nodes.shape[1] == DIMENSIONS[self.kind] + 1

    @property
    def name(self) -> str:
        if self.kind != "polygon":
            return self.kind
        return {3: "triangle", 4: "quadrilateral"}.get(self.nodes.shape[1], "polygon")

    def select(self, rows: Bools | Ints | slice) -> "Block":
        return Block(self.kind, self.nodes[rows], self.cells[rows])


class Polyhedra(NamedTuple):
    """Cells given by their faces: (row,) `face_counts`, (face,) `face_sizes`, all faces' `nodes` joined, and the
    (row,) places among all `cells`."""

    face_counts: Ints
    face_sizes: Ints
    nodes: Ints
    cells: Ints

    @property
    def kind(self) -> str:
        return "polyhedron"

    @property
    def name(self) -> str:
        return self.kind

    @property
    def is_simplex(self) -> bool:
        return False

    @property
    def face_rows(self) -> Ints:
        """(face,) the row that each face belongs to."""
        return np.repeat(np.arange(len(self.cells)), self.face_counts)

    def select(self, rows: Bools | Ints | slice) -> "Polyhedra":
        faces = ranges(offsets(self.face_counts)[:-1][rows], self.face_counts[rows])
        corners = ranges(offsets(self.face_sizes)[faces], self.face_sizes[faces])
        return Polyhedra(self.face_counts[rows], self.face_sizes[faces], self.nodes[corners], self.cells[rows])


AnyBlock = Block | Polyhedra


class TaggedFaces(NamedTuple):
    """Faces of one corner count (edges in 2D): (face, corner) `nodes` and (face,) `tags`; one row per tag."""

    nodes: Ints
    tags: Ints


def as_polyhedra(block: AnyBlock) -> Polyhedra:
    if isinstance(block, Polyhedra):
        return block
    faces, count = FACES[block.kind], len(block.cells)
    sizes = np.tile([len(face) for face in faces], count)
    return Polyhedra(np.full(count, len(faces)), sizes, block.nodes[:, np.concatenate(faces)].ravel(), block.cells)


def by_size(sizes: Ints, values: Ints) -> Iterator[tuple[Ints, Ints]]:
    """For each length of the joined runs in `values`: the (row,) runs of that length and their (row, size) values."""
    starts = offsets(sizes)
    for size in np.flatnonzero(np.bincount(sizes)):
        rows = np.flatnonzero(sizes == size)
        yield rows, values[starts[rows, None] + np.arange(size)]


def next_corners(sizes: Ints) -> Ints:
    """(corner,) the place of the following corner, for joined rings of (ring,) sizes."""
    starts = offsets(sizes)
    following = np.arange(1, starts[-1] + 1)
    following[starts[1:][sizes > 0] - 1] = starts[:-1][sizes > 0]
    return following


def without_repeats(sizes: Ints, nodes: Ints) -> tuple[Ints, Ints]:
    """Joined rings without their edges of no length, as collapsed cells have them."""
    keep = nodes != nodes[next_corners(sizes)]
    return (sizes, nodes) if keep.all() else (np.diff(offsets(keep)[offsets(sizes)]), nodes[keep])


def row_ids(rows: Ints) -> Ints:
    """(row,) numbers from 0 that are equal for equal rows of a (row, column) array, and ascend with the rows."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    ids = np.zeros(len(rows), np.int64)
    ids[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return ids


def first_rows(ids: Ints) -> Ints:
    """(id,) the first row that has each of the (row,) ids."""
    first = np.zeros(ids.max(initial=-1) + 1, np.int64)
    first[ids[::-1]] = np.arange(len(ids))[::-1]
    return first


def find_rows(rows: Ints, table: Ints) -> Ints:
    """(row,) where each row stands in a (entry, column) table, or -1."""
    ids = row_ids(np.concatenate([table, rows]))
    places = np.full(len(ids), -1)
    places[ids[: len(table)]] = np.arange(len(table))
    return places[ids[len(table) :]]


def join_blocks(blocks: Sequence[AnyBlock]) -> tuple[AnyBlock, ...]:
    """One block for each kind and corner count, and none that is empty."""
    groups: dict[tuple[str, int], list[AnyBlock]] = {}
    for block in blocks:
        if len(block.cells):
            groups.setdefault((block.kind, block.nodes.shape[-1] * isinstance(block, Block)), []).append(block)
    joined: list[AnyBlock] = []
    for (kind, _), group in groups.items():
        if len(group) == 1:
            joined.append(group[0])
        elif kind == "polyhedron":
            joined.append(Polyhedra(*(np.concatenate(arrays) for arrays in zip(*group))))
        else:
            joined.append(Block(kind, *(np.concatenate(arrays) for arrays in zip(*(block[1:] for block in group)))))
    return tuple(joined)
