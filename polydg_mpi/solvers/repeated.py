"""A matrix whose blocks repeat, as on a regular grid in layers, applied by matrix products.

Each block is then read once for all its places. The product waits for the processor, and no longer for the memory.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts, slices
from polydg_mpi.jit import kernel
from polydg_mpi.solvers import kernels
from polydg_mpi.solvers.blocks import BlockMatrix

_ALIKE = 1e-12  # blocks that differ by this share of their norm differ by round-off
_REPEATS = 2.5  # the mean number of places of a block, from which on this pays
_BATCH = 64


class RepeatedBlocks(NamedTuple):
    """The (kind, mode, mode) `blocks`. Kind k has the (2, place) rows and columns `places`[:, starts[k]:starts[k + 1]].

    If they are `mirrored`, their transposes lie across the diagonal.
    """

    blocks: Floats
    starts: Ints
    places: Ints
    mirrored: bool

    def add_image(self, x: Floats, out: Floats) -> None:
        """Add the product with an (element, mode) x to `out`."""
        _multiply(*self, x, out)


def repeated_blocks(blocks: Floats, chosen: Ints, places: Ints, mirrored: bool) -> RepeatedBlocks | None:
    """The chosen ones of the (block, mode, mode) blocks at their (2, block) places; or None if too few repeat."""
    if not len(chosen) or (kinds := first_alike(blocks, chosen)) is None:
        return None
    order = np.argsort(kinds, kind="stable")
    return RepeatedBlocks(blocks[np.unique(kinds)], run_starts(kinds[order]), places.take(chosen[order], 1), mirrored)


def fastest_product(matrix: BlockMatrix) -> Callable[[Floats], Floats]:
    """The symmetric matrix's `apply`, or the same by its repeated blocks. Ranks may choose differently."""
    own, inner = np.arange(len(matrix.diagonal)), np.flatnonzero(matrix.pairs[1] < len(matrix.diagonal))
    if (matrix.sizes < matrix.diagonal.shape[1]).any():
        return matrix.apply
    if (lower := repeated_blocks(matrix.lower, inner, matrix.pairs, True)) is None:
        return matrix.apply
    # These depend on all neighbours, and so repeat less.
    diagonal = repeated_blocks(matrix.diagonal, own, np.array([own, own]), False)
    alone = replace(matrix, pairs=matrix.pairs[:, :0].copy(), lower=matrix.lower[:0], upper=matrix.lower[:0])

    def apply(x: Floats) -> Floats:
        out = np.zeros_like(x)
        if diagonal:
            diagonal.add_image(x, out)
        else:
            kernels.multiply(*alone.stored, np.empty(0), x, out)
        lower.add_image(x, out)
        matrix.add_ghost_terms(x, 1.0, out)
        return out

    return apply


def first_alike(blocks: Floats, chosen: Ints) -> Ints | None:
    """(chosen,) one block that stands for each; or None if too few repeat."""
    flat = blocks.reshape(len(blocks), blocks.shape[1] ** 2)
    norms, probe = np.sqrt(np.einsum("bi,bi->b", flat, flat)), np.sin(np.arange(flat.shape[1]) ** 2.0)
    marks = flat @ (probe / np.linalg.norm(probe))
    order = chosen[np.argsort(marks[chosen])]
    is_new = np.diff(marks[order], prepend=-np.inf) > _ALIKE * norms[order]
    if _REPEATS * is_new.sum() > len(chosen):
        return None
    firsts = np.arange(len(blocks))
    firsts[order] = order[is_new][np.cumsum(is_new) - 1]
    for rows in slices(len(blocks), 1_000_000 // flat.shape[1]):  # equal marks do not prove equal blocks
        differs = np.linalg.norm(flat[rows] - flat[firsts[rows]], axis=1) > _ALIKE * norms[rows]
        firsts[rows] = np.where(differs, np.arange(rows.start, rows.stop), firsts[rows])
    return firsts[chosen] if _REPEATS * len(np.unique(firsts[chosen])) <= len(chosen) else None


@kernel
def _multiply(blocks: Floats, starts: Ints, places: Ints, are_mirrored: bool, x: Floats, out: Floats) -> None:
    """out_i += B x_j for each place (i, j) of each block B; and out_j += Bᵀ x_i if they are mirrored."""
    modes = x.shape[1]
    gathered, images = np.empty((_BATCH, modes)), np.empty((_BATCH, modes))
    for kind in range(len(blocks)):
        for first in range(starts[kind], starts[kind + 1], _BATCH):
            count = min(_BATCH, starts[kind + 1] - first)
            for mirrored in range(1 + are_mirrored):
                for item in range(count):
                    column = places[1 - mirrored, first + item]
                    for mode in range(modes):
                        gathered[item, mode] = x[column, mode]
                if mirrored:
                    np.dot(gathered[:count], blocks[kind], images[:count])
                else:
                    np.dot(gathered[:count], blocks[kind].T, images[:count])
                for item in range(count):
                    row = places[mirrored, first + item]
                    for mode in range(modes):
                        out[row, mode] += images[item, mode]
