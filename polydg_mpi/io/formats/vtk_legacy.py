"""Reads legacy .vtk, versions 1 to 5, as text or binary: unstructured, polygonal and structured data sets."""

import re
from math import prod
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.io.formats import vtk_cells
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import Listing, shape, whole_numbers
from polydg_mpi.io.formats.vtu import NAMES_ARRAY
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.generators import grid_cells
from polydg_mpi.mesh.limits import require_room

_START = re.compile(rb"\n[ \t]*(ascii|binary)\s+dataset\s+\w+", re.IGNORECASE)
_NUMBER_TYPES = {
    **{"char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4"},
    **{"unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4", "float": "f4", "double": "f8"},
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{"vtktypefloat32": "f4", "vtktypefloat64": "f8"},
}
_POLY_SECTIONS = {
    "vertices": vtk_cells.POLY_VERTEX,
    "lines": vtk_cells.POLY_LINE,
    "polygons": vtk_cells.POLYGON,
    "triangle_strips": vtk_cells.STRIP,
}
_WIDTHS = {"vectors": 3, "normals": 3, "tensors": 9, "tensors6": 6, "global_ids": 1, "pedigree_ids": 1, "edge_flags": 1}


def read(path: Path, data: bytes) -> Listing:
    start = _START.search(data[:4096])
    binary = start is not None and start[1].lower() == b"binary"
    cursor = Cursor(data, str(path), binary=True, order=">") if binary else Cursor.of_text(data, str(path))
    if (start := _START.search(cursor.data[:4096])) is None:
        raise cursor.error("after its title, a VTK file needs ASCII or BINARY, and DATASET. Export the mesh again")
    cursor.at = start.end()
    return _Reader(cursor).read()


@kernel
def _counted_starts(stream: Ints, count: int) -> Ints:
    """(run + 1,) places of the counts in a stream of runs that each begin with theirs; the last is -1 if it fails."""
    starts = np.full(count + 1, -1, np.int64)
    starts[0] = 0
    for run in range(count):
        at = starts[run]
        if at >= len(stream) or not 0 <= stream[at] < len(stream):
            break
        starts[run + 1] = at + 1 + stream[at]
    return starts


class _Reader:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor, self.listing = cursor, Listing(cursor.source)
        self.cells: tuple[Ints, Ints] | None = None
        self.grid: dict[str, Floats] = {}
        self.section, self.length = "", 0
        self.width = 1  # the components of the last array, which its metadata may name

    def read(self) -> Listing:
        cursor = self.cursor
        while not cursor.at_end:
            word = cursor.word("a keyword")
            if not (self._geometry(word.lower()) or self._attribute(word.lower())):
                raise cursor.unexpected("a keyword after as many values as the last section counts", word)
        if self.cells is not None:
            raise cursor.cut_short("CELL_TYPES")
        listing = self.listing
        if "dimensions" in self.grid:
            self._structured()
        for name, values in listing.arrays.items():
            if len(values) != listing.count:
                raise listing.error(f"{name!r} has {len(values):,} values for {listing.count:,} cells. Mend it")
        vtk_cells.drop_ghosts(listing)
        return listing

    def _geometry(self, keyword: str) -> bool:
        cursor, listing = self.cursor, self.listing
        if keyword == "points":
            listing.points = self._typed(3 * cursor.count("the number of points"), "coordinates").reshape(-1, 3)
            self.width = 3
        elif keyword == "cells":
            self.cells = self._runs()
        elif keyword == "cell_types" and self.cells is not None:
            types = self._values(cursor.count("the number of cells"), "i4", "cell types")
            (sizes, nodes), self.cells = self.cells, None
            records, solids = vtk_cells.add_cells(listing, types, sizes, nodes), types == vtk_cells.POLYHEDRON
            if solids.any():
                vtk_cells.place_face_streams(listing, nodes, offsets(sizes)[:-1][solids], records[solids])
        elif keyword in _POLY_SECTIONS:
            sizes, nodes = self._runs()
            vtk_cells.add_cells(listing, np.full(len(sizes), _POLY_SECTIONS[keyword]), sizes, nodes)
        elif keyword in ("dimensions", "origin", "spacing", "aspect_ratio"):
            line = cursor.line(keyword).encode()
            words = Cursor(line, cursor.source, first_line=cursor.line_number)
            self.grid[keyword.replace("aspect_ratio", "spacing")] = words.take(3, float, keyword)
        elif keyword in ("x_coordinates", "y_coordinates", "z_coordinates"):
            self.grid[keyword[0]] = self._typed(cursor.count("the number of coordinates"), keyword)
        else:
            return False
        return True

    def _attribute(self, keyword: str) -> bool:
        cursor = self.cursor
        if keyword in ("cell_data", "point_data"):
            self.section, self.length = keyword, cursor.count("the number of values")
        elif keyword == "metadata":
            self._skip_metadata()
        elif keyword == "field":
            cursor.word("the field's name")
            for _ in range(cursor.count("the number of arrays")):
                if cursor.peek() == "metadata":
                    self._attribute(cursor.word("metadata").lower())
                if (name := cursor.word("an array's name")) != "NULL_ARRAY":
                    width, count = cursor.count("a number of components"), cursor.count("a number of values")
                    self._keep(name, self._typed(width * count, name), width)
        elif keyword == "scalars":
            name, kind, rest = [*cursor.line("an array's name and type").split(), "1", "1"][:3]
            width = cursor.integer(rest, "a number of components", 1)
            cursor.at -= 1  # back to the end of the line
            if cursor.peek() == "lookup_table":
                cursor.word("LOOKUP_TABLE")
                cursor.word("the table's name")
            self._keep(name, self._typed(width * self.length, name, kind), width)
        elif keyword in _WIDTHS or keyword == "texture_coordinates":
            name = cursor.word("an array's name")
            width = _WIDTHS.get(keyword) or cursor.count("a number of components")
            self._keep(name, self._typed(width * self.length, name), width)
        elif keyword in ("color_scalars", "lookup_table"):
            name, count = cursor.word("a name"), cursor.count("a number of colours")
            self.width = count
            count *= 4 if keyword == "lookup_table" else self.length
            self._values(count, "u1" if cursor.binary else "f4", name)
        else:
            return False
        return True

    def _skip_metadata(self) -> None:
        """An empty line ends the block, unless it stands for a component's name or keys are still to come."""
        self._raw_line()
        keys = 0
        while self.cursor.at < len(self.cursor.data) and ((words := self._raw_line().lower().split()) or keys):
            if words == [b"component_names"]:
                for _ in range(min(self.width, len(self.cursor.data))):
                    self._raw_line()
            elif len(words) == 2 and words[0] == b"information":
                keys = self.cursor.integer(words[1].decode("latin-1"), "the number of keys in METADATA")
            elif keys and words[:1] == [b"name"]:
                keys -= 1
        if keys:
            raise self.cursor.cut_short("the keys that INFORMATION counts")

    def _raw_line(self) -> bytes:
        """The rest of this line, which may be empty."""
        cursor = self.cursor
        start, cursor.at = cursor.at, cursor.data.find(b"\n", cursor.at) + 1 or len(cursor.data)
        return cursor.data[start : cursor.at]

    def _keep(self, name: str, values: Floats, width: int) -> None:
        self.width = width
        if name == NAMES_ARRAY:
            self.listing.saved_names = values.astype(np.uint8).tobytes().decode("latin-1")
        elif self.section and len(values):
            values = values.astype(values.dtype.newbyteorder("="))
            arrays = self.listing.arrays if self.section == "cell_data" else self.listing.point_arrays
            arrays[unquote(name)] = values if width == 1 else values.reshape(-1, width)

    def _values(self, count: int, dtype: str, what: str) -> Floats:
        cursor = self.cursor
        if cursor.binary:
            cursor.at = cursor.data.find(b"\n", cursor.at) + 1 or len(cursor.data)
        return cursor.take(count, dtype, what)

    def _typed(self, count: int, what: str, kind: str = "") -> Floats:
        """Values of the type that is given or that comes next. Strings and packed bits are passed over."""
        cursor, self.width = self.cursor, 1
        kind = (kind or cursor.word("a type of number")).lower()
        if kind in _NUMBER_TYPES:
            return self._values(count, _NUMBER_TYPES[kind], what)
        if kind not in ("bit", "string", "utf8_string") or what == "coordinates":
            raise cursor.unexpected("a type of number, such as double", kind)
        if kind == "bit":
            self._values(-(-count // 8) if cursor.binary else count, "u1", what)
        elif cursor.binary:
            self._values(0, "u1", what)
            for _ in range(count):  # the first two bits tell how long the length is
                first = cursor.one("u1", what)
                length = bytes([first & 63]) + cursor.take((8 >> (first >> 6)) - 1, "u1", what).tobytes()
                cursor.take(int.from_bytes(length, "big"), "u1", what)
        else:
            for _ in range(min(count, len(cursor.data)) + 1):
                cursor.at = cursor.data.find(b"\n", cursor.at) + 1 or len(cursor.data)
        return np.empty(0)

    def _runs(self) -> tuple[Ints, Ints]:
        """(cell,) sizes and the joined nodes of a list of cells."""
        cursor = self.cursor
        count, total = cursor.count("the number of cells"), cursor.count("the length of their list")
        if cursor.peek() == "offsets":
            parts = []
            for length in (count, total):
                if cursor.peek() == "metadata":
                    self._attribute(cursor.word("metadata").lower())
                name = cursor.word("CONNECTIVITY")
                parts.append(whole_numbers(self._typed(length, name), name, cursor.source))
            return np.diff(parts[0]), parts[1]
        stream = self._values(total, "i4", "cells").astype(np.int64, copy=False)
        if 0 < count <= total and total % count == 0 and (stream[:: total // count] == total // count - 1).all():
            return np.full(count, total // count - 1), stream.reshape(count, -1)[:, 1:].ravel()
        if count > total or (starts := _counted_starts(stream, count))[-1] != total:
            raise cursor.error(f"the list above does not hold {count:,} cells in {total:,} numbers. Export it again")
        return np.diff(starts) - 1, np.delete(stream, starts[:-1])

    def _structured(self) -> None:
        listing, grid = self.listing, self.grid
        sizes = whole_numbers(grid["dimensions"], "DIMENSIONS", listing.source).tolist()
        if min(sizes) < 1 or sorted(sizes)[1] < 2:
            raise listing.error(f"DIMENSIONS {sizes} gives no 2D or 3D cells. Mend it")
        require_room(6 * prod(sizes), listing.source, "Use a coarser grid")
        if len(listing.points) == 0:
            origin, spacing = grid.get("origin", np.zeros(3)), grid.get("spacing", np.ones(3))
            axes = [grid.get(axis, origin[k] + spacing[k] * np.arange(sizes[k])) for k, axis in enumerate("xyz")]
            if list(map(len, axes)) == sizes:
                listing.points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
        if len(listing.points) != prod(sizes):
            raise listing.error(f"the points do not fit DIMENSIONS {sizes}. Export the mesh again")
        nodes = np.arange(prod(sizes)).reshape(sizes[::-1]).squeeze()
        listing.add(shape("hexahedron" if nodes.ndim == 3 else "quad"), grid_cells(nodes, keep_cells=True), numbers=0)
