"""Composite quadrature over elements and faces (Cangiani, Dong, Georgoulis and Houston, 2017).

An element is a union of tiles, and a face a union of their facets. A *patch* T is one such tile or facet, a piece of
one, or a brick of several boxes. With its corners x_c, and a reference rule of barycentric or multilinear points λ_q
and weights w_q:

    ∫_T f ≈ |T| Σ_q w_q f(x_q),    x_q = Σ_c λ_qc x_c
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats, Ints, ranges, run_starts, slices
from polydg_mpi.expressions.tree import AXES, NORMALS, array_column
from polydg_mpi.mesh.boxes import Boxes, corner_steps
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.tiling import Facets
from polydg_mpi.space.quadrature import Rule, corner_rule, simplex_rule

CHUNK_POINTS = 32768  # temporaries of this many points stay in the second-level cache
_SINGLE_POINT = Rule(np.ones((1, 1)), np.ones(1))


@dataclass(frozen=True, eq=False)
class Patches:
    """Patches that share a quadrature rule. Those of one element are next to each other.

    Attributes:
        tiles: (patch,) the tile that each lies in; of a brick, the first.
        corners: (axis, patch, corner).
        measures: (patch,) volumes, areas or lengths.
        shapes: (patch,) k for facet k and the count of sides for the whole tile; None for any other piece.
        normals: (axis, patch) unit normals of facets.
    """

    part: Part
    rule: Rule
    tiles: Ints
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
        return self.part.element_of[self.tiles].astype(np.int64)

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
        return self.part.materials[self.tiles]

    @property
    def are_whole(self) -> bool:
        """Whether the patches are whole tiles, so that all have the same points in reference coordinates."""
        return self.shapes is not None and self.normals is None

    @property
    def dimension(self) -> int:
        """That of the patches themselves."""
        return len(self.corners) - (self.normals is not None)

    def variable(self, name: str) -> Floats:
        """The values (patch, point or 1) of a coordinate, or of a component of the normal or of an array."""
        if name in AXES:
            axis = AXES.index(name)
            return self.points[axis] if axis < len(self.corners) else np.zeros_like(self.points[0])
        if name in NORMALS:
            assert self.normals is not None
            return self.normals[NORMALS.index(name), :, None]
        array, column = array_column(name)
        return self.part.arrays[array][self.tiles, column, None]

    def integrals(self, values: Floats) -> Floats:
        """∫_T f, as (..., patch), from the (..., patch, point or 1) values of f."""
        return (values[..., 0] if values.shape[-1] == 1 else values @ self.rule.weights) * self.measures

    def add_by_element(self, totals: Floats, values: Floats) -> None:
        """Add the integrals of (patch, point or 1) values to the (element,) totals."""
        np.add.at(totals, self.elements, self.integrals(values))

    def seen_from(self, facets: Ints) -> "Patches":
        """The same points, or those a period away, on the second of the (side, patch) `facets`; with these normals."""
        tiling = self.part.tiling
        tiles, shapes = np.divmod(facets[1], tiling.sides)
        corners = self.corners + tiling.periods(facets)[:, :, None] if self.part.facts.periodic else self.corners
        return replace(self, tiles=tiles, corners=corners, shapes=shapes)

    def just_inside(self) -> "Patches":
        """The facets moved slightly into their tiles, so that discontinuous data give this side's trace."""
        inwards = self.part.tiling.centres(self.tiles).T[:, :, None] - self.corners
        heights = np.abs((inwards[:, :, 0] * self.normals).sum(axis=0))
        # Far from the origin, or in a thin cell, the move must still outweigh the coordinates' round-off.
        rounding = 32 * np.spacing(np.abs(self.corners).max(axis=(0, 2), initial=0.0))
        return replace(self, corners=self.corners + np.clip(rounding / heights, 1e-9, 0.5)[:, None] * inwards)

    def in_plane(self) -> "Patches":
        """The same patches, with no round-off in a coordinate that is constant on a patch, as on a wall x = 1."""
        same, first = replace(self), self.corners[:, :, :1]
        vars(same)["points"] = first + replace(self, corners=self.corners - first).points
        return same


def tile_rule(part: Part, dimension: int, degree: int) -> Rule:
    """The rule on the part's tiles, or on their facets, that is exact to this degree."""
    return (corner_rule if part.facts.grid else simplex_rule)(dimension, degree)


def cell_patches(part: Part, degree: int, tiles: Ints) -> Patches:
    """The (patch,) tiles, with a rule that is exact to this degree."""
    rule, shapes = tile_rule(part, part.dimension, degree), np.full(len(tiles), part.tiling.sides)
    return Patches(part, rule, tiles, part.tiling.corners(tiles), part.volumes[tiles], shapes)


def facet_patches(part: Part, degree: int, facets: Ints, geometry: Facets | None = None) -> Patches:
    """The (patch,) facets, or the parts of them in `geometry`, with outward normals and a rule of this degree."""
    tiles, shapes = np.divmod(facets, part.tiling.sides)
    corners, normals, measures = geometry or part.tiling.facets(facets)
    return Patches(part, tile_rule(part, part.dimension - 1, degree), tiles, corners, measures, shapes, normals)


def point_patches(part: Part, tiles: Ints, points: Floats, weights: Floats | None = None) -> Patches:
    """Patches of one point each, from (axis, patch) points in (patch,) tiles. The weights default to 1."""
    measures = np.ones(len(tiles)) if weights is None else weights
    return Patches(part, _SINGLE_POINT, tiles, np.ascontiguousarray(points)[:, :, None], measures)


def points_of_sides(sides: list[Patches]) -> Floats:
    """(axis, point) the points of a face for kernels.py: those of its first side, then the second's if they differ."""
    are_same = sides[-1].corners is sides[0].corners
    return sides[0].flat_points if are_same else np.hstack([side.flat_points for side in sides])


def chunks(count: int, rule: Rule, most: int = CHUNK_POINTS) -> Iterator[slice]:
    """Slices of at most `most` patches with this rule, with about CHUNK_POINTS points in each."""
    return slices(count, min(most, CHUNK_POINTS // len(rule.weights)))


def over_cells(part: Part, degree: int, tiles: Ints | None = None, most: int = CHUNK_POINTS) -> Iterator[Patches]:
    """Yield `cell_patches` of the given tiles, or of all owned ones, chunk by chunk."""
    tiles = np.arange(part.n_tiles) if tiles is None else tiles
    for rows in chunks(len(tiles), tile_rule(part, part.dimension, degree), most):
        yield cell_patches(part, degree, tiles[rows])


def element_patches(part: Part, degree: int, elements: Ints) -> Patches:
    """The fewest patches that fill these elements, for what knows no tile: an image's bricks, or else the tiles."""
    if not isinstance(boxes := part.tiling, Boxes):
        return cell_patches(part, degree, part.tiles_of(elements))
    starts, tiles, lengths = part.bricks
    rows = ranges(starts[elements], starts[elements + 1] - starts[elements])
    tiles, lengths = tiles[rows], lengths[rows]
    corners = boxes.at(tiles, corner_steps(part.dimension) * lengths[:, None])
    return Patches(
        part, corner_rule(part.dimension, degree), tiles, corners, part.volumes[tiles] * lengths.prod(axis=1)
    )


def patch_counts(part: Part) -> Ints:
    """(element,) how many `element_patches` each has."""
    return np.diff(part.bricks[0] if part.facts.grid else part.starts)


def over_elements(part: Part, degree: int, elements: Ints, most: int = CHUNK_POINTS) -> Iterator[Patches]:
    """Yield `element_patches`, chunk by chunk."""
    rule = tile_rule(part, part.dimension, degree)
    for batch in np.split(elements, run_starts(np.cumsum(patch_counts(part)[elements]) // CHUNK_POINTS)[1:-1]):
        whole = element_patches(part, degree, batch)
        for rows in chunks(len(whole.tiles), rule, most):
            yield Patches(part, rule, whole.tiles[rows], whole.corners[:, rows], whole.measures[rows])


def over_facets(part: Part, degree: int, facets: Ints, most: int = CHUNK_POINTS) -> Iterator[Patches]:
    """Yield `facet_patches` of the given facets, chunk by chunk."""
    for rows in chunks(len(facets), tile_rule(part, part.dimension - 1, degree), most):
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
    for rows in chunks(len(pair_of), tile_rule(part, part.dimension - 1, degree), most):
        first = facet_patches(part, degree, facets[0, rows], part.tiling.between(facets[:, rows]))
        yield [first, first.seen_from(facets[:, rows])], pair_of[rows]
