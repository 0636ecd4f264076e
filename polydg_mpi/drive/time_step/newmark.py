"""Equal steps for M ü + C u̇ + K u = F, by Newmark's method with γ = ½:

    u⁺ = u + Δt v + Δt² ((½ − β) a + β a⁺),    v⁺ = v + Δt (a + a⁺)/2,    M a⁺ + C v⁺ + K u⁺ = F⁺.

β = 0 is leapfrog, which needs no solver, and Δt < 2/√λ for the largest eigenvalue λ of M⁻¹K. β = ¼ is always stable.
Without C and F, both keep the energy ½ v·Mv + ½ u·Ku + ½ (β − ¼) Δt² a·Ma. Hughes, The Finite Element Method (1987),
chapter 9.
"""

from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_solver import SolidSolver
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.drive.time_step.oscillator import Oscillator
from polydg_mpi.errors import SolverError, on_all_ranks
from polydg_mpi.problem.settings import Time
from polydg_mpi.solvers.interleaving import interleaved, separated
from polydg_mpi.solvers.local_blocks import LocalBlocks

MOTIONS = ("displacement", "velocity", "acceleration")


class Newmark(Integrator):
    """`motion` holds u, v and a, each (element, mode · axis). An `oscillator` of the same simulation may be shared.

    The step is checked unless it is known that it `is_stable`.
    """

    def __init__(
        self, simulation: Simulation, span: Time, oscillator: Oscillator | None = None, is_stable: bool = False
    ) -> None:
        super().__init__(simulation, span)
        self.oscillator, self.beta = oscillator or Oscillator(simulation), 0.25 * (span.scheme == "newmark")
        if not is_stable:
            self.oscillator.require_stable(span)
        self.motion: list[Floats] = []
        self._first_energy: float | None = None
        self._origin = 0, span.start  # the count and the time from which the steps are equal
        self._steps = 0  # the count at the end, once they are planned

    @property
    def has_finished(self) -> bool:
        return self.count >= self._steps > 0

    def start(self) -> None:
        """The first acceleration comes from the equation."""
        (u, v), oscillator = self.oscillator.initial, self.oscillator
        self._set(u, v, oscillator.inverse_mass.apply(oscillator.unbalanced(u, v, self.time, self.length)))

    def _set(self, *motion: Floats) -> None:
        self.motion, self.levels = list(motion), [separated(motion[0], self.simulation.part.dimension)]

    def _plan(self, until: float) -> None:
        """Choose the steps that remain. Automatic ones meet the multiples of `until`, if those divide the interval."""
        span, rest = self.span, self.span.stop - self.time
        if span.is_auto:
            stretches = rest / (until - self.time)
            stretches = round(stretches) if stretches > 1 and abs(stretches - round(stretches)) < 1e-6 else 1
            count = stretches * max(ceil(rest / stretches / self.oscillator.longest_step(span) - 1e-6), 1)
            self._origin, self._steps, self.length = (self.count, self.time), self.count + count, rest / count
        else:
            self._steps, self.length = span.steps, span.actual_step

    def advance(self, until: float = np.inf) -> None:
        if not self._steps:
            self._plan(until)
        if self._first_energy is None:
            self._first_energy = self.energy()
        (u, v, a), length, oscillator = self.motion, self.length, self.oscillator
        self.count += 1
        self.time = self._origin[1] + (self.count - self._origin[0]) * length
        self.time = min(self.time, self.span.stop)  # round-off must not put a checkpoint after the end
        if self.beta == 0:
            midway = v + length / 2 * a
            u = u + length * midway
            momentum = oscillator.mass.apply(midway) + length / 2 * oscillator.unbalanced(u, None, self.time, length)
            v = self._explicit_inverse.apply(momentum)
            a = 2 / length * (v - midway)
        else:  # the solver finds only the difference from a constant acceleration
            u, v = u + length * v + length**2 / 2 * a, v + length * a
            residual = oscillator.unbalanced(u, v, self.time, length) - oscillator.mass.apply(a)
            whole, reduction = oscillator.mass.apply(u) / (self.beta * length**2), self.simulation.strategy.reduction
            change = self._solver.correction(residual, self.simulation.norm(u), whole, reduction)
            u, v, a = u + change, v + 2 / length * change, a + 4 / length**2 * change
        self._set(u, v, a)

    @cached_property
    def _explicit_inverse(self) -> LocalBlocks:
        return (self.oscillator.mass + self.oscillator.damping.times(self.length / 2)).inverse()

    @cached_property
    def _solver(self) -> SolidSolver:
        return SolidSolver(self.oscillator.form, self.simulation.strategy, self.oscillator.stepping_mass(self.length))

    def energy(self) -> float:
        """The discrete energy, in which held faces count as held at 0."""
        (u, v, a), oscillator = self.motion, self.oscillator
        kinetic, correction = (np.vdot(w, oscillator.mass.apply(w)) for w in (v, a))
        twice = kinetic + np.vdot(u, oscillator.stiffness(u)) + (self.beta - 0.25) * self.length**2 * correction
        return float(self.simulation.comm.sum(twice)) / 2

    def check(self) -> None:
        """A given penalty may be too small. Some modes then have a negative energy, and grow whatever the step."""
        if penalty := self.simulation.settings.penalty:
            u, diagonal = self.motion[0], self.oscillator.form.matrix.diagonal
            terms = np.vdot(u, self.oscillator.stiffness(u)), np.einsum("eii,ei,ei->", diagonal, u, u)
            potential, size = self.simulation.comm.sum(np.array(terms))
            if not potential >= -1e-10 * abs(size):
                remedy = f"PENALTY {penalty:g} is too small for this mesh: use PENALTY auto, or raise it"
                raise on_all_ranks(SolverError(f"the solution blew up by t = {self.time:.6g}. {remedy}"))
        super().check()

    def result(self) -> Floats:
        return self.levels[0]

    def state(self, name: str) -> Floats:
        if name in MOTIONS:
            return separated(self.motion[MOTIONS.index(name)], self.simulation.part.dimension)
        return super().state(name)

    def facts(self) -> dict[str, Any]:
        explicit = {} if self.beta else {"stable_step": self.oscillator.stability[0]}
        if any(not datum.is_zero for support in self.oscillator.form.solid.supports for datum in support.displacement):
            return explicit  # the energy would hold the penalty of those values
        return explicit | {"energy": {"start": self._first_energy, "end": self.energy()}}

    def save(self, archive: Archive) -> None:
        archive.header |= {"step": self.count, "waves": [self.time, self.length, *self._origin, self._first_energy]}
        archive.functions += [own for part in self.motion for own in separated(part, self.simulation.part.dimension)]

    def restore(self, archived: Archived) -> None:
        self.count = archived.header["step"]
        self.time, self.length, count, time, self._first_energy = archived.header["waves"]
        self._set(*(interleaved(archived.functions(self.simulation.part.dimension)) for _ in MOTIONS))
        self._origin, remaining = (count, time), (self.span.stop - self.time) / self.length
        if abs(remaining - round(remaining)) < 1e-6:  # else the stop time has changed, and the steps are planned anew
            self._steps = self.count + round(remaining)
