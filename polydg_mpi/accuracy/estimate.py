"""The estimated error of a steady or heat run, against the true solution on the mesh's geometry."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil

import numpy as np

from polydg_mpi.accuracy.references import BUDGET, ROUND_OFF, SpaceError, for_estimate, space_error
from polydg_mpi.accuracy.refinement import Obstacle, total, unchanged
from polydg_mpi.arrays import Floats
from polydg_mpi.errors import PolyDGError
from polydg_mpi.expressions.calculus import time_switches
from polydg_mpi.expressions.field import Field
from polydg_mpi.operators.equation import Equation
from polydg_mpi.physics.evolution import norm
from polydg_mpi.physics.settings import FIRST_STEPS, Time, in_steps
from polydg_mpi.physics.simulation import Simulation, default_tolerance
from polydg_mpi.physics.steady import Steady
from polydg_mpi.physics.stepping import march
from polydg_mpi.space.peaks import is_resolved
from polydg_mpi.space.pulses import resolving_step

FAR_OFF = 0.05
"""A run warns of a relative error above this."""

_STEP_WORK = 0.1  # of a time step, in steady solves
_MOST_SHORTENING = 64  # of the step, to resolve the data; but any run may take the following number of steps
_AFFORDABLE_STEPS = 4096
_ALIKE = 0.1  # a run in few steps can stand for the real one only if it ends this near


@dataclass(frozen=True)
class Estimate:
    """Relative errors at the end of a run. Without `relative`, `reason` says why there is no estimate.

    Attributes:
        relative: in the L2 norm.
        energy: in the energy norm, from the error in space.
        space, time: in a run in time, the two causes of `relative`, which may add up or cancel.
        squares: (element,) the squares of each element's share, which sum to that of `relative`.
        causes: where the error in space arises.
        resolving_step: a step that is short enough for the data.
    """

    relative: float | None = None
    energy: float | None = None
    space: float | None = None
    time: float | None = None
    reason: str = ""
    squares: Floats = field(default_factory=lambda: np.zeros(0))
    causes: SpaceError | None = None
    resolving_step: float = np.inf

    def summary(self) -> dict[str, float | str | None]:
        known = {name: getattr(self, name) for name in ("energy", "space", "time", "reason")}
        return {"relative": self.relative} | {name: value for name, value in known.items() if value not in (None, "")}


def estimate_error(simulation: Simulation, u: Floats) -> Estimate:
    """That of the (element, mode) solution u, at the end of the run. The exact solution is not read. Collective."""
    if simulation.model.membranes:
        return Estimate(reason="tissue has no estimate. Compare runs with more elements and a shorter step")
    try:
        _require_sound_data(simulation)
        if not 1e-140 < (simulation.comm.max(np.abs(u).max(initial=0.0)) or 1) < 1e140:
            raise Obstacle("the squares of u under- or overflow. Use other units, or stop before it has decayed")
        time = simulation.settings.time
        return _in_time(simulation, u, time) if time else _steady(simulation, u)
    except Obstacle as obstacle:
        return Estimate(reason=str(obstacle))
    except PolyDGError as error:
        if simulation.comm.size > 1 and not error.on_all_ranks:
            raise
        return Estimate(reason=f"the finer run to compare with failed: {error}")


def _require_sound_data(simulation: Simulation) -> None:
    part, equation, time = simulation.part, simulation.model.equations["u"], simulation.settings.time
    if part.facts.unjoined:
        raise Obstacle("parts of the mesh touch but are not joined, and no refinement mends that. Mesh them together")
    data = [(datum, None) for datum in (equation.source, equation.reaction, *simulation.model.initial.values())]
    data += [(wall.value, wall.facets(part)) for wall in equation.walls]
    for datum, facets in (entry for entry in data if entry[0].varies_in_cells):
        times = np.linspace(time.start, time.stop, 5) if time and datum.varies_in_time else [simulation.start]
        with part.comm.together():
            resolved = all(is_resolved(datum, t, part, 2 * simulation.space.max_degree, facets) for t in times)
        if part.comm.any(not resolved):
            origin = next(iter(datum.origins.values()))
            raise Obstacle(f"{origin} has features too thin to be integrated on these cells. Refine the mesh there")


def _steady(simulation: Simulation, u: Floats) -> Estimate:
    error = space_error(simulation, u, lambda finer, guess: Steady(finer, guess).u, 0.0)
    return _concluded(simulation, error, error.squares, error.norm)


def _concluded(simulation: Simulation, error: SpaceError, squares: Floats, size: float) -> Estimate:
    """From (element,) squared errors, and the `size` that they are relative to."""
    squares = squares / size**2 if size else 0 * squares
    relative, energy = (total(simulation.part, values) ** 0.5 for values in (squares, error.energies))
    if not np.isfinite(relative):
        raise Obstacle("the finer run to compare with is not finite. Check the size of the data")
    if not error.converges and relative < FAR_OFF:
        reason = (
            "refinement does not converge, so fluxes may be far off. The solution is too singular, as where two good "
            "conductors meet in a point, or the diffusion all but vanishes. Round that off, or lower the contrast"
        )
        return Estimate(energy=energy, reason=reason, causes=error)
    return Estimate(relative, energy, squares=squares, causes=error)


def _in_time(simulation: Simulation, u: Floats, time: Time) -> Estimate:
    """The error of the step is from a run with another step, and that in space from two runs in few steps."""
    equation, places = simulation.model.equations["u"], simulation.part.facts.places
    span, one_solve = time.stop - time.start, unchanged(simulation).work(simulation.part)
    resolving = min(
        resolving_step(equation.fields, places, time.start, time.stop, span),
        resolving_step(equation.followed, places, time.start, time.stop, span, switches=True),
    )
    fewest = round(span / resolving)
    if fewest > max(_MOST_SHORTENING * time.steps, _AFFORDABLE_STEPS):
        reason = f"the data change too fast for this step to be judged. Use TIMESTEP {resolving:.3g} or less"
        return Estimate(reason=reason, resolving_step=resolving)
    with _quietly(simulation):
        of_step = _step_error(simulation, u, time, fewest, BUDGET / (_STEP_WORK * one_solve))
        best = u + of_step
        error = _space_error_in_time(simulation, best, time, max(FIRST_STEPS, fewest), norm(simulation, of_step))
    size = np.sqrt(total(simulation.part, (best + error.projection) ** 2) + total(simulation.part, error.local))
    apart = error.squares + (of_step**2).sum(axis=1)
    # The two errors may cancel, but neither is known well enough to rely on more than half of that.
    squares = np.maximum(apart + 2 * (of_step * error.projection).sum(axis=1), apart / 4)
    space, step = (
        float(value / (size or 1))
        for value in (total(simulation.part, error.squares) ** 0.5, norm(simulation, of_step))
    )
    estimate = _concluded(simulation, error, squares, size)
    return estimate if estimate.reason else replace(estimate, space=space, time=step, resolving_step=resolving)


def _step_error(simulation: Simulation, u: Floats, time: Time, fewest: int, affordable: float) -> Floats:
    """(element, mode) by Richardson's extrapolation from twice the steps, or from half of them in a long run.

    At least the `fewest` steps are taken. A run with the default scheme is compared with, unless this one's scheme is
    a BDF that suits the problem.
    """
    equation = simulation.model.equations["u"]
    backward = time.scheme in ("bdf2", "bdf3")
    kept = backward and _suits_bdf(equation)
    alike = kept or (time.order == 2 and not backward)
    if _switches(equation.coefficients):  # their error is of first order, and depends on where the levels fall
        count, alike = 6 * time.steps + 1, False
    elif (alike or time.order == 1) and time.steps > max(affordable / 2, 4 * FIRST_STEPS, 4 * fewest):
        count = ceil(time.steps / 2)
    else:
        count = time.steps * (4 if time.order == 3 and not kept else 2)
    count, other = max(count, 2 * fewest, 4), replace(time, scheme=time.scheme if kept else "auto", theta=0.5)
    # Two runs agree by chance if a wave's phases differ by whole turns, so a flow gets a second opinion.
    counts = [count] if equation.velocity.is_zero else [count, round(1.3 * count)]
    errors = [
        (march(simulation, in_steps(other, n)) - u) / (1 - alike * (time.steps / n) ** time.order) for n in counts
    ]
    return max(errors, key=partial(norm, simulation))


def _suits_bdf(equation: Equation) -> bool:
    """BDF damps away the waves of a flow that its step does not resolve, and misplaces a switch of a wall's value."""
    return equation.velocity.is_zero and not _switches(equation.followed)


def _switches(fields: list[Field]) -> bool:
    return bool(time_switches([formula for datum in fields for formula in datum.expressions]))


def _space_error_in_time(simulation: Simulation, u: Floats, time: Time, count: int, of_step: float) -> SpaceError:
    """That of a run in `count` or more steps, which stands for the real one that ends in u.

    The stand-in's own error in time is resolved better by the finer space too, so it must not be far above the result.
    """
    size = norm(simulation, u)
    allowed, scheme = (
        _ALIKE * size,
        f"bdf{max(time.order, 2)}" if _suits_bdf(simulation.model.equations["u"]) else "auto",
    )
    while True:
        brief = in_steps(replace(time, scheme=scheme, theta=0.5), count)
        stand_in, last = march(simulation, brief), count >= time.steps
        distance = norm(simulation, stand_in - u)
        if last or distance <= allowed:
            error = space_error(simulation, stand_in, partial(_marched, brief), time.stop, 1 + _STEP_WORK * count)
            found = total(simulation.part, error.squares) ** 0.5
            allowed = 4 * found
            if last or distance <= allowed or found < 0.3 * of_step + ROUND_OFF * error.norm:
                # A stand-in that has decayed far less than u has a larger error in proportion.
                return error.scaled(min(2 * size / (norm(simulation, stand_in) or 1), 1) if size else 1)
        count = min(ceil(count * np.clip(1.3 * np.sqrt(distance / (allowed or 1e-300)), 2, 16)), time.steps)


def _marched(time: Time, simulation: Simulation, guess: Floats) -> Floats:
    return march(simulation, time)


@contextmanager
def _quietly(simulation: Simulation) -> Iterator[None]:
    """Around further runs on the same matrices."""
    strategy = simulation.strategy
    tolerance = min(strategy.tolerance, default_tolerance(None, 0, True))
    simulation.strategy = for_estimate(replace(strategy, tolerance=tolerance))
    try:
        yield
    finally:
        simulation.strategy = strategy
