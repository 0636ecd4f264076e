"""A finer discretisation of the same model, and what it costs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.accuracy.coefficients import split_at_jumps
from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.memory_need import footprint
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.subdivision import subdivide
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings
from polydg_mpi.space.polynomials import basis_size, basis_sizes

_MARGIN = 1.25  # on the memory that a run is thought to need
_FACTORISED = 100_000


class Obstacle(Exception):
    """Why the error cannot be estimated, or made smaller: a clause that ends with a remedy. All ranks raise it."""


class Refinement(NamedTuple):
    """How many `children` each (element,) is cut into, and their `degrees`."""

    children: Ints
    degrees: Ints

    def applied(self, part: Part, model: Model) -> tuple[Part, Ints, Ints]:
        """The finer part, also cut where the diffusion jumps, and its (element,) parents and degrees. Collective."""
        parents = np.arange(part.n_elements)
        if part.comm.any((self.children > 1).any()):
            part, parents = subdivide(part, self.children)
        for stiffness in model.stiffnesses:
            part, sources = split_at_jumps(part, stiffness, model.binder.start or 0.0)
            parents = parents[sources]
        return part, parents, self.degrees[parents]

    def work(self, part: Part) -> float:
        """That of one solve on the result, in units of about a second of one core. Collective.

        It is a count and not a clock, so that what is decided by it is the same on any machine and number of ranks.
        """
        d, comm = part.dimension, part.comm
        modes = basis_size(d, int(comm.max(self.degrees.max(initial=1))))
        elements = float(comm.sum(self.children.sum()))
        per_element = (modes**2 + 10 * d**2) * (0.5 if part.facts.simplicial else 1.0) * (0.4 if d == 2 else 1.0)
        return 0.02 + 6e-7 * (elements * per_element + 0.2 * modes * max(elements, part.facts.n_tiles))


def unchanged(simulation: Simulation) -> Refinement:
    degrees = simulation.space.degrees[: simulation.part.n_elements]
    return Refinement(np.ones_like(degrees), degrees)


def solver_for_steps(part: Part, degrees: Ints, settings: Settings, model: Model) -> str:
    """The solver for runs in time that only the estimate needs. In 2D, lasting factors soon pay for themselves."""
    small = part.dimension == 2 and total(part, basis_sizes(part.dimension)[degrees]) < _FACTORISED
    lasting = not (model.is_nonlinear or (settings.time and settings.time.is_auto))
    return "direct" if settings.solver == "direct" or (small and lasting) else "auto"


def simulation_on(part: Part, degrees: Ints, model: Model, settings: Settings, copies: float = 1.0) -> Simulation:
    """With these (element,) degrees and a monitor of its own, if `copies` times its memory are free. Collective."""
    settings = replace(settings, degree=int(part.comm.max(degrees.max(initial=1))))
    require_memory(part, model, settings, copies)
    return Simulation(part, model, settings, Monitor(), degrees)


def require_memory(part: Part, model: Model, settings: Settings, copies: float) -> None:
    """Raise an obstacle unless `copies` times the memory of such a run are free. Collective."""
    found = footprint(part, model, settings, written=False)
    if (needed := _MARGIN * copies * found.needed) > found.available:
        raise Obstacle(
            f"the next finer run needs about {needed / 1024:.2g} GB more memory on a node that has "
            f"{found.available / 1024:.2g} GB free. Give it more memory, or more nodes"
        )


def total(part: Part, values: Floats) -> float:
    """The sum over all ranks."""
    return float(part.comm.sum(np.sum(values, dtype=float)))
