"""The bytes of VTK's XML and legacy formats, in which both meshes and results are written."""

import base64
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape, unescape
from pathlib import Path
from typing import BinaryIO, Literal
from urllib.parse import quote
from xml.etree import ElementTree

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.vtk_cells import POLYHEDRON

CELL_TYPES = {
    **{"line": 3, "triangle": 5, "polygon": 7, "quadrilateral": 9, "tetra": 10},
    **{"hexahedron": 12, "prism": 13, "pyramid": 14, "polyhedron": POLYHEDRON},
}
Encoding = Literal["raw", "base64", "zlib"]
"""Raw arrays follow the XML, and are written at the speed of the disk. The others lie inside it."""
Sections = Mapping[str, Mapping[str, Sequence[Floats]]]
"""PointData, CellData, Points or Cells → an array's name → its parts, each (row,) or (row, component)."""

_ZLIB_BLOCK = 1 << 20
_LEGACY_TYPES = {"u1": "unsigned_char", "i4": "int", "i8": "vtktypeint64", "f8": "double"}


def write_vtu(path: Path, sections: Sections, field_data: Mapping[str, Floats], encoding: Encoding) -> None:
    """Write an unstructured grid of one piece. `field_data` are short (value,) arrays about the whole grid."""
    n_points, n_cells = (sum(map(len, parts)) for parts in (sections["Points"]["Points"], sections["Cells"]["types"]))
    appended: list[Floats] = []
    with path.open("wb") as file:

        def put(*lines: str) -> None:
            file.write("\n".join([*lines, ""]).encode())

        put(*_opening("UnstructuredGrid", field_data, compressed=encoding == "zlib"))
        put(f'<Piece NumberOfPoints="{n_points}" NumberOfCells="{n_cells}">')
        for section, arrays in sections.items():
            put(f"<{section}{_active(section, arrays)}>")
            for name, parts in arrays.items():
                parts = [np.ascontiguousarray(part, part.dtype.newbyteorder("<")) for part in parts]
                opening = f"  <DataArray {_attributes(name, parts[0])}"
                if encoding == "raw":
                    put(f'{opening} format="appended" offset="{sum(block.nbytes for block in appended)}"/>')
                    appended += _with_length(parts)
                else:
                    put(f'{opening} format="binary">')
                    file.write(_compressed(parts) if encoding == "zlib" else _base64(_with_length(parts)))
                    put("</DataArray>")
            put(f"</{section}>")
        put("</Piece>", "</UnstructuredGrid>")
        if encoding == "raw":
            file.write(b'<AppendedData encoding="raw">\n_')
            file.writelines(block.data for block in appended)
            put("", "</AppendedData>")
        put("</VTKFile>")


def pvtu_text(sections: Sections, field_data: Mapping[str, Floats], sources: Iterable[str]) -> str:
    """The index of a grid in several .vtu files, each of which has arrays like those of `sections`."""
    lines = _opening("PUnstructuredGrid", field_data)
    for section, arrays in sections.items():
        lines.append(f"<P{section}{_active(section, arrays)}>")
        lines += [f"  <PDataArray {_attributes(name, parts[0])}/>" for name, parts in arrays.items()]
        lines.append(f"</P{section}>")
    lines += [f"<Piece Source={_quoted(source)}/>" for source in sources]
    return "\n".join([*lines, "</PUnstructuredGrid>", "</VTKFile>\n"])


def pvd_text(frames: Mapping[str, float]) -> str:
    """The index of a time series, from file → time."""
    entries = [f'  <DataSet timestep="{time!r}" part="0" file={_quoted(name)}/>' for name, time in frames.items()]
    return "\n".join([*_opening("Collection", {}), *entries, "</Collection>", "</VTKFile>\n"])


def pvd_frames(data: bytes) -> dict[str, float]:
    """File → time from the index of a time series; empty for anything else."""
    try:
        entries = ElementTree.fromstring(data).iter("DataSet")
        return {entry.attrib["file"]: float(entry.attrib["timestep"]) for entry in entries}
    except (ElementTree.ParseError, KeyError, ValueError):
        return {}


def active_point_array(head: bytes) -> str | None:
    """The name of the active point array, from the first bytes of a .vtu or .pvtu that was written here."""
    found = re.search(rb'<P?PointData (?:Scalars|Vectors)="([^"]*)"', head)
    return unescape(found[1].decode(errors="replace")) if found else None


def _opening(kind: str, field_data: Mapping[str, Floats], compressed: bool = False) -> list[str]:
    compressor = ' compressor="vtkZLibDataCompressor"' if compressed else ""
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64"{compressor}>',
        f"<{kind}>",
    ]
    arrays = "".join(
        f'<DataArray {_attributes(name, values)} NumberOfTuples="{len(values)}" format="ascii">'
        f"{' '.join(map(repr, values.tolist()))}</DataArray>"
        for name, values in field_data.items()
    )
    return [*lines, f"<FieldData>{arrays}</FieldData>"] if arrays else lines


def _active(section: str, arrays: Mapping[str, Sequence[Floats]]) -> str:
    """The attribute that makes the first point array active. VTK refuses vectors that have not three components."""
    if section != "PointData" or not arrays:
        return ""
    name, parts = next(iter(arrays.items()))
    role = {1: "Scalars", 3: "Vectors"}.get(_components(parts[0]))
    return f" {role}={_quoted(name)}" if role else ""


def _components(values: Floats) -> int:
    return values.shape[1] if values.ndim == 2 else 1


def _attributes(name: str, values: Floats) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind]
    components = f' NumberOfComponents="{values.shape[1]}"' if _components(values) > 1 else ""
    return f'type="{kind}{8 * values.itemsize}" Name={_quoted(name)}{components}'


def _quoted(text: str) -> str:
    """An XML attribute value."""
    return '"' + escape("".join(letter if letter.isprintable() else "_" for letter in text)) + '"'


def _with_length(parts: Sequence[Floats]) -> list[Floats]:
    """An uncompressed array: its number of bytes, then its parts."""
    return [np.array([sum(part.nbytes for part in parts)], "<u8"), *parts]


def _base64(parts: Sequence[Floats]) -> bytes:
    return base64.b64encode(b"".join(part.data for part in parts))


def _compressed(parts: Sequence[Floats]) -> bytes:
    """A compressed array in base64: the count of blocks, a full one's size, the last's, and each one's stored size;
    then the blocks."""
    data = b"".join(part.data for part in parts)
    blocks = [zlib.compress(data[start : start + _ZLIB_BLOCK], 1) for start in range(0, len(data), _ZLIB_BLOCK)]
    header = np.array([len(blocks), _ZLIB_BLOCK, (len(data) - 1) % _ZLIB_BLOCK + 1, *map(len, blocks)], "<u8")
    return _base64([header]) + base64.b64encode(b"".join(blocks))


class LegacyWriter:
    """A binary .vtk file of known size, filled piece by piece.

    Args:
        n_entries: the length of the list of cells, in which each cell has its size and then its nodes.
        cell_arrays: name → its type, "i4", "i8" or "f8", and its number of components.
        field_data: name → (byte,) about the whole grid.
        first_is_active: whether the first cell array is marked as the scalars to show.
    """

    def __init__(
        self,
        file: BinaryIO,
        n_points: int,
        n_cells: int,
        n_entries: int,
        cell_arrays: Mapping[str, tuple[str, int]],
        field_data: Mapping[str, Ints],
        first_is_active: bool,
    ) -> None:
        self._file, self._names = file, list(cell_arrays)
        self._types: list[str] = []
        self._places: list[int] = []
        self._line("# vtk DataFile Version 4.2\npolydg\nBINARY\nDATASET UNSTRUCTURED_GRID")
        if field_data:
            self._line(f"FIELD FieldData {len(field_data)}")
        for name, values in field_data.items():
            self._line(f"{quote(name)} 1 {len(values)} {_LEGACY_TYPES['u1']}")
            file.write(values.astype("u1").tobytes() + b"\n")
        self._reserve(f"POINTS {n_points} double", "f8", 3 * n_points)
        self._reserve(f"CELLS {n_cells} {n_entries}", "i4", n_entries)
        self._reserve(f"CELL_TYPES {n_cells}", "i4", n_cells)
        self._line(f"CELL_DATA {n_cells}")
        n_active = int(first_is_active)
        for number, (name, (kind, width)) in enumerate(cell_arrays.items()):
            if number == n_active:
                self._line(f"FIELD FieldData {len(cell_arrays) - n_active}")
            if number < n_active:
                header = f"SCALARS {quote(name)} {_LEGACY_TYPES[kind]} {width}\nLOOKUP_TABLE default"
            else:
                header = f"{quote(name)} {width} {n_cells} {_LEGACY_TYPES[kind]}"
            self._reserve(header, kind, width * n_cells)

    def add(self, points: Floats, entries: Ints, types: Ints, cell_arrays: Mapping[str, Floats]) -> None:
        """Append (point, 3) points, a part of the list of cells, their (cell,) types and their arrays."""
        for section, values in enumerate([points, entries, types, *(cell_arrays[name] for name in self._names)]):
            self._file.seek(self._places[section])
            self._places[section] += self._file.write(values.astype(self._types[section]).tobytes())

    def end_with(self, point_arrays: Mapping[str, Floats]) -> None:
        """Add whole (point, component) arrays at the file's end."""
        self._file.seek(0, os.SEEK_END)
        self._line(f"POINT_DATA {len(next(iter(point_arrays.values())))}\nFIELD FieldData {len(point_arrays)}")
        for name, values in point_arrays.items():
            self._line(f"{quote(name)} {values.shape[1]} {len(values)} double")
            self._file.write(values.astype(">f8").tobytes() + b"\n")

    def _line(self, text: str) -> None:
        self._file.write(text.encode() + b"\n")

    def _reserve(self, header: str, kind: str, count: int) -> None:
        """Write a section's header, and leave room for `count` big-endian numbers."""
        self._line(header)
        self._types.append(">" + kind)
        self._places.append(self._file.tell())
        self._file.seek(self._places[-1] + count * np.dtype(kind).itemsize)
        self._line("")
