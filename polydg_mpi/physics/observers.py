"""What is recorded at every step: probe traces, and maps of activation time and action-potential duration."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.part import Part
from polydg_mpi.physics.tags import labelled
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.locate import Located, holders
from polydg_mpi.space.space import Space


def probe_points(part: Part, probes: Mapping[str, Any]) -> Floats:
    """(probe, axis), which must lie in the mesh. Collective."""
    d, entries = part.dimension, [labelled(point, f"probes[{name!r}]") for name, point in probes.items()]
    with part.comm.together():
        for name, entry in zip(probes, entries):
            if name == "time":
                raise InputError(f"{entry.origin}: 'time' names the first column of the traces. Choose another name")
            if np.shape(entry.value) != (d,) and (np.shape(entry.value) != (3,) or entry.value[2] != 0):
                raise InputError(f"{entry.origin}: the mesh is {d}D. Give a point with {d} coordinates")
    points = np.array([entry.value[:d] for entry in entries], float).reshape(-1, d)
    found = part.comm.max(holders(part, points) >= 0) if entries else []
    with part.comm.together():
        for entry, inside in zip(entries, found):
            if not inside:
                box = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in part.facts.bounds.T)
                raise InputError(
                    f"{entry.origin}: {list(entry.value)} is outside the mesh, which lies in {box}. Move it in"
                )
    return points


class Probes:
    """`rows` has the time, and then each field at each probe, for every step so far."""

    def __init__(self, space: Space, probes: Mapping[str, Any]) -> None:
        self.names, self.fields = list(probes), ["u"]
        self.rows: list[list[float]] = []
        self._points = probe_points(space.part, probes)
        self._located = Located(space, self._points) if probes else None

    def record(self, time: float, fields: Mapping[str, Floats]) -> None:
        if self._located is not None:
            self.fields = list(fields)
            self.rows.append([time, *np.concatenate([self._located.values(u) for u in fields.values()]).tolist()])

    @property
    def header(self) -> list[str]:
        return ["time", *(name if field == "u" else f"{name}.{field}" for field in self.fields for name in self.names)]

    @property
    def meanings(self) -> list[str]:
        """What each column after the time holds, whatever the probes are called."""
        return [f"{field} at {' '.join(f'{x:.12g}' for x in point)}" for field in self.fields for point in self._points]

    def resume(self, meanings: list[str], rows: list[list[float]]) -> list[str]:
        """Put an earlier run's rows before the present one. Returns the columns that it lacks, which get NaN."""
        if not rows or not self.rows:
            return self.header[1:]
        earlier = dict(zip(meanings, np.transpose(rows[:-1])[1:]))
        times = [row[0] for row in rows[:-1]]
        columns = [earlier.get(meaning, np.full(len(times), np.nan)) for meaning in self.meanings]
        self.rows = np.column_stack([times, *columns]).tolist() + self.rows
        return [name for name, meaning in zip(self.header[1:], self.meanings) if meaning not in meanings]

    def results(self, threshold: float) -> dict[str, dict[str, float | None]]:
        """By probe: the last value of each field, and the time at which u first exceeded the threshold."""
        results: dict[str, dict[str, float | None]] = {}
        table = np.array(self.rows)
        for number, name in enumerate(self.names):
            times, trace = table[np.isfinite(table[:, 1 + number])][:, [0, 1 + number]].T
            first, activation = int(np.argmax(trace > threshold)), None
            if trace[first] > threshold:
                around = slice(max(first - 1, 0), first + 1)
                activation = float(np.interp(threshold, trace[around], times[around]))
            last = dict(zip(["value", *self.fields[1:]], table[-1, 1 + number :: len(self.names)].tolist()))
            results[name] = last | {"activation": activation}
        return results


class Activation:
    """At the lattice's points: when u first exceeded the threshold, linearly interpolated in time, or NaN.

    With the (element,) resting potentials, also the time from then until u has fallen 90% of the way from its peak
    to rest. `maps` is (3, point): activation, peak and duration.
    """

    def __init__(self, lattice: Lattice, threshold: float, resting: Floats | None) -> None:
        self.lattice, self.space, self.threshold, self.resting = lattice, lattice.space, threshold, resting
        self.maps = np.full((3, lattice.points.shape[1]), np.nan)
        self._reach = self._largest_swings()
        self.recount()

    def recount(self) -> None:
        """Find the elements that have points yet to activate, and points yet to recover."""
        starts, unknown = self.lattice.starts[:-1], np.isnan(self.maps)
        waiting, recovering = unknown[0], ~unknown[0] & unknown[2] & (self.resting is not None)
        self._waiting, self._recovering = (
            np.logical_or.reduceat(p, starts) if len(p) else p for p in (waiting, recovering)
        )

    def record(self, start: float, length: float, old: Floats, new: Floats) -> None:
        """From (element, mode) u at both ends of a step. Only elements that can reach the threshold are sampled."""
        space, starts = self.space, self.lattice.starts
        elements = _candidates(new, self._reach, space.scales, float(self.threshold), self._waiting, self._recovering)
        if len(elements):
            values = self.lattice.sample(np.stack([space.series(u, elements) for u in (old, new)], axis=1), elements)
            resting = np.empty(0) if self.resting is None else self.resting
            flags = self._waiting, self._recovering
            _note_crossings(elements, starts, values, start, length, float(self.threshold), resting, self.maps, *flags)

    def _largest_swings(self) -> Floats:
        """(element,) the most that √|K| (u − mean) can be at the points, for coefficients of norm 1."""
        space, lattice = self.space, self.lattice
        out = np.empty(space.part.n_elements)
        for elements in np.array_split(np.arange(len(out)), lattice.points.shape[1] * space.size // 1_000_000 + 1):
            counts: Ints = np.diff(lattice.starts)[elements]
            transforms = space.transforms[elements * (not space.simplicial)]
            squares = (lattice.sample(np.ascontiguousarray(transforms[:, 1:]), elements) ** 2).sum(axis=0)
            out[elements] = np.sqrt(np.maximum.reduceat(squares, np.cumsum(counts) - counts)) if len(elements) else 0
        return out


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
