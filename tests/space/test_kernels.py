"""The compiled kernels agree with their plain versions."""

from copy import deepcopy

import numpy as np
import pytest

from polydg_mpi.arrays import offsets
from polydg_mpi.space import kernels, plain_kernels
from polydg_mpi.space.polynomials import polynomials

STARTS = offsets(np.array([1, 50, kernels.BLOCK, 2 * kernels.BLOCK + 5]))  # fewer points than modes, to three blocks
SIDES = np.array([[2, 0, 1, 0], [0, 1, 2, 1]])


def compare(name, *arguments):
    """By the result, or by the first argument of a kernel that returns none."""
    results = []
    for module in (kernels, plain_kernels):
        own = deepcopy(arguments)
        result = getattr(module, name)(*own)
        results.append(own[0] if result is None else result)
    assert results[0].shape == results[1].shape
    np.testing.assert_allclose(*results, rtol=0, atol=1e-12 * np.abs(results[1]).max())


def triangles(random, size):
    return np.tril(random.uniform(-1, 1, (3, size, size))) / size + 2 * np.eye(size)


@pytest.mark.parametrize("on_simplex", [False, True])
@pytest.mark.parametrize(("d", "degree"), [(2, 1), (2, 5), (3, 3)])
def test_sums_over_points(d, degree, on_simplex):
    random, basis, count = np.random.default_rng(0), polynomials(d, degree, on_simplex), STARTS[-1]
    recurrence, frames = basis.recurrence, np.eye(d + 1, d) + random.uniform(-0.2, 0.2, (3, d + 1, d))
    points, directions = random.uniform(0, 0.5, (d, count)), random.normal(size=(2, d, count))
    factors, transforms = random.normal(size=(2, count)), triangles(random, basis.size)
    compare("tabulate", recurrence, frames[0], points, directions[0])
    groups = recurrence, frames, SIDES[0], STARTS, points
    compare("point_values", *groups)
    compare("integrate", *groups, factors[0])
    compare("evaluate", *groups, random.normal(size=(4, 2, basis.size)))
    delicate = np.array([False, False, True])
    for sides in (1, 2):
        for own in (transforms, transforms[:1]):
            for along in (directions[:sides], directions[:0]):
                compare(
                    "products", recurrence, frames, own, delicate, SIDES[:sides], STARTS, points, factors[:sides], along
                )


def test_small_dense_algebra():
    random, targets = np.random.default_rng(0), np.array([2, -1, 0, 2])
    out, rows, transforms = random.normal(size=(3, 7)), random.normal(size=(4, 7)), triangles(random, 7)
    compare("add_rows", out, targets, rows)
    compare("combine", out, targets, random.normal(size=(3, 5, 7)), SIDES[0], random.normal(size=(5, 4)))
    compare("invert_lower", transforms)
    for transposed in (False, True):
        compare("transform", transforms, SIDES[0], rows, transposed)
