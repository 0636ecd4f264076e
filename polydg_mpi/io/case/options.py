"""How a case is to be solved, and what is to be recorded."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, shortened
from polydg_mpi.io.case.values import Values, split_options
from polydg_mpi.mesh.model import Tag
from polydg_mpi.names import a_problem
from polydg_mpi.problem.fitting import require_scheme
from polydg_mpi.problem.settings import (
    Adapt,
    Output,
    Settings,
    Time,
    check_degree,
)
from polydg_mpi.problem.statement import Labelled

T = TypeVar("T", Adapt, Output, Settings, Time)
Readers = dict[str, tuple[str, Callable[[Line], Any]]]
"""keyword → the attribute that it sets, and how its line is read."""


def _changed(target: T, line: Line, **changes: Any) -> T:
    """The objects check themselves, so changing them line by line finds the line that is at fault."""
    with line.blamed():
        return replace(target, **changes)


def _filled(target: T, deck: Deck, readers: Readers) -> T:
    for line in deck.all(*readers):
        attribute, read = readers[line.keyword]
        target = _changed(target, line, **{attribute: read(line)})
    return target


def build_settings(deck: Deck, values: Values, petsc_options: Sequence[str]) -> Settings:
    def number_or_auto(line: Line) -> float | None:
        return None if line.name().lower() == "auto" else values.number(line)

    readers: Readers = {
        "NPOLY": ("npoly", values.whole),
        "METHOD": ("method", Line.name),
        "PENALTY": ("penalty", number_or_auto),
        "BASIS": ("basis", Line.name),
        "SOLVER": ("solver", Line.name),
        "TOL": ("tolerance", number_or_auto),
        "ADAPT": ("adapt", lambda line: _adapt(line, values)),
        "ACCURACY": ("accuracy", values.number),
        "ESTIMATE": ("estimate", lambda line: _switch(line, values)),
    }
    time = _time(deck, values) if deck.kind.timed else None
    return _filled(
        Settings(degree=_degrees(deck, values), time=time, petsc_options=tuple(petsc_options)), deck, readers
    )


def _switch(line: Line, values: Values) -> bool:
    if (value := values.whole(line)) not in (0, 1):
        line.misused(f"{value} is neither 0 nor 1")
    return bool(value)


def _degree(line: Line, values: Values) -> int:
    return check_degree(values.whole(line), f"{line.origin}: the degree")


def _degrees(deck: Deck, values: Values) -> dict[Tag, Labelled]:
    general = deck.one("DEGREE")
    default = Labelled(_degree(general, values), general.origin) if general else Labelled(1, "the default DEGREE")
    degrees: dict[Tag, Labelled] = {"all": default}
    for line in deck.all("MATE"):
        word, rest = line.split()
        further = [values.number(replace(line, text=text)) for text in rest.text.split()]
        if len(further) not in (0, 5):
            line.misused(
                f"the degree is followed by {len(further)} numbers, where LYMPH3D has five, which are optional"
            )
        overridden = general and general.overrides and not line.overrides
        degree = default.value if overridden else _degree(replace(line, text=word), values)
        if general and line.subject == "all" and not overridden and not line.overrides:
            deck.monitor.notice(f"{general.origin} is not used, since {line.origin} sets the degree of all materials")
        degrees[line.subject] = deck.labelled(degree, line)
    return degrees


def _time(deck: Deck, values: Values) -> Time:
    reason = f"{a_problem(deck.problem)} needs it"
    step_line = (
        deck.one("TIMESTEP") if deck.one("ACCURACY") or deck.kind._has_inertia else deck.required("TIMESTEP", reason)
    )
    stop_line = deck.required("STOPTIME", reason)
    start = values.number(start_line) if (start_line := deck.one("STARTIME")) else 0.0
    stop = values.number(stop_line)
    with stop_line.blamed():
        time = Time(None, stop, start)
    if step_line and step_line.split()[0].lower() == "auto" and "auto" not in values.constants:
        rest = step_line.split()[1]
        time = _changed(time, step_line, step="auto", tolerance=values.number(rest) if rest.text else None)
    elif step_line:
        time = _changed(time, step_line, step=values.number(step_line))
    if line := deck.one("SCHEME"):
        name, rest = replace(line, text=line.name().replace("=", " ")).split()
        with line.blamed():
            require_scheme(deck.kind, name)
        time = _changed(time, line, scheme=name)
        if time.scheme == "theta":
            time = _changed(time, line, theta=values.number(rest))
        elif rest.text:
            line.misused(f"{time.scheme} takes no number")
    return time


def _adapt(line: Line, values: Values) -> Adapt:
    def word_or_number(option: Line) -> str | float:
        return (
            option.text
            if option.text.isalpha() and option.text.lower() not in values.constants
            else values.number(option)
        )

    readers: Readers = {
        "every": ("every", values.whole),
        "indicator": ("indicator", Line.name),
        "threshold": ("threshold", word_or_number),
        "tol": ("tolerance", values.number),
    }
    head, options = split_options(line)
    adapt = Adapt(_degree(head, values))
    for name, option in options.items():
        if name.lower() not in readers:
            line.misused(f"there is no option '{shortened(name)}'")
        if sum(other.lower() == name.lower() for other in options) > 1:
            line.fail(f"{name} is given twice. Keep one")
        attribute, read = readers[name.lower()]
        adapt = _changed(adapt, line, **{attribute: read(option)})
    return adapt


def build_output(deck: Deck, values: Values, out: str | Path | None, restart: bool) -> Output:
    def mesh_folder(line: Line) -> Path:
        if out is None:
            return line.path()
        written = Path(os.path.normpath(line.name()))
        return Path(out, *(part for part in written.parts[-1 if written.anchor else 0 :] if part not in ("..", "/")))

    readers: Readers = {
        "MONFILE": ("folder", Line.path if out is None else lambda line: Path(out)),
        "MPIFILE": ("mesh_folder", mesh_folder),
        "SAVEOUT": ("save_fields", lambda line: _switch(line, values)),
        "TMONITOR": ("every", values.whole),
        "TOUTPUT": ("interval", values.number),
        "ACTIVATION": ("activation", values.number),
        "RESTART": ("checkpoint_interval", values.number),
        "BKPFILE": ("checkpoint_folder", Line.path),
    }
    if restart and not deck.kind.timed:
        deck.monitor.notice("--restart is not used: a steady problem has no checkpoints")
    names = {name: line for line in deck.all("OUTPUT") for name in line.name().replace(",", " ").split()}
    output = Output(
        folder=deck.path.parent / "results" if out is None else Path(out),
        fields=tuple(Labelled(name, line.origin) for name, line in names.items()),
        probes={str(line.subject): Labelled(values.point(line), line.origin) for line in deck.all("PROBE")},
        restart=restart and deck.kind.timed,
    )
    return _filled(output, deck, readers)
