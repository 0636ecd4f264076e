"""What a run returns."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polydg_mpi.api.points import PointValues
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats
from polydg_mpi.mesh.model import Tag
from polydg_mpi.operators.norms import boundary_flux
from polydg_mpi.parallel import inside_data
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.physics.tags import known_field
from polydg_mpi.space.patches import over_cells


class Solution:
    """The fields at the end of a run. Under MPI every rank must make each call, and gets the same answer.

    Attributes:
        summary: what summary.json holds.
        traces: the columns of probes.csv, by name.
    """

    def __init__(self, simulation: Simulation, view: View, summary: dict[str, Any], traces: dict[str, Floats]) -> None:
        self._simulation, self._view, self.summary, self.traces = simulation, view, summary, traces
        self._values = PointValues(view.space)

    @property
    def errors(self) -> dict[str, float]:
        """The norms L2, H1, DG and Linf of the error in u; empty without an exact solution."""
        return self.summary.get("errors", {})

    @property
    def estimate(self) -> float | None:
        """The estimated relative L2 error of u at the end; None if there is none; `summary["estimate"]` says why."""
        return self.summary.get("estimate", {}).get("relative")

    def __call__(self, points: ArrayLike, field: str = "u") -> Floats:
        """The values (...,) at (..., axis) points; NaN outside the mesh."""
        self._called("a solution's values")
        return self._values(self._function(field), points)

    def gradient(self, points: ArrayLike, field: str = "u") -> Floats:
        """The gradients (..., axis) at (..., axis) points; NaN outside the mesh."""
        self._called("gradient")
        return self._values(self._function(field), points, True)

    def integral(self, tag: Tag = "all", field: str = "u") -> float:
        """The integral over the cells with this material tag."""
        self._called("integral")
        space, part, u = self._view.space, self._simulation.part, self._function(field)
        inside = np.isin(
            part.materials[: part.n_simplices], self._simulation.model.binder.materials.find(tag, "integral")
        )
        whole = part.reduce(np.logical_and, inside)
        total = space.integrals(u)[whole].sum()
        for patches in over_cells(
            part, space.max_degree, np.flatnonzero(inside & ~whole[part.element_of[: len(inside)]])
        ):
            total += patches.integrals(space.values(u, patches)).sum()
        return float(part.comm.sum(total))

    def flux(self, tag: Tag = "all", field: str = "u", *, advective: bool = False) -> float:
        """∮ n·a∇u over the boundary faces with this tag, with n outwards; with `advective`, ∮ n·(a∇u − b u).

        It is the method's own flux, so over the whole boundary it balances the source to the solver's tolerance.
        In the bidomain, `field` is "phi_i" or "phi_e".
        """
        self._called("flux")
        simulation, time = self._simulation, self._view.time or 0.0
        form = simulation.operators[known_field(field, simulation.operators, "flux")].form(time)
        classes = set(simulation.model.binder.boundary.find(tag, "flux"))
        return boundary_flux(form, self._function(field), classes, time, advective)

    def write(self, path: str | Path) -> Path:
        """Save for ParaView. Returns the path: a .vtu, or a .pvtu if the result is large and on several ranks.

        That suffix takes the place of any other of VTK's.
        """
        self._called("write")
        return self._view.write(path)

    def _called(self, name: str) -> None:
        if not inside_data():  # there, ranks evaluate on their own
            self._view.space.part.comm.require_same_call(name)

    def _function(self, name: str) -> Floats:
        functions = {**self._view.functions, **self._view.hidden}
        return functions[known_field(name, functions, "field")]
