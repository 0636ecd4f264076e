"""The plane wave of a cell model, from a fine cable: u_t = u_xx − current.

With a diffusivity D = σ/(χ C_m) in place of 1, lengths and the speed are √D times as large, and times stay.
Differences are of second order in space, with the steps of `cn`; two grids are extrapolated (Richardson, 1911).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.integrators import history_rows, multistep, prime
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.reference_beat import hundredth

_LENGTH, _EXCITED = 44.0, 10.0  # of the cable and of its excited end, in units of the front's width
_MARKS = (24.0, 36.0)  # between which the wave is timed
_MOST_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """For a diffusivity of 1.

    Attributes:
        rest, peak: u ahead of the wave, and at the top of its upstroke.
        rise: the upstroke's height over its steepest slope, a time.
        times, upstroke: (level,) u at one place, with the time 0 where it passes the `middle`.
    """

    speed: float
    rest: float
    peak: float
    rise: float
    times: Floats
    upstroke: Floats

    @property
    def middle(self) -> float:
        return (self.rest + self.peak) / 2

    @property
    def width(self) -> float:
        """The length that elements must resolve: that of the upstroke."""
        return self.speed * self.rise


@lru_cache(maxsize=32)
def plane_wave(cell: CellModel, capacitance: float) -> PlaneWave | None:
    """That into cells at their initial values, or None if they carry none. It is good to about 0.1%."""
    rise, speed = 20 * cell.suggested_timestep, (20 * cell.suggested_timestep) ** -0.5
    for _ in range(
        5
    ):  # the scales of the front are found on a coarse cable, which may fail by being too coarse or short
        wave = _on_cable(
            cell, capacitance, max(speed * rise, 1 / speed), speed * rise / 3, min(rise / 8, cell.suggested_timestep)
        )
        if wave is None:
            return None
        is_settled = 0.7 < wave.rise / rise < 1.4 and 0.7 < wave.speed / speed < 1.4
        rise, speed = wave.rise, wave.speed
        if is_settled:
            break
    width, step = max(speed * rise, 1 / speed), min(rise / 12, cell.suggested_timestep)
    coarse, fine = (_on_cable(cell, capacitance, width, speed * rise / (6 * n), step / n) for n in (1, 2))
    if coarse is None or fine is None:
        return None
    return PlaneWave((4 * fine.speed - coarse.speed) / 3, fine.rest, fine.peak, fine.rise, fine.times, fine.upstroke)


def excited_potential(cell: CellModel) -> float:
    """One that starts a wave."""
    return float(cell.cubic_form[3]) if cell.cubic_form is not None else cell.initial_potential + 90 * hundredth(cell)


def _on_cable(cell: CellModel, capacitance: float, width: float, spacing: float, step: float) -> PlaneWave | None:
    from scipy.linalg.lapack import dpttrf, dpttrs

    x = np.arange(spacing / 2, _LENGTH * width, spacing)
    rest, excited, marks = cell.initial_potential, excited_potential(cell), np.searchsorted(x, np.array(_MARKS) * width)
    u = rest + (excited - rest) * (1 - np.tanh(x / width - _EXCITED)) / 2
    states, history = np.repeat(cell.initial_states[:, None], len(x), axis=1), np.zeros((history_rows(cell, 2), len(x)))
    gain, ratio = step / (1.0 if cell.per_capacitance else capacitance), step / spacing**2 / 2
    diagonal = np.full(len(x), 1 + 2 * ratio)
    diagonal[[0, -1]] -= ratio
    factors, traces, level = dpttrf(diagonal, np.full(len(x) - 1, -ratio))[:2], [u[marks]], (rest + excited) / 2
    with np.errstate(all="ignore"):
        earlier = prime(cell, u, states, history, 2)
        for _ in range(_MOST_STEPS):
            current = multistep(cell, u, states, history, 2, step)
            u, earlier = 2 * dpttrs(*factors, u - gain * (0.75 * current - 0.25 * earlier))[0] - u, current
            traces.append(u[marks])
            if u[marks[1]] > level or not u.max() > level:
                break
    first, second = np.transpose(traces)
    if not (second[-1] > level > first[0] and first.max() > level):
        return None
    times = step * np.arange(len(first))
    peak = float(first.max())
    arrivals = [_crossing(times, trace, level) for trace in (first, second)]
    if arrivals[1] - arrivals[0] < 3 * step:  # all cells have fired of their own accord
        return None
    rise = (peak - rest) * step / np.diff(first).max()
    speed = float(np.diff(x[marks])[0] / (arrivals[1] - arrivals[0]))
    return PlaneWave(speed, rest, peak, float(rise), times - _crossing(times, first, (rest + peak) / 2), first)


def _crossing(times: Floats, trace: Floats, level: float) -> float:
    after = int(np.argmax(trace > level))
    return float(np.interp(level, trace[after - 1 : after + 1], times[after - 1 : after + 1]))
