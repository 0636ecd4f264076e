"""The problem that a case describes."""

import re
from dataclasses import MISSING, replace
from typing import Any

from polydg_mpi.expressions.parse import parse
from polydg_mpi.io.case.columns import is_lymph3d_condition
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.keywords import LOADS
from polydg_mpi.io.case.lines import Line, shortened, tags_of
from polydg_mpi.io.case.seismic_loads import add_loads
from polydg_mpi.io.case.seismic_materials import add_materials
from polydg_mpi.io.case.values import Values
from polydg_mpi.names import a_problem
from polydg_mpi.problem.catalogue import DEFAULT_PROBLEM, built_in
from polydg_mpi.problem.statement import (
    CellArray,
    Dirichlet,
    Labelled,
    Layered,
    Neumann,
    Problem,
    Robin,
    keywords_of,
)

BUILT_IN_SOLUTION = "exp(x*y*z)"


def build_problem(deck: Deck, values: Values) -> Problem:
    data: dict[str, Any] = {}
    for read in (_coefficients, _field_data, _boundary_data, _domains):
        read(deck, values, data)
    if deck.one("FIELDS"):
        data["fields"] = tuple(unknown.name for unknown in deck.unknowns)
    if not deck.kind.timed and values.timed_origins:
        deck.monitor.notice(f"{values.timed_origins[0]} depends on t, which is 0 in a steady problem")
    has_data = deck.all("EXACT", "SOURCE", "FIELDS") or any(
        getattr(e.value, "value", None) is not None for e in data.get("boundary", {}).values()
    )
    if deck.kind._is_solid:
        is_loaded = bool(has_data or deck.all("INITIAL", "GRAV", "POINT", "PLANE", *LOADS))
        add_loads(deck, values, data)
        add_materials(deck, values, data, is_loaded)
    if deck.problem == DEFAULT_PROBLEM and not has_data:
        deck.monitor.notice(
            "there is no EXACT, SOURCE or boundary value, so LYMPH3D's built-in problem, u = exp(xyz), is solved"
        )
        data["exact"] = Labelled(parse(BUILT_IN_SOLUTION), f"{deck.path}: the built-in solution exp(xyz)")
        deck.implied["EXACT"] = {"u": BUILT_IN_SOLUTION}
    return deck.kind(**data)


def _table(data: dict[str, Any], attribute: str, line: Line) -> dict[Any, Any]:
    """Where a line with a tag goes: the attribute's table, or that of the line's field."""
    if line.field:
        return data.setdefault(f"{attribute}_fields", {}).setdefault(line.field, {})
    return data.setdefault(attribute, {})


def _require_unknown(line: Line, deck: Deck) -> None:
    names = [unknown.name for unknown in deck.unknowns]
    names += ["velocity"] * (deck.kind._has_inertia and line.keyword == "INITIAL")
    if line.field and line.field not in names and not deck.kind._further_fields:
        remedy = f"Use one of {', '.join(names)}" if len(names) > 1 else f"Remove '{line.field} =', or compare with =="
        line.fail(f"{a_problem(deck.problem)} has no field '{line.field}'. {remedy}")


def _datum(line: Line, deck: Deck, values: Values) -> Any:
    """The line's formula, which is a list if it is for a vector."""
    is_vector = next((u for u in deck.unknowns if u.name == line.field), deck.unknowns[0]).vector
    return values.tensor(line) if is_vector else values.scalar(line)


def _directions(line: Line, values: Values) -> Any:
    """The fibres, or the fibres and the sheets. Plain words may also be one array's name, which only the mesh knows."""
    first, rest = line.split()
    if not rest.text or not any(text.startswith(tuple("[\"'“‘„")) for text in (line.text, rest.text)):
        return values.tensor(line) if line.text.startswith("[") else CellArray(line.name())
    if rest.split()[1].text:
        line.misused("there are more than two directions")
    parts = replace(line, text=first), rest
    return [values.tensor(part) if part.text.startswith("[") else CellArray(part.name()) for part in parts]


def _coefficients(deck: Deck, values: Values, data: dict[str, Any]) -> None:
    declared = keywords_of(deck.kind)
    for keyword, entry in declared.items():
        is_implied = keyword == "ELAS" and any(map(deck.is_lymph3d, deck.all("MATE")))
        if entry.default is MISSING and entry.default_factory is MISSING and not is_implied:
            deck.required(keyword, f"{a_problem(deck.problem)} needs {entry.metadata.get('need', 'it')}")
    for line in deck.all("FIBR", *declared):
        if line.keyword == "FIBR":
            attribute, value = "fibres", _directions(line, values)
        else:
            _require_unknown(line, deck)
            attribute, read = declared[line.keyword].name, declared[line.keyword].metadata.get("read")
            value = read(line, deck, values) if read else values.tensor(line)
        _table(data, attribute, line)[line.subject] = Labelled(value, line.origin)
    for entry in declared.values():  # materials without a line keep the default of a user's own problem
        default = entry.default if entry.default_factory is MISSING else entry.default_factory()
        if entry.name in data and deck.problem not in built_in() and default is not MISSING and default is not None:
            data[entry.name] = Layered(default, data[entry.name])


def _field_data(deck: Deck, values: Values, data: dict[str, Any]) -> None:
    for line in deck.all("EXACT", "SOURCE", "INITIAL"):
        line = replace(line, field="velocity") if deck.kind._has_inertia and line.field.lower() == "velocity" else line
        _require_unknown(line, deck)
        attribute, value = line.keyword.lower(), Labelled(_datum(line, deck, values), line.origin)
        if like_tag := re.match(r"([0-9]+)\s+([-+]\S.*)", line.text):
            deck.monitor.notice(
                f"{line.origin} takes no tag, so the {like_tag[1]} is added. For that material alone, write "
                f"(tag == {like_tag[1]}) * ({shortened(like_tag[2])})"
            )
        if line.field:
            data.setdefault(f"{attribute}_fields", {})[line.field] = value
        else:
            data[attribute] = value


def _boundary_data(deck: Deck, values: Values, data: dict[str, Any]) -> None:
    fields = deck.kind._further_fields or [unknown.name for unknown in deck.unknowns]
    for line in deck.all("DIRI", "NEUM", "ROBI", *deck.kind._conditions):
        allowed = fields[:1] if line.keyword in deck.kind._conditions else fields
        if line.field and line.field not in allowed:
            hint = "; ROLL tag value holds the normal component alone" * (
                deck.kind._is_solid and line.field[:2] == "u_"
            )
            line.fail(
                f"{a_problem(deck.problem)} has no boundary condition for '{line.field}'. "
                f"Use {' or '.join(allowed)}{hint}"
            )
        _table(data, "boundary", line)[line.subject] = deck.labelled(_condition(line, deck, values), line)


def _domains(deck: Deck, values: Values, data: dict[str, Any]) -> None:
    for line in deck.all("DOMAIN"):
        data.setdefault("domains", {})[str(line.subject)] = Labelled(tags_of(line), line.origin)


def _condition(line: Line, deck: Deck, values: Values) -> Any:
    if own := deck.kind._conditions.get(line.keyword):
        return own.read(line, values)
    if line.keyword == "ROBI":
        coefficient, line = line.split()
        if re.match(r"[-+]\s|[*/^<>]", line.text):
            line.misused(f"it is unclear where the coefficient '{shortened(coefficient)}' ends: put it in parentheses")
        return Robin(values.scalar(replace(line, text=coefficient)), _datum(line, deck, values) if line.text else None)
    kind = Dirichlet if line.keyword == "DIRI" else Neumann
    if is_lymph3d_condition(line):
        if any(values.number(replace(line, text=word)) for word in line.text.split()[1:]):
            value = "[x, y, z]" if deck.kind._is_solid and not line.field else "value"
            deck.monitor.notice(
                f"{line.origin}: LYMPH3D's four values are not used; the data come from the exact solution, else are "
                f"0. To set a value, write {line.keyword} {line.subject} {value}"
            )
        return kind()
    return kind(_datum(line, deck, values) if line.text else None)
