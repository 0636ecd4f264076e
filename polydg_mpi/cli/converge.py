"""`polydg converge`: solve a case several times, and report errors and observed orders."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from polydg_mpi.cli.cases import add_case_arguments, load_case, started
from polydg_mpi.cli.progress import Console
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.io.case import Case
from polydg_mpi.io.folder import write_table
from polydg_mpi.launch import world

Row = dict[str, Any]
_KEYWORDS = {"meshes": "GRIDFILE", "npoly": "NPOLY", "refine": "REFINE", "timesteps": "TIMESTEP"}
_NORMS = ("L2", "H1", "DG", "Linf")
_SHOWN_NORMS = _NORMS[:3]
_AXIS_LABELS = {"h": "mean element size h", "timestep": "time step", "degree": "degree"}


@dataclass(frozen=True)
class Study:
    """`axis` is the column against which orders are taken. Each series lists the lines that make each of its runs."""

    axis: str
    series: list[list[list[str]]]


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    varied = parser.add_mutually_exclusive_group()
    varied.add_argument("--meshes", nargs="+", metavar="FILE", help="mesh files, from coarse to fine")
    varied.add_argument("--npoly", nargs="+", type=int, metavar="N", help="numbers of polytopes")
    varied.add_argument("--refine", nargs="+", type=int, metavar="N", help="numbers of uniform refinements")
    varied.add_argument("--timesteps", nargs="+", type=float, metavar="DT", help="time steps")
    parser.add_argument("--degrees", nargs="+", type=int, metavar="P", help="degrees; with the above, a series each")
    parser.add_argument("--field", metavar="NAME", help="whose errors are measured (the main field)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where convergence.csv and .png go (the result folder)")
    parser.set_defaults(quiet=True)  # the table is the progress


def execute(arguments: argparse.Namespace) -> None:
    study = _study(arguments)
    with started(arguments) as console:
        # A fault in the last case should not wait for all the other runs.
        cases = [[load_case(arguments, console, lines) for lines in runs] for runs in study.series]
        first = cases[0][0]
        with world().together():
            _check(first, study)
        if first.settings.npoly is not None and (arguments.refine or arguments.meshes):
            console.notice(
                f"NPOLY keeps {first.settings.npoly} elements in every run. For orders, vary it with --npoly"
            )
        folder = Path(first.output.folder or "")
        table, picture = folder / "convergence.csv", folder / "convergence.png"
        series: list[list[Row]] = []
        for runs in cases:
            series.append([])
            for case in runs:
                row = _measure(case, console, arguments.field)
                row |= orders(series[-1][-1] if series[-1] else row, row, study.axis)
                if not any(series):
                    console.result(_table_line(row, study.axis, header=True))
                series[-1].append(row)
                console.result(_table_line(row, study.axis))
                rows = [done.values() for part in series for done in part]
                world().on_root(partial(write_table, table, list(row), rows))
        world().on_root(partial(_plot, picture, series, study.axis, first))
        console.result(f"wrote {table} and {picture}")


def _study(arguments: argparse.Namespace) -> Study:
    option = next((name for name in (*_KEYWORDS, "degrees") if getattr(arguments, name)), None)
    if option is None:
        raise InputError("nothing is varied. Add --meshes, --npoly, --refine, --degrees or --timesteps, with values")
    values = getattr(arguments, option)
    if len(values) < 2 or len(set(values)) < len(values):
        raise InputError(f"--{option} needs two or more values, all different. Use --set for what stays the same")
    degrees = [[f"DEGREE {degree}"] for degree in dict.fromkeys(arguments.degrees or ())]
    if option == "degrees":
        return Study("degree", [degrees])
    lines = [f'GRIDFILE "{value}"' if option == "meshes" else f"{_KEYWORDS[option]} {value!r}" for value in values]
    series = [[[*degree, line] for line in lines] for degree in degrees or [[]]]
    return Study("timestep" if option == "timesteps" else "h", series)


def _check(case: Case, study: Study) -> None:
    if case.problem.exact is None and not case.problem.exact_fields:
        raise InputError(f"{case.path}: EXACT is missing, and errors are measured against it. Add a line: EXACT value")
    if study.axis == "timestep" and case.settings.time is None:
        raise InputError(f"{case.path}: the problem is steady, so --timesteps changes nothing. Vary the mesh or degree")
    if case.settings.accuracy is not None:
        raise InputError(f"{case.path}: ACCURACY chooses what a study is to vary. Remove that line")
    if case.settings.adapt is not None and any("DEGREE" in line for line in study.series[0][0]):
        raise InputError(f"{case.path}: ADAPT chooses the degrees, so --degrees cannot. Remove one of the two")


def _measure(case: Case, console: Console, field: str | None) -> Row:
    from polydg_mpi.api import run_case

    summary = run_case(replace(case, settings=replace(case.settings, estimate=False)), console, write=False).summary
    measured, field = (
        {summary["field"]: summary.get("errors")} | summary.get("field_errors", {}),
        field or summary["field"],
    )
    if field not in measured and field not in summary.get("fields", {}):
        raise on_all_ranks(InputError(f"--field: no errors of '{field}' are measured. Use {', '.join(measured)}"))
    if not (errors := measured.get(field)):
        line = "EXACT value" if field == summary["field"] else f"EXACT {field} = value"
        raise on_all_ranks(InputError(f"{case.path}: EXACT is missing for {field}. Add a line: {line}"))
    given = {tag: degree.value for tag, degree in case.settings.degree.items()}
    named = [degree for tag, degree in given.items() if tag != "all"]
    return {
        "mesh": case.geometry.path.name,
        "degree": case.settings.adapt.max_degree if case.settings.adapt else min(named or given.values()),
        "elements": summary["elements"],
        "dofs": summary["dofs"],
        # The largest of irregular agglomerates does not shrink steadily, so orders are taken against the mean.
        "h": (summary["volume"] / summary["elements"]) ** (1 / summary["dimension"]),
        "h_max": summary["h_max"],
        "timestep": summary.get("time", {}).get("step"),
        "seconds": summary["seconds"]["total"],
        **{norm: errors.get(norm) for norm in _NORMS},
    }


def orders(before: Row, after: Row, axis: str) -> Row:
    """For each norm, s in error ∝ h^s or step^s, or in error ∝ e^(−s degree). None where two runs do not give it."""
    gain = after[axis] - before[axis] if axis == "degree" else math.log(before[axis] / after[axis])
    return {
        f"order_{norm}": math.log(before[norm] / after[norm]) / gain
        if abs(gain) > 1e-9 and before[norm] and after[norm]
        else None
        for norm in _NORMS
    }


def _table_line(row: Row, axis: str, header: bool = False) -> str:
    columns = [("degree", 7, "d"), ("elements", 10, "d"), ("dofs", 10, "d")]
    columns.append(("timestep" if axis == "timestep" else "h", 10, ".4g"))
    for norm in _SHOWN_NORMS:
        columns += [(norm, 11, ".3e"), (f"order_{norm}", 6, ".2f")]

    def cell(name: str, form: str) -> str:
        if header:
            return ("rate" if axis == "degree" else "order") if name.startswith("order") else name
        return "-" if row[name] is None else format(row[name], form)

    return "".join(f" {cell(name, form)}".rjust(width) for name, width, form in columns)


def _plot(path: Path, series: Sequence[list[Row]], axis: str, case: Case) -> None:
    from polydg_mpi.io.plots.convergence import plot_convergence

    curves, slopes = {}, {}
    for rows in series:
        degree = rows[0]["degree"]
        for norm in ("L2", "H1"):
            label = norm if axis == "degree" else f"{norm}, p = {degree}"
            curves[label] = ([row[axis] for row in rows], [row[norm] or 0.0 for row in rows])
            if axis != "degree":
                slopes[label] = (
                    degree + (norm == "L2") if axis == "h" else time.order if (time := case.settings.time) else 0
                )
    plot_convergence(path, _AXIS_LABELS[axis], curves, slopes, logarithmic_x=axis != "degree")
