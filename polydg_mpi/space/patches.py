"""Composite quadrature over elements and faces (Cangiani, Dong, Georgoulis and Houston, 2017).

An element is a union of simplices, and a face a union of their facets. A *patch* T is one such simplex or facet, or a
piece of one. With its corners x_c, and a reference rule of barycentric points λ_q and weights w_q:

    ∫_T f ≈ |T| Σ_q w_q f(x_q),    x_q = Σ_c λ_qc x_c
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts, slices
from polydg_mpi.expressions.tree import AXES, NORMALS
from polydg_mpi.mesh.faces import facet_nodes
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.quadrature import Rule, simplex_rule

CHUNK_POINTS = 32768  # temporaries of this many points stay in the second-level cache
_SINGLE_POINT = Rule(np.ones((1, 1)), np.ones(1))


def array_variable(name: str, component: int) -> str:
    """The name that expressions have for a component of a cell array."""
    return f"{name}[{component}]"


@dataclass(frozen=True, eq=False)
class Patches:
    """Patches that share a quadrature rule. Those of one element are next to each other.

    Attributes:
        simplices: (patch,) the simplex that each lies in.
        corners: (axis, patch, corner).
        measures: (patch,) volumes, areas or lengths.
        shapes: (patch,) k for facet k and d + 1 for the whole simplex; None for any other piece.
        normals: (axis, patch) unit normals of facets.
    """

    part: Part
    rule: Rule
    simplices: Ints
    corners: Floats
    measures: Floats
    shapes: Ints | None = None
    normals: Floats | None = None

    @cached_property
    def points(self) -> Floats:
        """The quadrature points x_q, as (axis, patch, point)."""
        flat = self.corners.reshape(-1, self.corners.shape[2]) @ self.rule.points.T
        return flat.reshape(*self.corners.shape[:2], len(self.rule.weights))

    @property
    def flat_points(self) -> Floats:
        return self.points.reshape(len(self.corners), -1)

    @cached_property
    def weights(self) -> Floats:
        """The quadrature weights |T| w_q, as (patch, point)."""
        return self.measures[:, None] * self.rule.weights

    @cached_property
    def elements(self) -> Ints:
        """The element that each patch lies in, as (patch,)."""
        return self.part.element_of[self.simplices].astype(np.int64)

    @cached_property
    def runs(self) -> Ints:
        """The first patch of each group, and the count last, as (group + 1,). A group is a run in one element."""
        return run_starts(self.elements)

    @property
    def groups(self) -> tuple[Ints, Ints, Floats]:
        """The arguments `elements` (group,), `starts` (group + 1,) and `points` (axis, point) of kernels.py."""
        return self.elements[self.runs[:-1]], self.runs * len(self.rule.weights), self.flat_points

    @property
    def materials(self) -> Ints:
        return self.part.materials[self.simplices]

    @property
    def are_whole(self) -> bool:
        """Whether the patches are whole simplices, so that all have the same points in reference coordinates."""
        return self.shapes is not None and self.normals is None

    def variable(self, name: str) -> Floats:
        """The values (patch, point or 1) of a coordinate, or of a component of the normal or of a cell array."""
        if name in AXES:
            axis = AXES.index(name)
            return self.points[axis] if axis < len(self.corners) else np.zeros_like(self.points[0])
        if name in NORMALS:
            assert self.normals is not None
            return self.normals[NORMALS.index(name), :, None]
        array, _, component = name[:-1].rpartition("[")
        return self.part.arrays[array][self.simplices, int(component), None]

    def integrals(self, values: Floats) -> Floats:
        """∫_T f, as (..., patch), from the (..., patch, point or 1) values of f."""
        return (values[..., 0] if values.shape[-1] == 1 else values @ self.rule.weights) * self.measures

    def add_by_element(self, totals: Floats, values: Floats) -> None:
        """Add the integrals of (patch, point or 1) values to the (element,) totals."""
        np.add.at(totals, self.elements, self.integrals(values))

    def seen_from(self, facets: Ints) -> "Patches":
        """The same points and normals on the neighbours' (patch,) `facets`, for the trace from the other side."""
        simplices, shapes = np.divmod(facets, self.part.dimension + 1)
        return replace(self, simplices=simplices, shapes=shapes)

    def just_inside(self) -> "Patches":
        """The facets moved slightly into their simplices, so that discontinuous data give this side's trace."""
        inwards = self.part.points[self.part.simplices[self.simplices]].mean(axis=1).T[:, :, None] - self.corners
        heights = np.abs((inwards[:, :, 0] * self.normals).sum(axis=0))
        # Far from the origin, or in a thin cell, the move must still outweigh the coordinates' round-off.
        rounding = 32 * np.spacing(np.abs(self.corners).max(axis=(0, 2), initial=0.0))
        return replace(self, corners=self.corners + np.clip(rounding / heights, 1e-9, 0.5)[:, None] * inwards)

    def in_plane(self) -> "Patches":
        """The same patches, with no round-off in a coordinate that is constant on a patch, as on a wall x = 1."""
        same, first = replace(self), self.corners[:, :, :1]
        vars(same)["points"] = first + replace(self, corners=self.corners - first).points
        return same


def cell_patches(part: Part, degree: int, simplices: Ints) -> Patches:
    """The (patch,) simplices, with a rule that is exact to this degree."""
    corners = part.coordinates.take(part.simplices[simplices], axis=1)
    shapes = np.full(len(simplices), part.dimension + 1)
    return Patches(part, simplex_rule(part.dimension, degree), simplices, corners, part.volumes[simplices], shapes)


def facet_patches(part: Part, degree: int, facets: Ints) -> Patches:
    """The (patch,) facets, with outward normals and a rule that is exact to this degree.

    Facet simplex · (d + 1) + k lies opposite corner k.
    """
    d = part.dimension
    simplices, shapes = np.divmod(facets, d + 1)
    corners = part.coordinates.take(facet_nodes(part.simplices, facets), axis=1)
    u, v = corners[:, :, 1] - corners[:, :, 0], corners[:, :, -1] - corners[:, :, 0]
    normals = np.array([u[1], -u[0]] if d == 2 else [u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2] for k in range(3)])
    outwards = corners[:, :, 0] - part.coordinates.take(part.simplices[simplices, shapes], axis=1)
    lengths = np.sqrt((normals * normals).sum(axis=0))
    normals /= np.copysign(lengths, (normals * outwards).sum(axis=0))
    return Patches(part, simplex_rule(d - 1, degree), simplices, corners, lengths / (d - 1), shapes, normals)


def point_patches(part: Part, simplices: Ints, points: Floats, weights: Floats | None = None) -> Patches:
    """Patches of one point each, from (axis, patch) points in (patch,) simplices. The weights default to 1."""
    measures = np.ones(len(simplices)) if weights is None else weights
    return Patches(part, _SINGLE_POINT, simplices, np.ascontiguousarray(points)[:, :, None], measures)


def chunks(count: int, dimension: int, degree: int, most: int = CHUNK_POINTS) -> Iterator[slice]:
    """Slices of at most `most` patches of this dimension, with about CHUNK_POINTS points in each."""
    return slices(count, min(most, CHUNK_POINTS // len(simplex_rule(dimension, degree).weights)))


def over_cells(part: Part, degree: int, simplices: Ints | None = None, most: int = CHUNK_POINTS) -> Iterator[Patches]:
    """Yield `cell_patches` of the given simplices, or of all owned ones, chunk by chunk."""
    simplices = np.arange(part.n_simplices) if simplices is None else simplices
    for rows in chunks(len(simplices), part.dimension, degree, most):
        yield cell_patches(part, degree, simplices[rows])


def over_facets(part: Part, degree: int, facets: Ints, most: int = CHUNK_POINTS) -> Iterator[Patches]:
    """Yield `facet_patches` of the given facets, chunk by chunk."""
    for rows in chunks(len(facets), part.dimension - 1, degree, most):
        yield facet_patches(part, degree, facets[rows])


def over_interfaces(
    part: Part, degree: int, chosen: Ints | None = None, most: int = CHUNK_POINTS
) -> Iterator[tuple[list[Patches], Ints]]:
    """Yield the patches on both sides of interior faces, and each one's (patch,) pair of elements, chunk by chunk.

    `chosen` selects among the facets of `part.interfaces`. Both sides have the normal that points out of the first.
    """
    facets, pair_of, _ = part.interfaces
    if chosen is not None:
        facets, pair_of = facets[:, chosen], pair_of[chosen]
    for rows in chunks(len(pair_of), part.dimension - 1, degree, most):
        first = facet_patches(part, degree, facets[0, rows])
        yield [first, first.seen_from(facets[1, rows])], pair_of[rows]
