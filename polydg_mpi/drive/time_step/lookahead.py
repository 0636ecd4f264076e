"""What the data will do, read from their formulas, so that automatic steps jump over nothing. All is collective.

An estimate of the error sees only the times that a step samples. So steps end where a datum switches, and are short
enough to sample each pulse.
"""

from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.semidiscrete import Semidiscrete
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.tree import postorder
from polydg_mpi.problem.settings import Time
from polydg_mpi.solvers.systems import add_weighted
from polydg_mpi.space.pulses import step_windows, switch_times

_STAGES = 4  # a step samples this finely, so it may be this many resolving steps long
_BLIND_STEPS = 200
_NEGLIGIBLE, _MOST_SAMPLES = 1e-2, 24


class Lookahead:
    """Times that differ by less than `slack` count as one."""

    def __init__(self, equations: Semidiscrete, span: Time) -> None:
        self._equations, self._span, simulation = equations, span, equations.simulation
        length = span.stop - span.start
        self.slack = max(1e-13 * length, 256 * np.spacing(max(abs(span.start), abs(span.stop))))
        self._fields = [field for field in simulation.model.data if field.varies_in_time]
        self._switches, self._known_until = switch_times(self._fields, span.start, span.stop)
        self._has_switches = bool(len(self._switches)) or self._known_until < span.stop
        self._windows = step_windows(self._fields, simulation.part.facts.places, span.start, span.stop)
        for field in self._fields:
            if any(node.operation == "call" and "t" in node.variables for node in postorder(field.expressions)):
                self._windows = np.column_stack(
                    [self._windows, [span.start, span.stop, length / _BLIND_STEPS / _STAGES]]
                )
                simulation.monitor.notice(
                    f"{next(iter(field.origins.values()))} is a function whose pulses cannot be foreseen, so no step "
                    f"is longer than {length / _BLIND_STEPS:g}. Write it as an expression, or with NumPy's functions"
                )
                break

    def next_landing(self, time: float, until: float) -> float:
        """The first switch after this time, or `until` if none comes before that."""
        while (later := self._switches[self._switches > time + self.slack]).size == 0 and self._known_until < until:
            self._switches, self._known_until = switch_times(self._fields, self._known_until, self._span.stop)
        return float(later[0]) if later.size and later[0] < until - self.slack else until

    def longest_step(self, time: float) -> float:
        """The longest step from this time that resolves the data."""
        starts, ends, steps = self._windows
        return float(np.maximum(starts - time, _STAGES * steps)[ends > time + self.slack].min(initial=np.inf))

    def inside(self, times: Floats) -> list[float]:
        """The times of a step's stages, with its ends moved inwards, so that they see a switch from their own side."""
        length = times[-1] - times[0]
        nudge = min(max(1e-8 * length, 2 * self.slack), length / 8) * self._has_switches
        return [times[0] + nudge, *times[1:-1], times[-1] - nudge]

    def negligible(self, time: float) -> Floats:
        """(component,) norms that are small beside what the data will bring after this time.

        Without them, the tail of a pulse would be followed from 1e-300 on.
        """
        times, responses = self._responses
        return _NEGLIGIBLE * responses[times > time].max(axis=0, initial=0.0)

    @cached_property
    def _responses(self) -> tuple[Floats, Floats]:
        """(sample,) times, and (sample, component) lower estimates of the norms that the data bring about then."""
        equations, span, simulation = self._equations, self._span, self._equations.simulation
        starts, ends, steps = self._windows[:, np.argsort(self._windows[2], kind="stable")[: _MOST_SAMPLES // 3]]
        marks = np.unique([*np.linspace(span.start, span.stop, 5), *self._switches[: _MOST_SAMPLES // 3]])
        times = np.concatenate([starts, (starts + ends) / 2, (marks[1:] + marks[:-1]) / 2])
        durations, responses = (
            np.concatenate([steps, steps, np.diff(marks) / 2]),
            np.zeros((len(times), len(equations.mass))),
        )
        for response, time, duration in zip(responses, times, durations):
            try:
                supply = equations.load(time) - equations.apply(simulation.zeros(), time)
            except InputError:  # the data have no value at 0, so the solution does not start from there
                break
            resistance = equations.mass / duration
            for matrix, test, _ in equations.couplings(time):
                add_weighted(resistance, test, np.abs(matrix.diagonal[:, 0, 0]))
            response[:] = simulation.norms(supply / np.where(resistance > 0, resistance, np.inf)[:, :, None])
        return times, responses
