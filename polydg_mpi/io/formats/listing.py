"""What a reader finds in a file, before any of it is judged."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.kinds import DIMENSIONS, AnyBlock, Block, Polyhedra

UNTAGGED = np.iinfo(np.int64).min


class Shape(NamedTuple):
    """A format's cell type: its kind, how many nodes it lists, and which of them are the corners, in our order."""

    kind: str
    size: int
    corners: tuple[int, ...]


class Link(NamedTuple):
    """Two periodic entities: (pair, 2) nodes of the copy and the original, and the (4, 4) map onto the copy."""

    dimension: int
    pairs: Ints
    affine: Floats | None


def shape(name: str, size: int = 0, corners: tuple[int, ...] = ()) -> Shape:
    """The usual layout, with the corners first. `name` is a kind, "triangle" or "quad"."""
    count = {"point": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "prism": 6, "hexahedron": 8}
    kind = "polygon" if name in ("triangle", "quad") else name
    return Shape(kind, size or count[name], corners or tuple(range(count[name])))


def ring(size: int) -> Shape:
    """A polygon of this many corners, or a line of two."""
    return Shape("line" if size == 2 else "polygon", size, tuple(range(size)))


def dimension_of(block: AnyBlock) -> int:
    return DIMENSIONS.get(block.kind, 3)


@dataclass
class Listing:
    """Nodes, and *records*: cells, faces, edges and points alike, counted in the order in which they are added.

    Attributes:
        points: (node, 2 or 3) coordinates.
        node_ids: (node,) what the records call the nodes, or what they call the first one if the rest count up.
        groups: further (tag, (member,) records), which may overlap.
        names: (dimension, tag) → physical name.
        arrays: name → (record, ...) values; records past an array's end have none.
        point_arrays: name → (node, ...) values, in the order of `points`.
        links: periodic entities, with node ids in their pairs.
        node_sets: name → (a tag to give it if that is free, (member,) node ids).
        aliases: further name → name, for materials and for boundaries.
        elements: (cell,) labels of the elements that the file groups its cells into.
        saved_names: names and groups that `write_mesh` left in the file.
    """

    source: str
    points: Floats = field(default_factory=lambda: np.empty((0, 3)))
    node_ids: Ints | int = 0
    blocks: list[AnyBlock] = field(default_factory=list)
    groups: list[tuple[int, Ints]] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    arrays: dict[str, Floats] = field(default_factory=dict)
    point_arrays: dict[str, Floats] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    node_sets: dict[str, tuple[int, Ints]] = field(default_factory=dict)
    aliases: tuple[dict[str, str], dict[str, str]] = field(default_factory=lambda: ({}, {}))
    elements: Ints | None = None
    saved_names: str | None = None
    notices: list[str] = field(default_factory=list)
    count: int = 0
    curved: bool = False
    _tags: list[Ints] = field(default_factory=list)
    _numbers: list[Ints] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}")

    @property
    def dimension(self) -> int:
        return max((dimension_of(block) for block in self.blocks if len(block.cells)), default=0)

    @property
    def tags(self) -> Ints:
        """(record,) the format's own tags, or UNTAGGED."""
        self._tags = self._tags if len(self._tags) == 1 else [np.concatenate(self._tags)]
        return self._tags[0]

    @property
    def numbers(self) -> Ints:
        """(record,) what the file calls each record."""
        self._numbers = self._numbers if len(self._numbers) == 1 else [np.concatenate(self._numbers)]
        return self._numbers[0]

    def reserve(self, count: int, tags: Any = UNTAGGED, numbers: Ints | int = 1) -> Ints:
        """(record,) places for more records. `numbers` may be what the file calls its very first record."""
        records = np.arange(self.count, self.count + count)
        self._tags.append(np.array(np.broadcast_to(tags, count), np.int64))
        self._numbers.append(records + numbers if isinstance(numbers, int) else numbers.astype(np.int64))
        self.count += count
        return records

    def place(self, layout: Shape, nodes: Ints, records: Ints) -> None:
        """Put (row, node) nodes at reserved (row,) records."""
        if layout.corners != tuple(range(nodes.shape[1])):
            nodes = nodes[:, layout.corners]
        self.curved |= layout.size > len(layout.corners) and len(records) > 0
        self.blocks.append(Block(layout.kind, nodes, records))

    def add(self, layout: Shape, nodes: Ints, tags: Any = UNTAGGED, numbers: Ints | int = 1) -> Ints:
        records = self.reserve(len(nodes), tags, numbers)
        self.place(layout, nodes, records)
        return records

    def place_mixed(
        self, shapes: Mapping[Any, Shape], types: Ints, values: Ints, starts: Ints, sizes: Ints, records: Ints
    ) -> None:
        """Put records of (row,) `types`, whose nodes are (row,) `sizes` of the `values` from (row,) `starts` on."""
        left = np.ones(len(types), bool)
        while left.any():
            first = left.argmax()
            code, chosen = types[first].item(), types == types[first]
            if code not in shapes:
                raise self.error(
                    f"cell {self.numbers[records[first]]} has the type {code}, which is not supported. "
                    "Export linear or quadratic cells"
                )
            layout, rows = shapes[code], np.flatnonzero(chosen)
            if (wrong := rows[sizes[rows] != layout.size]).size:
                raise self.error(
                    f"cell {self.numbers[records[wrong[0]]]} lists {sizes[wrong[0]]} nodes, but its type has "
                    f"{layout.size}. Export the mesh again"
                )
            self.place(layout, windows(values, starts[rows], layout.size), records[rows])
            left &= ~chosen

    def place_polyhedra(self, face_counts: Ints, face_sizes: Ints, nodes: Ints, records: Ints) -> None:
        if (face_counts < 4).any() or (face_sizes < 3).any():
            raise self.error("a polyhedron has under 4 faces, or a face under 3 nodes. Export the mesh again")
        self.blocks.append(Polyhedra(face_counts.astype(np.int64), face_sizes.astype(np.int64), nodes, records))


def windows(values: Ints, starts: Ints, size: int) -> Ints:
    """(row, size) runs of `values` from (row,) starts."""
    return np.lib.stride_tricks.sliding_window_view(values, size)[starts]


def whole_numbers(values: Floats, what: str, source: str) -> Ints:
    """Numbers that were read as reals, as int64."""
    if values.dtype.kind == "f" and not (good := (np.abs(values) < 2**53) & (values == np.round(values))).all():
        raise InputError(f"{source}: {what} must be whole numbers, but one is {values[~good][0]}. Mend it")
    return values.astype(np.int64, copy=False)
