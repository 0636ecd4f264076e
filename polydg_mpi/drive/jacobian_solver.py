"""The linear solves of Newton's method, which keep the preconditioner of an earlier Jacobian while that serves."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import System

_STALE, _STALE_IF_COUPLED = 1.5, 1.01  # the factor by which the diagonal may change under one preconditioner


class JacobianSolver:
    """All methods are collective."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self._solver: LinearSolver | None = None
        self._diagonal, self._units, self._scale = np.zeros(0), np.ones(1), 0.0
        self._first_iterations = self._last_iterations = 0

    def forget(self) -> None:
        """Make the next preconditioner anew."""
        self._solver = None

    def take(self, system: System, units: Floats, may_be_stale: bool) -> None:
        """Solve with this system from now on. `units` is the (component,) size of the unknowns."""
        diagonal = system.multigrid_shifts()
        if self._solver is None or self._is_stale(self._solver, system, diagonal if may_be_stale else None, units):
            self._solver, system.units = None, units
            self._solver = LinearSolver(system, self.simulation.modes, self.simulation.strategy)
            self._diagonal, self._units, self._first_iterations = diagonal, units, 0
        kept, self._scale = self._solver.system, 1e-2 * float((units / self._units).min())
        kept.shift, kept.blocks, kept.corrections = system.shift, system.blocks, system.corrections

    def solve(self, b: Floats, reduction: float) -> Floats:
        """(component, element, mode) the solution, to about this relative error."""
        assert self._solver is not None
        strategy, units = self.simulation.strategy, self._units[:, None, None]
        # A fast exchange fills the residual, and so hides the error in what it conserves.
        reduction = max(1e-4 * reduction, 1e-10) if self._solver.is_interleaved else reduction
        before, x = strategy.iterations, self._solver.solve(b / units, self._scale, reduction, exactly=True)
        self._last_iterations = strategy.iterations - before
        self._first_iterations = self._first_iterations or self._last_iterations
        return x * units

    def _is_stale(self, solver: LinearSolver, system: System, diagonal: Floats | None, units: Floats) -> bool:
        if any(old.matrix is not new.matrix for old, new in zip(solver.system.couplings, system.couplings)):
            return True
        ratios = units / self._units
        if self._last_iterations > 2 * self._first_iterations + 6 or ratios.max() > 30 * ratios.min():
            return True
        if diagonal is None:
            return False
        low, high = np.sort([diagonal, self._diagonal], axis=0)
        return self.simulation.comm.any((high > (_STALE_IF_COUPLED if solver.is_interleaved else _STALE) * low).any())
