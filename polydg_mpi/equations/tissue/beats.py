"""The times at which each beat arrives at some points and leaves them, found step by step."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.drive.records import Archive, Archived, pack, unpack
from polydg_mpi.drive.time_step.integrator import Stretch
from polydg_mpi.equations.tissue.scales import Scales
from polydg_mpi.jit import kernel
from polydg_mpi.space.lattice import Lattice

_COUNT, _EXCITED, _REST, _PEAK = range(4)


class Beats:
    """A beat activates a point when u exceeds the threshold. It repolarises there when u has fallen 90% of the way from
    its peak to its value before the upstroke. The next may come after that, or once u is halfway down from the
    threshold. Times are interpolated linearly, and NaN until they come.

    Only the elements in which u may have left a window, within which nothing can happen, are sampled.

    Attributes:
        times: (beat, 2, point) activation and repolarisation, of the `most` beats at most. With 0, it has the first
            activation alone.
        state: (4, point) the beats so far, whether the last still excites it, and that one's rest and peak. The peak is
            NaN after repolarisation.
    """

    def __init__(self, lattice: Lattice, threshold: float, scales: Scales, most: int) -> None:
        self.lattice, self.space, self.threshold, self.most = lattice, lattice.space, float(threshold), most
        self.scales, self._reach, count = scales, lattice.largest_swings(), lattice.points.shape[1]
        self.times, self.state = np.full((1, 2, count), np.nan), np.zeros((4, count))
        self.state[_REST], self.state[_PEAK] = np.repeat(scales.rest, np.diff(lattice.starts)), np.nan
        self._everything = np.arange(len(scales.rest))
        self._watched = np.isfinite(scales.rest) & (np.diff(lattice.starts) > 0)
        # Each element's u when it was last at rest, and whether it is still falling from a beat.
        self._rests = np.zeros((len(scales.rest) * bool(most), self.space.size))
        self._rests[:, 0] = (np.nan_to_num(scales.rest) * self.space.root_volumes)[: len(self._rests)]
        self._falling = np.zeros(len(scales.rest), bool)
        self._work = np.empty(self.space.in_use.shape)
        self._open_windows()

    @property
    def counts(self) -> Ints:
        """(point,) the beats so far."""
        return self.state[_COUNT].astype(np.int64)

    def follow(self, stretch: Stretch) -> None:
        """Take in a part of a step."""
        start, length, elements, old, new = stretch
        elements, space, scales = self._everything if elements is None else elements, self.space, self.scales
        limits = self._watched, self._windows, self._reach, space.scales, self.threshold
        resting = scales.quiet, scales.rest, scales.height
        rows = _candidates(elements, old, new, float(length), *limits, *resting, self._rests, self._falling)
        if len(rows):
            chosen, series = elements[rows], []
            for u in (old, new):
                self._work[chosen] = u[rows]
                series.append(space.series(self._work, chosen))
            series += [space.series(self._rests, chosen)] if self.most else []
            self.note(chosen, self.lattice.sample(np.stack(series, axis=1), chosen), start, length)

    def note(self, elements: Ints, values: Floats, start: float, length: float) -> None:
        """`values` is (3, point) for the points of these elements: at both ends of a step, and when last at rest."""
        arrays = self.state, self.times, self._windows
        step = float(start), float(length), self.threshold, bool(self.most)
        if _note_crossings(elements, self.lattice.starts, values, *step, *arrays) == len(self.times) < self.most:
            self._reserve(len(self.times) + 1)

    def first(self, count: int) -> Floats:
        """(beat, 2, point) the times of this many beats."""
        self._reserve(count)
        return self.times[:count]

    def save(self, archive: Archive, name: str) -> None:
        """Collective."""
        archive.header[name] = beats = int(self.space.part.comm.max(len(self.times)))
        rows = np.vstack([self.state, *self.first(beats)])
        archive.records[name] = pack(np.diff(self.lattice.starts), rows)
        if self.most:
            archive.records[f"{name} falling"] = pack(np.ones_like(self._everything), self._falling[None])
            archive.add_polynomials(f"{name} rests", (self._rests * self.space.in_use)[None])

    def restore(self, archived: Archived, name: str) -> None:
        beats = archived.header[name]
        self.state, times = np.split(unpack(archived.records[name], 4 + 2 * beats), [4])
        self.times = times.reshape(beats, 2, self.state.shape[1])
        if self.most:
            self._falling = archived.records[f"{name} falling"].values > 0
            self._rests = archived.polynomials(f"{name} rests", 1)[0]
        self._open_windows()

    def restore_first(self, activation: Floats, peak: Floats, duration: Floats) -> None:
        """From the (point,) maps of a checkpoint that knows one beat alone."""
        self.times[0] = activation, activation + duration
        self.state[_COUNT] = ~np.isnan(activation)
        self.state[_EXCITED] = ~np.isnan(activation) & np.isnan(duration)
        self.state[_PEAK] = np.where(np.isnan(duration), peak, np.nan)
        self._reserve(min(2, self.most))
        self._open_windows()

    def _reserve(self, count: int) -> None:
        if (missing := count - len(self.times)) > 0:
            self.times = np.concatenate([self.times, np.full((missing, *self.times.shape[1:]), np.nan)])

    def _open_windows(self) -> None:
        """(2, element) the lowest and the highest u that change nothing. These have each element sampled once."""
        self._windows = np.outer([np.inf, -np.inf], np.ones(len(self._everything)))


@kernel
def _candidates(
    elements: Ints,
    old: Floats,
    new: Floats,
    length: float,
    watched: Bools,
    windows: Floats,
    reach: Floats,
    scales: Floats,
    threshold: float,
    quiet: Floats,
    initial: Floats,
    height: Floats,
    rests: Floats,
    falling: Bools,
) -> Ints:
    """The rows of the (group, mode) u whose elements must be sampled. Those that are at rest are copied to `rests`."""
    found, count = np.empty(len(elements), np.int64), 0
    for row, element in enumerate(elements):
        if not watched[element] or (windows[0, element] == -np.inf and windows[1, element] == np.inf):
            continue
        squares = 0.0
        for mode in range(1, new.shape[1]):
            squares += new[row, mode] ** 2
        mean, swing = new[row, 0] * scales[element], np.sqrt(squares) * reach[element] * scales[element]
        if mean - swing < windows[0, element] or mean + swing > windows[1, element]:
            found[count], count = row, count + 1
        if len(rests) and mean + swing < threshold:
            # All modes count, since the mean alone may stand still in the ripples ahead of a front.
            change = 0.0
            for mode in range(new.shape[1]):
                change += (new[row, mode] - old[row, mode]) ** 2
            is_quiet = np.sqrt(change) * scales[element] <= quiet[element] * length
            if length == 0:  # an initial value may be what starts the beat
                is_quiet = mean + swing < initial[element] + 0.15 * height[element]
            falling[element] = falling[element] and not is_quiet and new[row, 0] < old[row, 0]
            if is_quiet or falling[element]:
                for mode in range(new.shape[1]):
                    rests[element, mode] = new[row, mode]
        elif len(rests) and mean > threshold:
            falling[element] = True
    return found[:count]


@kernel
def _note_crossings(
    elements: Ints,
    starts: Ints,
    values: Floats,
    start: float,
    length: float,
    threshold: float,
    every_beat: bool,
    state: Floats,
    times: Floats,
    windows: Floats,
) -> int:
    """Returns the highest count of beats among the points of these elements."""
    counts, excited, rests, peaks = state[_COUNT], state[_EXCITED], state[_REST], state[_PEAK]
    column, most = 0, 0
    for element in elements:
        low, high = -np.inf, np.inf
        for point in range(starts[element], starts[element + 1]):
            before, after, beat = values[0, column], values[1, column], int(counts[point]) - 1
            if not excited[point] and after > threshold:
                beat, excited[point], peaks[point] = beat + 1, 1, after
                counts[point], rests[point] = beat + 1, values[-1, column] if every_beat else np.nan
                if beat < len(times):
                    share = 0.0 if before >= threshold else (threshold - before) / (after - before)
                    times[beat, 0, point] = start + length * share
            if every_beat and not np.isnan(peaks[point]):
                peaks[point] = max(peaks[point], after)
                level = 0.1 * peaks[point] + 0.9 * rests[point]
                if after < level:
                    peaks[point] = np.nan
                    if beat < len(times):
                        share = 0.0 if before <= level else (level - before) / (after - before)
                        times[beat, 1, point] = start + length * share
                else:
                    low, high = max(low, level), min(high, peaks[point])
            if every_beat and excited[point]:
                # A notch or a ripple that dips below the threshold starts no new beat.
                level = threshold if np.isnan(peaks[point]) else min((threshold + rests[point]) / 2, threshold)
                if after < level:
                    excited[point] = 0
                else:
                    low = max(low, level)
            if not excited[point]:
                high = min(high, threshold)
            column, most = column + 1, max(most, beat + 1)
        windows[0, element], windows[1, element] = low, high
    return most
