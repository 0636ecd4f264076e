"""Compiled loops over the blocks of a `BlockMatrix`. plain_kernels.py has the same in plain NumPy.

With A = L + D + U, split into the blocks below, on and above the diagonal (Saad, 2003, section 4.1):

    product:             y_i = D_i x_i + Σ_(j<i) L_ij x_j + Σ_(j>i) U_ij x_j
    block Gauss–Seidel:  x_i ← D_i⁻¹ (b_i − Σ_(j<i) L_ij x_j − Σ_(j>i) U_ij x_j)

A *pair* is two neighbouring elements i > j. `lower` holds its L_ij and `upper` its U_jiᵀ, and both are used while row
i is visited, so a symmetric matrix is read once. Vectors are (element, mode); blocks are (element or pair, mode, mode),
or as `pack` returns them. Element i has sizes[i] degrees of freedom, which may be any number.
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import inline, kernel, prefetch
from polydg_mpi.solvers.simd import Block, add_outer, gather, scatter

_AHEAD = 800  # entries; the processor does not foresee a backward sweep, nor far enough into a forward one
Pattern = tuple[Ints, Ints, Ints, Ints, Ints, Ints, tuple[int, ...]]
"""Where the blocks of a matrix are:

    starts, stops: (element,) row i has the pairs starts[i]:stops[i] with owned elements.
    columns: (pair,) the element j.
    sizes: (owned + ghost element,) degrees of freedom.
    own_places, places: (element + 1,) and (pair + 1,) where packed blocks start; empty if they are not packed.
    fixed: empty, or as long as the one size of all blocks. A tuple's length is in its type, so the compiler knows it.
"""


@inline
def _block(places: Ints, packed: bool, number: int, columns: int, modes: int, ahead: int) -> Block:
    """Where block `number` lies among the entries, packed or padded to modes × modes."""
    return (places[number], columns, ahead) if packed else (number * modes * modes, modes, ahead)


@kernel
def multiply(
    pattern: Pattern, diagonal: Floats, lower: Floats, upper: Floats, shift: Floats, x: Floats, out: Floats
) -> None:
    """Set out = (A + shift) x, without the columns of ghosts.

    `x` and `out` are (element, mode). `shift` (element,) is added to the diagonal, and may be empty.
    """
    starts, stops, columns, sizes, own_places, places, fixed = pattern
    modes, packed = len(fixed) or x.shape[1], len(fixed) == 0 and len(own_places) > 0
    total, own, ahead = np.empty(modes), np.empty(modes), (1 + _AHEAD // modes**2) * modes**2
    for i in range(len(starts)):
        n, factor = len(fixed) or sizes[i], shift[i] if len(shift) else 0.0
        for a in range(n):
            own[a], total[a] = x[i, a], factor * x[i, a]
        gather(diagonal, _block(own_places, packed, i, n, modes, ahead), n, n, x, i, total)
        for pair in range(starts[i], stops[i]):
            j = columns[pair]
            m = len(fixed) or sizes[j]
            block = _block(places, packed, pair, m, modes, ahead)
            gather(lower, block, n, m, x, j, total)
            scatter(upper, block, n, m, own, out, j)
        for a in range(modes):
            out[i, a] = total[a] if a < n else 0.0


@kernel
def sweep(
    pattern: Pattern,
    order: Ints,
    inverses: Floats,
    lower: Floats,
    upper: Floats,
    b: Floats,
    x: Floats,
    above: Floats,
    new_above: Floats,
) -> None:
    """Update x by one block Gauss–Seidel sweep over the elements in `order`.

    `b`, `x`, `above` and `new_above` are (element, mode), and `inverses` is −D⁻ᵀ from `invert`. For each i in turn:

        x_i ← D_i⁻¹ (b_i − Σ_(j<i) L_ij x_j − above_i),    new_above_j += U_ji x_i for j < i

    A forward sweep takes above = U x of the old x, and adds that of the new x to `new_above`. A backward sweep takes
    one array of zeros for both, which then holds (U x)_i by the time that row i is reached.
    """
    starts, stops, columns, sizes, own_places, places, fixed = pattern
    modes, packed = len(fixed) or x.shape[1], len(fixed) == 0 and len(own_places) > 0
    total, own = np.empty(modes), np.empty(modes)
    ahead = (1 + _AHEAD // modes**2) * modes**2 * (-1 if len(order) and order[0] > order[-1] else 1)
    for k, i in enumerate(order):
        n, soon = len(fixed) or sizes[i], order[min(k + 8, len(order) - 1)]
        for a in range(0, n, 8):
            prefetch(b, soon, a)
            prefetch(above, soon, a)
            prefetch(x, soon, a)
            for pair in range(starts[soon], stops[soon]):
                prefetch(x, columns[pair], a)
                prefetch(new_above, columns[pair], a)
        for a in range(n):
            total[a], x[i, a] = above[i, a] - b[i, a], 0.0
        for pair in range(starts[i], stops[i]):
            m = len(fixed) or sizes[columns[pair]]
            gather(lower, _block(places, packed, pair, m, modes, ahead), n, m, x, columns[pair], total)
        scatter(inverses, _block(own_places, packed, i, n, modes, ahead), n, n, total, x, i)
        for a in range(n):
            own[a] = x[i, a]
        for pair in range(starts[i], stops[i]):
            m = len(fixed) or sizes[columns[pair]]
            scatter(upper, _block(places, packed, pair, m, modes, ahead), n, m, own, new_above, columns[pair])


@kernel
def couple(chosen: Ints, pairs: Ints, sizes: Ints, lower: Floats, ghosts: Floats, factor: float, out: Floats) -> None:
    """Add the columns of ghosts to a product: out_i += factor · A_ij x_j for the `chosen` pairs (i, ghost j).

    `pairs` is (2, pair), `lower` (pair, mode, mode), `ghosts` (ghost, mode) their x, and `out` (element, mode).
    """
    modes = out.shape[1]
    total = np.empty(modes)
    for pair in chosen:
        i, j = pairs[0, pair], pairs[1, pair]
        for a in range(sizes[i]):
            total[a] = 0.0
        gather(lower, (pair * modes * modes, modes, 0), sizes[i], sizes[j], ghosts, j - len(out), total)
        for a in range(sizes[i]):
            out[i, a] += factor * total[a]


@kernel
def pack(blocks: Floats, rows: Ints, columns: Ints, places: Ints) -> Floats:
    """The blocks without their padding, as (entry, 1, 1).

    Of block k of (block, mode, mode), the leading rows[k] × columns[k] part is stored by rows from places[k] on.
    """
    out = np.empty(places[-1])
    for block in range(len(blocks)):
        for a in range(rows[block]):
            place = np.uint64(places[block] + a * columns[block])
            for b in range(np.uint64(columns[block])):
                out[place + b] = blocks[block, a, b]
    return out.reshape(-1, 1, 1)


@kernel
def invert(diagonal: Floats, sizes: Ints, shift: Floats, chosen: Ints, out: Floats) -> int:
    """Set out_i = −(D_i + shift_i)⁻ᵀ for the `chosen` elements, and return how many blocks have a pivot ≤ 0.

    `diagonal` and `out` are (element, mode, mode). This is Gauss–Jordan elimination without pivoting, so a symmetric
    block fails if and only if it is not positive definite. Its `out` is then of no use.
    """
    failures, row, column = 0, np.empty(diagonal.shape[1]), np.empty(diagonal.shape[1])
    for i in chosen:
        n = sizes[i]
        for a in range(n):
            for b in range(n):
                out[i, a, b] = -diagonal[i, b, a]
            out[i, a, a] -= shift[i]
        for k in range(n):
            if not out[i, k, k] < 0:
                failures += 1
                break
            inverse = 1 / out[i, k, k]
            for a in range(n):
                row[a], column[a] = out[i, k, a] * inverse, -out[i, a, k]
                out[i, k, a] = out[i, a, k] = 0.0
            row[k], column[k] = inverse, 1.0
            add_outer(out, i, n, column, row)
    return failures


@kernel
def postorder(starts: Ints, successors: Ints) -> Ints:
    """The (vertex,) order in which a depth-first search finishes the vertices of a directed graph (Tarjan, 1972).

    Vertex v has the successors[starts[v]:starts[v + 1]], and comes after them unless they lie on a cycle with it.
    """
    count = len(starts) - 1
    order, stack, cursor = np.empty(count, np.int64), np.empty(count, np.int64), np.full(count, -1)
    found = 0
    for root in range(count):
        if cursor[root] >= 0:
            continue
        stack[0], cursor[root], depth = root, starts[root], 1
        while depth:
            vertex = stack[depth - 1]
            if cursor[vertex] == starts[vertex + 1]:
                order[found], found, depth = vertex, found + 1, depth - 1
                continue
            successor = successors[cursor[vertex]]
            cursor[vertex] += 1
            if cursor[successor] < 0:
                stack[depth], cursor[successor], depth = successor, starts[successor], depth + 1
    return order
