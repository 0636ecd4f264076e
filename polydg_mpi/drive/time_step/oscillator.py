"""The waves of a solid after discretisation in space, M ü + C u̇ + K u = F, and the steps that they allow."""

from contextlib import nullcontext
from functools import cached_property
from itertools import chain
from math import floor, log10

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.drive.time_step.wave_steps import accurate_step, data_frequency, largest_eigenvalue
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.problem.settings import Time
from polydg_mpi.solvers.local_blocks import LocalBlocks
from polydg_mpi.solvers.repeated import fastest_product
from polydg_mpi.terms.elasticity.boundary import dashpots
from polydg_mpi.terms.elasticity.moduli import weighted_mass
from polydg_mpi.terms.elasticity.sources import sources_of

STABLE_SHARE = 0.97
"""Of the limit, which Lanczos' method approaches from above."""


class Oscillator:
    """M, C, K and F on a simulation, for any steps. Vectors are (element, mode · axis). All is collective."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.state, space, span = (
            simulation,
            SolidState(simulation),
            simulation.space,
            simulation.settings.time,
        )
        self.form, d = self.state.form, space.dimension
        assert self.form.solid.inertia is not None and span is not None
        self._inertia = inertia = self.form.solid.inertia
        weights = [inertia.density.map(lambda rho, zeta, k=k: rho * zeta**k, inertia.damping) for k in range(3)]
        with simulation.comm.together():
            self.mass, friction, self._spring = (weighted_mass(space, weight).interleaved(d) for weight in weights)
            self.damping = friction.times(2) + dashpots(space, self.form.solid)
        self.inverse_mass, self._span, self._product = self.mass.inverse(), span, fastest_product(self.form.matrix)
        self.sources = sources_of(space, self.form.solid, span.start, span.stop - span.start)

    def stiffness(self, u: Floats, time: float | None = None) -> Floats:
        """K u, with the held values of this time in the divergence, or else with 0 for them."""
        image, form = self._product(u), self.form
        if form.divergence is not None:
            image += form.divergence.transposed(form.excess_stress(u, None if form.loads.is_zero else time))
        if not self._inertia.damping.is_zero:
            image += self._spring.apply(u)
        return image

    def stepping_mass(self, length: float) -> LocalBlocks:
        """4M/Δt² + 2C/Δt, and the part of K that the form lacks: what an implicit step adds to the form."""
        return self.mass.times(4 / length**2) + self.damping.times(2 / length) + self._spring

    def unbalanced(self, u: Floats, v: Floats | None, time: float, length: float) -> Floats:
        """F − C v − K u, or without a v, F − K u; for steps of this length."""
        force = self.stiffness(u, time)
        np.negative(force, out=force)
        if not self.form.loads.is_zero:
            force += self.form.loads.at(time).force
        if v is not None:
            force -= self.damping.apply(v)
        with self.simulation.comm.together() if self.sources else nullcontext():
            for source in self.sources:
                source.add_to(force, time, length)
        return force

    @cached_property
    def initial(self) -> tuple[Floats, Floats]:
        """u and v at the start."""
        model, start = self.simulation.model, self._span.start
        displacement = [model.initial.get(name, model.binder.zero) for name in model.components]
        return self.state.projected(displacement, start), self.state.projected(self._inertia.velocity, start)

    @cached_property
    def stability(self) -> tuple[float, str]:
        """The longest step of leapfrog, and the place that sets it."""
        part = self.simulation.part
        largest = largest_eigenvalue(part, self.form.in_use, self.stiffness, self.inverse_mass.apply)
        rates = np.einsum("eii->ei", self.form.matrix.diagonal).max(axis=1) / self.mass.scalars
        candidates = [(rates[element], part.centroids[element].tolist()) for element in np.argsort(rates)[-1:]]
        centre = max(chain(*part.comm.allgather(candidates)))[1]
        return 2 / largest**0.5, f"({', '.join(f'{x:.4g}' for x in centre)})"

    @cached_property
    def frequency(self) -> float:
        """The angular frequency that stands for the loads and the initial values."""
        simulation, inertia = self.simulation, self._inertia
        formulas = [formula for datum in self.form.solid.loads for formula in datum.expressions]
        formulas += [load.history for load in inertia.point_loads] + [wave.history for wave in inertia.incident_waves]
        with simulation.comm.together():
            found = [data_frequency(formulas, simulation.part.facts.places, self._span)]
        for start in self.initial:  # Rayleigh's quotient
            strain, kinetic = simulation.comm.sum(
                np.array([self.form.moduli.energies(start).sum(), np.vdot(start, self.mass.apply(start))])
            )
            found.append(np.sqrt(max(strain, 0) / kinetic) if kinetic else 0.0)
        return float(max(found))

    def longest_step(self, span: Time) -> float:
        """The longest automatic step that is accurate and, if explicit, stable."""
        if span.scheme == "newmark":
            return accurate_step(self.frequency, span, False)
        return min(accurate_step(self.frequency, span, True), STABLE_SHARE * self.stability[0])

    def require_stable(self, span: Time) -> None:
        """Refuse equal explicit steps that are too long."""
        if span.scheme != "newmark" and not span.is_auto and span.actual_step > 0.995 * self.stability[0]:
            limit, place = STABLE_SHARE * self.stability[0], self.stability[1]
            unit = 10.0 ** (floor(log10(limit)) - 2)
            message = (
                f"the time step {span.actual_step:.6g} is unstable: the elements near {place} allow "
                f"{floor(limit / unit) * unit:.3g}. Use that or less, or leave TIMESTEP out, or use SCHEME newmark"
            )
            raise on_all_ranks(InputError(message))
