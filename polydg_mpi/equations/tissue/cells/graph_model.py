"""A cell model from a graph of its rates: each state gets the kind of step that it needs, and the model its step."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.coupling import Coupling
from polydg_mpi.equations.tissue.cells.graph import Graph
from polydg_mpi.equations.tissue.cells.graph_kernel import compiled
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.reference_beat import reference_beat
from polydg_mpi.equations.tissue.cells.step_check import StepCheck
from polydg_mpi.equations.tissue.cells.stiffness import coupled_states
from polydg_mpi.equations.tissue.cells.workspace import CURRENT_ROW, DECAY, RATE, state_row
from polydg_mpi.io.generated_code import remembered

_USUAL_STEP = 0.01  # ms
_BLOCK = 520


def graph_model(graph: Graph, rates: Sequence[int], values: Floats, poles: Floats, **facts: Any) -> CellModel:
    """The model with these nodes for du/dt and each dy/dt, in ms, and these values (parameter,) in the graph.

    `facts` are the fields of `CellModel` that describe it. Its suggested step is the first of 0.01 and its halves that
    follows a stiff solver; 0.01 if none does, for which `StepCheck` then has a warning.
    """
    count = len(rates) - 1
    described = graph.nodes, rates, values.tolist(), facts["initial_potential"], facts["initial_states"].tolist()
    fingerprint = hashlib.sha256(repr((described, facts["units"])).encode()).hexdigest()
    linear = np.array([graph.is_linear(rate, 1 + state) for state, rate in enumerate(rates[1:])], bool)
    uses = np.array([[1 + state in graph.inputs[rate] for state in range(count)] for rate in rates[1:]], bool)
    results = {CURRENT_ROW: graph("neg", rates[0])} | {state_row(s) + RATE: rates[1 + s] for s in range(count)}
    zero = graph.number(0)
    diagonal = {s: graph.derivatives([rates[1 + s]], 1 + s)[0] for s in range(count) if linear[s]}
    decays = {state: zero if slope is None else graph("neg", slope) for state, slope in diagonal.items()}

    def build(members: list[int], sizes: list[float]) -> CellModel:
        rows = results | {state_row(state) + DECAY: node for state, node in decays.items() if state not in members}
        slopes = {
            (i, j): slope
            for j in members
            for i, slope in zip(members, graph.derivatives([rates[1 + i] for i in members], 1 + j))
            if slope is not None
        }
        # J holds however far a state moves on which it does not depend.
        curved = {variable - 1 for slope in slopes.values() for variable in graph.inputs[slope]}
        limits = {state: size if state in curved else np.inf for state, size in zip(members, sizes)}
        coupling = Coupling(limits, slopes, count) if members else None
        if coupling:
            rows |= {row: slopes.get(pair, zero) for pair, row in coupling.rows.items()}
        return CellModel(
            stiff=linear | np.isin(np.arange(count), members),
            suggested_timestep=_USUAL_STEP,
            per_capacitance=True,
            evaluate=compiled(graph, rows, values, poles, _BLOCK),
            block=_BLOCK,
            scratch_rows=coupling.scratch_rows if coupling else 0,
            coupling=coupling,
            clipped=False,
            fingerprint=f"{fingerprint} {members}",
            **facts,
        )

    def analyse() -> tuple[list[int], list[float]]:
        """The coupled states, and the largest size of each along the beat."""
        members = coupled_states(plain, uses, beat())
        largest = abs(beat().values[1:][members]).max(axis=1)
        return members, np.where(beat().failed | (largest == 0), np.inf, largest).tolist()

    plain = build([], [])
    beat = cache(lambda: reference_beat(plain))
    members, sizes = remembered(f"coupled {fingerprint}", analyse)
    model = build(members, sizes) if members else plain
    return replace(model, suggested_timestep=StepCheck(model, beat=beat).working_step(_USUAL_STEP) or _USUAL_STEP)
