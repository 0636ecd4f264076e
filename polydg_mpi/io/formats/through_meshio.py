"""Reads the formats that have no reader of ours through meshio, with the tags, sets and arrays that it finds."""

from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.components import as_rows, join_components
from polydg_mpi.io.formats.detection import format_of
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, ring, shape, whole_numbers
from polydg_mpi.io.formats.meshio_call import read_with_meshio
from polydg_mpi.io.formats.meshio_repairs import prepared
from polydg_mpi.io.formats.sets import add_set, record_dimensions

_KINDS = {
    **{"vertex": "point", "line": "line", "triangle": "triangle", "quad": "quad", "tetra": "tetra"},
    **{"pyramid": "pyramid", "wedge": "prism", "hexahedron": "hexahedron"},
}
_TAGS = {"nastran": "nastran:ref", "netgen": "netgen:index", "su2": "su2:tag", "ugrid": "ugrid:ref", "med": "cell_tags"}
_BOOKKEEPING = ("cell_ids", "GLOBAL_ID", "obj:group_ids", "point_tags", "nastran:ref")
_TITLES = ("nastran", "netgen", "tecplot", "ansys", "permas")


def read(path: Path, data: bytes) -> Listing:
    listing, name = Listing(str(path)), format_of(path, data)
    title = name.title() if name in _TITLES else name.upper()
    mesh, warnings = read_with_meshio(path, prepared(listing, data, name), name, title)
    listing.notices += [f"meshio says: {text[:200]}" for text in warnings[:5]]
    listing.points = np.asarray(mesh.points)
    if listing.points.ndim != 2 or listing.points.dtype.kind not in "iuf" or not any(map(len, mesh.cells)):
        raise listing.error(f"meshio finds no nodes or no cells in this {title} file. Export it again, with its cells")
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise listing.error("some nodes are in local coordinate systems. Export them in the basic system")
    for block in mesh.cells:
        _add_block(listing, block.type, np.asarray(block.data))
    listing.arrays = _numeric(listing, {key: _joined(mesh, parts) for key, parts in mesh.cell_data.items()})
    listing.point_arrays = _numeric(listing, {key: np.asarray(values) for key, values in mesh.point_data.items()})
    if name in _TAGS and (tags := listing.arrays.pop(_TAGS[name], None)) is not None:
        _set_tags(listing, name, mesh, whole_numbers(tags, "the cells' tags", listing.source))
    for arrays in (listing.arrays, listing.point_arrays):
        for key in _BOOKKEEPING:
            arrays.pop(key, None)
        join_components(arrays)
    if name == "med":
        _order_med_tensors(listing, mesh)
    for key, parts in mesh.cell_sets.items() if name == "flac3d" else ():
        members = np.concatenate(parts).astype(np.int64)  # its sets count all cells, and not those of each block
        if (members < 0).any():
            raise listing.error(f"the group {key!r} names cells that do not exist. Export the mesh again")
        add_set(listing, key.partition(":")[2].rpartition(":")[0], members)
    if name == "su2" and len({block.type for block in mesh.cells if block.dim == listing.dimension}) > 1:
        listing.notices.append("meshio sorts the cells by kind, and a file with a row for each cell must follow that")
    return listing


def _add_block(listing: Listing, name: str, nodes: Ints) -> None:
    if len(nodes) == 0:
        return
    kind, size = _KINDS.get(name.rstrip("0123456789")), nodes.shape[1] if nodes.ndim == 2 else 0
    if not (size > 2 if name == "polygon" else kind and size >= shape(kind).size) or nodes.dtype.kind not in "iuf":
        raise listing.error(f"cells of the type {name!r} with {size} nodes are not supported. Export linear cells")
    listing.add(shape(kind, size) if kind else ring(size), whole_numbers(nodes, "the cells' nodes", listing.source))


def _joined(mesh: Any, parts: list[Floats]) -> Floats:
    """(record, ...) values from those of each block. A block without any has NaN."""
    given = [np.asarray(part) for part in parts if part is not None and len(part)]
    if len(parts) != len(mesh.cells) or len({part.shape[1:] for part in given}) != 1:
        return np.empty(0)
    filled = [
        np.full((len(block), *given[0].shape[1:]), np.nan) if part is None else np.asarray(part)
        for block, part in zip(mesh.cells, parts)
        if len(block)
    ]
    return np.concatenate(filled)


def _numeric(listing: Listing, arrays: dict[str, Floats]) -> dict[str, Floats]:
    kept = {}
    for name, values in arrays.items():
        if (
            values.dtype.kind in "iuf"
            and values.size
            and values.shape[:1] in ((listing.count,), listing.points.shape[:1])
        ):
            kept[name] = as_rows(values, len(values))
        else:
            listing.notices.append(f"the array {name!r} is left out: it lacks numbers for some cells or nodes")
    return kept


def _set_tags(listing: Listing, name: str, mesh: Any, tags: Ints) -> None:
    if tags.shape != (listing.count,):
        raise listing.error(f"it has {tags.size:,} tags for {listing.count:,} cells. Export the mesh again")
    if name in ("su2", "ugrid"):  # they tag faces alone
        tags = np.where(record_dimensions(listing) == listing.dimension, UNTAGGED, tags)
    if name != "med":
        listing.tags[:] = tags
        return
    # A MED family is a combination of groups, and 0 is that of none.
    listing.tags[:] = np.where(np.isin(tags, [0, *mesh.cell_tags]), UNTAGGED, tags)
    for group, members in _med_groups(mesh.cell_tags, tags).items():
        add_set(listing, group, members)
    groups = _med_groups(mesh.point_tags, listing.point_arrays.get("point_tags", np.empty(0)))
    listing.node_sets = {group: (tag, nodes) for tag, (group, nodes) in enumerate(groups.items(), 1) if len(nodes)}


def _med_groups(families: dict[int, list[str]], tags: Ints) -> dict[str, Ints]:
    """Name → (member,) rows, from the (row,) families."""
    numbers: dict[str, list[int]] = {}
    for family in sorted(families, key=abs):
        for group in families[family]:
            numbers.setdefault(group.strip(" \0"), []).append(family)
    return {group: np.flatnonzero(np.isin(tags, own)) for group, own in numbers.items()}


def _order_med_tensors(listing: Listing, mesh: Any) -> None:
    """MED names the components, and usually has xx yy zz xy xz yz. meshio does not say which field has which names."""
    orders = {tuple(name[-2:].lower() for name in names) for names in mesh.field_data.get("med:nom", ())}
    orders, wanted = {order for order in orders if len(order) == 6}, ["xx", "yy", "zz", "xy", "yz", "xz"]
    if len(orders) == 1 and set(order := orders.pop()) == set(wanted):
        for arrays in (listing.arrays, listing.point_arrays):
            six = [name for name, values in arrays.items() if values.shape[1:] == (6,)]
            arrays |= {name: arrays[name][:, [order.index(axes) for axes in wanted]] for name in six}
