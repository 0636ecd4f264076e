"""Which tiles share a facet, and what is connected to what."""

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.jit import kernel

BOUNDARY = -1
CROWDED = -2
HANGING = -3


def facet_corners(dimension: int) -> Ints:
    """(facet, corner) local corners of each facet of a simplex; facet k leaves out corner k."""
    return np.array([[c for c in range(dimension + 1) if c != k] for k in range(dimension + 1)])


def facet_nodes(simplices: Ints, facets: Ints) -> Ints:
    """(facet, corner) nodes of the facets numbered simplex · (d + 1) + k."""
    width = simplices.shape[1]
    steps = facet_corners(width - 1) - np.arange(width)[:, None]
    return simplices.take(facets[:, None] + steps.take(facets % width, axis=0))


@kernel
def match_facets(simplices: Ints, n_nodes: int) -> Ints:
    """Pair the facets of (simplex, corner) nodes that ascend in each row.

    Returns (simplex, facet): the same facet seen from the other side, as simplex · (d + 1) + k; BOUNDARY where there
    is no other side; CROWDED where three or more simplices meet.
    """
    count, width = simplices.shape
    # Bucket the facets by their lowest node, then pair those of one bucket in a small hash table.
    starts = np.zeros(n_nodes + 2, np.int64)
    for s in range(count):
        starts[simplices[s, 1] + 2] += 1
        starts[simplices[s, 0] + 2] += width - 1
    largest = 1
    for node in range(n_nodes):
        largest = max(largest, starts[node + 2])
        starts[node + 2] += starts[node + 1]
    facets = np.empty(count * width, np.int32)
    keys = np.empty(count * width, np.int64)
    for s in range(count):
        for k in range(width):
            lowest = simplices[s, 1 if k == 0 else 0]
            second = simplices[s, 2 if k <= 1 else 1]
            last = simplices[s, width - 2 if k == width - 1 else width - 1]
            slot = starts[lowest + 1]
            starts[lowest + 1] += 1
            facets[slot] = s * width + k
            keys[slot] = np.int64(second) * n_nodes + last
    twins = np.empty(count * width, np.int32)
    table = np.empty(4 * largest + 4, np.int64)
    for node in range(n_nodes):
        size = 4
        while size < 2 * (starts[node + 1] - starts[node]):
            size *= 2
        for h in range(size):
            table[h] = -1
        for slot in range(starts[node], starts[node + 1]):
            h = ((keys[slot] * 0x2545F4914F6CDD1D) >> 32) & (size - 1)
            while table[h] >= 0 and keys[table[h]] != keys[slot]:
                h = (h + 1) & (size - 1)
            facet = facets[slot]
            if table[h] < 0:
                table[h] = slot
                twins[facet] = BOUNDARY
                continue
            first = facets[table[h]]
            if twins[first] == BOUNDARY:
                twins[first] = facet
                twins[facet] = first
            else:
                if twins[first] >= 0:
                    twins[twins[first]] = CROWDED
                twins[first] = CROWDED
                twins[facet] = CROWDED
    return twins.reshape(count, width)


@kernel
def connected_pieces(twins: Ints, labels: Ints) -> Ints:
    """Number the sets of tiles that are joined through facets and share a label, in order of first tile.

    `twins` is (tile, side); `labels` and the result are (tile,) int64.
    """
    count, width = twins.shape
    root = np.empty(count, np.int64)
    for s in range(count):
        root[s] = s
        for k in range(width):
            other = twins[s, k] // width
            if other < 0 or other >= s or labels[other] != labels[s]:
                continue
            own = s
            while root[own] != own:
                own = root[own]
            while root[other] != other:
                root[other] = root[root[other]]
                other = root[other]
            root[max(own, other)] = min(own, other)
    found = 0
    for s in range(count):
        # A root precedes its members, so it already holds its piece's number.
        if root[s] == s:
            root[s] = found
            found += 1
        else:
            root[s] = root[root[s]]
    return root
