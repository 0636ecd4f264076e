"""Which pictures a result gets."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.io.plots.anatomy import DEFAULT_OPACITY, read_anatomy
from polydg_mpi.io.plots.colours import map_and_beat
from polydg_mpi.io.plots.figures import replaceable
from polydg_mpi.io.plots.films import require_format
from polydg_mpi.io.plots.moments import ESTIMATES, Moment, Viewpoint
from polydg_mpi.io.plots.reading import (
    Stored,
    is_of_waves,
    main_field,
    mesh_scale,
    read_frame,
    read_table,
    result_files,
    stored_frames,
)
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.studio import Studio, known_field
from polydg_mpi.io.plots.traces import plot_adaptivity, plot_probes, plot_seismograms
from polydg_mpi.io.plots.views import displacement
from polydg_mpi.io.plots.voxel_views import LABEL_FIELDS, ImageFolder
from polydg_mpi.monitor import Monitor

DEFAULT_VIEW = (-60.0, 25.0)
# The derived point arrays.
_NOT_IN_SERIES = ("error", "gradient", "activation", "repolarisation", "apd", "stress", "pgd", "pgv", "pga")
_SNAPSHOTS = 6
_WARP_SHARE = 0.1  # of the body's size
_SMALL_BYTES = 100e6  # a larger VTK file is not read for views that nobody asked for, if there are images


def plot_result(
    result: Path,
    monitor: Monitor,
    *,
    out: Path | None = None,
    fields: Sequence[str] = (),
    times: Sequence[float] = (),
    view: Sequence[float] | None = None,
    centre: Sequence[float] | None = None,
    renderer: str = "auto",
    warp: float | None = 0.0,
    limits: Sequence[float] | None = None,
    anatomy: Path | None = None,
    opacity: float = DEFAULT_OPACITY,
    film: Path | bool = False,
) -> Iterator[Path]:
    """Draw a result folder or solution file, and yield each picture when it is written.

    Without `times` the last frame is drawn, and snapshots of a series; without `fields` too, the tables as well.
    Without `fields` every point array is drawn, a vector by its magnitude and a tensor by its components.
    The body is moved by `warp` times its displacement; None chooses a factor that shows it. Colours span
    the `limits`, or the field's range. Slices lie over the scan `anatomy`. With `film`, which may name the file,
    there are only films: of the `fields`, or of the main one.
    """
    _check_options(warp, limits, opacity, film, fields, times)
    if film and anatomy and view is not None:
        raise InputError("a film shows either slices over --anatomy, or the outside from a --view. Leave one out")
    files = result_files(result)
    folder = result if result.is_dir() else result.parent
    out = out or folder
    # The images show the body at rest.
    images = ImageFolder.of(result) if result.is_dir() and warp == 0 else None
    scan = None if anatomy is None else read_anatomy(anatomy, opacity, monitor)
    if not fields and not times and not film:
        yield from _plot_tables(result, files, out)
    if "solution" not in files and images is None:
        if fields or times or film or scan or not files:
            raise InputError(f"{result}: this run wrote no fields. Repeat it with SAVEOUT 1")
        return
    frames = stored_frames(files["solution"]) if "solution" in files else [Stored(result / "images")]
    if film and len(frames) < 2:
        raise InputError(f"{result}: this is no time series with several frames. Leave out --film")
    chosen = list(dict.fromkeys(_nearest(frames, time, monitor) for time in times)) or frames[-1:]
    spread = _spread(frames) if len(frames) > 1 and not times else []
    warp = _visible_warp(dict.fromkeys([*chosen, *spread])) if warp is None else warp
    viewpoint = Viewpoint(view or DEFAULT_VIEW, centre, warp, images, scan, mesh_scale(folder), monitor)
    with closing(Renderer(renderer, monitor)) as painter:
        studio = Studio(frames, viewpoint, painter, out, limits)
        if film:
            outside = scan is None and (view is not None or bool(warp))
            for name in fields or [main_field(folder, files.get("solution"))]:
                yield studio.film(name, None if film is True else film, outside)
            return
        outside = images is None or view is not None or chosen[-1].size <= _SMALL_BYTES
        if not outside and not viewpoint.image_stage.flat:
            monitor.notice(
                "this result is large, so only its slices are drawn. Add --view -60 25 to see it from outside"
            )
        for stored in chosen:
            moment = Moment(stored, viewpoint, last=stored == frames[-1])
            names = [known_field(name, moment) for name in fields]
            for field in names or _usual_fields(moment):
                yield from studio.stills(moment, field, f"_t{stored.time:.9g}" if times else "", outside)
        if spread:
            yield from studio.series(spread, names or _moving_fields(moment, "adaptivity" in files), bool(names))


def _check_options(
    warp: float | None,
    limits: Sequence[float] | None,
    opacity: float,
    film: Path | bool,
    fields: Sequence[str],
    times: Sequence[float],
) -> None:
    if not np.isfinite(warp or 0):
        raise InputError(f"--warp {warp:g} is no factor. Give a number, or none to have it chosen")
    if limits is not None and not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"--range {limits[0]:g} {limits[1]:g} is no range. Give two numbers, the lower one first")
    if not 0 <= opacity <= 1:
        raise InputError(f"--opacity {opacity:g} is no share. Give a number from 0 to 1")
    if film and times:
        raise InputError("--film shows every frame. Leave out --time")
    if isinstance(film, Path):
        require_format(film)
        if len(fields) > 1:
            raise InputError(f"--film {film} is one film, for one field. Name one field, or leave out the file's name")


def _usual_fields(moment: Moment) -> list[str]:
    """The point fields, the error map, the elements and degrees, and the partition; from images, the materials too."""
    if moment.voxels:
        own = list(moment.voxels.paths)
        names, optional = [name for name in own if name not in LABEL_FIELDS], ["material", "rank"]
    else:
        own = list(moment.views.frame.cell_data)
        names, optional = list(moment.views.frame.point_data), ["rank"]
    names += [name for name in (*ESTIMATES, "element", "degree") if name in own]
    return list(
        dict.fromkeys(names + [name for name in optional if name in own and len(moment.source(name).whole(name)) > 1])
    )


def _moving_fields(moment: Moment, adapted: bool) -> list[str]:
    """Those that a series of snapshots is drawn for."""
    names = moment.voxels.numbered if moment.voxels else [*moment.views.frame.point_data, "degree"]
    still = (*_NOT_IN_SERIES, *LABEL_FIELDS)
    return [name for name in names if (adapted if name == "degree" else map_and_beat(name)[0] not in still)]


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


def _visible_warp(frames: Iterable[Stored]) -> float:
    """The factor, to one digit, that makes the largest displacement a fair share of the body's size."""
    found = (read_frame(stored.path) for stored in frames)
    share = max(np.abs(displacement(frame)).max() / np.ptp(frame.points, axis=0).max() for frame in found)
    return float(f"{_WARP_SHARE / share:.0e}") if share > 1e-100 else 1.0


def _spread(frames: list[Stored]) -> list[Stored]:
    """A few that are spread evenly over the series."""
    count = _SNAPSHOTS if len(frames) >= _SNAPSHOTS else min(len(frames), 4)  # five would fill no grid
    return [frames[number] for number in np.linspace(0, len(frames) - 1, count).round().astype(int)]
