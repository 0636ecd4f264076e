"""Traces of the fields at given points, recorded at every step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.part import Part
from polydg_mpi.physics.tags import labelled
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

    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.header, np.transpose(self.rows)))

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
            # A probe that was added at a restart has missed the activation.
            if trace[first] > threshold and (first or len(trace) == len(table)):
                around = slice(max(first - 1, 0), first + 1)
                activation = float(np.interp(threshold, trace[around], times[around]))
            last = dict(zip(["value", *self.fields[1:]], table[-1, 1 + number :: len(self.names)].tolist()))
            results[name] = last | {"activation": activation}
        return results
