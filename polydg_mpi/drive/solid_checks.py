"""Checks of a solid's data on the mesh: refusals, and notices of what is unlikely to be meant. All is collective."""

from dataclasses import replace

import numpy as np

from polydg_mpi.drive.observers.probes import probe_points
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.scalar_equation import rate
from polydg_mpi.problem.statement import Labelled
from polydg_mpi.space.patches import over_cells, over_facets
from polydg_mpi.space.quadrature import Rule
from polydg_mpi.space.sampling import cells_for
from polydg_mpi.terms.coefficients import non_negative
from polydg_mpi.terms.elasticity.solid import Inertia, Solid, Support
from polydg_mpi.terms.interior_penalty.traces import normals


def check_solid(part: Part, solid: Solid, time: float, everything: bool) -> None:
    """Refuse impossible materials and sources outside the mesh; and if `everything`, what assembly would refuse."""
    count = part.dimension + 1
    near_corners = Rule(
        np.vstack([np.full(count, 1 / count), (1 - 1e-6) * np.eye(count) + 1e-6 / count]), np.zeros(1 + count)
    )
    with part.comm.together():
        for margin, cause, remedy, may_vanish in solid.requirements:
            if any(
                not (formula.is_number and formula.value + may_vanish * 1e-300 > 0) for formula in margin.expressions
            ):
                for patches in cells_for(margin, time, part, 0):
                    patches = replace(patches, rule=near_corners)
                    values = margin(patches, time)
                    margin.refuse(patches, values < 0 if may_vanish else values <= 0, time, cause, remedy)
        for support in solid.supports if everything else ():
            for patches in over_facets(part, 2, support.facets(part)):
                non_negative(support.spring, support.places(patches), time)
                for datum in (*support.displacement, *support.traction):
                    datum(support.places(patches), time)
        for patches in over_cells(part, 2) if everything else ():
            for datum in solid.source:
                datum(patches, time)
    for load in solid.inertia.point_loads if solid.inertia else ():
        probe_points(part, {"source": Labelled(load.point.tolist(), load.origin)})


def notice_odd_waves(simulation: Simulation) -> None:
    """Of sources that act outside the run's time, and of held faces that start with a jolt."""
    solid, span, monitor = simulation.model.solid, simulation.settings.time, simulation.monitor
    assert solid is not None and solid.inertia is not None and span is not None
    histories = [(load.origin, load.history) for load in solid.inertia.point_loads]
    times, duration = np.linspace(span.start, span.stop, 4097), span.stop - span.start
    others = np.linspace(min(span.start, 0), span.stop + 10 * duration, 40_001)
    for origin, history in histories + [(wave.origin, wave.history) for wave in solid.inertia.incident_waves]:
        during, ever = (np.abs(np.nan_to_num(evaluate(history, {"t": own}), posinf=0)).max() for own in (times, others))
        if during <= 1e-30 * ever:
            monitor.notice(
                f"{origin} is 0 from t = {span.start:g} to {span.stop:g}. Compare its history with these times"
            )
    for support in solid.supports:
        moves = [datum for datum in support.displacement if not datum.is_zero]
        if moves and _starts_with_jolt(simulation, solid.inertia, support, times[::64]):
            monitor.notice(
                f"{next(iter(moves[0].origins.values()))} does not start from the initial displacement and velocity. "
                "That jolt rings in the shortest waves, and spoils forces and peak values. Let it start smoothly"
            )


def _starts_with_jolt(simulation: Simulation, inertia: Inertia, support: Support, times: np.ndarray) -> bool:
    """Whether the held values or their rates start a hundredth of their size away from the body's."""
    model, part, found = simulation.model, simulation.part, np.zeros((2, 2))
    initial = [model.initial.get(name, model.binder.zero) for name in model.components]
    with part.comm.together():
        for patches in over_facets(part, 1, support.facets(part)):
            inside, held = patches.just_inside(), support.projectors(normals(patches))
            for sizes, own, data in zip(
                found, (initial, inertia.velocity), (support.displacement, map(rate, support.displacement))
            ):
                given = np.array([[datum(inside, time, finite=False)[:, 0] for time in times] for datum in data])
                start = np.einsum("abp,bp->ap", held, [field(inside, times[0])[:, 0] for field in own])
                sizes[:] = np.fmax(sizes, [np.abs(given[:, 0] - start).max(), np.abs(given).max()])
    jolts, sizes = part.comm.max(found).T
    return bool((jolts > 0.01 * sizes).any() and not model.exact)
