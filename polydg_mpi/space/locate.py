"""Point location, and the values u(x) = Σ_i c_i ψ_i(ξ(x)) of functions at arbitrary points.

A simplex holds x if all barycentric coordinates of x are ≥ 0, up to a slack. The points are sorted into a uniform grid,
and each simplex tests those in the grid cells that its bounding box meets (Ericson, 2005).
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.faces import facet_nodes
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.mesh.part import Part
from polydg_mpi.space import kernels
from polydg_mpi.space.space import Space

_SLACK = 1e-6  # in barycentric coordinates; files often hold single precision


class Located:
    """Evaluates functions at fixed (point, axis) points, which are the same on all ranks. All of it is collective.

    A point on a face takes the trace from the simplex of lowest global number, whatever the number of ranks.
    `found` (point,) says which points lie in the mesh. This rank evaluates the `owned` ones, in its `elements`.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        self.space, part = space, space.part
        simplices = holders(part, points)
        ids = np.append(part.simplex_ids, part.facts.n_simplices)[simplices]
        lowest = part.comm.min(ids.astype(np.int64))
        self.found: Bools = lowest < part.facts.n_simplices
        self.owned = np.flatnonzero(self.found & (ids == lowest))
        self.elements = part.element_of[simplices[self.owned]].astype(np.int64)
        self._psi = _polynomials_at(space, space.frames, self.elements, points[self.owned])

    def values(self, u: Floats, gradient: bool = False) -> Floats:
        """The values (point,) or the gradients (point, axis) of an (element, mode) function; NaN outside the mesh."""
        series = self.space.series(u, self.elements)
        series = self.space.differentiate(series, self.elements) if gradient else series
        out = np.zeros((len(self.found), *series.shape[1:-1]))
        out[self.owned] = np.einsum("p...i,pi->p...", series, self._psi)
        out[~self.found] = np.nan
        return self.space.part.comm.sum(out)


class WholeCopy:
    """A function, or its gradient, copied whole to every rank. Making it is collective; calling it is not."""

    def __init__(self, space: Space, u: Floats, gradient: bool) -> None:
        self._space, part = space, space.part
        owned, count = np.arange(part.n_elements), part.n_simplices
        series = space.series(u, owned)
        series = space.differentiate(series, owned) if gradient else series
        own = part.points, part.simplices[:count], part.simplex_ids[:count], part.element_of[:count]
        piece = *own, space.frames[owned], series
        pieces = part.comm.exchange(dict.fromkeys(range(part.comm.size), piece)).values()
        nodes, simplices, ids, elements, frames, all_series = zip(*pieces)
        self._mesh = np.concatenate(nodes), _renumbered(simplices, nodes), np.concatenate(ids)
        self._elements = _renumbered(elements, frames).astype(np.int64)
        self._frames, self._series = np.concatenate(frames), np.concatenate(all_series)

    def __call__(self, points: Floats) -> Floats:
        """The values (point,) or the gradients (point, axis) at (point, axis) points; NaN outside the mesh."""
        simplices = _holders(self._space.part.facts, *self._mesh, points)
        elements = self._elements[simplices]
        psi = _polynomials_at(self._space, self._frames, elements, points)
        out = np.einsum("p...i,pi->p...", self._series[elements], psi)
        out[simplices < 0] = np.nan
        return out


def _renumbered(indices: Sequence[Ints], tables: Sequence[Floats]) -> Ints:
    """Indices into each of the tables, as indices into their concatenation."""
    firsts = offsets(np.array([len(table) for table in tables]))
    return np.concatenate([own + first for own, first in zip(indices, firsts)]).astype(np.int32)


def _polynomials_at(space: Space, frames: Floats, elements: Ints, points: Floats) -> Floats:
    """ψ, as (point, mode), at (point, axis) points, each in its own one of the (point,) elements."""
    starts, coordinates = np.arange(len(points) + 1), np.ascontiguousarray(points.T)
    return kernels.point_values(space.polynomials.recurrence, frames, elements, starts, coordinates)


def basis_at(space: Space, elements: Ints, points: Floats) -> Floats:
    """(point, 1 + axis, mode) φ and its gradient at (point, axis) points, in their (point,) elements."""
    series = space.transforms[elements * (not space.simplicial)] * space.scales[elements, None, None]
    jets = np.concatenate([series[:, :, None], space.differentiate(series, elements)], axis=2)
    return np.einsum("piak,pk->pai", jets, _polynomials_at(space, space.frames, elements, points))


def nearest_point(part: Part, point: Floats) -> list[float]:
    """A point of the boundary that is about the nearest to this (axis,) one. Collective."""
    corners = part.points[facet_nodes(part.simplices, part.boundary_facets)]
    along = np.einsum("fae,fa->fe", np.linalg.pinv(corners[:, 1:] - corners[:, :1]), point - corners[:, 0])
    shares = np.column_stack([1 - along.sum(axis=1), along]).clip(0)
    feet = np.einsum("fc,fca->fa", shares / shares.sum(axis=1, keepdims=True), corners)
    distances = np.linalg.norm(feet - point, axis=1)
    return min(chain(*part.comm.allgather([(distances[f], feet[f].tolist()) for f in np.argsort(distances)[:1]])))[1]


def holders(part: Part, points: Floats) -> Ints:
    """The owned simplex that holds each point, as (point,): of several, that of lowest global number; of none, −1."""
    return _holders(part.facts, part.points, part.simplices[: part.n_simplices], part.simplex_ids, points)


def _holders(facts: MeshFacts, nodes: Floats, simplices: Ints, ids: Ints, points: Floats) -> Ints:
    """As `holders`, for (node, axis) nodes and (simplex, corner) simplices with the (simplex,) global numbers `ids`."""
    lower, extent, d = facts.bounds[0], np.ptp(facts.bounds, axis=0), facts.dimension
    shape = np.ones(3, np.int64)
    shape[:d] = int(min(len(points), 8 * facts.n_simplices) ** (1 / d)) + 1
    in_grid = [np.pad((p - lower) / extent, ((0, 0), (0, 3 - d))) * shape for p in (points, nodes)]
    places = np.clip(np.nan_to_num(in_grid[0]), 0, shape - 1).astype(np.int64)
    boxes = np.ravel_multi_index(tuple(places.T), shape.tolist())
    starts, order = offsets(np.bincount(boxes, minlength=int(shape.prod()))), np.argsort(boxes, kind="stable")
    return _search(*in_grid, simplices, ids, shape, starts, order)


@kernel
def _search(points: Floats, nodes: Floats, simplices: Ints, ids: Ints, shape: Ints, starts: Ints, order: Ints) -> Ints:
    """The simplex of lowest id that holds each point, or −1, as (point,).

    `points` and `nodes` have three axes, in units of the cells of a grid of this `shape`. Grid cell g has the points
    order[starts[g]:starts[g + 1]]. Barycentric coordinates come from Cramer's rule.
    """
    found, d = np.full(len(points), -1), simplices.shape[1] - 1
    edges, low, high = np.eye(3), np.zeros(3, np.int64), np.zeros(3, np.int64)
    for simplex in range(len(simplices)):
        origin = simplices[simplex, 0]
        for axis in range(d):
            least = most = nodes[origin, axis]
            for corner in range(d):
                x = nodes[simplices[simplex, corner + 1], axis]
                edges[corner, axis], least, most = x - nodes[origin, axis], min(least, x), max(most, x)
            low[axis], high[axis] = max(int(least - 1e-4), 0), min(int(most + 1e-4), shape[axis] - 1)
        for i in range(low[0], high[0] + 1):
            for j in range(low[1], high[1] + 1):
                column = (i * shape[1] + j) * shape[2]
                for point in order[starts[column + low[2]] : starts[column + high[2] + 1]]:
                    rest, inside = 1.0, True
                    for corner in range(d):
                        u, v, share, whole = (corner + 1) % 3, (corner + 2) % 3, 0.0, 0.0
                        for axis in range(3):
                            a, b = (axis + 1) % 3, (axis + 2) % 3
                            normal = edges[u, a] * edges[v, b] - edges[u, b] * edges[v, a]
                            share += normal * (points[point, axis] - nodes[origin, axis])
                            whole += normal * edges[corner, axis]
                        rest, inside = rest - share / whole, inside and share / whole >= -_SLACK
                    if inside and rest >= -_SLACK and (found[point] < 0 or ids[simplex] < ids[found[point]]):
                        found[point] = simplex
    return found
