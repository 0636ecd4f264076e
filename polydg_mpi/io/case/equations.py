"""The problem that a case describes."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from polydg_mpi.expressions.parse import parse
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, is_file, shortened
from polydg_mpi.io.case.values import Values, split_options
from polydg_mpi.mesh.model import Tag
from polydg_mpi.physics.problems import (
    POTENTIALS,
    Bidomain,
    CellArray,
    Condition,
    Diffusion,
    Dirichlet,
    Heat,
    Labelled,
    Monodomain,
    Neumann,
    Problem,
    Robin,
)

BUILT_IN_SOLUTION = "exp(x*y*z)"
COEFFICIENTS = {
    "DIFF": "diffusion",
    "REAC": "reaction",
    "ADVE": "velocity",
    "CHI": "chi",
    "CM": "cm",
    "DIFI": "intracellular",
    "DIFE": "extracellular",
    "FIBR": "fibres",
    "CELL": "cell",
}
"""The attribute of the problem that each keyword with a material tag sets."""

_CLASSES: dict[str, type[Problem]] = {kind.name: kind for kind in (Diffusion, Heat, Monodomain, Bidomain)}
_PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][-+]?[0-9]+)?", re.IGNORECASE)


def build_problem(deck: Deck, values: Values) -> Problem:
    kind = _CLASSES[deck.problem]
    if kind in (Monodomain, Bidomain):
        deck.required("CELL", f"a {deck.problem} problem needs a cell model, such as fhn or ten-tusscher")
    data = _coefficients(deck, values) | _field_data(deck, values) | _boundary_data(deck, values)
    if kind is Diffusion:
        if values.timed_origins:
            deck.monitor.notice(f"{values.timed_origins[0]} depends on t, which is 0 in a steady problem")
        has_boundary_data = any(entry.value.value is not None for entry in data["boundary"].values())
        if not ({"exact", "source"} & data.keys() or has_boundary_data):
            deck.monitor.notice(
                "there is no EXACT, SOURCE or boundary value, so LYMPH3D's built-in problem, u = exp(xyz), is solved"
            )
            data["exact"] = Labelled(parse(BUILT_IN_SOLUTION), f"{deck.path}: the built-in solution exp(xyz)")
    return kind(**data)


def _coefficients(deck: Deck, values: Values) -> dict[str, Any]:
    readers: dict[str, Callable[[Line], Any]] = {
        "CELL": lambda line: _cell_model(line, deck, values),
        "FIBR": lambda line: values.tensor(line) if line.text.startswith("[") else CellArray(line.name()),
    }
    data: dict[str, dict[Tag, Labelled]] = {}
    for line in deck.all(*COEFFICIENTS):
        value = readers.get(line.keyword, values.tensor)(line)
        data.setdefault(COEFFICIENTS[line.keyword], {})[line.subject] = Labelled(value, line.origin)
    return data


def _cell_model(line: Line, deck: Deck, values: Values) -> Any:
    name, rest = line.split()
    stray, options = split_options(rest)
    if not name or "=" in name:
        line.misused("the model is missing")
    if stray.text:
        line.misused(f"'{shortened(stray.text)}' is not name=value (a path with spaces needs quotes)")
    parameters = {key: values.number(option) for key, option in options.items()}
    from polydg_mpi.physics.cells.catalogue import MODEL_NAMES, cell_model

    file = replace(line, text=name)
    looks_like_file = bool(re.search(r"[./\\]", name)) or is_file(line.folder / f"{name}.cellml")
    if name.lower() in MODEL_NAMES or not looks_like_file:
        try:
            with line.blamed():
                return cell_model(name, **parameters)
        except OverflowError:
            line.fail("the parameters are too large to compute with. Check their exponents and units")
    from polydg_mpi.io.cellml import read_cellml

    path = file.existing_file(".cellml", deck.path.parent)
    with line.blamed():
        model, notices = read_cellml(path, parameters)
    for notice in notices:
        deck.monitor.notice(f"{line.origin}: {notice}")
    return model


def _field_data(deck: Deck, values: Values) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for line in deck.all("EXACT", "SOURCE", "INITIAL"):
        attribute, value = line.keyword.lower(), Labelled(values.scalar(line), line.origin)
        if like_tag := re.match(r"([0-9]+)\s+([-+]\S.*)", line.text):
            deck.monitor.notice(
                f"{line.origin} takes no tag, so the {like_tag[1]} is added. For that material alone, write "
                f"(tag == {like_tag[1]}) * ({shortened(like_tag[2])})"
            )
        if line.field in ("", "u"):
            data[attribute] = value
        elif deck.problem in ("diffusion", "heat"):
            line.fail(
                f"a {deck.problem} problem has no field '{line.field}'. Remove '{line.field} =', or compare with =="
            )
        else:
            data.setdefault(f"{attribute}_fields", {})[line.field] = value
    return data


def _boundary_data(deck: Deck, values: Values) -> dict[str, Any]:
    data: dict[str, Any] = {"boundary": {}}
    fields = POTENTIALS if deck.problem == "bidomain" else ("u",)
    for line in deck.all("DIRI", "NEUM", "ROBI"):
        if line.field and line.field not in fields:
            line.fail(
                f"a {deck.problem} problem has no boundary condition for '{line.field}'. Use {' or '.join(fields)}"
            )
        conditions = data["boundary"]
        if line.field in POTENTIALS:
            conditions = data.setdefault("boundary_fields", {}).setdefault(line.field, {})
        conditions[line.subject] = Labelled(_condition(line, deck, values), line.origin)
    return data


def _condition(line: Line, deck: Deck, values: Values) -> Condition:
    if line.keyword == "ROBI":
        coefficient, line = line.split()
        if re.match(r"[-+]\s|[*/^<>]", line.text):
            line.misused(f"it is unclear where the coefficient '{shortened(coefficient)}' ends: put it in parentheses")
        return Robin(values.scalar(replace(line, text=coefficient)), values.scalar(line) if line.text else None)
    kind = Dirichlet if line.keyword == "DIRI" else Neumann
    if is_lymph3d_condition(line):
        if any(values.number(replace(line, text=word)) for word in line.text.split()[1:]):
            deck.monitor.notice(
                f"{line.origin}: LYMPH3D's four values are not used; the data come from the exact solution, else are "
                f"0. To set a value, write {line.keyword} {line.subject} value"
            )
        return kind()
    return kind(values.scalar(line) if line.text else None)


def is_lymph3d_condition(line: Line) -> bool:
    """Whether the tag is followed by a function's number and four values."""
    words = line.text.split()
    return len(words) == 5 and all(_PLAIN_NUMBER.fullmatch(word) for word in words)
