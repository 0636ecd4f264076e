"""The one mesh model, for 2D and 3D: simplices, the cell that each comes from, and the element of each cell."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.faces import match_facets
from polydg_mpi.mesh.kinds import AnyBlock

Tag = int | str
"""A tag's number, a physical name, or "all"."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """A conforming simplicial mesh, grouped into cells and elements.

    A *cell* is what the file lists (a tetrahedron, a hexahedron, a polygon), split here into *simplices*. An
    *element* is a set of cells that carries one polynomial. A *facet* is a side of a simplex; facet k lies opposite
    corner k.

    Attributes:
        points: (node, axis) coordinates, float64.
        simplices: (simplex, corner) nodes, int32, sorted in each row. Both sides of a facet then see its corners
            in one order, and orientation plays no part.
        cell_of: (simplex,) the cell that each simplex is a part of, ascending.
        materials: (cell,) material tags.
        elements: (cell,) the element of each cell, numbered from 0 without gaps.
        tagged_facets: (row, corner) nodes of tagged facets, ascending in each row. A facet has one row per tag.
        facet_tags: (row,) their tags.
        material_groups: further names and numbers for sets of material tags: physical names, overlapping groups.
        boundary_names: physical names of facet tags.
        cell_data: name → (cell, ...) arrays, such as fibre directions.
        source: the file's name, for messages.
        blocks: the cells' own corners, for refining and writing them; None where all cells are simplices.
        unjoined: whether reading found parts that meet at facets which do not match, and so are solved apart.
    """

    points: Floats
    simplices: Ints
    cell_of: Ints
    materials: Ints
    elements: Ints
    tagged_facets: Ints
    facet_tags: Ints
    material_groups: dict[Tag, tuple[int, ...]] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    source: str = "the mesh"
    blocks: tuple[AnyBlock, ...] | None = None
    unjoined: bool = False

    def __post_init__(self) -> None:
        """A program may have made or changed the arrays, which compiled loops then use unchecked."""
        d, cells = self.points.shape[-1], len(self.materials)
        for name, width in (("simplices", d + 1), ("tagged_facets", d)):
            nodes = getattr(self, name)
            if nodes.size and (nodes.shape[1:] != (width,) or not 0 <= nodes.min() <= nodes.max() < len(self.points)):
                raise InputError(
                    f"{self.source}: each row of {name} needs {width} nodes, from 0 to {len(self.points) - 1}"
                )
            if nodes.size and any((nodes[:, k] > nodes[:, k + 1]).any() for k in range(width - 1)):
                object.__setattr__(self, name, np.sort(nodes, axis=1))
        lengths = {"cell_of": (self.cell_of, len(self.simplices)), "elements": (self.elements, cells)}
        lengths |= {f"the cell array '{name}'": (values, cells) for name, values in self.cell_data.items()}
        for name, (values, wanted) in lengths.items():
            if len(values) != wanted:
                raise InputError(f"{self.source}: {name} has {len(values):,} rows. Give it {wanted:,}")

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def n_cells(self) -> int:
        return len(self.materials)

    @property
    def n_elements(self) -> int:
        return int(self.elements.max()) + 1

    @property
    def samples(self) -> Floats:
        """(axis, point) a few points inside the domain."""
        return self.points[self.simplices[np.linspace(0, len(self.simplices) - 1, 23).astype(int)]].mean(axis=1).T

    @cached_property
    def volumes(self) -> Floats:
        """(simplex,) volumes, or areas in 2D."""
        return np.abs(self._signed_volumes)

    @cached_property
    def folds(self) -> Ints:
        """The facets, as simplex · (d + 1) + k, whose two simplices lie on the same side of them and overlap."""
        sides = ((self._signed_volumes < 0)[:, None] ^ (np.arange(self.dimension + 1) % 2 == 1)).ravel()
        twins, parts = self.twins.ravel(), slices(sides.size, 1 << 16)
        return np.concatenate(
            [p.start + np.flatnonzero((sides[p] == sides[twins[p]]) & (twins[p] >= 0)) for p in parts]
        )

    @cached_property
    def _signed_volumes(self) -> Floats:
        return signed_volumes(self.points, self.simplices)

    @cached_property
    def twins(self) -> Ints:
        """(simplex, facet) the other side of each facet; see `match_facets`."""
        return match_facets(self.simplices, len(self.points))

    def with_labels(self, **changes: Any) -> "Mesh":
        """A copy with other tags or elements, which keeps what is already known of the geometry."""
        assert not {"points", "simplices"} & changes.keys()
        copy = replace(self, **changes)
        vars(copy).update({name: value for name, value in vars(self).items() if name in ("volumes", "folds", "twins")})
        return copy


def signed_volumes(points: Floats, simplices: Ints) -> Floats:
    """det[x₁ − x₀, …, x_d − x₀] / d! for (node, axis) points and (simplex, corner) nodes: (simplex,)."""
    dimension = points.shape[1]
    columns = np.ascontiguousarray(points.T)
    determinants = np.empty(len(simplices))
    for part in slices(len(simplices), 8192):
        corners = columns.take(simplices[part].T, axis=1)
        x, y, *z = corners[:, 1:] - corners[:, :1]
        if z:
            determinants[part] = sum(z[0][k] * (x[k - 2] * y[k - 1] - x[k - 1] * y[k - 2]) for k in range(3))
        else:
            determinants[part] = x[0] * y[1] - x[1] * y[0]
    return determinants / factorial(dimension)
