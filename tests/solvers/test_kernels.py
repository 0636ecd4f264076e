"""The compiled kernels agree with their plain versions, for blocks of every size."""

from types import SimpleNamespace

import numpy as np
import pytest

from polydg_mpi.arrays import offsets
from polydg_mpi.solvers import kernels
from polydg_mpi.solvers import plain_kernels as plain
from polydg_mpi.solvers.blocks import BlockMatrix

SIZES = [*range(1, 41), 45, 55, 56, 57, 60, 84, 105, 112, 120, 165, 171]
OWNED, GHOSTS = 6, 2
PAIRS = np.array([(1, 0), (1, 6), (2, 0), (2, 1), (4, 1), (4, 2), (4, 6), (4, 7), (5, 0), (5, 4), (5, 7)]).T.copy()
ORDER = np.arange(OWNED)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


class Sample:
    """A random matrix without symmetry. Beyond the sizes its blocks hold NaN, which shows if it is read."""

    def __init__(self, modes, mixed):
        self.random, self.modes = np.random.default_rng(modes), modes
        sizes = self.random.integers(1, modes + 1, OWNED + GHOSTS) if mixed else np.full(OWNED + GHOSTS, modes)
        self.sizes, sizes[1] = sizes, modes
        self.used = np.arange(modes) < sizes[:, None]
        diagonal, lower, upper = self.blocks(ORDER, ORDER) + 2 * np.eye(modes), self.blocks(*PAIRS), self.blocks(*PAIRS)
        self.matrix = BlockMatrix(SimpleNamespace(n_ghosts=GHOSTS), sizes, PAIRS, diagonal, lower, upper, None)
        self.shift = self.random.random(OWNED)
        self.plain = plain.blocks_of(PAIRS, sizes, diagonal, lower, upper, self.shift)

    def blocks(self, rows, columns):
        values = self.random.uniform(-1, 1, (len(rows), self.modes, self.modes)) / self.modes
        return np.where(self.used[rows, :, None] & self.used[columns, None, :], values, np.nan)

    def vector(self, elements=ORDER):
        return self.random.uniform(-1, 1, (len(elements), self.modes)) * self.used[elements]

    def stored(self, diagonal, form):
        """The pattern and the blocks in the given form, whichever `BlockMatrix.stored` would choose."""
        rows, blocks = self.matrix.stored.pattern[:4], [diagonal, self.matrix.lower, self.matrix.upper]
        if form != "packed":
            return (*rows, ORDER[:0], ORDER[:0], (0,) * self.modes * (form == "fixed")), *blocks
        shapes = [self.sizes[[ORDER, ORDER]], self.sizes[PAIRS], self.sizes[PAIRS]]
        places = [offsets(shape.prod(axis=0)) for shape in shapes]
        packed = [kernels.pack(each, *shape, starts) for each, shape, starts in zip(blocks, shapes, places)]
        for found, each, shape in zip(packed, blocks, shapes):
            assert np.array_equal(found.ravel(), plain.pack(each, *shape))
        return (*rows, *places[:2], ()), *packed


def check_multiply(sample, form):
    x, out = sample.vector(), np.full((OWNED, sample.modes), np.nan)
    kernels.multiply(*sample.stored(sample.matrix.diagonal, form), sample.shift, x, out)
    assert_close(out, plain.multiply(sample.plain, x))


def check_sweeps(sample, form, dtype=float):
    inverses = np.full_like(sample.matrix.diagonal, np.nan)
    assert kernels.invert(sample.matrix.diagonal, sample.sizes, sample.shift, ORDER, inverses) == 0
    for i, n in enumerate(sample.sizes[:OWNED]):
        assert_close(inverses[i, :n, :n], plain.invert(sample.plain, i))
        assert np.isnan(inverses[i]).sum() == sample.modes**2 - n**2
    pattern, *blocks = sample.stored(inverses, form)
    blocks, matrix = [each.astype(dtype) for each in blocks], sample.plain
    if dtype is not float:  # the matrix that the rounded blocks stand for
        matrix = {key: block.astype(dtype).astype(float) for key, block in matrix.items()}
        for i, n in enumerate(sample.sizes[:OWNED]):
            matrix[i, i] = -np.linalg.inv(inverses[i, :n, :n].astype(dtype).astype(float)).T
    b, found = sample.vector(), np.array([sample.vector() for _ in range(3)])  # x, above and new_above
    expected = found.copy()
    for order, last in ((ORDER, 2), (ORDER[::-1].copy(), 1)):
        kernels.sweep(pattern, order, *blocks, b, found[0], found[1], found[last])
        plain.sweep(matrix, order, b, expected[0], expected[1], expected[last])
        assert_close(found, expected)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("modes", SIZES)
def test_blocks_of_every_size(modes, mixed):
    sample = Sample(modes, mixed)
    for form in ("padded", "packed"):
        check_multiply(sample, form)
        check_sweeps(sample, form)
    check_sweeps(sample, "padded", np.float32)
    ghosts, out = sample.vector(OWNED + np.arange(GHOSTS)), sample.vector()
    expected = out - 0.5 * plain.couple(sample.plain, OWNED, ghosts)
    kernels.couple(np.flatnonzero(PAIRS[1] >= OWNED), PAIRS, sample.sizes, sample.matrix.lower, ghosts, -0.5, out)
    assert_close(out, expected)


@pytest.mark.parametrize("modes", [4, 9])
def test_kernels_that_are_compiled_for_one_size(modes):
    check_multiply(Sample(modes, False), "fixed")
    check_sweeps(Sample(modes, False), "fixed")


def test_blocks_that_are_not_positive_are_counted():
    sample = Sample(13, False)
    diagonal = sample.matrix.diagonal
    diagonal[2, 12, 12], diagonal[4, 0, 0] = -5, np.nan
    assert kernels.invert(diagonal, sample.sizes, sample.shift, ORDER, np.empty_like(diagonal)) == 2


def test_postorder():
    random = np.random.default_rng(0)
    starts = offsets(random.integers(0, 3, 50))
    successors = random.integers(0, 50, starts[-1])
    assert kernels.postorder(starts, successors).tolist() == plain.postorder(starts, successors)
