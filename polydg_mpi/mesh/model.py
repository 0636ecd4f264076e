"""The mesh model, for 2D and 3D: tiles, the cell that each comes from, and the element of each cell."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.faces import BOUNDARY, facet_corners, facet_nodes
from polydg_mpi.mesh.kinds import AnyBlock, find_rows
from polydg_mpi.mesh.periodic import periodic_ids
from polydg_mpi.mesh.simplices import Simplices, signed_volumes
from polydg_mpi.mesh.tiling import Tiling

Tag = int | str
"""A tag's number, a physical name, or "all"."""


@dataclass(frozen=True, eq=False)
class AnyMesh(ABC):
    """What the meshes of files and of images have in common.

    A *cell* is what the file lists: a tetrahedron, a polygon, a voxel. It is made of *tiles*; see tiling.py. An
    *element* is a set of cells that carries one polynomial.

    Attributes:
        cell_of: (tile,) the cell that each tile is a part of, ascending.
        materials: (cell,) material tags.
        elements: (cell,) the element of each cell, numbered from 0 without gaps.
        tagged_facets, facet_tags: (row, ...) tagged facets and their (row,) tags. A facet has one row per tag.
        material_groups: further names and numbers for sets of material tags: physical names, overlapping groups.
        boundary_names: physical names of facet tags.
        cell_data: name → (cell, ...) arrays, such as fibre directions.
        point_data: name → (node, ...) arrays.
        source: the file's name, for messages.
        scale: what the file's coordinates were multiplied by.
        periodic_axes: those along which the user has said that it is periodic.
        unjoined: whether reading found parts that meet at facets which do not match, and so are solved apart.
    """

    cell_of: Ints
    materials: Ints
    elements: Ints
    tagged_facets: Ints
    facet_tags: Ints
    material_groups: dict[Tag, tuple[int, ...]] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    source: str = "the mesh"
    _: KW_ONLY
    point_data: dict[str, Floats] = field(default_factory=dict)
    scale: float = 1.0
    periodic_axes: tuple[int, ...] = ()
    unjoined: bool = False

    def __post_init__(self) -> None:
        """A program may have made or changed the arrays, which compiled loops then use unchecked."""
        cells = len(self.materials)
        lengths = {"cell_of": (self.cell_of, len(self.tiling)), "elements": (self.elements, cells)}
        lengths |= {f"the cell array '{name}'": (values, cells) for name, values in self.cell_data.items()}
        for name, (values, wanted) in lengths.items():
            if len(values) != wanted:
                raise InputError(f"{self.source}: {name} has {len(values):,} rows. Give it {wanted:,}")

    @property
    @abstractmethod
    def tiling(self) -> Tiling: ...

    @abstractmethod
    def tagged_numbers(self) -> Ints:
        """(row,) the number of each tagged facet, from either side; −1 if it is no facet."""

    @property
    def is_periodic(self) -> bool:
        return bool(self.periodic_axes)

    @property
    def dimension(self) -> int:
        return self.tiling.dimension

    @property
    def n_cells(self) -> int:
        return len(self.materials)

    @property
    def n_elements(self) -> int:
        return int(self.elements.max()) + 1

    @property
    def samples(self) -> Floats:
        """(axis, point) a few points inside the domain."""
        return self.tiling.centres(np.linspace(0, len(self.tiling) - 1, 23).astype(int)).T

    @property
    def bounds(self) -> Floats:
        """(2, axis) the lower and upper corner."""
        return self.tiling.bounds(np.array([0, len(self.tiling)]))[:, 0]

    @property
    def volumes(self) -> Floats:
        """(tile,) volumes, or areas in 2D."""
        return self.tiling.volumes

    @property
    def cell_volumes(self) -> Floats:
        return np.bincount(self.cell_of, self.volumes)

    @property
    def centroids(self) -> Floats:
        """(cell, 3) those of the cells. In 2D the last coordinate is 0."""
        return self.tiling.centroids(self.cell_of, self.cell_volumes)

    @cached_property
    def twins(self) -> Ints:
        """(tile, side) the other side of each facet; see `Links`."""
        return self.tiling.links().twins

    @cached_property
    def folds(self) -> Ints:
        """The facets whose two tiles lie on the same side of them and overlap."""
        return np.zeros(0, np.int64)

    def with_labels(self, **changes: Any) -> Self:
        """A copy with other tags, arrays or elements, which keeps what is already known of the geometry."""
        assert not {"points", "simplices", "boxes"} & changes.keys()
        copy = replace(self, **changes)
        kept = ("folds", "twins", *["tiling"] * ("periodic" not in changes))
        vars(copy).update({name: value for name, value in vars(self).items() if name in kept})
        return copy


M = TypeVar("M", bound=AnyMesh)


@dataclass(frozen=True, eq=False)
class _Simplicial:
    """Apart from `Mesh`, so that these are its first arguments."""

    points: Floats
    simplices: Ints


@dataclass(frozen=True, eq=False)
class Mesh(AnyMesh, _Simplicial):
    """A mesh file's cells, split into conforming simplices.

    Attributes:
        points: (node, axis) coordinates, float64.
        simplices: (simplex, corner) nodes, int32, sorted in each row. Both sides of a facet then see its corners
            in one order, and orientation plays no part.
        tagged_facets: (row, corner) nodes, ascending in each row.
        blocks: the cells' own corners, for refining and writing them; None where all cells are simplices.
        periodic: for each two sides that are periodic, (pair, 2) a node of the one and its match on the other.
        file_nodes: (node of the file,) what has become of each, or −1; None unless the cells are still the file's.
    """

    blocks: tuple[AnyBlock, ...] | None = None
    periodic: tuple[Ints, ...] = ()
    file_nodes: Ints | None = None

    def __post_init__(self) -> None:
        d = self.points.shape[-1]
        for name, width in (("simplices", d + 1), ("tagged_facets", d)):
            nodes = getattr(self, name)
            if nodes.size and (nodes.shape[1:] != (width,) or not 0 <= nodes.min() <= nodes.max() < len(self.points)):
                raise InputError(
                    f"{self.source}: each row of {name} needs {width} nodes, from 0 to {len(self.points) - 1}"
                )
            if nodes.size and any((nodes[:, k] > nodes[:, k + 1]).any() for k in range(width - 1)):
                object.__setattr__(self, name, np.sort(nodes, axis=1))
        super().__post_init__()

    @cached_property
    def tiling(self) -> Simplices:
        count = len(self.points)
        return Simplices(
            self.points, self.simplices, periodic_ids(count, self.periodic) if self.periodic else np.arange(count)
        )

    @property
    def is_periodic(self) -> bool:
        return bool(self.periodic)

    @property
    def bounds(self) -> Floats:
        return np.array([[axis.min(), axis.max()] for axis in self.points.T]).T

    @cached_property
    def folds(self) -> Ints:
        is_inverted = signed_volumes(self.points, self.simplices) < 0
        sides = (is_inverted[:, None] ^ (np.arange(self.dimension + 1) % 2 == 1)).ravel()
        twins, parts = self.twins.ravel(), slices(sides.size, 1 << 16)
        return np.concatenate(
            [p.start + np.flatnonzero((sides[p] == sides[twins[p]]) & (twins[p] >= 0)) for p in parts]
        )

    def tagged_numbers(self) -> Ints:
        outer = np.flatnonzero(self.twins.ravel() == BOUNDARY)
        numbers = np.append(outer, -1)[find_rows(self.tagged_facets, facet_nodes(self.simplices, outer))]
        if (inner := numbers < 0).any():
            touched, width = np.zeros(len(self.points), bool), self.dimension + 1
            touched[self.tagged_facets[inner]] = True
            near = np.flatnonzero(touched[self.simplices].sum(axis=1) >= self.dimension)
            rows, sides = np.nonzero(touched[self.simplices[near]][:, facet_corners(self.dimension)].all(axis=2))
            facets = near[rows] * width + sides
            places = find_rows(self.tagged_facets[inner], facet_nodes(self.simplices, facets))
            numbers[inner] = np.append(facets, -1)[places]
        return numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class VoxelMesh(AnyMesh):
    """An image's voxels, or those of a uniform refinement. Each is a cell. `tagged_facets` has (row,) numbers."""

    boxes: Boxes

    @property
    def tiling(self) -> Boxes:
        return self.boxes

    @property
    def cell_volumes(self) -> Floats:
        return self.volumes

    @property
    def centroids(self) -> Floats:
        return np.pad(self.boxes.centres(slice(None)), ((0, 0), (0, 3 - self.dimension)))

    def tagged_numbers(self) -> Ints:
        return self.tagged_facets
