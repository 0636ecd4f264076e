"""A solid at rest, which may be free to move."""

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_solver import SolidSolver
from polydg_mpi.drive.solid_state import SolidState


def solid_at_rest(simulation: Simulation, guess: Floats | None) -> Floats:
    """The (component, element, mode) solution. With a `guess`, the tolerance is relative to its error. Collective."""
    state, monitor, free = SolidState(simulation), simulation.monitor, simulation.free_motions
    with monitor.phase("assemble"):
        load = state.form.loads.at(0.0)
        force = free.balance(load.force)
    with monitor.phase("solve"):
        start = () if guess is None else state.parts(guess)
        x = state.joined(*SolidSolver(state.form, simulation.strategy).solve(force, load.dilatation, start))
    free.report(bool(simulation.model.exact))
    return state.levelled(x, 0.0)
