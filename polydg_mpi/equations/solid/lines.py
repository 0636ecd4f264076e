"""How the lines ELAS, BIOT, ROLL, PRES, ABSO, POINT and PLANE are read."""

from collections.abc import Collection
from typing import Any

from polydg_mpi.expressions.tree import Expression
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, shortened
from polydg_mpi.io.case.tables import read_history
from polydg_mpi.io.case.values import Values, split_options
from polydg_mpi.problem.solid_statement import (
    Absorbing,
    Fluid,
    Material,
    PlaneWave,
    PointSource,
    Pressure,
    Roller,
    ricker,
)

_HISTORY = ("ricker", "delay", "table", "history")


def _options(line: Line, names: Collection[str], required: Collection[str] = ()) -> dict[str, Line]:
    """Its name=value pairs, by the name as `names` spells it."""
    stray, options = split_options(line)
    if stray.text:
        line.misused(f"'{shortened(stray.text)}' is not name=value")
    found, spelled = dict[str, Line](), {name.lower(): name for name in names}
    for name, option in options.items():
        if name.lower() not in spelled:
            line.fail(f"there is no option '{shortened(name)}'. Use {', '.join(names)}")
        if found.setdefault(spelled[name.lower()], option) is not option:
            line.fail(f"{name} is given twice. Keep one")
        if not option.text:
            line.fail(f"{name} has no value. Give one after the =")
    for name in (name for name in required if name not in found):
        line.misused(f"{name} is missing")
    return found


def read_material(line: Line, deck: Deck, values: Values) -> Material:
    options = _options(line, ("E", "nu", "lambda", "mu", "vp", "vs", "rho", "plane"))
    plane = options.pop("plane").name() if "plane" in options else "strain"
    constants = {name.replace("lambda", "lambda_"): values.scalar(option) for name, option in options.items()}
    with line.blamed():
        return Material(plane=plane, **constants)


def read_fluid(line: Line, deck: Deck, values: Values) -> Fluid:
    options = _options(line, ("alpha", "storage", "permeability"), ["permeability"])
    permeability = values.tensor(options.pop("permeability"))
    return Fluid(permeability=permeability, **{name: values.scalar(option) for name, option in options.items()})


def read_roller(line: Line, values: Values) -> Roller:
    return Roller(values.scalar(line) if line.text else None)


def read_pressure(line: Line, values: Values) -> Pressure:
    return Pressure(values.scalar(line))


def read_absorbing(line: Line, values: Values) -> Absorbing:
    if line.text:
        line.misused("it takes no value")
    return Absorbing()


def read_point_source(line: Line, deck: Deck, values: Values) -> PointSource:
    options = _options(line, ("at", "force", "moment", *_HISTORY), ["at"])
    arrays = {name: _numbers(values.tensor(options[name], ())) for name in options.keys() - {*_HISTORY}}
    return PointSource(history=_history(line, options, deck, values), **arrays)


def read_plane_wave(line: Line, deck: Deck, values: Values) -> PlaneWave:
    options = _options(line, ("direction", "amplitude", *_HISTORY), ["direction", "amplitude"])
    arrays = {name: _numbers(values.tensor(options[name], ())) for name in ("direction", "amplitude")}
    return PlaneWave(history=_history(line, options, deck, values), **arrays)


def _numbers(tensor: Any) -> Any:
    return float(tensor.value) if isinstance(tensor, Expression) else [*map(_numbers, tensor)]


def _history(line: Line, options: dict[str, Line], deck: Deck, values: Values) -> Any:
    if len(options.keys() & {"ricker", "table", "history"}) != 1 or ("delay" in options and "ricker" not in options):
        line.fail("it needs one history in time. Give ricker=frequency [delay=time], or table=file, or history=formula")
    if "history" in options:
        return values.scalar(options["history"], ("t",))
    if "table" in options:
        return read_history(options["table"].existing_file("", deck.path.parent))
    frequency, delay = (values.number(options[name]) if name in options else None for name in ("ricker", "delay"))
    with line.blamed():
        return ricker(frequency or 0.0, delay)
