"""A solid at rest, which may be free to move."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_solver import SolidSolver
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.errors import SolverError, on_all_ranks
from polydg_mpi.terms.elasticity.form import ElasticForm

_DOUBTFUL, _LOST = 1e-3, 0.3


def solid_at_rest(simulation: Simulation, guess: Floats | None) -> Floats:
    """The (component, element, mode) solution. With a `guess`, the tolerance is relative to its error. Collective."""
    state, monitor, free = SolidState(simulation), simulation.monitor, simulation.free_motions
    with monitor.phase("assemble"):
        load = state.form.loads.at(0.0)
        force = free.balance(load.force)
    with monitor.phase("solve"):
        start = () if guess is None else state.parts(guess)
        u, excess = SolidSolver(state.form, simulation.strategy).solve(force, load.dilatation, start)
    _check_round_off(simulation, state.form, u - free.component(u), force)
    free.report(bool(simulation.model.exact))
    return state.levelled(state.joined(u, excess), 0.0)


def _check_round_off(simulation: Simulation, form: ElasticForm, u: Floats, force: Floats) -> None:
    """The work of the load is what is left of far larger terms where the body bends, or carries a stiff part along."""
    terms = np.einsum("eii,ei,ei->", form.matrix.diagonal, u, u), np.abs(np.einsum("ei,ei->e", u, force)).sum()
    whole, work = simulation.comm.sum(np.array(terms))
    doubt = np.finfo(float).eps * whole / work if work else 0.0
    cause = (
        "since the body is very slender, or is held by what is far softer than itself. Lower that contrast, or use "
        "fewer elements of a lower degree"
    )
    if doubt > _LOST:
        raise on_all_ranks(SolverError(f"round-off leaves no digit of {simulation.model.main}, {cause}"))
    if doubt > _DOUBTFUL:
        simulation.monitor.notice(
            f"Round-off may change {simulation.model.main} by up to {doubt:.0e} of its size, {cause}"
        )
