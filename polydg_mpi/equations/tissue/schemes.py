"""Which integrator each of tissue's schemes has."""

from collections.abc import Mapping

from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.eikonal.steps import EikonalSteps
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.multirate import steps as multirate
from polydg_mpi.equations.tissue.stepping import TissueSteps
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.settings import Time


def integrator_of(
    simulation: Simulation, time: Time, membranes: Mapping[int, Membrane], forcing: Mapping[str, Field]
) -> Integrator:
    """`membranes` is by material, and lacks those that have no cells."""
    if time.scheme == "multirate":
        if obstacle := multirate.obstacle(simulation.model, simulation.settings, membranes, bool(forcing)):
            raise on_all_ranks(InputError(f"SCHEME multirate is not for {obstacle}. Use SCHEME cn"))
        return multirate.MultirateSteps(simulation, time, membranes)
    if time.scheme == "eikonal":
        return EikonalSteps(simulation, time, membranes, forcing)
    return TissueSteps(simulation, time, membranes, forcing)
