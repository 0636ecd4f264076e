"""The action potentials that arrivals trigger in cells which are not coupled.

A foot current lifts u along the plane wave's own foot, up to the middle of its upstroke; the cell does the rest (Neic
et al., J. Comput. Phys. 346, 2017). Cells rest at their initial values until then. So all cells with one model and the
same intervals between their arrivals go through the same beats, shifted in time, and each beat is integrated once.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.equations.tissue.cells.cable import PlaneWave
from polydg_mpi.equations.tissue.cells.integrators import advance
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.errors import SolverError
from polydg_mpi.jit import kernel

_STRIDE = 8  # steps between stored states
_QUANTUM = 2 * _STRIDE  # steps, to which intervals between arrivals are rounded
_FIRED = 0.85  # of the plane wave's height, which a premature upstroke must reach
_DELAYS = 0.01 * 1.4 ** np.arange(24)  # after the recovery, as shares of its age, at which that is tried
_MOST_NUMBERS = 100_000_000  # in the beats of one wave


class Excitation:
    """How one cell model is fired, up to an age of `horizon`.

    Attributes:
        step: that of the cells, whatever the run's.
        foot: (level,) u at each step until the arrival, which is `lead` after the first.
    """

    def __init__(self, cell: CellModel, capacitance: float, wave: PlaneWave, horizon: float) -> None:
        self.cell, self.wave, self._gain = cell, wave, 1.0 if cell.per_capacitance else 1 / capacitance
        self.step = min(cell.suggested_timestep, wave.rise / 8)
        quiet = (wave.times < 0) & (wave.upstroke < wave.rest + 0.01 * (wave.peak - wave.rest))
        count = int(np.ceil(-wave.times[quiet].max(initial=wave.times[0]) / self.step))
        self.foot, self.lead = np.interp(self.step * np.arange(-count, 1), wave.times, wave.upstroke), count * self.step
        self.rest, self.horizon = np.append(cell.initial_potential, cell.initial_states), horizon + self.lead
        self._known: dict[bytes, Beats] = {}

    def beats(self, starts: Floats) -> "Beats":
        """Those from these (1 + state, beat) values."""
        return self._known.setdefault(starts.tobytes(), Beats(self, starts))

    def fires_alone(self, duration: float) -> float:
        """The time at which a cell fires of its own accord, if it does within the duration; else inf."""
        values = self.rest[:, None].copy()
        for count in range(int(duration / self.step)):
            self.advance(values)
            if values[0, 0] > self.wave.middle:
                return (count + 1) * self.step
        return np.inf

    def advance(self, values: Floats, applied: Floats | float = 0.0, held: float | None = None) -> None:
        """One step of the midpoint rule on (1 + state, cell) values, in place. `applied` is a rate of u.

        Halfway, u is at least `held`.
        """
        u, states, halfway = values[0], values[1:], np.empty_like(values[1:])
        rate = applied - self._gain * advance(self.cell, u, states, states, halfway, self.step / 2)
        middle = u + self.step / 2 * rate if held is None else np.maximum(u + self.step / 2 * rate, held)
        u += self.step * (applied - self._gain * advance(self.cell, middle, halfway, states, states, self.step))


class Beats:
    """Some cells' values, by their *age*: the time since their foot began.

    Attributes:
        potentials: (beat, level) u at each step.
        states: (1 + state, beat, level) u and the states at every few steps.
    """

    def __init__(self, excitation: Excitation, starts: Floats) -> None:
        self.excitation, self.potentials, self.states = excitation, starts[0, :, None], starts[:, :, None]

    def extend(self, age: float) -> None:
        """Integrate beyond this age."""
        own, done = self.excitation, self.potentials.shape[1] - 1
        strides = int(age / own.step / _STRIDE) + 2 - self.states.shape[2]
        if strides <= 0:
            return
        values, foot = self.states[:, :, -1].copy(), own.foot
        if (strides + self.states.shape[2]) * (len(values) + _STRIDE) * values.shape[1] > _MOST_NUMBERS:
            raise SolverError(
                f"SCHEME eikonal would have to store {values.shape[1]:,} different beats of {age:.4g} in length. "
                "Pace from fewer sites, or stop sooner"
            )
        potentials, states = np.empty((values.shape[1], strides * _STRIDE)), np.empty((*values.shape, strides))
        with np.errstate(all="ignore"):
            for number, level in enumerate(range(done + 1, done + 1 + strides * _STRIDE)):
                own.advance(values, held=(foot[level - 1] + foot[level]) / 2 if level < len(foot) else None)
                if level < len(foot):
                    np.maximum(values[0], foot[level], out=values[0])
                potentials[:, number], states[:, :, number // _STRIDE] = values[0], values
        low, high = own.cell.potential_range
        if not (low <= potentials.min() <= potentials.max() <= high and np.isfinite(values).all()):
            raise SolverError(
                f"{own.cell.name} blew up in a beat of SCHEME eikonal, with steps of {own.step:.2g}. "
                "Check the model with `polydg cell`, or use SCHEME cn"
            )
        self.potentials, self.states = np.hstack([self.potentials, potentials]), np.dstack([self.states, states])

    def rises(self, threshold: float) -> Floats:
        """(beat,) the age at which u first exceeds the threshold in its upstroke, or inf."""
        own = self.excitation
        self.extend(age := own.lead + 20 * own.wave.rise)
        upstrokes = self.potentials[:, : int(age / own.step)]
        return self._crossings(upstrokes > threshold, np.full(len(upstrokes), threshold))

    def recoveries(self) -> Floats:
        """(beat,) the age at which u has fallen 90% of the way from its peak to where it began, or inf."""
        own = self.excitation
        while True:
            u, age = self.potentials, own.step * self.potentials.shape[1]
            levels = 0.1 * np.maximum.accumulate(u, axis=1) + 0.9 * u[:, :1]
            fallen = (u < levels) & (np.arange(u.shape[1]) >= len(own.foot))
            if fallen.any(axis=1).all() or age > own.horizon:
                return self._crossings(fallen, levels[np.arange(len(u)), fallen.argmax(axis=1)])
            self.extend(min(1.2 * age + 500 * own.step, own.horizon))

    @cached_property
    def refractory(self) -> Floats:
        """(beat,) the age from which a foot fires each cell again, or inf. It is sought from the recovery on."""
        own, recoveries = self.excitation, self.recoveries()
        out, level = np.full(len(recoveries), np.inf), own.wave.rest + _FIRED * (own.wave.peak - own.wave.rest)
        for share in _DELAYS:
            ages = np.ceil(recoveries * (1 + share) / own.step / _QUANTUM) * own.step * _QUANTUM
            if not len(rows := np.flatnonzero(np.isinf(out) & (ages < own.horizon))):
                break
            self.extend(ages[rows].max())
            trials = Beats(own, self.states[:, rows, np.rint(ages[rows] / own.step / _STRIDE).astype(np.int64)])
            out[rows] = np.where(trials.rises(level) < np.inf, ages[rows], np.inf)
        return out

    def _crossings(self, passed: Floats, levels: Floats) -> Floats:
        first, beats = passed.argmax(axis=1), np.arange(len(passed))
        after, before = self.potentials[beats, first], self.potentials[beats, np.maximum(first - 1, 0)]
        back = np.divide(after - levels, after - before, out=np.zeros(len(beats)), where=after != before)
        return np.where(passed.any(axis=1), (first - back) * self.excitation.step, np.inf)


class Firing(NamedTuple):
    """The (point,) points that a wave fires, when their beats begin and end, and `which` of the `beats` each has."""

    points: Ints
    begins: Floats
    ends: Floats
    beats: Beats
    which: Ints


class Cells:
    """Uncoupled cells, each with the excitation that its (point,) kind numbers, or with none for −1."""

    def __init__(self, excitations: Sequence[Excitation], kinds: Ints, stop: float) -> None:
        self.excitations, self.kinds, self.stop = excitations, kinds, stop
        self.firings: list[Firing] = []
        self._count = 0

    def fire(self, arrivals: Floats) -> None:
        """Add a wave with these (point,) times, which follows the earlier ones. Feet after the stop are left out."""
        for kind, own in enumerate(self.excitations):
            begins = np.where((self.kinds == kind) & (arrivals - own.lead < self.stop), arrivals - own.lead, np.inf)
            if not len(points := np.flatnonzero(begins < np.inf)):
                continue
            fresh, which, starts = begins < np.inf, np.zeros(len(begins), np.int64), list[Floats]()
            for last in self.firings:
                if len(rows := np.flatnonzero(np.isinf(last.ends) & fresh[last.points])):
                    again = last.points[rows]
                    last.ends[rows], fresh[again] = begins[again], False
                    quanta = (
                        np.rint((begins[again] - last.begins[rows]) / (own.step * _QUANTUM)).astype(np.int64).clip(0)
                    )
                    keys, numbers = np.unique(last.which[rows] << 32 | quanta, return_inverse=True)
                    last.beats.extend(quanta.max() * _QUANTUM * own.step)
                    which[again] = numbers + sum(block.shape[1] for block in starts)
                    starts.append(last.beats.states[:, keys >> 32, (keys & 0xFFFFFFFF) * (_QUANTUM // _STRIDE)])
            which[fresh] = sum(block.shape[1] for block in starts)
            beats = own.beats(np.hstack(starts + [own.rest[:, None]] * bool(fresh.any())))
            self.firings.append(Firing(points, begins[points], np.full(len(points), np.inf), beats, which[points]))
        self._count += 1

    def complete(self) -> None:
        """Integrate as far as `values` will need."""
        for firing in self.firings:
            firing.beats.extend((np.minimum(firing.ends, self.stop) - firing.begins).max())

    def values(self, time: float, name: str = "u") -> Floats:
        """(point,) u or a state, up to the stop. It is NaN where there is none."""
        rows = [("u", *own.cell.state_names) for own in self.excitations]
        rests = [own.rest[row.index(name)] if name in row else np.nan for own, row in zip(self.excitations, rows)]
        out = np.array([*rests, np.nan])[self.kinds]
        for points, begins, ends, beats, which in self.firings:
            own = beats.excitation
            if name == "u":
                _look_up(beats.potentials, own.step, points, begins, ends, which, time, out)
            elif name in own.cell.state_names:
                table = np.ascontiguousarray(beats.states[1 + own.cell.state_names.index(name)])
                _look_up(table, own.step * _STRIDE, points, begins, ends, which, time, out)
        return out

    def marks(self, threshold: float, recoveries: bool = True) -> Floats:
        """(beat, 2, point) the times of activation and of repolarisation, or inf. Each point counts its own beats."""
        out, counts = np.full((max(self._count, 1), 2, len(self.kinds)), np.inf), np.zeros(len(self.kinds), np.int64)
        for points, begins, _, beats, which in self.firings:
            rises = begins + beats.rises(threshold)[which]
            out[counts[points], 0, points] = rises
            if recoveries:
                out[counts[points], 1, points] = np.where(rises < np.inf, begins + beats.recoveries()[which], np.inf)
            counts[points] += rises < np.inf
        return out

    def ready(self) -> Floats:
        """(point,) the time from which an arrival can fire each again."""
        out = np.full(len(self.kinds), -np.inf)
        for firing in self.firings:
            out[firing.points] = firing.begins + firing.beats.excitation.lead + firing.beats.refractory[firing.which]
        return out


@kernel
def _look_up(
    table: Floats, step: float, points: Ints, begins: Floats, ends: Floats, which: Ints, time: float, out: Floats
) -> None:
    for row in range(len(points)):
        if begins[row] < time <= ends[row]:
            place = (time - begins[row]) / step
            level = min(int(place), table.shape[1] - 2)
            before, after = table[which[row], level], table[which[row], level + 1]
            out[points[row]] = before + (place - level) * (after - before)
