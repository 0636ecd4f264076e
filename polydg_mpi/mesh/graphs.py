"""Cutting a graph into parts of even weight with METIS.

METIS takes most of its time in coarsening and in trials on small graphs, so it is given clusters of vertices.
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.graph_kernels import contract, grow_clusters, members, smooth

_CLUSTERS_PER_PART = 256
_VERTICES_PER_CLUSTER = 32
_IMBALANCE = 1.015


def partition(starts: Ints, neighbours: Ints, weights: Floats, parts: int) -> Ints:
    """(vertex,) int32 part of each vertex, such that parts have even weight and few edges are cut.

    Vertex v has the positive weight `weights[v]` and the neighbours `neighbours[starts[v]:starts[v + 1]]`; edges are
    listed from both ends. The graph may be in pieces, and so may a part. With too few vertices some parts are empty.
    """
    count = len(weights)
    if parts == 1 or count < 2 * parts:
        return (np.arange(count) * min(parts, count) // max(count, 1)).astype(np.int32)
    starts, neighbours = np.ascontiguousarray(starts, np.int64), np.ascontiguousarray(neighbours, np.int32)
    weights = np.ascontiguousarray(weights, float)
    clusters = max(parts * _CLUSTERS_PER_PART, count // _VERTICES_PER_CLUSTER)
    labels = cut_clusters(starts, neighbours, weights, parts, clusters)
    if clusters < count:
        totals = np.bincount(labels, weights, parts)
        for _ in range(2):
            smooth(starts, neighbours, weights, labels, totals, _IMBALANCE * totals.mean())
    return labels


def cut_clusters(starts: Ints, neighbours: Ints, weights: Floats, parts: int, clusters: int, **options: int) -> Ints:
    """METIS's (vertex,) int32 parts, after joining the vertices into about that many clusters.

    It needs two vertices and four clusters per part. Parts may come back empty or in pieces.
    """
    import pymetis

    # With a vertex as heavy as a part, METIS may be left with an empty graph to cut, and prints a complaint.
    weights = capped(weights, 2 * parts)
    total = weights.sum()
    labels = grow_clusters(starts, neighbours, weights, total / clusters)
    coarse_starts, others, strengths = contract(starts, neighbours, labels, *members(labels, int(labels.max()) + 1))
    index = pymetis.zero_copy_dtype()
    _, cut = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(coarse_starts.astype(index, copy=False), others.astype(index, copy=False)),
        vweights=np.ceil(np.bincount(labels, weights) * (2**28 / total)).astype(index),
        eweights=strengths.astype(index, copy=False) if len(strengths) else None,
        recursive=True,
        options=pymetis.Options(seed=1, **options),
    )
    return np.asarray(cut, np.int32)[labels]


def capped(weights: Floats, count: int) -> Floats:
    """The (vertex,) weights, with the heaviest lowered until none exceeds 1 / count of the total; count ≤ vertices."""
    if weights.max() * count <= weights.sum():
        return weights
    ascending = np.sort(weights)
    # With the k heaviest at the cap, the others share count − k caps.
    caps = np.cumsum(ascending)[::-1][:count] / np.arange(count, 0, -1)
    return np.minimum(weights, caps[np.argmax(caps >= ascending[::-1][:count])])
