"""The schemes of integrators.py for coupled stiff states, whose φ_k are functions of the matrix Z = Δt J:

    φ_k(Z) ≈ a_k1 W + a_k2 W² + a_k3 W³,   W = (I − γ Z)⁻¹.

The a_kj give φ_k its value and slope at 0 and its decay at infinity, and γ makes I + Z φ₁ the L-stable approximation of
e^Z of order 3 (Hairer and Wanner, Solving Ordinary Differential Equations II, 1996, chapter IV.6). A step takes one
factorisation and three solves, and has its order whatever J is. If wᵀy' = 0 for all y, then wᵀW = wᵀ and wᵀy is kept.

J holds only near y. A point at which a state changes too much for that has *leapt*: the kernels set its place in the
workspace's first row to 1, else to 0, and return whether there is one.
"""

import math
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.equations.tissue.cells.coupling import MULTIPLY, SUBTRACT_PRODUCT
from polydg_mpi.equations.tissue.cells.vector_math import where
from polydg_mpi.equations.tissue.cells.workspace import FIRST_STATE_ROW, RATE, ROWS_PER_STATE
from polydg_mpi.jit import inline, kernel

_GAMMA = 0.43586652150845900
_LEAP = 0.05  # of a state's size
_WEIGHTS = np.array(  # a_kj
    [
        np.linalg.solve(
            [[1, 0, 0], [1, 1, 1], [_GAMMA, 2 * _GAMMA, 3 * _GAMMA]],
            [_GAMMA / math.factorial(k - 1), 1 / math.factorial(k), 1 / math.factorial(k + 1)],
        )
        for k in (1, 2, 3)
    ]
)


@inline
def _at(row: int, block: int) -> Any:
    """Where a row starts; unsigned, which spares tests of the sign."""
    return np.uint64(row * block)


@inline
def _value_and_rate(state: int, block: int) -> tuple[Any, Any]:
    row = FIRST_STATE_ROW + ROWS_PER_STATE * state
    return _at(row, block), _at(row + RATE, block)


@kernel
def _run(operations: Ints, work: Floats, block: int, points: Any) -> None:
    for n in range(len(operations)):
        a, b, c = _at(operations[n, 1], block), _at(operations[n, 2], block), _at(operations[n, 3], block)
        if operations[n, 0] == SUBTRACT_PRODUCT:
            for i in range(points):
                work[a + i] -= work[b + i] * work[c + i]
        elif operations[n, 0] == MULTIPLY:
            for i in range(points):
                work[a + i] *= work[b + i]
        else:
            for i in range(points):
                work[a + i] = 1 / work[a + i]


@inline
def _finite(slope: float) -> float:
    """A root has no slope at 0, and any J will do."""
    return where(abs(slope) < np.inf, slope, 0.0)


@kernel
def _subtract_product(work: Floats, block: int, points: Any, entries: Ints, target: int, source: int) -> None:
    """target −= J source, for the vectors that start in these rows."""
    for n in range(len(entries)):
        entry, a, b = _at(entries[n, 0], block), _at(target + entries[n, 1], block), _at(source + entries[n, 2], block)
        for i in range(points):
            work[a + i] -= _finite(work[entry + i]) * work[b + i]


@kernel
def _combine(
    work: Floats,
    block: int,
    points: Any,
    size: int,
    entries: Ints,
    fill: Ints,
    factorise: Ints,
    solve: Ints,
    terms: int,
    dt: float,
) -> None:
    """Set vector 0 to the sum of φ_k(Δt J) times vector k, for k from 1 to `terms`. J is overwritten."""
    for n in range(len(entries)):
        entry, identity = _at(entries[n, 0], block), 1.0 if entries[n, 1] == entries[n, 2] else 0.0
        for i in range(points):
            work[entry + i] = identity - _GAMMA * dt * _finite(work[entry + i])
    for row in range(fill[0], fill[1] + size):
        for i in range(points):
            work[_at(row, block) + i] = 0.0
    _run(factorise, work, block, points)
    for j in (2, 1, 0):
        for member in range(size):
            x = _at(fill[1] + member, block)
            for k in range(terms):
                term, weight = _at(fill[1] + (k + 1) * size + member, block), _WEIGHTS[k, j]
                for i in range(points):
                    work[x + i] += weight * work[term + i]
        _run(solve, work, block, points)


@kernel
def _mark_leaps(work: Floats, block: int, points: Any, members: Ints, sizes: Floats, vector: int, dt: float) -> bool:
    """For the change Δt times the vector that starts in this row."""
    work[:points] = 0.0
    for member, state in enumerate(members):
        if sizes[member] < np.inf:
            value, x, size = _value_and_rate(state, block)[0], _at(vector + member, block), sizes[member]
            for i in range(points):
                y = abs(work[value + i])
                work[i] = where(abs(dt * work[x + i]) <= _LEAP * where(y > size, y, size), work[i], 1.0)
    return bool(work[:points].sum() > 0)


@kernel
def coupled_stage(
    work: Floats,
    block: int,
    start: int,
    count: int,
    members: Ints,
    sizes: Floats,
    entries: Ints,
    fill: Ints,
    factorise: Ints,
    solve: Ints,
    origin: Floats,
    out: Floats,
    dt: float,
) -> bool:
    """out = origin + Δt φ₁ (y' − J (y − origin)), for states (state, point) and the y of the workspace."""
    first, points, size = np.uint64(start), np.uint64(count), len(members)
    for member, state in enumerate(members):
        value, rate = _value_and_rate(state, block)
        x, slope = _at(fill[1] + member, block), _at(fill[1] + size + member, block)
        for i in range(points):
            work[x + i], work[slope + i] = work[value + i] - origin[state, first + i], work[rate + i]
    _subtract_product(work, block, points, entries, fill[1] + size, fill[1])
    _combine(work, block, points, size, entries, fill, factorise, solve, 1, dt)
    leapt = _mark_leaps(work, block, points, members, sizes, fill[1], dt)
    for member, state in enumerate(members):
        x = _at(fill[1] + member, block)
        for i in range(points):
            work[x + i] = origin[state, first + i] + dt * work[x + i]
        for i in range(points):
            out[state, first + i] = work[x + i]
    return bool(leapt)


@kernel
def _difference(
    work: Floats, target: Any, now: Any, history: Floats, row: int, k: int, order: int, first: Any, points: Any
) -> None:
    """What φ_k multiplies: ∇ at order 2, and at order 3 ∇ + ∇²/2 for k = 2 and ∇² for k = 3.

    `now` starts the present level in the workspace, and `row` of the history holds the one before.
    """
    last, before = np.uint64(row), np.uint64(row + len(history) // 2)
    if order == 2:
        for i in range(points):
            work[target + i] = work[now + i] - history[last, first + i]
    else:
        a, b = (1.5, 0.5) if k == 2 else (1.0, 1.0)
        for i in range(points):
            middle = history[last, first + i]
            work[target + i] = a * (work[now + i] - middle) - b * (middle - history[before, first + i])


@kernel
def _remember(work: Floats, now: Any, history: Floats, row: int, order: int, first: Any, points: Any) -> None:
    last, before = np.uint64(row), np.uint64(row + len(history) // 2)
    if order == 3:
        for i in range(points):
            history[before, first + i] = history[last, first + i]
    for i in range(points):
        history[last, first + i] = work[now + i]


@kernel
def coupled_multistep(
    work: Floats,
    block: int,
    start: int,
    count: int,
    table: Floats,
    members: Ints,
    sizes: Floats,
    entries: Ints,
    fill: Ints,
    factorise: Ints,
    solve: Ints,
    states: Floats,
    history: Floats,
    order: int,
    dt: float,
) -> bool:
    """Advance the members among states (state, point) at order 2 or 3, and shift their rows of the history."""
    first, points, size = np.uint64(start), np.uint64(count), len(members)
    for k in range(2, order + 1):
        for member, state in enumerate(members):
            value, rate = _value_and_rate(state, block)
            x, term = _at(fill[1] + member, block), _at(fill[1] + k * size + member, block)
            _difference(work, term, rate, history, state, k, order, first, points)
            _difference(work, x, value, history, len(table) + int(table[state, 2]), k, order, first, points)
        _subtract_product(work, block, points, entries, fill[1] + k * size, fill[1])
    for member, state in enumerate(members):
        value, rate = _value_and_rate(state, block)
        slope = _at(fill[1] + size + member, block)
        for i in range(points):
            work[slope + i] = work[rate + i]
        _remember(work, rate, history, state, order, first, points)
        _remember(work, value, history, len(table) + int(table[state, 2]), order, first, points)
    _combine(work, block, points, size, entries, fill, factorise, solve, order, dt)
    for member, state in enumerate(members):
        value, x = _value_and_rate(state, block)[0], _at(fill[1] + member, block)
        for i in range(points):
            states[state, first + i] = work[value + i] + dt * work[x + i]
    return bool(_mark_leaps(work, block, points, members, sizes, fill[1], dt))
