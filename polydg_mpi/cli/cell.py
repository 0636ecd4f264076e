"""`polydg cell`: run one cell, and write and plot its trace."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells import MODEL_NAMES, CellModel, cell_model
from polydg_mpi.equations.tissue.cells.catalogue import parameter_names
from polydg_mpi.equations.tissue.cells.excitable import USUAL_CAPACITANCE
from polydg_mpi.equations.tissue.cells.parameters import known_name, require_moderate
from polydg_mpi.equations.tissue.cells.single_cell import Spike, find_spikes, simulate
from polydg_mpi.equations.tissue.cells.step_check import StepCheck
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import parse
from polydg_mpi.expressions.tree import Expression
from polydg_mpi.io.folder import write_table
from polydg_mpi.io.plots.traces import plot_cell

# Long enough for a beat or a few spikes.
_STOPTIMES = {"fhn": 1.0, "cubic": 20.0, "barreto-cressman": 100.0}
_CARDIAC_STOPTIME = 500.0
_SPIKE_COLUMNS = ("activation", "peak_time", "peak", "apd90")
_SPIKES_SHOWN = 20


def configure(parser: argparse.ArgumentParser) -> None:
    # So that name=value may also follow an option.
    parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign, assignment]
    option = parser.add_argument
    option("model", metavar="MODEL", help=f"{', '.join(MODEL_NAMES)}, or a CellML or Myokit file")
    option(
        "values", nargs="*", default=[], metavar="name=value", help="a parameter, or an initial value of u or a state"
    )
    option("--source", default="0", metavar="E", help="the applied current as a rate of u, such as '52*(t<1)' (0)")
    option("--stoptime", metavar="T", help="when to stop (long enough for a beat or a few spikes)")
    option("--timestep", metavar="DT", help="the time step (a quarter of the model's step for tissue)")
    option("--cm", metavar="C", help=f"the membrane capacitance, for fhn and cubic ({USUAL_CAPACITANCE})")
    option("--out", type=Path, default=Path("cell"), metavar="DIR", help="the folder for the trace (cell)")


def execute(arguments: argparse.Namespace) -> None:
    model, initial = _cell(arguments.model, arguments.values)
    if arguments.cm is not None and model.per_capacitance:
        raise InputError(f"--cm has no effect on {model.name}, whose current is per capacitance. Leave it out")
    source = _expression("--source", arguments.source, "t")
    stoptime, timestep, capacitance = (
        default if text is None else _number(label, text)
        for label, text, default in (
            ("--stoptime", arguments.stoptime, _STOPTIMES.get(arguments.model.lower(), _CARDIAC_STOPTIME)),
            ("--timestep", arguments.timestep, model.suggested_timestep / 4),
            ("--cm", arguments.cm, USUAL_CAPACITANCE),
        )
    )
    if min(timestep, stoptime) > 0 and (warning := StepCheck(model).warning(min(timestep, stoptime), "--timestep")):
        print(f"notice: {warning}", file=sys.stderr)
    trace = simulate(
        model, stoptime, timestep, lambda t: evaluate(source, {"t": t}), initial[0], initial[1:], capacitance
    )
    spikes = find_spikes(trace.times, trace.potential, model.spike_threshold)

    times, u = trace.times[trace.sampled], trace.potential[trace.sampled]
    files = [arguments.out / name for name in ("trace.csv", "spikes.csv", "trace.png")]
    write_table(files[0], ("time", "u", *model.state_names), np.vstack([times, u, trace.states]).T.tolist())
    write_table(files[1], _SPIKE_COLUMNS, map(astuple, spikes))
    plot_cell(files[2], f"{model.name} ({model.units})", times, u, dict(zip(model.state_names, trace.states)))

    print(f"{model.name} ({model.units}): {len(trace.times) - 1:,} steps of {trace.times[1]:.6g} to t = {stoptime:g}")
    print("parameters:", *(f"{name}={value:.6g}" for name, value in model.parameters.items()))
    print(f"u from {trace.potential.min():.6g} to {trace.potential.max():.6g}, ending at {trace.potential[-1]:.6g}")
    print(*_spike_lines(spikes, model.spike_threshold), sep="\n")
    print("wrote", ", ".join(map(str, files)))


def _source(name: str) -> tuple[list[str], Sequence[str], Callable[[dict[str, float]], CellModel]]:
    """Of a built-in model or a file: the names of the parameters and of the states, and the model for given values."""
    if not Path(name).suffix and Path(name).name == name:
        usual = cell_model(name)
        return (
            parameter_names(usual),
            usual.state_names,
            lambda given: cell_model(name, **given) if given else usual,
        )
    from polydg_mpi.equations.tissue.cells.cellml import ModelFile

    file = ModelFile(Path(name))
    for notice in file.notices:
        print(f"notice: {notice}", file=sys.stderr)
    return list(file.defaults), file.state_names, file.model


def _cell(name: str, assignments: list[str]) -> tuple[CellModel, Floats]:
    """The model, and the initial values (1 + state,) of u and the states."""
    (parameters, states, build), given = _source(name), {}
    for assignment in assignments:
        spelling, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"'{assignment}' is not name=value. Write it with = and without spaces")
        key = known_name(spelling.strip(), [*parameters, "u", *states], "variable", Path(name).stem)
        if key in given:
            raise InputError(f"{key} is given twice. Keep one")
        given[key] = _number(key, text)
    model = build({key: given.pop(key) for key in parameters if key in given})
    initial = {"u": model.initial_potential} | dict(zip(model.state_names, model.initial_states))
    limits = dict(zip(initial, [model.potential_range, *model.bounds]))
    for key, value in given.items():
        low, high = limits[known_name(key, limits, "state", model.name)]  # a parameter may have removed the state
        if not low <= value <= high:
            raise InputError(f"{key} cannot start at {value:g}. Give a value from {low:g} to {high:g}")
    return model, np.array(list((initial | given).values()))


def _expression(label: str, text: str, *variables: str) -> Expression:
    try:
        return parse(text, variables=variables)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _number(label: str, text: str) -> float:
    value = float(evaluate(_expression(label, text), {}))
    require_moderate(label, value)
    return value


def _spike_lines(spikes: list[Spike], threshold: float) -> Iterator[str]:
    if not spikes:
        yield f"no spike peaked above {threshold:g}. To start one, give a --source such as '52*(t<1)', or a higher u="
        return
    yield f"{len(spikes)} spike{'s' * (len(spikes) > 1)} above {threshold:g}:"
    yield "".join(f"{column:>12}" for column in _SPIKE_COLUMNS)
    for spike in spikes[:_SPIKES_SHOWN]:
        yield "".join(f"{'-':>12}" if value is None else f"{value:12.6g}" for value in astuple(spike))
    if len(spikes) > _SPIKES_SHOWN:
        yield f"  and {len(spikes) - _SPIKES_SHOWN} more"
