"""A result on simplices, and its bytes in VTK's formats."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.etree import ElementTree

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.mesh.model import signed_volumes

_CELL_TYPES = {3: 5, 4: 10}  # by the number of corners


@dataclass(frozen=True, eq=False)
class Frame:
    """One rank's piece of a result. All ranks that have cells have the same fields.

    Attributes:
        points: (point, axis) coordinates.
        simplices: (cell, corner) points of triangles or tetrahedra, in any orientation.
        point_data: name → (point,) or (point, axis) values.
        cell_data: name → (cell,) values.
    """

    points: Floats
    simplices: Ints
    point_data: dict[str, Floats] = field(default_factory=dict)
    cell_data: dict[str, Floats] = field(default_factory=dict)


class Extent(NamedTuple):
    """The size of a frame."""

    points: int
    cells: int
    corners: int


def standard(frame: Frame) -> Frame:
    """As VTK wants it: positive cells, three axes, and little-endian 64-bit fields."""
    points, simplices = np.asarray(frame.points, float), frame.simplices
    oriented = simplices.astype("<i4" if len(points) < 2**31 else "<i8", order="C")
    if len(simplices):
        inverted = signed_volumes(points, simplices) < 0
        np.copyto(oriented[:, 0], simplices[:, 1], casting="unsafe", where=inverted)
        np.copyto(oriented[:, 1], simplices[:, 0], casting="unsafe", where=inverted)
    point_data = {name: _wide(values, "<f8") for name, values in frame.point_data.items()}
    cell_data = {
        name: _wide(values, "<f8" if values.dtype.kind == "f" else "<i8") for name, values in frame.cell_data.items()
    }
    return Frame(_wide(points, "<f8"), oriented, point_data, cell_data)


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


def _quoted(text: str) -> str:
    """An XML attribute value."""
    return '"' + escape("".join(letter if letter.isprintable() else "_" for letter in text)) + '"'


def _describe(name: str, values: Floats) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    return f'type="{kind}{8 * values.itemsize}" Name={_quoted(name)}{components}'


def _active(section: str, names: Iterable[str]) -> str:
    return ' Scalars="u"' if section == "PointData" and "u" in names else ""


def _opening(kind: str, time: float | None = None) -> list[str]:
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f"<{kind}>",
    ]
    if time is not None:
        array = f'<DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">{float(time)!r}'
        lines.append(f"<FieldData>{array}</DataArray></FieldData>")
    return lines


def write_vtu(path: Path, pieces: Sequence[Frame], time: float | None, raw: bool) -> None:
    """Write `standard` frames as one piece. Arrays are `raw`, at the speed of the disk, or else in base64."""
    firsts = offsets(np.array([len(piece.points) for piece in pieces])).tolist()
    n_cells, corners = sum(len(piece.simplices) for piece in pieces), pieces[0].simplices.shape[1]
    index = "<i4" if max(firsts[-1], n_cells * corners) < 2**31 else "<i8"
    sections = _fields(pieces)
    sections["Cells"] = {
        "connectivity": [np.add(piece.simplices.ravel(), first, dtype=index) for piece, first in zip(pieces, firsts)],
        "offsets": [np.arange(corners, n_cells * corners + 1, corners, dtype=index)],
        "types": [np.full(n_cells, _CELL_TYPES[corners], np.uint8)],
    }
    appended: list[Floats] = []
    with path.open("wb") as file:

        def put(*lines: str) -> None:
            file.write("\n".join([*lines, ""]).encode())

        put(*_opening("UnstructuredGrid", time), f'<Piece NumberOfPoints="{firsts[-1]}" NumberOfCells="{n_cells}">')
        for section, arrays in sections.items():
            put(f"<{section}{_active(section, arrays)}>")
            for name, parts in arrays.items():
                blocks = [np.array([sum(part.nbytes for part in parts)], "<u8"), *parts]
                opening = f"  <DataArray {_describe(name, parts[0])}"
                if raw:
                    put(f'{opening} format="appended" offset="{sum(block.nbytes for block in appended)}"/>')
                    appended += blocks
                else:
                    put(f'{opening} format="binary">')
                    file.write(base64.b64encode(b"".join(block.data for block in blocks)))
                    put("</DataArray>")
            put(f"</{section}>")
        put("</Piece>", "</UnstructuredGrid>")
        if raw:
            file.write(b'<AppendedData encoding="raw">\n_')
            file.writelines(block.data for block in appended)
            put("", "</AppendedData>")
        put("</VTKFile>")


def pvtu_head(piece: Frame, time: float | None) -> list[str]:
    """The lines of a .pvtu that declare the fields of a `standard` frame."""
    lines = _opening("PUnstructuredGrid", time)
    for section, arrays in _fields([piece]).items():
        lines.append(f"<P{section}{_active(section, arrays)}>")
        lines += [f"  <PDataArray {_describe(name, parts[0])}/>" for name, parts in arrays.items()]
        lines.append(f"</P{section}>")
    return lines


def pvtu_text(head: list[str], sources: Iterable[str]) -> str:
    pieces = [f"<Piece Source={_quoted(source)}/>" for source in sources]
    return "\n".join([*head, *pieces, "</PUnstructuredGrid>", "</VTKFile>\n"])


def pvd_text(frames: Mapping[str, float]) -> str:
    """A time series, from file → time."""
    entries = [f'  <DataSet timestep="{time!r}" part="0" file={_quoted(name)}/>' for name, time in frames.items()]
    return "\n".join([*_opening("Collection"), *entries, "</Collection>", "</VTKFile>\n"])


def pvd_frames(data: bytes) -> dict[str, float]:
    """The inverse of `pvd_text`; empty for anything else."""
    try:
        entries = ElementTree.fromstring(data).iter("DataSet")
        return {entry.attrib["file"]: float(entry.attrib["timestep"]) for entry in entries}
    except (ElementTree.ParseError, KeyError, ValueError):
        return {}


class LegacyWriter:
    """A binary .vtk file of known size with integer cell fields, filled piece by piece. The first field is active."""

    def __init__(self, file: BinaryIO, extent: Extent, names: Sequence[str]) -> None:
        points, cells, corners = extent
        self._file, self._names, self._first_point = file, names, 0
        sections = [
            (f"POINTS {points} double", 24 * points),
            (f"CELLS {cells} {cells * (corners + 1)}", 4 * cells * (corners + 1)),
            (f"CELL_TYPES {cells}", 4 * cells),
            (f"CELL_DATA {cells}\nSCALARS {names[0]} int 1\nLOOKUP_TABLE default", 4 * cells),
            *((f"FIELD FieldData 1\n{name} 1 {cells} int", 4 * cells) for name in names[1:]),
        ]
        file.write(b"# vtk DataFile Version 4.2\npolydg\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
        self._places = []
        for header, size in sections:
            file.write(header.encode() + b"\n")
            self._places.append(file.tell())
            file.seek(file.tell() + size)
            file.write(b"\n")

    def add(self, piece: Frame) -> None:
        """Append a `standard` frame."""
        count, corners = piece.simplices.shape
        integers = [
            np.insert(piece.simplices + self._first_point, 0, corners, axis=1),
            np.full(count, _CELL_TYPES[corners]),
            *(piece.cell_data[name] for name in self._names),
        ]
        for section, values in enumerate([piece.points, *integers]):
            self._file.seek(self._places[section])
            self._places[section] += self._file.write(values.astype(">i4" if section else ">f8").tobytes())
        self._first_point += len(piece.points)
