"""A matrix between two spaces on the same elements, such as a discrete divergence, and blocks as SciPy's matrices."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.jit import kernel
from polydg_mpi.parallel import Halo


def block_rows(rows: Ints, columns: Ints, blocks: Floats, shape: tuple[int, int]) -> Any:
    """A SciPy matrix of `shape` blocks, with the (entry, row, column) blocks at these (entry,) rows and columns."""
    from scipy import sparse

    order, starts = np.lexsort((columns, rows)), offsets(np.bincount(rows, minlength=shape[0]))
    return sparse.bsr_matrix(
        (np.ascontiguousarray(blocks[order]), columns[order], starts), np.multiply(shape, blocks.shape[1:])
    )


def block_diagonal(blocks: Floats, columns: int | None = None) -> Any:
    """A SciPy matrix with these (element, row, column) blocks on its diagonal, and this many columns of blocks."""
    own = np.arange(len(blocks))
    return block_rows(own, own, blocks, (len(own), len(own) if columns is None else columns))


class Rectangular:
    """B, with a block for each element and two for each pair (i, j) of neighbours, as in a `BlockMatrix`.

    `diagonal` is (element, row, column), and `across` is (2, pair, row, column): B_ij, then B_ji.
    """

    def __init__(self, halo: Halo, pairs: Ints, diagonal: Floats, across: Floats) -> None:
        self.halo, self._count, own = halo, len(diagonal), np.arange(len(diagonal))
        places = np.hstack([[own, own], pairs, pairs[::-1]])
        order = np.lexsort(places[::-1])
        self._places, self._blocks = places.take(order, axis=1), np.concatenate([diagonal, *across])[order]

    def apply(self, x: Floats) -> Floats:
        """(element, row) B x. Collective."""
        return _multiply(self._places, self._blocks, self.halo.extend(x), self._count)

    def transposed(self, y: Floats) -> Floats:
        """(element, column) Bᵀ y. Collective."""
        return _multiply_transposed(self._places, self._blocks, self.halo.extend(np.ascontiguousarray(y)), self._count)

    def sparse_rows(self, transposed: bool) -> Any:
        """This rank's rows of B or of Bᵀ, as a SciPy matrix whose columns are those of owned and ghost elements."""
        (rows, columns), blocks = (
            (self._places[::-1], self._blocks.swapaxes(1, 2)) if transposed else (self._places, self._blocks)
        )
        owned = rows < self._count
        return block_rows(rows[owned], columns[owned], blocks[owned], (self._count, self._count + self.halo.n_ghosts))


@kernel
def _multiply(places: Ints, blocks: Floats, x: Floats, count: int) -> Floats:
    """out_i = Σ B_ij x_j for the first `count` rows, over the (2, block) places (i, j)."""
    out = np.zeros((count, blocks.shape[1]))
    for block in range(len(blocks)):
        i, j = places[0, block], places[1, block]
        for row in range(blocks.shape[1] if i < count else 0):
            total = 0.0
            for column in range(blocks.shape[2]):
                total += blocks[block, row, column] * x[j, column]
            out[i, row] += total
    return out


@kernel
def _multiply_transposed(places: Ints, blocks: Floats, y: Floats, count: int) -> Floats:
    """out_j = Σ B_ijᵀ y_i for the first `count` columns."""
    out = np.zeros((count, blocks.shape[2]))
    for block in range(len(blocks)):
        i, j = places[0, block], places[1, block]
        for row in range(blocks.shape[1] if j < count else 0):
            factor = y[i, row]
            for column in range(blocks.shape[2]):
                out[j, column] += factor * blocks[block, row, column]
    return out
