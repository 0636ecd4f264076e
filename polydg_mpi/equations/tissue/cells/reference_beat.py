"""One paced beat of a cell by a stiff solver, against which our own steps are judged."""

import warnings
from dataclasses import dataclass

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.model import CellModel

_PULSE = 2.0  # ms
_LIFT = 60.0  # the pulse's integral, in hundredths of a beat's height
_TAIL = 50.0  # ms that are followed after the beat
_LONGEST = 1000.0  # ms
_MOST_STEPS = 50_000


def hundredth(model: CellModel) -> float:
    """About a hundredth of a beat's height: 1 mV, or 0.01 for a potential that is scaled to 1."""
    return 1.0 if model.spike_threshold == 0 else 0.01


def charge(model: CellModel, times: Floats) -> Floats:
    """The integral of `pulse` from 0 to each of the times."""
    phase = np.clip(times / _PULSE, 0, 1)
    return _LIFT * hundredth(model) * (phase - np.sin(2 * np.pi * phase) / (2 * np.pi))


def pulse(model: CellModel, times: Floats | float) -> Floats:
    """The applied current, as a rate of u. It is smooth, so that no scheme is blamed for its edges."""
    return _LIFT * hundredth(model) * 2 / _PULSE * np.sin(np.pi * np.clip(times / _PULSE, 0, 1)) ** 2


@dataclass(frozen=True)
class Beat:
    """`failed` if the solver could not follow the model for long enough to judge by."""

    times: Floats  # (level,)
    values: Floats  # (1 + state, level): u, then the states
    failed: bool


def slopes(model: CellModel, values: Floats) -> Floats:
    """The rates (1 + state, point) of u and the states, for values of that shape."""
    current, rates = model.rates(values[0], values[1:])
    return np.vstack([-current, rates])


def jacobian(model: CellModel, values: Floats) -> Floats:
    """(1 + state, 1 + state) by forward differences, at values (1 + state,)."""
    steps = 1e-7 * np.maximum(abs(values), 1e-5)
    rates = slopes(model, np.column_stack([values[:, None] + np.diag(steps), values]))
    return (rates[:, :-1] - rates[:, -1:]) / steps


def reference_beat(model: CellModel) -> Beat:
    """From the initial values until 50 ms after u has come back or settled, by LSODA (Petzold, SIAM J. Sci. Stat.
    Comput. 4, 1983)."""
    from scipy.integrate import LSODA

    def rates(time: float, values: Floats) -> Floats:
        found = slopes(model, values[:, None])[:, 0]
        found[0] += pulse(model, time) if time < _PULSE else 0.0
        return found

    times, levels = [0.0], [np.append(model.initial_potential, model.initial_states)]
    floors = 1e-9 * np.clip(abs(levels[0]), 1e-3, 1)
    rest = peak = model.initial_potential
    end, (low, high) = _LONGEST, model.potential_range
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        solver = LSODA(
            rates,
            0.0,
            levels[0],
            end,
            first_step=1e-6,
            max_step=0.5,
            rtol=1e-8,
            atol=floors,
            jac=lambda _, y: jacobian(model, y),
        )
        while times[-1] < end and len(times) < _MOST_STEPS:
            solver.step()
            if solver.status == "failed" or not (np.isfinite(solver.y).all() and low <= solver.y[0] <= high):
                break
            times.append(solver.t)
            levels.append(solver.y.copy())
            peak = max(peak, solver.y[0])
            if solver.t > _PULSE and solver.y[0] < rest + 0.1 * (peak - rest):
                end = min(end, solver.t + _TAIL)
    t, values = np.array(times), np.array(levels).T
    moving = t[abs(values[0] - values[0, -1]) > 0.1 * hundredth(model)]
    # The last stretch before a singularity of the model says nothing about the steps.
    kept = t <= min(moving.max(initial=0) + _TAIL, t[-1] if t[-1] >= end else 0.9 * t[-1])
    return Beat(t[kept], values[:, kept], bool(t[-1] < _TAIL))
