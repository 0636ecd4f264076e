"""The equations after discretisation in space, which the integrators advance:

    m ∂x/∂t + G(x, t) = F(t),    G(x, t) = A(t) x + N(x, t).

x is (component, element, mode). Components with m = 0 are *constraints*, which hold at each time level. All is
collective.
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.massless import Massless
from polydg_mpi.drive.newton import Newton, NewtonFailure
from polydg_mpi.drive.nonlinear_terms import NonlinearTerms
from polydg_mpi.drive.null_space import NOTICEABLE, NullSpace
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.errors import InputError, SolverError, on_all_ranks
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import Coupling, System, add_images, add_weighted
from polydg_mpi.terms.load_in_time import Step

STALE = 1.6
"""The factor by which the step may change under one preconditioner."""


class Semidiscrete:
    """If the `steps_vary`, the preconditioners follow their length.

    Attributes:
        mass: m, (component, element).
        timed, constraints: the components with and without it.
        massless: the elements in which a timed component has none, if there are any.
        incompatibility: the largest share of the data of a floating constraint that did not balance.
    """

    def __init__(self, simulation: Simulation, steps_vary: bool = False) -> None:
        self._steps_vary = steps_vary
        self.simulation, model, self.operators = simulation, simulation.model, simulation.operators
        names, none = model.components, np.zeros(simulation.part.n_elements)
        self.mass = np.array([simulation.per_element(model.mass[n]) if n in model.mass else none for n in names])
        self.timed = [row for row, name in enumerate(names) if name in model.mass]
        self.constraints = [row for row, name in enumerate(names) if name not in model.mass]
        self.massless = Massless(simulation) if any(0 in table.values() for table in model.mass.values()) else None
        self.incompatibility = 0.0
        self.nonlinear = NonlinearTerms(simulation) if model.is_nonlinear else None
        self._newton, self._settler = (
            Newton(simulation, self.nonlinear, self.couplings, rows) if self.nonlinear else None
            for rows in (None, self.constraints)
        )
        self.varies_in_time = any(
            transport.varies_in_time or (transport.is_nonlinear and any(f.varies_in_time for f in transport.fields))
            for transport in model.transports.values()
        )
        # Components that no operator joins are solved apart, each to its own size.
        self._groups = [list(range(len(names)))] if model.combinations else [[row] for row in range(len(names))]
        self._solvers: dict[tuple[int, ...], tuple[LinearSolver, list[BlockMatrix], float]] = {}
        self._null_spaces: dict[int, list[tuple[list[BlockMatrix], NullSpace]]] = {}

    def couplings(self, time: float) -> list[Coupling]:
        """The terms of A. The matrices of floating constraints are pinned."""
        for row in self.constraints:
            self.null_space(row, time)
        return self.simulation.couplings(time)

    def null_space(self, row: int, time: float) -> NullSpace:
        """The pieces on which nothing in A holds or drains a component at this time."""
        couplings = [coupling for coupling in self.simulation.couplings(time) if row in coupling.test]
        matrices, known = [coupling.matrix for coupling in couplings], self._null_spaces.setdefault(row, [])
        for earlier, found in known:
            if earlier == matrices:
                return found
        pieces = self.simulation.pieces[self.simulation.model.components[row]]
        known[:] = [*known[-1:], (matrices, found := NullSpace(self.simulation.space, pieces, matrices))]
        if row in self.constraints and found.any and self._is_floating(row):
            found.pin(next(coupling.matrix for coupling in couplings if len(coupling.test) == 1))
        return found

    def linear(self, x: Floats, time: float) -> Floats:
        """A x."""
        couplings = self.couplings(time)
        if len(x) == 1:
            return couplings[0].matrix.apply(x[0])[None]
        image = np.zeros_like(x)
        add_images(image, couplings, x)
        return image

    def apply(self, x: Floats, time: float) -> Floats:
        """G(x, t)."""
        image = self.linear(x, time)
        if self.nonlinear:
            self.nonlinear.add_to(image, x, time)
        return image

    def freeze(self, x: Floats) -> None:
        """Before a step: a diffusion that depends on the unknowns is assembled for x."""
        if self.nonlinear:
            self.nonlinear.freeze(x)

    def load(self, when: float | Step) -> Floats:
        """F at a time, or as a step takes it. Constraints have theirs at its end."""
        out = self._constraint_loads(when.time if isinstance(when, Step) else when)
        for name, operator in self.operators.items():
            if weights := {row: w for row, w in self.simulation.model.weights(name).items() if row in self.timed}:
                add_weighted(out, weights, operator.load(when))
        return out

    def implicit(
        self,
        known: Floats,
        guess: Floats,
        times: tuple[float, float],
        shift: Floats,
        supply: Floats | None,
        guessed: bool = False,
    ) -> Floats:
        """The x with shift · (x − guess) + G(x, t) = known, at the later of the `times`.

        `shift` is (component, element), and `supply` is as in `conserve`. If x is well `guessed`, the strategy's
        `reduction` of that error is enough.
        """
        time = times[1]
        if self._newton:
            return self._newton.solve(known, guess, time, shift, guessed * self.simulation.strategy.reduction)
        change = self.solve(known - self.linear(guess, time), guess, time, shift, guessed=guessed)
        if supply is not None:
            self.conserve(change, shift, supply, *times)
        return guess + change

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
        """The change of a guess that solves (shift + A + blocks) change = b, in the components of these `groups`.

        Preconditioners are made for the `usual` shift. The (element, mode, mode) blocks are the first component's.
        """
        out, strategy = np.zeros_like(b), self.simulation.strategy
        if self.massless:  # where a component has no equation, this one keeps it at 0
            shift, usual = shift + self.massless.absent, None if usual is None else usual + self.massless.absent
        for rows in groups or self._groups:
            solver = self._solver(rows, time, shift if usual is None else usual)
            solver.system.shift = shift[rows]
            solver.system.blocks = {} if blocks is None else {(0, 0): blocks}
            scale = self.simulation.norm(guess if self.simulation.model.combinations else guess[rows])
            out[rows] = solver.solve(b[rows], scale, guessed * strategy.reduction)
        if self.massless:
            out[self.massless.absent] = 0
        return out

    def damped(self, b: Floats, time: float, shift: Floats) -> Floats:
        """(shift + ∂G/∂x)⁻¹ b to a few digits, after a call of `implicit` with this time and shift."""
        if self._newton:
            return self._newton.damped(b)
        solvers = (self._solver(rows, time, shift) for rows in self._groups)
        return np.concatenate([solver.solve(b[rows], 1e-300, 1e-2) for solver, rows in zip(solvers, self._groups)])

    def start(self, x: Floats, time: float) -> None:
        """Complete the projected initial values, in place."""
        self.freeze(x)
        self.settle(x, time)

    def settle(self, x: Floats, time: float) -> None:
        """Make the constraints agree with the other components, in place."""
        if self.massless and self.massless.any_follow:
            x += self.massless.change(self.load(time) - self.linear(x, time), x, self.couplings(time))
        if not self.constraints:
            return
        load, no_shift = self._constraint_loads(time), 0 * self.mass
        if not self._settler:
            groups = [held for rows in self._groups if (held := [row for row in rows if row in self.constraints])]
            x += self.solve(load - self.linear(x, time), x, time, no_shift, groups=groups)
            return
        try:
            x[:] = self._settler.solve(load, x, time, no_shift)
        except NewtonFailure as cause:
            names = ", ".join(self.simulation.model.components[row] for row in self.constraints)
            message = f"Newton's method did not find {names} at t = {time:g}: {cause}. Give an INITIAL value near it"
            raise on_all_ranks(SolverError(message)) from None

    def conserve(self, change: Floats, shift: Floats, supply: Floats, start: float, end: float) -> None:
        """Make ∫ shift · change = ∫ supply to round-off, on each piece that is insulated at both ends of a step."""
        for row in self.timed:
            before, closed = self.null_space(row, start), self.null_space(row, end)
            if closed.any:
                present = closed.totals(shift[row, :, None] * change[row, :, :1])
                closed.set_totals(change[row], np.where(before.pieces, closed.totals(supply[row]), present), shift[row])

    def levelled(self, x: Floats, time: float) -> Floats:
        """x with the mean 0 on the pieces where a constraint floats."""
        x = x.copy() if self.constraints else x
        for row in self.floating_constraints(time):
            self.null_space(row, time).set_totals(x[row])
        return x

    def floating_constraints(self, time: float) -> list[int]:
        """The constraints that are fixed only up to a constant on some piece."""
        model = self.simulation.model
        scalars = [row for row in self.constraints if model.components[row] in model.transports]
        return [row for row in scalars if self.null_space(row, time).any and self._is_floating(row)]

    def fastest_growth(self, time: float) -> float:
        """The largest rate at which reactions amplify a perturbation, as far as the last solve has seen.

        It is that of a component on its own, which diffusion may set free (Turing), or the modulus of a growing mode of
        all together, which may also turn.
        """
        timed, own = self.timed, np.zeros(len(self.mass))
        for matrix, test, _ in self.simulation.couplings(time):
            add_weighted(own, test, np.float64(matrix.growth))
        slopes = np.diag(own)[:, :, None] + (self._newton.slopes if self._newton else np.zeros(self.mass.shape[1]))
        rates = (slopes[np.ix_(timed, timed)] / self.mass[timed, None]).transpose(2, 0, 1)
        fastest = np.einsum("eii->ei", rates).max(initial=0.0)
        if self._newton and len(timed) > 1:
            modes = np.linalg.eigvals(rates)
            growing = modes.real > 1e-6 * np.abs(modes).max(axis=1, keepdims=True)
            fastest = max(fastest, np.abs(modes[growing]).max(initial=0.0))
        return float(self.simulation.comm.max(fastest))

    def inflows(self) -> Floats | float:
        """(component,) see `Newton`."""
        return self._newton.inflows if self._newton else 0.0

    def refresh(self, elements: Ints) -> None:
        """The degrees have changed, and with them the blocks of these elements."""
        for newton in filter(None, (self._newton, self._settler)):
            newton.forget()
        if self.massless:
            self.massless.forget()
        self._solvers = {rows: kept for rows, kept in self._solvers.items() if list(rows) in self._groups}
        for solver, _, _ in () if self.varies_in_time else self._solvers.values():
            solver.refresh(elements)

    def _solver(self, rows: list[int], time: float, shift: Floats) -> LinearSolver:
        couplings = [part for coupling in self.couplings(time) if (part := coupling.among(rows)).test]
        matrices, key = [coupling.matrix for coupling in couplings], tuple(rows)
        size = float(self.simulation.comm.max(shift[rows].max(initial=0.0))) if self._steps_vary else 1.0
        _, earlier, built = self._solvers.get(key, (None, [], 0.0))
        if earlier != matrices or not built / STALE <= size <= built * STALE:
            self._solvers.pop(key, None)  # frees its memory first
            solver = LinearSolver(System(couplings, shift[rows]), self.simulation.modes, self.simulation.strategy)
            self._solvers[key] = solver, matrices, size
        return self._solvers[key][0]

    def _is_floating(self, row: int) -> bool:
        """Whether a constraint's level is free wherever A leaves it so. A nonlinear term in it must hold that level."""
        name = self.simulation.model.components[row]
        transport = self.simulation.model.transports[name]
        if any(name in datum.unknowns for datum in transport.nonlinear_data):
            return False
        if transport.is_nonlinear:
            message = f"nothing fixes the level of {name}. Give it a reaction, or a Dirichlet or Robin condition"
            raise on_all_ranks(InputError(message))
        return True

    def _constraint_loads(self, time: float) -> Floats:
        out, model = self.simulation.zeros(), self.simulation.model
        for row in self.constraints:
            weights = {name: model.weights(name).get(row) for name in self.operators}
            parts = [weight * self.operators[name].load(time) for name, weight in weights.items() if weight]
            out[row] = sum(parts)
            if row in self.floating_constraints(time):
                net, share = self.null_space(row, time).balance(out[row], *parts)
                if share > NOTICEABLE >= self.incompatibility:
                    self.simulation.monitor.notice(model.extension.imbalance(model.components[row], time, net, share))
                self.incompatibility = max(self.incompatibility, share)
        return out
