"""One cell with no neighbours, u' = −current + I_app, and the figures of its spikes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.excitable import USUAL_CAPACITANCE
from polydg_mpi.equations.tissue.cells.integrators import history_rows, multistep, prime
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.errors import InputError, SolverError

_MOST_STEPS = 50_000_000
_MOST_SAMPLES = 50_000
_BLOWN_UP = 1e100
_DRIFT = 0.02  # of the steepest slope


@dataclass(frozen=True)
class Trace:
    times: Floats  # (level,)
    potential: Floats  # (level,)
    sampled: Floats  # (sample,): the levels at which the states were kept; the first and last are among them
    states: Floats  # (state, sample)


@dataclass(frozen=True)
class Spike:
    """One excursion above the threshold. What the trace does not hold is None."""

    activation: float | None  # the upward crossing of the threshold
    time: float  # of the peak
    peak: float
    apd90: float | None  # the time above peak − 0.9 (peak − the lowest since the last spike), from the upstroke on


def simulate(
    model: CellModel,
    stoptime: float,
    timestep: float | None = None,
    source: Callable[[Floats], Floats | float] | None = None,
    potential: float | None = None,
    states: Floats | None = None,
    capacitance: float = USUAL_CAPACITANCE,
) -> Trace:
    """Integrate by the default tissue scheme without diffusion, with a quarter of the suggested step by default.

    `source` maps times (time,) to I_app, a rate of u. The current is divided by `capacitance` unless the model is
    per capacitance. The step is shortened, if need be, to end on `stoptime`.
    """
    timestep = model.suggested_timestep / 4 if timestep is None else timestep
    for name, value in (("stop time", stoptime), ("time step", timestep), ("capacitance", capacitance)):
        if not 0 < value < math.inf:
            raise InputError(f"the {name} is {value:g}. Give a number above 0")
    if stoptime / timestep > _MOST_STEPS:
        raise InputError(
            f"{stoptime / timestep:.3g} steps are too many for one trace. Stop earlier or lengthen the step"
        )
    steps = max(math.ceil(stoptime / timestep - 1e-9), 1)
    times, dt = np.linspace(0, stoptime, steps + 1), stoptime / steps
    applied = np.zeros(steps) if source is None else _step_means(source, times)
    scale = 1.0 if model.per_capacitance else 1 / capacitance
    stride = math.ceil(steps / _MOST_SAMPLES)
    sampled = np.append(np.arange(0, steps, stride), steps)

    value = model.initial_potential if potential is None else float(potential)
    u, y = np.array([value]), np.array(model.initial_states if states is None else states, float).reshape(-1, 1)
    history = np.zeros((history_rows(model, 2), 1))
    previous = prime(model, u, y, history, 2).item()
    potentials, kept = np.full(steps + 1, value), np.empty((len(y), len(sampled)))
    low, high = model.potential_range
    for step in range(steps):
        if step % stride == 0:
            kept[:, step // stride] = y[:, 0]
        current = multistep(model, u, y, history, 2, dt).item()
        value += dt * (applied.item(step) - scale * (1.5 * current - 0.5 * previous))
        if not low <= value <= high:
            raise SolverError(
                f"{model.name} blew up at t = {times[step + 1]:.6g}: u = {value:.4g} is outside [{low:g}, {high:g}]. "
                f"Try a time step of {min(dt / 4, model.suggested_timestep):.3g}, or a weaker source"
            )
        u[0] = potentials[step + 1] = value
        previous = current
    kept[:, -1] = y[:, 0]
    if len(lost := np.argwhere(~(np.abs(kept.T) < _BLOWN_UP))):  # u need not feel every state
        sample, state = lost[0]
        raise SolverError(
            f"{model.name} blew up by t = {times[sampled[sample]]:.6g}: {model.state_names[state]} = "
            f"{kept[state, sample]:.4g}. Check the parameters, or try a time step of {dt / 4:.3g}"
        )
    return Trace(times, potentials, sampled, kept)


def _step_means(source: Callable[[Floats], Floats | float], times: Floats, samples: int = 8) -> Floats:
    """The mean over each step (step,), from inside it, so that a pulse delivers its charge whatever its ends are."""
    total, dt = np.zeros(len(times) - 1), times[1] - times[0]
    for sample in range(samples):
        total += source(times[:-1] + dt * (sample + 0.5) / samples) / samples
    if not np.isfinite(total).all():
        raise InputError(f"the source is not finite near t = {times[np.isfinite(total).argmin()]:.6g}. Mend it there")
    return total


def find_spikes(times: Floats, u: Floats, threshold: float) -> list[Spike]:
    """The spikes of u (level,). One whose maximum is the last level has not peaked yet, and is left out."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], u > threshold, [0]])))
    starts, stops = edges[::2], edges[1::2]
    spikes = []
    for start, stop, before, after in zip(starts, stops, [0, *stops], [*starts[1:], len(u)]):
        top = start + int(u[start:stop].argmax())
        if top == len(u) - 1:
            continue
        time, peak = _summit(times, u, top)
        activation = _crossing(times, u, start - 1, threshold) if start else None
        level = peak - 0.9 * (peak - u[before : top + 1].min())
        rising, falling = np.flatnonzero(u[before:top] <= level), np.flatnonzero(u[top:after] <= level)
        apd90 = None
        if start and len(rising) and len(falling):
            # A pacemaker drifts across the level long before its upstroke.
            slopes = np.diff(u[before + rising[-1] : top + 1])
            drifting = np.flatnonzero(slopes[: slopes.argmax()] < _DRIFT * slopes.max())
            onset = _crossing(times, u, before + rising[-1], level)
            onset = float(times[before + rising[-1] + drifting[-1] + 1]) if len(drifting) else onset
            apd90 = _crossing(times, u, top + falling[0] - 1, level) - onset
        spikes.append(Spike(activation, time, peak, apd90))
    return spikes


def _crossing(times: Floats, u: Floats, level: int, value: float) -> float:
    """When u passes `value` between this level and the next."""
    return float(times[level] + (times[level + 1] - times[level]) * (value - u[level]) / (u[level + 1] - u[level]))


def _summit(times: Floats, u: Floats, top: int) -> tuple[float, float]:
    """Time and height of the parabola through the highest level and its neighbours."""
    if top == 0:
        return float(times[0]), float(u[0])
    slope, curvature = (u[top + 1] - u[top - 1]) / 2, u[top + 1] - 2 * u[top] + u[top - 1]
    shift = -slope / curvature if curvature else 0.0
    return float(times[top] + shift * (times[1] - times[0])), float(u[top] + slope * shift / 2)
