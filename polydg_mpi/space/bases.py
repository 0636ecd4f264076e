"""The three bases on the reference triangle and tetrahedron, each as T ψ in the polynomials ψ of Dubiner (1991).

dubiner:   T = I
legendre:  T is orthogonal, from Gram–Schmidt on the Legendre products of the unit box
lagrange:  T = V⁻¹, with the Vandermonde matrix V_ij = ψ_i(node j) (Hesthaven and Warburton, 2008)
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.space.polynomials import exponents, polynomials

BASES = ("legendre", "dubiner", "lagrange")


class SimplexBasis:
    """The polynomials of total degree `degree` on the simplex with corners 0, e₁, …, e_d.

    "dubiner" is the orthonormal Dubiner basis. "legendre" is the Legendre products of the unit box, orthonormalised
    in order of degree. "lagrange" is 1 at one of the equispaced `nodes` and 0 at the others.
    """

    def __init__(self, kind: str, dimension: int, degree: int) -> None:
        if kind not in BASES or dimension not in (2, 3) or degree < 1:
            raise InputError(
                f"there is no basis {kind!r} of degree {degree} in {dimension}D. "
                f"Use one of {', '.join(BASES)}, in 2D or 3D, from degree 1"
            )
        self.kind, self.dimension, self.degree = kind, dimension, degree
        self.nodes: Floats = exponents(dimension, degree) / degree
        """(node, axis)."""
        self._dubiner = polynomials(dimension, degree, True)
        volume = 1 / 2 if dimension == 2 else 1 / 6
        self._transform = from_dubiner(kind, dimension, degree) / (1 if kind == "lagrange" else np.sqrt(volume))

    def values(self, points: ArrayLike) -> Floats:
        """The basis functions' values, as (point, function), at (point, axis) points."""
        return (self._transform @ self._dubiner.values(self._checked(points))).T

    def gradients(self, points: ArrayLike) -> Floats:
        """The basis functions' gradients, as (point, function, axis), at (point, axis) points."""
        return (self._transform @ self._dubiner.gradients(self._checked(points))).T

    def to_nodal(self, coefficients: ArrayLike) -> Floats:
        """(..., node) values at the nodes, from (..., function) coefficients in this basis."""
        return np.asarray(coefficients) @ self.values(self.nodes).T

    def from_nodal(self, values: ArrayLike) -> Floats:
        """(..., function) coefficients in this basis, from (..., node) values at the nodes."""
        return np.asarray(values) @ np.linalg.inv(self.values(self.nodes)).T

    def _checked(self, points: ArrayLike) -> Floats:
        array = np.atleast_2d(np.asarray(points, float))
        if array.shape[1:] != (self.dimension,):
            raise InputError(f"points have the shape {array.shape}. Give a row of {self.dimension} numbers for each")
        return array


@cache
def from_dubiner(kind: str, dimension: int, degree: int) -> Floats:
    """The matrix T (function, mode) with basis = T ψ. The mean of ψ_i ψ_j over the simplex is δ_ij."""
    dubiner = polynomials(dimension, degree, True)
    if kind == "lagrange":
        return np.linalg.inv(dubiner.values(exponents(dimension, degree) / degree))
    transform = np.eye(dubiner.size)
    if kind == "legendre":
        points, weights = dubiner.rule
        box = (polynomials(dimension, degree, False).values(2 * points - 1) * weights) @ dubiner.values(points).T
        totals = exponents(dimension, degree).sum(axis=1)
        for total in range(1, degree + 1):
            # Lower degrees drop out in Gram–Schmidt, so each degree is orthonormalised alone, with no loss of digits.
            block = np.ix_(totals == total, totals == total)
            orthogonal, triangle = np.linalg.qr(box[block].T)
            transform[block] = (orthogonal * np.sign(np.diag(triangle))).T
    return transform
