"""The cache-sized array through which a model hands one block of points to an integrator.

It is flat, with rows of `block` numbers: u, the current, then three rows for each state (its value y, its rate
dy/dt, and for a stiff state its decay −∂(dy/dt)/∂y), then any scratch rows. A model's kernel has `block` as a
constant, so LLVM can prove that the rows do not overlap and vectorises a loop that touches dozens of them.
"""

import threading
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.jit import inline

CURRENT_ROW, FIRST_STATE_ROW, ROWS_PER_STATE = 1, 2, 3
RATE, DECAY = 1, 2  # rows after the state's own
CACHE_LINE = 8  # numbers

_of_thread = threading.local()


def state_row(state: int) -> int:
    return FIRST_STATE_ROW + ROWS_PER_STATE * state


def workspace(size: int) -> Floats:
    """This thread's workspace, of at least `size` numbers, aligned to a cache line."""
    work = getattr(_of_thread, "work", None)
    if work is None or len(work) < size:
        padded = np.zeros(size + CACHE_LINE)
        work = _of_thread.work = padded[-(padded.ctypes.data // 8) % CACHE_LINE :][:size]
    return work


@inline
def load_block(work: Any, block: int, u: Any, states: Any, start: int, count: int) -> None:
    """Copy `count` points of u (point,) and states (state, point) into their rows."""
    first = np.uint64(start)  # unsigned indices spare the test for negative ones
    for i in range(np.uint64(count)):
        work[i] = u[first + i]
    for state in range(len(states)):
        row = np.uint64((FIRST_STATE_ROW + ROWS_PER_STATE * state) * block)
        for i in range(np.uint64(count)):
            work[row + i] = states[state, first + i]
