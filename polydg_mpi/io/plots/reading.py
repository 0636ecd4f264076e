"""What a result folder holds: its frames and its tables."""

import csv
import glob
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.vtk_encoding import active_point_array, pvd_frames
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.text import read_bytes, read_text

_USUAL_FILES = {
    "solution": ("solution.pvd", "solution.pvtu", "solution.vtu"),
    "probes": ("probes.csv",),
    "adaptivity": ("adaptivity.csv",),
}
PADDED_TETRAHEDRON = (0, 1, 2, 2, 3, 3, 3, 3)
"""A tetrahedron's corners as those of a hexahedron."""
_TRIANGLE, _QUADRILATERAL, _TETRAHEDRON, _HEXAHEDRON = 5, 9, 10, 12
REMEDY = "Copy the whole result folder again, or repeat the run"


@dataclass(frozen=True)
class Stored:
    """A frame on disk. Only those of a series have a time."""

    path: Path
    time: float | None = None

    @property
    def number(self) -> int | None:
        """Its place in the series, as its name gives it."""
        digits = self.path.stem.rpartition("_")[2]
        return int(digits) if self.time is not None and digits.isdecimal() else None

    @property
    def size(self) -> int:
        """The bytes of its file and of its pieces."""
        files = [self.path, *self.path.parent.glob(f"{glob.escape(self.path.stem)}_pieces/*.vtu")]
        return sum(file.stat().st_size for file in files if file.is_file())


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
    if not files and not any(path.glob("images/element.*")):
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


def mesh_scale(folder: Path) -> float:
    """The SCALE of a finished run, as its summary gives it; else 1."""
    with suppress(InputError, ValueError, KeyError, TypeError):
        if 0 < (scale := float(json.loads(read_text(folder / "summary.json"))["settings"]["SCALE"])) < np.inf:
            return scale
    return 1.0


def stored_frames(path: Path) -> list[Stored]:
    """The frames of a solution file, in order of time."""
    if path.suffix != ".pvd":
        return [Stored(path)]
    if not (times := pvd_frames(read_bytes(path))):
        raise InputError(f"{path}: this is no time series with frames. {REMEDY}")
    return [Stored(path.parent / name, times[name]) for name in sorted(times, key=times.__getitem__)]


def read_frame(path: Path) -> Frame:
    """A whole .vtu or .pvtu result; its points have two axes if it is flat.

    Quadrilaterals are halved. Where there are hexahedra, all cells have eight corners, some of which a tetrahedron
    repeats (`PADDED_TETRAHEDRON`).
    """
    import pyvista
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

    read_bytes(path, 0)  # names a missing or forbidden file
    reader = vtkXMLPUnstructuredGridReader() if path.suffix == ".pvtu" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    # VTK does not raise: it logs, and returns what it has read so far.
    with pyvista.VtkErrorCatcher(send_to_logging=False) as log, pyvista.vtk_verbosity("off"):
        reader.Update()
    if log.events or not reader.GetOutput().GetNumberOfCells():
        raise InputError(f"{path}: this file, or a piece of it, is damaged, empty or missing. {REMEDY}")
    grid = pyvista.wrap(reader.GetOutput())
    types = np.asarray(grid.celltypes)
    kinds = set(np.flatnonzero(np.bincount(types)).tolist())
    flat = kinds <= {_TRIANGLE, _QUADRILATERAL} and not np.ptp(grid.points[:, 2])
    if not (flat or kinds <= {_TETRAHEDRON, _HEXAHEDRON}) or "element" not in grid.cell_data:
        raise InputError(f"{path}: this was not written by `polydg run`. Name a result, or open the file in ParaView")
    cells, parents = _uniform_cells(np.asarray(grid.cell_connectivity), types, kinds)
    return Frame(
        np.asarray(grid.points, float)[:, : 3 - flat],
        cells,
        {name: np.asarray(values) for name, values in grid.point_data.items()},
        {name: np.asarray(values)[parents] for name, values in grid.cell_data.items()},
    )


def _uniform_cells(nodes: Ints, types: Ints, kinds: set[int]) -> tuple[Ints, Ints | slice]:
    """(cell, corner) points, and which of the file's cells each one is, or is half of."""
    if len(kinds) == 1 and _QUADRILATERAL not in kinds:
        return nodes.reshape(len(types), -1), slice(None)
    counts = np.select([types == _TRIANGLE, types == _HEXAHEDRON], [3, 8], 4)
    starts = offsets(counts)[:-1, None]
    if _HEXAHEDRON in kinds:
        return nodes[starts + np.where(counts[:, None] == 8, np.arange(8), PADDED_TETRAHEDRON)], slice(None)
    quadrilaterals = np.flatnonzero(counts == 4)
    halves = np.concatenate([starts + np.arange(3), starts[quadrilaterals] + np.array([0, 2, 3])])
    return nodes[halves], np.append(np.arange(len(types)), quadrilaterals)


def read_table(path: Path, required: tuple[str, ...]) -> dict[str, Floats]:
    """name → (row,) numbers of a CSV file; an empty field is NaN."""
    header, *rows = list(csv.reader(read_text(path).splitlines())) or [[]]
    if missing := [name for name in required if name not in header]:
        raise InputError(f"{path}:1: there is no column '{missing[0]}'. {REMEDY}")
    numbers = []
    for line, row in enumerate(rows, 2):
        try:
            if row:
                numbers.append([float(text or "nan") for _, text in zip(header, row, strict=True)])
        except ValueError:
            raise InputError(f"{path}:{line}: this line is not {len(header)} numbers. Mend or remove it") from None
    return dict(zip(header, np.array(numbers).reshape(-1, len(header)).T))
