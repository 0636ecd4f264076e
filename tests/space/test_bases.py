from itertools import product
from math import factorial, prod

import numpy as np
import pytest

from polydg_mpi import InputError, SimplexBasis
from polydg_mpi.space.quadrature import simplex_rule

SHAPES = pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 8), (3, 2), (3, 8)])


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("degree", [0, 1, 2, 5, 8, 13, 16, 20])
def test_rules_integrate_every_monomial_of_their_degree(dimension, degree):
    points, weights = simplex_rule(dimension, degree)
    assert weights.min() > 0 and points.min() >= 0
    for powers in product(range(degree + 1), repeat=dimension):
        if sum(powers) <= degree:
            exact = factorial(dimension) * prod(map(factorial, powers)) / factorial(sum(powers) + dimension)
            assert weights @ np.prod(points[:, 1:] ** powers, axis=1) == pytest.approx(exact, rel=1e-11)


@SHAPES
@pytest.mark.parametrize("kind", ["dubiner", "legendre"])
def test_modal_bases_are_orthonormal(kind, dimension, degree):
    points, weights = simplex_rule(dimension, 2 * degree + 1)
    values = SimplexBasis(kind, dimension, degree).values(points[:, 1:])
    gram = (values.T * weights / factorial(dimension)) @ values
    assert np.abs(gram - np.eye(len(gram))).max() < 1e-11


def test_dubiner_polynomials_are_jacobi_products_in_collapsed_coordinates():
    from scipy.special import eval_jacobi

    x, y = np.random.default_rng(1).dirichlet(np.ones(3), 40)[:, :2].T
    ours = SimplexBasis("dubiner", 2, 4).values(np.column_stack([x, y]))
    for i, j in product(range(5), repeat=2):
        if i + j <= 4:
            collapsed = (
                eval_jacobi(i, 0, 0, 2 * x / (1 - y) - 1) * (1 - y) ** i * eval_jacobi(j, 2 * i + 1, 0, 2 * y - 1)
            )
            normalised = np.sqrt(2 * (2 * i + 1) * (i + j + 1)) * collapsed
            assert np.abs(ours - normalised[:, None]).max(axis=0).min() < 1e-11


@SHAPES
@pytest.mark.parametrize("kind", ["dubiner", "legendre", "lagrange"])
def test_gradients_match_differences_also_at_corners(kind, dimension, degree):
    basis, step = SimplexBasis(kind, dimension, degree), 1e-6
    points = np.vstack([np.eye(dimension), np.random.default_rng(0).dirichlet(np.ones(dimension + 1), 9)[:, 1:]])
    differences = [
        (basis.values(points + move) - basis.values(points - move)) / (2 * step) for move in step * np.eye(dimension)
    ]
    gradients = basis.gradients(points)
    assert np.abs(gradients - np.stack(differences, axis=-1)).max() < 1e-7 * np.abs(gradients).max()


@SHAPES
def test_lagrange_functions_are_nodal_and_conversions_agree(dimension, degree):
    lagrange, dubiner = (SimplexBasis(kind, dimension, degree) for kind in ("lagrange", "dubiner"))
    assert np.abs(lagrange.values(lagrange.nodes) - np.eye(len(lagrange.nodes))).max() < 1e-10
    points = np.random.default_rng(0).dirichlet(np.ones(dimension + 1), 9)[:, 1:]
    nodal = (0.2 + lagrange.nodes.sum(axis=1)) ** degree
    modal = dubiner.from_nodal(nodal)
    assert dubiner.values(points) @ modal == pytest.approx((0.2 + points.sum(axis=1)) ** degree, abs=1e-10)
    assert dubiner.to_nodal(modal) == pytest.approx(nodal, abs=1e-10)


def test_an_unknown_basis_is_refused():
    with pytest.raises(InputError, match="dubiner"):
        SimplexBasis("hermite", 2, 2)
