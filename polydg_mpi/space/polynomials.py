"""Legendre products on a box and Dubiner polynomials on a simplex, by one three-term recurrence.

Both are ψ_k = Π_j S_j^(k_j) P_(k_j)^(α_j,0)(X_j / S_j), with X_j and S_j affine, and the mean of ψ_k ψ_l is δ_kl:

    box [−1, 1]^d:  X_j = ξ_j,  S_j = 1,  α_j = 0
    simplex:        S_j = λ_0 + … + λ_j,  X_j = 2λ_j − S_j,  α_j = 2(k_1 + … + k_(j−1)) + j − 1

P are Jacobi polynomials, and λ barycentric coordinates. Multiplied out in this way, the collapsed coordinates of
Dubiner (1991) need no division, so corners are ordinary points (Kirby, 2010).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import comb

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.space.kernels import tabulate
from polydg_mpi.space.quadrature import Rule, box_rule, jacobi_recurrence, simplex_rule


def basis_size(dimension: int, degree: int) -> int:
    """The dimension of the polynomials of this total degree."""
    return comb(degree + dimension, dimension)


@cache
def basis_sizes(dimension: int) -> Ints:
    """`basis_size` for the degrees 0 to 31, as (degree,)."""
    return np.array([basis_size(dimension, degree) for degree in range(32)])


@cache
def exponents(dimension: int, degree: int) -> Ints:
    """The multi-indices k, as (mode, axis), in order of total degree, so that lower degrees come first."""
    indices = [k for k in product(range(degree + 1), repeat=dimension) if sum(k) <= degree]
    return np.array(sorted(indices, key=lambda k: (sum(k), [-entry for entry in k])))


@dataclass(frozen=True)
class Polynomials:
    """The ψ up to a total degree, in ξ ∈ [−1, 1]^d on the box, or in ξ_j = λ_j, j = 1..d, on the simplex."""

    dimension: int
    degree: int
    on_simplex: bool

    @property
    def size(self) -> int:
        return basis_size(self.dimension, self.degree)

    @cached_property
    def recurrence(self) -> tuple[Ints, Floats, Floats]:
        """The tables of the recurrence ψ_i = (a X_j + b S_j) ψ_parent − c S_j² ψ_grandparent.

        links: (mode, 3) j, parent and grandparent.
        factors: (mode, 3) a, b and c.
        forms: (2d, d + 1) the coefficients of (ξ, 1) in each X_j, then in each S_j.
        """
        d, indices = self.dimension, [tuple(k) for k in exponents(self.dimension, self.degree).tolist()]
        number = {k: mode for mode, k in enumerate(indices)}
        links, factors = np.zeros((self.size, 3), np.int64), np.zeros((self.size, 3))
        for mode, k in enumerate(indices[1:], 1):
            j = max(axis for axis in range(d) if k[axis])
            centres, steps = jacobi_recurrence(k[j], 2 * sum(k[:j]) + j if self.on_simplex else 0)
            links[mode] = j, *(number[(*k[:j], max(k[j] - back, 0), *k[j + 1 :])] for back in (1, 2))
            # Raising k_j also raises α of the later axes, whose constant polynomials then have another norm.
            growth = [self._later_norms(j, total) for total in (sum(k), sum(k) - 1, max(sum(k) - 2, 0))]
            before = steps[-2] * growth[0] / growth[2] if k[j] > 1 else 0
            factors[mode] = np.array([growth[0] / growth[1], -centres[-1] * growth[0] / growth[1], before]) / steps[-1]
        unit = np.eye(d + 1)
        if not self.on_simplex:
            return links, factors, np.vstack([unit[:d], np.tile(unit[d], (d, 1))])
        sums = np.array([unit[d] - unit[j + 1 : d].sum(axis=0) for j in range(d)])
        return links, factors, np.vstack([2 * unit[:d] - sums, sums])

    def _later_norms(self, axis: int, total: int) -> float:
        """The normalising factor from the axes after `axis`, whose indices are 0, for a mode of degree `total`."""
        later = range(axis + 2, self.dimension + 1) if self.on_simplex else ()
        return float(np.prod([np.sqrt(2 * total + j) for j in later]))

    @cached_property
    def rule(self) -> Rule:
        """A quadrature rule in reference coordinates that is exact for every ψ_i ψ_j."""
        if not self.on_simplex:
            return box_rule(self.dimension, 2 * self.degree)
        points, weights = simplex_rule(self.dimension, 2 * self.degree)
        return Rule(points[:, 1:], weights)

    def values(self, points: Floats) -> Floats:
        """ψ, as (mode, point), at (point, axis) reference points."""
        return self._tabulate(points, np.zeros(self.dimension))[0]

    def gradients(self, points: Floats) -> Floats:
        """∂ψ/∂ξ, as (axis, mode, point), at (point, axis) reference points."""
        return np.array([self._tabulate(points, direction)[1] for direction in np.eye(self.dimension)])

    def _tabulate(self, points: Floats, direction: Floats) -> Floats:
        frame = np.vstack([np.eye(self.dimension), np.zeros(self.dimension)])
        coordinates = np.array(np.transpose(points), float, order="C")
        return tabulate(self.recurrence, frame, coordinates, np.repeat(direction[:, None], len(points), axis=1))

    @cached_property
    def derivatives(self) -> Floats:
        """The differentiation matrices D, as (axis, mode, mode): ∂ψ_i/∂ξ_j = Σ_k D[j, i, k] ψ_k."""
        points, weights = self.rule
        matrices = (self.gradients(points) * weights) @ self.values(points).T
        # Exact zeros stay zero when the large factors of thin elements multiply them.
        return np.where(np.abs(matrices) > 1e-10, matrices, 0.0)


@cache
def polynomials(dimension: int, degree: int, on_simplex: bool) -> Polynomials:
    return Polynomials(dimension, degree, on_simplex)
