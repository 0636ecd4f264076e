"""The time steps that resolve the data, and the times at which they switch.

They are found from bounds of the formulas, since samples miss a pulse between two levels.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import pairwise

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.bounds import Feature, enclose, features, magnitude
from polydg_mpi.expressions.calculus import derivative, time_switches
from polydg_mpi.expressions.evaluate import evaluate, evaluate_all
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, Expression, apply, postorder
from polydg_mpi.space.peaks import box_variables, is_front, is_hat, point_variables

_HALVINGS = 20  # of a time step
_MOST_WINDOWS = 200
_BEAM = 1024  # stretches of time that are searched at once


def resolving_step(
    fields: Iterable[Field],
    places: Floats,
    start: float,
    stop: float,
    step: float,
    switches: bool = False,
    run: tuple[float, float] | None = None,
) -> float:
    """The longest of step, step/2, …, step/2²⁰ whose time levels resolve the fields, near the (axis, point) places.

    That is about 2 steps for each standard deviation of a pulse, and 10 for each period of a wave. Jumps are ignored;
    but with `switches`, a level must lie within each pulse such as `t > 0.42 and t < 0.44`. If the
    interval is a part of a longer `run`, that tells a pulse such as max(0, 1 − |t − 5|) from a guard.
    """
    roots = tuple(dict.fromkeys(e for field in fields for e in field.expressions if "t" in e.variables))
    if not roots or stop <= start:
        return step
    with np.errstate(all="ignore"):
        timed = {(f.kind, f.argument): f for f in features(roots) if "t" in f.argument.variables}
        rate = max(
            (_rate(feature, places, start, stop, run or (start, stop)) for feature in timed.values()), default=0.0
        )
        pulses = [_pulses(root, places, start, stop, step / 2**_HALVINGS) for root in roots if switches]
    begin, end = np.hstack([np.empty((2, 0)), *pulses]) - start
    for _ in range(_HALVINGS):
        if rate * step <= 1.05 and (np.floor(begin / step + 1e-6) + 1 < end / step - 1e-6).all():
            break
        step /= 2
    return step


def step_windows(fields: list[Field], places: Floats, start: float, stop: float) -> Floats:
    """(3, window) the start, the end and the `resolving_step` of the stretches of time in which the fields need one."""
    travelling = [f for f in fields if any(s.variables != {"t"} for s in time_switches(f.expressions, AXES))]

    def resolving(begin: float, end: float) -> float:
        steps = (
            resolving_step(group, places, begin, end, end - begin, group is travelling, (start, stop))
            for group in (fields, travelling)
        )
        return min(steps)

    windows: list[tuple[float, float, float]] = []
    pending = [(start, stop, resolving(start, stop))]
    while pending:
        begin, end, step = pending.pop()
        ends = np.linspace(begin, end, 5)
        quarters = [(a, b, resolving(a, b)) for a, b in pairwise(ends)] if 12 * step < end - begin else []
        if len(windows) < _MOST_WINDOWS and any(own > 1.5 * step for _, _, own in quarters):
            pending += quarters
        elif step < 0.75 * (end - begin):
            windows.append((begin, end, step))
    return np.reshape(sorted(windows), (-1, 3)).T


def switch_times(fields: Iterable[Field], start: float, stop: float) -> tuple[Floats, float]:
    """The ascending times at which the fields jump or kink everywhere at once, and up to when that list is whole."""
    roots = [e for field in fields for e in field.expressions]
    kinks = (n.arguments for n in postorder(roots) if n.variables == {"t"} and n.operation in ("abs", "min", "max"))
    switches = time_switches(roots) + [apply("<", sides[0], sides[1] if len(sides) > 1 else 0.0) for sides in kinks]
    times, length, whole = np.array([start] if switches else []), stop - start, stop
    finest = 16 * np.spacing(max(abs(start), abs(stop)))
    while len(times) and length > finest:
        length /= 4
        times = (times[:, None] + length * np.arange(4)).ravel()
        bounds = enclose(switches, {"t": (times - length / 64, times + length * 65 / 64)})
        times = times[reduce(np.logical_or, [bounds[switch][0] != bounds[switch][1] for switch in switches])]
        times, whole = times[:_BEAM], times[_BEAM] if len(times) > _BEAM else whole
    return times[np.diff(times, prepend=-np.inf) > 8 * finest], float(whole)


def _over_time(expression: Expression, places: Floats, times: Floats, length: float) -> tuple[Floats, Floats]:
    """(stretch,) bounds at (axis, stretch) places, from the (stretch,) times until `length` later."""
    low, high = enclose([expression], box_variables(places, places, 0.0) | {"t": (times, times + length)})[expression]
    return np.broadcast_to(low, times.shape), np.broadcast_to(high, times.shape)


def _rate(feature: Feature, places: Floats, start: float, stop: float, run: tuple[float, float]) -> float:
    """The steps that a feature needs in a unit of time."""
    kind, g = feature.kind, feature.argument
    places = places[:, :1] if g.variables == {"t"} else _with_nearest(feature, places, start, stop)
    if kind in ("pole", "hat"):
        low, high = _over_time(g, places, np.full(places.shape[1], start), stop - start)
        near, far = magnitude((low, high))
        least, most = _over_time(g, places, np.full(places.shape[1], run[0]), run[1] - run[0])
        if kind == "hat" and high.max() > 0 and is_hat(least.min(), most.max()):
            kind, g = "front", g / most.max()
        elif kind == "pole" and near.max() > 0 and not is_front(g, near.max(), far.max()):
            kind, g, places = "peak", -apply("log", apply("abs", g) / near[near > 0].min()), places[:, near > 0]
        else:  # no step resolves a singularity
            return 0.0
    slope = derivative(g, "t")
    at, times = _telling_times(kind, g, places, start, stop)
    found = np.broadcast_arrays(times, *evaluate_all([g, slope, derivative(slope, "t")], point_variables(at, times)))
    _, values, slopes, bends = np.array(found)[:, np.isfinite(found).all(axis=0)]
    if len(values) == 0:
        return 0.0
    slopes, curvatures = np.abs(slopes), np.sqrt(np.abs(bends))
    if kind == "wave":
        return float(np.maximum(slopes, curvatures).max() * 10 / (2 * np.pi))
    if kind == "peak":
        # A low top is that of a spot which no place is near, unless the pulse lies outside the run.
        best = values.argmax()
        is_top = slopes[best] <= 3 * curvatures[best] or (bends[best] == 0 and g.variables != {"t"})
        heights = np.exp(values - (values[best] if is_top else max(values[best], 0.0)))
        return float((np.maximum(1.6 * slopes, 2 * curvatures) * np.cbrt(heights)).max())
    heights = np.exp(-np.abs(values) / 3) if kind == "front" else 2 / (1 + values**2)
    return float((np.maximum(slopes, curvatures) * heights).max())


def _with_nearest(feature: Feature, places: Floats, start: float, stop: float) -> Floats:
    """The (axis, point) places, and those in their box to which Newton's method follows the feature at a few times."""
    if feature.kind == "wave":
        return places
    g, times = feature.argument, np.linspace(start, stop, 9)
    target = g * g if feature.kind in ("front", "slope") else g if feature.kind == "pole" else -g
    values = np.broadcast_to(
        evaluate(target, point_variables(places[:, :, None], times)), (places.shape[1], len(times))
    )
    moved = places[:, np.fmin(values, np.inf).argmin(axis=0)].astype(float)
    slopes = [derivative(target, name) for name in AXES[: len(places)]]
    pairs = [(slope, derivative(slope, name)) for slope, name in zip(slopes, AXES)]
    for _ in range(4):
        for row, limits, pair in zip(moved, places, pairs):
            slope, bend = evaluate_all(pair, point_variables(moved, times))
            row[:] = np.clip(row - np.where(bend > 0, np.nan_to_num(slope / bend), 0), limits.min(), limits.max())
    return np.hstack([places, moved])


def _telling_times(kind: str, g: Expression, places: Floats, start: float, stop: float) -> tuple[Floats, Floats]:
    """(axis, sample) places and (sample,) times: evenly spread, and ever closer where the feature is highest."""
    length = (stop - start) / 128
    rows, times = np.repeat(np.arange(places.shape[1]), 128), np.tile(start + length * np.arange(128), places.shape[1])
    found = [(rows, times + length / 2)]
    for _ in range(0 if kind == "wave" else 20):
        low, high = _over_time(g, places[:, rows], times, length)
        heights = high if kind == "peak" else -magnitude((low, high))[0]
        live = np.flatnonzero((high - low > 0.25) & (heights >= min(heights.max(), 0) - 30))
        if len(live) == 0:
            break
        live, length = live[np.argsort(-heights[live], kind="stable")[:_BEAM]], length / 4
        rows, times = np.repeat(rows[live], 4), (times[live, None] + length * np.arange(4)).ravel()
        found.append((rows, times + length / 2))
    rows, times = map(np.concatenate, zip(*found))
    return places[:, rows], times


def _pulses(root: Expression, places: Floats, start: float, stop: float, shortest: float) -> Floats:
    """(2, pulse) the times between which a formula is switched on or off. Of many, it finds the first."""
    switches = time_switches([root], AXES)
    pulses = [np.empty((2, 0))]
    for travels in {switch.variables != {"t"} for switch in switches}:
        chosen = [switch for switch in switches if travels or switch.variables == {"t"}]
        at = places if travels else places[:, :1]
        rows, times, length = np.arange(at.shape[1]), np.full(at.shape[1], float(start)), stop - start
        while len(rows) and length > max(shortest * 1e-3, 8 * np.spacing(max(abs(start), abs(stop)))):
            length /= 4
            rows, times = np.repeat(rows, 4), (times[:, None] + length * np.arange(4)).ravel()
            box = box_variables(at[:, rows], at[:, rows], 0.0) | {"t": (times - length / 64, times + length * 65 / 64)}
            bounds = enclose(chosen, box)
            live = np.flatnonzero(reduce(np.logical_or, [bounds[s][0] != bounds[s][1] for s in chosen]))
            live = live[np.argsort(times[live], kind="stable")[:_BEAM]]
            rows, times = rows[live], times[live]
        order = np.lexsort((times, rows))
        rows, times = rows[order], times[order] + length / 2
        first = np.flatnonzero((np.diff(rows) == 0) & (np.diff(times) > max(shortest, 4 * length)))
        begin, end = times[first], times[first + 1]
        if travels:  # two fronts that happen to pass a place together are no pulse
            around = begin + (end - begin) * np.array([[-0.01], [0.5], [1.01]])
            values = evaluate(root, dict.fromkeys(root.variables, 1.0) | point_variables(at[:, rows[first]], around))
            real = (values[1] - values[0]) * (values[1] - values[2]) > 0
            begin, end = begin[real], end[real]
        pulses.append(np.array([begin, end]))
    return np.hstack(pulses)
