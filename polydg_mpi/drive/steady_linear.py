"""The steady equation of one component that depends on no other, A u = F, which may be singular or nearly so."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.null_space import NOTICEABLE, NullSpace
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.errors import SolverError, on_all_ranks
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import System
from polydg_mpi.space.patches import over_cells
from polydg_mpi.terms.loads import volume_load

_LOOSE = 1e-9  # terms that are this much smaller than their neighbours keep too few digits in a sum


class LinearSteady:
    """All methods are collective. On `floating` pieces, `incompatibility` is the net load's share of the data."""

    def __init__(self, simulation: Simulation, name: str) -> None:
        self.simulation, self.name, self.space, self.monitor = simulation, name, simulation.space, simulation.monitor
        self.operator, self.incompatibility = simulation.operators[name], 0.0
        self.matrix = self.operator.form(0).matrix
        self._require_equations()
        self.floating = NullSpace(self.space, simulation.pieces[name], [self.matrix])
        self._loose = NullSpace(self.space, simulation.pieces[name], [self.matrix], _LOOSE)
        self._require_diffusion_where_closed()
        self._pins = self._loose.pin(self.matrix)

    def _require_equations(self) -> None:
        part, diffusion = self.simulation.part, self.operator.transport.diffusion
        with part.comm.together():
            if (empty := (self.matrix.diagonal[:, 0, 0] == 0) & (self.matrix.diagonal[:, 1, 1] == 0)).any():
                tag = int(part.element_materials[empty.argmax()])
                raise SolverError(
                    f"{diffusion.origins[tag]} is 0 in material {tag}, where there is no reaction or flow either, so "
                    f"nothing determines {self.name}. Give it a small value, or take that part out of the mesh"
                )

    def _require_diffusion_where_closed(self) -> None:
        """Flow alone, in a piece that it does not leave, fixes u only up to a function of the streamlines."""
        if not (self.floating.any and self.matrix.peclet):
            return
        part, diffusion = self.simulation.part, self.operator.transport.diffusion
        with part.comm.together():
            traces = np.zeros(part.n_elements)
            for patches in over_cells(part, 2):
                patches.add_by_element(traces, np.trace(diffusion(patches)))
        if (self.floating.pieces & (self.floating.sum_by_piece(traces) == 0)).any():
            raise on_all_ranks(
                SolverError(
                    f"{next(iter(diffusion.origins.values()))} is 0 in a domain with no reaction that the flow does "
                    f"not leave, so nothing determines {self.name}. Add diffusion or a reaction, or let the flow out"
                )
            )

    def solve(self, guess: Floats | None) -> Floats:
        """u (element, mode). With a `guess`, the solver's tolerance is relative to its error."""
        with self.monitor.phase("assemble"):
            load = self.operator.load(0.0)
        with self.monitor.phase("solve"):
            system = System.scalar(self.matrix)
            solver = LinearSolver(system, self.simulation.modes, self.simulation.strategy)
            if self.floating.any:
                self._net, self.incompatibility = self.floating.balance(load)
            if guess is None or self._pins_draw:
                self.u = solver.solve(load[None])[0]
            else:
                self.u = self._anchored(guess)
                self.u += solver.solve((load - self.matrix.apply(self.u))[None])[0]
            if self._loose.any:
                self._release(solver, load)
            self._check_round_off(solver)
        return self.u

    @property
    def _pins_draw(self) -> bool:
        """Whether the pins change the solution by more than a constant on each piece."""
        return self._loose.any and bool(self.matrix.peclet or (self._loose.pieces > self.floating.pieces).any())

    def _anchored(self, guess: Floats) -> Floats:
        """A copy with mean 0 on each anchor, as the solution of the pinned matrix has."""
        u, anchors, means = guess.copy(), self._loose.anchors, np.zeros(len(guess))
        means[anchors] = u[anchors, 0] / self.space.root_volumes[anchors]
        self._loose.add_constants(u, -self.floating.sum_by_piece(means))
        return u

    def _release(self, solver: LinearSolver, load: Floats) -> None:
        """Undo the pins, by adding the response to a load on each anchor.

        Its amount fixes the mean of a floating piece. In any other it makes the losses balance the load.
        """
        floating, loose, free, part = self.floating, self._loose, self.space.zeros(), self.simulation.part
        held = loose.pieces & ~floating.pieces
        if self._pins_draw:
            free[loose.anchors, 0] = self._pins * self.space.root_volumes[loose.anchors]
            free = solver.solve(free[None])[0]
        else:
            floating.add_constants(free, floating.pieces)
        exact = self.simulation.model.exact.get(self.name)
        with part.comm.together():
            target = volume_load(self.space, exact) if exact and floating.any else 0
        missing, unit = floating.totals(target - self.u), floating.totals(free)
        if held.any():
            losses = self.operator.form(0).losses()
            missing += held * (loose.totals(load) - self.floating.sum_by_piece((losses * self.u).sum(axis=1)))
            unit += held * self.floating.sum_by_piece((losses * free).sum(axis=1))
        self.u += loose.spread(missing / np.where(loose.pieces, unit, 1))[:, None] * free

    def image(self) -> Floats:
        """(element, mode) the matrix without its pins, times u."""
        image, anchors = self.matrix.apply(self.u), self._loose.anchors
        image[anchors, 0] -= self._pins * self.u[anchors, 0]
        return image

    def _check_round_off(self, solver: LinearSolver) -> None:
        """A good conductor that only a poor one holds takes its level from digits that the matrix lacks."""
        comm, strategy = self.simulation.comm, self.simulation.strategy
        stiffness = self.matrix.diagonal[:, 0, 0] * self.simulation.part.element_volumes
        if comm.min(stiffness.min(initial=np.inf)) >= _LOOSE * comm.max(stiffness.max(initial=0.0)):
            return
        record, noise = vars(strategy).copy(), self.space.zeros()  # the summary tells of the solve for u alone
        noise[:, 0] = np.finfo(float).eps * self.matrix.diagonal[:, 0, 0] * np.abs(self.u[:, 0])
        response = solver.solve(noise[None], self.simulation.norm(self.u))[0]
        vars(strategy).update(record)
        doubt, size = (comm.max(np.abs(v[:, 0] / self.space.root_volumes).max(initial=0.0)) for v in (response, self.u))
        if doubt > 1e-4 * size:
            self.monitor.notice(
                f"Round-off may change {self.name} by up to {doubt / size:.0e} of its size, since parts of the "
                "domain conduct far better than what surrounds them. Lower the contrast: "
                "1e8 acts as a perfect conductor"
            )

    def report_floating(self) -> None:
        """Give notices of the pieces whose mean was chosen, and of data that do not balance."""
        if not self.floating.any:
            return
        count, total = self.floating.pieces.sum(), len(self.floating.pieces) - bool(self.operator.transport.materials)
        mean = "that of the exact solution" if self.name in self.simulation.model.exact else "0"
        where = (
            "this is a pure Neumann problem" if total == 1 else f"{count} of {total} pieces are pure Neumann problems"
        )
        self.monitor.notice(
            f"With no Dirichlet, Robin or reaction term, {where}: the mean of {self.name} is set to {mean}"
        )
        terms = np.abs(self.matrix.diagonal[:, 0, 0] * self.space.integrals(self.u))
        if abs(self._net) <= 1e-14 * self.simulation.comm.sum(terms.sum()):  # data that cancel, but for round-off
            self.incompatibility = 0.0
        if self.incompatibility > NOTICEABLE:
            self.monitor.notice(
                f"The data are incompatible: source and boundary flux sum to {self._net:.4g} "
                f"({self.incompatibility:.1%} of their size) where a solution needs 0. The mean was taken "
                "out of the source. Balance the data, or add a Dirichlet or Robin condition"
            )
