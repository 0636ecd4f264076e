"""Biot's equations, in the form that the integrators advance. The fluid content ζ is the one component with a mass:

    ζ′ + K p = g,    ζ = S p + αᵀ D(u),    A u + Dᵀ(π − α p) = f,    D(u) = Λ⁻¹π.

D(u) has one degree less than p, which is what keeps the pressure from oscillating between elements. So the highest
modes of p change no volume, and S gives them the storage α²/(λ + 2μ) that they have in a column. That changes no order
of convergence, and makes a column obey the discrete heat equation. All is collective.
"""

from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.layer_limiter import without_overshoot
from polydg_mpi.drive.null_space import NullSpace
from polydg_mpi.drive.semidiscrete import STALE, Semidiscrete
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_solver import SolidSolver, prefers_factors, saddle_of
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.problem.solid_equation import stacked
from polydg_mpi.solvers.local_blocks import times_blocks
from polydg_mpi.solvers.saddle import Pores, SaddleSolver
from polydg_mpi.solvers.systems import Coupling
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.terms.coefficients import divergence
from polydg_mpi.terms.elasticity.moduli import weighted_mass
from polydg_mpi.terms.load_in_time import Step
from polydg_mpi.terms.loads import volume_load

_UNDRAINED = 1e-7  # of the time in which the fastest element drains


class Consolidation(Semidiscrete):
    """The row of p holds the definition of ζ, and the last row, that of ζ, the balance of mass."""

    def __init__(self, simulation: Simulation, steps_vary: bool = False) -> None:
        super().__init__(simulation, steps_vary)
        self._state, space, count = SolidState(simulation), simulation.space, simulation.part.n_elements
        self._form = form = self._state.form
        assert form.solid.fluid is not None
        self._fluid, self._free, self._peaks = form.solid.fluid, simulation.free_motions, np.zeros(len(self.mass))
        self._flow, self._row = simulation.operators[self._fluid.pressure], space.dimension
        with simulation.comm.together():
            storage = weighted_mass(space, self._fluid.storage)
        self._column = form.coupling[:, 0, 0] ** 2 / (form.moduli.normal[:count] + form.moduli.excess[:, 0, 0])
        is_highest = space.in_use & (np.arange(space.size) >= form.moduli.in_use[:count].sum(axis=1)[:, None])
        blocks = storage.dense(space.size) + (self._column[:, None] * is_highest)[:, None] * np.eye(space.size)
        self._pores = Pores(self._flow.form(simulation.start).matrix, form.coupling, blocks, simulation.modes)
        self._system, self._built, self._sizes = saddle_of(form, self._pores), 0.0, self._peaks
        self._saddle_solver: SaddleSolver | None = None
        self._require_level(storage.scalars)

    def _require_level(self, storage: Floats) -> None:
        """On a sealed piece without storage, a constant pressure must push on some free face."""
        simulation, form = self.simulation, self._form
        assert form.divergence is not None
        sealed = NullSpace(simulation.space, simulation.pieces[self._fluid.pressure], [self._pores.matrix])
        constant = form.coupling[:, :, 0] * simulation.space.root_volumes[:, None]
        pushes = (form.divergence.transposed(constant) ** 2).sum(axis=1) * simulation.part.widths**2
        pushes, sizes, stored = map(sealed.sum_by_piece, (pushes, (constant**2).sum(axis=1), storage))
        if (sealed.pieces & (stored == 0) & (pushes <= 1e-12 * sizes)).any():
            name = self._fluid.pressure
            message = (
                f"nothing fixes the level of {name}: a piece of the mesh is sealed, cannot swell, and has no storage. "
                f"Drain it, as in DIRI tag {name} = 0, or give it a storage"
            )
            raise on_all_ranks(InputError(message))

    def start(self, x: Floats, time: float) -> None:
        """A given u is kept; else it is in equilibrium with a given p. With neither, the loads act undrained."""
        simulation, model, form, state = self.simulation, self.simulation.model, self._form, self._state
        u, _, pressure = state.parts(x)
        if (names := model.parts[model.main])[0] in model.initial and simulation.norm(u):
            dilatation = divergence(stacked([model.initial[name] for name in names]), simulation.part.facts)
            with simulation.comm.together():
                dilatation_modes = volume_load(simulation.space, dilatation, time)[:, : form.moduli.size]
            x[:] = state.joined(u, times_blocks(form.moduli.excess, dilatation_modes), pressure)
            x[-1] = self._content(dilatation_modes, pressure)
        elif simulation.norm(pressure) and names[0] not in model.initial:
            assert form.divergence is not None
            simulation.monitor.info(f"{model.main} starts in equilibrium with the initial pressure and the loads")
            load, pushed = form.loads.at(time), form.divergence.transposed(times_blocks(form.coupling, pressure))
            force = self._free.balance(load.force, time) + pushed
            u, excess = SolidSolver(form, simulation.strategy).solve(force, load.dilatation)
            x[:] = state.joined(u, excess, pressure)
            x[-1] = self._content(form.divergence.apply(u) + load.dilatation, pressure)
        else:
            x[-1] = self._content(np.zeros((len(u), form.moduli.size)), pressure)
            self._respond_undrained(x, time)
        self._free.report(model.has_exact(model.main))

    def _respond_undrained(self, x: Floats, time: float) -> None:
        """A step so short that no fluid moves."""
        span, stored = self.simulation.settings.time, self._pores.storage[:, 0, 0] + self._column
        assert span is not None
        rates = np.einsum("eii->ei", self._pores.matrix.diagonal).max(axis=1)[stored > 0] / stored[stored > 0]
        fastest = max(self.simulation.comm.max(rates.max(initial=0.0)), 1 / (span.stop - span.start))
        shift, residual = self.mass * fastest / _UNDRAINED, self.load(time) - self.linear(x, time)
        if self.simulation.norm(residual[:-1]):
            x += self.solve(residual, x, time, shift)

    def _content(self, dilatation: Floats, pressure: Floats) -> Floats:
        return times_blocks(self._pores.storage, pressure) + times_blocks(
            self._form.coupling.swapaxes(1, 2), dilatation
        )

    def linear(self, x: Floats, time: float) -> Floats:
        parts, self._system.step = self._state.parts(x), 0.0
        image = self._state.joined(*self._system.apply(parts))
        image[self._row] += x[-1]
        image[-1] = self._pores.matrix.apply(parts[2])
        return image

    def load(self, when: float | Step) -> Floats:
        time = when.time if isinstance(when, Step) else when
        load = self._form.loads.at(time)
        displaced = times_blocks(self._form.coupling.swapaxes(1, 2), load.dilatation)
        out = self._state.joined(self._free.balance(load.force, time), -load.dilatation, displaced)
        out[-1] = self._flow.load(when)
        return out

    def solve(
        self,
        b: Floats,
        guess: Floats,
        time: float,
        shift: Floats,
        usual: Floats | None = None,
        blocks: Floats | None = None,
        guessed: bool = False,
        groups: list[list[int]] | None = None,
    ) -> Floats:
        if self._steps_vary:  # only automatic steps ask for `inflows`
            self._sizes = self.simulation.norms(guess) + self.simulation.negligible_norms(guess)
        self._system.step = 0.0  # in a long step the flow's term is far larger than the forces that decide u
        return self._change(
            b, self._system.apply(self._state.parts(guess)), shift, guessed * self.simulation.strategy.reduction
        )

    def damped(self, b: Floats, time: float, shift: Floats) -> Floats:
        return self._change(b, [], shift, 1e-3)

    def _change(self, b: Floats, whole: list[Floats], shift: Floats, reduction: float) -> Floats:
        """ζ is eliminated, which leaves the symmetric system of solvers/saddle.py. `whole` is as for its solver."""
        simulation, state, system = self.simulation, self._state, self._system
        assert self._form.divergence is not None
        system.step = step = 1 / float(simulation.comm.max(shift[-1].max(initial=0.0)))
        if self._saddle_solver is None or not self._built / STALE <= step <= self._built * STALE:
            direct = prefers_factors(simulation.part, simulation.strategy.kind, simulation.n_dofs, lasting=True)
            self._saddle_solver, self._built = (
                SaddleSolver(system, simulation.strategy, direct, self._saddle_solver),
                step,
            )
        right = state.parts(b)
        right[2] = right[2] - step * b[-1]
        u, excess, pressure = self._saddle_solver.solve(right, whole or right, reduction)
        change = state.joined(u, excess, pressure)
        change[-1] = b[self._row] + self._content(self._form.divergence.apply(u), pressure)
        return change

    def levelled(self, x: Floats, time: float) -> Floats:
        """Without free rigid motions, and with a pressure that does not overshoot beside a thin layer."""
        x = self._state.levelled(x, time).copy()
        x[self._row] = without_overshoot(self._flow.form(time), self._lattice, x[self._row], time)
        return x

    @cached_property
    def _lattice(self) -> Lattice:
        return self.simulation.lattice()

    def inflows(self) -> Floats:
        """(component,) the largest sizes so far. What has decayed to a hundredth of them needs no more digits."""
        self._peaks = np.maximum(self._peaks, self._sizes)
        return self._peaks

    def settle(self, x: Floats, time: float) -> None:
        """Every stage meets the constraints, and so does each combination of stages."""

    def conserve(self, change: Floats, shift: Floats, supply: Floats, start: float, end: float) -> None:
        """The solver's tolerance is left in the balance of mass."""

    def floating_constraints(self, time: float) -> list[int]:
        """None, since a pressure whose level is free has been refused."""
        return []

    def couplings(self, time: float) -> list[Coupling]:
        """That of the flow alone."""
        return [Coupling(self._pores.matrix, {len(self.mass) - 1: 1.0}, {self._row: 1.0})]

    def fastest_growth(self, time: float) -> float:
        return 0.0
