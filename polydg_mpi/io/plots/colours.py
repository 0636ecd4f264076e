"""From values to colours, and the bar that explains them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.plots.figures import plain

_LABELS = {
    "activation": "activation time",
    "apd": "action-potential duration",
    "repolarisation": "repolarisation time",
    "von_mises": "von Mises stress",
    "pgd": "peak displacement",
    "pgv": "peak velocity",
    "pga": "peak acceleration",
    "error_estimate": "estimated error",
}
_CATEGORIES = ("degree", "material", "rank")
_MOST_TICKS = 16


@dataclass(frozen=True, eq=False)
class Scale:
    """A palette (colour, RGB) of bytes over [low, high], or with one colour for each of the `categories`."""

    label: str | None  # None where the colours only tell neighbours apart
    palette: Ints
    low: float = 0.0
    high: float = 1.0
    categories: Floats | None = None
    clipped: bool = False  # whether values may lie beyond low and high

    @property
    def missing(self) -> str:
        """What it means that a place has no value."""
        return "not reached" if str(self.label).startswith(_LABELS["activation"]) else "no value"

    def levels(self, values: Floats) -> Floats:
        """Where the values lie on the palette, from 0 to 1."""
        if self.label is None:
            return (np.rint(values) % len(self.palette) + 0.5) / len(self.palette)
        if self.categories is None:
            return np.clip((values - self.low) / (self.high - self.low), 0, 1)
        return (np.searchsorted(self.categories, values - 0.5) + 0.5) / len(self.categories)

    def within(self, limits: Sequence[float] | None) -> "Scale":
        """The same over these limits, if there are any and it is continuous."""
        if limits is None or self.label is None or self.categories is not None:
            return self
        return replace(self, low=limits[0], high=limits[1], clipped=True)

    def add_bar(self, figure: Any, axes: Any) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import ListedColormap, Normalize

        if self.label is None:
            return
        colours = ScalarMappable(Normalize(self.low, self.high), ListedColormap(self.palette / 255))
        ends = "both" if self.clipped else "neither"
        bar = figure.colorbar(colours, ax=axes, label=plain(self.label), shrink=0.85, pad=0.03, extend=ends)
        if self.categories is None:
            if len(self.palette) <= 2 * _MOST_TICKS:  # bands, whose borders are read off
                bar.set_ticks(np.linspace(self.low, self.high, len(self.palette) + 1))
            bar.formatter.set_powerlimits((-3, 4))
        else:
            ticks = self.categories[:: -(-len(self.categories) // _MOST_TICKS)]
            bar.set_ticks(self.levels(ticks), labels=[f"{tick:.0f}" for tick in ticks])


def map_and_beat(name: str) -> tuple[str, str]:
    """("apd", "2") for apd_2, and so for the other maps of a later beat; for any other field, its name and ""."""
    kind, _, beat = name.rpartition("_")
    return (kind, beat) if kind in ("activation", "repolarisation", "apd") and beat.isdigit() else (name, "")


def scale_for(name: str, values: Floats, signed: bool = False) -> Scale:
    """The scale of a field with these values (value,). NaN has no place on it. A `signed` one is centred on 0."""
    from matplotlib.ticker import MaxNLocator

    name, beat = map_and_beat(name)
    values, label = values[~np.isnan(values)], _LABELS.get(name, name) + f", beat {beat}" * bool(beat)
    if name == "element":
        pastels = np.delete(_palette("Set3", 12), [1, 8], axis=0)  # less the two that are nearly white
        shuffles = np.random.default_rng(0).permuted(np.tile(np.arange(len(pastels)), (25, 1)), axis=1)
        return Scale(None, pastels[shuffles.ravel()])
    if name in _CATEGORIES:
        categories = np.unique(values)
        colours = category_colours if name == "degree" else _distinct_colours
        return Scale(label, colours(len(categories)), categories=categories)
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    if high - low <= 1e-12 * abs(high):  # constant but for round-off
        low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
    if name in ("activation", "repolarisation"):  # the borders of the bands are isochrones
        borders = MaxNLocator(16, steps=[1, 2, 5, 10]).tick_values(low, high)
        return Scale(label, _palette("turbo_r", len(borders) + 1)[1:-1], borders[0], borders[-1])
    if signed or (name == "error" and low < 0 < high):
        return Scale(label, _palette("coolwarm", 256), -max(-low, high), max(-low, high))
    if name in ("error", "error_estimate") and low >= 0:
        return Scale(label, _palette("YlOrRd", 256), low, high)
    return Scale(label, _palette("viridis", 256), low, high)


def category_colours(count: int) -> Ints:
    """(colour, RGB) bytes in a visible order, none so dark that it hides outlines."""
    return _palette("YlOrRd", count + 2)[1:-1]


def _distinct_colours(count: int) -> Ints:
    """(colour, RGB) bytes for labels that have no order. They repeat after 18."""
    pairs = np.delete(_palette("tab20", 20).reshape(10, 2, 3), 7, axis=0)  # grey means no value
    return np.resize(np.concatenate([(pairs.sum(axis=1) // 2).astype(np.uint8), pairs[:, 0]]), (count, 3))


def _palette(name: str, count: int) -> Ints:
    from matplotlib import colormaps

    return colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3]
