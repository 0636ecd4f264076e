"""A symmetric matrix in which a few elements have all their modes, and the others the linear ones alone.

Vectors are flat: each element's modes in use, one element after the other. The cost of a product, and of choosing
other elements, is that of the linear matrix and of the blocks beside the full elements. Blocks that repeat, as on a
grid, are read once for all their places.
"""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges, run_starts
from polydg_mpi.jit import kernel
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.repeated import first_alike

_BATCH = 96
_MOST_ITERATIONS = 2000


class _Blocks(NamedTuple):
    """The (kind, mode, mode) `full` blocks and their `linear` corners, and the (2, place) places, in order of kind."""

    full: Floats
    linear: Floats
    kinds: Ints
    places: Ints

    @classmethod
    def of(cls, blocks: Floats, places: Ints, linear: int) -> "_Blocks":
        everyone = np.arange(len(blocks))
        if len(blocks) and (firsts := first_alike(blocks, everyone)) is not None:
            kept, everyone = np.unique(firsts, return_inverse=True)
            blocks = blocks[kept]
        order = np.argsort(everyone, kind="stable")
        return cls(blocks, blocks[:, :linear, :linear].copy(), everyone[order], places.take(order, axis=1))

    def split(self, is_full: Bools, starts: Ints) -> "_Product":
        beside = is_full[self.places[0]] | is_full[self.places[1]]
        chosen, others = np.flatnonzero(beside), np.flatnonzero(~beside)
        runs = run_starts(self.kinds[chosen])
        full = self.full, self.kinds[chosen[runs[:-1]]], runs, self.places.take(chosen, axis=1), starts
        linear = self.linear, self.kinds[others], starts[self.places.take(others, axis=1)], (0,) * self.linear.shape[1]
        return _Product(full, linear)


class _Product(NamedTuple):
    """The arguments of the two kernels."""

    full: tuple[Floats, Ints, Ints, Ints, Ints]
    linear: tuple[Floats, Ints, Ints, tuple[int, ...]]

    def add(self, mirrored: bool, x: Floats, out: Floats) -> None:
        _add_full(*self.full, mirrored, x, out)
        _add_linear(*self.linear, mirrored, x, out)


class GradedMatrix:
    """shift + A, for a symmetric A and an (element,) shift. All methods are collective."""

    def __init__(self, matrix: BlockMatrix, shift: Floats) -> None:
        self._matrix, self._count, self._linear = matrix, len(shift), matrix.conforming.shape[1]
        own, modes = np.arange(self._count), np.arange(matrix.diagonal.shape[1])
        shifted = matrix.diagonal.copy()
        shifted[:, modes, modes] += shift[:, None]
        self._diagonal = diagonal = _Blocks.of(shifted, np.array([own, own]), self._linear)
        self._inverse = diagonal._replace(full=np.linalg.inv(diagonal.full), linear=np.linalg.inv(diagonal.linear))
        self._between = _Blocks.of(matrix.lower, matrix.pairs, self._linear)

    def choose(self, is_full: Bools) -> None:
        """Give these (element,) elements all their modes. `starts` (element + 1,) is then their place in a vector."""
        is_full, modes = self._matrix.halo.extend(is_full), self._matrix.diagonal.shape[1]
        starts = offsets(np.where(is_full, modes, self._linear))
        self.starts, self._halo = starts[: self._count + 1], self._matrix.halo.of_runs(starts)
        self._products = [blocks.split(is_full, starts) for blocks in (self._diagonal, self._between, self._inverse)]
        self._entries = ranges(np.arange(self._count) * modes, np.diff(self.starts))

    def packed(self, u: Floats) -> Floats:
        """The vector of an (element, mode) function, without the modes that are not in use."""
        return u.take(self._entries)

    def unpacked(self, x: Floats) -> Floats:
        """The (element, mode) function of a vector."""
        u = np.zeros(self._matrix.diagonal.shape[:2])
        u.ravel()[self._entries] = x
        return u

    def apply(self, x: Floats) -> Floats:
        extended = self._halo.extend(x)
        out = np.zeros_like(extended)
        self._products[0].add(False, extended, out)
        self._products[1].add(True, extended, out)
        return out[: len(x)]

    def solve(self, b: Floats, enough: float, change: Floats | None = None) -> tuple[Floats, int]:
        """x, by conjugate gradients with the blocks' diagonal, and their count, which is negative if they failed.

        It is `enough` for the residual to have that size in the norm of the diagonal's inverse, or a thousandth of
        its first. `change` is a vector that is added to the shift.
        """
        total, x, residual = self._matrix.halo.comm.sum, np.zeros_like(b), b.copy()
        direction, before, limit = np.zeros_like(b), 1.0, 0.0
        for iteration in range(_MOST_ITERATIONS):
            self._products[2].add(False, residual, smoothed := np.zeros_like(b))
            if not np.isfinite(square := float(total(residual @ smoothed))):
                return x + square, iteration
            limit = limit or min(enough**2, 1e-2 * square) + 1e-6 * square + 1e-300
            if square <= limit:
                return x, iteration
            _turn(direction, smoothed, square / before)
            image = self.apply(direction)
            if change is not None:
                image += change * direction
            _move(x, residual, direction, image, square / float(total(direction @ image)))
            before = square
        return x, -_MOST_ITERATIONS


@kernel
def _turn(direction: Floats, smoothed: Floats, factor: float) -> None:
    for i in range(len(direction)):
        direction[i] = smoothed[i] + factor * direction[i]


@kernel
def _move(x: Floats, residual: Floats, direction: Floats, image: Floats, length: float) -> None:
    for i in range(len(x)):
        x[i] += length * direction[i]
        residual[i] -= length * image[i]


@kernel
def _add_full(
    blocks: Floats, kinds: Ints, runs: Ints, places: Ints, starts: Ints, mirrored: bool, x: Floats, out: Floats
) -> None:
    """out_i += B x_j at the places (i, j) of each run's block B; and out_j += Bᵀ x_i if they are mirrored."""
    modes = np.uint64(blocks.shape[1])
    gathered, images = np.empty((_BATCH, modes)), np.empty((_BATCH, modes))
    for run, kind in enumerate(kinds):
        for first in range(runs[run], runs[run + 1], _BATCH):
            count = min(_BATCH, runs[run + 1] - first)
            for side in range(1 + mirrored):
                for item in range(count):
                    column = places[1 - side, first + item]
                    start, size = np.uint64(starts[column]), np.uint64(starts[column + 1] - starts[column])
                    for mode in range(size):
                        gathered[item, mode] = x[start + mode]
                    for mode in range(size, modes):
                        gathered[item, mode] = 0.0
                if side:
                    np.dot(gathered[:count], blocks[kind], images[:count])
                else:
                    np.dot(gathered[:count], blocks[kind].T, images[:count])
                for item in range(count):
                    row = places[side, first + item]
                    start = np.uint64(starts[row])
                    for mode in range(np.uint64(starts[row + 1] - starts[row])):
                        out[start + mode] += images[item, mode]


@kernel
def _add_linear(
    blocks: Floats, kinds: Ints, places: Ints, size: tuple[int, ...], mirrored: bool, x: Floats, out: Floats
) -> None:
    """Likewise; here `places` are in the vector. The length of `size` is that of a block, known when compiling."""
    for place in range(len(kinds)):
        kind, row, column = np.uint64(kinds[place]), np.uint64(places[0, place]), np.uint64(places[1, place])
        for i in range(len(size)):
            total = 0.0
            for j in range(len(size)):
                total += blocks[kind, i, j] * x[column + np.uint64(j)]
            out[row + np.uint64(i)] += total
        for j in range(len(size) * mirrored):
            total = 0.0
            for i in range(len(size)):
                total += blocks[kind, i, j] * x[row + np.uint64(i)]
            out[column + np.uint64(j)] += total
