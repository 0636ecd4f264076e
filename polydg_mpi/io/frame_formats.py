"""A result on simplices or boxes, and the arrays that VTK's files hold of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.io.formats import vtk_encoding
from polydg_mpi.io.formats.vtk_encoding import CELL_TYPES, LegacyWriter
from polydg_mpi.mesh.kinds import MIRRORED
from polydg_mpi.mesh.simplices import signed_volumes

_KINDS = {(2, 3): "triangle", (2, 4): "quadrilateral", (3, 4): "tetra", (3, 8): "hexahedron"}  # by axes and corners
# The corners that span a cell, and the order of its mirror image.
_SPANS = {"triangle": [0, 1, 2], "quadrilateral": [0, 1, 3], "tetra": [0, 1, 2, 3], "hexahedron": [0, 1, 3, 4]}
_MIRRORS = MIRRORED | {"triangle": (1, 0, 2), "quadrilateral": (0, 3, 2, 1), "tetra": (1, 0, 2, 3)}


@dataclass(frozen=True, eq=False)
class Frame:
    """One rank's piece of a result. All ranks that have cells have the same fields.

    Attributes:
        points: (point, axis) coordinates.
        cells: (cell, corner) points of simplices, or of boxes in VTK's order, in any orientation.
        point_data: name → (point,) or (point, axis) values. The first is the main field, which ParaView shows.
        cell_data: name → (cell,) values.
        kind: the cells' kind, once the frame is `standard`.
    """

    points: Floats
    cells: Ints
    point_data: dict[str, Floats] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)
    kind: str = ""


class Extent(NamedTuple):
    """The size of a frame."""

    points: int
    cells: int
    corners: int


def standard(frame: Frame) -> Frame:
    """As VTK wants it: positive cells, three axes, and little-endian 64-bit fields."""
    points, cells = np.asarray(frame.points, float), frame.cells
    oriented, kind = cells.astype("<i4" if len(points) < 2**31 else "<i8", order="C"), frame.kind
    if not kind:
        kind = _KINDS[points.shape[1], cells.shape[1]]
        # An image's boxes all turn the same way.
        is_simplex = len(_SPANS[kind]) == cells.shape[1]
        inverted = signed_volumes(points, cells if is_simplex else cells[:1, _SPANS[kind]]) < 0
        for corner, mirror in enumerate(_MIRRORS[kind] if inverted.any() else ()):
            if corner != mirror:
                np.copyto(oriented[:, corner], cells[:, mirror], casting="unsafe", where=inverted)
    point_data = {name: _wide(values, "<f8") for name, values in frame.point_data.items()}
    cell_data = {
        name: _wide(values, "<f8" if values.dtype.kind == "f" else "<i8") for name, values in frame.cell_data.items()
    }
    return Frame(_wide(points, "<f8"), oriented, point_data, cell_data, kind)


def _wide(values: Floats, dtype: str) -> Floats:
    if values.shape[1:] == (2,):
        values = np.pad(values, ((0, 0), (0, 1)))
    return np.ascontiguousarray(values, dtype)


def _fields(pieces: Sequence[Frame]) -> dict[str, dict[str, list[Floats]]]:
    """XML section → name → each piece's array."""
    return {
        "PointData": {name: [piece.point_data[name] for piece in pieces] for name in pieces[0].point_data},
        "CellData": {name: [piece.cell_data[name] for piece in pieces] for name in pieces[0].cell_data},
        "Points": {"Points": [piece.points for piece in pieces]},
    }


def _time_value(time: float | None) -> dict[str, Floats]:
    return {} if time is None else {"TimeValue": np.array([time], float)}


def write_vtu(path: Path, pieces: Sequence[Frame], time: float | None, raw: bool) -> None:
    """Write `standard` frames as one piece. Arrays are `raw`, at the speed of the disk, or else in base64."""
    firsts = offsets(np.array([len(piece.points) for piece in pieces])).tolist()
    n_cells, corners = sum(len(piece.cells) for piece in pieces), pieces[0].cells.shape[1]
    index = "<i4" if max(firsts[-1], n_cells * corners) < 2**31 else "<i8"
    sections = _fields(pieces)
    sections["Cells"] = {
        "connectivity": [np.add(piece.cells.ravel(), first, dtype=index) for piece, first in zip(pieces, firsts)],
        "offsets": [np.arange(corners, n_cells * corners + 1, corners, dtype=index)],
        "types": [np.full(n_cells, CELL_TYPES[pieces[0].kind], np.uint8)],
    }
    vtk_encoding.write_vtu(path, sections, _time_value(time), "raw" if raw else "base64")


def pvtu_text(piece: Frame, time: float | None, sources: Iterable[str]) -> str:
    """The index of the .vtu files `sources`, which have the fields of this `standard` frame."""
    return vtk_encoding.pvtu_text(_fields([piece]), _time_value(time), sources)


def write_legacy(files: Sequence[tuple[BinaryIO, Sequence[str]]], extent: Extent, pieces: Iterable[Frame]) -> None:
    """Write `standard` frames, one at a time, to .vtk files, each with the integer cell fields that it names.

    `extent` is that of all pieces together. A file's first field is active.
    """
    n_points, n_cells, corners = extent
    writers = [
        LegacyWriter(file, n_points, n_cells, n_cells * (corners + 1), dict.fromkeys(names, ("i4", 1)), {}, True)
        for file, names in files
    ]
    first_point = 0
    for piece in pieces:
        entries = np.insert(piece.cells + first_point, 0, corners, axis=1)
        for writer in writers:
            writer.add(piece.points, entries, np.full(len(entries), CELL_TYPES[piece.kind]), piece.cell_data)
        first_point += len(piece.points)
