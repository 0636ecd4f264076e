"""The data of excitable tissue, and how a case file's CELL line is read."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from polydg_mpi.equations.tissue.protocols import read_electrode, read_prepacing, read_stimulus
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.lines import Line, is_file, shortened
from polydg_mpi.io.case.values import Values, split_options
from polydg_mpi.problem.settings import SCHEMES
from polydg_mpi.problem.statement import Data, Problem, coefficient, declared

POTENTIALS = ("phi_i", "phi_e")
NO_CELLS = "none"


def _cell_model(line: Line, deck: Deck, values: Values) -> Any:
    name, rest = line.split()
    stray, options = split_options(rest)
    if not name or "=" in name:
        line.misused("the model is missing")
    if stray.text:
        line.misused(f"'{shortened(stray.text)}' is not name=value (a path with spaces needs quotes)")
    if name.lower() == NO_CELLS and not is_file(line.folder / f"{name}.cellml"):
        if options:
            line.fail("a material without cells has no parameters. Remove them")
        return NO_CELLS
    parameters = {key: values.number(option) for key, option in options.items()}
    from polydg_mpi.equations.tissue.cells.catalogue import MODEL_NAMES, cell_model

    file = replace(line, text=name)
    looks_like_file = bool(re.search(r"[./\\]", name)) or is_file(line.folder / f"{name}.cellml")
    if name.lower() in MODEL_NAMES or not looks_like_file:
        with line.blamed():
            return cell_model(name, **parameters)
    from polydg_mpi.equations.tissue.cells.cellml import read_cellml

    path = file.existing_file(".cellml", deck.path.parent)
    with line.blamed():
        model, notices = read_cellml(path, parameters)
    for notice in notices:
        deck.monitor.notice(f"{line.origin}: {notice}")
    return model


def _recorded(cell: Any) -> dict[str, Any]:
    if cell == NO_CELLS:
        return {"model": NO_CELLS, "parameters": {}}
    return {"model": cell.name, "parameters": dict(cell.parameters)}


@dataclass(frozen=True, kw_only=True)
class Tissue(Problem):
    """What monodomain and bidomain share. Without `initial` or `exact`, the cells start from their model's values.

    The attributes that are by name also take the cell model's states. A state's source is added to its rate.

    Attributes:
        cell: a cell model or the name of one, or a dictionary of these by material. "none" is a bath or a scar.
        chi: surface-to-volume ratio χ, a number in each material.
        cm: membrane capacitance C_m, a number in each material.
        stimuli: name → `Stimulus`. They add to the source, wherever there are cells.
        prepacing: a `Stimulus`, or one by material, whose train a single cell gets first. The run starts from its end.
        electrodes: name → a point or an `Electrode`, at which the ECG is recorded.
    """

    timed: ClassVar[bool] = True
    _schemes: ClassVar[Sequence[str]] = SCHEMES
    _no_estimate: ClassVar[str] = "that of tissue is of the wave's speed, and not of the L2 norm"
    _has_waves: ClassVar[bool] = True
    _further_fields: ClassVar[Sequence[str]] = ("u",)
    cell: Any = declared(
        "CELL",
        arguments="tag model [name=value ...]",
        read=_cell_model,
        record=_recorded,
        need="a cell model, such as fhn or ten-tusscher",
    )
    chi: Data = coefficient("CHI", 140.0)
    cm: Data = coefficient("CM", 0.01)
    stimuli: Mapping[str, Any] = declared(
        "STIMULUS",
        {},
        arguments="name region amplitude=current duration=time [start=0] [period=time] [count=pulses] [s2=time]",
        read=read_stimulus,
    )
    prepacing: Any = declared(
        "PREPACE", None, arguments="tag amplitude=current duration=time period=time count=beats", read=read_prepacing
    )
    electrodes: Mapping[str, Any] = declared("ECG", {}, arguments="name [x, y, z] [bath=1]", read=read_electrode)
