"""The default preconditioner: block Gauss–Seidel on the elements around a coarse correction.

Between ranks the sweeps are of Jacobi's kind. That is safe: the form is a sum of non-negative terms, one for each
face, and these stay so when the coupling across a face changes its sign. Exact sweeps across ranks
were measured to save at most one iteration, on 8 ranks.
"""

from collections.abc import Callable
from math import comb

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.solvers import kernels
from polydg_mpi.solvers.aggregation import coarser_level
from polydg_mpi.solvers.blocks import BlockMatrix, Stored
from polydg_mpi.solvers.coarse import SOLIDS_DIRECT_ROWS, Correction, LinearModes, coarse_correction

_MASS_DOMINATES = 60.0  # below this ratio of a constant's penalty to its mass, the sweeps alone are faster
_STIFF_SHARE = 0.25  # a few small elements above that ratio need no coarse level
_ADVECTION_DOMINATES = 2.0  # above this Péclet number, the coarse level, which has no upwinding, does harm
_STRETCH = 1.8  # ω of the nested cycles, which must stay below 2
ROUNDED_MODES, _ROUNDED_BYTES = 20, 50e6  # smaller blocks, and matrices near the cache's size, gain nothing


class NotPositive(Exception):
    """This many diagonal blocks, over all ranks, are not positive definite."""


class Multigrid:
    """An approximate inverse of matrix + shift, symmetric if the matrix is.

    A `thorough` one is part of a dearer preconditioner, and keeps its coarse level until the mass is far larger.
    """

    def __init__(
        self, matrix: BlockMatrix, shift: Floats, modes: Callable[[], LinearModes], thorough: bool = False
    ) -> None:
        self.matrix, self.shift, comm = matrix, shift, matrix.halo.comm
        self._inverses: Floats | None = None
        self.order = _downstream_order(matrix) if matrix.peclet else np.arange(len(shift))
        self.reverse = self.order[::-1].copy()
        stiff = (matrix.diagonal[:, 0, 0] > (1.0 if thorough else _MASS_DOMINATES) * shift) | (shift == 0)
        counts = comm.sum(np.array([np.count_nonzero(stiff), len(stiff)]))
        self.mass_dominates = counts[0] == 0
        self.coarse: Correction | None = None
        self.sweeps = 1
        two_levels = counts[0] > _STIFF_SHARE * counts[1] and matrix.peclet < _ADVECTION_DOMINATES
        self.refresh(self.order, may_round=two_levels)
        if two_levels:
            linear = modes()
            self.coarse = _nested_correction(matrix, shift, linear) or coarse_correction(matrix, shift, linear)
            dimension = matrix.conforming.shape[1] // linear.components - 1
            below_cubic = matrix.diagonal.shape[1] < linear.components * comb(3 + dimension, dimension)
            self.sweeps = 2 if below_cubic or linear.hasty else 3
        self._above, self._new_above, self._b = np.zeros((3, *matrix.diagonal.shape[:2]))

    def refresh(self, elements: Ints, may_round: bool = False) -> None:
        """The blocks or sizes of these elements have changed. The coarse level is still near enough. Collective."""
        matrix, inverses = self.matrix, self._inverses
        if inverses is None:
            inverses, elements = np.empty_like(matrix.diagonal), self.order
        failures = kernels.invert(matrix.diagonal, matrix.sizes, self.shift, elements, inverses)
        if failures := matrix.halo.comm.sum(failures):
            raise NotPositive(int(failures))
        self._inverses, self._stored = inverses, matrix.stored._replace(diagonal=matrix.like_diagonal(inverses))
        if may_round and _gains_by_rounding(matrix, self.shift, inverses):
            pattern, rounded = self._stored.pattern, self._stored.diagonal.astype(np.float32)
            del inverses, self._stored  # before the next copy is made
            self._inverses = None
            lower = matrix.stored.lower.astype(np.float32)
            self._stored = Stored(pattern, rounded, lower, lower)

    def __call__(self, b: Floats, x: Floats) -> None:
        x.fill(0)
        if self.matrix.peclet:
            self._with_the_flow(b, x)
            return
        above, new_above, local_b = self._above, self._new_above, b
        new_above.fill(0)
        for _ in range(self.sweeps):
            above, new_above = new_above, above
            new_above.fill(0)
            self._sweep(self.order, local_b, x, above, new_above)
            if self.coarse is not None:  # the sweep has all but computed the residual, b − A x
                width = self.matrix.conforming.shape[1]
                residual = above[:, :width] - new_above[:, :width] - local_b[:, :width]
            local_b = self._less_ghosts(b, x)
        if self.coarse is not None:
            x[:, :width] += self.coarse(residual + local_b[:, :width])
        for sweep in range(self.sweeps):
            if sweep or self.coarse is not None:
                local_b = self._less_ghosts(b, x)
            above.fill(0)
            self._sweep(self.reverse, local_b, x, above, above)

    def _with_the_flow(self, b: Floats, x: Floats) -> None:
        self._above.fill(0)
        self._sweep(self.order, b, x, self._above, self._above)
        if self.coarse is not None:
            width = self.matrix.conforming.shape[1]
            x[:, :width] += self.coarse((b - self.matrix.apply(x, self.shift))[:, :width])
        correction, above = np.zeros((2, *x.shape))
        self._sweep(self.order, b - self.matrix.apply(x, self.shift), correction, above, above)
        x += correction

    def _less_ghosts(self, b: Floats, x: Floats) -> Floats:
        if self.matrix.halo.comm.size == 1:
            return b
        np.copyto(self._b, b)
        self.matrix.add_ghost_terms(x, -1.0, self._b)
        return self._b

    def _sweep(self, order: Ints, b: Floats, x: Floats, above: Floats, new_above: Floats) -> None:
        pattern, inverses, lower, upper = self._stored
        kernels.sweep(pattern, order, inverses, lower, upper, b, x, above, new_above)


def _nested_correction(matrix: BlockMatrix, shift: Floats, modes: LinearModes) -> Correction | None:
    """For a solid: two stretched cycles on the next level, a W-cycle. None leaves it to the engine.

    The cycles' error is (1 − ωBA)², which lies in [0, 1) as that of one cycle B does (Axelsson and Vassilevski, Numer.
    Math. 56, 1989). That makes up for the penalty, which doubles beside the mesh size with each level.
    """
    comm, width, coarsest = matrix.halo.comm, len(modes.monomials), SOLIDS_DIRECT_ROWS.get(modes.components, 0)
    if modes.motions is None or (count := comm.sum(len(shift))) * width <= coarsest:
        return None
    level = coarser_level(matrix, shift, modes)
    coarse, nothing = level.matrix, np.zeros(len(level.matrix.diagonal))
    left = comm.sum(len(nothing))
    if level.parents is not None and 3 * left > count:  # loose pieces, or few elements on each rank
        return None
    if left * width <= coarsest:
        exact = coarse_correction(coarse, nothing, level.modes)
        return lambda residual: level.prolonged(exact(level.restricted(residual)))
    cycle = Multigrid(coarse, nothing, lambda: level.modes)

    def correct(residual: Floats) -> Floats:
        b = _STRETCH * level.restricted(residual)
        cycle(b, first := np.empty_like(b))
        cycle(b - _STRETCH * coarse.apply(first), second := np.empty_like(b))
        return level.prolonged(first + second)

    return correct


def _gains_by_rounding(matrix: BlockMatrix, shift: Floats, inverses: Floats) -> bool:
    """Whether the sweeps wait for memory, and may read a copy of the blocks in single precision."""
    modes = matrix.diagonal.shape[1]
    if not (matrix.symmetric and modes >= ROUNDED_MODES and matrix.lower.nbytes > _ROUNDED_BYTES):
        return False
    if matrix.sizes.min() < modes:
        return False
    largest = np.einsum("eii->ei", matrix.diagonal).max(axis=1) + shift
    conditions = -np.einsum("eii->ei", inverses).min(axis=1) * largest
    return bool(conditions.max() < 1e4 and 1e-20 < largest.min() <= largest.max() < 1e20)


def _downstream_order(matrix: BlockMatrix) -> Ints:
    """Each element after those that flow into it; a sweep in this order solves pure advection without cycles."""
    count = len(matrix.diagonal)
    inflow = matrix.upper[:, 0, 0] - matrix.lower[:, 0, 0]
    flowing = (matrix.pairs[1] < count) & (np.abs(inflow) > 1e-10 * np.abs(inflow).max(initial=0))
    downstream, upstream = np.where(inflow > 0, matrix.pairs, matrix.pairs[::-1])[:, flowing]
    return kernels.postorder(offsets(np.bincount(downstream, minlength=count)), upstream[np.argsort(downstream)])
