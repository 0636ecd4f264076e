"""Reads openCARP's .pts and .elem, with the fibres of a .lon beside them; and its .surf."""

import re
from itertools import permutations
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor, Rows
from polydg_mpi.io.formats.fibres import add_fibres_beside, beside
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, Shape, shape, windows
from polydg_mpi.io.formats.tables import counted_rows, first_count
from polydg_mpi.io.text import read_bytes

_SHAPES = {
    **{b"ln": shape("line"), b"cx": shape("line"), b"tr": shape("triangle"), b"qd": shape("quad")},
    **{b"tt": shape("tetra"), b"py": shape("pyramid"), b"pr": shape("prism"), b"hx": shape("hexahedron")},
    b"oc": Shape("polyhedron", 6, ()),
}
# The ways to pair an octahedron's six corners as the ends of its three diagonals.
_PAIRINGS = np.array([p for p in permutations(range(6)) if p[0] < p[2] < p[4] and all(np.less(p[::2], p[1::2]))])
_OCTAHEDRON = [(a, b, c) if (a + b + c) % 2 else (a, c, b) for a in (0, 1) for b in (2, 3) for c in (4, 5)]
_SURFACE = re.compile(rb"(?m)^[ \t]*\d[^\n]*")


def read(path: Path, data: bytes) -> Listing:
    def opened(suffix: str) -> Cursor:
        if path.suffix.lower() == suffix:
            return Cursor.of_text(data, str(path), b"#")
        if (other := beside(path, suffix)) is None:
            raise InputError(
                f"{path}: an openCARP mesh needs {path.with_suffix(suffix).name} beside it. Copy that file too"
            )
        return Cursor.of_text(read_bytes(other), str(other), b"#")

    listing, nodes, cells = Listing(str(path)), opened(".pts"), opened(".elem")
    rows = counted_rows(nodes, _count(nodes, "nodes"), "nodes")
    nodes.require(rows, rows.widths == 3, "a node's three coordinates")
    listing.points = rows.values.reshape(-1, 3)
    _add_cells(listing, cells, counted_rows(cells, _count(cells, "cells"), "cells", np.int64, word=0))
    add_fibres_beside(listing, path, (".lon",))
    return listing


def read_surfaces(path: Path, data: bytes, points: Floats) -> Listing:
    """The faces of a .surf on a mesh's (node, axis) points. Surface k has the tag k, and its header's name."""
    listing, cursor = Listing(str(path), points), Cursor.of_text(data, str(path), b"#")
    headers = list(_SURFACE.finditer(cursor.data))
    ends = [*(header.start() for header in headers[1:]), len(cursor.data)]
    if not headers or cursor.data[: headers[0].start()].strip():
        raise cursor.unexpected("the number of faces", cursor.line("the number of faces"))
    for tag, (header, end) in enumerate(zip(headers, ends), 1):
        part = cursor.with_data(cursor.data[:end])
        part.at = header.start()
        count, *name = part.line("a header").split(None, 1)
        rows = counted_rows(part, part.integer(count, "the number of faces"), "faces", np.int64, word=0)
        _add_cells(listing, part, rows, tag)
        if name or len(headers) == 1:
            listing.names[listing.dimension, tag] = name[0] if name else path.name.partition(".")[0]
    return listing


def _count(cursor: Cursor, what: str) -> int:
    if (count := first_count(cursor)) is None:
        raise cursor.unexpected(f"the number of {what}", cursor.line(f"the number of {what}"))
    return count


def _add_cells(listing: Listing, cursor: Cursor, rows: Rows, default: int = UNTAGGED) -> None:
    """Each row has a type, the nodes and perhaps a region."""
    starts, left = rows.starts, np.ones(len(rows.widths), bool)
    records, codes = listing.reserve(len(left), default, 0), rows.words.view("<u8")
    while left.any():
        word, chosen = rows.words[left.argmax()], codes == codes[left.argmax()]
        if word not in _SHAPES:
            cursor.require(rows, ~chosen, "one of the types Tt, Hx, Pr, Py, Oc, Tr, Qd and Ln")
        layout = _SHAPES[word]
        tagged = chosen & (rows.widths == layout.size + 2)
        # Among rows with a region, one without is likelier to have lost a node.
        good = tagged if tagged.any() else rows.widths == layout.size + 1
        cursor.require(rows, ~chosen | good, f"{layout.size} nodes and a region after {word.decode().title()}")
        listing.tags[records[tagged]] = rows.values[starts[tagged] + layout.size + 1]
        nodes, count = windows(rows.values, starts[chosen] + 1, layout.size), len(listing.points)
        chosen_rows = rows._replace(places=rows.places[chosen])
        cursor.require(chosen_rows, ((nodes >= 0) & (nodes < count)).all(axis=1), f"nodes from 0 to {count - 1}")
        if layout.kind == "polyhedron":
            _place_octahedra(listing, nodes, records[chosen])
        else:
            stacked = layout.kind in ("prism", "hexahedron") and listing.points.shape[1] == 3
            listing.place(layout, _untwisted(listing.points, nodes) if stacked else nodes, records[chosen])
        left &= ~chosen


def _untwisted(points: Floats, nodes: Ints) -> Ints:
    """(cell, corner) nodes whose top runs round as the base does. openCARP's runs against it; converters' may not."""
    half = nodes.shape[1] // 2

    def normals(ring: Ints) -> Floats:
        return np.cross(points[ring[:, 2]] - points[ring[:, 0]], points[ring[:, -1]] - points[ring[:, 1]])

    against = (normals(nodes[:, :half]) * normals(nodes[:, half:])).sum(axis=1) < 0
    return np.where(against[:, None], nodes[:, [*range(half + 1), *range(2 * half - 1, half, -1)]], nodes)


def _place_octahedra(listing: Listing, nodes: Ints, records: Ints) -> None:
    """The true diagonals span the largest volume, so the order of the nodes does not matter."""
    corners = np.pad(listing.points, ((0, 0), (0, 3 - listing.points.shape[1])))[nodes]
    volumes = [np.abs(np.linalg.det(corners[:, ends[::2]] - corners[:, ends[1::2]])) for ends in _PAIRINGS]
    faces = np.take_along_axis(nodes, _PAIRINGS[np.argmax(volumes, axis=0)], axis=1)[:, _OCTAHEDRON]
    listing.place_polyhedra(np.full(len(nodes), 8), np.full(8 * len(nodes), 3), faces.ravel(), records)
