"""The state of a run in a form that depends on no basis and no rank, for checkpoints and for moving elements.

A polynomial is stored as its values at the points of a rule, together with those points and their weights.
"""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, Ragged
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.space.patches import point_patches

Records = dict[str, Ragged]
"""name → a run of numbers for each of this rank's elements."""

Saved = tuple[dict[str, Any], Records]
"""A header that all ranks know, fit for JSON, and the records."""


def pack(counts: Ints, rows: Floats) -> Ragged:
    """A record of (row, item) values, of which each element has `counts` items."""
    return Ragged(counts * len(rows), rows.T.ravel().astype(float))


def unpack(record: Ragged, rows: int) -> Floats:
    """(row, item), the inverse of `pack`."""
    return np.ascontiguousarray(record.values.reshape(len(record.values) // max(rows, 1), rows).T)


class Archive:
    """What the parts of a run save into: the `header`, the `records`, and (element, mode) `functions` in turn."""

    def __init__(self, simulation: Simulation) -> None:
        self._points = points = simulation.rules.on()
        self.header: dict[str, Any] = {}
        self.functions: list[Floats] = []
        self.records: Records = {
            "degree": pack(np.ones_like(points.counts), simulation.space.degrees[None, : len(points.counts)]),
            "rule": pack(points.counts, np.vstack([points.patches.flat_points, points.patches.measures])),
        }

    def add_polynomials(self, name: str, functions: Floats) -> None:
        """Record (function, element, mode) functions."""
        self.records[name] = pack(self._points.counts, self._points.values(functions))

    def saved(self) -> Saved:
        self.add_polynomials("functions", np.array(self.functions))
        return self.header, self.records


class Archived:
    """What an `Archive` has saved, for the parts of a run to read in the same order. `counts` is (element,) points."""

    def __init__(self, simulation: Simulation, saved: Saved) -> None:
        self.space, self._monitor, (self.header, self.records) = simulation.space, simulation.monitor, saved
        self.counts, self.time = self.records["rule"].counts // (self.space.dimension + 1), 0.0
        sizes = simulation.comm.sum(np.array([self.records["functions"].counts.sum(), self.counts.sum()]))
        self._functions = self.polynomials("functions", int(sizes[0] // sizes[1]))

    def functions(self, count: int) -> Floats:
        """(function, element, mode) the next of the archive's `functions`."""
        taken, self._functions = np.split(self._functions, [count])
        return taken

    def polynomials(self, name: str, count: int) -> Floats:
        """(function, element, mode), the inverse of `add_polynomials`."""
        return self.project(np.arange(len(self.counts)), unpack(self.records[name], count))

    def rule(self, elements: Ints) -> Floats:
        """(axis + 1, point) the stored points of these elements, and their weights."""
        return unpack(self.records["rule"].take(elements), self.space.dimension + 1)

    def project(self, elements: Ints, values: Floats) -> Floats:
        """(function, element, mode) from (function, point) values at the stored points of these elements."""
        space, rule = self.space, self.rule(elements)
        tiles = np.repeat(space.part.starts[elements], self.counts[elements])
        patches = point_patches(space.part, tiles, rule[:-1], rule[-1])
        out = np.zeros((len(values), *space.in_use.shape))
        for target, row in zip(out, values) if len(elements) else ():
            space.add_moments(target, patches, row[:, None])
        return out * space.in_use

    def notice_new(self, what: str) -> None:
        """Say that something which the checkpoint lacks starts at its time."""
        self._monitor.notice(f"{what}, so they start at t = {self.time:g}")
