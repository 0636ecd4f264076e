"""Faults that make a mesh unusable, each named by its cell."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh, position
from polydg_mpi.mesh.faces import CROWDED, facet_nodes
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.monitor import Monitor

_ROUNDING = 4e-16


def check_cells(mesh: Mesh, cells: CellMesh, monitor: Monitor) -> None:
    """Refuse flat and repeated cells and facets in three cells, and report cells that overlap their neighbours."""
    _refuse_flat(mesh, cells)
    _refuse_crowded(mesh, cells)
    _report_folds(mesh, cells, monitor)


def _flat_below(size: Floats, reach: Floats, dimension: int) -> Floats:
    """The volume that rounding alone can give a flat simplex of this size, this far from the origin."""
    return _ROUNDING * (10 * size + reach) * size ** (dimension - 1)


def _refuse_flat(mesh: Mesh, cells: CellMesh) -> None:
    reach = np.abs(mesh.points).max()
    suspects = np.flatnonzero(mesh.volumes <= _flat_below(np.ptp(mesh.points, axis=0).max(), reach, mesh.dimension))
    corners = mesh.points[mesh.simplices[suspects]]
    bounds = _flat_below(np.ptp(corners, axis=1).max(axis=1), np.abs(corners).max(axis=(1, 2)), mesh.dimension)
    flat = np.unique(mesh.cell_of[suspects[mesh.volumes[suspects] <= bounds]])
    if len(flat):
        others = f", as have {len(flat) - 1} more" if len(flat) > 1 else ""
        raise InputError(
            f"{mesh.source}: {cells.describe(flat[0])} has zero {'volume' if mesh.dimension == 3 else 'area'}{others}: "
            "its corners coincide or lie flat. Remove it, or mesh again"
        )


def _refuse_crowded(mesh: Mesh, cells: CellMesh) -> None:
    width, twins = mesh.dimension + 1, mesh.twins
    crowded = np.flatnonzero(twins.ravel() == CROWDED)
    # A repeated simplex with no other neighbours is its copy's twin on every side.
    doubled = np.flatnonzero((twins[:, 0] >= 0) & (twins[:, 0] // width == twins[:, 1] // width))
    if len(crowded):
        nodes = facet_nodes(mesh.simplices, crowded)
        sharing = np.unique(mesh.cell_of[crowded[(nodes == nodes[0]).all(axis=1)] // width])
    elif len(doubled):
        sharing = np.unique(mesh.cell_of[[doubled[0], twins[doubled[0], 0] // width]])
    else:
        return
    seen: dict[bytes, int] = {}
    for cell in sharing[:8]:
        if (first := seen.setdefault(cells.corners(cell).tobytes(), cell)) != cell:
            raise InputError(
                f"{mesh.source}: {cells.describe(cell)} is a duplicate: it repeats {cells.describe(first)}. Remove one"
            )
    named = ", ".join(cells.describe(cell) for cell in sharing[:8])
    if len(crowded) == 0:
        raise InputError(f"{mesh.source}: these cells overlap: {named}. Remove one, or mesh again")
    raise InputError(
        f"{mesh.source}: the facet at {position(mesh.points[nodes[0]].mean(axis=0))} is shared by more than two "
        f"cells, so they overlap: {named}. Remove the extra cell, or mesh again"
    )


def _report_folds(mesh: Mesh, cells: CellMesh, monitor: Monitor) -> None:
    facets, twins = mesh.folds, mesh.twins.ravel()
    if len(facets):
        one, other = mesh.cell_of[np.array([facets[0], twins[facets[0]]]) // (mesh.dimension + 1)]
        monitor.notice(
            f"{mesh.source}: the mesh is tangled: at {len(facets) // 2} facets both cells lie on the same side and "
            f"overlap, first {cells.describe(one)} and {cells.describe(other)}. These facets count as slits "
            "with no flux, or with that of EXACT. Mesh again if that matters"
        )
