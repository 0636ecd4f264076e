"""Several components as one, so that the multigrid smooths and coarsens them together.

Entry mode · count + component of an element's block is that mode of that component. Lower degrees then stay the
leading part of each block, as the multigrid needs.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.coarse import LinearModes


def interleaved(x: Floats) -> Floats:
    """(element, mode · component) from (component, element, mode)."""
    return np.ascontiguousarray(x.transpose(1, 2, 0)).reshape(x.shape[1], x.shape[0] * x.shape[2])


def separated(x: Floats, count: int) -> Floats:
    """The inverse of `interleaved`, for this many components."""
    return x.reshape(len(x), x.shape[1] // count, count).transpose(2, 0, 1)


def interleaved_matrix(
    matrices: Sequence[BlockMatrix], blocks: Mapping[tuple[int, int], Floats], shifts: Floats
) -> BlockMatrix:
    """diag(matrices + shifts) + blocks, with (component, element) shifts and blocks as in a `System`."""
    first, count = matrices[0], len(matrices)

    def joined(parts: list[Floats]) -> Floats:
        out = np.zeros((len(parts[0]), count * parts[0].shape[1], count * parts[0].shape[1]))
        for row, part in enumerate(parts):
            out[:, row::count, row::count] = part
        return out

    lower = joined([matrix.lower for matrix in matrices])
    # A view saves the memory of symmetric pairs, and yet tells that the whole is not symmetric.
    upper = lower.view() if all(matrix.symmetric for matrix in matrices) else joined([m.upper for m in matrices])
    diagonal, conforming = joined([m.diagonal for m in matrices]), joined([m.conforming for m in matrices])
    for own in (diagonal, conforming):
        modes = own.shape[1] // count
        np.einsum("eii->ei", own)[...] += np.tile(shifts.T, modes)
        for (row, column), values in blocks.items():
            own[:, row::count, column::count] += values[:, :modes, :modes]
    return BlockMatrix(first.halo, count * first.sizes, first.pairs, diagonal, lower, upper, conforming)


def interleaved_modes(modes: LinearModes, count: int) -> LinearModes:
    """The linear functions of each of this many components."""
    unit = np.eye(count)
    if modes.nodes is not None and modes.hats is not None:
        nodes = (modes.nodes[:, :, None] * count + np.arange(count)).reshape(len(modes.nodes), len(modes.hats) * count)
        return modes._replace(nodes=nodes, hats=np.kron(modes.hats, unit), components=count)
    width = len(modes.monomials) * count
    monomials = np.einsum("kem,ab->kaemb", modes.monomials, unit).reshape(width, modes.monomials.shape[1], width)
    return modes._replace(monomials=monomials, components=count)
