"""Reads MFEM's own .mesh, versions 1.0 to 1.3, and its locally refined (NC) meshes."""

import re
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.assembly import NodeIndex
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import Listing, shape
from polydg_mpi.io.formats.sets import add_set

_SHAPES = dict(enumerate(map(shape, ("point", "line", "triangle", "quad", "tetra", "hexahedron", "prism", "pyramid"))))
# Spaces whose first unknowns are the values at the vertices.
_CONTINUOUS = re.compile(r"linear|quadratic(pos)?|cubic|h1(pos|ser|@.)?_\dd_p\d+")
_NAMED_SET = re.compile(r'"(.*)"\s+\d+((?:\s+\d{1,9})*)')


def read(path: Path, data: bytes) -> Listing:
    listing, cursor = Listing(str(path)), Cursor.of_text(data, str(path), b"#")
    found = re.fullmatch(r"mfem\s+(nc\s+)?mesh\s+v1\.\d", (header := cursor.line("the header")).lower())
    if not found:
        remedy = "Make it with `polydg mesh box`" if "inline" in header.lower() else "Save it with Mesh::PrintVTU"
        raise cursor.error(f"{header[:40]!r} is not supported, only meshes that list their cells. {remedy}")
    is_tree, parents = bool(found[1]), np.empty((0, 3), np.int64)
    records = {"elements": np.empty(0, np.int64), "boundary": np.empty(0, np.int64)}
    while not cursor.at_end:
        word = cursor.word("a section").lower()
        if word in ("dimension", "rank", "sfc_version"):
            cursor.count(f"the {word}")
        elif word == "elements" and is_tree:
            records[word] = _read_leaves(cursor, listing)
        elif word in records:
            records[word] = _read_records(cursor, listing, word)
        elif word in ("attribute_sets", "bdr_attribute_sets"):
            _read_sets(cursor, listing, records["elements" if word == "attribute_sets" else "boundary"])
        elif word == "vertex_parents":
            parents = cursor.table(cursor.count(f"the number of {word}"), np.int64, word, (3,))
        elif word in ("root_state", "coarse_elements"):  # the history of a local refinement
            cursor.rows(cursor.count(f"the number of {word}"), np.int64, word)
        elif word == "coordinates":
            _add_midpoints(listing, _read_vertices(cursor, listing), parents)
        elif word == "nodes" and is_tree:
            raise cursor.error("curved NC meshes are not supported. Call SetCurvature(0), and save the mesh again")
        elif word == "vertices":
            listing.points = _read_vertices(cursor, listing)
        elif word in ("mfem_mesh_end", "mfem_serial_mesh_end"):
            break
        else:
            raise cursor.unexpected("a section, such as elements, after as many entries as the last one counts", word)
    return listing


def _read_records(cursor: Cursor, listing: Listing, what: str) -> Ints:
    rows = cursor.rows(cursor.count(f"the number of {what}"), np.int64, f"{what} records")
    cursor.require(rows, rows.widths > 2, "an attribute, a geometry type and nodes")
    values, starts = rows.values, rows.starts
    records = listing.reserve(len(starts), values[starts], np.arange(len(starts)))
    listing.place_mixed(_SHAPES, values[starts + 1], values, starts + 2, rows.widths - 2, records)
    return records


def _read_leaves(cursor: Cursor, listing: Listing) -> Ints:
    """The cells of a refinement tree that have no children. A line is: rank, attribute, geometry, refinement, nodes."""
    rows = cursor.rows(cursor.count("the number of elements"), np.int64, "elements")
    values, starts = rows.values, rows.starts
    unused = (rows.widths == 3) & (values.take(starts + 2, mode="clip") == -1)
    cursor.require(rows, unused | (rows.widths > 4), "a rank, an attribute, a geometry, a refinement and nodes")
    leaves = np.flatnonzero(~unused & (values.take(starts + 3, mode="clip") == 0))
    starts = starts[leaves]
    records = listing.reserve(len(leaves), values[starts + 1], leaves)
    listing.place_mixed(_SHAPES, values[starts + 2], values, starts + 4, rows.widths[leaves] - 4, records)
    return records


def _add_midpoints(listing: Listing, roots: Floats, parents: Ints) -> None:
    """Place the nodes: (node, axis) roots, and one midway between the last two of each (row, 3) `parents`."""
    listing.points = np.concatenate([roots, np.zeros((len(parents), roots.shape[1]))])
    listing.node_ids = np.append(np.arange(len(roots)), parents[:, 0])
    placed, pending = np.arange(len(listing.points)) < len(roots), np.arange(len(parents))
    ends = NodeIndex(listing)(parents[:, 1:]) if len(parents) else parents[:, 1:]
    while len(pending):
        ready = (placed[ends[pending]] & (ends[pending] >= 0)).all(axis=1)
        if not ready.any():
            raise listing.error(f"vertex {parents[pending[0], 0]} has parents without coordinates. Save it again")
        listing.points[len(roots) + pending[ready]] = listing.points[ends[pending[ready]]].mean(axis=1)
        placed[len(roots) + pending[ready]], pending = True, pending[~ready]


def _read_sets(cursor: Cursor, listing: Listing, records: Ints) -> None:
    for _ in range(cursor.count("the number of attribute sets")):
        line = cursor.line("an attribute set")
        if not (found := _NAMED_SET.fullmatch(line)):
            raise cursor.unexpected("a quoted name, a count and attributes", line)
        attributes = [int(word) for word in found[2].split()]
        if len(records):
            members = records[np.isin(listing.tags[records], attributes)]
            add_set(listing, found[1], members, attributes[0] if len(attributes) == 1 else None)


def _read_vertices(cursor: Cursor, listing: Listing) -> Floats:
    count = cursor.count("the number of vertices")
    if cursor.peek() != "nodes":
        width = cursor.integer(cursor.word("the number of coordinates"), "the number of coordinates", 1)
        return cursor.take(count * width, float, "coordinates").reshape(count, width)
    header = {}
    while cursor.peek()[:1].isalpha():
        key, _, value = cursor.line("the nodes' space").lower().partition(":")
        header[key.strip()] = value.strip()
    space = header.get("finiteelementcollection", "")
    if not _CONTINUOUS.fullmatch(space):
        raise cursor.error(
            f"nodes in the space {space[:40]!r}, as periodic meshes have them, are not supported. "
            "Call SetCurvature(1) on a mesh that is not periodic, and save it again"
        )
    width = cursor.integer(header.get("vdim", ""), "VDim, the number of coordinates", 1)
    end = cursor.data.find(b"mfem_", cursor.at)
    cursor.data = cursor.data[: end if end >= 0 else None]
    values = cursor.rest(float, "coordinates")
    if len(values) % width or len(values) < count * width:
        raise cursor.cut_short(f"the coordinates of {count:,} vertices")
    listing.curved = len(values) > count * width
    return (values.reshape(-1, width) if header.get("ordering") == "1" else values.reshape(width, -1).T)[:count]
