"""Cells at all points of the front's elements, and one cell for each other element."""

from collections.abc import Mapping
from math import ceil

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, Ragged
from polydg_mpi.drive.records import Archived, Records, unpack
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.equations.tissue import cells
from polydg_mpi.equations.tissue.membranes import Membrane, Membranes, Population
from polydg_mpi.errors import SolverError
from polydg_mpi.jit import kernel

_LONGER = 4  # how many of its suggested steps a built-in model can take at once, away from the upstroke


class FrontMembranes(Membranes):
    """The `populations` are those of the front. All methods are collective."""

    def __init__(self, simulation: Simulation, membranes: Mapping[int, Membrane], step: float) -> None:
        super().__init__(simulation, membranes, {}, 2, step)
        self._members = [population.points.elements for population in self.populations]
        self._means = [np.zeros((len(p.states), len(p.points.elements))) for p in self.populations]
        self.in_front = np.zeros(simulation.part.n_elements, bool)
        self._empty()

    def _empty(self) -> None:
        for p in self.populations:
            p.points, p.rows = self.simulation.rules.on(p.points.elements[:0]), np.zeros((len(p.rows), 0))

    def start(self, time: float) -> None:
        """Each element starts from the mean of its cells."""
        with self.simulation.comm.together():
            for p, members, means in zip(self.populations, self._members, self._means):
                means[:] = p.cell.initial_states[:, None]
                for name, row, bounds in zip(p.cell.state_names, means, p.cell.bounds):
                    if field := self.model.initial.get(name):
                        points = self.simulation.rules.on(members)
                        values = self._initial_state(points, name, field, time, *bounds)
                        row[:] = points.reduce(np.add, values * points.mean_weights)

    def focus(self, in_front: Bools, u: Floats) -> None:
        """Make these (element,) the front. Those that join it copy their cell, and those that leave take the mean."""
        for p, members, means in zip(self.populations, self._members, self._means):
            old, new = p.points, self.simulation.rules.on(members[in_front[members]])
            leaving, joining = np.flatnonzero(~in_front[old.elements]), np.flatnonzero(~self.in_front[new.elements])
            if not (len(leaving) or len(joining)):
                continue
            left, joined = old.subset(leaving), new.subset(joining)
            states = p.states.take(old.rows(leaving), axis=1)
            means[:, np.searchsorted(members, left.elements)] = left.reduce(np.add, states * left.mean_weights)
            fresh = Population(p.cell, joined, np.zeros((len(p.rows), joined.size)))
            fresh.states[:] = joined.spread(means[:, np.searchsorted(members, joined.elements)])
            cells.prime(p.cell, joined.values(u), fresh.states, fresh.history, self.order)
            sources = np.append(old.starts, 0)[np.searchsorted(old.elements, new.elements)]
            sources[joining] = -1 - joined.starts[:-1]
            p.points, p.rows = new, _merged(p.rows, fresh.rows, sources, new.starts)
            if p.subscales is not None:
                p.subscales = _merged(p.subscales, np.zeros((len(p.subscales), joined.size)), sources, new.starts)
        self.in_front = in_front

    def long_step(self, means: Floats, drifts: Floats, time: float, length: float) -> Floats:
        """Advance the cells outside the front by Rush and Larsen's steps. Returns their (element,) mean χ f.

        Meanwhile their potentials start from the (element,) `means` and also change by the `drifts`, which are rates.
        """
        out = np.zeros(len(means))
        with self.simulation.comm.together(), np.errstate(all="ignore"):
            for p, members, all_states in zip(self.populations, self._members, self._means):
                cell, chosen = p.cell, np.flatnonzero(~self.in_front[members])
                elements, states = members[chosen], all_states.take(chosen, axis=1)
                count = max(ceil(length / (cell.suggested_timestep * (1 if cell.fingerprint else _LONGER)) - 1e-9), 1)
                u, gains, total = means[elements], self._gains[elements, 0], np.zeros(len(elements))
                for _ in range(count):
                    current = gains * cells.advance(cell, u, states, states, states, length / count)
                    u += length / count * (drifts[elements] - current / self._capacities[elements])
                    total += current
                if not np.isfinite(total.sum()):
                    raise SolverError(f"the long steps of the cells blew up at t = {time:.6g}. Use SCHEME cn")
                all_states[:, chosen], out[elements] = states, total / count
        return out

    def projections(self, name: str) -> Floats:
        out, roots = super().projections(name), self.simulation.space.root_volumes
        for p, members, means in zip(self.populations, self._members, self._means):
            if name in p.cell.state_names:
                outside = ~self.in_front[members]
                out[members[outside]] = 0
                out[members[outside], 0] = (means[p.cell.state_names.index(name)] * roots[members])[outside]
        return out

    def records(self) -> Records:
        means = self._packed((members, 1, own) for members, own in zip(self._members, self._means))
        front = Ragged(np.ones_like(means.counts), self.in_front.astype(float))
        return super().records() | {"mean cells": means, "front": front}

    def restore(self, archived: Archived) -> None:
        self.in_front = archived.records["front"].values > 0
        for p, members, means in zip(self.populations, self._members, self._means):
            if means.size:
                means[:] = unpack(archived.records["mean cells"].take(members), len(means))
            p.points = self.simulation.rules.on(members[self.in_front[members]])
            p.rows = np.zeros((len(p.rows), p.points.size))
        super().restore(archived)


@kernel
def _merged(old: Floats, fresh: Floats, sources: Ints, starts: Ints) -> Floats:
    """(row, point) in which each group comes from the column `sources` of `old`, or −1 − `sources` of `fresh`."""
    out = np.empty((len(old), starts[-1]))
    for row in range(len(old)):
        for group, source in enumerate(sources):
            table = old if source >= 0 else fresh
            first, origin = np.uint64(starts[group]), np.uint64(source if source >= 0 else -1 - source)
            for point in range(np.uint64(starts[group + 1] - starts[group])):
                out[row, first + point] = table[row, origin + point]
    return out
