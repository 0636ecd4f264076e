"""What a run returns."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polydg_mpi.api.images import Voxels, tile_values
from polydg_mpi.api.points import PointValues
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.io.images import SUFFIXES
from polydg_mpi.mesh.model import Tag
from polydg_mpi.parallel import inside_data
from polydg_mpi.problem.statement import component_names
from polydg_mpi.problem.tags import known_field
from polydg_mpi.space.patches import over_cells
from polydg_mpi.terms.boundary_flux import boundary_flux
from polydg_mpi.terms.elasticity.stress import von_mises
from polydg_mpi.terms.state import State


class Solution:
    """The fields at the end of a run. Under MPI every rank must make each call, and gets the same answer.

    `field` names an unknown or a state; by default it is the main one. A vector's results have a further axis for its
    components, which may also be named one by one, as w_x.

    Attributes:
        summary: what summary.json holds.
        traces: the columns of probes.csv, by name.
    """

    def __init__(self, simulation: Simulation, view: View, summary: dict[str, Any], traces: dict[str, Floats]) -> None:
        self._simulation, self._view, self.summary, self.traces = simulation, view, summary, traces
        self._values = PointValues(view.space)
        self._scalars = {name: list(u) if u.ndim == 3 else [u] for name, u in {**view.functions, **view.hidden}.items()}
        for name, parts in list(self._scalars.items()):
            self._scalars |= {own: [u] for own, u in zip(component_names(name, len(parts)), parts)}

    @property
    def errors(self) -> dict[str, float]:
        """The norms L2, H1, DG and Linf of the main field's error; empty without an exact solution."""
        return self.summary.get("errors", {})

    @property
    def estimate(self) -> float | None:
        """The estimated relative L2 error of the main field at the end; or None, and the summary says why."""
        return self.summary.get("estimate", {}).get("relative")

    def __call__(self, points: ArrayLike, field: str | None = None) -> Floats:
        """The values (...,) at (..., axis) points; NaN outside the mesh."""
        self._called("a solution's values")
        if self._simulation.elastic and str(field).lower() == "von_mises":
            return von_mises(self._each("stress", lambda u: self._values(u, points), -1))
        return self._each(field, lambda u: self._values(u, points), -1)

    def gradient(self, points: ArrayLike, field: str | None = None) -> Floats:
        """The gradients (..., axis) at (..., axis) points; NaN outside the mesh."""
        self._called("gradient")
        return self._each(field, lambda u: self._values(u, points, True), -2)

    def integral(self, tag: Tag = "all", field: str | None = None) -> Any:
        """The integral over the cells with this material tag."""
        self._called("integral")
        return self._each(field, partial(self._integral, tag), 0)

    def _integral(self, tag: Tag, u: Floats) -> float:
        space, part = self._view.space, self._simulation.part
        inside = np.isin(part.materials[: part.n_tiles], self._simulation.model.binder.materials.find(tag, "integral"))
        whole = part.reduce(np.logical_and, inside)
        total = space.integrals(u)[whole].sum()
        for patches in over_cells(
            part, space.max_degree, np.flatnonzero(inside & ~whole[part.element_of[: len(inside)]])
        ):
            total += patches.integrals(space.values(u, patches)).sum()
        return float(part.comm.sum(total))

    def flux(self, tag: Tag = "all", field: str | None = None, *, advective: bool = False) -> Any:
        """∮ n·a∇u over the boundary faces with this tag, with n outwards; with `advective`, ∮ n·(a∇u − b u).

        It is the method's own flux, so over the whole boundary it balances the source to the solver's tolerance.
        `field` is a scalar that has a diffusion of its own. For a displacement it is the force ∮ σn, as (axis,).
        """
        self._called("flux")
        simulation, time = self._simulation, self._view.time or 0.0
        model, unknowns = simulation.model, self._view.unknowns
        name = known_field(field or model.main, [*[model.main] * bool(model.solid), *simulation.operators], "flux")
        tags = model.binder.with_held
        classes, names = set(tags.find(tag, "flux")), [n for n in model.components if n in self._scalars]
        classes.update(*tags.members.values() if str(tag).lower() == "all" else ())
        if name not in simulation.operators and unknowns is not None:
            velocity = np.array(self._scalars["velocity"]) if model.has_inertia else None
            forces = SolidState(simulation).forces(unknowns, time, velocity)
            return np.sum([forces[number] for number in classes & forces.keys()], axis=0)
        form = simulation.operators[name].form(time)
        state = State(simulation.space, names, np.array([self._scalars[own][0] for own in names]))
        return boundary_flux(form, self._scalars[name][0], state, classes, time, advective)

    def write(self, path: str | Path) -> Path:
        """Save for ParaView. Returns the path: a .vtu, or a .pvtu if the result is large and on several ranks.

        That suffix takes the place of any other of VTK's. If the mesh is an image, a name that ends as an image's
        gets the main field on its grid.
        """
        self._called("write")
        part = self._view.space.part
        if not (part.facts.is_image and str(path).lower().endswith(SUFFIXES)):
            return self._view.write(path)
        Voxels(part).write(Path(path), next(tile_values(self._view, [self._simulation.model.main]))[1])
        return Path(path)

    def _called(self, name: str) -> None:
        if not inside_data():  # there, ranks evaluate on their own
            self._view.space.part.comm.require_same_call(name)

    def _each(self, field: str | None, function: Callable[[Floats], Any], axis: int) -> Any:
        """The function's result for a scalar, or those for a vector's components, stacked along this axis."""
        results = [
            function(u)
            for u in self._scalars[known_field(field or self._simulation.model.main, self._scalars, "field")]
        ]
        return results[0] if len(results) == 1 else np.stack(results, axis)
