"""From cells as a file has them to a sound mesh: mend what is safe to mend, and report the rest."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh, position
from polydg_mpi.mesh.checks import check_cells
from polydg_mpi.mesh.contacts import Contacts, find_contacts, nearly_hanging_nodes, unjoined_parts
from polydg_mpi.mesh.faces import facet_corners
from polydg_mpi.mesh.hanging import joined_cells
from polydg_mpi.mesh.kinds import TaggedFaces, find_rows
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.mesh.periodic import periodic_order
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
    if cells.periodic:
        order, numbers = periodic_order(len(cells.points), cells.periodic)
        cells, new_nodes = cells.renumbered(order, numbers), np.append(numbers, -1)[new_nodes]
    mesh = cells.to_mesh()
    check_cells(mesh, cells, monitor)
    contacts = find_contacts(mesh)
    joined, count = joined_cells(cells, contacts)
    if count:
        with suppress(InputError):  # cells that joining would break are reported as not conforming
            whole = joined.to_mesh()
            check_cells(whole, joined, Monitor())
            monitor.notice(
                f"{cells.source}: hanging nodes or unequal faces are joined: each face that smaller ones cover "
                f"({count} in all) is cut to match them, which makes its cell a polytope"
            )
            cells, mesh, contacts = joined, whole, find_contacts(whole)
    _report_contacts(cells, contacts, monitor)
    if len(nodes := nearly_hanging_nodes(mesh, contacts)):
        monitor.notice(
            f"{cells.source}: {len(nodes)} nodes seem to be hanging nodes that lie just off their edges, the first at "
            f"{position(mesh.points[nodes[0]])}. The slits there count as boundary, so nothing flows across them. "
            "Export a conforming mesh, or more digits"
        )
    unjoined, curved = unjoined_parts(mesh, contacts)
    if len(curved):
        monitor.notice(
            f"{cells.source}: parts of the mesh meet but are not joined: {len(curved)} facets overlap another part or "
            f"leave only slivers, first at {cells.describe(contacts.cells[curved[0]])}, as when each side of a curved "
            "surface has its own nodes. They count as boundary, so each part is solved on its own. Mesh the parts "
            "together, so that they share that surface's nodes (in Gmsh, BooleanFragments)"
        )
    if unjoined:
        mesh = mesh.with_labels(unjoined=True)
    mesh = _without_stray_tags(mesh, contacts.facets, monitor)
    if node_sets:
        sets = {name: (tag, new_nodes[nodes[nodes >= 0]]) for name, (tag, nodes) in node_sets.items()}
        mesh = tag_node_sets(mesh, {name: (tag, nodes[nodes >= 0]) for name, (tag, nodes) in sets.items()}, monitor)
    return mesh.with_labels(file_nodes=new_nodes)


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
    cells = cells.renumbered(np.flatnonzero(used), new_nodes)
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


def _report_contacts(cells: CellMesh, contacts: Contacts, monitor: Monitor) -> None:
    facets, cracks = contacts.facets, np.unique(contacts.touching[contacts.cracked])
    if len(cracks):
        monitor.notice(
            f"{cells.source}: a crack: {len(cracks)} facets touch other cells through coincident but separate nodes, "
            f"first at {cells.describe(contacts.cells[cracks[0]])}. They count as boundary; "
            f"to join them, add MERGE {10 ** np.ceil(np.log10(contacts.gap)):g}"
        )
    # On warped faces, hanging nodes meet the coarse cell along its edges only.
    foreign = ~np.isin(facets[contacts.hosts], facets[cracks]).all(axis=1) & (cells.dimension == 3)
    unmatched = np.unique(np.concatenate([contacts.touching[~contacts.cracked], contacts.hosts[foreign]]))
    if len(unmatched):
        where = f" (one is at {position(cells.points[contacts.hanging[foreign][0]])})" if foreign.any() else ""
        monitor.notice(
            f"{cells.source}: the mesh is not conforming: {len(unmatched)} facets touch other cells at hanging "
            f"nodes{where} or at faces that do not match, first at {cells.describe(contacts.cells[unmatched[0]])}. "
            "They count as boundary, so nothing flows across them. Export a conforming mesh, or list the coarse "
            "cells as polyhedra with all their small faces"
        )


def _without_stray_tags(mesh: Mesh, boundary: Ints, monitor: Monitor) -> Mesh:
    """The mesh without tagged facets that are no side of any cell, even if a cell happens to be cut along them."""
    stray = find_rows(mesh.tagged_facets, boundary) < 0
    if stray.any():
        touched = np.zeros(len(mesh.points), bool)
        touched[mesh.tagged_facets[stray]] = True
        near = np.flatnonzero(touched[mesh.simplices].sum(axis=1) >= mesh.dimension)
        twins = mesh.twins[near]
        outer = (twins < 0) | (mesh.cell_of[twins // (mesh.dimension + 1)] != mesh.cell_of[near, None])
        sides = mesh.simplices[near][:, facet_corners(mesh.dimension)][outer]
        stray[stray] = find_rows(mesh.tagged_facets[stray], sides[touched[sides].all(axis=1)]) < 0
    if not stray.any():
        return mesh
    _report_stray(mesh.source, mesh.facet_tags[stray], monitor)
    return mesh.with_labels(tagged_facets=mesh.tagged_facets[~stray], facet_tags=mesh.facet_tags[~stray])


def _report_stray(source: str, tags: Ints, monitor: Monitor) -> None:
    if len(tags):
        listed = ", ".join(map(str, np.unique(tags)[:10]))
        monitor.notice(f"{source}: {len(tags)} tagged faces (tags {listed}) are no side of any cell, and are left out")
