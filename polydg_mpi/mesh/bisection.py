"""Local refinement of a rank's simplices, by bisecting marked edges.

Each simplex is bisected at its longest marked edge, and so are its halves, until none has one. All simplices order the
edges alike, so a facet is cut in the same way from both sides, and the mesh stays conforming for any set of edges
(Ruprecht and Müller, in Mathematical Visualization, 1998). Marking longest edges too keeps the shapes from degrading.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Floats, Ints, ranges
from polydg_mpi.mesh.distribute import Parcel, parcel_of, unpack
from polydg_mpi.mesh.facts import INTERIOR
from polydg_mpi.mesh.part import Part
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
        marked = np.union1d(marked, edges.longest(cut[cut < part.n_simplices]))
    return _split(edges, marked, lambda ends: ends.mean(axis=1))


def cut_along(part: Part, level: Callable[[Floats], Floats]) -> Part:
    """The same elements, with a node where a function of (axis, point) points changes sign on an edge. Collective."""
    edges, values = _Edges(part), level(part.coordinates)
    signs = np.sign(values)[part.simplices[: part.n_simplices]]
    near = np.flatnonzero(signs.min(axis=1) * signs.max(axis=1) < 0)
    at_ends = values[part.simplices[near][:, edges.corners]]
    marked = edges.keys(near)[
        (at_ends.prod(axis=2) < 0) & (np.abs(at_ends).min(axis=2) > _SNAP * np.ptp(at_ends, axis=2))
    ]

    def zeros(ends: Floats) -> Floats:
        start, step = ends[:, 0].T, (ends[:, 1] - ends[:, 0]).T
        fractions, signs = np.full(len(ends), 0.5), np.sign(level(start))
        for bit in range(2, 50):
            fractions += 0.5**bit * signs * np.sign(level(start + fractions * step))
        return (start + fractions.clip(_SNAP, 1 - _SNAP) * step).T

    return _split(edges, marked, zeros) if part.comm.any(len(marked)) else part


class _Edges:
    """A part's edges, by keys that are the same on all ranks. `corners` is (edge, 2) in a simplex."""

    def __init__(self, part: Part) -> None:
        self.part, self.corners = part, np.array([*combinations(range(part.dimension + 1), 2)])
        self.n_nodes = int(part.comm.max(np.int64(part.node_ids.max(initial=0)))) + 1

    def keys(self, simplices: Ints) -> Ints:
        """(simplex, edge)."""
        return self.part.node_ids[self.part.simplices[simplices][:, self.corners]].astype(np.int64) @ [self.n_nodes, 1]

    def longest(self, simplices: Ints) -> Ints:
        """(simplex,) keys."""
        lengths = _squared_lengths(self.part.points, self.part.simplices[simplices][:, self.corners])
        return self.keys(simplices)[np.arange(len(simplices)), lengths.argmax(axis=1)]

    def find(self, marked: Ints) -> tuple[Ints, Ints]:
        """The simplices with an edge that any rank has marked, and their (simplex, edge) places among those, or −1."""
        part = self.part
        touched = rank_among(part.comm, np.concatenate(np.divmod(marked, self.n_nodes)), part.node_ids)[0] >= 0
        near = np.flatnonzero(touched[part.simplices].sum(axis=1) > 1)
        places = rank_among(part.comm, marked, self.keys(near))[0]
        return near[(cut := (places >= 0).any(axis=1))], places[cut]


def _split(known: _Edges, marked: Ints, place: Callable[[Floats], Floats]) -> Part:
    """With a new node on each marked edge: `place` gives (edge, axis) from the (edge, 2, axis) ends."""
    part, (cut, numbers) = known.part, known.find(marked)
    comm, d = part.comm, part.dimension
    new_ids, first = np.unique(numbers[numbers >= 0], return_index=True)
    edges = part.simplices[cut][:, known.corners][numbers >= 0][first]
    nodes, classes, parents = _children(part, cut, edges, known.corners)
    counts = np.ones(len(part.simplices), np.int64)
    counts[cut] = np.bincount(parents, minlength=len(cut))
    rows, places = np.repeat(np.arange(len(counts)), counts), ranges(0 * counts, counts)
    columns = {name: column.take(rows, axis=0) for name, column in parcel_of(part).columns.items()}
    children = ranges((np.cumsum(counts) - counts)[cut], counts[cut])
    columns["nodes"][children], columns["boundary"][children] = nodes, classes
    keys = columns["id"].astype(np.int64) * 2**d + places
    columns["id"], total = rank_among(comm, keys[rows < part.n_simplices], keys)
    added = total - part.facts.n_simplices
    facts = replace(part.facts, n_simplices=total, n_cells=part.facts.n_cells + added, simplicial=False)
    points = np.vstack([part.points, place(part.points[edges])])
    return unpack(
        comm, facts, [Parcel(np.append(part.node_ids, known.n_nodes + new_ids), points, columns)], in_order=True
    )


def _squared_lengths(points: Floats, edges: Ints) -> Floats:
    """(...) for (..., 2) nodes; rounded, so that equal edges are told apart by their numbers."""
    return ((points[edges[..., 0]] - points[edges[..., 1]]) ** 2).sum(axis=-1).astype(np.float32)


def _children(part: Part, cut: Ints, edges: Ints, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """(child, corner) nodes, (child, facet) classes, and the ascending (child,) position of its parent in `cut`.

    The new node on row k of the ascending (edge, 2) `edges` is the node that follows the old ones by k.
    """
    old, base = len(part.points), len(part.points) + len(edges)
    keys = np.append(edges.astype(np.int64) @ [base, 1], base**2)
    lengths = np.append(_squared_lengths(part.points, edges), 0)
    nodes, classes, parents = part.simplices[cut], part.boundary[cut], np.arange(len(cut))
    for _ in range(part.dimension):
        own = nodes[:, ends].astype(np.int64) @ [base, 1]
        found = np.searchsorted(keys, own)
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
