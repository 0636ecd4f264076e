"""The values u(x) = Σ_i c_i ψ_i(ξ(x)) of functions at arbitrary points."""

from itertools import chain

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets
from polydg_mpi.mesh.part import Part
from polydg_mpi.space import kernels
from polydg_mpi.space.space import Space


class Located:
    """Evaluates functions at fixed (point, axis) points, which are the same on all ranks. All of it is collective.

    A point on a face takes the trace from the tile of lowest global number, whatever the number of ranks.
    `found` (point,) says which points lie in the mesh. This rank evaluates the `owned` ones, in its `elements`.
    """

    def __init__(self, space: Space, points: Floats) -> None:
        self.space, part = space, space.part
        tiles = holders(part, points)
        ids = np.append(part.tile_ids, part.facts.n_tiles)[tiles]
        lowest = part.comm.min(ids.astype(np.int64))
        self.found: Bools = lowest < part.facts.n_tiles
        self.owned = np.flatnonzero(self.found & (ids == lowest))
        self.elements = part.element_of[tiles[self.owned]].astype(np.int64)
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
        owned, count = np.arange(part.n_elements), part.n_tiles
        series = space.series(u, owned)
        series = space.differentiate(series, owned) if gradient else series
        piece = part.tiling.take(np.arange(count)), part.tile_ids[:count], part.element_of[:count]
        pieces = part.comm.exchange(dict.fromkeys(range(part.comm.size), (*piece, space.frames[owned], series)))
        tilings, ids, elements, frames, all_series = zip(*pieces.values())
        self._tiling, self._ids = tilings[0].joined(tilings[1:]), np.concatenate(ids)
        firsts = offsets(np.array([len(own) for own in frames]))
        self._elements = np.concatenate([own + first for own, first in zip(elements, firsts)]).astype(np.int64)
        self._frames, self._series = np.concatenate(frames), np.concatenate(all_series)

    def __call__(self, points: Floats) -> Floats:
        """The values (point,) or the gradients (point, axis) at (point, axis) points; NaN outside the mesh."""
        tiles = self._tiling.holders(points, self._ids, self._space.part.facts.bounds)
        elements = self._elements[tiles]
        psi = _polynomials_at(self._space, self._frames, elements, points)
        out = np.einsum("p...i,pi->p...", self._series[elements], psi)
        out[tiles < 0] = np.nan
        return out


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
    corners = part.tiling.facets(part.boundary_facets).corners[:, :, : part.dimension].transpose(1, 2, 0)
    along = np.einsum("fae,fa->fe", np.linalg.pinv(corners[:, 1:] - corners[:, :1]), point - corners[:, 0])
    along = along.clip(0, 1) if part.facts.grid else along
    shares = np.column_stack([1 - along.sum(axis=1), along]).clip(-1 if part.facts.grid else 0)
    feet = np.einsum("fc,fca->fa", shares / shares.sum(axis=1, keepdims=True), corners)
    distances = np.linalg.norm(feet - point, axis=1)
    return min(chain(*part.comm.allgather([(distances[f], feet[f].tolist()) for f in np.argsort(distances)[:1]])))[1]


def holders(part: Part, points: Floats) -> Ints:
    """The owned tile that holds each point, as (point,): of several, that of lowest global number; of none, −1."""
    return part.tiling.holders(points, part.tile_ids[: part.n_tiles], part.facts.bounds)
