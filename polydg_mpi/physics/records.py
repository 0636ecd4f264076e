"""The state of each element in a form that depends on no basis and no rank, for checkpoints and for moving it.

A polynomial is stored as its values at the points of a rule, together with those points and their weights.
"""

from collections.abc import Mapping

import numpy as np

from polydg_mpi.arrays import Floats, Ints, Ragged, offsets, ranges
from polydg_mpi.physics.membranes import Membranes
from polydg_mpi.space.patches import point_patches
from polydg_mpi.space.rules import PointSet
from polydg_mpi.space.space import Space

Records = dict[str, Ragged]


def pack(counts: Ints, rows: Floats) -> Ragged:
    """(row, item) values, of which each element has `counts` items."""
    return Ragged(counts * len(rows), rows.T.ravel().astype(float))


def unpack(record: Ragged, rows: int) -> Floats:
    return np.ascontiguousarray(record.values.reshape(len(record.values) // max(rows, 1), rows).T)


def pack_rule(points: PointSet) -> Ragged:
    return pack(points.counts, np.vstack([points.patches.flat_points, points.patches.measures]))


def pack_cells(membranes: Membranes) -> Ragged:
    counts = np.zeros(membranes.simulation.part.n_elements, np.int64)
    for population in membranes.populations:
        counts[population.points.elements] = population.points.counts * len(population.rows)
    values, starts = np.empty(counts.sum()), offsets(counts)
    for population in membranes.populations:
        elements = population.points.elements
        values[ranges(starts[elements], counts[elements])] = population.rows.T.ravel()
    return Ragged(counts, values)


class StoredRule:
    """The rule that records were written on."""

    def __init__(self, space: Space, records: Mapping[str, Ragged]) -> None:
        self.space, self.records = space, records
        self.counts = records["rule"].counts // (space.dimension + 1)

    def polynomials(self, name: str, rows: int) -> Floats:
        """(row, element, mode)."""
        return self._project(np.arange(len(self.counts)), unpack(self.records[name], rows))

    def restore_cells(self, membranes: Membranes) -> None:
        for population in membranes.populations:
            points, states = population.points, len(population.states)
            if not population.rows.size:
                continue
            values = unpack(self.records["cells"].take(points.elements), len(population.rows))
            stored = unpack(self.records["rule"].take(points.elements), self.space.dimension + 1)[:-1]
            own, slack = points.patches.flat_points, 1e-9 * np.ptp(self.space.part.facts.bounds, axis=0).max()
            if stored.shape != own.shape or np.abs(stored - own).max() > slack:
                # Another machine's round-off has chosen other points.
                starts = offsets(self.counts[points.elements])[:-1]
                extremes = (pick.reduceat(values[:states], starts, axis=1) for pick in (np.minimum, np.maximum))
                values = population.limited(points.values(self._project(points.elements, values)), points, *extremes)
            population.rows = values

    def _project(self, elements: Ints, values: Floats) -> Floats:
        space, rule = self.space, unpack(self.records["rule"].take(elements), self.space.dimension + 1)
        simplices = np.repeat(space.part.starts[elements], self.counts[elements])
        patches = point_patches(space.part, simplices, rule[:-1], rule[-1])
        out = np.zeros((len(values), *space.in_use.shape))
        for target, row in zip(out, values) if len(elements) else ():
            space.add_moments(target, patches, row[:, None])
        return out * space.in_use
