"""The two errors of a run in time: that of the step, from a run with other steps, and that in space, from two runs in
few steps. All is collective."""

from dataclasses import replace
from math import ceil

import numpy as np

from polydg_mpi.accuracy.references import BUDGET, ROUND_OFF, SpaceError, quietly, space_errors
from polydg_mpi.accuracy.refinement import require_memory, total, unchanged
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.newton import NewtonFailure
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.marching import march
from polydg_mpi.expressions.calculus import time_switches
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import FIRST_STEPS, Time, in_steps, to_tolerance
from polydg_mpi.space.pulses import resolving_step

_STEP_WORK = 0.1  # of a time step, in steady solves
_STAGES, _NEWTON_WORK = 5, 3.0
_ALIKE = 0.1  # a run in few steps can stand for the real one only if it ends this near
_TIGHTER, _LOOSEST = 10, 0.1  # tolerances of automatic steps: the factor for a comparison, and a stand-in's first


def resolving_step_of(simulation: Simulation, time: Time) -> float:
    """The longest equal step that resolves all data."""
    places, span, model = simulation.part.facts.places, time.stop - time.start, simulation.model
    return min(
        resolving_step(model.data, places, time.start, time.stop, span),
        resolving_step(model.sampled, places, time.start, time.stop, span, switches=True),
    )


def errors_in_time(simulation: Simulation, x: Floats, time: Time, fewest: int) -> tuple[Floats, dict[str, SpaceError]]:
    """The (component, element, mode) error of the steps, and each unknown's error in space, for a run that ends in x.

    No run with equal steps takes less than the `fewest`.
    """
    # The finer run needs more than this one, so that is known to fail before the long comparison.
    require_memory(simulation.part, simulation.model, simulation.settings, 1.0)
    with quietly(simulation):
        if time.is_auto:
            of_step = march(simulation, to_tolerance(time, (time.tolerance or 0.0) / _TIGHTER)).x - x
        else:
            of_step = _step_error(simulation, x, time, fewest)
        return of_step, _space_errors(
            simulation, x + of_step, time, max(FIRST_STEPS, fewest), simulation.norms(of_step)
        )


def _step_error(simulation: Simulation, x: Floats, time: Time, fewest: int) -> Floats:
    """By Richardson's extrapolation from twice the steps, or from half of them in a long run.

    A run with the default scheme is compared with, unless this one's scheme is a BDF that suits the problem.
    """
    transports, backward = simulation.model.transports.values(), time.scheme in ("bdf2", "bdf3")
    affordable = BUDGET / (_step_work(simulation.model) * unchanged(simulation).work(simulation.part))
    kept = backward and _suits_bdf(simulation.model)
    alike = kept or (time.order == 2 and not backward)
    # The error of a switch that is sampled is of first order, and depends on where the levels fall.
    if _switches([datum for t in transports for datum in (*t.coefficients, *t.nonlinear_data)]):
        count, alike = 6 * time.steps + 1, False
    elif (alike or time.order == 1) and time.steps > max(affordable / 2, 4 * FIRST_STEPS, 4 * fewest):
        count = ceil(time.steps / 2)
    else:
        count = time.steps * (4 if time.order == 3 and not kept else 2)
    count, other = max(count, 2 * fewest, 4), replace(time, scheme=time.scheme if kept else "auto", theta=0.5)

    def extrapolated(count: int) -> Floats:
        try:
            return (march(simulation, in_steps(other, count)).x - x) / (1 - alike * (time.steps / count) ** time.order)
        except NewtonFailure:
            if count > time.steps:
                raise
            return extrapolated(2 * time.steps)

    # Two runs agree by chance if a wave's phases differ by whole turns, so a flow gets a second opinion.
    counts = [count] if all(t.velocity.is_zero for t in transports) else [count, round(1.3 * count)]
    return max(map(extrapolated, counts), key=simulation.norm)


def _step_work(model: Model) -> float:
    return _STEP_WORK * len(model.components) * (_NEWTON_WORK if model.is_nonlinear else 1.0)


def _suits_bdf(model: Model) -> bool:
    """BDF damps away the waves of a flow that its step does not resolve, and misplaces a switch of a boundary value."""
    return all(t.velocity.is_zero for t in model.transports.values()) and not _switches(model.sampled)


def _switches(fields: list[Field]) -> bool:
    return bool(time_switches([formula for datum in fields for formula in datum.expressions]))


def _space_errors(simulation: Simulation, x: Floats, time: Time, count: int, of_step: Floats) -> dict[str, SpaceError]:
    """Those of a run in `count` or more steps, or in few automatic ones, which stands for the real one that ends in x.

    The stand-in's own error in time is resolved better by the finer space too, so it must not be far above the result.
    `of_step` has the (component,) norms of the real run's.
    """
    model, sizes = simulation.model, np.maximum(simulation.norms(x), simulation.negligible_norms(x))
    firsts = [model.rows(unknown.name).start for unknown in model.unknowns]
    scheme = f"bdf{max(time.order, 2)}" if _suits_bdf(model) else "auto"
    automatic, allowed, tolerance = time.is_auto or model.is_nonlinear, _ALIKE * sizes[firsts], _LOOSEST
    finest = time.tolerance or float(np.max(of_step / np.maximum(sizes, 1e-300)))
    while True:
        brief = to_tolerance(time, tolerance) if automatic else in_steps(replace(time, scheme=scheme, theta=0.5), count)
        stand_in, times = march(simulation, brief)
        last = tolerance <= max(finest, 1e-9) if automatic else count >= time.steps
        distances = simulation.norms(stand_in - x)[firsts]
        if last or (distances <= allowed).all():
            cost = len(x) * simulation.solve_cost + _step_work(model) * len(times) * (_STAGES if automatic else 1)
            errors = space_errors(simulation, stand_in, lambda finer, _: march(finer, brief, times).x, time.stop, cost)  # noqa: B023
            found, norms = np.array([[total(simulation.part, e.squares) ** 0.5, e.norm] for e in errors.values()]).T
            allowed = 4 * found
            if last or ((distances <= allowed) | (found < 0.3 * of_step[firsts] + ROUND_OFF * norms)).all():
                # A stand-in that has decayed far less than x has a larger error in proportion.
                ratios = 2 * sizes[firsts] / np.maximum(simulation.norms(stand_in)[firsts], 1e-300)
                return {name: e.scaled(min(ratio, 1) or 1) for (name, e), ratio in zip(errors.items(), ratios)}
        excess = float(np.max(distances / np.maximum(allowed, 1e-150)))
        if automatic:
            tolerance = max(tolerance / np.clip(3 * excess, 10, 1e4), finest, 1e-9)
        else:
            count = min(ceil(count * np.clip(1.3 * np.sqrt(excess), 2, 16)), time.steps)
