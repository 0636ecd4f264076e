"""Chooses the integrator, and runs one with nothing recorded on the way."""

from collections.abc import Sequence
from typing import NamedTuple

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.drive.time_step.newmark import Newmark
from polydg_mpi.drive.time_step.runge_kutta import AutomaticSteps
from polydg_mpi.drive.time_step.theta_and_bdf import EqualSteps
from polydg_mpi.problem.settings import Time


class March(NamedTuple):
    """The (component, element, mode) unknowns at the end, and the times at which the steps ended."""

    x: Floats
    times: list[float]


def integrator_for(simulation: Simulation, time: Time) -> Integrator:
    if simulation.model.has_inertia:
        return Newmark(simulation, time)
    own = simulation.model.extension.integrator(simulation, time)
    return own or (AutomaticSteps if time.is_auto else EqualSteps)(simulation, time)


def march(simulation: Simulation, time: Time, like: Sequence[float] = ()) -> March:
    """Step from the initial values to the end. Automatic steps end at the times of `like`, if given. Collective."""
    integrator, times = integrator_for(simulation, time), list[float]()
    integrator.start()
    while not integrator.has_finished:
        if like and isinstance(integrator, AutomaticSteps):
            integrator.advance_to(like[len(times)])
        else:
            integrator.advance()
        times.append(integrator.time)
    integrator.check()
    return March(integrator.result(), times)
