"""Quadrature rules on reference simplices and boxes: ∫_T f ≈ |T| Σ_q w_q f(x_q), with w_q > 0 and Σ w_q = 1.

Simplices have the rules of Xiao and Gimbutas (2010), and beyond their table the conical products of Gauss–Jacobi rules
(Stroud, 1971). Gauss rules come from the eigenproblem of the Jacobi matrix (Golub and Welsch, 1969).
"""

from functools import cache, reduce
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats


class Rule(NamedTuple):
    """`points` (point, coordinate) and `weights` (point,) that sum to 1."""

    points: Floats
    weights: Floats


@cache
def simplex_rule(dimension: int, degree: int) -> Rule:
    """A rule on the simplex that is exact to this total degree. Its points are barycentric, (point, d + 1)."""
    with np.load(Path(__file__).with_name("simplex_rules.npz")) as tables:
        name = f"{dimension}d{max(degree, 1)}"
        if name in tables:
            table = tables[name]
            return Rule(table[:, :-1].copy(), table[:, -1].copy())
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        nodes, factors = _gauss_jacobi(degree // 2 + 1, power)
        last = np.repeat((1 + nodes) / 2, len(points))[:, None]
        points = np.hstack([np.tile(points, (len(nodes), 1)) * (1 - last), last])
        weights = np.outer(factors, weights).ravel()
    return Rule(points, weights)


@cache
def box_rule(dimension: int, degree: int) -> Rule:
    """The Gauss product on [−1, 1]^d that is exact to this degree."""
    nodes, weights = _gauss_jacobi(degree // 2 + 1, 0)
    return Rule(np.array(list(product(nodes, repeat=dimension))), reduce(np.kron, [weights] * dimension))


@cache
def corner_rule(dimension: int, degree: int) -> Rule:
    """`box_rule`, with each point as its multilinear weights (point, 2^d) of the corners, in binary order."""
    points, weights = box_rule(dimension, degree)
    signs = np.array(list(product((-1, 1), repeat=dimension)))
    return Rule(((1 + points[:, None] * signs) / 2).prod(axis=2), weights)


def jacobi_recurrence(count: int, alpha: float) -> tuple[Floats, Floats]:
    """The recurrence coefficients a and b, each (count,), of the orthonormal Jacobi polynomials.

    x Pₖ = bₖ Pₖ₊₁ + aₖ Pₖ + bₖ₋₁ Pₖ₋₁, for the weight (1 − x)^α on [−1, 1].
    """
    k = np.arange(count)
    s = 2 * k + alpha
    centres = -(alpha**2) / (s * (s + 2)) if alpha else np.zeros(count)
    return centres, 2 * (k + 1) * (k + 1 + alpha) / ((s + 2) * np.sqrt((s + 1) * (s + 3)))


def _gauss_jacobi(count: int, alpha: float) -> tuple[Floats, Floats]:
    """The nodes and weights, each (count,), of the Gauss rule for the weight (1 − x)^α. The weights sum to 1."""
    centres, links = jacobi_recurrence(count, alpha)
    nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(links[:-1], -1))
    return nodes, vectors[0] ** 2
