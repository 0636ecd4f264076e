"""Reads fibre files, which have a row for each cell: Chaste's .axi and .ortho, and openCARP's .lon."""

import re
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import Listing
from polydg_mpi.io.formats.tables import counted_rows, finite_table, first_count
from polydg_mpi.io.text import read_bytes

# For each suffix: the numbers in a row → the vectors in it.
VECTORS = {".axi": {3: 1, 2: 1}, ".ortho": {9: 3, 4: 2}, ".lon": {3: 1, 6: 2}}
_BINARY = re.compile(rb"[ \t]*(\d{1,18})[ \t]+BIN[ \t]*\r?\n")


def read_fibres(path: Path, data: bytes, suffix: str) -> list[Floats]:
    """The (cell, axis) fibres, then the sheets and the normals if the file has them."""
    layouts = VECTORS[suffix]
    if suffix != ".lon" and (header := _BINARY.match(data)):
        table = _binary_table(path, data[header.end() :], int(header[1]), tuple(layouts))
    else:
        cursor = Cursor.of_text(data, str(path), b"#")
        count, widths = first_count(cursor), tuple(layouts)
        if suffix == ".lon" and count is not None:
            if count not in (1, 2):
                raise cursor.unexpected("1 or 2, the number of vectors in a row", str(count))
            widths, count = (3 * count,), None
        table = finite_table(cursor, counted_rows(cursor, count, "fibres"), widths)
    vectors = np.split(table, layouts[table.shape[1]], axis=1)
    return [*vectors, np.cross(*vectors)] if table.shape[1] == 6 else vectors


def _binary_table(path: Path, body: bytes, count: int, widths: tuple[int, ...]) -> Floats:
    width = len(body) // max(8 * count, 1)
    if count == 0 or width not in widths or len(body) - 8 * count * width not in (0, 1):
        raise InputError(
            f"{path}:1: the header counts {count:,} rows, but the {len(body):,} bytes after it hold "
            f"{len(body) // (8 * widths[0]):,}. The file is cut short, or that count is wrong"
        )
    table = np.frombuffer(body, "<f8", count * width).reshape(count, width)
    if not (good := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"{path}: row {good.argmin() + 1} has NaN or infinity. Give every cell a finite direction")
    return table


def beside(path: Path, suffix: str) -> Path | None:
    """The file of the same name with this suffix, in either letter case."""
    return next((other for name in (suffix, suffix.upper()) if (other := path.with_suffix(name)).is_file()), None)


def add_fibres_beside(listing: Listing, path: Path, suffixes: tuple[str, ...]) -> None:
    """Make the cell arrays `fibres` and `sheets` of the first usable file beside a mesh, with a row for each record."""
    for suffix in suffixes:
        if (side := beside(path, suffix)) is None:
            continue
        if "fibres" in listing.arrays:
            listing.notices.append(f"{side.name} beside it is not used, unless DATA names it")
            continue
        try:
            vectors = read_fibres(side, read_bytes(side), suffix)
        except InputError as error:
            listing.notices.append(f"{side.name} beside it is not used. {error}")
            continue
        if (count := len(vectors[0])) != listing.count:
            listing.notices.append(
                f"{side.name} beside it is not used: it has {count:,} rows for {listing.count:,} cells"
            )
            continue
        listing.arrays |= dict(zip(("fibres", "sheets"), vectors))
        names = "arrays 'fibres' and 'sheets'" if vectors[1:] else "array 'fibres'"
        listing.notices.append(f"{side.name} beside it gives the cell {names}, which FIBR can name")
