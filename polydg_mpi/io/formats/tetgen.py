"""Reads TetGen's and Triangle's .node and .ele, with the markers of a .face, .edge or .poly file beside them.

Chaste's fibres in an .ortho or .axi file are read too.
"""

from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.fibres import add_fibres_beside
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, shape, whole_numbers
from polydg_mpi.io.text import read_bytes

_SHAPES = {
    **{(2, size): shape("triangle", size) for size in (3, 6)},
    **{(3, size): shape("tetra", size) for size in (4, 10)},
    (3, 3): shape("triangle"),
}


def read(path: Path, data: bytes) -> Listing:
    def opened(suffix: str) -> Cursor | None:
        if path.suffix.lower() == suffix:
            return Cursor.of_text(data, str(path), b"#")
        found = [other for name in (suffix, suffix.upper()) if (other := path.with_suffix(name)).is_file()]
        return Cursor.of_text(read_bytes(found[0]), str(found[0]), b"#") if found else None

    listing, nodes, cells = Listing(str(path)), opened(".node"), opened(".ele")
    if nodes is None or cells is None:
        missing = path.with_suffix(".node" if nodes is None else ".ele").name
        raise InputError(f"{path}: a TetGen mesh needs {missing} beside it. Copy that file too")
    count, dimension, n_attributes, has_markers = _header(nodes, (3, 0, 0))
    if dimension not in (2, 3):
        raise nodes.unexpected("the dimension 2 or 3", str(dimension))
    table = _table(nodes, count, float, "nodes", 1 + dimension)
    listing.node_ids = whole_numbers(table[:, 0], "node ids", nodes.source)
    listing.points = table[:, 1 : 1 + dimension]
    markers = table[:, 1 + dimension + n_attributes :][:, :has_markers]
    for k, values in enumerate(table.T[1 + dimension :][:n_attributes], 1):
        listing.point_arrays[f"node_attribute{k}"] = values
    _read_cells(cells, listing, dimension)
    add_fibres_beside(listing, path, (".ortho", ".axi"))
    if sides := opened(".face" if dimension == 3 else ".edge"):
        _read_sides(sides, listing, dimension)
    elif dimension == 2 and (outline := opened(".poly")):
        outline.rows(_header(outline, ())[0], float, "nodes")
        _read_sides(outline, listing, dimension, last=False)
    elif len(np.unique(markers)) > 2:
        listing.notices.append("the nodes' markers are not used. For boundary tags, keep the .face or .edge file too")
    return listing


def _header(cursor: Cursor, defaults: tuple[int, ...]) -> list[int]:
    """A count, and further numbers that may be left out."""
    words = cursor.line("the header").split()
    values = [cursor.integer(word, "a count in the header of a text file") for word in words]
    return [*values, *defaults[len(values) - 1 :]][: 1 + len(defaults)]


def _table(cursor: Cursor, count: int, dtype: type, what: str, width: int, last: bool = True) -> Floats:
    """(row, column) numbers, in at least `width` columns: some programs write more than the header says."""
    rows = cursor.rows(count, dtype, what)
    width = max(width, int(np.bincount(rows.widths, minlength=1).argmax()))
    cursor.require(rows, rows.widths == width, f"{width} numbers on each line of {what}")
    if last and not cursor.at_end:
        raise cursor.unexpected(f"the end after the {count:,} {what} that the header counts", cursor.line(what))
    return rows.values.reshape(count, width if count else min(width, 64))


def _read_cells(cursor: Cursor, listing: Listing, dimension: int) -> None:
    count, size, n_attributes = _header(cursor, (dimension + 1, 0))
    if (dimension, size) not in _SHAPES:
        raise cursor.unexpected("3 or 6 nodes for each triangle, or 4 or 10 for each tetrahedron", str(size))
    table = _table(cursor, count, float if n_attributes else np.int64, "cells", 1 + size + n_attributes)
    indices = whole_numbers(table[:, : 1 + size], "the cells' nodes", cursor.source)
    listing.add(_SHAPES[dimension, size], indices[:, 1:], numbers=indices[:, 0])
    for k, values in enumerate(table.T[1 + size :][:n_attributes], 1):  # the region comes last
        listing.arrays["tetgen:ref" if k == n_attributes else f"attribute{k}"] = values


def _read_sides(cursor: Cursor, listing: Listing, dimension: int, last: bool = True) -> None:
    count, has_markers = _header(cursor, (0,))
    if has_markers:
        table = _table(cursor, count, float, "faces", dimension + 2, last)
        table = whole_numbers(table, "the faces' nodes and markers", cursor.source)
        quadratic = dimension * (dimension + 1) // 2
        markers = table[:, 1 + (quadratic if listing.curved and table.shape[1] > quadratic + 1 else dimension)]
        layout = shape("triangle" if dimension == 3 else "line")
        listing.add(layout, table[:, 1 : 1 + dimension], np.where(markers == 0, UNTAGGED, markers), table[:, 0])
