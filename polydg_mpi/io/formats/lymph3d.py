"""LYMPH3D's .mesh, and AVS UCD, of which it is a dialect."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor, Rows
from polydg_mpi.io.formats.labels import saved_names
from polydg_mpi.io.formats.listing import Listing, dimension_of, shape, whole_numbers, windows
from polydg_mpi.io.formats.writing import face_blocks, in_space, ordered_text, padded, table_text
from polydg_mpi.io.text import plain_bytes
from polydg_mpi.mesh.cells import CellMesh

_SHAPES = {
    b"tetra": shape("tetra"),
    b"hex": shape("hexahedron"),
    b"pyram": shape("pyramid"),
    b"prism": shape("prism"),
    b"tria": shape("triangle"),
    b"quad": shape("quad"),
    b"line": shape("line"),
    b"tet": shape("tetra"),
    b"hexa": shape("hexahedron"),
    b"pyr": shape("pyramid", corners=(1, 2, 3, 4, 0)),
    b"tri": shape("triangle"),
    b"pt": shape("point"),
}
WORDS = {
    **{"tetra": "tetra", "hexahedron": "hex", "pyramid": "pyram", "prism": "prism"},
    **{"triangle": "tria", "quadrilateral": "quad", "line": "line"},
}
_UCD_WORDS = WORDS | {"tetra": "tet", "pyramid": "pyr", "triangle": "tri"}
_NAMES = "# polydg names: "


def read(path: Path, data: bytes) -> Listing:
    listing = Listing(str(path))
    data = plain_bytes(data, listing.source)
    if names := re.search(_NAMES.encode() + rb"([^\n]*)", data):
        listing.saved_names = names[1].decode()
    cursor = Cursor.of_text(data, listing.source, b"#")
    header = [cursor.integer(word, "a count in the header") for word in cursor.line("the header").split()]
    n_nodes, n_records, node_values, cell_values = [*header, 0, 0, 0][:4]
    nodes = cursor.table(n_nodes, float, "nodes (id x y z)", (4, 3))
    listing.points, listing.node_ids = nodes[:, 1:], whole_numbers(nodes[:, 0], "node ids", listing.source)
    _read_records(cursor, listing, n_records)
    if node_values:
        listing.point_arrays = _ordered_data(cursor, np.asarray(listing.node_ids), node_values, "node")
    if cell_values:
        listing.arrays = _ordered_data(cursor, listing.numbers, cell_values, "cell")
    if not cursor.at_end and not any(header[4:]):
        found = cursor.line("more records")
        raise cursor.error(f"the header counts {n_records} records, but {found[:60]!r} follows them. Mend the count")
    return listing


def _read_records(cursor: Cursor, listing: Listing, count: int) -> None:
    rows = cursor.rows(count, np.int64, "records (id tag kind nodes)", word_column=2)
    starts, codes = rows.starts, rows.words.view("<u8")
    records = listing.reserve(count, rows.values[starts + 1], rows.values[starts])
    left = rows.words != b"poly"
    grouping = ~left
    while left.any():
        word, chosen = rows.words[left.argmax()], codes == codes[left.argmax()]
        if word not in _SHAPES:
            cursor.require(rows, ~chosen, f"one of the kinds {', '.join(WORDS.values())} or poly")
        layout = _SHAPES[word]
        cursor.require(rows, ~chosen | (rows.widths == layout.size + 3), f"{layout.size} nodes after {word.decode()}")
        listing.place(layout, windows(rows.values, starts[chosen] + 3, layout.size), records[chosen])
        left &= ~chosen
    if grouping.any():
        cursor.require(rows, ~grouping | (rows.widths == 4), "one polyhedron's number after poly")
        listing.elements = _elements(cursor, listing, rows, np.flatnonzero(grouping))


def _elements(cursor: Cursor, listing: Listing, rows: Rows, chosen: Ints) -> Ints:
    n_cells = sum(len(block.cells) for block in listing.blocks if dimension_of(block) == listing.dimension)
    starts = rows.starts[chosen]
    cells, poly_rows = rows.values[starts] - 1, rows._replace(places=rows.places[chosen])
    cursor.require(poly_rows, (cells >= 0) & (cells < n_cells), f"a poly record of a cell from 1 to {n_cells}")
    counts = np.bincount(cells, minlength=n_cells)
    cursor.require(poly_rows, counts[cells] == 1, "only one poly record for this cell")
    if not counts.all():
        raise listing.error(f"cell {counts.argmin() + 1} has no poly record. Give one to every cell, or to none")
    return rows.values[starts + 3][np.argsort(cells)]


def _read_data(cursor: Cursor, count: int, width: int) -> tuple[Ints, dict[str, Ints]]:
    """(row,) ids, and name → (row, ...) values of a UCD data section."""
    sizes = cursor.take(cursor.count("the number of arrays"), np.int64, "array sizes")
    if sizes.sum() != width or (sizes < 1).any():
        raise cursor.error(f"the arrays' sizes do not add up to the header's {width}. Mend one or the other")
    labels = [cursor.line("an array's name").partition(",") for _ in sizes]
    table = cursor.table(count, float, "array values", (width + 1,))
    arrays = {}
    for (name, _, unit), values in zip(labels, np.split(table[:, 1:], np.cumsum(sizes)[:-1], axis=1)):
        values = whole_numbers(values, name, cursor.source) if unit.strip() == "integer" else values
        arrays[unquote(name.strip())] = values[:, 0] if values.shape[1] == 1 else values
    return table[:, 0], arrays


def _ordered_data(cursor: Cursor, numbers: Ints, width: int, what: str) -> dict[str, Floats]:
    """The arrays of a data section, in the order of the (row,) numbers of the nodes or cells."""
    ids, arrays = _read_data(cursor, len(numbers), width)
    if not np.array_equal(np.sort(ids), np.sort(numbers)):
        raise InputError(
            f"{cursor.source}: the ids in the {what} data are not those of the {what}s. Export the mesh again"
        )
    order = np.empty(len(numbers), np.int64)
    order[np.argsort(numbers, kind="stable")] = np.argsort(ids, kind="stable")
    return {name: values[order] for name, values in arrays.items()}


def write(cells: CellMesh, path: Path, ucd: bool = False) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(_text(cells, ucd))


def _text(cells: CellMesh, ucd: bool) -> Iterator[str]:
    faces, tags = face_blocks(cells)
    blocks, arrays = [*cells.blocks, *faces], dict(cells.cell_data)
    elements = None if ucd else cells.elements
    if ucd and cells.elements is not None:
        arrays["element"] = cells.elements
    ids = np.arange(1, len(tags) + 1)
    if not ucd:
        for block in blocks:
            ids[np.sort(block.cells)] = np.arange(1, len(block.cells) + 1)
    if elements is not None:
        ids = np.append(ids, np.arange(1, cells.n_cells + 1))
    if cells.material_groups or cells.boundary_names or cells.periodic or "element" in arrays:
        yield _NAMES + saved_names(cells) + "\n"
    yield f"{len(cells.points)} {len(ids)} {sum(_widths(cells.point_data))} {sum(_widths(arrays))} 0\n"
    yield from table_text("%d %.17g %.17g %.17g", np.arange(1, len(cells.points) + 1), in_space(cells.points))
    tables = []
    for block in blocks:
        word = (_UCD_WORDS if ucd else WORDS)[block.name]
        nodes = block.nodes[:, np.argsort(_SHAPES[word.encode()].corners)] + 1
        template = f"%d %d {word}" + " %d" * nodes.shape[1]
        tables.append((block.cells, table_text(template, ids[block.cells], tags[block.cells], nodes)))
    yield from ordered_text(tables)
    if elements is not None:
        yield from table_text("%d %d poly %d", ids[len(tags) :], cells.materials, elements + 1)
    yield from _data_text(cells.point_data, np.arange(1, len(cells.points) + 1))
    yield from _data_text(arrays, ids)


def _widths(arrays: dict[str, Floats]) -> list[int]:
    return [values[0].size for values in arrays.values()]


def _data_text(arrays: dict[str, Floats], ids: Ints) -> Iterator[str]:
    if arrays:
        yield " ".join(map(str, [len(arrays), *_widths(arrays)])) + "\n"
        for name, values in arrays.items():
            yield f"{quote(name)}, {'real' if values.dtype.kind == 'f' else 'integer'}\n"
        columns = [padded(values, len(ids)) for values in arrays.values()]
        yield from table_text("%d" + " %.17g" * sum(_widths(arrays)), ids, *columns)
