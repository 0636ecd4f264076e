"""Maps of activation time and action-potential duration, updated at every step."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived, pack, unpack
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.jit import kernel
from polydg_mpi.space.lattice import Lattice


class ActivationMaps(Observer):
    """At the lattice's points: when u first exceeded the threshold, linearly interpolated in time, or NaN.

    With the (element,) resting potentials, also the time from then until u has fallen 90% of the way from its peak
    to rest. `maps` is (3, point): activation, peak and duration.
    """

    def __init__(self, lattice: Lattice, threshold: float, resting: Floats | None) -> None:
        self.lattice, self.space, self.threshold, self.resting = lattice, lattice.space, threshold, resting
        self.maps = np.full((3, lattice.points.shape[1]), np.nan)
        self._reach = lattice.largest_swings()
        self._settings = [threshold, resting is not None]
        self._recount()

    def _recount(self) -> None:
        """Find the elements that have points yet to activate, and points yet to recover."""
        starts, unknown = self.lattice.starts[:-1], np.isnan(self.maps)
        waiting, recovering = unknown[0], ~unknown[0] & unknown[2] & (self.resting is not None)
        self._waiting, self._recovering = (
            np.logical_or.reduceat(p, starts) if len(p) else p for p in (waiting, recovering)
        )

    def _record(self, start: float, length: float, old: Floats, new: Floats) -> None:
        """From (element, mode) u at both ends of a step. Only elements that can reach the threshold are sampled."""
        space, starts = self.space, self.lattice.starts
        elements = _candidates(new, self._reach, space.scales, float(self.threshold), self._waiting, self._recovering)
        if len(elements):
            values = self.lattice.sample(np.stack([space.series(u, elements) for u in (old, new)], axis=1), elements)
            resting = np.empty(0) if self.resting is None else self.resting
            flags = self._waiting, self._recovering
            _note_crossings(elements, starts, values, start, length, float(self.threshold), resting, self.maps, *flags)

    def observe(self, integrator: Integrator) -> None:
        started = bool(integrator.count)
        length, levels = started * integrator.length, integrator.levels
        self._record(integrator.time - length, length, levels[started][0], levels[0][0])

    def save(self, archive: Archive) -> None:
        archive.header["activation"] = self._settings
        archive.records["activation"] = pack(np.diff(self.lattice.starts), self.maps)

    def restore(self, archived: Archived) -> None:
        if archived.header.get("activation") == self._settings:
            self.maps = unpack(archived.records["activation"], 3)
            self._recount()
        else:
            archived.notice_new("The checkpoint lacks these activation maps")

    def point_data(self) -> dict[str, Floats]:
        return {"activation": self.maps[0]} | ({} if self.resting is None else {"apd": self.maps[2]})


@kernel
def _candidates(u: Floats, reach: Floats, scales: Floats, threshold: float, waiting: Bools, recovering: Bools) -> Ints:
    found, count = np.empty(len(u), np.int64), 0
    for element in range(len(u)):
        squares = 0.0
        for mode in range(1, u.shape[1] if waiting[element] else 0):
            squares += u[element, mode] ** 2
        highest = (u[element, 0] + np.sqrt(squares) * reach[element]) * scales[element]
        if recovering[element] or (waiting[element] and highest > threshold):
            found[count], count = element, count + 1
    return found[:count]


@kernel
def _note_crossings(
    elements: Ints,
    starts: Ints,
    values: Floats,
    start: float,
    length: float,
    threshold: float,
    resting: Floats,
    maps: Floats,
    waiting: Bools,
    recovering: Bools,
) -> None:
    """`values` is (2, point) for the points of these elements, at both ends of the step."""
    times, peaks, durations, column = maps[0], maps[1], maps[2], 0
    for element in elements:
        waiting[element] = recovering[element] = False
        for point in range(starts[element], starts[element + 1]):
            before, after, column = values[0, column], values[1, column], column + 1
            if np.isnan(times[point]) and after > threshold:
                times[point] = start + (length * (threshold - before) / (after - before) if before < threshold else 0)
                peaks[point] = after
            if np.isnan(times[point]):
                waiting[element] = True
            elif len(resting) and np.isnan(durations[point]):
                peaks[point] = max(peaks[point], after)
                level = 0.1 * peaks[point] + 0.9 * resting[element]
                if after < level <= before:
                    durations[point] = start + length * (level - before) / (after - before) - times[point]
                else:
                    recovering[element] = True
