"""One small quadrature rule for each element, for the terms that are integrated at every time step.

A rule is exact to twice the element's degree, or more for nonlinear terms, and has positive weights. Simplices
share a reference rule, boxes share a Gauss product, and any other polytope gets a compressed rule of its own.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges, run_starts
from polydg_mpi.jit import inline, kernel, prefetch
from polydg_mpi.space import kernels
from polydg_mpi.space.compression import compress
from polydg_mpi.space.patches import Patches, element_patches, patch_counts, point_patches, tile_rule
from polydg_mpi.space.polynomials import basis_size, basis_sizes, polynomials
from polydg_mpi.space.quadrature import box_rule, simplex_rule
from polydg_mpi.space.space import Space

_GRAM_ERROR = 1e-8  # an element whose compressed rule is less exact than this keeps the rule of its cells


def nonlinear_degree(dimension: int, degree: int) -> int:
    """The degree of the rules for nonlinear terms: 3p, which is exact for a quadratic one, while that is affordable.

    Any degree from 2p on keeps the order of convergence.
    """
    return min(3 * degree, 2 * degree + 4 if dimension == 2 else max(2 * degree + 1, 6))


class _Batch(NamedTuple):
    """Rules of one degree: (rule,) counts, (point, axis) reference coordinates, weights that sum to 1 in each rule,
    and each rule's flat (mode, point) table of √|K| φ."""

    counts: Ints
    points: Floats
    weights: Floats
    tables: Floats


class Rules:
    """The rules for the elements' own degrees, or for every degree. `kinds` (element, degree) numbers them."""

    def __init__(self, space: Space, every_degree: bool = False, nonlinear: bool = False) -> None:
        self.space, count, d = space, space.part.n_elements, space.dimension
        self.kinds = np.full((count, space.max_degree + 1), -1)
        filling = np.abs(np.linalg.det(space.frames[:count, :d])) * space.part.element_volumes / 2**d
        shared = space.simplicial | (np.abs(filling - 1) < 1e-11)
        batches: list[_Batch] = []
        sizes, total = [], 0
        for degree in range(1, space.max_degree + 1):
            wanted = every_degree | (space.degrees[:count] == degree) | (degree == space.max_degree)
            own = np.flatnonzero(wanted & ~shared)
            self.kinds[shared, degree], self.kinds[own, degree] = total, total + 1 + np.arange(len(own))
            exact = nonlinear_degree(d, degree) if nonlinear else 2 * degree
            batches += [
                _shared(space, degree, exact),
                *(_compressed(space, degree, exact, chunk) for chunk in _chunks(space, exact, own)),
            ]
            sizes += [np.full(1 + len(own), basis_size(d, degree))]
            total += 1 + len(own)
        self.counts, self.points, self.weights, self.tables = map(np.concatenate, zip(*batches))
        self.sizes = np.concatenate(sizes)
        self.starts, self.table_starts = offsets(self.counts), offsets(self.counts * self.sizes)

    def on(self, elements: Ints | None = None, degrees: Ints | int | None = None) -> "PointSet":
        """The points of the given elements, or of all, for the given degrees, or those that they have."""
        elements = np.arange(len(self.kinds)) if elements is None else elements
        return PointSet(
            self, elements, self.kinds[elements, self.space.degrees[elements] if degrees is None else degrees]
        )


class PointSet:
    """Arrays (..., point) hold the values of one element after the other; `starts` is (group + 1,)."""

    def __init__(self, rules: Rules, elements: Ints, kinds: Ints) -> None:
        self.rules, self.space, self.elements, self.kinds = rules, rules.space, elements, kinds
        self.counts = rules.counts[kinds]
        self.starts = offsets(self.counts)
        self.size = int(self.starts[-1])
        self._layout = self.starts, rules.sizes[kinds], rules.table_starts[kinds], rules.tables

    def values(self, u: Floats) -> Floats:
        """(..., point) from (..., element, mode) coefficients."""
        rows = np.ascontiguousarray(u).reshape(int(np.prod(u.shape[:-2])), *u.shape[-2:])
        return _values(*self._layout, self.elements, self.space.scales, rows).reshape(*u.shape[:-2], self.size)

    def moments(self, values: Floats, out: Floats | None = None) -> Floats:
        """(..., element, mode) ∫ values · φ, which is also the L2 projection. Other elements' rows of `out` stay."""
        space, lead = self.space, values.shape[:-1]
        out = np.zeros((*lead, space.part.n_elements, space.size)) if out is None else out
        rows = np.ascontiguousarray(values).reshape(int(np.prod(lead)), self.size)
        weights = self.rules.starts[self.kinds], self.rules.weights
        _moments(*self._layout, *weights, self.elements, space.scales, rows, out.reshape(len(rows), *out.shape[-2:]))
        return out

    def masses(self, values: Floats, out: Floats) -> None:
        """Set these elements' (mode, mode) blocks of `out` to ∫ values · φ φ."""
        _masses(*self._layout, self.elements, values * self.mean_weights, out)

    def subset(self, groups: Ints) -> "PointSet":
        return PointSet(self.rules, self.elements[groups], self.kinds[groups])

    def rows(self, groups: Ints) -> Ints:
        """The points of these groups."""
        return ranges(self.starts[groups], self.counts[groups])

    def spread(self, values: Floats) -> Floats:
        """(..., point) from (..., group)."""
        return np.repeat(values, self.counts, axis=-1)

    def reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        """(..., group) from (..., point)."""
        return operation.reduceat(values, self.starts[:-1], axis=-1) if self.size else values

    def integrals(self, values: Floats) -> Floats:
        """(..., group) from (..., point)."""
        return self.reduce(np.add, values * self.mean_weights) * self.space.part.element_volumes[self.elements]

    @cached_property
    def _in_rules(self) -> Ints:
        return ranges(self.rules.starts[self.kinds], self.counts)

    @cached_property
    def mean_weights(self) -> Floats:
        """(point,), which sum to 1 in each element."""
        return self.rules.weights[self._in_rules]

    @cached_property
    def patches(self) -> Patches:
        """For evaluating fields. Each point counts as lying in its element's first tile."""
        part, frames = self.space.part, self.space.frames[self.elements]
        inverses = self.spread(np.linalg.inv(frames[:, :-1]).transpose(1, 2, 0))
        points = np.einsum("ajp,pj->ap", inverses, self.rules.points[self._in_rules]) + self.spread(frames[:, -1].T)
        weights = self.mean_weights * self.spread(part.element_volumes[self.elements])
        return point_patches(part, self.spread(part.starts[self.elements]), points, weights)


def _shared(space: Space, degree: int, exact: int) -> _Batch:
    basis = polynomials(space.dimension, degree, space.simplicial)
    points, weights = (simplex_rule if space.simplicial else box_rule)(space.dimension, exact)
    points = points[:, 1:] if space.simplicial else points
    table = basis.values(points)
    table = space.leading_transforms(basis.size)[0] @ table if space.simplicial else table
    return _Batch(np.array([len(weights)]), points, weights, table.ravel())


def _chunks(space: Space, exact: int, elements: Ints) -> list[Ints]:
    points = patch_counts(space.part)[elements] * len(tile_rule(space.part, space.dimension, exact).weights)
    work = 4 * points + basis_sizes(space.dimension)[exact] ** 2
    return np.split(elements, run_starts(np.cumsum(work) // 1_000_000)[1:-1]) if len(elements) else []


def _compressed(space: Space, degree: int, exact: int, elements: Ints) -> _Batch:
    part, d = space.part, space.dimension
    patches = element_patches(part, exact, elements)
    _, starts, points = patches.groups
    full = np.diff(starts), points, (patches.weights / part.element_volumes[patches.elements, None]).ravel()
    counts, points, weights = compress(polynomials(d, exact, False), space.frames, elements, *full)
    batch, errors = _tabulated(space, degree, elements, counts, points, weights)
    if (inexact := ~(errors < _GRAM_ERROR)).any():
        firsts = np.where(inexact, starts[:-1] + len(weights), offsets(counts)[:-1])
        rows = ranges(firsts, counts := np.where(inexact, full[0], counts))
        points, weights = np.hstack([points, full[1]]).take(rows, axis=1), np.append(weights, full[2])[rows]
        batch = _tabulated(space, degree, elements, counts, points, weights)[0]
    return batch


def _tabulated(
    space: Space, degree: int, elements: Ints, counts: Ints, points: Floats, weights: Floats
) -> tuple[_Batch, Floats]:
    basis, starts = polynomials(space.dimension, degree, False), offsets(counts)
    values = kernels.point_values(basis.recurrence, space.frames, elements, starts, points)
    tables, errors = _tables(values, starts, weights, space.leading_transforms(basis.size), elements)
    frames = np.repeat(space.frames[elements], counts, axis=0)
    return _Batch(counts, np.einsum("pja,pa->pj", frames[:, :-1], points.T - frames[:, -1]), weights, tables), errors


@kernel
def _tables(values: Floats, starts: Ints, weights: Floats, transforms: Floats, elements: Ints) -> tuple[Floats, Floats]:
    """R ψ from (point, mode) ψ, and how far each rule's Gram matrix is from the identity."""
    n = values.shape[1]
    tables, errors = np.zeros(values.size), np.zeros(len(elements))
    for group, element in enumerate(elements):
        first, count = starts[group], starts[group + 1] - starts[group]
        for i in range(n):
            row = first * n + i * count
            for q in range(count):
                total = 0.0
                for j in range(i + 1):
                    total += transforms[element, i, j] * values[first + q, j]
                tables[row + q] = total
            for j in range(i + 1):
                total = -1.0 if i == j else 0.0
                for q in range(count):
                    total += weights[first + q] * tables[row + q] * tables[first * n + j * count + q]
                errors[group] += total * total
    return tables, np.sqrt(errors) / n


@inline
def _fetch_ahead(tables: Floats, place: int, count: int) -> None:
    for q in range(0, np.int64(count), 8):
        prefetch(tables, 0, np.int64(place) + q + 600)


@kernel
def _values(
    starts: Ints, sizes: Ints, places: Ints, tables: Floats, elements: Ints, scales: Floats, u: Floats
) -> Floats:
    out = np.zeros((len(u), starts[-1]))
    for row in range(len(u)):
        for group, element in enumerate(elements):
            first, count = np.uint64(starts[group]), np.uint64(starts[group + 1] - starts[group])
            for i in range(sizes[group]):
                factor, place = u[row, element, i] * scales[element], np.uint64(places[group]) + np.uint64(i) * count
                _fetch_ahead(tables, place, count)
                for q in range(count):
                    out[row, first + q] += factor * tables[place + q]
    return out


@kernel
def _moments(
    starts: Ints,
    sizes: Ints,
    places: Ints,
    tables: Floats,
    weight_starts: Ints,
    weights: Floats,
    elements: Ints,
    scales: Floats,
    values: Floats,
    out: Floats,
) -> None:
    weighted = np.empty(256)
    for row in range(len(values)):
        for group, element in enumerate(elements):
            first, count = np.uint64(starts[group]), np.uint64(starts[group + 1] - starts[group])
            if count > len(weighted):
                weighted = np.empty(count)
            for q in range(count):
                weighted[q] = values[row, first + q] * weights[np.uint64(weight_starts[group]) + q]
            for i in range(sizes[group]):
                total, place = 0.0, np.uint64(places[group]) + np.uint64(i) * count
                _fetch_ahead(tables, place, count)
                for q in range(count):
                    total += weighted[q] * tables[place + q]
                out[row, element, i] = total / scales[element]


@kernel
def _masses(
    starts: Ints, sizes: Ints, places: Ints, tables: Floats, elements: Ints, values: Floats, out: Floats
) -> None:
    for group, element in enumerate(elements):
        first, count = np.uint64(starts[group]), np.uint64(starts[group + 1] - starts[group])
        for i in range(sizes[group]):
            left = np.uint64(places[group]) + np.uint64(i) * count
            for j in range(i + 1):
                total, right = 0.0, np.uint64(places[group]) + np.uint64(j) * count
                for q in range(count):
                    total += values[first + q] * tables[left + q] * tables[right + q]
                out[element, i, j] = out[element, j, i] = total
