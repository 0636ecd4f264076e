"""Reads legacy DOLFIN's XML: a mesh with its domains, and the mesh functions in NAME_….xml beside it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, shape
from polydg_mpi.io.formats.opening import read_unpacked
from polydg_mpi.io.text import plain_bytes
from polydg_mpi.mesh.kinds import first_rows, row_ids

_KINDS = {"triangle": ("triangle", 3), "tetrahedron": ("tetra", 4)}
_FUNCTION = re.compile(rb"<(mesh_value_collection|mesh_?function)\s([^>]*\bdim\s*=[^>]*)>")


class MeshFunction(NamedTuple):
    """(entry,) values at the entities `indices`; or, with `local`, at that entity of each of the cells `indices`."""

    dimension: int
    indices: Ints
    local: Ints | None
    values: Floats


def is_marked(values: Floats) -> Bools:
    """DOLFIN gives every facet a value. Those without a tag have 0, or the largest number of their type."""
    return (values != 0) & (values < 2**32 - 1) & (values != 2**31 - 1)


def read(path: Path, data: bytes) -> Listing:
    listing = read_mesh_alone(path, data)
    stem = re.sub(r"(\.xml)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
    for side in sorted(path.parent.iterdir()):
        if found := re.fullmatch(re.escape(stem) + r"_([^.]+)\.xml(\.gz)?", side.name):
            try:
                for function in mesh_functions(side, read_unpacked(side)):
                    add_mesh_function(listing, function, found[1], str(side))
                    listing.notices.append(f"the mesh function in {side.name} is read too")
            except InputError as error:
                listing.notices.append(f"{side.name} beside it is not used. {error}")
    return listing


def read_mesh_alone(path: Path, data: bytes) -> Listing:
    listing, text = Listing(str(path)), _Text(path, data)
    if (mesh := re.search(rb"<mesh\s([^>]*)>", text.data)) is None:
        raise listing.error("this DOLFIN file holds no mesh. Name the mesh's file; DATA reads a mesh function")
    name, dimension = _setting(mesh[1], "celltype"), _setting(mesh[1], "dim")
    if name not in _KINDS or dimension not in ("2", "3"):
        raise listing.error(f"cells of the type {name[:40]!r} in {dimension[:9]}D are not supported. Export XDMF")
    kind, size = _KINDS[name]
    listing.points = text.table(*text.section("vertices"), "xyz"[: int(dimension)], float)
    listing.add(shape(kind), text.table(*text.section("cells"), [f"v{k}" for k in range(size)], np.int64), numbers=0)
    for function in text.functions():
        add_mesh_function(listing, function, "domains", listing.source)
    if re.search(rb"<data_entry\s", text.data):
        listing.notices.append("the arrays in <data> are not used")
    return listing


def mesh_functions(path: Path, data: bytes) -> list[MeshFunction]:
    """Those of a file that holds no mesh."""
    text = _Text(path, data)
    if re.search(rb"<mesh\s", text.data):
        return []
    if not (functions := list(text.functions())):
        raise InputError(f"{path}: this DOLFIN file holds no mesh function. Write a Function as an XDMF checkpoint")
    return functions


def add_mesh_function(listing: Listing, function: MeshFunction, name: str, source: str) -> None:
    """Add values of cells or nodes as an array, and those of facets as tagged records."""
    cells, (dimension, indices, local, values) = np.sort(listing.blocks[0].nodes, axis=1), function
    size = cells.shape[1]
    if dimension not in (0, size - 2, size - 1):
        if is_marked(values).any():
            listing.notices.append(f"the values of {name!r} on entities of dimension {dimension} are not used")
        return
    if local is not None:
        _require_within(indices, len(cells), "cell", source)
        _require_within(local, 1 if dimension == size - 1 else size, "local entity", source)
    if dimension == size - 2:
        _add_facets(listing, cells, function, source)
        return
    what, count = ("cell", len(cells)) if dimension else ("node", len(listing.points))
    if local is None and len(indices) != count:
        raise InputError(f"{source}: it has {len(indices):,} values for {count:,} {what}s. Give the mesh's own file")
    rows = indices if dimension or local is None else cells[indices, local]
    _require_within(rows, count, what, source)
    if dimension and name in ("domains", "physical_region"):
        listing.tags[rows] = np.where(values < 2**32 - 1, values.astype(np.int64), UNTAGGED)
        return
    array = np.full(count, np.nan)
    array[rows] = values
    whole = values.dtype.kind != "f" and not np.isnan(array).any()
    (listing.arrays if dimension else listing.point_arrays)[name] = array.astype(np.int64) if whole else array


def _require_within(indices: Ints, count: int, what: str, source: str) -> None:
    if (wrong := indices[(indices < 0) | (indices >= count)]).size:
        raise InputError(f"{source}: it names {what} {wrong[0]}, but the mesh has {count:,}. Give the mesh's own file")


def _add_facets(listing: Listing, cells: Ints, function: MeshFunction, source: str) -> None:
    """Facet k of a cell lies opposite the k-th of its ascending (cell, corner) nodes."""
    size, marked = cells.shape[1], is_marked(function.values)
    if (function.values[marked] % 1).any():
        raise InputError(f"{source}: values on facets must be whole numbers, to serve as tags. Write them as size_t")
    facets = cells[:, [[j for j in range(size) if j != k] for k in range(size)]].reshape(-1, size - 1)
    if function.local is None:
        rows = _numbered_facets(listing, facets, function.indices, marked, source)
    else:
        rows = (size * function.indices + function.local)[marked]
    listing.add(shape("triangle" if size == 4 else "line"), facets[rows], function.values[marked], rows // size)


def _numbered_facets(listing: Listing, facets: Ints, indices: Ints, marked: Bools, source: str) -> Ints:
    """(marked entry,) rows among the (cell · side, corner) facets that DOLFIN's own (entry,) numbers stand for.

    The file does not say how they are numbered: in the order of their nodes, or in older versions as the cells meet
    them. The order that puts fewer tags inside the mesh is taken.
    """
    ids = row_ids(facets)
    first, inside = first_rows(ids), np.bincount(ids) > 1
    if len(indices) != len(first):
        raise InputError(
            f"{source}: it has {len(indices):,} values for {len(first):,} facets. Give the mesh's own file"
        )
    _require_within(indices, len(first), "facet", source)
    choices = first[indices[marked]], np.sort(first)[indices[marked]]
    rows = min(choices, key=lambda rows: inside[ids[rows]].sum())
    if count := inside[ids[rows]].sum():
        listing.notices.append(
            f"{count:,} facets that {Path(source).name} tags are inside the mesh. DOLFIN's versions number facets "
            "differently, so check them"
        )
    return rows


def _setting(attributes: bytes, name: str) -> str:
    found = re.search(rb"\b" + name.encode() + rb"\s*=\s*[\"']([^\"']*)", attributes)
    return found[1].decode().strip() if found else ""


class _Text:
    """A file has an element for each node and cell, too many for a tree. Each attribute is found in one sweep."""

    def __init__(self, path: Path, data: bytes) -> None:
        data = plain_bytes(data, str(path))
        self.data = re.sub(rb"(?s)<!--.*?(-->|\Z)", lambda found: b"\n" * found[0].count(b"\n"), data)
        self.cursor = Cursor(self.data, str(path))

    def section(self, name: str) -> tuple[int, int, int]:
        """Where an element's content starts and ends, and the size that it states."""
        if (opening := re.search(rb"<" + name.encode() + rb"\s([^>]*)>", self.data)) is None:
            raise self.cursor.error(f"the file ends without <{name}>. Export the mesh again", len(self.data))
        return self._extent(name, opening.end(), opening[1])

    def _extent(self, name: str, start: int, attributes: bytes) -> tuple[int, int, int]:
        end = start if attributes.endswith(b"/") else self.data.find(b"</" + name.encode(), start)
        if end < 0:
            raise self.cursor.error(f"<{name}> is never closed. The file is cut short: export it again", start)
        if not re.fullmatch("[0-9]{1,18}", size := _setting(attributes, "size")):
            raise self.cursor.unexpected(f"the size of <{name}>", size, start)
        return start, end, int(size)

    def column(self, start: int, end: int, count: int, name: str, dtype: Any) -> Floats:
        """(entry,) values of an attribute."""
        pattern = re.compile(name.encode() + rb"(?<=\s" + name.encode() + rb")\s*=\s*[\"']\s*([^\"'\s]+)\s*[\"']")
        words = pattern.findall(self.data, start, end)
        if len(words) != count:
            raise self.cursor.error(f"the size is {count:,}, but {len(words):,} entries have {name}=. Mend it", start)
        line = self.data.count(b"\n", 0, start) + 2
        return Cursor(b"\n".join(words), self.cursor.source, first_line=line).take(
            count, dtype, f"the values of {name}"
        )

    def table(self, start: int, end: int, count: int, names: Any, dtype: Any) -> Floats:
        """(entry, attribute) values, in the order of the entries' indices."""
        indices = self.column(start, end, count, "index", np.int64)
        order = np.argsort(indices)
        if not np.array_equal(indices[order], np.arange(count)):
            raise self.cursor.error(f"the indices below are not those from 0 to {count - 1}. Mend them", start)
        return np.column_stack([self.column(start, end, count, name, dtype) for name in names])[order]

    def functions(self) -> Iterator[MeshFunction]:
        for found in _FUNCTION.finditer(self.data):
            extent = self._extent(found[1].decode(), found.end(), found[2])
            if self.data.find(b"<mesh_value_collection", *extent[:2]) >= 0 or extent[2] == 0:
                continue
            dimension = self.cursor.integer(_setting(found[2], "dim"), "a mesh function's dimension")
            values = self.column(*extent, "value", float)
            if "int" in (kind := _setting(found[2], "type")) or kind == "size_t":
                values = np.clip(np.nan_to_num(values), -(2**53), 2**53).astype(np.int64)
            if found[1] == b"mesh_value_collection":
                cells, local = (self.column(*extent, name, np.int64) for name in ("cell_index", "local_entity"))
                yield MeshFunction(dimension, cells, local, values)
            else:
                yield MeshFunction(dimension, self.column(*extent, "index", np.int64), None, values)
