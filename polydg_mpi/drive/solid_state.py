"""Between the (component, element, mode) unknowns x of a solid, its solvers' arrays, and what is reported of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.model import EXCESS_STRESS
from polydg_mpi.solvers.interleaving import interleaved, separated
from polydg_mpi.solvers.local_blocks import times_blocks
from polydg_mpi.terms.elasticity.stress import boundary_forces, stress_of
from polydg_mpi.terms.loads import volume_load


class SolidState:
    """x holds the axes of u, then any p, π and fluid content. Methods that take a time are collective."""

    def __init__(self, simulation: Simulation) -> None:
        assert simulation.elastic is not None
        self.simulation, self.form, self.dimension = simulation, simulation.elastic, simulation.part.dimension
        names = simulation.model.components
        self._excess = names.index(EXCESS_STRESS) if EXCESS_STRESS in names else None

    def parts(self, x: Floats) -> list[Floats]:
        """u (element, mode · axis), π (element, strain mode), and any p (element, mode)."""
        moduli, d = self.form.moduli, self.dimension
        excess = x[self._excess or 0, :, : moduli.size] * moduli.in_use[: x.shape[1]]
        return [interleaved(x[:d]), excess, *([np.ascontiguousarray(x[d])] if self.form.solid.fluid else [])]

    def joined(self, u: Floats, excess: Floats, pressure: Floats | None = None) -> Floats:
        """The inverse of `parts`, with no fluid content."""
        x, d = self.simulation.zeros(), self.dimension
        x[:d], x[self._excess or 0, :, : excess.shape[1]] = separated(u, d), excess
        if pressure is not None:
            x[d] = pressure
        return x

    def projected(self, vector: Sequence[Field], time: float) -> Floats:
        """(element, mode · axis) the L2 projection of a vector with these components."""
        space = self.simulation.space
        with self.simulation.comm.together():
            return interleaved(np.array([volume_load(space, field, time) * space.in_use for field in vector]))

    def levelled(self, x: Floats, time: float) -> Floats:
        """x with the free rigid motions of the exact solution, or with none."""
        model, free, d = self.simulation.model, self.simulation.free_motions, self.dimension
        if not free.any:
            return x
        surplus = interleaved(x[:d])
        if model.has_exact(model.main):
            surplus -= self.projected([model.exact[name] for name in model.parts[model.main]], time)
        return np.concatenate([x[:d] - separated(free.component(surplus), d), x[d:]])

    def _excess_and_pressure(self, x: Floats, time: float) -> tuple[Floats, Floats | None]:
        u, excess, *pressure = self.parts(x)
        return self.form.excess_stress(u, time) if self._excess is None else excess, next(iter(pressure), None)

    def stress(self, x: Floats, time: float) -> Floats:
        """(6, element, mode); see `stress_of`."""
        return stress_of(self.form, x[: self.dimension], *self._excess_and_pressure(x, time))

    def forces(self, x: Floats, time: float, velocity: Floats | None = None) -> dict[int, Floats]:
        """The (axis,) force on each class of boundary facets."""
        excess, pressure = self._excess_and_pressure(x, time)
        isotropic = excess if pressure is None else excess - times_blocks(self.form.coupling, pressure)
        return boundary_forces(self.form, x[: self.dimension], isotropic, time, velocity)

    def reactions(self, x: Floats, time: float) -> dict[str, Any]:
        """The force on the body from each tag that has held faces or springs, and from "all" of these faces."""
        holding = [s for s in self.form.solid.supports if s.held != "none" or not s.spring.is_zero]
        if not holding:
            return {}
        forces, classes = self.forces(x, time), {number for support in holding for number in support.classes}
        tags = {**self.simulation.model.binder.with_held.members, "all": classes}
        held = {str(tag): [forces[number] for number in classes.intersection(own)] for tag, own in tags.items()}
        return {tag: np.sum(own, axis=0).tolist() for tag, own in held.items() if own}
