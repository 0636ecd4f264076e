"""Reads VTK's XML formats .vtu, .vtp and .pvtu: text, base64 or appended, compressed or not."""

import binascii
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats import vtk_cells
from polydg_mpi.io.formats.listing import Listing, whole_numbers
from polydg_mpi.io.formats.pieces import join_arrays, join_pieces
from polydg_mpi.io.formats.xml_text import numbers_in, parse_xml
from polydg_mpi.io.text import read_named
from polydg_mpi.memory import available_bytes

NAMES_ARRAY = "polydg_names"
_NUMBER_TYPE = re.compile(r"u?int(8|16|32|64)|float(32|64)")
_POLY_SECTIONS = {
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}


def read(path: Path, data: bytes) -> Listing:
    listing, file = Listing(str(path)), _File(path, data)
    files = [file]
    if file.kind in ("PUnstructuredGrid", "PPolyData"):
        paths = [path.parent / piece.get("Source", "") for piece in file.root.iterfind("*/Piece")]
        files = [_File(part, read_named(part, str(path))) for part in paths]
    points, arrays, point_arrays, ids = [listing.points], [], [], []
    several = sum(len(file.root.findall("*/Piece")) for file in files) > 1
    for file in files:
        if file.kind not in ("UnstructuredGrid", "PolyData"):
            raise file.error(f"VTK's {file.kind} is not supported. Save it as an unstructured grid (.vtu)")
        for piece in file.root.iterfind("*/Piece"):
            first_record, n_points = listing.count, file.count(piece, "NumberOfPoints")
            if n_points:
                _add_cells(listing, file, piece, sum(map(len, points)), n_points if several else None)
                points.append(file.array(piece, "Points/DataArray", 3 * n_points).reshape(-1, 3))
                point_arrays.append(_arrays(file, piece, "PointData", n_points))
                ids.append(_global_ids(file, piece, n_points) if several else None)
            if listing.count > first_record:
                arrays.append(_arrays(file, piece, "CellData", listing.count - first_record))
        if (names := file.root.find(f"*/FieldData/DataArray[@Name='{NAMES_ARRAY}']")) is not None:
            listing.saved_names = file.values(names).astype(np.uint8).tobytes().decode("latin-1")
    listing.points = np.concatenate(points)
    listing.arrays = join_arrays(listing, arrays, "cell")
    listing.point_arrays = join_arrays(listing, point_arrays, "point")
    vtk_cells.drop_ghosts(listing)
    if len(ids) > 1:
        known = [part for part in ids if part is not None]
        join_pieces(listing, [len(part) for part in points], np.concatenate(known) if len(known) == len(ids) else None)
    return listing


def _global_ids(file: "_File", piece: Element, n_points: int) -> Floats | None:
    """(point,) numbers in the whole mesh, if the piece has them."""
    for section in piece.iterfind("PointData[@GlobalIds]"):
        for element in section.iterfind("DataArray"):
            if element.get("Name") == section.get("GlobalIds"):
                return file.values(element, n_points)
    return None


def _add_cells(listing: Listing, file: "_File", piece: Element, first_node: int, n_points: int | None) -> None:
    """`n_points` is given where a node beyond them would be taken from another piece."""
    sections = _POLY_SECTIONS if file.kind == "PolyData" else {"Cells": 0}
    for section, code in sections.items():
        if (count := file.count(piece, f"NumberOf{section}")) == 0:
            continue
        sizes = np.diff(file.indices(piece, section, "offsets", count), prepend=0)
        types = np.full(count, code) if code else file.indices(piece, section, "types", count)
        nodes = file.indices(piece, section, "connectivity")
        if n_points and len(nodes) and not 0 <= nodes.min() <= nodes.max() < n_points:
            raise file.error("a piece's cells use nodes that the piece lacks. Export the mesh again")
        records = vtk_cells.add_cells(listing, types, sizes, nodes, first_node)
        solids = np.flatnonzero(types == vtk_cells.POLYHEDRON)
        if len(solids) == 0:
            continue
        if piece.find("Cells/DataArray[@Name='faces']") is not None:
            ends = file.indices(piece, section, "faceoffsets", count)[solids]
            stream = file.indices(piece, section, "faces")
            vtk_cells.place_face_streams(listing, stream, np.append(0, ends[:-1]), records[solids], first_node)
            continue
        counts = np.diff(file.indices(piece, section, "polyhedron_offsets", count), prepend=0)
        sizes = np.diff(file.indices(piece, section, "face_offsets"), prepend=0)
        faces, nodes = (file.indices(piece, section, name) for name in ("polyhedron_to_faces", "face_connectivity"))
        vtk_cells.place_shared_faces(listing, counts[solids], faces, sizes, nodes + first_node, records[solids])


def _arrays(file: "_File", piece: Element, section: str, count: int) -> dict[str, Floats]:
    arrays = {}
    for element in piece.iterfind(f"{section}/DataArray"):
        if _NUMBER_TYPE.fullmatch(element.get("type", "").lower()):
            width = max(file.count(element, "NumberOfComponents"), 1)
            values = file.values(element, count * width)
            arrays[element.get("Name", "data")] = values if width == 1 else values.reshape(count, width)
    return arrays


class _File:
    """One XML file, and the arrays in it."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.source, self.appended = str(path), memoryview(b"")
        if (tag := data.find(b"<AppendedData")) >= 0 and (start := data.find(b"_", tag) + 1):
            self.appended, data = memoryview(data)[start:], data[: start - 1] + b"</AppendedData></VTKFile>"
        self.data = data
        self.root = root = parse_xml(data, self.source)
        if (appended := root.find("AppendedData")) is not None and (appended.text or "").strip():
            self.appended = memoryview((appended.text or "").strip()[1:].encode())
        self.raw = appended is not None and appended.get("encoding") == "raw"
        self.kind, self.compressor = root.get("type", "unnamed type"), root.get("compressor", "")
        self.order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(self.order + ("u8" if root.get("header_type") == "UInt64" else "u4"))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}")

    def count(self, element: Element, name: str) -> int:
        text = element.get(name, "").strip() or "0"
        if not re.fullmatch("[0-9]{1,18}", text):
            raise self.error(f"{name}={text[:40]!r} is not a count. Mend it")
        return int(text)

    def array(self, piece: Element, query: str, count: int | None) -> Floats:
        if (element := piece.find(query)) is None:
            raise self.error(f"a piece lacks its {query}. Export the mesh again")
        return self.values(element, count)

    def indices(self, piece: Element, section: str, name: str, count: int | None = None) -> Ints:
        values = self.array(piece, f"{section}/DataArray[@Name='{name}']", count)
        return values if values.dtype == np.int32 else whole_numbers(values, name, self.source)

    def values(self, element: Element, count: int | None = None) -> Floats:
        """The flat values of a DataArray, of which there must be `count` if that is given."""
        name, type_name = element.get("Name", "Points"), element.get("type", "").lower()
        if not _NUMBER_TYPE.fullmatch(type_name):
            raise self.error(f"the array {name!r} has the unknown type {type_name!r}. Export the mesh again")
        dtype, layout = np.dtype(type_name), element.get("format", "ascii").lower()
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if layout == "ascii":
            values = numbers_in(text, dtype, f"the values of {name!r}", self.data, self.source)
        else:
            try:
                if layout == "appended":
                    payload = self._unpack(self.appended[self.count(element, "offset") :], self.raw)
                else:
                    payload = self._unpack(memoryview(text.translate(None, b" \t\n")), raw=False)
                values = np.frombuffer(payload, self.order + dtype.str[1:]).astype(dtype, copy=False)
            except (ValueError, zlib.error) as error:
                raise self.error(f"the array {name!r} is cut short or damaged ({error}). Export it again") from None
        if count is not None and len(values) != count:
            raise self.error(
                f"the array {name!r} has {len(values):,} values, but the header calls for {count:,}. "
                "The file is cut short, or that count is wrong"
            )
        return values

    def _unpack(self, data: memoryview, raw: bool) -> bytes | bytearray | memoryview:
        """An array's bytes from its header and body, which base64 encodes either together or apart."""

        def decoded(start: int, size: int) -> bytes | memoryview:
            part = data[start : start + (size if raw else -(-size // 3) * 4)]
            result = part if raw else binascii.a2b_base64(part)
            if len(result) < size:
                raise ValueError(f"{size:,} bytes are announced")
            return memoryview(result)[:size]

        word = self.header.itemsize
        first = int(np.frombuffer(decoded(0, word), self.header)[0])
        header_size = word * (first + 3) if self.compressor else word
        header = np.frombuffer(decoded(0, header_size), self.header).tolist()
        body_size = sum(header[3:]) if self.compressor else first
        body_start = header_size if raw else -(-header_size // 3) * 4
        if raw or header_size % 3 == 0 or data[body_start - 1] == ord("="):
            body = decoded(body_start, body_size)
        else:
            body = decoded(0, header_size + body_size)[header_size:]
        if not self.compressor:
            return body
        if first * header[1] > available_bytes():
            raise ValueError(f"{first * header[1]:,} bytes are announced, more than the memory")
        payload, start = bytearray(), 0
        for k, size in enumerate(header[3:], 1):
            expected = header[2] if k == first and 0 < header[2] <= header[1] else header[1]
            block = _decompress(self.compressor, body[start : start + size], expected)
            if len(block) != expected:
                raise ValueError("a block has the wrong length")
            payload += block
            start += size
        return payload


def _decompress(compressor: str, block: bytes | memoryview, size: int) -> bytes:
    if compressor == "vtkZLibDataCompressor":
        return zlib.decompressobj().decompress(block, size + 1)
    if compressor == "vtkLZMADataCompressor":
        import lzma

        try:
            return lzma.LZMADecompressor().decompress(block, size + 1)
        except lzma.LZMAError as error:
            raise ValueError(error) from None
    if compressor == "vtkLZ4DataCompressor" and size <= 256 * len(block):
        from vtkmodules.vtkIOCore import vtkLZ4DataCompressor

        lz4, result = vtkLZ4DataCompressor(), bytearray(size)
        lz4.AddObserver("ErrorEvent", lambda *_: None)  # or VTK prints it
        return bytes(result[: lz4.Uncompress(bytes(block), len(block), result, size)])
    raise ValueError(f"{compressor} cannot unpack it")
