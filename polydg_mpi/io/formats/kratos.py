"""Reads Kratos's .mdpa: properties are materials; sub-model parts name cells and faces.

meshio drops both, and takes the nodes to count from 1 without gaps.
"""

import re
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, Shape, shape, whole_numbers
from polydg_mpi.io.formats.sets import add_set

_MARK = re.compile(rb"(?mi)^[ \t]*(Begin|End)[ \t]+(\w+)[ \t]*([^\n]*)")
_KINDS = {
    **{(2, 3): "triangle", (2, 6): "triangle", (2, 4): "quad", (2, 8): "quad", (2, 9): "quad"},
    **{(3, 4): "tetra", (3, 10): "tetra", (3, 5): "pyramid", (3, 13): "pyramid", (3, 6): "prism", (3, 15): "prism"},
    **{(3, 8): "hexahedron", (3, 20): "hexahedron", (3, 27): "hexahedron", (1, 2): "line", (1, 3): "line"},
}
_UNNEEDED = ("modelpartdata", "properties", "table", "submodelpartdata", "submodelparttables", "submodelpartproperties")
_NONE = np.empty(0, np.int64)


def read(path: Path, data: bytes) -> Listing:
    listing, cursor = Listing(str(path)), Cursor.of_text(data, str(path), b"//")
    nodes: list[Floats] = [np.empty((0, 4))]
    records: dict[str, list[Ints]] = {"elements": [_NONE], "conditions": [_NONE], "geometries": [_NONE]}
    parts: dict[str, dict[str, Ints]] = {}
    inside: list[re.Match[bytes]] = []
    for mark in _MARK.finditer(cursor.data):
        if mark[1].lower() == b"begin":
            inside.append(mark)
            continue
        if not inside or inside[-1][2].lower() != mark[2].lower():
            raise cursor.unexpected("the end of the block that began last", mark[0].decode(), mark.start())
        begin = inside.pop()
        word, title = begin[2].decode().lower(), begin[3].decode().strip()
        body = cursor.with_data(cursor.data[: mark.start()])
        body.at = begin.end()
        if word == "nodes":
            nodes.append(body.table(body.lines_left, float, "nodes", (4,)))
        elif word in records:
            records[word].append(_add_records(listing, body, word, title))
        elif inside and word.removeprefix("submodelpart") in ("nodes", *records):
            members = parts.setdefault(inside[-1][3].decode().strip(), {})
            members[word.removeprefix("submodelpart")] = body.rest(np.int64, "a part's members")
        elif word not in (*_UNNEEDED, "submodelpart") and not body.at_end:
            listing.notices.append(f"the block {begin[2].decode()} {title[:40]} is not used")
    if inside:
        raise cursor.error("this block never ends. The file is cut short: export it again", inside[-1].start())
    table = np.concatenate(nodes)
    listing.node_ids, listing.points = whole_numbers(table[:, 0], "node ids", listing.source), table[:, 1:]
    for tag, (name, members) in enumerate(parts.items() if listing.count else (), 1):
        own = {word: np.concatenate(records[word]) for word in records}
        found = np.concatenate([rows[np.isin(listing.numbers[rows], members.get(w, _NONE))] for w, rows in own.items()])
        if len(found):
            add_set(listing, name, found)
        elif len(members.get("nodes", _NONE)):
            listing.node_sets[name] = tag, members["nodes"]
    return listing


def _add_records(listing: Listing, body: Cursor, word: str, title: str) -> Ints:
    """Rows have a number, a property unless they are geometries, and nodes. Property 0 is none."""
    if (count := body.lines_left) == 0:
        return _NONE
    rows, first = body.rows(count, np.int64, word), 1 if word == "geometries" else 2
    size = int(np.bincount(rows.widths).argmax()) - first
    body.require(rows, rows.widths == size + first, f"{size} nodes, as on the other lines")
    if (layout := _layout(word, title.lower(), size)) is None:
        raise body.error(f"{title[:40]} with {size} nodes is not supported. Export linear cells", rows.places[0])
    table = rows.values.reshape(count, -1)
    body.require(rows, (first == 1) | ((table[:, 1] >= 0) & (table[:, 1] < 2**31)), "a property's number")
    tags = np.where(table[:, 1] == 0, UNTAGGED, table[:, 1]) if first == 2 else UNTAGGED
    return listing.add(layout, table[:, first:], tags, table[:, 0])


def _layout(word: str, title: str, size: int) -> Shape | None:
    """The name tells the dimension of the space, as in Element3D4N, or the kind, as in Triangle3D3."""
    if size == 1:
        return shape("point")
    dimension = (2 if "2d" in title else 3) - (word == "conditions")
    named = {"line": 1, "triangle": 2, "quadrilateral": 2, "shell": 2, "surface": 2, "tetrahedra": 3}
    dimension = next((own for key, own in named.items() if key in title.replace("linear", "")), dimension)
    kind = "line" if size == 2 else _KINDS.get((dimension, size), "triangle" if size == 3 else None)
    return shape(kind, size) if kind else None
