"""LYMPH3D's loads PLOX, FORX and SISM, and their FUNC. It only reads them; they mean what they do in SPEED."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from polydg_mpi.expressions.parse import parse
from polydg_mpi.expressions.tree import AXES, ZERO, Expression, apply, call, number, substitute, variable
from polydg_mpi.io.case.columns import notice_rest
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.keywords import LOADS
from polydg_mpi.io.case.lines import Line
from polydg_mpi.io.case.tables import read_history
from polydg_mpi.io.case.values import Values
from polydg_mpi.problem.solid_statement import PointSource
from polydg_mpi.problem.statement import Labelled

_RAMP = "(1 + erf(2 * b * (t - 2 * a) / a)) / 2"
_FORMULAS = {
    0: ("", "1"),
    1: ("ab", "(1 - 2 * a * (t - b)^2) * exp(-a * (t - b)^2)"),
    2: ("ab", "cos(pi * a * (t - b)) * exp(-(a * (t - b))^2 / 2)"),
    4: ("ab", "2 * a * (t - b) * (2 * a * (t - b)^2 - 3) * exp(-a * (t - b)^2)"),
    6: ("ab", "2 * pi * a * (t - b) * exp(-2 * (pi * a * (t - b))^2)"),
    8: ("a", "cos(2 * pi * a * t)"),
    9: ("a", "sin(2 * pi * a * t)"),
    13: ("ab", _RAMP),
    14: ("ab", "b * (1 - (1 + max(t, 0) / a) * exp(-max(t, 0) / a))"),
    50: ("ab", _RAMP),
}
"""FUNC's type → its columns and its formula. In type 50, the rise time of SISM takes the place of a."""
_TABLE = 3
_FOR_FORCES, _FOR_MOMENTS = (0, 1, 2, _TABLE, 4, 6, 8, 9, 13, 14), (0, 1, 2, 4, 6, 13, 14, 50)


def add_loads(deck: Deck, values: Values, data: dict[str, Any]) -> None:
    """They add up, also to the POINT and SOURCE lines that `data` already has."""
    functions, used = {line.subject: line for line in deck.all("FUNC")}, set()
    for index, line in enumerate(loads := deck.all(*LOADS), 1):
        if len(words := line.text.split()) != (count := 23 if line.keyword == "SISM" else 5):
            line.misused(f"it has {len(words)} numbers, and needs {count}")
        label = values.whole(replace(line, text=words[0]))
        columns = [values.number(replace(line, text=word)) for word in words[1:]]
        if label not in functions:
            line.fail(f"there is no function {label}. Add a line FUNC {label} type ..., such as FUNC {label} 0 for 1")
        used.add(label)
        history = partial(_history, functions[label], line, deck, values)
        if line.keyword.startswith("FOR"):
            _add_body_force(line, columns, history(), data)
            continue
        if line.keyword == "SISM":
            moment, delayed = _moment(line, columns), {"t": variable("t") - columns[19]}
            source = PointSource(at=columns[1:4], moment=moment, history=substitute(history(columns[21]), delayed))
        else:
            source = PointSource(at=columns[:3], force=_along(line, columns[3], 0.0), history=history())
        data.setdefault("point_sources", {})[f"{line.keyword} {index}"] = Labelled(source, line.origin)
    if idle := [line.origin for label, line in functions.items() if label not in used]:
        deck.monitor.notice(f"{', '.join(idle)}: not used, since no load has that function")
    if loads:
        deck.monitor.notice(
            f"the loads {' '.join(dict.fromkeys(line.keyword for line in loads))} act as in SPEED. LYMPH3D itself "
            "only reads them, and solves its built-in problem"
        )


def _along(line: Line, value: Any, zero: Any) -> list[Any]:
    return [value if axis == line.keyword[-1].lower() else zero for axis in AXES]


def _add_body_force(line: Line, columns: list[float], history: Expression, data: dict[str, Any]) -> None:
    """exp(−|x − centre|² / radius²), times the history."""
    *centre, radius = columns
    if not 1e-100 < abs(radius) < 1e100:
        line.fail(f"the radius is {radius:g}. Use a positive length, or PLO{line.keyword[-1]} for a point force")
    bell = apply("exp", -sum(((variable(axis) - at) / radius) ** 2 for axis, at in zip(AXES, centre)))
    earlier = data.get("source", Labelled(ZERO, line.origin))
    parts = (ZERO,) * 3 if earlier.value is ZERO else earlier.value
    if not (isinstance(parts, tuple) and len(parts) == 3 and all(isinstance(part, Expression) for part in parts)):
        line.fail(f"it adds to {earlier.origin}, which is no vector in 3D. Give that as [fx, fy, fz]")
    total = tuple(old + new for old, new in zip(parts, _along(line, bell * history, ZERO)))
    data["source"] = Labelled(total, earlier.origin)


def _moment(line: Line, columns: list[float]) -> list[list[float]]:
    """M₀ (s nᵀ + n sᵀ), for a fault whose corners all lie in its hypocentre."""
    remedy = "Write POINT name at=[x, y, z] moment=[[...], [...], [...]] history=formula"
    if columns[1:4] * 3 != columns[4:13]:
        line.fail(f"a fault with an area is not supported. {remedy} for each part of it")
    dyad = columns[20] * np.outer(columns[13:16], columns[16:19])
    return (dyad + dyad.T).tolist()


def _history(function: Line, load: Line, deck: Deck, values: Values, rise_time: float = 0.0) -> Expression:
    word, rest = function.split()
    kind, supported = (
        values.whole(replace(function, text=word)),
        _FOR_MOMENTS if load.keyword == "SISM" else _FOR_FORCES,
    )
    if kind not in supported:
        function.fail(
            f"the type {kind} is not supported for {load.keyword}. Use one of {', '.join(map(str, supported))}, or "
            "write the load as a POINT line, with history=formula or table=file"
        )
    if kind == _TABLE:
        count, file = rest.split()
        if not file.text:
            function.fail(f"type {kind} needs a table. Write FUNC {function.subject} {kind} rows file")
        path = file.existing_file("", deck.path.parent)
        times, samples = map(np.array, read_history(path, values.whole(replace(function, text=count))))
        return call(partial(np.interp, xp=times, fp=samples), [variable("t")])
    (names, formula), words = _FORMULAS[kind], rest.text.split()
    if len(words) < len(names):
        function.fail(f"a number is missing. Write FUNC {function.subject} {kind} {' '.join(names)}")
    notice_rest(function, words[len(names) :], deck.monitor)
    given = {name: values.number(replace(function, text=word)) for name, word in zip(names, words)}
    given |= {"a": rise_time} if kind == 50 else {}
    if kind in (1, 4, 13, 14, 50) and given["a"] <= 0:
        blamed, what = (load, "the rise time") if kind == 50 else (function, f"the first number of type {kind}")
        blamed.fail(f"{what} is {given['a']:g}. Use a positive number")
    with function.blamed():
        return parse(formula, {name: number(value) for name, value in given.items()})
