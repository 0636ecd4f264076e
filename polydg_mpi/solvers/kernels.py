"""Compiled loops over the blocks of a BlockMatrix. Each reads a symmetric pair's block once, for both of its rows."""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import inline, kernel

Pattern = tuple[Ints, Ints, Ints, Ints, tuple[int, ...]]
"""Each row's first and last pair, the pairs' columns, the sizes, and a tuple as long as the size of all blocks, or
empty. Its length is part of its type, so the compiler knows it."""


@inline
def _size(fixed: tuple[int, ...], sizes: Ints, element: int) -> int:
    return len(fixed) if len(fixed) else sizes[element]


@inline
def _gather(blocks: Floats, block: int, rows: int, columns: int, x: Floats, source: int, out: Floats) -> None:
    for a in range(rows):
        total = 0.0
        for b in range(columns):
            total += blocks[block, a, b] * x[source, b]
        out[a] += total


@inline
def _scatter(blocks: Floats, block: int, rows: int, columns: int, x: Floats, out: Floats, target: int) -> None:
    for a in range(rows):
        factor = x[a]
        for b in range(columns):
            out[target, b] += blocks[block, a, b] * factor


@kernel
def multiply(
    pattern: Pattern, diagonal: Floats, lower: Floats, upper: Floats, shift: Floats, x: Floats, out: Floats
) -> None:
    starts, stops, columns, sizes, fixed = pattern
    total, own = np.empty(x.shape[1]), np.empty(x.shape[1])
    for i in range(len(starts)):
        n = _size(fixed, sizes, i)
        for a in range(n):
            own[a] = x[i, a]
            total[a] = shift[i] * own[a] if len(shift) else 0.0
        _gather(diagonal, i, n, n, x, i, total)
        for pair in range(starts[i], stops[i]):
            j = columns[pair]
            _gather(lower, pair, n, _size(fixed, sizes, j), x, j, total)
            _scatter(upper, pair, n, _size(fixed, sizes, j), own, out, j)
        for a in range(x.shape[1]):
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
    """Block Gauss–Seidel, x_i = D⁻¹(b − L x − above)_i, which also adds U x_i to `new_above`."""
    starts, stops, columns, sizes, fixed = pattern
    total, own = np.empty(x.shape[1]), np.empty(x.shape[1])
    for i in order:
        n = _size(fixed, sizes, i)
        for a in range(n):
            total[a], own[a] = above[i, a] - b[i, a], 0.0
        for pair in range(starts[i], stops[i]):
            _gather(lower, pair, n, _size(fixed, sizes, columns[pair]), x, columns[pair], total)
        for a in range(n):
            x[i, a] = -total[a]
        _gather(inverses, i, n, n, x, i, own)
        for a in range(n):
            x[i, a] = own[a]
        for pair in range(starts[i], stops[i]):
            _scatter(upper, pair, n, _size(fixed, sizes, columns[pair]), own, new_above, columns[pair])


@kernel
def couple(chosen: Ints, pairs: Ints, sizes: Ints, lower: Floats, ghosts: Floats, factor: float, out: Floats) -> None:
    for pair in chosen:
        i, j = pairs[0, pair], pairs[1, pair]
        for a in range(sizes[i]):
            total = 0.0
            for b in range(sizes[j]):
                total += lower[pair, a, b] * ghosts[j - len(out), b]
            out[i, a] += factor * total


@kernel
def invert(diagonal: Floats, sizes: Ints, shift: Floats, chosen: Ints, out: Floats) -> int:
    """Invert the chosen shifted blocks by Gauss–Jordan. Returns how many are not positive, so have a pivot ≤ 0."""
    failures, row = 0, np.empty(diagonal.shape[1])
    for i in chosen:
        n, block = sizes[i], out[i]
        for a in range(n):
            for b in range(n):
                block[a, b] = diagonal[i, a, b]
            block[a, a] += shift[i]
        for k in range(n):
            if not block[k, k] > 0:
                failures += 1
                break
            inverse, block[k, k] = 1 / block[k, k], 1.0
            for b in range(n):
                row[b] = block[k, b] * inverse
            for a in range(n):
                factor, block[a, k] = block[a, k], 0.0
                for b in range(n):
                    block[a, b] -= factor * row[b]
            for b in range(n):
                block[k, b] = row[b]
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
