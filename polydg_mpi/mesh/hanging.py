"""Joins cells at hanging nodes: the coarse cell becomes a polytope that has its neighbours' small faces."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, Ragged, offsets, ranges
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.contacts import TOLERANCE, Contacts, points_on_facets
from polydg_mpi.mesh.kinds import (
    Block,
    Polyhedra,
    TaggedFaces,
    as_polyhedra,
    by_size,
    find_rows,
    first_rows,
    join_blocks,
    next_corners,
    row_ids,
    without_repeats,
)
from polydg_mpi.mesh.polygons import split_polygons
from polydg_mpi.mesh.splitting import sort_rows


class _Cuts(NamedTuple):
    """(edge, 2) ascending `edges`, and the `nodes` that hang on each, in order from its first end."""

    edges: Ints
    nodes: Ragged

    def insert(self, sizes: Ints, tails: Ints, closed: bool = True) -> Ragged:
        """Joined rings of (ring,) sizes with the nodes on their edges. Without `closed` they are single edges."""
        heads = tails[next_corners(sizes)]
        edge = find_rows(np.sort(np.column_stack([tails, heads]), axis=1), self.edges)
        if not closed:
            edge[1::2] = -1
        at = np.flatnonzero(edge >= 0)
        starts, counts = offsets(self.nodes.counts)[edge[at]], self.nodes.counts[edge[at]]
        added = ranges(starts, counts)
        backwards = np.repeat(tails[at] > heads[at], counts)
        added = np.where(backwards, np.repeat(2 * starts + counts - 1, counts) - added, added)
        rings = np.repeat(np.arange(len(sizes)), sizes)[np.repeat(at, counts)]
        nodes = np.insert(tails, np.repeat(at + 1, counts), self.nodes.values[added])
        return Ragged(sizes + np.bincount(rings, minlength=len(sizes)), nodes)

    def insert_rows(self, table: Ints, closed: bool = True) -> Ragged:
        return self.insert(np.full(len(table), table.shape[1]), table.ravel(), closed)


def joined_cells(cells: CellMesh, contacts: Contacts) -> tuple[CellMesh, int]:
    """The cells joined wherever smaller faces tile a larger one, and the number of those larger faces."""
    if cells.dimension == 2:
        return _join_edges(cells, contacts) if len(contacts.hanging) else (cells, 0)
    if len(contacts.touching) == 0 or contacts.cracked.any():  # a crack's double nodes would hang on one edge
        return cells, 0
    return _join_faces(cells, contacts)


def _join_edges(cells: CellMesh, contacts: Contacts) -> tuple[CellMesh, int]:
    """Only edges whose parts are then other cells' edges are joined; the rest are the sides of cracks."""
    edges, order = contacts.facets, np.lexsort((contacts.weights[:, 1], contacts.hosts))
    nodes, rows = contacts.hanging[order], contacts.hosts[order]
    first, last = np.append(True, np.diff(rows) != 0), np.append(np.diff(rows) != 0, True)
    before = np.where(first, edges[rows, 0], np.roll(nodes, 1))
    after = np.where(last, edges[rows, 1], np.roll(nodes, -1))
    matched = [find_rows(np.sort(np.column_stack([nodes, ends]), axis=1), edges) >= 0 for ends in (before, after)]
    # At a step in the boundary, or where bricks are staggered, the parts pair up only once both sides are cut.
    anchored = np.isin(rows, rows[matched[0] | matched[1]])
    parts = np.sort(np.column_stack([np.tile(nodes, 2), np.concatenate([before, after])]), axis=1)
    owners = np.tile(rows, 2)
    shared = (owners[find_rows(parts, parts)] != owners) | (owners[::-1][find_rows(parts, parts[::-1])] != owners)
    doubled = (np.diff(rows) == 0) & (np.diff(contacts.weights[order, 1]) <= TOLERANCE)
    keep = (anchored | np.isin(rows, owners[shared])) & ~np.isin(rows, rows[1:][doubled])
    if not keep.any():
        return cells, 0
    cut, counts = np.unique(rows[keep], return_counts=True)
    cuts = _Cuts(edges[cut], Ragged(counts, nodes[keep]))
    blocks = [
        Block("polygon", rings, block.cells[chosen])
        for block in cells.blocks
        for chosen, rings in by_size(*cuts.insert_rows(block.nodes))
    ]
    faces = []
    for group in cells.faces:
        sizes, chain = cuts.insert_rows(group.nodes, closed=False)
        tails = ranges(offsets(sizes)[:-1], sizes - 1)
        faces.append(TaggedFaces(np.column_stack([chain[tails], chain[tails + 1]]), np.repeat(group.tags, sizes - 1)))
    return replace(cells, blocks=join_blocks(blocks), faces=tuple(faces)), len(cut)


def _join_faces(cells: CellMesh, contacts: Contacts) -> tuple[CellMesh, int]:
    touched = np.zeros(len(cells.points), bool)
    touched[contacts.facets[np.concatenate([contacts.touching, contacts.touched, contacts.hosts])]] = True
    nearby = [as_polyhedra(b.select(touched[b.nodes].any(axis=1)) if isinstance(b, Block) else b) for b in cells.blocks]
    solids = Polyhedra(*map(np.concatenate, zip(*nearby)))
    plain = Ragged(*without_repeats(solids.face_sizes, solids.nodes))
    large, small = _tilings(cells.points, plain, contacts)
    if len(large) == 0:
        return cells, 0
    cuts = _edge_cuts(contacts)
    rings, rows = cuts.insert(*plain), solids.face_rows
    changed = np.zeros(cells.n_cells, bool)
    changed[solids.cells[rows[large]]] = changed[solids.cells[rows[rings.counts != plain.counts]]] = True
    kept = np.setdiff1d(np.flatnonzero(plain.counts > 2), large)
    faces, owners = np.append(kept, small), rows[np.append(kept, large)]
    sizes, nodes = rings.take(faces[np.argsort(owners, kind="stable")])
    joined = Polyhedra(np.bincount(owners), sizes, nodes, solids.cells).select(changed[solids.cells])
    tagged = tuple(
        TaggedFaces(table, group.tags[chosen])
        for group in cells.faces
        for chosen, table in by_size(*cuts.insert_rows(group.nodes))
    )
    blocks = join_blocks([*(block.select(~changed[block.cells]) for block in cells.blocks), joined])
    return replace(cells, blocks=blocks, faces=tagged), len(np.unique(large))


def _tilings(points: Floats, faces: Ragged, contacts: Contacts) -> tuple[Ints, Ints]:
    """(pair,) large faces, and the small faces of other cells that together cover them exactly."""
    triangles, owners, _ = split_polygons(points, *faces)
    corners = points[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.bincount(owners, np.linalg.norm(normals, axis=1), len(faces.counts))
    places = find_rows(contacts.facets, sort_rows(triangles))
    pairs = np.unique(owners[places[np.column_stack([contacts.touched, contacts.touching])]], axis=0)
    large, small = pairs[areas[pairs[:, 1]] < (1 - 10 * TOLERANCE) * areas[pairs[:, 0]]].T
    if len(large) == 0:
        return large, small
    sizes, nodes = faces.take(small)
    probes, hosts = np.unique(nodes), np.flatnonzero(np.isin(owners, large))
    near, rows, _ = points_on_facets(points[probes], corners[hosts])
    holds = np.column_stack([owners[hosts[rows]], probes[near]])
    inside: Bools = find_rows(np.column_stack([np.repeat(large, sizes), nodes]), holds) >= 0
    inside = np.logical_and.reduceat(inside, offsets(sizes)[:-1])
    covered = np.bincount(large, areas[small] * inside)[large]
    tiled = inside & (np.abs(covered - areas[large]) <= 10 * TOLERANCE * areas[large])
    return large[tiled], small[tiled]


def _edge_cuts(contacts: Contacts) -> _Cuts:
    """The hanging nodes that lie on edges of the triangles that hold them."""
    pairs = np.flatnonzero(contacts.weights.min(axis=1) <= TOLERANCE)
    ends = np.array([(1, 2), (0, 2), (0, 1)])[contacts.weights[pairs].argmin(axis=1)]
    rows = np.column_stack([contacts.facets[contacts.hosts[pairs, None], ends], contacts.hanging[pairs]])
    distinct = first_rows(row_ids(rows))
    rows, places = rows[distinct], contacts.weights[pairs, ends[:, 1]][distinct]
    edges = row_ids(rows[:, :2])
    return _Cuts(rows[first_rows(edges), :2], Ragged(np.bincount(edges), rows[np.lexsort((places, edges)), 2]))
