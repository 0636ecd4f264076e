"""The steps of `cn` at the front, and less work everywhere else.

The front is chosen anew for each *long step*, which is a few of the run's steps. Elements outside it keep their linear
modes and one cell, whose current is constant over the long step. Diffusion still couples all elements implicitly in
each short step, so charge is conserved. While there is no front, it takes the long step too, by backward Euler.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from math import ceil

import numpy as np

from polydg_mpi.arrays import Floats, Ints, ranges
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.simulation import Simulation, material_degrees
from polydg_mpi.drive.time_step.integrator import Integrator, Stretch
from polydg_mpi.drive.time_step.theta_and_bdf import EULER, TRAPEZOID, combination
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.multirate.front import Front
from polydg_mpi.equations.tissue.multirate.membranes import FrontMembranes
from polydg_mpi.equations.tissue.stepping import notice_long_step
from polydg_mpi.equations.tissue.subscales import has_subscales
from polydg_mpi.expressions.tree import ONE
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings, Time
from polydg_mpi.solvers.engine import Outcome
from polydg_mpi.solvers.graded import GradedMatrix
from polydg_mpi.terms.load_in_time import Step, load_terms

_LONG, _FOOT = 0.8, 0.5  # the long step, and the time by which the foot leads a wave, as shares of the upstroke's
_MOST_SHORT_STEPS = 16


def obstacle(model: Model, settings: Settings, membranes: Mapping[int, Membrane], is_forced: bool) -> str:
    """What the problem has that this scheme cannot take, if anything."""
    degrees = set(material_degrees(settings, model.binder.materials).values())
    found = {
        "the bidomain equations": len(model.components) > 1,
        "ADAPT": bool(settings.adapt),
        "a METHOD that is not symmetric": settings.method in ("IIP", "NIP"),
        "degrees that differ by material": len(degrees) > 1 and not settings.accuracy,
        "materials without cells": membranes.keys() != model.binder.facts.materials.keys(),
        "coefficients that change": any(t.varies_in_time or t.is_nonlinear for t in model.transports.values()),
        "sources of the cells' states": is_forced,
    }
    waveless = (f"{m.cell.name} cells, which carry no wave" for m in membranes.values() if m.wave is None)
    return next((what for what, is_present in found.items() if is_present), "") or next(waveless, "")


def _has_sampled_loads(model: Model) -> bool:
    """Whether a load changes in time, and a step takes its value and not its mean. It could hide in a long step."""
    transport = model.transports["u"]
    terms = (term for term in load_terms(transport.source) if term.moving or not term.switches)
    is_sampled = any(term.moving or term.factor is not ONE for term in terms)
    return is_sampled or any(condition.value.varies_in_time for condition in transport.conditions)


class MultirateSteps(Integrator):
    """`advance` takes a long step. `count` is in short steps, and `levels` are a short step apart."""

    def __init__(self, simulation: Simulation, span: Time, membranes: Mapping[int, Membrane]) -> None:
        super().__init__(simulation, span)
        self.step, self._mass, self._roots = span.actual_step, self.equations.mass[0], simulation.space.root_volumes
        self.membranes, waves = FrontMembranes(simulation, membranes, self.step), {}
        notice_long_step(simulation, membranes, TRAPEZOID, self.step)
        for tag, membrane in membranes.items():
            assert membrane.wave is not None
            waves[tag] = membrane.wave.speed, membrane.wave.peak - membrane.wave.rest, membrane.wave.rise
        rise = min(own[2] for own in waves.values())
        self._period = int(np.clip(_LONG * rise / self.step, 1, _MOST_SHORT_STEPS))
        columns = (simulation.per_element({tag: own[k] for tag, own in waves.items()}) for k in range(3))
        speeds, heights, rises = columns
        self._front = Front(simulation, self._mass, speeds, heights, rises, self._period * self.step + _FOOT * rise)
        self._matrix = GradedMatrix(simulation.couplings(span.start)[0].matrix, 2 * self._mass / self.step)
        self._current, self._stretches = simulation.space.zeros(), list[Stretch]()
        self._unknowns, self._is_sampled = 0, _has_sampled_loads(simulation.model)
        simulation.strategy.used = "iterative"

    @property
    def has_finished(self) -> bool:
        return self.count >= self.span.steps

    def start(self) -> None:
        super().start()
        simulation, self.levels = self.simulation, self.levels * 3
        if has_subscales(simulation.settings, simulation.model, "cn"):
            self.membranes.add_subscales()
        self.membranes.start(self.time)

    def advance(self, until: float = np.inf) -> None:
        wanted = max(ceil((min(until, self.span.stop) - self.time) / self.step - 1e-6), 1)
        count = (
            self._period if until == np.inf and wanted > self._period else ceil(wanted / ceil(wanted / self._period))
        )
        times = self.span.start + (self.count + np.arange(count + 1)) * self.step
        ends = times if self._is_sampled else np.unique(times[[0, count // 2, -1]])
        loads = [self._load(start, end) for start, end in pairwise(ends)]
        u, rate = self.levels[0][0], self._rate(loads[0])
        in_front, drifts = self._front.elements(u, rate, loads), rate[:, 0] + self._current[:, 0] / self._mass
        self.membranes.focus(in_front, u)
        self._matrix.choose(in_front)
        held = self._roots * self.membranes.long_step(
            u[:, 0] / self._roots, drifts / self._roots, self.time, count * self.step
        )
        front, is_loaded = np.flatnonzero(in_front), self.simulation.comm.any(any(load.any() for load in loads))
        self._stretches = []
        if self.simulation.comm.any(len(front)):
            levels, current = self._short_steps(front, held, times, is_loaded)
        else:
            levels, current = self._long_step(held, times, is_loaded)
        self.levels, self._current = [self._matrix.unpacked(x)[None] for x in levels], self._matrix.unpacked(current)
        others = np.flatnonzero(~in_front)
        self.length = count * self.step
        self._stretches.append(Stretch(self.time, self.length, others, u[others], self.levels[0][0, others]))
        self.count, self.time = self.count + count, float(times[-1])
        self._unknowns = count * int(self.simulation.comm.sum(len(current)))

    def _rate(self, load: Floats) -> Floats:
        """(element, mode) u_t. At the start the front must include all that is about to change."""
        u = self.levels[0][0]
        if self.count:
            return (u - self.levels[1][0]) / self.step
        rate = load - self.equations.linear(self.levels[0], self.time)[0]
        self._current[:, 0] = self._roots * self.membranes.long_step(u[:, 0] / self._roots, 0 * self._roots, 0.0, 0.0)
        return (rate - self._current) / self._mass[:, None]

    def _short_steps(self, front: Ints, held: Floats, times: Floats, is_loaded: bool) -> tuple[list[Floats], Floats]:
        """The last three levels and the last current, as vectors. `held` is the (element,) current outside the front.

        Crank–Nicolson's step is twice backward Euler's over half the time, less the old level.
        """
        matrix, u = self._matrix, self.levels[0][0].copy()
        levels, shift = [matrix.packed(x[0]) for x in self.levels], self._spread(2 * self._mass / self.step)
        entries = ranges(matrix.starts[front], np.full(len(front), u.shape[1]))
        current = np.zeros(len(shift))
        current[matrix.starts[:-1]] = held
        earlier, old, enough = self._current[front].ravel(), u[front], self._enough(levels[0])
        for start, end in pairwise(times):
            latest = self.membranes.multistep(u, start)[front].ravel()
            current[entries] = combination(TRAPEZOID.betas, [latest, earlier]) if start > self.span.start else latest
            halfway = combination((2.0, -1.5, 0.5), levels)
            residual = shift * levels[0] - current - matrix.apply(halfway)
            if is_loaded:
                residual += matrix.packed(self.equations.load(Step(start, end, self.step, *TRAPEZOID[:2]))[0])
            halfway += self._solve(residual, enough)
            levels, earlier = [2 * halfway - levels[0], *levels[:2]], latest
            u[front] = new = levels[0][entries].reshape(old.shape)
            self._stretches.append(Stretch(start, self.step, front, old, old := new))
        current[entries] = earlier
        return levels, current

    def _long_step(self, held: Floats, times: Floats, is_loaded: bool) -> tuple[list[Floats], Floats]:
        """As `_short_steps`, where there is no front."""
        matrix, count, length = self._matrix, len(times) - 1, times[-1] - times[0]
        (old, older), mass = (matrix.packed(x[0]) for x in self.levels[:2]), self._spread(self._mass)
        current, new, change = np.zeros(len(old)), old + count * (old - older), mass * (1 / length - 2 / self.step)
        current[matrix.starts[:-1]] = held
        residual = mass / length * old - current - matrix.apply(new) - change * new
        if is_loaded:
            residual += matrix.packed(self._load(times[0], times[-1]))
        new += self._solve(residual, self._enough(old), change)
        return [new - back / count * (new - old) for back in range(3)], current

    def _load(self, start: float, end: float) -> Floats:
        return self.equations.load(Step(start, end, end - start, *EULER[:2]))[0]

    def _spread(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self._matrix.starts))

    def _enough(self, x: Floats) -> float:
        """The residual that leaves an error of the solver's tolerance in x."""
        square = self.simulation.comm.sum(x @ (self._spread(2 * self._mass / self.step) * x))
        return self.simulation.strategy.tolerance * float(np.sqrt(square))

    def _solve(self, residual: Floats, enough: float, change: Floats | None = None) -> Floats:
        x, iterations = self._matrix.solve(residual, enough, change)
        if iterations < 0:
            raise self.simulation.strategy.failure(f"no convergence in {-iterations} iterations", True, False)
        self.simulation.strategy.record(Outcome(iterations, 0.0))
        return x

    def stretches(self) -> Iterator[Stretch]:
        return iter(self._stretches) if self._stretches else super().stretches()

    def unknowns_stepped(self) -> int:
        return self._unknowns

    def facts(self) -> dict[str, float]:
        return {"step": self.step, "long_step": self._period * self.step}

    def check(self) -> None:
        self.membranes.check(self.levels[0][0], self.time)
        super().check()

    def state(self, name: str) -> Floats:
        return self.membranes.projections(name)

    def save(self, archive: Archive) -> None:
        super().save(archive)
        archive.functions.append(self._current)
        archive.records |= self.membranes.records()

    def restore(self, archived: Archived) -> None:
        super().restore(archived)
        self.time, self._current = self.span.start + self.count * self.step, archived.functions(1)[0]
        self.membranes.restore(archived)
