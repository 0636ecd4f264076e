"""Errors against mesh size, time step or degree."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.io.plots.figures import plain, saved_figure

_MARKERS = "osD^vP"
_MOST_TICKS = 8


def plot_convergence(
    path: Path | str,
    abscissa_label: str,
    series: Mapping[str, tuple[Sequence[float] | Floats, Sequence[float] | Floats]],
    reference_slopes: Mapping[str, float] | None = None,
    logarithmic_x: bool = True,
) -> None:
    """Draw each series (abscissae, errors) on a logarithmic error axis, which has no place for 0 or NaN.

    A series with a reference slope s gets a dashed line below it: x^s, or e^(s x) unless `logarithmic_x`.
    """
    with saved_figure(Path(path)) as figure:
        axes = figure.subplots()
        axes.set(xscale="log" if logarithmic_x else "linear", yscale="log", xlabel=abscissa_label, ylabel="error")
        for number, (label, columns) in enumerate(series.items()):
            x, errors = np.array(columns, float)
            shown = np.isfinite(errors) & (errors > 0)
            remark = "" if shown.all() else f" ({np.count_nonzero(~shown)} zero or missing)"
            x, errors = x[shown], errors[shown]
            (line,) = axes.plot(x, errors, marker=_MARKERS[number % len(_MARKERS)], label=plain(label) + remark)
            slope = (reference_slopes or {}).get(label)
            if slope is not None and len(x) > 1:
                position = np.log(x) if logarithmic_x else x
                guide = 0.6 * errors[-1] * np.exp(slope * (position - position[-1]))
                axes.plot(x, guide, "--", color=line.get_color(), linewidth=1, label=f"slope {slope:g}")
        ticks = sorted({float(x) for abscissae, _ in series.values() for x in abscissae})
        if len(ticks) <= _MOST_TICKS:
            axes.set_xticks(ticks, [f"{tick:.0f}" if tick >= 1000 else f"{tick:.3g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        if series:
            figure.legend(loc="outside right upper", frameon=False)
