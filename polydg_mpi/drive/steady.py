"""A steady problem, at fixed degrees or raising them until an indicator is small."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.data_checks import notice_idle_data
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.steady_linear import LinearSteady
from polydg_mpi.drive.steady_nonlinear import NonlinearSteady
from polydg_mpi.drive.steady_solid import solid_at_rest
from polydg_mpi.problem.settings import Adapt
from polydg_mpi.terms.indicators import squared_indicators


class Steady:
    """Solves as it is made, which is collective. With a `guess`, the tolerance is relative to the guess's error.

    Attributes:
        x: the (component, element, mode) solution.
        history: a row of `Simulation.census` for each solve under ADAPT.
        facts: entries for the summary.
    """

    def __init__(self, simulation: Simulation, guess: Floats | None = None) -> None:
        self.simulation, self.space, self.monitor, model = (
            simulation,
            simulation.space,
            simulation.monitor,
            simulation.model,
        )
        self.facts: dict[str, Any] = {}
        self.history: list[list[float]] = []
        self.indicator: Floats | None = None
        self._nonlinear = NonlinearSteady(simulation) if model.is_nonlinear else None
        self._linear = [] if self._nonlinear else [LinearSteady(simulation, name) for name in model.transports]
        self.x = self._solve(guess)
        while simulation.settings.adapt and self._raise_degrees(simulation.settings.adapt):
            self.x = self._solve(self.x if self._nonlinear else None)
        for equation in self._linear:
            equation.report_floating()
        if shares := [equation.incompatibility for equation in self._linear if equation.floating.any]:
            self.facts["incompatibility"] = max(shares)
        notice_idle_data(simulation)

    def _solve(self, guess: Floats | None) -> Floats:
        if self.simulation.elastic:
            return solid_at_rest(self.simulation, guess)
        if self._nonlinear:
            return self._nonlinear.solve(guess)
        solutions = [one.solve(None if guess is None else guess[row]) for row, one in enumerate(self._linear)]
        return solutions[0][None] if len(solutions) == 1 else np.array(solutions)

    def _raise_degrees(self, adapt: Adapt) -> bool:
        """Raise those of the elements with the largest indicators. Returns whether another solve is due."""
        simulation, comm = self.simulation, self.simulation.comm
        with self.monitor.phase("adapt"):
            degrees, squares = self.space.degrees[: self.x.shape[1]], np.zeros(self.x.shape[1])
            for row, (operator, u) in enumerate(zip(simulation.operators.values(), self.x)):
                image = self._linear[row].image() if self._linear else operator.form(0.0).matrix.apply(u)
                squares += squared_indicators(operator, u, 0.0, simulation.rules.on(), adapt.indicator, image)
                if adapt.indicator == "full":
                    squares += (simulation.part.diameters * operator.oscillation(0.0)) ** 2
            self.indicator, room = np.sqrt(squares), degrees < adapt.max_degree
            curable, lasting = comm.sum(np.array([squares[room].sum(), squares[~room].sum()]))
            estimate, wanted = float(np.sqrt(curable + lasting)), adapt.tolerance or 0.0
            self.facts["adaptivity"] = {"estimate": estimate, "solves": len(self.history) + 1}
            self.history.append([len(self.history), 0.0, *simulation.census()])
            self.monitor.info(f"{self.space.n_dofs:,} unknowns: the error estimate is {estimate:.3e}")
            if estimate <= wanted:
                return False
            if lasting > wanted**2 and curable < 0.01 * lasting:
                if wanted:
                    self.monitor.notice(
                        f"The estimate, {estimate:.3e}, is above the tolerance, {wanted:g}, and comes from elements "
                        f"at the maximum degree, {adapt.max_degree}. Raise that, or refine the mesh"
                    )
                return False
            marked = room & (squares >= 0.1 * comm.max(squares[room].max(initial=0.0)))
            simulation.change_degrees(degrees + marked)
            return True
