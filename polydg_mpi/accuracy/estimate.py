"""The estimated error of each unknown at the end of a run, against the true solution on the mesh's geometry."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polydg_mpi.accuracy.in_time import errors_in_time, resolving_step_of
from polydg_mpi.accuracy.references import SpaceError, space_errors, squares_of
from polydg_mpi.accuracy.refinement import Obstacle, total
from polydg_mpi.accuracy.waves import wave_errors
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.steady import Steady
from polydg_mpi.errors import PolyDGError
from polydg_mpi.problem.settings import Time
from polydg_mpi.space.peaks import is_resolved

FAR_OFF = 0.05
"""A run warns of a relative error above this."""

_MOST_SHORTENING = 64  # of the step, to resolve the data; but any run may take the following number of steps
_AFFORDABLE_STEPS = 4096
_NEWTON_WORK = 3.0  # of a nonlinear solve from a good guess, in linear ones


@dataclass(frozen=True)
class Estimate:
    """An unknown's relative errors at the end of a run. Without `relative`, `reason` says why there is no estimate.

    Attributes:
        relative: in the L2 norm.
        energy: in the energy norm, from the error in space.
        space, time: in a run in time, the two causes of `relative`, which may add up or cancel.
        squares: (element,) the squares of each element's share, which sum to that of `relative`.
        causes: where the error in space arises.
        resolving_step: an equal step that is short enough for the data.
        at: the time that is judged, if that is not the end, because a wave has gone by then.
        others: for the main unknown, the estimates of the further ones, by name.
    """

    relative: float | None = None
    energy: float | None = None
    space: float | None = None
    time: float | None = None
    reason: str = ""
    squares: Floats = field(default_factory=lambda: np.zeros(0))
    causes: SpaceError | None = None
    resolving_step: float = np.inf
    at: float | None = None
    others: Mapping[str, "Estimate"] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        known = {name: getattr(self, name) for name in ("energy", "space", "time", "at", "reason")}
        known["fields"] = {name: other.summary() for name, other in self.others.items()} or None
        return {"relative": self.relative} | {name: value for name, value in known.items() if value not in (None, "")}

    def worst(self, main: str) -> tuple[str, "Estimate"]:
        """The name and estimate of the unknown with the largest error; of the `main` one if that has none."""
        if self.relative is None:
            return main, self
        return max([(main, self), *self.others.items()], key=lambda entry: entry[1].relative or 0.0)


def estimate_error(simulation: Simulation, x: Floats, steps: int = 0) -> Estimate:
    """That of the (component, element, mode) x after this many `steps`. No exact solution is read. Collective."""
    if simulation.model.no_estimate:
        return Estimate(reason=simulation.model.no_estimate)
    try:
        _require_sound_data(simulation)
        if not 1e-140 < (simulation.comm.max(np.abs(x).max(initial=0.0)) or 1) < 1e140:
            raise Obstacle("the squares of u under- or overflow. Use other units, or stop before it has decayed")
        time = simulation.settings.time
        estimates = _in_time(simulation, x, time, steps) if time else _steady(simulation, x)
        return replace(estimates.pop(simulation.model.main), others=estimates)
    except Obstacle as obstacle:
        return Estimate(reason=str(obstacle))
    except PolyDGError as error:
        if not simulation.comm.all_have(error):
            raise
        return Estimate(reason=f"the finer run to compare with failed: {error}")


def _require_sound_data(simulation: Simulation) -> None:
    part, transports, time = simulation.part, simulation.model.transports.values(), simulation.settings.time
    if part.facts.unjoined:
        raise Obstacle("parts of the mesh touch but are not joined, and no refinement mends that. Mesh them together")
    inside = [*(datum for t in transports for datum in (t.source, t.reaction)), *simulation.model.initial.values()]
    data = [(datum, None) for datum in inside]
    data += [(condition.value, condition.facets(part)) for t in transports for condition in t.conditions]
    if solid := simulation.model.solid:
        data += [(datum, None) for datum in solid.source]
        data += [(datum, s.facets(part)) for s in solid.supports for datum in (*s.displacement, *s.traction)]
    for datum, facets in (entry for entry in data if entry[0].varies_in_cells):
        times = np.linspace(time.start, time.stop, 5) if time and datum.varies_in_time else [simulation.start]
        with part.comm.together():
            resolved = all(is_resolved(datum, t, part, 2 * simulation.space.max_degree, facets) for t in times)
        if part.comm.any(not resolved):
            origin = next(iter(datum.origins.values()))
            raise Obstacle(f"{origin} has features too thin to be integrated on these cells. Refine the mesh there")


def _steady(simulation: Simulation, x: Floats) -> dict[str, Estimate]:
    cost = len(x) * (_NEWTON_WORK if simulation.model.is_nonlinear else simulation.solve_cost)
    errors = space_errors(simulation, x, lambda finer, guess: Steady(finer, guess).x, 0.0, cost)
    return {name: _concluded(simulation, error, error.squares, error.norm) for name, error in errors.items()}


def _concluded(simulation: Simulation, error: SpaceError, squares: Floats, size: float) -> Estimate:
    """From (element,) squared errors, and the `size` that they are relative to."""
    squares = squares / size**2 if size else 0 * squares
    relative, energy = (total(simulation.part, values) ** 0.5 for values in (squares, error.energies))
    if not np.isfinite(relative):
        raise Obstacle("the finer run to compare with is not finite. Check the size of the data")
    if not error.converges and relative < FAR_OFF:
        reason = (
            "refinement does not converge, so fluxes may be far off. The solution is too singular, as where two good "
            "conductors meet in a point, or the diffusion all but vanishes. Round that off, or lower the contrast"
        )
        return Estimate(energy=energy, reason=reason, causes=error)
    return Estimate(relative, energy, squares=squares, causes=error)


def _in_time(simulation: Simulation, x: Floats, time: Time, steps: int) -> dict[str, Estimate]:
    model = simulation.model
    if model.has_inertia:
        judged, x, of_steps, in_space = wave_errors(simulation, x, time, steps)
        found = _combined(simulation, x, of_steps, in_space, np.inf)
        return {name: replace(one, at=judged if judged < time.stop else None) for name, one in found.items()}
    resolving = np.inf if time.is_auto else resolving_step_of(simulation, time)
    fewest = round((time.stop - time.start) / resolving)
    if not time.is_auto and fewest > max(_MOST_SHORTENING * time.steps, _AFFORDABLE_STEPS):
        reason = f"the data change too fast for this step to be judged. Use TIMESTEP {resolving:.3g} or less, or auto"
        return {model.main: Estimate(reason=reason, resolving_step=resolving)}
    return _combined(simulation, x, *errors_in_time(simulation, x, time, fewest), resolving)


def _combined(
    simulation: Simulation, x: Floats, of_steps: Floats, in_space: Mapping[str, SpaceError], resolving: float
) -> dict[str, Estimate]:
    """From the (component, element, mode) error of the steps, and each unknown's error in space."""
    part, model, floors, estimates = simulation.part, simulation.model, simulation.negligible_norms(x), {}
    for name, error in in_space.items():
        of_step = of_steps[model.rows(name)]
        best = x[model.rows(name)] + of_step + error.projection
        size = max(np.sqrt(total(part, best**2) + total(part, error.local)), floors[model.rows(name).start])
        apart = error.squares + squares_of(of_step)
        # The two errors may cancel, but neither is known well enough to rely on more than half of that.
        squares = np.maximum(apart + 2 * np.einsum("cei,cei->e", of_step, error.projection), apart / 4)
        space, step = (float(total(part, values) ** 0.5 / (size or 1)) for values in (error.squares, of_step**2))
        found = _concluded(simulation, error, squares, size)
        estimates[name] = found if found.reason else replace(found, space=space, time=step, resolving_step=resolving)
    return estimates
