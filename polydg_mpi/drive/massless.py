"""The elements in which a component has no mass, though it has one in others."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.null_space import NullSpace
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import Coupling, System

_RIGID = 1e8  # a shift of this many times the stiffness holds an element still


class Massless:
    """All methods are collective.

    Attributes:
        absent: (component, element) where it does not live, and stays 0.
        following: (component, element) where it lives, so that A x = F at all times.
        any_follow: whether any rank has such an element.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, model, part = simulation, simulation.model, simulation.part
        self.absent, self.following = np.zeros((2, len(model.components), part.n_elements), bool)
        self._solver: tuple[LinearSolver, list[BlockMatrix]] | None = None
        for name, masses in model.mass.items():
            row, domain = model.components.index(name), model.domain(name) or masses.keys()
            self.absent[row] = ~np.isin(part.element_materials, list(domain))
            self.following[row] = (simulation.per_element(masses) == 0) & ~self.absent[row]
            if simulation.comm.any(self.following[row].any()):
                self._require_held(row, [tag for tag in domain if not masses[tag]])
        self.any_follow = simulation.comm.any(self.following.any())

    def change(self, residual: Floats, x: Floats, couplings: list[Coupling]) -> Floats:
        """(component, element, mode) the change of x in the following elements that removes their residual F − A x."""
        simulation, matrices = self._simulation, [coupling.matrix for coupling in couplings]
        if self._solver is None or self._solver[1] != matrices:
            stiffness = simulation.comm.max(max(matrix.diagonal.max(initial=0.0) for matrix in matrices))
            system = System(couplings, _RIGID * stiffness * ~self.following)
            self._solver = LinearSolver(system, simulation.modes, simulation.strategy), matrices
        following = self.following[:, :, None]
        return self._solver[0].solve(residual * following, simulation.norm(x)) * following

    def forget(self) -> None:
        """The degrees have changed."""
        self._solver = None

    def _require_held(self, row: int, materials: list[int]) -> None:
        simulation, name = self._simulation, self._simulation.model.components[row]
        matrices = [coupling.matrix for coupling in simulation.couplings(simulation.start) if row in coupling.test]
        free = NullSpace(simulation.space, simulation.pieces[name], matrices)
        if (free.pieces & (free.sum_by_piece(1.0 * ~self.following[row]) == 0) & (free.volumes > 0)).any():
            message = (
                f"a piece of {simulation.part.facts.source} in material {' or '.join(map(str, materials))} has no "
                f"capacitance and touches nothing that has, so nothing fixes {name} there. Leave it out with DROP"
            )
            raise on_all_ranks(InputError(message))
