"""First arrivals on simplices that are given by the times which a front takes along their edges.

T is linear on each simplex, and a node takes the earliest ray from the opposite facet: the Hopf–Lax update of Bornemann
and Rasch, Comput. Vis. Sci. 9 (2006). Nodes are visited in order of time, and again if anisotropy lowers them later.
"""

from heapq import heapify, heappop, heappush
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets
from polydg_mpi.jit import inline, kernel

_SETTLED = 1e-4  # of an edge's time: a smaller gain is not passed on


class Network:
    """Attributes:
    nodes: (simplex, corner).
    squares: (simplex, edge) the squared times along the edges, in the order of `combinations`.
    """

    def __init__(self, nodes: Ints, squares: Floats) -> None:
        self.nodes, self.squares, width = nodes, squares, nodes.shape[1]
        self._starts = offsets(np.bincount(nodes.ravel()))
        self._corners, self.size = _corners_by_node(nodes.ravel(), self._starts), len(self._starts) - 1
        self._edges = np.zeros((width, width), np.int64)
        for number, (first, second) in enumerate(combinations(range(width), 2)):
            self._edges[first, second] = self._edges[second, first] = number

    def arrivals(self, seeds: Floats, ready: Floats, slowness: Floats | None = None) -> Floats:
        """(node,) times, or inf, from the (node,) times of `seeds`. No ray counts that comes before a node is `ready`.

        The (simplex,) `slowness` multiplies the times along edges.
        """
        squares = self.squares if slowness is None else self.squares * slowness[:, None] ** 2
        return _march(self.nodes, squares, self._edges, self._starts, self._corners, seeds.copy(), ready)

    def curvatures(self, times: Floats, volumes: Floats, skipped: Bools) -> Floats:
        """(simplex,) the fronts' curvature ΔT, with lengths as times, from the (node,) times of arrival.

        It is the weak Laplacian over the lumped (simplex,) volumes, averaged. (node,) `skipped` nodes have no front.
        """
        nodes, width = self.nodes, self.nodes.shape[1]
        sound = (np.isfinite(times) & ~skipped)[nodes].all(axis=1) & np.isfinite(self.squares).all(axis=1)
        spokes, rims = self.squares[sound, : width - 1], self.squares[sound][:, self._edges[1:, 1:]]
        grams = (spokes[:, :, None] + spokes[:, None] - rims * (1 - np.eye(width - 1))) / 2
        own, fluxes = times[nodes[sound]], np.zeros(nodes.shape)
        fluxes[sound, 1:] = np.linalg.solve(grams, (own[:, 1:] - own[:, :1])[:, :, None])[:, :, 0]
        fluxes[:, 0] = -fluxes.sum(axis=1)

        def at_nodes(values: Floats) -> Floats:
            return np.bincount(nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel(), self.size)

        counted = at_nodes(~sound[:, None]) == 0
        masses = (counted * at_nodes(volumes[:, None] / width))[nodes].sum(axis=1)
        sums = (counted * at_nodes(-fluxes * volumes[:, None]))[nodes].sum(axis=1)
        sums, masses = (at_nodes(values[:, None])[nodes].sum(axis=1) for values in (sums, masses))
        return np.divide(sums, masses, out=np.zeros(len(nodes)), where=masses > 0)


@kernel
def _corners_by_node(nodes: Ints, starts: Ints) -> Ints:
    corners, filled = np.empty(len(nodes), np.int32), starts[:-1].copy()
    for corner in range(len(nodes)):
        corners[filled[nodes[corner]]] = corner
        filled[nodes[corner]] += 1
    return corners


@inline
def _from_edge(aa: float, bb: float, ab: float, b: float) -> float:
    """The time of the ray from inside an edge whose ends have the times 0 and b, or inf.

    The others are the entries of the Gram matrix G of the spokes to those ends: (T − t)ᵀ G⁻¹ (T − t) = 1.
    """
    length = aa + bb - 2 * ab
    if not b * b < length:
        return np.inf
    time = (b * (aa - ab) + np.sqrt((aa * bb - ab * ab) * (length - b * b))) / length
    return time if bb * time >= ab * (time - b) and aa * (time - b) >= ab * time else np.inf


@inline
def _from_triangle(aa: float, bb: float, cc: float, ab: float, ac: float, bc: float, b: float, c: float) -> float:
    """The same for a triangle whose corners have the times 0, b and c, with the adjugate of G."""
    xx, yy, zz = bb * cc - bc * bc, aa * cc - ac * ac, aa * bb - ab * ab
    xy, xz, yz = ac * bc - ab * cc, ab * bc - ac * bb, ab * ac - aa * bc
    x, y, z = xx + xy + xz, xy + yy + yz, xz + yz + zz
    half, rest = y * b + z * c, yy * b * b + 2 * yz * b * c + zz * c * c - (aa * xx + ab * xy + ac * xz)
    root = half * half - (x + y + z) * rest
    if not root >= 0:
        return np.inf
    time = (half + np.sqrt(root)) / (x + y + z)
    inside = x * time >= xy * b + xz * c and y * time >= yy * b + yz * c and z * time >= yz * b + zz * c
    return time if inside else np.inf


@kernel
def _march(
    nodes: Ints, squares: Floats, edges: Ints, starts: Ints, corners: Ints, times: Floats, ready: Floats
) -> Floats:
    width, known = nodes.shape[1], np.full(len(times), np.inf)
    heap = [(times[node], node) for node in np.flatnonzero(times < np.inf)]
    heapify(heap)
    while heap:
        now, node = heappop(heap)
        if now > times[node]:
            continue
        known[node] = now
        for place in range(starts[node], starts[node + 1]):
            simplex, a = divmod(corners[place], width)
            for x in range(width):
                if x == a:
                    continue
                target, b = nodes[simplex, x], 0
                while b in (a, x):
                    b += 1
                c = 6 - a - b - x if width == 4 else b
                at_b, at_c = known[nodes[simplex, b]] - now, known[nodes[simplex, c]] - now
                if times[target] - now <= min(0.0, at_b, at_c):
                    continue
                aa, bb, cc = squares[simplex, edges[x, a]], squares[simplex, edges[x, b]], squares[simplex, edges[x, c]]
                ab, ac = (aa + bb - squares[simplex, edges[a, b]]) / 2, (aa + cc - squares[simplex, edges[a, c]]) / 2
                best, along = np.inf, np.sqrt(aa)
                if width == 4 and max(at_b, at_c) < np.inf:
                    best = _from_triangle(aa, bb, cc, ab, ac, (bb + cc - squares[simplex, edges[b, c]]) / 2, at_b, at_c)
                if best == np.inf:
                    best = min(along, _from_edge(aa, bb, ab, at_b), _from_edge(aa, cc, ac, at_c))
                if ready[target] <= now + best < times[target] - _SETTLED * along:
                    times[target] = now + best
                    heappush(heap, (now + best, np.int64(target)))
    return times
