"""The one interface of all cell models."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.equations.tissue.cells.coupling import Coupling
from polydg_mpi.equations.tissue.cells.user_functions import adapted
from polydg_mpi.equations.tissue.cells.workspace import CURRENT_ROW, DECAY, RATE, ROWS_PER_STATE, state_row, workspace
from polydg_mpi.errors import InputError

GATE = (0.0, 1.0)
CONCENTRATION = (1e-12, math.inf)  # above 0, since its logarithm is taken
UNBOUNDED = (-math.inf, math.inf)

_NUMPY_BLOCK = 8192


@dataclass(frozen=True, eq=False)
class CellModel:
    """The ionic current f(u, y) and the rates dy/dt = g(u, y) of the states y.

    `evaluate(work, u, states, start, count)` fills the workspace (see workspace.py) for `count` ≤ `block` points.
    """

    name: str
    parameters: dict[str, float]
    state_names: tuple[str, ...]
    initial_potential: float
    initial_states: Floats  # (state,)
    bounds: Floats  # (state, 2): the valid values
    stiff: Bools  # (state,): the model gives its decay, or its rows of the coupling's Jacobian
    potential_range: tuple[float, float]  # outside it, u has blown up
    units: str
    suggested_timestep: float
    per_capacitance: bool  # the current is a rate of u, so that f = C_m · current
    evaluate: Callable[[Floats, Floats, Floats, int, int], None] = field(repr=False)
    block: int = field(repr=False)
    scratch_rows: int = field(default=0, repr=False)
    spike_threshold: float = 0.0
    formulas: tuple[str, ...] | None = None  # the current, then each rate, as text
    cubic_form: Floats | None = field(default=None, repr=False)  # see excitable.py
    coupling: Coupling | None = field(default=None, repr=False)  # the stiff states that are stepped together
    conductivity_gain: float = 1.0  # multiplies the tissue's conductivities, so that a widened front keeps its speed
    clipped: bool = True  # integrators keep the gates within their bounds
    fingerprint: str = field(default="", repr=False)  # of a file's equations and values, under which checks are kept

    def __post_init__(self) -> None:
        count = len(self.state_names)
        for name, kind, shape in (
            ("initial_states", float, (count,)),
            ("bounds", float, (count, 2)),
            ("stiff", bool, (count,)),
        ):
            array = np.array(getattr(self, name), kind).reshape(shape)
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def linearly_implicit(self) -> bool:
        """Whether the semi-implicit and quasi-implicit schemes apply."""
        return self.cubic_form is not None

    @cached_property
    def state_table(self) -> Floats:
        """(state, 4): the limits that integrators enforce, the number among the stiff states or −1, and 1 if coupled.

        Only states bounded on both sides are clipped. A negative concentration is a blow-up, and must show as one.
        """
        limits = np.where(np.isfinite(self.bounds).all(axis=1, keepdims=True) & self.clipped, self.bounds, UNBOUNDED)
        coupled = np.isin(np.arange(len(limits)), self.coupling.states if self.coupling else [])
        return np.column_stack([limits, np.where(self.stiff, np.cumsum(self.stiff) - 1, -1), coupled])

    def blocks(self, u: Floats, states: Floats) -> Iterator[tuple[Floats, int, int]]:
        """Evaluate block after block, and yield the workspace, the first point and the number of points."""
        u, states = np.ascontiguousarray(u, float), np.ascontiguousarray(states, float)
        if u.ndim != 1 or states.shape != (len(self.state_names), len(u)):
            raise ValueError(
                f"{self.name} takes u (point,) and states ({len(self.state_names)}, point), "
                f"not {u.shape} and {states.shape}"
            )
        work = workspace((state_row(len(states)) + self.scratch_rows) * self.block)
        for start in range(0, len(u), self.block):
            count = min(self.block, len(u) - start)
            self.evaluate(work, u, states, start, count)
            yield work, start, count

    def current(self, u: Floats, states: Floats) -> Floats:
        """The ionic current (point,) for u (point,) and states (state, point)."""
        current = np.empty(len(u))
        for work, start, count in self.blocks(u, states):
            current[start : start + count] = work[CURRENT_ROW * self.block :][:count]
        return current

    def rates(self, u: Floats, states: Floats) -> tuple[Floats, Floats]:
        """The ionic current (point,) and dy/dt (state, point)."""
        current, rates = np.empty(len(u)), np.empty(np.shape(states))
        for work, start, count in self.blocks(u, states):
            rows = _rows(work, len(rates), self.block, count)
            current[start : start + count] = rows[CURRENT_ROW]
            rates[:, start : start + count] = rows[state_row(0) + RATE :: ROWS_PER_STATE]
        return current, rates

    @classmethod
    def from_functions(
        cls,
        name: str,
        current: Callable[..., Any],
        *,
        initial_potential: float,
        suggested_timestep: float,
        states: Mapping[str, tuple[float, Callable[..., Any]]] | None = None,
        gates: Mapping[str, tuple[float, Callable[..., Any]]] | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        per_capacitance: bool = False,
        potential_range: tuple[float, float] = (-1000.0, 1000.0),
        spike_threshold: float = 0.0,
        units: str = "the model's own",
    ) -> "CellModel":
        """A model from NumPy functions, each called with u and then every state: first `states`, then `gates`.

        A function whose parameters all have the names of u and the states gets those, in any order.
        `states` maps a name to its initial value and the function for dy/dt. `gates` maps a name to its initial value
        and a function that returns (y_∞, τ), for dy/dt = (y_∞ − y)/τ.
        """
        states, gates, bounds = dict(states or {}), dict(gates or {}), dict(bounds or {})
        names = (*states, *gates)
        if len({"u", *names}) <= len(names):
            raise InputError(f"cell model {name}: the names u, {', '.join(names)} repeat. Give each state its own")
        if strangers := sorted(set(bounds) - set(names)):
            raise InputError(f"cell model {name}: bounds for {', '.join(strangers)}, which is no state. Mend the name")
        limits = [bounds.get(state, GATE if state in gates else UNBOUNDED) for state in names]
        for (state, pair), (low, high) in zip((states | gates).items(), limits):
            if not (isinstance(pair, Sequence) and len(pair) == 2 and callable(pair[1])):
                raise InputError(f"cell model {name}: {state} needs a pair (initial value, function). Give both")
            if not low <= pair[0] <= high:
                raise InputError(
                    f"cell model {name}: {state} starts at {pair[0]:g}, outside [{low:g}, {high:g}]. "
                    "Mend the value or the bounds"
                )
        initial = [value for value, _ in (*states.values(), *gates.values())]
        functions = [function for _, function in (*states.values(), *gates.values())]
        stiff, start_values = (
            [state in gates for state in names],
            dict(zip(("u", *names), [initial_potential, *initial])),
        )
        current = adapted(current, start_values, f"cell model {name}: the current", False)
        functions = [adapted(f, start_values, f"cell model {name}: {s}", s in gates) for s, f in zip(names, functions)]

        def evaluate(work: Floats, u: Floats, values: Floats, start: int, count: int) -> None:
            rows = _rows(work, len(names), _NUMPY_BLOCK, count)
            arguments = (u[start : start + count], *values[:, start : start + count])
            rows[CURRENT_ROW] = current(*arguments)
            for state, function in enumerate(functions):
                row = state_row(state)
                rows[row] = arguments[1 + state]
                if stiff[state]:
                    steady, time_constant = function(*arguments)
                    rows[row + DECAY] = 1 / time_constant
                    rows[row + RATE] = (steady - rows[row]) * rows[row + DECAY]
                else:
                    rows[row + RATE] = function(*arguments)

        return cls(
            name=name,
            parameters={},
            state_names=names,
            initial_potential=float(initial_potential),
            initial_states=np.array(initial),
            bounds=np.array(limits),
            stiff=np.array(stiff),
            potential_range=potential_range,
            units=units,
            suggested_timestep=suggested_timestep,
            per_capacitance=per_capacitance,
            evaluate=evaluate,
            block=_NUMPY_BLOCK,
            spike_threshold=spike_threshold,
        )


def _rows(work: Floats, state_count: int, block: int, count: int) -> Floats:
    """The workspace as a view (row, point)."""
    return work[: state_row(state_count) * block].reshape(-1, block)[:, :count]
