"""What each of tissue's schemes can take, and its integrator."""

from collections.abc import Mapping

from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.eikonal import steps as eikonal
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.multirate import steps as multirate
from polydg_mpi.equations.tissue.stepping import TissueSteps
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings, Time


def require_scheme(
    model: Model, settings: Settings, membranes: Mapping[int, Membrane], forcing: Mapping[str, Field]
) -> None:
    """Refuse a problem that its scheme cannot take."""
    assert settings.time is not None
    if settings.time.scheme == "eikonal":
        eikonal.require_fitting(model, settings, forcing)
    if settings.time.scheme == "multirate" and (what := multirate.obstacle(model, settings, membranes, bool(forcing))):
        raise InputError(f"SCHEME multirate is not for {what}. Use SCHEME cn")


def integrator_of(
    simulation: Simulation, time: Time, membranes: Mapping[int, Membrane], forcing: Mapping[str, Field]
) -> Integrator:
    """`membranes` is by material, and lacks those that have no cells."""
    if time.scheme == "multirate":
        return multirate.MultirateSteps(simulation, time, membranes)
    if time.scheme == "eikonal":
        return eikonal.EikonalSteps(simulation, time, membranes)
    return TissueSteps(simulation, time, membranes, forcing)
