"""Local refinement of a rank's simplices, by bisecting marked edges.

Each simplex is bisected at its longest marked edge, and so are its halves, until none has one. All simplices order the
edges alike, so a facet is cut in the same way from both sides, and the mesh stays conforming for any set of edges
(Ruprecht and Müller, in Mathematical Visualization, 1998). Marking longest edges too keeps the shapes from degrading.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Ints, ranges
from polydg_mpi.mesh.distribute import Parcel, parcel_of, unpack
from polydg_mpi.mesh.facts import INTERIOR
from polydg_mpi.mesh.part import Part
from polydg_mpi.parallel import rank_among

_CLOSURES = 2  # rounds in which a simplex with a marked edge has its longest one marked too


def bisect(part: Part, chosen: Ints, every_edge: bool) -> Part:
    """The same elements, in the same order, with the chosen simplices and some around them cut up. Collective.

    Each chosen one has its longest edge halved, or every edge.
    """
    comm, d = part.comm, part.dimension
    ends, n_nodes = np.array([*combinations(range(d + 1), 2)]), int(comm.max(part.node_ids.max(initial=0))) + 1

    def edges_of(simplices: Ints) -> Ints:
        """(simplex, edge) numbers that are the same on all ranks."""
        return part.node_ids[part.simplices[simplices][:, ends]].astype(np.int64) @ [n_nodes, 1]

    def longest_of(simplices: Ints) -> Ints:
        lengths = _squared_lengths(part.points, part.simplices[simplices][:, ends])
        return edges_of(simplices)[np.arange(len(simplices)), lengths.argmax(axis=1)]

    marked = edges_of(chosen).ravel() if every_edge else longest_of(chosen)
    for closure in range(_CLOSURES + 1):
        touched = rank_among(comm, np.concatenate(np.divmod(marked, n_nodes)), part.node_ids)[0] >= 0
        near = np.flatnonzero(touched[part.simplices].sum(axis=1) > 1)
        numbers = rank_among(comm, marked, edges_of(near))[0]
        cut = near[(numbers >= 0).any(axis=1)]
        if closure < _CLOSURES:
            marked = np.union1d(marked, longest_of(cut[cut < part.n_simplices]))
    new_ids, first = np.unique(numbers[numbers >= 0], return_index=True)
    edges = part.simplices[near][:, ends][numbers >= 0][first]
    nodes, classes, parents = _children(part, cut, edges, ends)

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
    points = np.vstack([part.points, part.points[edges].mean(axis=1)])
    return unpack(comm, facts, [Parcel(np.append(part.node_ids, n_nodes + new_ids), points, columns)], in_order=True)


def _squared_lengths(points: Ints, edges: Ints) -> Ints:
    """(...) for (..., 2) nodes; rounded, so that equal edges are told apart by their numbers."""
    return ((points[edges[..., 0]] - points[edges[..., 1]]) ** 2).sum(axis=-1).astype(np.float32)


def _children(part: Part, cut: Ints, edges: Ints, ends: Ints) -> tuple[Ints, Ints, Ints]:
    """(child, corner) nodes, (child, facet) classes, and the ascending (child,) position of its parent in `cut`.

    The middle of row k of the ascending (edge, 2) `edges` is the node that follows the old ones by k.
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
