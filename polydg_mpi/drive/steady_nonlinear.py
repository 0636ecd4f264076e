"""A nonlinear steady problem: Newton's method from a first guess, and where that fails, pseudo-transient continuation.

The latter follows ∂x/∂t = −r(x) with ever longer steps of backward Euler, until Newton's method takes over (Kelley and
Keyes, SIAM J. Numer. Anal. 35, 1998).
"""

import numpy as np

from polydg_mpi.arrays import Floats, offsets
from polydg_mpi.drive.newton import Newton, NewtonFailure, failure
from polydg_mpi.drive.nonlinear_terms import NonlinearTerms
from polydg_mpi.drive.null_space import NullSpace
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.errors import InputError, SolverError, on_all_ranks
from polydg_mpi.solvers.systems import System
from polydg_mpi.space.patches import over_facets
from polydg_mpi.terms.loads import volume_load

_MOST_PSEUDO_STEPS, _BETWEEN_TRIES = 48, 3
_MOST_LEVELS = 1000  # with more floating pieces, a singular matrix is left to the linear solver
_FREE_LEVEL = "nothing fixes the level of the solution"


class NonlinearSteady:
    """All methods are collective."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.terms = simulation, NonlinearTerms(simulation)
        self.newton = Newton(simulation, self.terms, simulation.couplings)
        self.newton.check = self._require_fixed_level
        self._no_shift = np.zeros(simulation.zeros().shape[:2])

    def solve(self, guess: Floats | None) -> Floats:
        """x (component, element, mode). With a `guess`, the tolerance is relative to its error."""
        simulation = self.simulation
        with simulation.monitor.phase("assemble"):
            start = self._first_guess() if guess is None else guess
            self.terms.freeze(start)
            self.newton.forget()
            load = np.array([simulation.operators[name].load(0.0) for name in simulation.model.components])
        with simulation.monitor.phase("solve"):
            try:
                x = self.newton.solve(
                    load, start, 0.0, self._no_shift, (guess is not None) * simulation.strategy.tolerance
                )
            except NewtonFailure as first:
                x = self._continued(load, start, str(first))
        if simulation.norm(x) <= 1e-14 * simulation.norm(start):
            simulation.monitor.notice(
                "The solution that was found is 0. A nonlinear problem may have others: give INITIAL near one, or let "
                "PROBLEM heat find it"
            )
        return x

    def _first_guess(self) -> Floats:
        """The initial values; else the mean Dirichlet value or 0; or 1, if the data have no value there."""
        simulation, model = self.simulation, self.simulation.model
        x, free = simulation.zeros(), [row for row, name in enumerate(model.components) if name not in model.initial]
        with simulation.comm.together():
            for row, name in enumerate(model.components):
                x[row] = 0 if row in free else volume_load(simulation.space, model.initial[name])
        refusals = []
        for levels in ([self._mean_dirichlet_value(model.components[row]) for row in free], [1.0] * len(free)):
            x[free, :, 0] = np.outer(levels, simulation.space.root_volumes)
            try:
                self.terms.freeze(x)
                self.terms.add_to(simulation.zeros(), x, 0.0)
                return x * simulation.space.in_use
            except InputError as refusal:
                refusals.append(refusal)
        raise on_all_ranks(InputError(f"{refusals[0]}; or give INITIAL, which is where Newton's method starts"))

    def _mean_dirichlet_value(self, name: str) -> float:
        part, sums = self.simulation.part, np.zeros(2)
        with part.comm.together():
            for condition in (c for c in self.simulation.model.transports[name].conditions if c.dirichlet):
                for patches in over_facets(part, 2, condition.facets(part)):
                    sums += patches.integrals(condition.value(condition.places(patches))).sum(), patches.measures.sum()
        total, area = part.comm.sum(sums)
        return float(total / area) if area else 0.0

    def _continued(self, load: Floats, x: Floats, cause: str) -> Floats:
        self.terms.freeze(x)
        shift, successes, unsolved = self._slowest_rates(), 0, 0
        for _ in range(_MOST_PSEUDO_STEPS):
            try:
                self.terms.freeze(x)
                self.newton.forget()
                x, successes, shift = self.newton.solve(load, x, 0.0, shift, 1e-2), successes + 1, shift / 4
            except NewtonFailure as last:
                shift, unsolved = 8 * shift, unsolved + ("linear solver" in str(last))
                if unsolved == _BETWEEN_TRIES:  # each of these has taken all of the Krylov solver's iterations
                    raise on_all_ranks(SolverError(f"Newton's method did not converge: {last}")) from None
                continue
            if successes % _BETWEEN_TRIES == 0:
                try:
                    self.newton.forget()
                    return self.newton.solve(load, x, 0.0, self._no_shift)
                except NewtonFailure as last:
                    if (cause := str(last)) == _FREE_LEVEL and successes >= 3 * _BETWEEN_TRIES:
                        break
        remedy = (
            "There may be no steady solution. Give INITIAL near one, weaken the source, or follow it with PROBLEM heat"
        )
        if cause == _FREE_LEVEL:
            remedy = "Add a Dirichlet or Robin condition, or use PROBLEM heat, in which the initial total fixes it"
        raise on_all_ranks(SolverError(f"Newton's method did not converge: {cause}. {remedy}"))

    def _slowest_rates(self) -> Floats:
        """(component, element) about the rate at which each settles, by diffusion or by reaction."""
        simulation, part = self.simulation, self.simulation.part
        shares = (part.diameters / np.ptp(part.facts.bounds, axis=0).max()) ** 2 / 30
        rates = np.array([c.matrix.diagonal[:, 1, 1] * shares for c in simulation.couplings(0.0)])
        means = (
            simulation.comm.sum((np.abs(rates) + np.abs(self.newton.growth)) @ part.element_volumes) / part.facts.volume
        )
        return self._no_shift + np.where(means > 0, means, means.max() or 1.0)[:, None]

    def _require_fixed_level(self, system: System) -> None:
        """On floating pieces, the reactions must resist every change of the components by constants."""
        if self.simulation.comm.any(system.shift.any()):
            return
        simulation, pieces = self.simulation, list(self.simulation.pieces.values())
        floating = [
            NullSpace(simulation.space, own, [system.diagonal_matrix(row)]).pieces for row, own in enumerate(pieces)
        ]
        firsts = offsets(np.array([marks.sum() for marks in floating]))
        if not 0 < (count := firsts[-1]) <= _MOST_LEVELS:
            return
        # The number of each element's free level, or the last number for none.
        levels = [
            np.where(marks, first + np.cumsum(marks) - 1, count)[own.labels]
            for marks, first, own in zip(floating, firsts, pieces)
        ]
        slopes = np.zeros((count + 1, count + 1))
        for (row, column), blocks in system.blocks.items():
            np.add.at(slopes, (levels[row], levels[column]), blocks[:, 0, 0] * simulation.part.element_volumes)
        slopes = simulation.comm.sum(slopes)[:count, :count]
        for axis in (1, 0):  # so that the species' units do not matter
            slopes /= np.maximum(np.abs(slopes).max(axis=axis, keepdims=True), 1e-300)
        if np.linalg.svd(slopes, compute_uv=False)[-1] < 1e-10:
            raise failure(_FREE_LEVEL)
