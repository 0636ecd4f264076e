"""Whether each pulse of the source starts a beat, judged by the elements' means of u.

An element *fires* when its mean rises through the middle of an upstroke. A pulse has *reached* the elements that have
fired since its onset and are joined to its region through others that have. It has *spread* if these still grew well
after it, or have no cells left to grow into. It has *captured* if it has spread, or if one of them fired from rest and
stayed excited: a response that the current alone has forced does neither.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived, pack, unpack
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.scales import Scales
from polydg_mpi.expressions.field import Field
from polydg_mpi.jit import kernel
from polydg_mpi.problem.settings import Time
from polydg_mpi.space.pulses import switch_times
from polydg_mpi.terms.load_in_time import LoadTerm, load_terms
from polydg_mpi.terms.loads import volume_load

_MIDDLE = 0.55  # of a beat's height: −20 mV
_OFF = 1e-3  # of a source's greatest size
_MOST_SAMPLES = 100_000
_MOST_NOTICES = 3
_FIRED, _RESTED, _SLOPE = range(3)


@dataclass(eq=False)
class Pulse:
    """`captured` and `spread` are None until they are known. It is next judged at the time `due`."""

    start: float
    end: float
    term: LoadTerm
    is_outside: bool
    """Whether its current is extracellular, and so may excite any cell."""
    due: float = -np.inf
    refractory: bool | None = None
    captured: bool | None = None
    spread: bool | None = None


_SAVED = ("due", "refractory", "captured", "spread")


class Capture(Observer):
    """Gives a notice for a pulse that captures nothing, and lists all in the summary's `stimuli`. All is collective."""

    def __init__(self, integrator: Integrator, scales: Scales) -> None:
        self._integrator, self._simulation, self._scales = integrator, integrator.simulation, scales
        self._stop = integrator.span.stop
        self._level, self._cells = scales.rest + _MIDDLE * scales.height, np.isfinite(scales.height)
        self._everything, self._loads = np.arange(len(self._cells)), dict[LoadTerm, Floats]()
        self._history = np.outer([-np.inf, -np.inf, 0.0], np.ones(len(self._cells)))
        """(3, element) when each last fired, when it was last at rest, and the slope of its mean."""
        sources = [transport.source for transport in self._simulation.model.transports.values()]
        inner = load_terms(sources[0]) if self._simulation.comm.any(self._cells.any()) else []
        outer = load_terms(sources[1]) if sources[1:] and self._simulation.comm.any(self._cells.any()) else []
        self.pulses = [Pulse(*ends, term, False) for term in inner for ends in _intervals(term, integrator.span)]
        known = {(pulse.start, pulse.end) for pulse in self.pulses}
        for term in outer:
            self.pulses += [Pulse(*ends, term, True) for ends in _intervals(term, integrator.span) if ends not in known]
        self.pulses.sort(key=lambda pulse: pulse.start)
        self._open = list(self.pulses)

    @property
    def captured(self) -> bool | None:
        """Whether any pulse has captured; None if there is none, or one is still in doubt. Final after `summarise`."""
        verdicts = [pulse.captured for pulse in self._begun()]
        return True if any(verdicts) else False if verdicts and None not in verdicts else None

    def is_driven(self, time: float) -> bool:
        """Whether a pulse that has an end is on, or has only just ended."""
        return any(pulse.start < time < pulse.end + self._scales.delay / 5 < np.inf for pulse in self.pulses)

    def observe(self, integrator: Integrator) -> None:
        if not self._open:
            return
        limits = self._simulation.space.scales, self._level, self._scales.quiet
        for start, length, elements, old, new in integrator.stretches():
            chosen = self._everything if elements is None else elements
            _follow(chosen, old, new, float(start + length), float(length), *limits, self._history)
        for pulse in [pulse for pulse in self._open if pulse.start < integrator.time >= pulse.due]:
            if pulse.refractory is None:
                self._begin(pulse)
            else:
                self._judge(pulse, False)

    def save(self, archive: Archive) -> None:
        begun = (pulse for pulse in self.pulses if pulse.refractory is not None)
        archive.header["pulses"] = [[pulse.start, *(getattr(pulse, name) for name in _SAVED)] for pulse in begun]
        archive.records["firing"] = pack(np.ones_like(self._everything), self._history)

    def restore(self, archived: Archived) -> None:
        """The pulses that began before a checkpoint that does not know them are not judged."""
        saved, slack = list(archived.header.get("pulses", ())), self._scales.delay / 10  # from format version 5 on
        if "firing" in archived.records:
            self._history = unpack(archived.records["firing"], 3)
        for pulse in (pulse for pulse in self.pulses if pulse.start < archived.time):
            if row := next((row for row in saved if abs(row[0] - pulse.start) <= slack), None):
                saved.remove(row)
                vars(pulse).update(zip(_SAVED, row[1:]))
            if row is None or pulse.spread is not None:
                self._open.remove(pulse)
            if pulse.captured is False:
                self._report(pulse)

    def summarise(self, summary: dict[str, Any]) -> None:
        for pulse in [pulse for pulse in self._open if pulse.refractory is not None]:
            self._judge(pulse, True)
        if begun := self._begun():
            summary["stimuli"] = [{"time": p.start, "captured": p.captured, "spread": p.spread} for p in begun]
        if (failures := sum(pulse.captured is False for pulse in begun)) > _MOST_NOTICES:
            self._simulation.monitor.notice(
                f"In all, {failures} of {len(begun)} stimuli captured nothing. The summary lists them under `stimuli`"
            )

    def _begun(self) -> list[Pulse]:
        return [pulse for pulse in self.pulses if pulse.refractory is not None]

    def _shares(self, pulse: Pulse) -> Floats:
        """(element,) the charge that depolarises the cells, up to a factor. One that enters elsewhere may reach any."""
        simulation, term, middle = self._simulation, pulse.term, (pulse.start + min(pulse.end, self._stop)) / 2
        if term.moving or term not in self._loads:
            with simulation.comm.together():
                self._loads[term] = simulation.space.integrals(volume_load(simulation.space, term.datum, middle))
        charges = self._loads[term] * (np.sign(term.factors(middle)) or 1)
        charges = np.abs(charges) if pulse.is_outside else np.maximum(charges, 0)
        if not pulse.is_outside and simulation.comm.any(charges[self._cells].any()):
            return self._cells * charges
        return self._cells * simulation.part.element_volumes * simulation.comm.any(charges.any())

    def _begin(self, pulse: Pulse) -> None:
        shares, delay, (fired, rested, _) = self._shares(pulse), self._scales.delay, self._history
        busy = (rested < pulse.start - self._integrator.length) & (fired > -np.inf) & (fired <= pulse.start)
        total, refractory = self._simulation.comm.sum(np.array([shares.sum(), shares[busy].sum()]))
        if total > 0:
            pulse.refractory, pulse.due = bool(refractory > total / 2), min(pulse.end, pulse.start + delay) + 2 * delay
        elif pulse.term.moving or pulse.end == np.inf or self._simulation.comm.any(self._loads[pulse.term].any()):
            self._open.remove(pulse)  # it is off, or only hyperpolarises
        else:
            pulse.refractory = pulse.captured = pulse.spread = False
            self._open.remove(pulse)
            self._report(pulse)

    def _judge(self, pulse: Pulse, is_last: bool) -> None:
        simulation, time, delay = self._simulation, self._integrator.time, self._scales.delay
        (fired, rested, slopes), comm, shares = self._history, simulation.comm, self._shares(pulse)
        region = shares > _OFF * comm.max(shares.max(initial=0.0))
        reached = region & (since := fired > pulse.start)
        while comm.any((grown := (around := self._with_neighbours(reached)) & since & ~reached).any()):
            reached |= grown
        excited = self._integrator.levels[0][0][:, 0] / simulation.space.root_volumes > self._level
        signs = (
            reached,
            reached & (fired > min(pulse.end, pulse.start + delay) + delay),
            around & self._cells & ~reached,
            reached & excited & (rested >= pulse.start - delay),
            (around | region) & ~excited & (slopes > self._scales.quiet),
        )
        has_fired, is_late, has_room, is_held, is_rising = comm.max(np.array([int(s.any()) for s in signs])) > 0
        is_over = not is_rising and pulse.end < time and (is_last or time >= pulse.end + 2 * delay)
        pulse.due = time + delay
        if is_late or (has_fired and not has_room):
            pulse.captured = pulse.spread = True
        elif is_held and pulse.end < time:
            pulse.captured, pulse.spread = True, False if is_over and time >= pulse.end + 2 * delay else None
        elif is_over:
            pulse.captured, pulse.spread = bool(pulse.captured), False
        if pulse.spread is not None:
            self._open.remove(pulse)
        if pulse.captured is False:
            self._report(pulse)

    def _with_neighbours(self, marked: Bools) -> Bools:
        part = self._simulation.part
        pairs, everywhere = part.interfaces.pairs, part.halo.extend(marked.astype(np.int8)) > 0
        everywhere[pairs[:, everywhere[pairs].any(axis=0)]] = True
        return everywhere[: len(marked)]

    def _report(self, pulse: Pulse) -> None:
        cause = "it is probably too weak, too short or too small. Raise its amplitude or duration, or widen its region"
        if pulse.refractory:
            cause = "the tissue there was still refractory from an earlier beat. Give it later"
        elif not self._simulation.comm.any(self._shares(pulse).any()):
            cause = "its region holds no cells. Compare it with the mesh's coordinates and materials"
        message, monitor = f"The stimulus at t = {pulse.start:.6g} captured nothing: {cause}", self._simulation.monitor
        if sum(other.captured is False for other in self.pulses) <= _MOST_NOTICES and message not in monitor.notices:
            monitor.notice(message)


def _intervals(term: LoadTerm, span: Time) -> list[tuple[float, float]]:
    """The start and the end of each time in which the term may be on. One that outlasts the run has no end.

    A term that is no product of a function of time and one of space may be on between any two switches.
    """
    timed = term.datum if term.moving else Field({0: np.array(term.factor, object)}, {})
    switches = [float(f"{time:.12g}") for time in switch_times([timed], span.start, span.stop)[0]]
    levels = np.linspace(span.start, span.stop, 2 if term.moving else min(span.steps, _MOST_SAMPLES) + 1)
    edges = np.unique(np.append(levels, switches).clip(span.start, span.stop))
    # A switch on a time level would leave a sliver beside it.
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-10 * (span.stop - span.start)]
    if term.moving:
        return list(pairwise([*edges[:-1].tolist(), np.inf]))
    values = term.factors((edges[:-1] + edges[1:]) / 2) * np.ones(len(edges) - 1)
    signs = np.sign(values) * (np.abs(values) > _OFF * np.abs(values).max())
    changes = np.flatnonzero(np.diff(signs, prepend=np.nan, append=np.nan))
    ends = [*(float(f"{time:.12g}") for time in edges[changes[:-1]]), np.inf]
    return [(start, end) for start, end, sign in zip(ends, ends[1:], signs[changes[:-1]]) if sign]


@kernel
def _follow(
    elements: Ints,
    old: Floats,
    new: Floats,
    time: float,
    length: float,
    scales: Floats,
    level: Floats,
    quiet: Floats,
    history: Floats,
) -> None:
    """From the (group, mode) u at both ends of a stretch, which ends at this time."""
    for row, element in enumerate(elements):
        before, after = old[row, 0] * scales[element], new[row, 0] * scales[element]
        history[_SLOPE, element] = (after - before) / length if length > 0 else 0.0
        if after > level[element] and (before <= level[element] or length == 0):
            history[_FIRED, element] = time
        elif after <= level[element] and abs(history[_SLOPE, element]) <= quiet[element]:
            history[_RESTED, element] = time
