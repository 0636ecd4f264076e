"""The cells of a tissue. Their states live at the points of the elements' small rules."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, Ragged, offsets, ranges
from polydg_mpi.drive.limiter import shrinking_factors
from polydg_mpi.drive.records import Archived, Records, unpack
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.equations.tissue import cells
from polydg_mpi.equations.tissue.cells import CellModel
from polydg_mpi.equations.tissue.cells.cable import PlaneWave, plane_wave
from polydg_mpi.equations.tissue.cells.integrators import relaid
from polydg_mpi.equations.tissue.subscales import SUBSCALE_ROWS, advance_subscales, fading_rates
from polydg_mpi.errors import InputError, SolverError
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.tags import per_material
from polydg_mpi.space.patches import cell_patches
from polydg_mpi.space.rules import PointSet
from polydg_mpi.space.sampling import given_by_cell
from polydg_mpi.terms.loads import volume_load


class Membrane(NamedTuple):
    """The cells of one material."""

    cell: CellModel
    chi: float
    cm: float

    @property
    def gain(self) -> float:
        """χ f is this times the cell model's current."""
        return self.chi * (self.cm if self.cell.per_capacitance else 1.0)

    @property
    def wave(self) -> PlaneWave | None:
        """Their plane wave for a diffusivity of 1, if they carry one."""
        return plane_wave(self.cell, self.cm)


@dataclass(eq=False)
class Population:
    """The elements with one cell model. `rows` (row, point) holds the states, and then the integrator's history.

    `subscales` are the (2, point) rows of subscales.py, if the run has them.
    """

    cell: CellModel
    points: PointSet
    rows: Floats
    halfway: Floats | None = None
    subscales: Floats | None = None

    @property
    def states(self) -> Floats:
        return self.rows[: len(self.cell.state_names)]

    @property
    def history(self) -> Floats:
        return self.rows[len(self.cell.state_names) :]

    def limited(self, values: Floats, points: PointSet, lowest: Floats, highest: Floats) -> Floats:
        """Shrink polynomial (row, point) values towards each element's mean until the states are valid.

        A state may use nine tenths of the room that its (state, group) extremes had left. Its history shrinks alike.
        """
        cell = self.cell
        count, (floor, ceiling) = len(cell.state_names), cell.bounds.T[:, :, None]
        means = points.reduce(np.add, values * points.mean_weights)
        rooms = means[:count] - 0.9 * floor - 0.1 * lowest, 0.9 * ceiling + 0.1 * highest - means[:count]
        swings = values - points.spread(means)
        factors = _shrinking_factors(points, swings[:count], *rooms)
        level = np.append(np.arange(count), np.flatnonzero(cell.stiff))
        state_of = np.append(np.arange(count), np.resize(level, len(values) - count))
        values = points.spread(means) + swings * points.spread(factors[state_of])
        np.clip(values[:count], floor, ceiling, out=values[:count])  # round-off alone
        return values


def _shrinking_factors(points: PointSet, swings: Floats, below: Floats, above: Floats) -> Floats:
    """(..., group) factors up to 1 that keep (..., point) swings about the mean within the room below and above it."""
    reaches = np.array([points.reduce(np.maximum, swing) for swing in (-swings, swings)])
    return shrinking_factors(np.maximum([below, above], 0), reaches)


Stage = Callable[[Population, Floats, Floats | None], Floats]
"""From a population, u at its points and the forcing of its states, to its current."""


class Membranes:
    """Methods that return the (element, mode) moments of χ f are collective."""

    def __init__(
        self,
        simulation: Simulation,
        membranes: Mapping[int, Membrane],
        forcing: Mapping[str, Field],
        order: int,
        step: float,
    ) -> None:
        self.simulation, self.model, self.order, self.step = simulation, simulation.model, order, step
        part, self.forcing = simulation.part, forcing
        kinds = list(dict.fromkeys(membranes.values()))
        numbers = {tag: kinds.index(membranes[tag]) if tag in membranes else -1 for tag in part.facts.materials}
        of_tile = per_material(numbers, part.materials)
        of_element = part.reduce(np.minimum, of_tile)
        with part.comm.together():
            if (of_element != part.reduce(np.maximum, of_tile)).any():
                raise InputError(
                    f"{part.facts.source} has elements that span materials with different CELL, CHI or CM. "
                    "Agglomerate with NPOLY, which keeps materials apart"
                )
        self._capacities = np.array([*(kind.chi * kind.cm for kind in kinds), 0.0])[of_element]
        self._gains = np.array([*(kind.gain for kind in kinds), 0.0])[of_element, None]
        self.populations = []
        for cell in dict.fromkeys(kind.cell for kind in kinds):
            is_own = np.array([*(kind.cell is cell for kind in kinds), False])
            points = simulation.rules.on(np.flatnonzero(is_own[of_element]))
            rows = np.zeros((len(cell.state_names) + cells.history_rows(cell, order), points.size))
            self.populations.append(Population(cell, points, rows))

    def add_subscales(self) -> None:
        """From now on `multistep` keeps subscales, which start at 0."""
        for population in self.populations:
            population.subscales = np.zeros((SUBSCALE_ROWS, population.points.size))

    def start(self, time: float) -> None:
        with self.simulation.comm.together():
            for population in self.populations:
                cell = population.cell
                for name, row, value, (low, high) in zip(
                    cell.state_names, population.rows, cell.initial_states, cell.bounds
                ):
                    row[:] = value
                    if field := self.model.initial.get(name):
                        row[:] = self._initial_state(population.points, name, field, time, low, high)

    def _initial_state(self, points: PointSet, name: str, field: Field, time: float, low: float, high: float) -> Floats:
        """(point,) values. Data given cell by cell are projected, and shrunk about their mean to their own range."""
        part, by_cell = self.simulation.part, self._is_by_cell(field)
        patches = cell_patches(part, 2, part.tiles_of(points.elements)) if by_cell else points.patches
        values, remedy = field(patches, time), f"Keep {name} between {low:g} and {high:g}"
        field.refuse(patches, (values < low) | (values > high), time, "is out of range", remedy)
        if not (by_cell and points.size):
            return values[:, 0]
        projected = self._at_points(field, points, time)
        means = points.reduce(np.add, projected * points.mean_weights)
        lowest = np.minimum.reduceat(values.min(axis=1), patches.runs[:-1])
        highest = np.maximum.reduceat(values.max(axis=1), patches.runs[:-1])
        swings = projected - points.spread(means)
        factors = _shrinking_factors(points, swings, means - lowest, highest - means)
        return (points.spread(means) + swings * points.spread(factors)).clip(low, high)

    def _is_by_cell(self, field: Field) -> bool:
        """Whether the field's value needs the cell that a point lies in, which the small rules do not know."""
        part = self.simulation.part
        return not part.facts.simplicial and given_by_cell(part, field)

    def _at_points(self, field: Field, points: PointSet, time: float) -> Floats:
        if self._is_by_cell(field):
            return points.values(volume_load(self.simulation.space, field, time))
        return field(points.patches, time)[:, 0]

    def multistep(self, u: Floats, time: float) -> Floats:
        """Advance the states by one step. Returns the current at its start."""
        currents = {}

        def stage(p: Population, values: Floats, forcing: Floats | None) -> Floats:
            currents[p] = cells.multistep(p.cell, values, p.states, p.history, self.order, self.step, forcing)
            return currents[p]

        moments = self._current(u, time, stage)
        for population in (population for population in self.populations if population.subscales is not None):
            self._advance_subscales(population, u, currents[population], moments, time)
        return moments

    def _advance_subscales(self, p: Population, u: Floats, current: Floats, moments: Floats, time: float) -> None:
        elements, simulation = p.points.elements, self.simulation
        capacities, gains = self._capacities[elements], self._gains[elements, 0]
        slopes, degrees = u[elements, 1 : simulation.part.dimension + 1], simulation.space.degrees[elements]
        stiffnesses = (coupling.matrix.conforming[elements, 1:, 1:] for coupling in simulation.couplings(time))
        # The bidomain's two conductivities act in series.
        rates = 1 / sum(capacities / (fading_rates(own, slopes, degrees) + 1e-100) for own in stiffnesses)
        projected = p.points.values(moments)
        advance_subscales(p.subscales, p.points.starts, current, projected, gains, capacities, rates, self.step)

    def first_half(self, u: Floats, time: float, length: float) -> Floats:
        """The midpoint rule's first stage: keep the states of half the length later, and return the current now."""

        def stage(p: Population, values: Floats, forcing: Floats | None) -> Floats:
            if self.order > 1:
                cells.prime(p.cell, values, p.states, p.history, self.order, forcing)
            p.halfway = np.empty_like(p.states)
            return cells.advance(p.cell, values, p.states, p.states, p.halfway, length / 2, forcing)

        return self._current(u, time, stage)

    def second_half(self, u: Floats, time: float, length: float) -> Floats:
        """Advance the states by the length, given u and the time halfway. Returns the current there."""

        def stage(p: Population, values: Floats, forcing: Floats | None) -> Floats:
            halfway, p.halfway = p.halfway, None
            assert halfway is not None
            return cells.advance(p.cell, values, halfway, p.states, p.states, length, forcing)

        return self._current(u, time, stage)

    def linearise(self, u: Floats, time: float, quasi: bool) -> tuple[Floats, Floats]:
        """The next level's current as offset + blocks · u, for the step that ends at `time`."""
        blocks = np.zeros((*u.shape, u.shape[1]))

        def stage(p: Population, values: Floats, forcing: Floats | None) -> Floats:
            slope, offset = cells.linearise(p.cell, values, p.states, self.step, quasi, forcing)
            p.points.masses(slope, blocks)
            return offset

        offset = self._current(u, time, stage)
        return offset, blocks * self._gains[:, :, None]

    def finish_linearised(self, u: Floats, time: float) -> None:
        """Advance the states to `time`, with the level of u that `linearise` assumed."""
        for p in self.populations:
            cells.finish_linearised(p.cell, p.points.values(u), p.states, self.step, self._forcing(p, time))

    def check(self, u: Floats, time: float) -> None:
        """Raise an error if u or a state has blown up."""
        self._current(u, time, lambda p, values, _: p.cell.current(values, p.states) + 0 * p.states.sum(axis=0))

    def unresolved(self, u: Floats, points: PointSet) -> Floats:
        """(point,) χ f less its projection, at the points of some elements."""
        out = np.zeros(points.size)
        values = points.values(u)
        for p in self.populations:
            _, own, wanted = np.intersect1d(p.points.elements, points.elements, True, True)
            rows, own_rows = points.rows(wanted), p.points.rows(own)
            seen = values[rows] if p.subscales is None else values[rows] + p.subscales[0, own_rows]
            out[rows] = p.cell.current(seen, p.states.take(own_rows, axis=1))
        return (out - points.values(points.moments(out))) * points.spread(self._gains[points.elements, 0])

    def projections(self, name: str) -> Floats:
        """(element, mode) a state's projection; NaN in the elements whose model lacks it."""
        out = np.full(self.simulation.space.in_use.shape, np.nan)
        for population, row in self.with_state(name):
            out[population.points.elements] = 0
            population.points.moments(row, out)
        return out

    def with_state(self, name: str) -> Iterator[tuple[Population, Floats]]:
        for population in self.populations:
            if name in population.cell.state_names:
                yield population, population.rows[population.cell.state_names.index(name)]

    def change_degrees(self) -> None:
        """Move the states of the elements whose degree has changed to their new points, keeping their means."""
        rules = self.simulation.rules
        for p in self.populations:
            old, new = p.points, rules.on(p.points.elements)
            changed = np.flatnonzero(old.kinds != new.kinds)
            rows = p.rows.take(ranges(old.starts[:-1], new.counts), axis=1, mode="clip")
            if len(rows) and len(changed):
                source, target = old.subset(changed), new.subset(changed)
                values = p.rows.take(old.rows(changed), axis=1)
                extremes = (source.reduce(pick, values[: len(p.states)]) for pick in (np.minimum, np.maximum))
                rows[:, new.rows(changed)] = p.limited(target.values(source.moments(values)), target, *extremes)
            if p.subscales is not None:
                p.subscales = p.subscales.take(ranges(old.starts[:-1], new.counts), axis=1, mode="clip")
                p.subscales[:, new.rows(changed)] = 0
            p.points, p.rows = new, rows

    def records(self) -> Records:
        """The rows of each element's points, for a checkpoint."""
        subscales = [
            (p.points.elements, p.points.counts, p.subscales) for p in self.populations if p.subscales is not None
        ]
        found = {"cells": self._packed((p.points.elements, p.points.counts, p.rows) for p in self.populations)}
        return found | ({"subscales": self._packed(subscales)} if subscales else {})

    def _packed(self, tables: Iterable[tuple[Ints, Ints | int, Floats]]) -> Ragged:
        """One record from tables of (group,) elements, the columns that each has, and their (row, column) values."""
        counts, tables = np.zeros(self.simulation.part.n_elements, np.int64), list(tables)
        for elements, columns, rows in tables:
            counts[elements] = columns * len(rows)
        values, starts = np.empty(counts.sum()), offsets(counts)
        for elements, _, rows in tables:
            values[ranges(starts[elements], counts[elements])] = rows.T.ravel()
        return Ragged(counts, values)

    def restore(self, archived: Archived) -> None:
        """The run keeps subscales if its checkpoint has them."""
        for population in self.populations:
            population.subscales = None
        if subscales := archived.records.get("subscales"):
            self.add_subscales()
        slack = 1e-9 * np.ptp(self.simulation.part.facts.bounds, axis=0).max()
        for population in (population for population in self.populations if population.points.size):
            points, states = population.points, len(population.states)
            stored, own = archived.rule(points.elements)[:-1], points.patches.flat_points
            # Another machine's round-off may have chosen other points.
            have_moved = stored.shape != own.shape or np.abs(stored - own).max() > slack
            if subscales and not have_moved:
                population.subscales = unpack(subscales.take(points.elements), SUBSCALE_ROWS)
            if not states:
                continue
            record = archived.records["cells"].take(points.elements)
            values = unpack(record, len(record.values) // archived.counts[points.elements].sum())
            if len(values) != len(population.rows):  # a file's stiff states are chosen when it is loaded
                values = relaid(population.cell, values, self.order, self.step)
            if have_moved:
                starts = offsets(archived.counts[points.elements])[:-1]
                extremes = (pick.reduceat(values[:states], starts, axis=1) for pick in (np.minimum, np.maximum))
                values = population.limited(points.values(archived.project(points.elements, values)), points, *extremes)
            population.rows = values

    def _forcing(self, population: Population, time: float) -> Floats | None:
        forcing, names, zero = self.forcing, population.cell.state_names, self.model.binder.zero
        if forcing.keys().isdisjoint(names):
            return None
        return np.array([self._at_points(forcing.get(name, zero), population.points, time) for name in names])

    def _current(self, u: Floats, time: float, stage: Stage) -> Floats:
        out = np.zeros_like(u)
        with self.simulation.comm.together(), np.errstate(all="ignore"):
            for p in self.populations:
                values, (low, high) = p.points.values(u), p.cell.potential_range
                if p.subscales is not None:
                    values += p.subscales[0]
                if p.points.size and not low <= values.min() <= values.max() <= high:
                    raise self._blow_up(p, time, values, np.nan_to_num(np.abs(values - (low + high) / 2), nan=np.inf))
                current = stage(p, values, self._forcing(p, time))
                if not np.isfinite(current.sum()):
                    raise self._blow_up(p, time, values, ~np.isfinite(current))
                p.points.moments(current, out)
        out *= self._gains
        return out

    def _blow_up(self, population: Population, time: float, values: Floats, badness: Floats | Ints) -> SolverError:
        point = int(np.argmax(badness))
        place = ", ".join(f"{x:.4g}" for x in population.points.patches.flat_points[:, point])
        smaller = min(self.step / 2, population.cell.suggested_timestep)
        return SolverError(
            f"the solution blew up at t = {time:.6g}, at the point [{place}], where u = {values[point]:.4g}. "
            f"Try TIMESTEP {smaller:.2g}; if that fails too, check the size of the stimulus and the units "
            f"({population.cell.units}), and refine the mesh"
        )
