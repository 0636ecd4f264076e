"""Local refinement of a rank's tiles: boxes are halved along every axis, and simplices at marked edges.

Each simplex is bisected at its longest marked edge, and so are its halves, until none has one. All simplices order the
edges alike, so a facet is cut in the same way from both sides, and the mesh stays conforming for any set of edges
(Ruprecht and Müller, in Mathematical Visualization, 1998). Marking longest edges too keeps the shapes from degrading.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, ranges
from polydg_mpi.mesh.boxes import Boxes, corner_steps
from polydg_mpi.mesh.distribute import Parcel, parcel_of, unpack
from polydg_mpi.mesh.facts import INTERIOR, MeshFacts
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.periodic import COPIES, edge_ids
from polydg_mpi.mesh.simplices import Simplices
from polydg_mpi.parallel import rank_among

_CLOSURES = 2  # rounds in which a simplex with a marked edge has its longest one marked too
_SNAP = 1e-5  # of an edge: a surface this near to a node passes through it


def bisect(part: Part, chosen: Ints, every_edge: bool) -> Part:
    """The same elements, in the same order, with the chosen simplices and some around them cut up. Collective.

    Each chosen one has its longest edge halved, or every edge.
    """
    edges = _Edges(part)
    marked = edges.keys(chosen).ravel() if every_edge else edges.longest(chosen)
    for _ in range(_CLOSURES):
        cut = edges.find(marked)[0]
        marked = np.union1d(marked, edges.longest(cut[cut < part.n_tiles]))
    return _split(edges, marked, lambda ends: ends.mean(axis=1))


def halve_boxes(part: Part, boxes: Boxes, chosen: Bools) -> Part:
    """The same elements, in the same order, with all boxes of the (element,) chosen halved. Collective."""
    finer, parents, corners = boxes.halved(np.flatnonzero(part.halo.extend(chosen)[part.element_of]))
    columns, facts = _inherited(part, parents, corners.clip(0))
    inner_sides = np.stack([corner_steps(part.dimension) == 1, corner_steps(part.dimension) == 0], axis=2)
    columns["boundary"][inner_sides.reshape(-1, boxes.sides)[corners] & (corners >= 0)[:, None]] = INTERIOR
    return unpack(part.comm, facts, [Parcel(finer, columns)], in_order=True)


def _inherited(part: Part, parents: Ints, places: Ints) -> tuple[dict[str, Ints], MeshFacts]:
    """The columns of new tiles, from their (tile,) parents and places among their siblings; and the facts then."""
    columns = {name: column.take(parents, axis=0) for name, column in parcel_of(part).columns.items()}
    keys = columns["id"].astype(np.int64) * 2**part.dimension + places
    columns["id"], total = rank_among(part.comm, keys[parents < part.n_tiles], keys)
    cells = part.facts.n_cells + total - part.facts.n_tiles
    return columns, replace(part.facts, n_tiles=total, n_cells=cells, simplicial=False)


def cut_along(part: Part, level: Callable[[Floats], Floats]) -> Part:
    """The same elements, with a node where a function of (axis, point) points changes sign on an edge. Collective.

    Boxes stay whole, and so do the edges on periodic sides, whose matches may be cut elsewhere.
    """
    if part.facts.grid:
        return part
    edges, values, nodes = _Edges(part), level(part.simplices.coordinates), part.simplices.nodes
    signs = np.sign(values)[nodes[: part.n_tiles]]
    near = np.flatnonzero(signs.min(axis=1) * signs.max(axis=1) < 0)
    at_ends = values[nodes[near][:, edges.corners]]
    is_crossed = (at_ends.prod(axis=2) < 0) & (np.abs(at_ends).min(axis=2) > _SNAP * np.ptp(at_ends, axis=2))
    marked = edges.keys(near)[is_crossed & (edges.ids(near)[1] == 0)]

    def zeros(ends: Floats) -> Floats:
        start, step = ends[:, 0].T, (ends[:, 1] - ends[:, 0]).T
        fractions, signs = np.full(len(ends), 0.5), np.sign(level(start))
        for bit in range(2, 50):
            fractions += 0.5**bit * signs * np.sign(level(start + fractions * step))
        return (start + fractions.clip(_SNAP, 1 - _SNAP) * step).T

    return _split(edges, marked, zeros) if part.comm.any(len(marked)) else part


class _Edges:
    """A part's edges, by keys that are alike on all ranks, and a period away. `corners` is (edge, 2) in a simplex."""

    def __init__(self, part: Part) -> None:
        self.part, self.corners = part, np.array([*combinations(range(part.dimension + 1), 2)])
        self.nodes, self.node_ids = part.simplices.nodes, part.simplices.node_ids
        self.copies = COPIES if part.facts.periodic else 1
        self.n_nodes = (int(part.comm.max(np.int64(self.node_ids.max(initial=0)))) // self.copies + 1) * self.copies

    def ids(self, simplices: Ints) -> tuple[Ints, Ints]:
        """The `edge_ids`, as (simplex, edge, 2) and (simplex, edge)."""
        ids = self.node_ids[self.nodes[simplices][:, self.corners]].astype(np.int64)
        return edge_ids(ids) if self.copies > 1 else (ids, np.zeros(ids.shape[:2], np.int64))

    def keys(self, simplices: Ints) -> Ints:
        """(simplex, edge)."""
        return self.ids(simplices)[0] @ [self.n_nodes, 1]

    def longest(self, simplices: Ints) -> Ints:
        """(simplex,) keys."""
        lengths = _squared_lengths(self.part.simplices.points, self.nodes[simplices][:, self.corners])
        return self.keys(simplices)[np.arange(len(simplices)), lengths.argmax(axis=1)]

    def find(self, marked: Ints) -> tuple[Ints, Ints]:
        """The simplices with an edge that any rank has marked, and their (simplex, edge) places among those, or −1."""
        comm, ends = self.part.comm, np.concatenate(np.divmod(marked, self.n_nodes))
        touched = rank_among(comm, ends // self.copies, self.node_ids // self.copies)[0] >= 0
        near = np.flatnonzero(touched[self.nodes].sum(axis=1) > 1)
        places = rank_among(comm, marked, self.keys(near))[0]
        return near[(cut := (places >= 0).any(axis=1))], places[cut]


def _split(known: _Edges, marked: Ints, place: Callable[[Floats], Floats]) -> Part:
    """With a new node on each marked edge: `place` gives (edge, axis) from the (edge, 2, axis) ends."""
    part, old, (cut, numbers) = known.part, known.part.simplices, known.find(marked)
    new_ids, first = np.unique((numbers * known.copies + known.ids(cut)[1])[numbers >= 0], return_index=True)
    edges = old.nodes[cut][:, known.corners][numbers >= 0][first]
    nodes, classes, parents = _children(part, cut, edges, known.corners)
    counts = np.ones(len(old), np.int64)
    counts[cut] = np.bincount(parents, minlength=len(cut))
    rows = np.repeat(np.arange(len(counts)), counts)
    (columns, facts), all_nodes = _inherited(part, rows, ranges(0 * counts, counts)), old.nodes.take(rows, axis=0)
    children = ranges((np.cumsum(counts) - counts)[cut], counts[cut])
    all_nodes[children], columns["boundary"][children] = nodes, classes
    points, ids = np.vstack([old.points, place(old.points[edges])]), np.append(old.node_ids, known.n_nodes + new_ids)
    return unpack(part.comm, facts, [Parcel(Simplices(points, all_nodes, ids), columns)], in_order=True)


def _squared_lengths(points: Floats, edges: Ints) -> Floats:
    """(...) for (..., 2) nodes; rounded, so that equal edges are told apart by their numbers."""
    return ((points[edges[..., 0]] - points[edges[..., 1]]) ** 2).sum(axis=-1).astype(np.float32)


def _children(part: Part, cut: Ints, edges: Ints, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """(child, corner) nodes, (child, facet) classes, and the ascending (child,) position of its parent in `cut`.

    The new node on row k of the (edge, 2) `edges` is the node that follows the old ones by k.
    """
    points = part.simplices.points
    old, base = len(points), len(points) + len(edges)
    keys = np.append(edges.astype(np.int64) @ [base, 1], base**2)
    lengths, by_key = np.append(_squared_lengths(points, edges), 0), np.argsort(keys)
    nodes, classes, parents = part.simplices.nodes[cut], part.boundary[cut], np.arange(len(cut))
    for _ in range(part.dimension):
        own = nodes[:, ends].astype(np.int64) @ [base, 1]
        found = by_key[np.searchsorted(keys, own, sorter=by_key)]
        marked = keys[found] == own
        which, halved = np.where(marked, lengths[found], -1).argmax(axis=1), marked.any(axis=1)
        middles, corners = old + found[halved, which[halved]], ends[which[halved]]
        nodes, classes, parents = (np.repeat(array, 1 + halved, axis=0) for array in (nodes, classes, parents))
        firsts = (np.cumsum(1 + halved) - 2)[halved]
        for half in (0, 1):
            nodes[firsts + half, corners[:, half]] = middles
            classes[firsts + half, corners[:, 1 - half]] = INTERIOR
        order = np.argsort(nodes, axis=1)
        nodes, classes = np.take_along_axis(nodes, order, axis=1), np.take_along_axis(classes, order, axis=1)
    return nodes, classes, parents
