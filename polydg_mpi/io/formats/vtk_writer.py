"""Writes .vtu and legacy .vtk. Tagged faces follow the cells as cells of their own; `material` holds all tags."""

import base64
import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import quote
from xml.etree import ElementTree

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.io.formats.labels import saved_names
from polydg_mpi.io.formats.vtk_cells import POLYHEDRON
from polydg_mpi.io.formats.vtu import NAMES_ARRAY
from polydg_mpi.io.formats.writing import face_blocks, in_space, padded
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.kinds import Polyhedra

TYPES = {
    **{"line": 3, "triangle": 5, "polygon": 7, "quadrilateral": 9, "tetra": 10},
    **{"hexahedron": 12, "prism": 13, "pyramid": 14, "polyhedron": POLYHEDRON},
}
_BLOCK = 1 << 20


class _Grid(NamedTuple):
    types: Ints
    sizes: Ints
    nodes: Ints
    arrays: dict[str, Floats]


def _face_stream(solids: Polyhedra) -> tuple[Ints, Ints]:
    """(row,) lengths of, and all joined: a polyhedron's face count, then each face's size and nodes."""
    faces, corners = offsets(solids.face_counts), offsets(solids.face_sizes)
    stream = np.insert(solids.nodes, corners[:-1], solids.face_sizes)
    starts = corners[faces] + faces
    return np.diff(starts) + 1, np.insert(stream, starts[:-1], solids.face_counts)


def _grid(cells: CellMesh, streams: bool) -> _Grid:
    """All records in order. A polyhedron lists its distinct nodes, or with `streams` its faces."""
    faces, tags = face_blocks(cells)
    types, sizes, parts = np.empty(len(tags), np.uint8), np.empty(len(tags), np.int64), []
    for block in (*cells.blocks, *faces):
        types[block.cells] = TYPES[block.name]
        if not isinstance(block, Polyhedra):
            sizes[block.cells], nodes = block.nodes.shape[1], block.nodes.ravel()
        elif streams:
            sizes[block.cells], nodes = _face_stream(block)
        else:
            keys = np.unique(np.repeat(block.face_rows, block.face_sizes) * len(cells.points) + block.nodes)
            sizes[block.cells], nodes = np.bincount(keys // len(cells.points)), keys % len(cells.points)
        parts.append((block.cells, nodes))
    starts = offsets(sizes)
    joined = np.empty(starts[-1], np.int32)
    for records, nodes in parts:
        joined[ranges(starts[records], sizes[records])] = nodes
    arrays = {name: padded(values, len(tags)) for name, values in cells.cell_data.items()}
    arrays["material"] = tags[:, None]
    if cells.elements is not None:
        arrays["element"] = padded(cells.elements + 1, len(tags)) - 1
    wide = {name: values.astype(float if values.dtype.kind == "f" else np.int64) for name, values in arrays.items()}
    return _Grid(types, sizes, joined, wide)


def _names(cells: CellMesh) -> Ints:
    return np.frombuffer(saved_names(cells).encode(), np.uint8)


def write_vtu(cells: CellMesh, path: Path) -> None:
    grid, child = _grid(cells, streams=False), ElementTree.SubElement
    root = ElementTree.Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    dataset = child(root, "UnstructuredGrid")
    names = _names(cells)
    _add_array(child(dataset, "FieldData"), NAMES_ARRAY, names).set("NumberOfTuples", str(len(names)))
    piece = child(dataset, "Piece", NumberOfPoints=str(len(cells.points)), NumberOfCells=str(len(grid.types)))
    _add_array(child(piece, "Points"), "Points", in_space(cells.points))
    topology = {"connectivity": grid.nodes, "offsets": np.cumsum(grid.sizes), "types": grid.types}
    for block in cells.blocks:
        if isinstance(block, Polyhedra):
            lengths, topology["faces"] = _face_stream(block.select(np.argsort(block.cells)))
            topology["faceoffsets"] = np.full(len(grid.types), -1)
            topology["faceoffsets"][np.sort(block.cells)] = np.cumsum(lengths)
    for section, arrays in (("Cells", topology), ("CellData", grid.arrays)):
        parent = child(piece, section)
        for name, values in arrays.items():
            _add_array(parent, name, values)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _add_array(parent: ElementTree.Element, name: str, values: Floats) -> ElementTree.Element:
    type_name = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    name = "".join(letter if letter.isprintable() else "_" for letter in name)
    element = ElementTree.SubElement(parent, "DataArray", type=type_name, Name=name, format="binary")
    if values.ndim == 2 and values.shape[1] > 1:
        element.set("NumberOfComponents", str(values.shape[1]))
    data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(data[start : start + _BLOCK], 1) for start in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, (len(data) - 1) % _BLOCK + 1, *map(len, blocks)], "<u8")
    element.text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    return element


def write_legacy(cells: CellMesh, path: Path) -> None:
    grid, names = _grid(cells, streams=True), _names(cells)
    count, stream = len(grid.types), np.insert(grid.nodes, offsets(grid.sizes)[:-1], grid.sizes)
    with path.open("wb") as file:
        file.write(b"# vtk DataFile Version 4.2\npolydg mesh\nBINARY\nDATASET UNSTRUCTURED_GRID\nFIELD FieldData 1\n")
        _put(file, f"{NAMES_ARRAY} 1 {len(names)} unsigned_char", names, "u1")
        _put(file, f"POINTS {len(cells.points)} double", in_space(cells.points), ">f8")
        _put(file, f"CELLS {count} {len(stream)}", stream, ">i4")
        _put(file, f"CELL_TYPES {count}", grid.types, ">i4")
        file.write(f"CELL_DATA {count}\nFIELD FieldData {len(grid.arrays)}\n".encode())
        for name, values in grid.arrays.items():
            word, dtype = ("double", ">f8") if values.dtype.kind == "f" else ("vtktypeint64", ">i8")
            _put(file, f"{quote(name)} {values.shape[1]} {count} {word}", values, dtype)


def _put(file: BinaryIO, header: str, values: Floats, dtype: str) -> None:
    file.write(header.encode() + b"\n" + values.astype(dtype).tobytes() + b"\n")
