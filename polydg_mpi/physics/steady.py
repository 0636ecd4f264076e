"""The steady problem, at fixed degrees or raising them until an estimate is small."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.operators.indicators import squared_indicators
from polydg_mpi.operators.loads import volume_load
from polydg_mpi.physics.floating import NOTICEABLE, Floating
from polydg_mpi.physics.settings import Adapt
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import System


class Steady:
    """Solves as it is made. `history` has a row of `Simulation.census` for each solve; `facts` go into the summary."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.space, self.monitor = simulation, simulation.space, simulation.monitor
        self.operator = simulation.operators["u"]
        self.matrix = self.operator.form(0).matrix
        self.facts: dict[str, Any] = {}
        self.history: list[list[float]] = []
        self.indicator: Floats | None = None
        self.floating = Floating(self.space, [self.matrix])
        self.floating.pin(self.matrix)
        self._solve()
        while simulation.settings.adapt and self._raise_degrees(simulation.settings.adapt):
            self._solve()
        if self.floating.any:
            self._report_floating()

    def _solve(self) -> None:
        with self.monitor.phase("assemble"):
            load = self.operator.load(0.0)
        with self.monitor.phase("solve"):
            system = System(self.matrix, np.zeros(len(load)))
            solver = LinearSolver(system, self.simulation.modes, self.simulation.strategy)
            if self.floating.any:
                self._net, self.facts["incompatibility"] = self.floating.balance(load)
            self.u = solver.solve(load[None])[0]
            self._pinned = self.u.copy() if self.floating.any else self.u
            if self.floating.any:
                self._fix_means(solver)

    def _fix_means(self, solver: LinearSolver) -> None:
        floating, exact, free = self.floating, self.simulation.model.exact.get("u"), self.space.zeros()
        if self.matrix.peclet:  # with a flow the free function is no constant: it answers a load on the anchor
            free[floating.anchors, 0] = 1
            free = solver.solve(free[None])[0]
        else:
            floating.add_constants(free, floating.pieces)
        with self.simulation.comm.together():
            target = volume_load(self.space, exact) if exact else 0
        amounts = floating.totals(target - self.u) / np.where(floating.pieces, floating.totals(free), 1)
        self.u += floating.spread(amounts)[:, None] * free

    def _report_floating(self) -> None:
        count, total = self.floating.pieces.sum(), len(self.floating.pieces)
        mean = "that of the exact solution" if self.simulation.model.exact else "0"
        where = (
            "this is a pure Neumann problem" if total == 1 else f"{count} of {total} pieces are pure Neumann problems"
        )
        self.monitor.notice(f"With no Dirichlet, Robin or reaction term, {where}: the mean of u is set to {mean}")
        terms = np.abs(self.matrix.diagonal[:, 0, 0] * self.space.integrals(self.u))
        if abs(self._net) <= 1e-14 * self.simulation.comm.sum(terms.sum()):  # data that cancel, but for round-off
            self.facts["incompatibility"] = 0.0
        if self.facts["incompatibility"] > NOTICEABLE:
            self.monitor.notice(
                f"The data are incompatible: source and boundary flux sum to {self._net:.4g} "
                f"({self.facts['incompatibility']:.1%} of their size) where a solution needs 0. The mean was taken "
                "out of the source. Balance the data, or add a Dirichlet or Robin condition"
            )

    def _raise_degrees(self, adapt: Adapt) -> bool:
        simulation, comm = self.simulation, self.simulation.comm
        with self.monitor.phase("adapt"):
            degrees = self.space.degrees[: len(self.u)]
            image = self.matrix.apply(self.u)
            if self.floating.any:  # without the pin
                image[self.floating.anchors, 0] = self.matrix.apply(self._pinned)[self.floating.anchors, 0]
            squares = squared_indicators(self.operator, self.u, 0.0, simulation.rules.on(), adapt.indicator, image)
            if adapt.indicator == "full":
                squares += (simulation.part.diameters * self.operator.oscillation(0.0)) ** 2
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
