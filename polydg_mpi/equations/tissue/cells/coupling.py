"""Stiff states that are stepped together, and the sparse elimination of I − γ Δt J as a list of operations.

The workspace's scratch rows hold the entries of J, then the elimination's fill, then `VECTORS` vectors.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.equations.tissue.cells.workspace import state_row

SUBTRACT_PRODUCT, MULTIPLY, INVERT = range(3)  # on rows (a, b, c): a −= b c, a ·= b, a = 1/a
VECTORS = 4  # the first is the one that is solved for


class Plan(NamedTuple):
    """What the kernels take. An operation is its kind and three rows of the workspace."""

    states: Ints  # (member,)
    sizes: Floats  # (member,): against which a step's change is judged; infinite if any change will do
    entries: Ints  # (entry, 3): the row of the workspace, and the members of the rate and of the state
    fill: Ints  # (2,): the first row that is filled in, and the first vector's first row
    factorise: Ints  # (operation, 4)
    solve: Ints  # (operation, 4)


class Coupling:
    """`rows` maps (i, j) to the row to which the model writes ∂y_i'/∂y_j; the diagonal is always among them.
    `sizes` has the members as its keys, and for values those of `Plan.sizes`.

    Pivots stay on the diagonal, in Markowitz's order (Management Science 3, 1957). That is stable for Markov chains and
    for exchanges between compartments, whose matrices are diagonally dominant by columns once they are scaled.
    """

    def __init__(self, sizes: Mapping[int, float], pattern: Collection[tuple[int, int]], state_count: int) -> None:
        self.states, first = sorted(sizes), state_row(state_count)
        member = {state: place for place, state in enumerate(self.states)}
        pairs = sorted({*pattern, *((state, state) for state in sizes)})
        self.rows = {pair: first + place for place, pair in enumerate(pairs)}
        rows, left = dict(self.rows), set(pairs)
        factorise, pivots = [], []
        while left:
            lower, upper = ({k: list[int]() for k in self.states if (k, k) in left} for _ in range(2))
            for i, j in sorted(pair for pair in left if pair[0] != pair[1]):
                lower[j].append(i)
                upper[i].append(j)
            k = min((len(lower[k]) * len(upper[k]), k) for k in lower)[1]
            factorise.append((INVERT, rows[k, k], 0, 0))
            for i in lower[k]:
                factorise.append((MULTIPLY, rows[i, k], rows[k, k], 0))
                for j in upper[k]:
                    left.add((i, j))
                    target = rows.setdefault((i, j), first + len(rows))
                    factorise.append((SUBTRACT_PRODUCT, target, rows[i, k], rows[k, j]))
            pivots.append((k, lower[k], upper[k]))
            left = {pair for pair in left if k not in pair}

        x = {state: first + len(rows) + place for state, place in member.items()}
        solve = [(SUBTRACT_PRODUCT, x[i], rows[i, k], x[k]) for k, below, _ in pivots for i in below]
        for k, _, beside in reversed(pivots):
            solve += [(SUBTRACT_PRODUCT, x[k], rows[k, j], x[j]) for j in beside]
            solve.append((MULTIPLY, x[k], rows[k, k], 0))
        entries = [(row, member[i], member[j]) for (i, j), row in self.rows.items()]
        fill = [first + len(pairs), first + len(rows)]
        members, *tables = (np.array(part, np.int64) for part in (self.states, entries, fill, factorise, solve))
        self.plan = Plan(members, np.array([sizes[state] for state in self.states], float), *tables)
        self.scratch_rows = len(rows) + VECTORS * len(member)
