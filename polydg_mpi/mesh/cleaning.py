"""From cells as a file has them to a sound mesh: mend what is safe to mend, and report the rest."""

from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh, position
from polydg_mpi.mesh.checks import check_cells
from polydg_mpi.mesh.contacts import TOLERANCE, boundary_facets, hanging_nodes, touching_facets
from polydg_mpi.mesh.faces import facet_corners
from polydg_mpi.mesh.kinds import Block, TaggedFaces, by_size, find_rows, join_blocks, next_corners
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.mesh.tagging import tag_node_sets
from polydg_mpi.monitor import Monitor

NodeSets = dict[str, tuple[int, Ints]]
"""Name → (a tag to give the set if that is free, (member,) nodes)."""


def sound_mesh(
    cells: CellMesh, monitor: Monitor, merge: float | None = None, node_sets: NodeSets | None = None
) -> Mesh:
    """A checked mesh without unused nodes. Nodes within the distance `merge` become one."""
    require_room(cells.n_cells, cells.source, "Use a coarser mesh")
    cells, new_nodes = _without_spare_nodes(cells, merge, monitor)
    mesh = cells.to_mesh()
    check_cells(mesh, cells, monitor)
    numbers, facets = boundary_facets(mesh)
    hanging, rows, weights = hanging_nodes(mesh, facets)
    if mesh.dimension == 2 and len(hanging):
        joined = _with_hanging_nodes(cells, facets, hanging, rows, weights[:, 1], monitor)
        if joined is not cells:
            cells, mesh = joined, joined.to_mesh()
            check_cells(mesh, cells, monitor)
            numbers, facets = boundary_facets(mesh)
        hanging = rows = hanging[:0]
    _report_contacts(mesh, cells, numbers, facets, hanging, rows, monitor)
    mesh = _without_stray_tags(mesh, facets, monitor)
    if node_sets:
        sets = {name: (tag, new_nodes[nodes[nodes >= 0]]) for name, (tag, nodes) in node_sets.items()}
        mesh = tag_node_sets(mesh, {name: (tag, nodes[nodes >= 0]) for name, (tag, nodes) in sets.items()}, monitor)
    return mesh


def _without_spare_nodes(cells: CellMesh, merge: float | None, monitor: Monitor) -> tuple[CellMesh, Ints]:
    """The cells on fewer nodes, in the same order, and the (old node,) new numbers, which are -1 for unused nodes."""
    used = np.zeros(len(cells.points), bool)
    for block in cells.blocks:
        used[block.nodes] = True
    kept = np.arange(len(used))
    if merge is not None:
        wanted = used.copy()
        for group in cells.faces:
            wanted[group.nodes] = True
        nodes = np.flatnonzero(wanted)
        kept[nodes] = nodes[lowest_nearby(cells.points[nodes], merge, cells.source)]
        before, used = used.sum(), np.bincount(kept[used], minlength=len(used)) > 0
        monitor.notice(f"{cells.source}: merging nodes within {merge:g} removed {before - used.sum()} of {before}")
    new_nodes = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)[kept]
    if used.all():
        return cells, new_nodes
    cells = cells.renumbered(cells.points[used], new_nodes)
    attached = [(group.nodes >= 0).all(axis=1) for group in cells.faces]
    loose = [group.tags[~keep] for group, keep in zip(cells.faces, attached)]
    _report_stray(cells.source, np.concatenate([np.empty(0, int), *loose]), monitor)
    faces = tuple(TaggedFaces(group.nodes[keep], group.tags[keep]) for group, keep in zip(cells.faces, attached))
    return replace(cells, faces=faces), new_nodes


def lowest_nearby(points: Floats, distance: float, source: str = "the mesh") -> Ints:
    """(point,) the first point of each chain of points within the distance."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import cKDTree

    tree = cKDTree(points)
    sample = points[:: max(len(points) // 200, 1)]
    if tree.query_ball_point(sample, distance, return_length=True).mean() > 100:
        raise InputError(f"{source}: merging nodes within {distance:g} would collapse the cells. Lower MERGE")
    pairs = tree.query_pairs(distance, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _with_hanging_nodes(
    cells: CellMesh, edges: Ints, nodes: Ints, rows: Ints, places: Floats, monitor: Monitor
) -> CellMesh:
    """2D cells with each node that hangs at (pair,) places along (pair,) rows of `edges` as one more corner.

    Only edges whose parts are then all other cells' edges are joined; the rest are the sides of cracks.
    """
    order = np.lexsort((places, rows))
    nodes, rows = nodes[order], rows[order]
    first, last = np.append(True, np.diff(rows) != 0), np.append(np.diff(rows) != 0, True)
    before = np.where(first, edges[rows, 0], np.roll(nodes, 1))
    after = np.where(last, edges[rows, 1], np.roll(nodes, -1))
    matched = [find_rows(np.sort(np.column_stack([nodes, ends]), axis=1), edges) >= 0 for ends in (before, after)]
    # At a step in the boundary, or where bricks are staggered, the parts pair up only once both sides are cut.
    anchored = np.isin(rows, rows[matched[0] | matched[1]])
    parts = np.sort(np.column_stack([np.tile(nodes, 2), np.concatenate([before, after])]), axis=1)
    owners = np.tile(rows, 2)
    shared = (owners[find_rows(parts, parts)] != owners) | (owners[::-1][find_rows(parts, parts[::-1])] != owners)
    keep = anchored | np.isin(rows, owners[shared])
    if not keep.any():
        return cells
    nodes, (cut, counts) = nodes[keep], np.unique(rows[keep], return_counts=True)

    def with_nodes(rings: Ints, closed: bool) -> tuple[Ints, Ints]:
        sizes, tails = np.full(len(rings), rings.shape[1]), rings.ravel()
        heads = tails[next_corners(sizes)]
        edge = find_rows(np.sort(np.column_stack([tails, heads]), axis=1), edges[cut])
        if not closed:
            edge[1::2] = -1
        at = np.flatnonzero(edge >= 0)
        starts, n = offsets(counts)[edge[at]], counts[edge[at]]
        added = ranges(starts, n)
        added = np.where(np.repeat(tails[at] > heads[at], n), np.repeat(2 * starts + n - 1, n) - added, added)
        sizes += np.bincount(np.repeat(at // rings.shape[1], n), minlength=len(rings))
        return sizes, np.insert(tails, np.repeat(at + 1, n), nodes[added])

    blocks = [
        Block("polygon", rings, block.cells[chosen])
        for block in cells.blocks
        for chosen, rings in by_size(*with_nodes(block.nodes, closed=True))
    ]
    faces = []
    for group in cells.faces:
        sizes, chain = with_nodes(group.nodes, closed=False)
        tails = ranges(offsets(sizes)[:-1], sizes - 1)
        faces.append(TaggedFaces(np.column_stack([chain[tails], chain[tails + 1]]), np.repeat(group.tags, sizes - 1)))
    monitor.notice(
        f"{cells.source}: {len(np.unique(nodes))} hanging nodes, the first at {position(cells.points[nodes[0]])}, "
        "are joined to the cells that they hang on"
    )
    return replace(cells, blocks=join_blocks(blocks), faces=tuple(faces))


def _report_contacts(
    mesh: Mesh, cells: CellMesh, numbers: Ints, facets: Ints, hanging: Ints, hung_rows: Ints, monitor: Monitor
) -> None:
    near, rows = touching_facets(mesh, numbers, facets)
    corners, others = mesh.points[facets[near]], mesh.points[facets[rows]]
    gaps = np.linalg.norm(corners[:, :, None] - others[:, None], axis=3).min(axis=2)
    widths = np.ptp(corners, axis=1).max(axis=1, keepdims=True)
    doubled = ((gaps <= 10 * TOLERANCE * widths) & (facets[near][:, :, None] != facets[rows][:, None]).all(axis=2)).any(
        axis=1
    )
    cell_of = mesh.cell_of[numbers // (mesh.dimension + 1)]
    if doubled.any():
        distance = max(2 * gaps[gaps <= 10 * TOLERANCE * widths].max(), 1e-6 * widths.min())
        monitor.notice(
            f"{mesh.source}: a crack: {len(np.unique(near[doubled]))} facets touch other cells through coincident "
            f"but separate nodes, first at {cells.describe(cell_of[near[doubled][0]])}. They count as boundary; "
            f"to join them, add MERGE {10 ** np.ceil(np.log10(distance)):g}"
        )
    # On warped faces, hanging nodes meet the coarse cell along its edges only.
    foreign = ~np.isin(facets[hung_rows], facets[near[doubled]]).all(axis=1)
    unmatched = np.concatenate([near[~doubled], hung_rows[foreign]])
    if len(unmatched):
        where = f" (one is at {position(mesh.points[hanging[foreign][0]])})" if foreign.any() else ""
        monitor.notice(
            f"{mesh.source}: the mesh is not conforming: {len(np.unique(unmatched))} facets touch other cells at "
            f"hanging nodes{where} or at faces that do not match, first at {cells.describe(cell_of[unmatched[0]])}. "
            "They count as boundary, so nothing flows across them. Export a conforming mesh, or list the coarse "
            "cells as polyhedra with all their small faces"
        )


def _without_stray_tags(mesh: Mesh, boundary: Ints, monitor: Monitor) -> Mesh:
    """The mesh without tagged facets that are no side of any simplex."""
    stray = find_rows(mesh.tagged_facets, boundary) < 0
    if stray.any():
        touched = np.zeros(len(mesh.points), bool)
        touched[mesh.tagged_facets[stray]] = True
        near = mesh.simplices[touched[mesh.simplices].sum(axis=1) >= mesh.dimension]
        sides = near[:, facet_corners(mesh.dimension)].reshape(-1, mesh.dimension)
        stray[stray] = find_rows(mesh.tagged_facets[stray], sides[touched[sides].all(axis=1)]) < 0
    if not stray.any():
        return mesh
    _report_stray(mesh.source, mesh.facet_tags[stray], monitor)
    return mesh.with_labels(tagged_facets=mesh.tagged_facets[~stray], facet_tags=mesh.facet_tags[~stray])


def _report_stray(source: str, tags: Ints, monitor: Monitor) -> None:
    if len(tags):
        listed = ", ".join(map(str, np.unique(tags)[:10]))
        monitor.notice(f"{source}: {len(tags)} tagged faces (tags {listed}) are no side of any cell, and are left out")
