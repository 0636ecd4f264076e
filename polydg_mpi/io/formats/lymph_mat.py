"""Reads the polygonal meshes that lymph saves as MATLAB files: a structure `region`, and one `neighbor`."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, ring, shape, whole_numbers
from polydg_mpi.io.formats.mat_layout import check_layout
from polydg_mpi.mesh.kinds import by_size, next_corners


def read(path: Path, data: bytes) -> Listing:
    listing = Listing(str(path), node_ids=1)
    region, neighbours = _structures(listing, data)
    listing.points = _numbers(listing, region, "coord")
    sizes, nodes = _rows(listing, region, "connectivity")
    tags = _whole(listing, region, "id").ravel() if "id" in region else np.full(len(sizes), UNTAGGED)
    if listing.points.ndim != 2 or len(tags) != len(sizes) or (sizes < 3).any():
        raise listing.error("region needs a table coord, 3 or more nodes for each polygon, and an id for each. Mend it")
    records = listing.reserve(len(sizes), tags)
    for rows, rings in by_size(sizes, nodes):
        listing.place(ring(rings.shape[1]), rings, records[rows])
    if "connectivity_bc" in region and "bc_tag" in region:
        edges, tags = _whole(listing, region, "connectivity_bc"), _whole(listing, region, "bc_tag").ravel()
        if len(tags) and edges.shape != (len(tags), 2):
            raise listing.error("region.connectivity_bc needs two nodes for each entry of region.bc_tag. Mend it")
        listing.add(shape("line"), edges.reshape(-1, 2)[: len(tags)], tags)
    elif "neigh" in neighbours and len(across := _rows(listing, neighbours, "neigh")[1]) == len(nodes):
        edges = np.column_stack([nodes, nodes[next_corners(sizes)]])
        listing.add(shape("line"), edges[across < 0], -across[across < 0])
        listing.notices.append("region has no bc_tag, so boundary edges are tagged by neighbor.neigh, less its sign")
    return listing


def _structures(listing: Listing, data: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise listing.error("MATLAB's format 7.3 is not supported. Save it again with save(name, '-v7')")
    try:
        check_layout(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(data), verify_compressed_data_integrity=True)
    except Exception as error:  # SciPy raises errors of many kinds for damaged files
        raise listing.error(f"this MATLAB file is cut short or damaged ({error}). Save it again") from None
    structures = {
        name.lower(): {field: value[field].flat[0] for field in value.dtype.names}
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    }
    regions = [fields for fields in structures.values() if {"coord", "connectivity"} <= fields.keys()]
    if not regions:
        raise listing.error("there is no structure region with coord and connectivity. Name a mesh that lymph saved")
    return regions[0], structures.get("neighbor", structures.get("neighbour", {}))


def _numbers(listing: Listing, fields: dict[str, Any], name: str) -> Floats:
    values = np.asarray(fields[name])
    if values.dtype.kind not in "iuf":
        raise listing.error(f"the field {name} must hold real numbers. Save the mesh again")
    return values


def _whole(listing: Listing, fields: dict[str, Any], name: str) -> Ints:
    return whole_numbers(_numbers(listing, fields, name), name, listing.source)


def _rows(listing: Listing, fields: dict[str, Any], name: str) -> tuple[Ints, Ints]:
    """(row,) sizes and the joined values of a cell array or a matrix. Each row may have its own integer type."""
    table = np.atleast_2d(fields[name])
    rows = [_whole(listing, {name: row}, name).ravel() for row in (table.ravel() if table.dtype == object else table)]
    return np.array([len(row) for row in rows], np.int64), np.concatenate([np.empty(0, np.int64), *rows])
