"""What a result folder holds: its frames and its tables."""

import csv
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.vtk_encoding import active_point_array, pvd_frames
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.text import read_bytes, read_text

_USUAL_FILES = {
    "solution": ("solution.pvd", "solution.pvtu", "solution.vtu"),
    "probes": ("probes.csv",),
    "adaptivity": ("adaptivity.csv",),
}
_REMEDY = "Copy the whole result folder again, or repeat the run"


@dataclass(frozen=True)
class Stored:
    """A frame on disk. Only those of a series have a time."""

    path: Path
    time: float | None = None


def result_files(path: Path) -> dict[str, Path]:
    """The solution, probes and adaptivity files that a folder has; or, for a VTK file, that solution alone.

    A finished run's summary decides, since an earlier run may have left files of other kinds.
    """
    if path.is_file() and path.suffix in (".vtu", ".pvtu", ".pvd"):
        return {"solution": path}
    if not path.is_dir():
        cause = "is no result" if path.exists() else "does not exist"
        raise InputError(f"{path}: this {cause}. Name a result folder, or a .vtu, .pvtu or .pvd file")
    files = {}
    if (summary := path / "summary.json").exists():
        try:
            named = json.loads(read_text(summary))["files"]
            files = {kind: path / named[kind] for kind in _USUAL_FILES if named.get(kind)}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{summary}: this is no summary of a run. Remove it, or name the solution file") from None
    else:
        for kind, names in _USUAL_FILES.items():
            if found := [path / name for name in names if (path / name).is_file()]:
                files[kind] = max(found, key=lambda file: file.stat().st_mtime)
    if not files:
        raise InputError(
            f"{path}: there is no solution, probes.csv or adaptivity.csv to draw. "
            "Name the result folder of a run with SAVEOUT 1"
        )
    return files


def main_field(folder: Path, solution: Path | None) -> str:
    """The name of the main field: as the summary says, or while there is none, as the last frame does; else u."""
    if (summary := folder / "summary.json").exists():
        return str(json.loads(read_text(summary)).get("field", "u"))  # `result_files` has checked it
    if solution is not None:
        with suppress(InputError):  # reported when the frames are drawn
            return active_point_array(read_bytes(stored_frames(solution)[-1].path, 4096)) or "u"
    return "u"


def is_of_waves(folder: Path) -> bool:
    """Whether a finished run's summary says so."""
    return (summary := folder / "summary.json").exists() and json.loads(read_text(summary)).get("problem") == "waves"


def stored_frames(path: Path) -> list[Stored]:
    """The frames of a solution file, in order of time."""
    if path.suffix != ".pvd":
        return [Stored(path)]
    if not (times := pvd_frames(read_bytes(path))):
        raise InputError(f"{path}: this is no time series with frames. {_REMEDY}")
    return [Stored(path.parent / name, times[name]) for name in sorted(times, key=times.__getitem__)]


def read_frame(path: Path) -> Frame:
    """A whole .vtu or .pvtu result; its points have two axes if it is made of triangles."""
    import pyvista
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

    read_bytes(path, 0)  # names a missing or forbidden file
    reader = vtkXMLPUnstructuredGridReader() if path.suffix == ".pvtu" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    # VTK does not raise: it logs, and returns what it has read so far.
    with pyvista.VtkErrorCatcher(send_to_logging=False) as log, pyvista.vtk_verbosity("off"):
        reader.Update()
    if log.events or not reader.GetOutput().GetNumberOfCells():
        raise InputError(f"{path}: this file, or a piece of it, is damaged, empty or missing. {_REMEDY}")
    grid = pyvista.wrap(reader.GetOutput())
    corners = {(5,): 3, (10,): 4}.get(tuple(np.unique(grid.celltypes)))
    if corners is None or (corners == 3 and np.ptp(grid.points[:, 2])) or "element" not in grid.cell_data:
        raise InputError(f"{path}: this was not written by `polydg run`. Name a result, or open the file in ParaView")
    return Frame(
        np.asarray(grid.points, float)[:, : corners - 1],
        np.asarray(grid.cell_connectivity).reshape(-1, corners),
        {name: np.asarray(values) for name, values in grid.point_data.items()},
        {name: np.asarray(values) for name, values in grid.cell_data.items()},
    )


def read_table(path: Path, required: tuple[str, ...]) -> dict[str, Floats]:
    """name → (row,) numbers of a CSV file; an empty field is NaN."""
    header, *rows = list(csv.reader(read_text(path).splitlines())) or [[]]
    if missing := [name for name in required if name not in header]:
        raise InputError(f"{path}:1: there is no column '{missing[0]}'. {_REMEDY}")
    numbers = []
    for line, row in enumerate(rows, 2):
        try:
            if row:
                numbers.append([float(text or "nan") for _, text in zip(header, row, strict=True)])
        except ValueError:
            raise InputError(f"{path}:{line}: this line is not {len(header)} numbers. Mend or remove it") from None
    return dict(zip(header, np.array(numbers).reshape(-1, len(header)).T))
