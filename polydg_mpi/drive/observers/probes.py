"""Traces of the fields at given points, recorded at every step."""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.statement import component_names
from polydg_mpi.problem.tags import labelled
from polydg_mpi.space.locate import Located, holders, nearest_point
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.stress import von_mises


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
    nearest = "" if np.all(found) else ", ".join(f"{x:.9g}" for x in nearest_point(part, points[np.argmin(found)]))
    with part.comm.together():
        for entry, inside in zip(entries, found):
            if not inside:
                box = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in part.facts.bounds.T)
                raise InputError(
                    f"{entry.origin}: {list(entry.value)} is outside the mesh, which lies in {box}. Move it in, as "
                    f"to [{nearest}]"
                )
    return points


class Probes(Observer):
    """`rows` has the time, and then each scalar of the `fields` at each probe, for every step so far.

    The `threshold` is that of the `main` field's activation times. Columns from `add_traces` come last.
    """

    def __init__(
        self,
        space: Space,
        main: str,
        probes: Mapping[str, Any],
        fields: Callable[[], Mapping[str, Floats]],
        threshold: float | None,
    ) -> None:
        self.names, self._main, self._fields, self._threshold = list(probes), main, fields, threshold
        self.rows: list[list[float]] = []
        self._scalars: dict[str, list[str]] = {main: [main]}
        self.points = probe_points(space.part, probes)
        self.located = Located(space, self.points) if probes else None
        self._further: dict[str, str] = {}
        self._measures: list[Callable[[], Floats]] = []

    def add_traces(self, meanings: Mapping[str, str], measure: Callable[[], Floats]) -> None:
        """Before the first row: further columns, as name → what it holds, whose (column,) values `measure` gives."""
        self._further |= meanings
        self._measures.append(measure)

    def record(self, time: float) -> None:
        values = []
        if self.located is not None:
            fields = {name: u if u.ndim == 3 else u[None] for name, u in self._fields().items()}
            self._scalars = {name: component_names(name, len(u)) for name, u in fields.items()}
            values = [self.located.values(scalar) for u in fields.values() for scalar in u]
        if values := values + [measure() for measure in self._measures]:
            self.rows.append([time, *np.concatenate(values).tolist()])

    @property
    def header(self) -> list[str]:
        scalars = chain(*self._scalars.values())
        names = (name if own == self._main else f"{name}.{own}" for own in scalars for name in self.names)
        return ["time", *names, *self._further]

    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.header, np.transpose(self.rows)))

    def observe(self, integrator: Integrator) -> None:
        self.record(integrator.time)

    def save(self, archive: Archive) -> None:
        archive.header["probes"] = {"columns": self._meanings, "rows": self.rows}

    def restore(self, archived: Archived) -> None:
        """Put the earlier run's rows before the present one. Columns that it lacks get NaN."""
        self.record(archived.time)
        meanings, rows = (archived.header["probes"][key] for key in ("columns", "rows"))
        if rows and self.rows:
            earlier, times = dict(zip(meanings, np.transpose(rows[:-1])[1:])), [row[0] for row in rows[:-1]]
            columns = [earlier.get(meaning, np.full(len(times), np.nan)) for meaning in self._meanings]
            self.rows = np.column_stack([times, *columns]).tolist() + self.rows
        if new := [name for name, meaning in zip(self.header[1:], self._meanings) if meaning not in meanings]:
            archived.notice_new(f"The traces of {', '.join(new)} are new")

    def summarise(self, summary: dict[str, Any]) -> None:
        """By probe: the last value of each field, and the time at which the main one first exceeded the threshold."""
        table, results = np.array(self.rows), {}
        for number, name in enumerate(self.names):
            last, results[name] = iter(table[-1, 1 + number :: len(self.names)].tolist()), dict[str, Any]()
            for field, scalars in self._scalars.items():
                values = [next(last) for _ in scalars]
                results[name]["value" if field == self._main else field] = values if len(values) > 1 else values[0]
            if len(self._scalars.get("stress", ())) == 6:
                results[name]["von_mises"] = float(von_mises(np.array(results[name]["stress"])))
            results[name]["activation"] = self._activation(table[:, 0], table[:, 1 + number])
        summary["probes"] = results

    @property
    def _meanings(self) -> list[str]:
        """What each column after the time holds, whatever the probes are called."""
        places = [" ".join(f"{x:.12g}" for x in point) for point in self.points]
        own = [f"{scalar} at {place}" for scalar in chain(*self._scalars.values()) for place in places]
        return [*own, *self._further.values()]

    def _activation(self, times: Floats, trace: Floats) -> float | None:
        if self._threshold is None or len(self._scalars[self._main]) > 1 or not (known := np.isfinite(trace)).any():
            return None
        times, trace = times[known], trace[known]
        first = int(np.argmax(trace > self._threshold))
        # A probe that was added at a restart has missed the activation.
        if trace[first] <= self._threshold or not (first or known.all()):
            return None
        around = slice(max(first - 1, 0), first + 1)
        return float(np.interp(self._threshold, trace[around], times[around]))
