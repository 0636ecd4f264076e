"""Writes .vtu and legacy .vtk. Tagged faces follow the cells as cells of their own; `material` holds all tags."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.io.formats import vtk_encoding
from polydg_mpi.io.formats.labels import saved_names
from polydg_mpi.io.formats.vtu import NAMES_ARRAY
from polydg_mpi.io.formats.writing import face_blocks, in_space, padded
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.kinds import Polyhedra

TYPES = vtk_encoding.CELL_TYPES


class _Grid(NamedTuple):
    types: Ints
    sizes: Ints
    nodes: Ints
    arrays: dict[str, Floats]


def _face_stream(solids: Polyhedra) -> tuple[Ints, Ints]:
    """(row,) lengths of, and all joined: a polyhedron's face count, then each face's size and nodes."""
    faces, corners = offsets(solids.face_counts), offsets(solids.face_sizes)
    stream = np.insert(solids.nodes, corners[:-1], solids.face_sizes)
    starts = corners[faces] + faces
    return np.diff(starts) + 1, np.insert(stream, starts[:-1], solids.face_counts)


def _grid(cells: CellMesh, streams: bool) -> _Grid:
    """All records in order. A polyhedron lists its distinct nodes, or with `streams` its faces."""
    faces, tags = face_blocks(cells)
    types, sizes, parts = np.empty(len(tags), np.uint8), np.empty(len(tags), np.int64), []
    for block in (*cells.blocks, *faces):
        types[block.cells] = TYPES[block.name]
        if not isinstance(block, Polyhedra):
            sizes[block.cells], nodes = block.nodes.shape[1], block.nodes.ravel()
        elif streams:
            sizes[block.cells], nodes = _face_stream(block)
        else:
            keys = np.unique(np.repeat(block.face_rows, block.face_sizes) * len(cells.points) + block.nodes)
            sizes[block.cells], nodes = np.bincount(keys // len(cells.points)), keys % len(cells.points)
        parts.append((block.cells, nodes))
    starts = offsets(sizes)
    joined = np.empty(starts[-1], np.int32)
    for records, nodes in parts:
        joined[ranges(starts[records], sizes[records])] = nodes
    arrays = {name: padded(values, len(tags)) for name, values in cells.cell_data.items()}
    arrays["material"] = tags[:, None]
    if cells.elements is not None:
        arrays["element"] = padded(cells.elements + 1, len(tags)) - 1
    wide = {name: values.astype(float if values.dtype.kind == "f" else np.int64) for name, values in arrays.items()}
    return _Grid(types, sizes, joined, wide)


def _point_arrays(cells: CellMesh) -> dict[str, Floats]:
    return {name: padded(values, len(values)).astype(float) for name, values in cells.point_data.items()}


def _names(cells: CellMesh) -> dict[str, Ints]:
    return {NAMES_ARRAY: np.frombuffer(saved_names(cells).encode(), np.uint8)}


def write_vtu(cells: CellMesh, path: Path) -> None:
    grid = _grid(cells, streams=False)
    topology = {"connectivity": grid.nodes, "offsets": np.cumsum(grid.sizes), "types": grid.types}
    for block in cells.blocks:
        if isinstance(block, Polyhedra):
            lengths, topology["faces"] = _face_stream(block.select(np.argsort(block.cells)))
            topology["faceoffsets"] = np.full(len(grid.types), -1)
            topology["faceoffsets"][np.sort(block.cells)] = np.cumsum(lengths)
    whole = {"Points": {"Points": in_space(cells.points)}, "Cells": topology, "CellData": grid.arrays}
    if cells.point_data:
        whole["PointData"] = _point_arrays(cells)
    sections = {section: {name: [values] for name, values in arrays.items()} for section, arrays in whole.items()}
    vtk_encoding.write_vtu(path, sections, _names(cells), "zlib")


def write_legacy(cells: CellMesh, path: Path) -> None:
    grid = _grid(cells, streams=True)
    entries = np.insert(grid.nodes, offsets(grid.sizes)[:-1], grid.sizes)
    kinds = {name: (f"{values.dtype.kind}8", values.shape[1]) for name, values in grid.arrays.items()}
    with path.open("wb") as file:
        counts = len(cells.points), len(grid.types), len(entries)
        writer = vtk_encoding.LegacyWriter(file, *counts, kinds, _names(cells), first_is_active=False)
        writer.add(in_space(cells.points), entries, grid.types, grid.arrays)
        if cells.point_data:
            writer.end_with(_point_arrays(cells))
