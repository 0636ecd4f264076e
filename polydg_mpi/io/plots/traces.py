"""Curves against time: probes, seismograms, a single cell, and the history of adaptivity."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.io.plots.colours import category_colours
from polydg_mpi.io.plots.figures import plain, saved_figure

_FEW_POINTS = 30  # get markers
_DASHES = ("-", "--", ":", "-.")
_STATE_COLUMNS = 3


def probe_traces(table: Mapping[str, Floats], main: str) -> dict[str, dict[str, Floats]]:
    """Field → probe → (time,) values, from the columns PROBE (the main field) and PROBE.FIELD.

    A vector w has the columns PROBE.w_x, PROBE.w_y, …. If it is the main field, it comes first, there are no columns
    PROBE, and each component is a field. Any other becomes its magnitude |w|. A probe's name may have dots.
    An electrode has the column NAME.ecg alone.
    """
    columns = [column for column in table if column != "time"]
    probes, main_vector = set(), None
    if columns and (vector := re.fullmatch(r"(.+)(\.[^.]+)_x", columns[0])) and f"{vector[1]}{vector[2]}_y" in table:
        probes = {column.rpartition(".")[0] for column in columns if column.endswith(f"{vector[2]}_x")}
        main_vector = vector[2][1:]
    fields: dict[str, dict[str, Floats]] = {}
    for column in columns:
        probe, _, field = column.rpartition(".")
        if probe not in probes and not (probe and field == "ecg"):
            probe, field = column, main
            probes.add(probe)
        name = field[:-2]
        is_part = field[-2:] in ("_x", "_y", "_z") and f"{probe}.{name}_x" in table and f"{probe}.{name}_y" in table
        if is_part and name != main_vector:
            magnitudes = fields.setdefault(f"|{name}|", {})
            magnitudes[probe] = np.hypot(magnitudes.get(probe, 0.0), table[column])
        else:
            fields.setdefault(field, {})[probe] = table[column]
    if main_vector and not any(f"{probe}.{main_vector}_z" in table for probe in probes):  # these two are 0 in 2D
        fields = {name: traces for name, traces in fields.items() if name not in ("stress_yz", "stress_xz")}
    return fields or {main: {}}


def plot_probes(path: Path, table: Mapping[str, Floats], main: str = "u") -> None:
    """Draw one graph for each field of `probe_traces`, or bars if the table has one row."""
    fields = probe_traces(table, main)
    if len(table["time"]) == 1:
        return _plot_values(path, fields)
    marker = "o" if len(table["time"]) <= _FEW_POINTS else None
    names = dict.fromkeys(probe for probes in fields.values() for probe in probes)
    styles = {probe: {"color": f"C{n % 10}", "linestyle": _DASHES[n // 10 % 4]} for n, probe in enumerate(names)}
    with saved_figure(path, 9.0, 2.5 + 2 * len(fields), of_result=True) as figure:
        graphs = figure.subplots(len(fields), sharex=True, squeeze=False)[:, 0]
        for axes, (field, probes) in zip(graphs, fields.items()):
            for probe, values in probes.items():
                axes.plot(table["time"], values, marker=marker, markersize=4, label=plain(probe), **styles[probe])
            axes.set_ylabel(plain(field))
            axes.grid(alpha=0.3)
        graphs[-1].set_xlabel("time")
        columns = 1 + len(styles) // 16
        handles = {line.get_label(): line for axes in graphs for line in axes.lines}
        figure.legend(handles=list(handles.values()), loc="outside right upper", frameon=False, ncols=columns)


def plot_seismograms(path: Path, table: Mapping[str, Floats]) -> None:
    """One graph for each component of u, with the stations one below the other, all on one scale."""
    fields = {name: traces for name, traces in probe_traces(table, "u").items() if name in ("u_x", "u_y", "u_z")}
    stations = list(dict.fromkeys(station for traces in fields.values() for station in traces))
    peak = np.fmax.reduce(np.abs([[*traces.values()] for traces in fields.values()]), axis=None, initial=0.0)
    with saved_figure(path, 10.0, min(2.5 + 0.35 * len(stations), 30.0), of_result=True) as figure:
        graphs = figure.subplots(1, len(fields), sharey=True, squeeze=False)[0]
        for axes, (field, traces) in zip(graphs, fields.items()):
            for row, values in enumerate(traces.values()):
                axes.plot(table["time"], values / (peak or 1) - row, color="black", linewidth=0.8)
            axes.set(title=field, xlabel="time", ylim=(-len(stations) - 0.05, 1.05))
            axes.margins(x=0)
            axes.grid(alpha=0.3)
        graphs[0].set_yticks(-np.arange(len(stations)), [plain(station) for station in stations])
        figure.suptitle(f"seismograms: the distance between two lines is a displacement of {peak:.3g}")


def _plot_values(path: Path, fields: Mapping[str, Mapping[str, Floats]]) -> None:
    """A bar with its value for each probe, from field → probe → (1,) value."""
    height = min(len(fields) * (1.2 + 0.35 * max(map(len, fields.values()))), 60.0)
    with saved_figure(path, 9.0, max(height, 2.5), of_result=True) as figure:
        for axes, (field, probes) in zip(figure.subplots(len(fields), squeeze=False)[:, 0], fields.items()):
            values = [column[0] for column in probes.values()]
            bars = axes.barh(range(len(values)), values, height=0.6, tick_label=[plain(name) for name in probes])
            axes.bar_label(bars, fmt="%.6g", padding=4)
            axes.set(xlabel=plain(field), ylim=(len(values), -1))
            axes.margins(x=0.15)


def plot_adaptivity(path: Path, table: Mapping[str, Floats]) -> None:
    """From the columns step, time, dofs, imbalance and degree_1, degree_2, ... A steady run is drawn against steps."""
    from matplotlib.ticker import MaxNLocator

    timed = len(table["time"]) > 1 and bool(np.all(np.diff(table["time"]) > 0))
    abscissae = table["time" if timed else "step"]
    degrees = {name.replace("_", " "): counts for name, counts in table.items() if name.startswith("degree_")}
    marker = "o" if len(abscissae) <= _FEW_POINTS else None
    with saved_figure(path, 9.0, 7.0, of_result=True) as figure:
        unknowns, elements, balance = figure.subplots(3, sharex=True, height_ratios=[2, 2, 1])
        unknowns.step(abscissae, table["dofs"], where="post", marker=marker)
        unknowns.set(ylabel="unknowns", ylim=(0, 1.08 * table["dofs"].max(initial=1)))
        colours = category_colours(len(degrees)) / 255
        if len(abscissae) <= _FEW_POINTS and not timed:
            below = np.zeros(len(abscissae))
            for (label, counts), colour in zip(degrees.items(), colours):
                elements.bar(abscissae, counts, bottom=below, color=colour, label=label)
                below = below + counts
            elements.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        else:
            elements.stackplot(abscissae, *degrees.values(), labels=list(degrees), colors=colours, step="post")
        elements.set_ylabel("elements")
        elements.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
        balance.step(abscissae, table["imbalance"], where="post", marker=marker)
        balance.set(xlabel="time" if timed else "step", ylabel="imbalance of ranks")
        for axes in (unknowns, balance):
            axes.grid(alpha=0.3)


def plot_cell(path: Path, title: str, times: Floats, u: Floats, states: Mapping[str, Floats]) -> None:
    """The potential (time,) above a small graph of each state (time,)."""
    rows = math.ceil(len(states) / _STATE_COLUMNS)
    with saved_figure(path, 10.0, 4.0 + 1.4 * rows) as figure:
        grid = figure.add_gridspec(1 + rows, _STATE_COLUMNS, height_ratios=[3] + [1] * rows)
        potential = figure.add_subplot(grid[0, :], title=plain(title), xlabel="time", ylabel="u")
        potential.plot(times, u)
        potential.grid(alpha=0.3)
        for number, (name, values) in enumerate(states.items()):
            axes = figure.add_subplot(grid[_STATE_COLUMNS + number], ylabel=plain(name))
            axes.plot(times, values, linewidth=1)
            axes.tick_params(labelsize="small")
            if number >= len(states) - _STATE_COLUMNS:
                axes.set_xlabel("time")
