"""The integrator of SCHEME eikonal: the reaction–eikonal model without diffusion.

The arrivals and the beats are known before the first step, so a step only looks u up at the points of the elements'
small rules, and projects it. Its length is that of the records, and has no part in the accuracy.
Neic et al., J. Comput. Phys. 346 (2017).
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.limiter import shrinking_factors
from polydg_mpi.drive.records import Archived
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.cells.cable import plane_wave
from polydg_mpi.equations.tissue.eikonal.arrivals import Arrivals
from polydg_mpi.equations.tissue.eikonal.beats import Cells, Excitation
from polydg_mpi.equations.tissue.eikonal.medium import Medium
from polydg_mpi.equations.tissue.eikonal.stimuli import Stimuli
from polydg_mpi.equations.tissue.eikonal.tiles import Tiles
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings, Time
from polydg_mpi.problem.tags import per_material
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.locate import holders


class EikonalSteps(Integrator):
    """The levels are plain projections, whose moments are right; only the `result` is limited."""

    def __init__(self, simulation: Simulation, span: Time, membranes: Mapping[int, Membrane]) -> None:
        super().__init__(simulation, span)
        part, comm, self.length = simulation.part, simulation.comm, span.actual_step
        with comm.together():
            self._excitations, self._kinds = _excitations(simulation, span, membranes)
        speeds = {tag: self._excitations[self._kinds[tag]].wave.speed for tag in membranes}
        capacities = {tag: membrane.chi * membrane.cm for tag, membrane in membranes.items()}
        tiles, transport = Tiles(part, membranes), simulation.model.transports["u"]
        medium, kinds = (
            Medium(tiles, transport.diffusion, speeds, capacities),
            per_material(self._kinds, tiles.materials),
        )
        stimuli = Stimuli(medium, self._excitations, kinds, per_material(capacities, tiles.materials))
        volleys = list(stimuli.volleys(transport.source, span.start, span.stop))
        if not volleys:
            simulation.monitor.notice("Under SCHEME eikonal only a pulse of SOURCE starts a wave, and there is none")
        for tag in sorted((transport.materials or self._kinds.keys()) - membranes.keys()):
            simulation.monitor.notice(
                f"Under SCHEME eikonal u stays at rest in material {tag}, which has no cells, so an ECG would see a "
                f"current across its border. Add DIFF {tag} 0"
            )
        self.arrivals = Arrivals(medium, volleys, self._excitations, kinds, span.stop, simulation.monitor)
        simulation.monitor.info(
            "Reaction–eikonal model: arrival times fire cells that are not coupled. The mesh's edges are cut into "
            f"{self.arrivals.lattice.level} for those times, and their last change was {abs(self.arrivals.error):.1%}"
        )
        self._notice_restless()
        self._points = simulation.rules.on()
        places, own = self._points.patches.flat_points.T, self._points.patches.tiles
        found = own if part.facts.simplicial else holders(part, places)
        self.cells = self.cells_at(np.where(found < 0, own, found), places)
        self._rest = min(own.rest[0] for own in self._excitations)
        traces = [own.rest[:1] for own in self._excitations] + [f.beats.potentials for f in self.cells.firings]
        self._range = comm.min(min(u.min() for u in traces)), comm.max(max(u.max() for u in traces))

    def cells_at(self, tiles: Ints, points: Floats) -> Cells:
        """Those at (point, axis) points in these (point,) tiles, with all their beats. Collective."""
        with self.simulation.comm.together():
            kinds = per_material(self._kinds, self.simulation.part.materials[tiles])
            cells = Cells(self._excitations, kinds, self.span.stop)
            for times in self.arrivals.at(tiles, points):
                cells.fire(times)
            cells.complete()
        return cells

    def potentials(self, cells: Cells) -> Floats:
        """(point,) their present u. Where there are no cells, it is that of rest."""
        u = cells.values(self.time)
        return np.where(cells.kinds < 0, self._rest, u) if -1 in self._kinds.values() else u

    @property
    def has_finished(self) -> bool:
        return self.count >= self.span.steps

    def start(self) -> None:
        self.levels = [self._level()]

    def advance(self, until: float = np.inf) -> None:
        self.count += 1
        self.time = self.span.start + self.count * self.length
        self.levels = [self._level(), self.levels[0]]

    def restore(self, archived: Archived) -> None:
        super().restore(archived)
        self.time = self.span.start + self.count * self.length

    def result(self) -> Floats:
        """With each element's polynomial shrunk towards its mean, until it is within the range of the cells' beats."""
        x, (low, high), (lattice, reach) = self.levels[0].copy(), self._range, self._shown
        u, scales = x[0], self.simulation.space.scales[: x.shape[1]]
        means, swings = u[:, 0] * scales, np.sqrt(np.einsum("ei,ei->e", u[:, 1:], u[:, 1:])) * reach * scales
        elements = np.flatnonzero(swings > np.maximum(np.minimum(means - low, high - means), 1e-12 * (high - low)))
        if len(elements):
            (lowest, highest), own = lattice.extremes(u, elements), means[elements]
            rooms = np.maximum([own - low, high - own], 0)
            u[elements, 1:] *= shrinking_factors(rooms, np.array([own - lowest, highest - own]))[:, None]
        return x

    def state(self, name: str) -> Floats:
        return self._points.moments(self.cells.values(self.time, name))

    def facts(self) -> dict[str, Any]:
        arrivals = self.arrivals
        return {"eikonal": {"cuts": arrivals.lattice.level, "change": arrivals.error, "waves": len(arrivals.waves)}}

    @cached_property
    def _shown(self) -> tuple[Lattice, Floats]:
        lattice = self.simulation.lattice()
        return lattice, lattice.largest_swings()

    def _notice_restless(self) -> None:
        simulation, first = self.simulation, self.arrivals.waves[:1]
        latest = simulation.comm.max(max((t[t < np.inf].max(initial=-np.inf) for t in first), default=-np.inf))
        wait = max(min(latest, self.span.stop) - self.span.start, 0.0)
        for own in self._excitations:
            if (time := own.fires_alone(wait)) < np.inf:
                simulation.monitor.notice(
                    f"Cells of {own.cell.name} would fire by themselves at t = {self.span.start + time:.4g}, but "
                    "SCHEME eikonal holds them at their initial values until the wave comes. Start them at rest"
                )

    def _level(self) -> Floats:
        return self._points.moments(self.potentials(self.cells))[None]


def require_fitting(model: Model, settings: Settings, forcing: Mapping[str, Field]) -> None:
    """Refuse what the reaction–eikonal model cannot take."""
    if "u" not in model.transports:
        raise InputError(
            "SCHEME eikonal is for PROBLEM monodomain. Use that, with DIFF = DIFI · DIFE/(DIFI + DIFE) along each axis"
        )
    transport = model.transports["u"]
    is_insulated = all(not c.prescribes_value and c.value.is_zero for c in transport.conditions)
    for cause, holds in {
        "ADAPT": settings.adapt,
        "ACCURACY": settings.accuracy,
        "EXACT": model.exact,
        "SOURCE for a state": forcing,
        "data that depend on u": model.is_nonlinear,
        "conductivity that changes in time": transport.diffusion.varies_in_time,
        "boundary condition but zero flux": not is_insulated,
        "periodic sides": model.binder.facts.periodic,
    }.items():
        if holds:
            raise InputError(f"SCHEME eikonal takes no {cause}. Leave that out, or use SCHEME cn")


def _excitations(
    simulation: Simulation, span: Time, membranes: Mapping[int, Membrane]
) -> tuple[list[Excitation], dict[int, int]]:
    """The different ones, and by material the number of its own, or −1."""
    found: dict[tuple[Any, ...], Excitation] = {}
    kinds = dict.fromkeys(simulation.part.facts.materials, -1)
    for tag, membrane in membranes.items():
        cell, usual = membrane.cell, (membrane.cell.initial_potential, *membrane.cell.initial_states.tolist())
        values = list(usual)
        for row, name in enumerate(("u", *cell.state_names)):
            if field := simulation.model.initial.get(name):
                if not (formula := field.formulas[tag].item()).is_number:
                    raise InputError(
                        f"{field.origins[tag]}: under SCHEME eikonal, {name} starts from one number in each material. "
                        "Give that, and start the wave with a pulse of SOURCE"
                    )
                values[row] = float(formula.value)
        if (key := (cell, membrane.cm, *values)) not in found:
            if tuple(values) != usual:
                cell = replace(cell, initial_potential=values[0], initial_states=np.array(values[1:]))
            if (wave := plane_wave(cell, membrane.cm)) is None:
                raise InputError(
                    f"{cell.name} in material {tag} carries no wave from its initial values, so SCHEME eikonal has no "
                    f"speed for it. Start it at rest, or use CELL {tag} none or SCHEME cn"
                )
            found[key] = Excitation(cell, membrane.cm, wave, span.stop - span.start)
        kinds[tag] = list(found).index(key)
    return list(found.values()), kinds
