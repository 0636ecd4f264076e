"""The equations in space that time schemes advance: m u_t + (A x)₀ + N = F₀, and in the bidomain also (A x)₁ = F₁.

Unknowns x are (field, element, mode): u, and in the bidomain φ_e. N is the ionic current. All is collective.
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.operators.terms import Step
from polydg_mpi.physics.floating import NOTICEABLE, Floating
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import CoupledSystem, System


class Evolution:
    """One unknown: the heat and monodomain equations. `mass` is m, (element,)."""

    fields = 1

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.operators = simulation, list(simulation.operators.values())
        membranes = simulation.model.membranes
        table = {tag: membrane.chi * membrane.cm for tag, membrane in membranes.items()}
        self.mass = simulation.per_element(table) if membranes else np.ones(simulation.part.n_elements)
        self.varies_in_time = any(operator.varies_in_time for operator in self.operators)
        self._solver: LinearSolver | None = None
        self._solver_for: list[BlockMatrix] = []
        self._floating: list[tuple[BlockMatrix, Floating]] = []

    def matrices(self, time: float) -> list[BlockMatrix]:
        return [operator.form(time).matrix for operator in self.operators]

    def floating_at(self, time: float) -> Floating:
        """The pieces that nothing holds or drains at this time."""
        matrices = [operator.form(time).matrix for operator in self.operators]
        for matrix, floating in self._floating:
            if matrix is matrices[-1]:
                return floating
        self._floating = [*self._floating[-1:], (matrices[-1], floating := Floating(self.simulation.space, matrices))]
        return floating

    def apply(self, x: Floats, time: float) -> Floats:
        return self.matrices(time)[0].apply(x[0])[None]

    def load(self, step: Step) -> Floats:
        return self.operators[0].load(step)[None]

    def potentials(self, x: Floats) -> list[Floats]:
        """What each operator acts on."""
        return [x[0]]

    def named(self, x: Floats, time: float) -> dict[str, Floats]:
        return {"u": x[0]}

    def settle(self, x: Floats, time: float) -> None:
        """Make the other unknowns agree with u."""

    def solve(
        self,
        b: Floats,
        time: float,
        shifts: tuple[Floats, Floats],
        extra: Floats | None,
        scale: float,
        guessed: bool = False,
    ) -> Floats:
        """With the first (element,) shift of the u rows. The second is the usual one, which preconditioners get."""
        matrices = self.matrices(time)
        if self._solver is None or matrices != self._solver_for:
            self._solver, self._solver_for = None, matrices
            self._solver = LinearSolver(
                self._system(matrices, shifts[1]), self.simulation.modes, self.simulation.strategy
            )
        self._solver.system.shift, self._solver.system.extra = shifts[0], extra
        return self._solver.solve(b, scale, guessed)

    def conserve(self, change: Floats, shift: Floats, supply: Floats, start: float, end: float) -> None:
        """Make ∫ shift · change = ∫ supply to round-off, on each piece that is insulated at both ends of a step."""
        if self.simulation.model.membranes:
            return
        before, closed, part = self.floating_at(start), self.floating_at(end), self.simulation.part
        if closed.any:
            missing = closed.totals(supply - shift[:, None] * change[:, :1]) * before.pieces
            closed.add_constants(change, missing / part.sum_by_piece(shift * part.element_volumes))

    def refresh(self, elements: Ints) -> None:
        """The degrees have changed, and with them the blocks of these elements."""
        if self._solver is not None and not self.varies_in_time:
            self._solver.refresh(elements)

    def _system(self, matrices: list[BlockMatrix], shift: Floats) -> System:
        return System(matrices[0], shift)


class BidomainEvolution(Evolution):
    """A x = (A_i φ_i, A_i φ_i + A_e φ_e), which is symmetric in (u, φ_e). The second row is the total current."""

    fields = 2

    def __init__(self, simulation: Simulation) -> None:
        super().__init__(simulation)
        self._pinned: list[BlockMatrix] = []
        self._elliptic: LinearSolver | None = None
        self.incompatibility = 0.0

    @property
    def floating(self) -> Floating:
        """The pieces without a ground at the latest time."""
        return self._floating[-1][1]

    def matrices(self, time: float) -> list[BlockMatrix]:
        matrices = super().matrices(time)
        if matrices[1] not in self._pinned:
            self.floating_at(time).pin(matrices[1])
            self._pinned = [*self._pinned[-1:], matrices[1]]
        return matrices

    def apply(self, x: Floats, time: float) -> Floats:
        inside, outside = (matrix.apply(phi) for matrix, phi in zip(self.matrices(time), self.potentials(x)))
        return np.array([inside, inside + outside])

    def load(self, step: Step) -> Floats:
        return np.array([self.operators[0].load(step), self._total_current(step.time)])

    def potentials(self, x: Floats) -> list[Floats]:
        return [x[0] + x[1], x[1]]

    def named(self, x: Floats, time: float) -> dict[str, Floats]:
        outside, floating = x[1].copy(), self.floating_at(time)
        floating.add_constants(outside, -floating.totals(outside) / floating.volumes)
        return {"u": x[0], "phi_e": outside, "phi_i": x[0] + outside}

    def settle(self, x: Floats, time: float) -> None:
        inside, outside = self.matrices(time)
        if self._elliptic is None or self.varies_in_time:
            system = System(inside + outside, 0 * self.mass)
            self._elliptic = LinearSolver(system, self.simulation.modes, self.simulation.strategy)
        residual = self._total_current(time) - self.apply(x, time)[1]
        x[1] += self._elliptic.solve(residual[None], norm(self.simulation, x))[0]

    def refresh(self, elements: Ints) -> None:
        super().refresh(elements)
        self._elliptic = None

    def _system(self, matrices: list[BlockMatrix], shift: Floats) -> System:
        return CoupledSystem(matrices[0], shift, matrices[1])

    def _total_current(self, time: float) -> Floats:
        parts = [operator.load(time) for operator in self.operators]
        total = parts[0] + parts[1]
        if (floating := self.floating_at(time)).any:
            net, share = floating.balance(total, *parts)
            if share > NOTICEABLE >= self.incompatibility:
                self.simulation.monitor.notice(
                    f"The currents are incompatible at t = {time:g}: I_i − I_e and the boundary currents sum to "
                    f"{net:.4g} ({share:.1%} of their size), and there is no ground. The rest leaves evenly through "
                    "the extracellular space. Balance the currents, or add a ground such as DIRI tag phi_e = 0"
                )
            self.incompatibility = max(self.incompatibility, share)
        return total


def norm(simulation: Simulation, x: Floats) -> float:
    return float(np.sqrt(simulation.comm.sum(np.vdot(x, x))))
