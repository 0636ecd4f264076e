"""The time step of tissue: diffusion is implicit, and the ionic current N explicit, linearised or split off.

    m Σ_j α_j uⁿ⁺¹⁻ʲ / Δt + θ (A x − F)ⁿ⁺¹ + (1 − θ) (A x − F)ⁿ + Σ_j β_j Nⁿ⁻ʲ = 0

Ethier and Bourgault, SIAM J. Numer. Anal. 46 (2008); for Strang's splitting, Sundnes, Lines and Tveito, Math. Biosci.
194 (2005).
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.theta_and_bdf import TRAPEZOID, EqualSteps, Formula, combination, formula_of
from polydg_mpi.equations.tissue.cells.step_check import StepCheck
from polydg_mpi.equations.tissue.membranes import Membrane, Membranes
from polydg_mpi.equations.tissue.subscales import has_subscales
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.settings import Time
from polydg_mpi.space.rules import PointSet

LINEARLY_IMPLICIT = ("semi-implicit", "quasi-implicit")


def notice_long_step(
    simulation: Simulation, membranes: Mapping[int, Membrane], formula: Formula | None, step: float
) -> None:
    """Of a step that a file's cell model cannot take. No formula stands for Strang's splitting. Collective."""
    for cell in dict.fromkeys(membrane.cell for membrane in membranes.values() if membrane.cell.fingerprint):
        if warning := simulation.comm.on_root(partial(StepCheck(cell, formula).warning, step, "TIMESTEP")):
            simulation.monitor.notice(warning)


class TissueSteps(EqualSteps):
    """`currents` holds the (element, mode) moments of the last N, newest first."""

    conserves = False

    def __init__(
        self, simulation: Simulation, span: Time, membranes: Mapping[int, Membrane], forcing: Mapping[str, Field]
    ) -> None:
        super().__init__(
            simulation, span, TRAPEZOID._replace(betas=(1.0,)) if span.scheme == "strang" else formula_of(span)
        )
        self.order = len(self.formula.betas)
        self.membranes = Membranes(simulation, membranes, forcing, self.order, self.length)
        notice_long_step(simulation, membranes, None if span.scheme == "strang" else self.formula, self.length)
        self.currents: list[Floats] = []
        self._last_diffusion: Floats | float = 0.0

    def start(self) -> None:
        super().start()
        if has_subscales(self.simulation.settings, self.simulation.model, self.span.scheme):
            self.membranes.add_subscales()
        self.membranes.start(self.time)

    def advance(self, until: float = np.inf) -> None:
        super().advance(until)
        self.currents = self.currents[: self.order - 1]

    def check(self) -> None:
        self.membranes.check(self.levels[0][0], self.time)
        super().check()

    def change_degrees(self, degrees: Ints) -> None:
        super().change_degrees(degrees)
        for current in self.currents:
            current *= self.simulation.space.in_use
        self._last_diffusion = 0.0
        self.membranes.change_degrees()

    def state(self, name: str) -> Floats:
        return self.membranes.projections(name)

    def state_errors(self) -> dict[str, float]:
        model, found = self.simulation.model, {}
        for name in (name for name in model.extension.states if name in model.exact):
            total = 0.0
            for population, row in self.membranes.with_state(name):
                exact = model.exact[name](population.points.patches, self.time, finite=False)[:, 0]
                total += population.points.integrals((row - exact) ** 2).sum()
            found[name] = float(np.sqrt(self.simulation.comm.sum(total)))
        return found

    def unresolved(self, points: PointSet) -> dict[str, Floats]:
        current = self.membranes.unresolved(self.levels[0][0], points)
        return {"u": current, "phi_i": current, "phi_e": -current}

    def own_work(self) -> Floats:
        work, sizes = np.zeros(self.simulation.part.n_elements), self.simulation.space.sizes
        for population in self.membranes.populations:
            points = population.points
            work[points.elements] = points.counts * (2 * sizes[points.elements] + 20 * len(population.states))
        return work

    def save(self, archive: Archive) -> None:
        super().save(archive)
        archive.header["currents"] = len(self.currents)
        archive.functions += self.currents
        archive.records |= self.membranes.records()

    def restore(self, archived: Archived) -> None:
        super().restore(archived)
        self.currents = list(archived.functions(archived.header["currents"]))
        self.membranes.restore(archived)

    def _next_level(self) -> Floats:
        levels, membranes, scheme = self.levels, self.membranes, self.span.scheme
        if scheme == "strang":
            return self._strang()
        if scheme in LINEARLY_IMPLICIT:
            end, quasi = self.next_time, scheme == "quasi-implicit"
            x = self.step(self.formula, levels, self.guess(), *membranes.linearise(levels[0][0], end, quasi))
            membranes.finish_linearised((x if quasi else levels[0])[0], end)
            return x
        if self.count < self.order - 1:
            return self._starting_step()
        self.currents = [membranes.multistep(levels[0][0], self.time), *self.currents]
        return self.step(self.formula, levels, self.guess(), combination(self.formula.betas, self.currents))

    def _starting_step(self) -> Floats:
        """`one_step`, with the midpoint rule for the cells."""
        u, membranes = self.levels[0][0], self.membranes
        self.currents.insert(0, membranes.first_half(u, self.time, self.length))
        predicted = self.one_step(self.guess(), self.currents[0])
        current = membranes.second_half((u + predicted[0]) / 2, self.time + self.length / 2, self.length)
        return self.one_step(predicted, current)

    def _strang(self) -> Floats:
        def react(x: Floats, start: float, settled: float) -> Floats:
            x, half, inertia = x.copy(), self.length / 2, np.where(self.inertia[0] > 0, self.inertia[0], np.inf)
            halfway = x[0] - self.membranes.first_half(x[0], start, half) / (4 * inertia)
            x[0] -= self.membranes.second_half(halfway, start + half / 2, half) / (2 * inertia)
            self.equations.settle(x, settled)
            return x

        before = react(self.levels[0], self.time, self.time)
        after = self.step(self.formula, [before], before + self._last_diffusion)
        self._last_diffusion = after - before
        return react(after, self.time + self.length / 2, self.next_time)
