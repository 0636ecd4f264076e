"""Quadrature rules with few points and positive weights, by Carathéodory's reduction.

Any positive rule (x_q, w_q) on an element has new weights w′ ≥ 0, at most dim P_k of them not 0, with

    Σ_q w′_q ψ(x_q) = Σ_q w_q ψ(x_q)    for all polynomials ψ in P_k.

The points are grouped into twice that many clusters, half of the clusters are eliminated, and that is repeated
(the recombination of Litterer and Lyons, 2012).
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.jit import kernel
from polydg_mpi.space import kernels
from polydg_mpi.space.polynomials import Polynomials


def compress(
    exact_for: Polynomials, frames: Floats, elements: Ints, counts: Ints, points: Floats, weights: Floats
) -> tuple[Ints, Floats, Floats]:
    """Rules of at most `exact_for.size` points each, which integrate those polynomials as the given rules do.

    Both the given and the returned rules are counts (element,), points (axis, point) and weights (point,), joined in
    the order of `elements`.
    """
    size = exact_for.size
    while (counts > size).any():
        clusters = np.minimum(counts, 2 * size)
        owner, place = np.repeat(np.arange(len(counts)), clusters), ranges(0 * clusters, clusters)
        starts = np.append(offsets(counts)[owner] + place * counts[owner] // clusters[owner], len(weights))
        moments = kernels.integrate(exact_for.recurrence, frames, elements[owner], starts, points, weights)
        weights = weights * np.repeat(_recombine(moments, offsets(clusters)), np.diff(starts))
        kept = weights > 0
        counts = np.add.reduceat(kept, offsets(counts)[:-1], dtype=np.int64)
        points, weights = np.ascontiguousarray(points[:, kept]), weights[kept]
    return counts, points, weights


@kernel
def _pivot(tableau: Floats, row: int, column: int, width: int, spare: Floats) -> None:
    """One Gauss–Jordan step on the first `width` columns of the tableau, about the entry (row, column)."""
    inverse = 1 / tableau[row, column]
    for k in range(width):
        spare[k] = tableau[row, k] * inverse
    for other in range(len(tableau)):
        factor = tableau[other, column]
        for k in range(width):
            tableau[other, k] -= factor * spare[k]
    for k in range(width):
        tableau[row, k] = spare[k]


@kernel
def _recombine(moments: Floats, starts: Ints) -> Floats:
    """Factors f ≥ 0 for the clusters' weights, as (cluster,), with Σ_c f_c m_c = Σ_c m_c on each element.

    m = `moments` is (cluster, mode), and element e has the clusters starts[e]:starts[e + 1]. At most as many of its
    factors as there are modes are not 0.
    """
    size = moments.shape[1]
    masses = moments[:, 0].copy()
    tableau, spare = np.empty((size, 2 * size)), np.empty(2 * size)
    free, basic = np.empty(2 * size, np.int64), np.empty(size, np.int64)
    for element in range(len(starts) - 1):
        width = starts[element + 1] - starts[element]
        if width <= size:
            continue
        for k in range(width):
            free[k] = starts[element] + k
            for row in range(size):
                tableau[row, k] = moments[free[k], row] / masses[free[k]]
        # Gauss–Jordan: each free cluster's column becomes a combination of the basic clusters' columns.
        for row in range(size):
            best = 0
            for k in range(width):
                if abs(tableau[row, k]) > abs(tableau[row, best]):
                    best = k
            basic[row] = -1
            if abs(tableau[row, best]) > 1e-14:
                _pivot(tableau, row, best, width, spare)
                width -= 1
                basic[row], free[best] = free[best], free[width]
                for other in range(size):
                    tableau[other, best] = tableau[other, width]
        # Move each free cluster's mass to the basic ones, until it or one of them has none left.
        for k in range(width - 1, -1, -1):
            moved, leaving = masses[free[k]], -1
            for row in range(size):
                if basic[row] >= 0 and masses[basic[row]] < -tableau[row, k] * moved:
                    moved, leaving = masses[basic[row]] / -tableau[row, k], row
            for row in range(size):
                if basic[row] >= 0:
                    masses[basic[row]] = max(masses[basic[row]] + moved * tableau[row, k], 0.0)
            masses[free[k]] -= moved
            if leaving >= 0:
                masses[basic[leaving]], basic[leaving] = 0.0, free[k]
                _pivot(tableau, leaving, k, k, spare)
    return masses / moments[:, 0]
