"""Stimuli as a source, and cells that have been paced before the run."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from operator import add
from typing import Any

import numpy as np

from polydg_mpi.equations.tissue.cells.catalogue import MODEL_NAMES
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.single_cell import find_spikes, simulate
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.protocols import Stimulus
from polydg_mpi.errors import InputError, SolverError
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import ZERO, Expression, apply, variable
from polydg_mpi.io.generated_code import remembered
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.statement import Labelled
from polydg_mpi.problem.tags import labelled


def stimulus_current(binder: Binder, stimuli: Any, excitable: Collection[int]) -> Field | None:
    """The sum of the stimuli, which are by name; None if there are none. The `excitable` materials have cells."""
    if not isinstance(stimuli, Mapping):
        raise InputError(f"stimuli is a {type(stimuli).__name__}. Give a dictionary from names to Stimulus(…)")
    total = None
    for name, value in stimuli.items():
        entry = labelled(value, f"stimuli[{name!r}]")
        stimulus = _stimulus(entry)
        region = binder.scalar(Labelled(stimulus.region, entry.origin), "stimulus", binder.zero) or binder.zero
        if region.varies_in_time:
            raise InputError(f"{entry.origin}: the region depends on t. Give a moving stimulus as a SOURCE")
        if all(region.formulas[tag].item() is ZERO for tag in excitable):
            binder.monitor.notice(f"{entry.origin} is not used, since its region is 0 in all materials that have cells")
        own = region.map(partial(apply, "*", stimulus.amplitude * _pulses(stimulus)))
        # Checkpoints know the sum alone, so that a continued run may add a later stimulus.
        total = binder.given["stimulus"] = total.map(add, own) if total else own
    return total


def _stimulus(entry: Labelled) -> Stimulus:
    if not isinstance(entry.value, Stimulus):
        raise InputError(f"{entry.origin} is no stimulus. Give Stimulus(…)")
    return entry.value


def _pulses(stimulus: Stimulus) -> Expression:
    """1 during each pulse, else 0."""
    t, start, duration, period = variable("t"), stimulus.start, stimulus.duration, stimulus.period
    last = start + (period or 0.0) * ((stimulus.count or 1) - 1)
    on = apply("<=", start, t)
    if period is None or stimulus.count:
        on *= apply("<", t, last + duration)
    if period is not None:
        on *= apply("<", apply("mod", t - start, period), duration)
    if stimulus.s2 is not None:
        on += apply("<=", last + stimulus.s2, t) * apply("<", t, last + stimulus.s2 + duration)
    return on


def prepaced(binder: Binder, membranes: dict[int, Membrane], prepacing: Any) -> dict[int, Membrane]:
    """The membranes, whose cell models start as a single cell ends after its material's train."""

    @cache
    def paced(membrane: Membrane, train: tuple[float, float, float, int], origin: str) -> CellModel:
        cell = membrane.cell
        arguments = (train[0] / (membrane.chi * membrane.cm), *train[1:], membrane.cm)
        binder.monitor.info(f"Pre-pacing a {cell.name} cell for {train[-1]} beats")
        try:
            compute = partial(_after_train, cell, *arguments)
            is_known = cell.fingerprint or cell.name in MODEL_NAMES  # nothing tells two users' functions apart
            fired, potential, *states = (
                remembered(repr((_identity(cell), arguments)), compute) if is_known else compute()
            )
        except (InputError, SolverError) as error:
            raise type(error)(f"{origin}: {error}") from None
        if fired < train[-1]:
            binder.monitor.notice(
                f"{origin}: the cell fired in {fired} of {train[-1]} beats. Raise the amplitude, or lengthen the period"
            )
        return replace(cell, initial_potential=potential, initial_states=np.array(states))

    assigned, trains = binder.materials.assign(prepacing, "prepacing"), {}
    for tag, entry in assigned.items():
        s = _stimulus(entry)
        if s.period is None or s.count is None or s.start or s.s2 or not (np.isscalar(s.region) and s.region == 1):
            raise InputError(
                f"{entry.origin} paces a single cell. Give a period and a count, and no region, start or s2"
            )
        if tag in membranes:
            trains[tag] = s.amplitude, s.duration, s.period, s.count
        elif not any(assigned.get(other) is entry for other in membranes):
            binder.monitor.notice(f"{entry.origin} is not used in material {tag}, which has no cells")
    if trains:
        table = dict.fromkeys(binder.facts.materials, (0.0,) * 4) | trains
        binder.given["pre-pacing"] = binder.table(table, "prepacing")
    return membranes | {
        tag: membranes[tag]._replace(cell=paced(membranes[tag], train, assigned[tag].origin))
        for tag, train in trains.items()
    }


def _identity(cell: CellModel) -> list[Any]:
    """What tells a model from any other, also from one that was derived from it under the same name."""
    u = cell.initial_potential * np.array([1.0, 0.55, 0.1])
    with np.errstate(all="ignore"):
        samples = np.vstack(cell.rates(u, np.outer(cell.initial_states, np.ones(3)))).tolist()
    start = [cell.initial_potential, *cell.initial_states.tolist()]
    return ["prepaced", cell.name, cell.fingerprint, cell.parameters, start, samples]


def _after_train(cell: CellModel, rate: float, duration: float, period: float, count: int, cm: float) -> list[float]:
    """The number of beats in which the cell fired, and then u and the states one period after the last onset."""
    fired, potential, states = 0, cell.initial_potential, cell.initial_states
    for _ in range(count):
        trace = simulate(cell, period, cell.suggested_timestep, lambda t: rate * (t < duration), potential, states, cm)
        fired += any(spike.activation for spike in find_spikes(trace.times, trace.potential, cell.spike_threshold))
        potential, states = float(trace.potential[-1]), trace.states[:, -1]
    return [fired, potential, *states.tolist()]
