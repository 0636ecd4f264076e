"""Compiled loops over the blocks of a BlockMatrix. Each reads a symmetric pair's block once, for both of its rows."""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import inline, kernel, prefetch
from polydg_mpi.solvers.simd import Block, add_outer, gather, scatter

_AHEAD = 800  # entries; the processor does not foresee a backward sweep, nor far enough into a forward one
Pattern = tuple[Ints, Ints, Ints, Ints, Ints, Ints, tuple[int, ...]]
"""Each row's first and last pair; the pairs' columns; the sizes; where the packed blocks of the diagonal and of the
pairs start, or nothing if they are not packed; and a tuple as long as the size of all blocks, or empty. Its length is
part of its type, so the compiler knows it."""


@inline
def _block(places: Ints, packed: bool, number: int, columns: int, modes: int, ahead: int) -> Block:
    return (places[number], columns, ahead) if packed else (number * modes * modes, modes, ahead)


@kernel
def multiply(
    pattern: Pattern, diagonal: Floats, lower: Floats, upper: Floats, shift: Floats, x: Floats, out: Floats
) -> None:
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
    """Block Gauss–Seidel, x_i = D⁻¹(b − L x − above)_i, which also adds U x_i to `new_above`. `inverses` is −D⁻ᵀ."""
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
    """The leading parts of the blocks, one after the other, as (entry, 1, 1)."""
    out = np.empty(places[-1])
    for block in range(len(blocks)):
        for a in range(rows[block]):
            place = np.uint64(places[block] + a * columns[block])
            for b in range(np.uint64(columns[block])):
                out[place + b] = blocks[block, a, b]
    return out.reshape(-1, 1, 1)


@kernel
def invert(diagonal: Floats, sizes: Ints, shift: Floats, chosen: Ints, out: Floats) -> int:
    """−(D + shift)⁻ᵀ of the chosen blocks, by Gauss–Jordan. Returns how many are not positive, so have a pivot ≤ 0."""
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
    """The vertices of a directed graph, each after its successors unless they lie on a cycle with it."""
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
