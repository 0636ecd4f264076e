"""ACCURACY: solve, estimate and refine, until the estimate is met or something stops that."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, log, log2

import numpy as np

from polydg_mpi.accuracy.advice import percent
from polydg_mpi.accuracy.estimate import Estimate, estimate_error
from polydg_mpi.accuracy.history import History, rebalanced
from polydg_mpi.accuracy.marking import refinement_for
from polydg_mpi.accuracy.references import BUDGET, ROUND_OFF
from polydg_mpi.accuracy.refinement import Obstacle, Refinement, simulation_on, unchanged
from polydg_mpi.accuracy.waves import refinement_for_waves, steps_for_waves
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.memory_need import footprint
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.steady import Steady
from polydg_mpi.drive.time_step.marching import march
from polydg_mpi.errors import PolyDGError
from polydg_mpi.launch import engine_name
from polydg_mpi.mesh.model import AnyMesh
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings, Time, in_steps, to_tolerance
from polydg_mpi.space.transfer import Embedding

_AIM = 0.75  # of the accuracy: what a pass is sized for, so that it seldom falls just short
_GROWTHS = (6.0, 2.5, 1.5)  # of the elements in a pass; the later ones are tried if memory is short
_WITH_ESTIMATE = 4.0  # a pass needs this many times its own memory
_MOST_PASSES, _MOST_POLISHES, _PATIENCE = 40, 4, 5
_LOST = 0.3  # an error that says only that the solution is not resolved
_MOST_STEPS = 1_000_000
_FEW_CELLS, _FEWEST_ELEMENTS = 4000, 200
_CELLS_PER_ELEMENT = 70  # with more, the cells take most of a pass's time, so fewer elements would save little


def first_elements(mesh: AnyMesh, settings: Settings) -> int | None:
    """How many agglomerates a run starts from if it is not told; None for the mesh's own elements."""
    if mesh.n_cells <= _FEW_CELLS or mesh.n_elements < mesh.n_cells or settings.basis != "legendre":
        return None
    return max(mesh.n_cells // _CELLS_PER_ELEMENT, _FEWEST_ELEMENTS)


@dataclass(frozen=True)
class Pass:
    """One solve: its (component, element, mode) x at the end, its estimate, and the refinements that led to it."""

    simulation: Simulation
    steady: Steady | None
    x: Floats
    estimate: Estimate
    history: History
    steps: int

    @property
    def worst(self) -> tuple[str, Estimate]:
        """The unknown that the next pass is sized for. All must meet the accuracy, since each may feed the others."""
        return self.estimate.worst(self.simulation.model.main)

    @property
    def error(self) -> float:
        return np.inf if (relative := self.worst[1].relative) is None else relative


class Search:
    """Runs as it is made. It leaves the `best` pass, and in `obstacle` what stopped it short, if anything. Collective.

    `passes` has the unknowns, the time steps and the estimate of each.
    """

    def __init__(self, part: Part, model: Model, settings: Settings, monitor: Monitor) -> None:
        assert settings.accuracy is not None
        self.model, self.settings, self.accuracy, self.monitor = model, settings, settings.accuracy, monitor
        self.passes: list[dict[str, float | None]] = []
        self._errors: list[float] = []
        self._energies: list[float] = []  # of the passes that meet the accuracy
        self.obstacle = ""
        with monitor.phase("assemble"):
            first = Simulation(part, model, settings, Monitor())
        self.best = last = self._solved(first, None, 1.0, History())
        del first
        try:
            while not self._is_done(last):
                last = self._next(last)
                # Estimates near 100% do not tell which is better.
                if last.error <= max(self.best.error, self.accuracy) or (
                    self.best.error > 0.5 and last.estimate.causes
                ):
                    self.best = last
        except Obstacle as obstacle:
            self.obstacle = "" if self.reached else str(obstacle)
        except PolyDGError as error:
            if not part.comm.all_have(error):
                raise
            self.obstacle = "" if self.reached else f"a finer run failed: {error}"

    @property
    def reached(self) -> bool:
        return self.best.error <= self.accuracy

    def _is_done(self, last: Pass) -> bool:
        """While passes cost little, the gradient is resolved too: a thin layer hardly shows in the L2 norm."""
        if last.error > self.accuracy:
            return False
        energy, before = last.worst[1].energy or 0.0, self._energies[-1:]
        self._energies.append(energy)
        gaining = len(self._energies) <= _MOST_POLISHES and all(energy < 0.8 * earlier for earlier in before)
        return not (energy > self._energy_aim and gaining and self._work(last.simulation) < BUDGET / 4)

    @property
    def _energy_aim(self) -> float:
        return self.accuracy**0.5 / 3

    @staticmethod
    def _work(simulation: Simulation) -> float:
        return unchanged(simulation).work(simulation.part) * simulation.solve_cost

    def _solved(self, simulation: Simulation, guess: Floats | None, guess_error: float, history: History) -> Pass:
        time, steady, steps = simulation.settings.time, None, list[float]()
        with self.monitor.phase("solve"):
            if time:
                x, steps = march(simulation, time)
            else:
                if not self.settings.tolerance and self._work(simulation) > BUDGET / 4:
                    share = 0.01 if simulation.is_definite() and engine_name() == "petsc" else 1e-4
                    simulation.strategy.tolerance = max(share * min(self.accuracy / guess_error, 1), 1e-13)
                steady = Steady(simulation, guess)
                x = steady.x
        with self.monitor.phase("estimate"):
            estimate = estimate_error(simulation, x, len(steps))
        done = Pass(simulation, steady, x, estimate, history, len(steps))
        self.passes.append(
            {"dofs": simulation.n_dofs, "estimate": estimate.relative} | ({"steps": len(steps)} if time else {})
        )
        self._errors.append(done.error)
        low, high = simulation.degree_range()
        self.monitor.info(
            f"pass {len(self.passes):<7} {simulation.part.facts.n_elements:,} elements of degree {low}"
            f"{f' to {high}' * (high > low)}, {simulation.n_dofs:,} unknowns"
            f"{f', {len(steps):,} steps' if time else ''}: "
            + ("no estimate" if estimate.relative is None else f"error {percent(done.error)}")
        )
        return done

    def _next(self, last: Pass) -> Pass:
        (name, estimate), simulation, time = last.worst, last.simulation, last.simulation.settings.time
        unresolved = time.actual_step / estimate.resolving_step if time and not time.is_auto else 0.0
        if time and estimate.relative is None and unresolved > 1:
            return self._refined(last, None, self._shortened(time, unresolved))
        self._require_progress(last)
        assert estimate.causes is not None
        aim, in_space = _AIM * self.accuracy, last.error
        if time:  # each cause gets half, and what the other leaves over
            in_space, of_step = estimate.space or 0.0, estimate.time or 0.0
            share = max(aim / 2, aim - in_space)
            if self.model.has_inertia and time.is_auto:  # short steps are wasted until the elements can follow
                time = steps_for_waves(simulation, time, last.steps, of_step / max(share, in_space / 100))
            elif of_step > share:
                shortening = min((of_step / share) ** (1 / time.order), 8)
                time = self._shortened(time, max(shortening, unresolved))
            aim -= min(of_step, aim / 2)
            in_space *= of_step < _LOST  # the error in space means little then
        reduction = aim / in_space if in_space > aim else 1.0
        if met := last.error <= self.accuracy:
            reduction = min(self._energy_aim / (estimate.energy or 1.0), 0.5)
        if reduction == 1:
            return self._refined(last, None, time)
        u = last.x[self.model.rows(name)]
        within = partial(refinement_for, simulation, u, estimate.causes, max(reduction, 0.03), of_energy=met)
        if self.model.has_inertia:
            within = partial(refinement_for_waves, simulation, reduction)
        for growth in _GROWTHS[:-1]:
            with suppress(Obstacle):
                return self._refined(last, within(growth), time)
        return self._refined(last, within(_GROWTHS[-1]), time)

    def _shortened(self, time: Time, factor: float) -> Time:
        """With steps that are shorter by at least this factor. Equal ones are halved, so that their levels stay."""
        if time.is_auto:
            return to_tolerance(time, (time.tolerance or 0.0) / min(2 * factor**time.order, 100))
        count = time.steps * 2 ** max(ceil(log2(factor) - 1e-9), 1)
        if count > max(_MOST_STEPS, time.steps):
            raise Obstacle(f"it would take over {_MOST_STEPS:,} time steps. Ask for less, or use SCHEME bdf3")
        return in_steps(time, count)

    def _refined(self, last: Pass, refinement: Refinement | None, time: Time | None) -> Pass:
        space, settings = last.simulation.space, replace(self.settings, time=time)
        refinement, own = refinement or unchanged(last.simulation), np.arange(space.part.n_elements)
        with self.monitor.phase("adapt"):
            history = last.history.then(space.part, refinement)
            part, (children, degrees, frames, *series) = rebalanced(
                space.part, refinement, [*refinement, space.frames[own], *(space.series(u, own) for u in last.x)]
            )
            part, parents, degrees = Refinement(children, degrees).applied(part, self.model)
        with self.monitor.phase("assemble"):
            simulation = simulation_on(part, degrees, self.model, settings, _WITH_ESTIMATE)
            embedding = Embedding(space.polynomials, frames, simulation.space, parents)
            guess = None if time else np.array([embedding.prolong(component) for component in series])
        return self._solved(simulation, guess, last.error, history)

    def _require_progress(self, last: Pass) -> None:
        errors, simulation = self._errors, last.simulation
        if last.estimate.relative is None:
            raise Obstacle(last.estimate.reason)
        stalled = len(errors) > _PATIENCE and _LOST > min(errors[-_PATIENCE:]) > 0.8 * min(errors[:-_PATIENCE])
        stalled |= len(errors) > 3 * _PATIENCE and min(errors) >= _LOST
        if last.error < (100 * ROUND_OFF if stalled or self.accuracy < ROUND_OFF / 10 else 0):
            raise Obstacle("round-off hides any smaller error. Ask for less")
        if stalled or len(errors) >= _MOST_PASSES:
            raise Obstacle("refinement has stopped lowering the error. Look at OUTPUT error for a singular point")
        if len(errors) < 3 or self._work(simulation) < 3 * BUDGET:
            return
        # Do not fill the memory for hours if twice the present rate of convergence would not be enough.
        dofs = [entry["dofs"] or 1 for entry in self.passes]
        rate = max(log(errors[-3] / errors[-1]) / max(log(dofs[-1] / dofs[-3]), 0.1), 0.5)
        growth = (last.error / self.accuracy) ** (1 / (2 * rate))
        found = footprint(simulation.part, self.model, simulation.settings, written=False)
        if (needed := _WITH_ESTIMATE * growth * found.needed) > 3 * found.available and dofs[-1] > dofs[-3]:
            raise Obstacle(
                f"at the rate so far it needs over {needed / 1024:,.0f} GB of memory on a node that has "
                f"{found.available / 1024:.2g} GB free. Ask for less, or give it more memory"
            )
