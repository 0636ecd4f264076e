"""Prolongation and L2 projection between nested discontinuous spaces V_H ⊂ V_h.

Each fine element lies in a coarse one, and has no lower degree. Both bases are orthonormal, so prolongation is
P_ij = ∫ φ_i^h φ_j^H, and the projection is Pᵀ (Antonietti, Houston, Hu, Sarti and Verani, 2017).
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import CHUNK_POINTS
from polydg_mpi.space.polynomials import Polynomials
from polydg_mpi.space.space import Space


class Embedding:
    """The maps P and Pᵀ. `polynomials` and `frames` are the coarse space's; `parents` is (fine element,).

    A polynomial extends beyond its element, so it is expanded in ψ by quadrature on the fine element's reference box or
    simplex. No rule on the polytope itself is needed.
    """

    def __init__(self, polynomials: Polynomials, frames: Floats, fine: Space, parents: Ints) -> None:
        self._polynomials, self._frames, self.fine, self.parents = polynomials, frames, fine, parents.astype(np.int64)
        self._points, weights = fine.polynomials.rule
        self._to_series = (fine.polynomials.values(self._points) * weights).T

    def prolong(self, series: Floats) -> Floats:
        """The fine degrees of freedom, as (fine element, mode), of a (coarse element, mode) series."""
        out = self.fine.zeros()
        for rows in self._chunks():
            parents, starts, points = self._groups(rows)
            values = kernels.evaluate(
                self._polynomials.recurrence, self._frames, parents, starts, points, series[parents, None]
            )
            own = values.reshape(len(parents), -1) @ self._to_series
            out[rows] = (own[:, None] @ self._inverses(rows))[:, 0] / self.fine.scales[rows, None]
        return out * self.fine.in_use

    def project(self, u: Floats, coarse: Space) -> Floats:
        """The L2 projection Pᵀ u, as (coarse element, mode), of a (fine element, mode) function."""
        moments = coarse.zeros()
        for rows in self._chunks():
            parents, starts, points = self._groups(rows)
            own = (self._inverses(rows) @ u[rows, :, None])[:, :, 0] / self.fine.scales[rows, None]
            weights = (own @ self._to_series.T).ravel()
            sums = kernels.integrate(self._polynomials.recurrence, self._frames, parents, starts, points, weights)
            kernels.add_rows(moments, parents, sums)
        return coarse.from_moments(moments, np.arange(len(moments))) * coarse.in_use

    def _chunks(self) -> list[slice]:
        return list(slices(len(self.parents), CHUNK_POINTS // len(self._points)))

    def _inverses(self, rows: slice) -> Floats:
        """R⁻¹ of these fine elements, as (element or 1, mode, mode). On simplices R is orthogonal."""
        transforms = self.fine.transforms
        return transforms.swapaxes(1, 2) if self.fine.simplicial else kernels.invert_lower(transforms[rows])

    def _groups(self, rows: slice) -> tuple[Ints, Ints, Floats]:
        """The arguments `elements`, `starts` and `points` of kernels.py, for these fine elements' reference rules."""
        frames = self.fine.frames[rows]
        points = np.linalg.inv(frames[:, :-1]) @ self._points.T + frames[:, -1, :, None]
        starts = np.arange(len(frames) + 1) * len(self._points)
        return self.parents[rows], starts, np.ascontiguousarray(points.swapaxes(0, 1)).reshape(self.fine.dimension, -1)
