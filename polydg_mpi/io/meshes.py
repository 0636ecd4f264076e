"""Reading and writing meshes. All of it is serial, prints nothing, and raises InputError for bad files."""

from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.io.formats.assembly import NodeIndex, assemble
from polydg_mpi.io.formats.opening import read_listing
from polydg_mpi.io.formats.writing import oriented
from polydg_mpi.io.images import SUFFIXES, is_image
from polydg_mpi.io.voxels import Threshold, read_voxels, write_labels
from polydg_mpi.mesh.cells import CellMesh, listed_cells
from polydg_mpi.mesh.cleaning import sound_mesh
from polydg_mpi.mesh.data import scaled
from polydg_mpi.mesh.dropping import report_pieces
from polydg_mpi.mesh.model import AnyMesh, VoxelMesh
from polydg_mpi.monitor import Monitor


def read_mesh(
    path: str | Path,
    *,
    scale: float = 1.0,
    refine: int = 0,
    merge: float | None = None,
    tag_field: str | None = None,
    monitor: Monitor | None = None,
    threshold: Threshold = None,
) -> Any:
    """A checked mesh from a file in any known format, or from an image.

    Args:
        scale: multiplies the coordinates.
        refine: how many times to refine uniformly.
        merge: nodes within this distance, in the file's units, become one.
        tag_field: the cell array that holds the materials.
        monitor: is told of whatever was assumed, mended or left out.
        threshold: for a scan, the level from which a voxel has the label 1; or ascending levels for 1, 2, …
    """
    monitor = monitor or Monitor()
    mesh = refined(read_as_listed(Path(path), scale, merge, tag_field, threshold, monitor), refine, monitor)
    if isinstance(mesh, VoxelMesh):
        report_pieces(mesh, monitor)
    return mesh


def read_as_listed(
    path: Path, scale: float, merge: float | None, tag_field: str | None, threshold: Threshold, monitor: Monitor
) -> AnyMesh:
    """The mesh with the file's own cells. Arguments are as in `read_mesh`."""
    if not 1e-30 <= scale <= 1e30:
        raise InputError(f"the scale must be a positive number, such as 0.001, not {scale}")
    if merge is not None and not 0 <= merge < np.inf:
        raise InputError(f"the distance for merging nodes must be 0 or more, not {merge}")
    if is_image(path):
        if merge is not None or tag_field is not None:
            monitor.notice(f"{path}: an image has no use for MERGE and TAGFIELD")
        return read_voxels(path, scale, threshold, monitor)
    if threshold is not None:
        raise InputError(
            f"{path}: a threshold is for an image, and this is none. Remove it; REGION tags a mesh's cells"
        )
    cells, node_sets, (materials, boundaries) = _read_cells(path, tag_field, monitor)
    if scale != 1:
        cells = replace(cells, points=cells.points * scale, cell_data=scaled(cells.cell_data, scale))
    mesh = sound_mesh(cells, monitor, None if merge is None else merge * scale, node_sets)
    _add_aliases(mesh.material_groups, materials)
    _add_aliases(mesh.boundary_names, boundaries)
    return mesh.with_labels(scale=scale)


def refined(mesh: AnyMesh, times: int, monitor: Monitor) -> AnyMesh:
    if not times:
        return mesh
    from polydg_mpi.mesh.refine import refine

    return refine(mesh, times, monitor)


def _add_aliases(names: dict, aliases: dict[str, str]) -> None:
    names.update({alias: names[name] for alias, name in aliases.items() if name in names and alias not in names})


def _read_cells(path: Path, tag_field: str | None, monitor: Monitor) -> tuple[CellMesh, dict, tuple[dict, dict]]:
    # A file may hold any number. Those that the mesh uses are checked, and named if they are not finite.
    with np.errstate(invalid="ignore", over="ignore"):
        listing = read_listing(path)
        cells = assemble(listing, tag_field)
    for notice in listing.notices:
        monitor.notice(f"{path}: {notice}")
    index = NodeIndex(listing) if listing.node_sets else None
    return cells, {name: (tag, index(ids)) for name, (tag, ids) in listing.node_sets.items() if index}, listing.aliases


def write_mesh(mesh: AnyMesh, path: str | Path, monitor: Monitor | None = None) -> None:
    """Save a mesh with its tags, names, cell arrays and elements, in the format that the suffix names.

    Where the format lacks one of the mesh's kinds of cell, the simplices are saved, grouped into the same elements.
    An image holds the materials alone.
    """
    path = Path(path)
    if path.name.lower().endswith(SUFFIXES):
        write_labels(mesh, path, monitor or Monitor())
        return
    write, kinds = writer_for(path)
    cells = listed_cells(mesh)
    if lacking := sorted({block.name for block in cells.blocks if block.name not in kinds}):
        cells = listed_cells(mesh, split=True)
        (monitor or Monitor()).notice(
            f"{path}: this format has no {lacking[0]} cells, so simplices are written, grouped into the same "
            "elements. A .vtu file keeps the cells whole"
        )
    with atomic_path(path) as partial_path:
        write(oriented(cells), partial_path)


def writer_for(path: Path) -> tuple[Callable[[CellMesh, Path], None], Container[str]]:
    """The writer for a file's suffix, and the kinds of cell that it can keep."""
    from polydg_mpi.io.formats import gmsh_writer, lymph3d, vtk_writer

    writers: dict[str, tuple[Callable[[CellMesh, Path], None], Container[str]]] = {
        ".mesh": (lymph3d.write, lymph3d.WORDS),
        ".vtu": (vtk_writer.write_vtu, vtk_writer.TYPES),
        ".msh": (gmsh_writer.write, gmsh_writer.TYPES),
        ".vtk": (vtk_writer.write_legacy, vtk_writer.TYPES),
        ".ucd": (partial(lymph3d.write, ucd=True), lymph3d.WORDS),
    }
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: cannot write this format. End the name in one of {', '.join(writers)}")
    return writers[path.suffix.lower()]
