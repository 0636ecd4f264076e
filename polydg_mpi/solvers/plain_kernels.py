"""The kernels of kernels.py in slow, plain NumPy. Only the tests run them, to compare the two.

Here a matrix is a dictionary (i, j) → A_ij of blocks that are cut to their elements' sizes; see `blocks_of`.
Vectors are (element, mode), and 0 beyond each element's size.
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints

Blocks = dict[tuple[int, int], Floats]


def blocks_of(pairs: Ints, sizes: Ints, diagonal: Floats, lower: Floats, upper: Floats, shift: Floats) -> Blocks:
    """The blocks of A + shift in the owned rows, from the arrays of a `BlockMatrix` and an (element,) shift."""
    a = {(i, i): diagonal[i] + shift[i] * np.eye(len(diagonal[i])) for i in range(len(diagonal))}
    for pair, (i, j) in enumerate(pairs.T):
        a[i, j] = lower[pair]
        if j < len(diagonal):
            a[j, i] = upper[pair].T
    return {(i, j): block[: sizes[i], : sizes[j]] for (i, j), block in a.items()}


def _times(block: Floats, x: Floats) -> Floats:
    """block @ x for a (mode,) x, padded with zeros as x is."""
    return np.pad(block @ x[: block.shape[1]], (0, len(x) - len(block)))


def multiply(a: Blocks, x: Floats) -> Floats:
    """y_i = Σ_j A_ij x_j over the owned elements j."""
    y = np.zeros_like(x)
    for (i, j), block in a.items():
        if j < len(x):
            y[i] += _times(block, x[j])
    return y


def couple(a: Blocks, count: int, ghosts: Floats) -> Floats:
    """y_i = Σ_j A_ij x_j over the ghosts j, which are numbered after the `count` owned elements."""
    y = np.zeros((count, ghosts.shape[1]))
    for (i, j), block in a.items():
        if j >= count:
            y[i] += _times(block, ghosts[j - count])
    return y


def sweep(a: Blocks, order: Ints, b: Floats, x: Floats, above: Floats, new_above: Floats) -> None:
    """For each i in turn, x_i = A_ii⁻¹ (b_i − Σ_(j<i) A_ij x_j − above_i), and new_above_j += A_ji x_i for j < i."""
    for i in order:
        below = [j for j in range(i) if (i, j) in a]
        x[i] = _times(np.linalg.inv(a[i, i]), b[i] - sum(_times(a[i, j], x[j]) for j in below) - above[i])
        for j in below:
            new_above[j] += _times(a[j, i], x[i])


def invert(a: Blocks, i: int) -> Floats:
    """−A_ii⁻ᵀ."""
    return -np.linalg.inv(a[i, i]).T


def pack(blocks: Floats, rows: Ints, columns: Ints) -> Floats:
    """(entry,) the leading rows[k] × columns[k] part of each block k, one after the other."""
    return np.concatenate([block[:n, :m].ravel() for block, n, m in zip(blocks, rows, columns)])


def postorder(starts: Ints, successors: Ints) -> list[int]:
    """The vertices of a directed graph in the order in which a depth-first search finishes them."""
    seen, order = set(), []

    def visit(vertex: int) -> None:
        if vertex not in seen:
            seen.add(vertex)
            for successor in successors[starts[vertex] : starts[vertex + 1]]:
                visit(successor)
            order.append(vertex)

    for root in range(len(starts) - 1):
        visit(root)
    return order
