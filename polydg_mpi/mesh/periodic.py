"""Periodic sides: nodes that are one, though they lie a period apart.

Such nodes stay separate, so that each simplex has its own geometry. They are numbered next to each other, so that both
sides of a periodic facet see its corners in one order, and cut it alike. The global number of a node tells its kind:

    id = class · COPIES + copy,    with copy = 0 for a node that has no match, and 1, 2, … for those of one class.
"""

from collections.abc import Sequence

import numpy as np

from polydg_mpi.arrays import Ints, run_starts
from polydg_mpi.mesh.faces import facet_nodes
from polydg_mpi.mesh.kinds import row_ids
from polydg_mpi.mesh.simplices import Simplices

COPIES = 16


def node_classes(count: int, periodic: Sequence[Ints]) -> Ints:
    """(node,) numbers that are equal for the nodes which these (pair, 2) arrays join, in order of their first node."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.concatenate(periodic)
    return connected_components(coo_array((np.ones(len(pairs), bool), pairs.T), shape=(count, count)), False)[1]


def periodic_order(count: int, periodic: Sequence[Ints]) -> tuple[Ints, Ints]:
    """(node,) the nodes in the order of their classes, and the new number of each."""
    order = np.argsort(node_classes(count, periodic), kind="stable")
    return order, np.argsort(order).astype(np.int32)


def renumbered_pairs(periodic: Sequence[Ints], new_nodes: Ints) -> tuple[Ints, ...]:
    """The (pair, 2) arrays by the (old node,) new numbers, without the pairs of nodes that have −1."""
    pairs = (new_nodes[old] for old in periodic)
    return tuple(kept for new in pairs if len(kept := new[(new >= 0).all(axis=1)]))


def periodic_ids(count: int, periodic: Sequence[Ints]) -> Ints:
    """(node,) ascending global numbers, for nodes that are in `periodic_order`."""
    starts = run_starts(node_classes(count, periodic))
    sizes = np.diff(starts)
    return np.repeat(np.arange(len(sizes)) * COPIES + (sizes > 1) - starts[:-1], sizes) + np.arange(count)


def join_periodic(simplices: Simplices, twins: Ints, facets: Ints) -> bool:
    """Make twins of those of these facets that lie a period apart. Returns whether each has found exactly one."""
    keys = row_ids(simplices.node_ids[facet_nodes(simplices.nodes, facets)] // COPIES)
    order, counts = np.argsort(keys, kind="stable"), np.bincount(keys)
    first, second = facets[order[counts[keys[order]] == 2]].reshape(-1, 2).T
    twins.flat[first], twins.flat[second] = second, first
    return bool((counts == 2).all())


def edge_ids(ids: Ints) -> tuple[Ints, Ints]:
    """From the (..., 2) global numbers of edges' ends: (..., 2) numbers that an edge shares with those a period away,
    and (...) which copy of those it is."""
    copies = ids % COPIES
    is_periodic = (copies > 0).all(axis=-1)
    return ids - copies * is_periodic[..., None], copies[..., 0] * is_periodic
