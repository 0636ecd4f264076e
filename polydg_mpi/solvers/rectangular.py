"""A matrix between two spaces on the same elements, such as a discrete divergence, and blocks as SciPy's matrices."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.parallel import Halo


def block_rows(rows: Ints, columns: Ints, blocks: Floats, shape: tuple[int, int]) -> Any:
    """A SciPy matrix of `shape` blocks, with the (entry, row, column) blocks at these (entry,) rows and columns."""
    from scipy import sparse

    order, starts = np.lexsort((columns, rows)), offsets(np.bincount(rows, minlength=shape[0]))
    return sparse.bsr_matrix((blocks[order], columns[order], starts), np.multiply(shape, blocks.shape[1:]))


def block_diagonal(blocks: Floats, columns: int | None = None) -> Any:
    """A SciPy matrix with these (element, row, column) blocks on its diagonal, and this many columns of blocks."""
    own = np.arange(len(blocks))
    return block_rows(own, own, blocks, (len(own), len(own) if columns is None else columns))


class Rectangular:
    """B, with a block for each element and two for each pair (i, j) of neighbours, as in a `BlockMatrix`.

    `diagonal` is (element, row, column), and `across` is (2, pair, row, column): B_ij, then B_ji.

    Attributes:
        rows, columns: the rows of B and of Bᵀ that this rank owns, as SciPy matrices over owned and ghost elements.
    """

    def __init__(self, halo: Halo, pairs: Ints, diagonal: Floats, across: Floats) -> None:
        self.halo, (count, self._height, self._width) = halo, diagonal.shape
        own, inner, shape = np.arange(count), pairs[1] < count, (count, count + halo.n_ghosts)
        places = np.r_[own, pairs[0], pairs[1, inner]], np.r_[own, pairs[1], pairs[0, inner]]
        self.rows = block_rows(*places, np.concatenate([diagonal, across[0], across[1, inner]]), shape)
        self.columns = block_rows(
            *places, np.concatenate([diagonal, across[1], across[0, inner]]).swapaxes(1, 2), shape
        )

    def apply(self, x: Floats) -> Floats:
        """(element, row) B x. Collective."""
        return (self.rows @ self.halo.extend(x).ravel()).reshape(len(x), self._height)

    def transposed(self, y: Floats) -> Floats:
        """(element, column) Bᵀ y. Collective."""
        return (self.columns @ self.halo.extend(y).ravel()).reshape(len(y), self._width)
