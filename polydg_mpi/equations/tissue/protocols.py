"""Stimuli and electrodes as a user states them, and how the lines STIMULUS, PREPACE and ECG are read."""

import math
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, shortened
from polydg_mpi.io.case.values import Values, split_options
from polydg_mpi.problem.statement import Data


def _require_number(name: str, value: Any, positive: bool = True) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and (float(value) > 0 or not positive)):
        raise InputError(f"{name} is {value!r}. Give a number{' above 0' * positive}")


@dataclass(frozen=True)
class Stimulus:
    """Pulses of current across the cells' membranes.

    Attributes:
        region: a condition on the position, or any factor of it.
        amplitude: the current per volume, as a source has it.
        duration, start: the length of each pulse, and the onset of the first.
        period, count: the time between the onsets of a train, and their number. Without a count it has no end.
        s2: the time from the last of those onsets to that of one further pulse.
    """

    region: Data = 1.0
    _: KW_ONLY
    amplitude: float
    duration: float
    start: float = 0.0
    period: float | None = None
    count: int | None = None
    s2: float | None = None

    def __post_init__(self) -> None:
        _require_number("the amplitude", self.amplitude, False)
        _require_number("the start", self.start, False)
        _require_number("the duration", self.duration)
        for name, interval in (("the period", self.period), ("s2", self.s2)):
            if interval is not None:
                _require_number(name, interval)
                if interval <= self.duration:
                    raise InputError(f"{name}, {interval:g}, is within the duration, so pulses overlap. Lengthen it")
        if self.count is not None and not (isinstance(self.count, Integral) and self.count > 0):
            raise InputError(f"the count is {self.count!r}. Give a whole number above 0")
        if self.period is None and (self.count or 1) > 1:
            raise InputError(f"{self.count} pulses need the time between them. Give a period")
        if self.period is not None and self.count is None and self.s2 is not None:
            raise InputError("s2 follows the last pulse of a train, and this one has no end. Give a count")


@dataclass(frozen=True)
class Electrode:
    """The point `at` which an ECG is recorded, in an endless medium of the conductivity `bath`."""

    at: Sequence[float]
    bath: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.at, str) or not isinstance(self.at, Collection) or len(self.at) not in (2, 3):
            raise InputError(f"{self.at!r} is no point. Give two or three coordinates")
        for coordinate in self.at:
            _require_number("a coordinate", coordinate, False)
        _require_number("the bath's conductivity", self.bath)


def _options(line: Line, values: Values, needed: Sequence[str], optional: Sequence[str]) -> tuple[Line, dict[str, Any]]:
    """What stands before the options, and their numbers by name."""
    head, options = split_options(line)
    numbers: dict[str, Any] = {}
    for name, option in options.items():
        if name.lower() not in (*needed, *optional):
            line.misused(f"there is no option '{shortened(name)}'")
        if name.lower() in numbers:
            line.fail(f"{name} is given twice. Keep one")
        numbers[name.lower()] = values.whole(option) if name.lower() == "count" else values.number(option)
    if missing := [name for name in needed if name not in numbers]:
        line.misused(f"{missing[0]}= is missing")
    return head, numbers


def read_stimulus(line: Line, deck: Deck, values: Values) -> Stimulus:
    region, numbers = _options(line, values, ("amplitude", "duration"), ("start", "period", "count", "s2"))
    if not region.text or region.text[0] in "<>=*/^" or str(line.subject)[0] == "(":
        line.misused("it needs a name, and then a region such as x < 1, or 1 for everywhere")
    formula = values.scalar(region)
    with line.blamed():
        return Stimulus(formula, **numbers)


def read_prepacing(line: Line, deck: Deck, values: Values) -> Stimulus:
    stray, numbers = _options(line, values, ("amplitude", "duration", "period", "count"), ())
    if stray.text:
        line.misused(f"'{shortened(stray.text)}' is not name=value")
    with line.blamed():
        return Stimulus(**numbers)


def read_electrode(line: Line, deck: Deck, values: Values) -> Electrode:
    place, numbers = _options(line, values, (), ("bath",))
    point = values.point(place)
    with line.blamed():
        return Electrode(point, **numbers)
