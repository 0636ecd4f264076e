"""Arrays and face tags from files beside a mesh."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.data_files import DataFile, read_data_file
from polydg_mpi.io.image_data import sampled
from polydg_mpi.io.images import is_image, read_image
from polydg_mpi.mesh.cells import CellMesh, listed_cells, on_inner_nodes, position
from polydg_mpi.mesh.data import DIRECTION, LINEAR, array_names, array_word
from polydg_mpi.mesh.model import AnyMesh, M, Mesh
from polydg_mpi.mesh.tagging import tag_listed_faces
from polydg_mpi.monitor import Monitor, Warner

_WORDS = {"cell": "cells", "point": "nodes"}


def add_data(
    mesh: M, name: str, data: str | Path | ArrayLike, *, tensor_order: str | None = None, monitor: Monitor | None = None
) -> M:
    """A copy of the mesh with an array that formulas know by this name; or with the tags of a file of faces.

    Args:
        data: an image on any grid; a file with a row for each cell or node of the mesh's file; an array with a row
            for each cell, or for each of `mesh.points`; or a file of tagged faces on the mesh's nodes.
        tensor_order: "fsl", "mrtrix" or "lower", for an image of tensors that does not tell its own.
        monitor: is told of whatever was assumed or left out. By default notices become Python warnings.
    """
    monitor = monitor or Warner()
    if isinstance(data, str | Path) and is_image(data):
        image = read_image(data, tensor_order)
        for notice in image.notices:
            monitor.notice(notice)
        return _with_arrays(mesh, sampled(mesh, name, image, monitor), {}, monitor)
    if tensor_order is not None:
        raise InputError("a tensor's order is for an image. In other data, six columns are xx yy zz xy yz xz")
    if isinstance(data, str | Path):
        own_file = Path(mesh.source) if os.path.isfile(mesh.source) and isinstance(mesh, Mesh) else None
        found, source = read_data_file(Path(data), monitor, name, mesh.dimension, own_file), str(data)
    else:
        values = _given(data, name)
        # Reading may have renumbered the nodes, and a program knows them as `points`.
        if isinstance(mesh, Mesh) and len(values) == len(mesh.points) != mesh.n_cells:
            return _with_arrays(mesh, {}, {name: values[:, 0] if values.shape[1] == 1 else values}, monitor)
        found, source = DataFile(values), f"the array '{name}'"
    if found.facets:
        if not isinstance(mesh, Mesh):
            raise InputError(f"{source} has faces, but an image has no nodes for them. Tag its faces with FACES")
        points, faces, names = found.facets.points, found.facets.faces, found.facets.boundary_names
        return tag_listed_faces(
            mesh, CellMesh(points, (), np.zeros(0), faces, boundary_names=names, source=source), monitor
        )
    assert found.values is not None
    arrays = {name: found.values} | {f"{name}_{kind}": values for kind, values in found.further.items()}
    arrays = {own: values[:, 0] if values.shape[1] == 1 else values for own, values in arrays.items()}
    on_cells, rows = _rows(mesh, found, source, monitor)
    arrays = {own: values[rows] for own, values in arrays.items()}
    if on_cells or not isinstance(mesh, Mesh):
        return _with_arrays(mesh, arrays, {}, monitor)
    return _with_arrays(mesh, {}, on_inner_nodes(arrays, len(rows), mesh.points, mesh.simplices, mesh.cell_of), monitor)


def _given(data: ArrayLike, name: str) -> Floats:
    """(row, component)."""
    try:
        values = np.atleast_1d(np.array(data, float))
    except (TypeError, ValueError):
        raise InputError(f"the array '{name}' does not hold numbers. Give a path, or a row for each cell") from None
    values = values.reshape(len(values), int(np.prod(values.shape[1:])))
    if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
        raise InputError(f"the array '{name}' has NaN or infinity in {len(bad):,} rows, first in row {bad[0]}. Mend it")
    return values


def _rows(mesh: AnyMesh, found: DataFile, source: str, monitor: Monitor) -> tuple[bool, Ints]:
    """Whether the data are of cells; and the row of each cell, or else of each node that the cells list."""
    assert found.values is not None
    count, nodes = len(found.values), None
    counts = {"cell": mesh.n_cells}
    if isinstance(mesh, Mesh):
        listed = listed_cells(mesh)
        nodes = np.arange(len(listed.points)) if mesh.file_nodes is None else mesh.file_nodes
        counts["point"] = len(nodes)
    if found.positions is not None and found.center in counts:
        if isinstance(mesh, Mesh):
            places = listed.points if found.center == "point" else listed.corner_means()
        else:
            places = mesh.tiling.centres(slice(None))
        return found.center == "cell", _matched(places / mesh.scale, found.positions, source, found.center, mesh.source)
    fitting = [kind for kind, wanted in counts.items() if wanted == count and found.center in (None, kind)]
    if not fitting:
        has = " and ".join(f"{n:,} {_WORDS[kind]}" for kind, n in counts.items() if found.center in (None, kind))
        raise InputError(
            f"{source} has {count:,} rows, but {mesh.source} has {has or 'no nodes'}. Give one row for each, in the "
            "order of the mesh's file, before any REFINE or DROP"
        )
    if len(fitting) > 1:
        monitor.notice(f"{source}: the mesh has as many nodes as cells. Its rows are taken as those of the cells")
    if fitting[0] == "cell" or nodes is None:
        return True, np.arange(count)
    return False, np.flatnonzero(nodes >= 0)[np.unique(nodes[nodes >= 0], return_index=True)[1]]


def _matched(places: Floats, positions: Floats, source: str, center: str, mesh_source: str) -> Ints:
    """(place,) the row of the (row, axis) positions that lies at each of the (place, axis) places."""
    from scipy.spatial import cKDTree

    positions, reach = positions[:, : places.shape[1]], 1e-6 * np.ptp(places, axis=0).max() + 1e-6 * abs(places).max()
    if positions.shape == places.shape and np.abs(positions - places).max() <= reach:
        return np.arange(len(places))
    distances, rows = cKDTree(positions).query(places)
    if (far := distances > reach).any():
        raise InputError(
            f"{source} has {len(positions):,} {_WORDS[center]}, and none where {far.sum():,} of the {len(places):,} of "
            f"{mesh_source} lie, as at {position(places[far][0])}. Give data on the same mesh, or as an image"
        )
    return rows


def _with_arrays(mesh: M, cell_data: dict[str, Floats], point_data: dict[str, Floats], monitor: Monitor) -> M:
    words = {array_word(name) for name in array_names(cell_data | point_data)}
    old = [name for name in array_names(mesh.cell_data | mesh.point_data) if array_word(name) in words]
    if old:
        monitor.notice(f"{mesh.source} has an array '{old[0]}' already. The new data take its place")
    gone = {name + ending for name in old for ending in ("", DIRECTION, LINEAR)}
    return mesh.with_labels(
        cell_data={name: values for name, values in mesh.cell_data.items() if name not in gone} | cell_data,
        point_data={name: values for name, values in mesh.point_data.items() if name not in gone} | point_data,
    )
