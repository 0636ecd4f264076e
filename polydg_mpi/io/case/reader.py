"""From a case file to the objects that describe a run."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.io.case.deck import Deck
from polydg_mpi.io.case.equations import build_problem
from polydg_mpi.io.case.geometry import Geometry, build_geometry
from polydg_mpi.io.case.lines import is_file
from polydg_mpi.io.case.options import build_output, build_settings
from polydg_mpi.io.case.record import settings_in_force
from polydg_mpi.io.case.values import Values
from polydg_mpi.mesh.model import AnyMesh
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.fitting import unused_settings
from polydg_mpi.problem.settings import Output, Settings
from polydg_mpi.problem.statement import Problem

DEFAULT_CASE = "Poly.input"


@dataclass(frozen=True)
class Case:
    """A run, as a case file describes it. `in_force` has every setting by keyword, defaults included, fit for JSON."""

    path: Path
    geometry: Geometry
    problem: Problem
    settings: Settings
    output: Output
    in_force: dict[str, Any]

    def load_mesh(self, monitor: Monitor | None = None) -> AnyMesh:
        """Read, scale, refine and tag the mesh, and add its data, on the rank that calls."""
        return self.geometry.load(monitor or Monitor())


def read_case(
    path: str | Path,
    overrides: Sequence[str] = (),
    *,
    out: str | Path | None = None,
    restart: bool = False,
    petsc_options: Sequence[str] = (),
    monitor: Monitor | None = None,
) -> Case:
    """Read a case and check all that can be checked without its mesh. Ranks do not communicate.

    Args:
        path: the .input file, with or without its suffix, or a folder that holds Poly.input.
        overrides: lines that win over those of the files, as with --set.
        out: the result folder, in place of MONFILE.
        restart: whether to continue from the last checkpoint.
        petsc_options: words for PETSc, such as ["-ksp_type", "gmres"].
        monitor: is told of lines that are unused or replaced.
    """
    deck = Deck(_case_file(Path(path)), [overrides] if isinstance(overrides, str) else overrides, monitor or Monitor())
    values = Values(deck)
    problem = build_problem(deck, values)
    settings = build_settings(deck, values, petsc_options)
    output = build_output(deck, values, out, restart)
    for keyword, notice in unused_settings(deck.kind, settings, output):
        deck.monitor.notice(f"{deck.required(keyword, 'it is set').place}: {notice}")
    geometry = build_geometry(deck, values)
    in_force = settings_in_force(deck, geometry, problem, settings, output)
    return Case(deck.path, geometry, problem, settings, output, in_force)


def _case_file(path: Path) -> Path:
    for candidate in (path, Path(f"{path}.input"), path / DEFAULT_CASE):
        if is_file(candidate):
            return candidate
    missing = path / DEFAULT_CASE if os.path.isdir(path) else path
    others = sorted(other.name for other in missing.parent.glob("*.input")) if os.path.isdir(missing.parent) else []
    remedy = f"That folder has {', '.join(others[:8])}" if others else "`polydg init` writes one to start from"
    raise InputError(f"{missing}: no such file. Name a case file. {remedy}")
