"""Integrators of the states, in place, with one model evaluation per point and step.

A stiff state with decay λ is written y' = −λⁿy + c(t), where c = y' + λⁿy. Extrapolating c from the last levels and
integrating exactly gives the exponential Adams–Bashforth schemes (Rush–Larsen at order 1):

    yⁿ⁺¹ = yⁿ + Δt (φ₁ y'ⁿ + φ₂ ∇c + (φ₂/2 + φ₃) ∇²c),   φ_k = φ_k(−λⁿΔt),   ∇ the backward difference.

With λ = 0, φ_k = 1/k! and these are the plain Adams–Bashforth schemes, which the other states use. For the states of a
model's coupling −λ is their Jacobian: see coupled_step.py.
The history holds, for each earlier level from the newest on, every rate and then the value of every stiff state.
"""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.equations.tissue.cells.coupled_step import coupled_multistep, coupled_stage
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.vector_math import where
from polydg_mpi.equations.tissue.cells.workspace import (
    CACHE_LINE,
    CURRENT_ROW,
    DECAY,
    FIRST_STATE_ROW,
    RATE,
    ROWS_PER_STATE,
    state_row,
)
from polydg_mpi.jit import inline, kernel, prefetch

_NO_FORCING = np.empty((0, 0))
_MOST_HALVINGS = 8

Leaps = list[tuple[Ints, Floats]]
"""Points (point,) whose step must be taken again, and their states (state, point) before it."""


def history_rows(model: CellModel, order: int) -> int:
    """Rows of the history (row, point) that `multistep` and `prime` need."""
    if order not in (1, 2, 3):
        raise ValueError(f"the order of a multistep scheme is 1, 2 or 3, not {order}")
    return (order - 1) * (len(model.stiff) + int(np.count_nonzero(model.stiff)))


def multistep(
    model: CellModel, u: Floats, states: Floats, history: Floats, order: int, dt: float, forcing: Floats | None = None
) -> Floats:
    """Advance states (state, point) from the level of u (point,) by dt, shift the history, and return that level's
    current (point,). `forcing` (state, point) is added to dy/dt."""
    if order == 1:
        return advance(model, u, states, states, states, dt, forcing)
    require_array("states", states, np.shape(states))
    require_array("history", history, (history_rows(model, order), len(u)))
    forcing, current = checked_forcing(forcing, states), np.empty(len(u))
    step, table, block, dt = _second_order if order == 2 else _third_order, model.state_table, model.block, float(dt)
    plan, leaps = model.coupling.plan if model.coupling else None, []
    for work, start, count in model.blocks(u, states):
        step(work, block, start, count, table, forcing, current, states, history, dt)
        if plan and coupled_multistep(work, block, start, count, table, *plan, states, history, order, dt):
            points, rows = np.flatnonzero(work[:count]), state_row(0) + ROWS_PER_STATE * np.arange(len(table))
            leaps.append((start + points, work[block * rows[:, None] + points]))
    _retake(model, u, leaps, states, dt, forcing)
    return current


def prime(
    model: CellModel, u: Floats, states: Floats, history: Floats, order: int, forcing: Floats | None = None
) -> Floats:
    """Push the level (u, states) into the history without advancing, and return its current (point,)."""
    require_array("history", history, (history_rows(model, order), len(u)))
    if order == 1:
        return model.current(u, states)
    forcing, current = checked_forcing(forcing, states), np.empty(len(u))
    for work, start, count in model.blocks(u, states):
        _push(work, model.block, start, count, model.state_table, forcing, current, history, history_rows(model, 2))
    return current


def advance(
    model: CellModel,
    u: Floats,
    at_states: Floats,
    from_states: Floats,
    out_states: Floats,
    dt: float,
    forcing: Floats | None = None,
) -> Floats:
    """One Rush–Larsen or Euler stage, out = from + Δt φ₁ (y'(u, at) − λ (from − at)); returns the current at (u, at).

    All states are (state, point), and `out_states` may be either of the others.
    """
    require_array("from_states", from_states, np.shape(at_states))
    require_array("out_states", out_states, np.shape(at_states))
    forcing = checked_forcing(forcing, at_states)
    current, leaps = _advance(model, u, at_states, from_states, out_states, float(dt), forcing)
    _retake(model, u, leaps, out_states, float(dt), forcing)
    return current


def _advance(
    model: CellModel, u: Floats, at: Floats, origin: Floats, out: Floats, dt: float, forcing: Floats
) -> tuple[Floats, Leaps]:
    table, block, current = model.state_table, model.block, np.empty(len(u))
    plan, leaps = model.coupling.plan if model.coupling else None, []
    for work, start, count in model.blocks(u, at):
        before = origin[:, start : start + count].copy() if plan else origin
        _stage(work, block, start, count, table, forcing, current, origin, out, dt)
        if plan and coupled_stage(work, block, start, count, *plan, origin, out, dt):
            points = np.flatnonzero(work[:count])
            leaps.append((start + points, before[:, points]))
    return current, leaps


def _retake(model: CellModel, u: Floats, leaps: Leaps, out: Floats, dt: float, forcing: Floats, depth: int = 0) -> None:
    """Mend `out` (state, point) where coupled states have leapt, by two midpoint steps with u held.

    Those are halved in turn where they leap. This follows a regenerative release of calcium, which may last a few µs.
    """
    if not leaps or depth == _MOST_HALVINGS:
        return
    points, states = (np.hstack(parts) for parts in zip(*leaps))
    alive = np.isfinite(states).all(axis=0)
    points, states = points[alive], states.compress(alive, axis=1)
    u, forcing = np.asarray(u)[points], forcing.take(points, axis=1) if len(forcing) else forcing
    for _ in range(2):
        before, middle = states.copy(), np.empty_like(states)
        again = _advance(model, u, states, states, middle, dt / 4, forcing)[1]
        again += _advance(model, u, middle, states, states, dt / 2, forcing)[1]
        if again:
            chosen = np.unique(np.hstack([places for places, _ in again]))
            _retake(model, u, [(chosen, before[:, chosen])], states, dt / 2, forcing, depth + 1)
    out[:, points] = states


def relaid(model: CellModel, rows: Floats, order: int, dt: float) -> Floats:
    """The states and their history (row, point), from rows in which other states were the stiff ones.

    Every level holds all rates, from which the earlier values follow by Euler's rule.
    """
    count = len(model.stiff)
    parts, values = [rows[:count]], rows[:count]
    for level in np.split(rows[count:], order - 1):
        values = values - dt * level[:count]
        parts += [level[:count], values[model.stiff]]
    return np.vstack(parts)


def require_array(name: str, array: Floats, shape: tuple[int, ...]) -> None:
    """Kernels check no indices, so their arrays are checked here."""
    if array.shape != shape or array.dtype != np.float64 or not array.flags.c_contiguous:
        raise ValueError(f"{name} must be a C-contiguous float64 array {shape}, not {array.dtype} {array.shape}")


def checked_forcing(forcing: Floats | None, states: Floats) -> Floats:
    """The forcing (state, point) as kernels take it: with no rows if there is none."""
    if forcing is None:
        return _NO_FORCING
    forcing = np.ascontiguousarray(forcing, float)
    require_array("forcing", forcing, np.shape(states))
    return forcing


@inline
def _phi(z: float) -> tuple[float, float, float]:
    """φ₁, φ₂ and φ₃ at −z, with e⁻ᶻ taken as the inverse of the series of eᶻ up to z⁸.

    That is positive, tends to 0 and is within 5e-4 for z ≥ 0, and needs one division and no special case at z = 0.
    """
    first = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040 + z / 40320))))))
    second = 1 / 2 + z * (
        1 / 3 + z * (1 / 8 + z * (1 / 30 + z * (1 / 144 + z * (1 / 840 + z * (1 / 5760 + z / 40320)))))
    )
    third = 1 / 6 + z * (
        1 / 8 + z * (1 / 20 + z * (1 / 72 + z * (1 / 336 + z * (1 / 1920 + z * (1 / 13440 + z / 80640)))))
    )
    inverse = 1 / (1 + z * first)
    return first * inverse, second * inverse, third * inverse


@inline
def _clip(value: float, low: float, high: float) -> float:
    """NaN passes through."""
    value = where(value < low, low, value)
    return where(value > high, high, value)


@inline
def _rows(state: int, block: int) -> tuple[Any, Any, Any]:
    """Where a state's value, rate and decay start in the workspace; unsigned, which spares tests of the sign."""
    row = FIRST_STATE_ROW + ROWS_PER_STATE * state
    return np.uint64(row * block), np.uint64((row + RATE) * block), np.uint64((row + DECAY) * block)


@inline
def _prefetch_next(history: Floats, table: Floats, state: int, start: int, count: int) -> None:
    """Ask for the next state's rows of the history: they are too short for the processor to foresee."""
    for i in range(start, start + count, CACHE_LINE):
        prefetch(history, state + 1, i)
        if table[state, 2] >= 0:
            prefetch(history, len(table) + int(table[state, 2]) + 1, i)


@kernel
def _collect(work: Floats, block: int, first: Any, count: Any, forcing: Floats, current: Floats) -> None:
    """Copy the current out, and add the forcing to the rates."""
    row = np.uint64(CURRENT_ROW * block)
    for i in range(count):
        current[first + i] = work[row + i]
    for state in range(len(forcing)):
        rate = _rows(state, block)[1]
        for i in range(count):
            work[rate + i] += forcing[state, first + i]


@kernel
def _stage(
    work: Floats,
    block: int,
    start: int,
    count: int,
    table: Floats,
    forcing: Floats,
    current: Floats,
    origin: Floats,
    out: Floats,
    dt: float,
) -> None:
    first, points, spare = np.uint64(start), np.uint64(count), np.uint64(CURRENT_ROW * block)
    _collect(work, block, first, points, forcing, current)
    for state in range(len(table)):
        if table[state, 3]:
            continue
        value, rate, decay = _rows(state, block)
        low, high = table[state, 0], table[state, 1]
        # Through a spare row, because LLVM falls back on scalar code when `out` is `origin`.
        if table[state, 2] < 0:
            for i in range(points):
                work[spare + i] = origin[state, first + i] + dt * work[rate + i]
        else:
            for i in range(points):
                y = origin[state, first + i]
                slope = work[rate + i] - work[decay + i] * (y - work[value + i])
                work[spare + i] = y + dt * _phi(dt * work[decay + i])[0] * slope
        for i in range(points):
            out[state, first + i] = _clip(work[spare + i], low, high)


@kernel
def _second_order(
    work: Floats,
    block: int,
    start: int,
    count: int,
    table: Floats,
    forcing: Floats,
    current: Floats,
    states: Floats,
    history: Floats,
    dt: float,
) -> None:
    first, points = np.uint64(start), np.uint64(count)
    _collect(work, block, first, points, forcing, current)
    for state in range(len(table)):
        if table[state, 3]:
            continue
        value, rate, decay = _rows(state, block)
        low, high = table[state, 0], table[state, 1]
        _prefetch_next(history, table, state, start, count)
        if table[state, 2] < 0:
            for i in range(points):
                slope, at = work[rate + i], first + i
                states[state, at] = _clip(work[value + i] + dt * (1.5 * slope - 0.5 * history[state, at]), low, high)
                history[state, at] = slope
        else:
            past = np.uint64(len(table) + table[state, 2])
            for i in range(points):
                y, slope, at = work[value + i], work[rate + i], first + i
                phi1, phi2, _ = _phi(dt * work[decay + i])
                change = slope - history[state, at] + work[decay + i] * (y - history[past, at])
                states[state, at] = _clip(y + dt * (phi1 * slope + phi2 * change), low, high)
                history[state, at], history[past, at] = slope, y


@kernel
def _third_order(
    work: Floats,
    block: int,
    start: int,
    count: int,
    table: Floats,
    forcing: Floats,
    current: Floats,
    states: Floats,
    history: Floats,
    dt: float,
) -> None:
    first, points, level = np.uint64(start), np.uint64(count), len(history) // 2
    _collect(work, block, first, points, forcing, current)
    for state in range(len(table)):
        if table[state, 3]:
            continue
        value, rate, decay = _rows(state, block)
        low, high, older = table[state, 0], table[state, 1], np.uint64(level + state)
        if table[state, 2] < 0:
            for i in range(points):
                at = first + i
                slope = (23 * work[rate + i] - 16 * history[state, at] + 5 * history[older, at]) / 12
                states[state, at] = _clip(work[value + i] + dt * slope, low, high)
                history[older, at], history[state, at] = history[state, at], work[rate + i]
        else:
            past, older_past = np.uint64(len(table) + table[state, 2]), np.uint64(level + len(table) + table[state, 2])
            for i in range(points):
                y, slope, damping, at = work[value + i], work[rate + i], work[decay + i], first + i
                phi1, phi2, phi3 = _phi(dt * damping)
                change = slope - history[state, at] + damping * (y - history[past, at])
                before = (
                    history[state, at] - history[older, at] + damping * (history[past, at] - history[older_past, at])
                )
                increment = phi1 * slope + phi2 * change + (0.5 * phi2 + phi3) * (change - before)
                states[state, at] = _clip(y + dt * increment, low, high)
                history[older, at], history[state, at] = history[state, at], slope
                history[older_past, at], history[past, at] = history[past, at], y


@kernel
def _shift(history: Floats, newer: Any, older: Any, work: Floats, row: Any, first: Any, count: Any) -> None:
    """Move the row `newer` of the history to `older`, which may be the same, and refill it from the workspace."""
    if older != newer:
        for i in range(count):
            history[older, first + i] = history[newer, first + i]
    for i in range(count):
        history[newer, first + i] = work[row + i]


@kernel
def _push(
    work: Floats,
    block: int,
    start: int,
    count: int,
    table: Floats,
    forcing: Floats,
    current: Floats,
    history: Floats,
    level: int,
) -> None:
    first, points, oldest = np.uint64(start), np.uint64(count), len(history) - level
    _collect(work, block, first, points, forcing, current)
    for state in range(len(table)):
        value, rate, _ = _rows(state, block)
        _shift(history, np.uint64(state), np.uint64(oldest + state), work, rate, first, points)
        if table[state, 2] >= 0:
            past = len(table) + int(table[state, 2])
            _shift(history, np.uint64(past), np.uint64(oldest + past), work, value, first, points)
