"""Which pictures a result gets, and their names."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.io.plots.figures import replaceable
from polydg_mpi.io.plots.panels import Panel, draw_panels
from polydg_mpi.io.plots.reading import (
    Stored,
    is_of_waves,
    main_field,
    read_frame,
    read_table,
    result_files,
    stored_frames,
)
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.traces import plot_adaptivity, plot_probes, plot_seismograms
from polydg_mpi.io.plots.views import Views, displacement
from polydg_mpi.monitor import Monitor

DEFAULT_VIEW = (-60.0, 25.0)
_USUAL_CELL_FIELDS = ("error", "element", "degree")
_NOT_IN_SERIES = ("error", "gradient", "activation", "apd", "stress", "pgd", "pgv", "pga")  # derived point arrays
_STEMS = {"element": "elements", "degree": "degrees"}
_SNAPSHOTS = 6
_WARP_SHARE = 0.1  # of the body's size


def plot_result(
    result: Path,
    monitor: Monitor,
    *,
    out: Path | None = None,
    fields: Sequence[str] = (),
    times: Sequence[float] = (),
    view: Sequence[float] = DEFAULT_VIEW,
    centre: Sequence[float] | None = None,
    renderer: str = "auto",
    warp: float | None = 0.0,
    limits: Sequence[float] | None = None,
) -> Iterator[Path]:
    """Draw a result folder or solution file, and yield each picture when it is written.

    Without `times` the last frame is drawn, and snapshots of a series; without `fields` too, the tables as well.
    Without `fields` every point array is drawn, a vector by its magnitude and a tensor by its components.
    The body is moved by `warp` times its displacement; None chooses a factor that shows it. Colours span
    the `limits`, or the field's range.
    """
    if not np.isfinite(warp or 0):
        raise InputError(f"--warp {warp:g} is no factor. Give a number, or none to have it chosen")
    if limits is not None and not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"--range {limits[0]:g} {limits[1]:g} is no range. Give two numbers, the lower one first")
    files = result_files(result)
    out = out or (result if result.is_dir() else result.parent)
    if not fields and not times:
        yield from _plot_tables(result, files, out)
    if "solution" not in files:
        if fields or times:
            raise InputError(f"{result}: this run wrote no fields. Repeat it with SAVEOUT 1")
        return
    frames = stored_frames(files["solution"])
    chosen = list(dict.fromkeys(_nearest(frames, time, monitor) for time in times)) or frames[-1:]
    spread = _spread(frames) if len(frames) > 1 and not times else []
    warp = _visible_warp(dict.fromkeys([*chosen, *spread])) if warp is None else warp
    with closing(Renderer(renderer, monitor)) as painter:

        def picture(name: str, title: str, field: str, panels: list[Panel], split: bool = False) -> Path:
            path = replaceable(out / (re.sub(r"[^\w.+-]", "_", name) + ".png"))
            title += f", with the displacement × {warp:g}" * bool(warp)
            label, signed = field if split else views.label(field), split or views.is_component(field)
            draw_panels(path, title, label, panels, field in views.frame.cell_data, painter, signed, limits)
            return path

        for stored in chosen:
            views = Views(read_frame(stored.path), view, centre, warp)
            names = [_known_field(name, views, stored) for name in fields]
            ending = f"_t{stored.time:.9g}" if times else ""
            usual = [*views.frame.point_data, *(name for name in _USUAL_CELL_FIELDS if name in views.frame.cell_data)]
            for field in names or dict.fromkeys(usual):
                stem, title = _STEMS.get(field, field), _title(field, views, stored)
                if views.is_tensor(field):
                    parts = [views.front(name, name) for name in views.components(field)]
                    yield picture(stem + ending, title, field, parts, split=True)
                    continue
                yield picture(stem + ending, title, field, views.outside(field))
                if views.solid:
                    yield picture(f"{stem}_slices{ending}", title, field, views.slices(field))
        if spread:
            adapted = ["degree"] if "adaptivity" in files else []
            unknowns = [name for name in views.frame.point_data if name not in _NOT_IN_SERIES]
            moving = [name for name in names or [*unknowns, *adapted] if name in views.fields]
            for field, panels in _snapshots(spread, moving, view, warp).items():
                stem = _STEMS.get(field, field)
                yield picture(f"{stem}_series", stem, field, panels)


def _plot_tables(folder: Path, files: dict[str, Path], out: Path) -> Iterator[Path]:
    if "probes" in files:
        path, field = replaceable(out / "probes.png"), main_field(folder, files.get("solution"))
        plot_probes(path, table := read_table(files["probes"], ("time",)), field)
        yield path
        if is_of_waves(folder) and any(column.endswith(".u_x") for column in table):
            plot_seismograms(path := replaceable(out / "seismograms.png"), table)
            yield path
    if "adaptivity" in files:
        path, columns = replaceable(out / "adaptivity.png"), ("step", "time", "dofs", "imbalance", "degree_1")
        plot_adaptivity(path, read_table(files["adaptivity"], columns))
        yield path


def _nearest(frames: list[Stored], time: float, monitor: Monitor) -> Stored:
    times = np.array([frame.time for frame in frames if frame.time is not None])
    if not len(times):
        raise InputError(f"{frames[0].path}: this is no time series. Leave out --time")
    slack = 1e-6 * np.abs(times).max()
    if not times[0] - slack <= time <= times[-1] + slack:
        raise InputError(f"--time {time:g} is outside the series. Give a time from {times[0]:g} to {times[-1]:g}")
    nearest = int(np.abs(times - time).argmin())
    if abs(times[nearest] - time) > slack:
        monitor.notice(f"there is no frame at t = {time:g}; the nearest is at t = {times[nearest]:g}")
    return frames[nearest]


def _known_field(name: str, views: Views, stored: Stored) -> str:
    """The field that a name spells, in any letter case, or whose picture has that name."""
    spellings = {stem: field for field, stem in _STEMS.items()} | {field.lower(): field for field in views.fields}
    field = name if name in views.fields else spellings.get(name.lower())
    if field is None or field not in views.fields:
        raise InputError(f"{stored.path}: there is no field '{name}'. Choose from {', '.join(views.fields)}")
    return field


def _title(field: str, views: Views, stored: Stored) -> str:
    if field == "element":
        count = len(np.unique(views.frame.cell_data["element"]))
        return f"{count:,} element" + "s" * (count > 1)
    return _STEMS.get(field, field) + ("" if stored.time is None else f" at t = {stored.time:.6g}")


def _visible_warp(frames: Iterable[Stored]) -> float:
    """The factor, to one digit, that makes the largest displacement a fair share of the body's size."""
    found = (read_frame(stored.path) for stored in frames)
    share = max(np.abs(displacement(frame)).max() / np.ptp(frame.points, axis=0).max() for frame in found)
    return float(f"{_WARP_SHARE / share:.0e}") if share > 1e-100 else 1.0


def _spread(frames: list[Stored]) -> list[Stored]:
    """A few that are spread evenly over the series."""
    count = _SNAPSHOTS if len(frames) >= _SNAPSHOTS else min(len(frames), 4)  # five would fill no grid
    return [frames[number] for number in np.linspace(0, len(frames) - 1, count).round().astype(int)]


def _snapshots(frames: list[Stored], fields: list[str], view: Sequence[float], warp: float) -> dict[str, list[Panel]]:
    """field → its view in each of these frames."""
    panels: dict[str, list[Panel]] = {}
    for stored in frames:
        views = Views(read_frame(stored.path), view, None, warp)
        for field in fields:
            if field in views.fields:
                panels.setdefault(field, []).append(views.front(field, f"t = {stored.time:.6g}"))
    return panels
