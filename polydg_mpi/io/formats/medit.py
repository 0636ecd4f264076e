"""Reads Medit's .mesh and .meshb, which Mmg, FreeFEM and CGAL write too."""

import re
from pathlib import Path

import numpy as np

from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import Listing, Shape, shape

# Each section of cells: its code in binary files, its keywords in text files, and its layout.
_SECTIONS = (
    (5, "edges", shape("line")),
    (6, "triangles", shape("triangle")),
    (7, "quadrilaterals quadrangles", shape("quad")),
    (8, "tetrahedra tetraedra", shape("tetra")),
    (9, "prisms pentahedra", shape("prism")),
    (10, "hexahedra hexaedra", shape("hexahedron")),
    (49, "pyramids", shape("pyramid")),
    (24, "trianglesp2", shape("triangle", 6)),
    (25, "edgesp2", shape("line", 3)),
    (27, "quadrilateralsq2", shape("quad", 9)),
    (30, "tetrahedrap2", shape("tetra", 10)),
    (33, "hexahedraq2", shape("hexahedron", 27)),
)
_BY_CODE = {code: layout for code, _, layout in _SECTIONS}
_BY_WORD = {word: layout for _, words, layout in _SECTIONS for word in words.split()}
_DIMENSION, _VERTICES, _END = 3, 4, 54
_FOR_MESHERS = re.compile(
    "meshversion|required|corners|ridges|normal|tangent|identifier|geometry|subdomain|.*geometric"
)
_SECOND_ORDER = {("polygon", 4): (8, 9), ("hexahedron", 8): (20, 27)}
_FIRST_LINE = re.compile(rb"\s*([\d \t-]*)")
_KEYWORD = re.compile(rb"^[ \t]*[A-Za-z]{3}", re.MULTILINE)


def read(path: Path, data: bytes) -> Listing:
    listing = Listing(str(path), node_ids=1)
    if data[:4] in (b"\1\0\0\0", b"\0\0\0\1"):
        _read_binary(Cursor(data, listing.source, binary=True, order="<" if data[0] else ">"), listing)
    else:
        _read_text(Cursor.of_text(data, listing.source, b"#"), listing)
    return listing


def _read_text(cursor: Cursor, listing: Listing) -> None:
    dimension = 3
    while not cursor.at_end:
        word = cursor.word("a keyword")
        keyword = word.lower()
        if not keyword[:1].isalpha():
            raise cursor.unexpected("a keyword after as many entries as the section counts", word)
        if keyword == "end":
            return
        if keyword in ("meshversionformatted", "dimension"):
            value = cursor.count(f"the value of {word}")
            dimension = _checked(cursor, value) if keyword == "dimension" else dimension
        elif keyword == "vertices":
            table = cursor.table(cursor.count("the number of vertices"), float, "vertices", (dimension + 1, dimension))
            listing.points = table[:, :dimension]
        elif keyword in _BY_WORD:
            count = cursor.count(f"the number of {keyword}")
            _add_cells(cursor, listing, _listed_layout(cursor, _BY_WORD[keyword]), count, "i8")
        else:
            if not _FOR_MESHERS.match(keyword):
                listing.notices.append(f"the section {word[:40]} is not used")
            following = _KEYWORD.search(cursor.data, cursor.at)
            cursor.at = following.start() if following else len(cursor.data)
    listing.notices.append("the keyword End is missing, so the file may be cut short")


def _listed_layout(cursor: Cursor, layout: Shape) -> Shape:
    """Gmsh lists second-order cells under the keywords of linear ones; the next line's length tells."""
    found = _FIRST_LINE.match(cursor.data, cursor.at)
    size = len(found[1].split()) - 1 if found else 0
    return layout._replace(size=size) if size in _SECOND_ORDER.get((layout.kind, layout.size), ()) else layout


def _read_binary(cursor: Cursor, listing: Listing) -> None:
    version, dimension = cursor.take(2, "i4", "the version")[1], 3
    if not 1 <= version <= 4:
        raise cursor.unexpected("Medit's version from 1 to 4", str(version))
    real, whole, place = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4", "i8" if version > 2 else "i4"
    while (code := cursor.one("i4", "the next section")) != _END:
        following = cursor.one(place, "the place of the next section")
        if code == _DIMENSION:
            dimension = _checked(cursor, cursor.one("i4", "the dimension"))
        elif code == _VERTICES:
            row = np.dtype([("point", cursor.order + real, (dimension,)), ("tag", whole)])
            count = cursor.one(whole, "the number of vertices")
            listing.points = cursor.take(count * row.itemsize, "u1", "vertices").view(row)["point"]
        elif code in _BY_CODE:
            _add_cells(cursor, listing, _BY_CODE[code], cursor.one(whole, "the number of cells"), whole)
        elif following >= cursor.at:
            cursor.at = following
        else:
            raise cursor.unexpected("the place of a later section", str(following))


def _checked(cursor: Cursor, dimension: int) -> int:
    if dimension not in (2, 3):
        raise cursor.unexpected("the dimension 2 or 3", str(dimension))
    return dimension


def _add_cells(cursor: Cursor, listing: Listing, layout: Shape, count: int, dtype: str) -> None:
    table = cursor.take(count * (layout.size + 1), dtype, "cells (nodes and a tag)").reshape(count, layout.size + 1)
    listing.add(layout, table[:, :-1], table[:, -1], np.arange(1, count + 1))
