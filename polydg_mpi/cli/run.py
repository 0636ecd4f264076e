"""`polydg run`: solve a case, and say what came of it."""

import argparse
import signal
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from polydg_mpi.cli.cases import add_case_arguments, load_case, started
from polydg_mpi.cli.endings import SIGNALLED
from polydg_mpi.cli.progress import duration, labelled

NOT_REACHED = 4
"""The status of a run that has not met its ACCURACY."""

_CAUSES = {"space": "the elements", "time": "the step"}
_MOST_BEATS = 3  # the last ones of each probe are shown


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the result folder (MONFILE, else results)")
    parser.add_argument("--restart", action="store_true", help="continue from the last checkpoint")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def execute(arguments: argparse.Namespace) -> int:
    with started(arguments) as console:
        case = load_case(arguments, console)
        from polydg_mpi.api import run_case  # slow to load, so after the case has been found sound

        summary = run_case(case, console).summary
        if stopped := summary.get("stopped"):
            console.result(f"stopped by {stopped}, after a checkpoint. To continue, add --restart to the same command")
            return SIGNALLED + signal.Signals[stopped]
        for label, text in _report(summary, Path(case.output.folder or ""), case.problem._has_waves):
            console.result(labelled(label, text))
    return 0 if summary.get("estimate", {}).get("reached", True) else NOT_REACHED


def _estimated(estimate: Mapping[str, Any], accuracy: float | None) -> str:
    from polydg_mpi.accuracy.advice import percent

    verdict = f"; ACCURACY {accuracy:g} is {'met' if estimate['reached'] else 'not reached'}" if accuracy else ""
    if (velocity := estimate.get("velocity")) is not None:
        return f"the wave's speed is off by {velocity:+.1%}{verdict}"
    if estimate["relative"] is None:
        return f"none: {estimate['reason']}"
    parts = [f"{percent(estimate[name])} from {text}" for name, text in _CAUSES.items() if name in estimate]
    causes = f" ({', '.join(parts)})" * bool(parts)
    when = f" at t = {estimate['at']:.4g}, before the wave has gone" if "at" in estimate else ""
    return f"relative error {percent(estimate['relative'])}{when}{causes}{verdict}"


def _listed(numbers: Mapping[str, Any], form: str) -> str:
    def shown(value: float | list[float]) -> str:
        return f"[{', '.join(map(shown, value))}]" if isinstance(value, list) else f"{value:{form}}"

    return ", ".join(f"{name} {shown(value)}" for name, value in numbers.items() if value is not None)


def _report(summary: Mapping[str, Any], folder: Path, has_waves: bool) -> Iterator[tuple[str, str]]:
    """(label, text) lines."""
    size = f"{summary['dofs']:,} unknowns in {summary['elements']:,} elements ({summary['cells']:,} cells)"
    yield "solved", f"{summary['problem']} in {summary['dimension']}D, {size}"
    if time := summary.get("time"):
        yield "time", f"{time['steps']:,} steps to t = {time['final']:g}"
    solver = summary["solver"]
    if time and "stable_step" in time:
        yield "solver", f"explicit, with steps of {time['step']:.4g}; the stable limit is {time['stable_step']:.4g}"
    else:
        yield "solver", f"{solver['kind']}, iterations {solver['iterations']:,g}, residual {solver['residual']:.1e}"
    if newton := summary.get("newton"):
        yield "Newton", f"iterations {newton['iterations']:,}"
    for name, extent in ({summary["field"]: summary["solution"]} | summary.get("fields", {})).items():
        yield name, _listed(extent, ".6g")
    if stress := summary.get("von_mises"):
        yield "von Mises", _listed(stress, ".6g")
    holders: dict[tuple[float, ...], list[str]] = {}  # a boundary may have a number and a name, and be all there is
    for tag, force in summary.get("reactions", {}).items():
        holders.setdefault(tuple(force), []).append(tag)
    for force, tags in holders.items():
        yield "reaction", _listed({f"on {' = '.join(tags)}:": list(force)}, ".6g")
    if estimate := summary.get("estimate"):
        yield "estimate", _estimated(estimate, summary["settings"]["ACCURACY"])
        for name, own in estimate.get("fields", {}).items():
            yield f"  of {name}", _estimated(own, None)
    if errors := summary.get("errors"):
        yield "error norms", _listed(errors, ".4e")
        for name, own in summary.get("field_errors", {}).items():
            yield f"  of {name}", _listed(own, ".4e")
    activates = has_waves or summary["settings"].get("ACTIVATION")
    for name, probe in summary.get("probes", {}).items():
        probe = (probe if activates else probe | {"activation": None}) | (
            {"stress": None} if "von_mises" in probe else {}
        )
        yield "probe", f"{name}: {_listed(probe | {'beats': None}, '.6g')}"
        beats = probe.get("beats", [])
        for number, beat in list(enumerate(beats, 1))[-_MOST_BEATS:]:
            if len(beats) > 1 or beat["apd"] is not None:
                yield f"  beat {number}", _listed(beat, ".6g")
    for name, electrode in summary.get("ecg", {}).items():
        yield "ECG", f"{name}: {_listed(electrode, '.6g')}"
    memory = f"{max(summary['peak_memory_mb']):,.0f} MB" + " on the largest rank" * (summary["ranks"] > 1)
    yield "cost", f"{duration(summary['seconds']['total'])}, {memory}"
    solution = summary.get("files", {}).get("solution")
    yield "results", f"{folder / solution} opens in ParaView" if solution else str(folder / "summary.json")
