"""The sources of waves: forces and moments at points, and plane waves that enter through absorbing faces.

An incident wave u_i puts the traction σ(u_i) n + Z u̇_i on those faces, so that they absorb only what differs from it
(Joyner and Chen, Bull. Seismol. Soc. Am. 65, 1975).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.tree import Expression
from polydg_mpi.space.locate import Located, basis_at
from polydg_mpi.space.patches import over_facets
from polydg_mpi.space.sampling import facets_of_classes, one_sided
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.boundary import impedances
from polydg_mpi.terms.elasticity.solid import IncidentWave, PointLoad, Solid
from polydg_mpi.terms.interior_penalty.traces import normals


class Source(NamedTuple):
    """The load `matrix` · history(t − delays) in these (row,) places of the flattened (element, mode · axis) load.

    With a time `since`, the history is 0 before that, and its rate takes its place.
    """

    origin: str
    rows: Ints
    matrix: Any
    delays: Floats
    history: Expression
    since: float | None = None

    def add_to(self, load: Floats, time: float, length: float) -> None:
        """A rate is the mean over a step of this length around the time, so that a jump delivers its impulse.

        The first level takes none, since the dashpots would not see the displacement that it brings.
        """
        if self.since is None:
            values = self._values(time)
        elif time > self.since:
            before = self._values(time - length / 2) if time > self.since + 1.5 * length else 0.0
            values = (self._values(time + length / 2) - before) / length
        else:
            return
        load.ravel()[self.rows] += self.matrix @ values

    def _values(self, time: float) -> Floats:
        times = time - self.delays
        values = np.where(self.since is None or times > self.since, evaluate(self.history, {"t": times}), 0 * times)
        if not np.isfinite(values).all():
            remedy = "Look for a division by zero, an overflow, or a root or log of a negative number"
            raise InputError(f"{self.origin}: the history is not finite at t = {time:.6g}. {remedy}")
        return values


def sources_of(space: Space, solid: Solid, start: float, duration: float) -> list[Source]:
    """All of a run from this start, and of this duration. Collective."""
    assert solid.inertia is not None
    waves = [
        source for wave in solid.inertia.incident_waves for source in _incident(space, solid, wave, start, duration)
    ]
    return [*(_at_point(space, load) for load in solid.inertia.point_loads), *waves]


def _at_point(space: Space, load: PointLoad) -> Source:
    """One element takes it, also if the point lies on a face."""
    located, width = Located(space, load.point[None]), space.size * space.dimension
    jets = basis_at(space, located.elements, load.point[None][located.owned]) * space.in_use[located.elements, None]
    moments = np.einsum("pbj,ab->pja", jets, np.column_stack([load.force, load.moment]))
    rows = located.elements[:, None] * width + np.arange(width)
    return Source(load.origin, rows.ravel(), moments.reshape(-1, 1), np.zeros(1), load.history)


def _incident(space: Space, solid: Solid, wave: IncidentWave, start: float, duration: float) -> Iterator[Source]:
    """Its P wave and its S wave. Both start at the first point of the faces that they reach."""
    from scipy import sparse

    assert solid.inertia is not None
    part, d, direction = space.part, space.dimension, wave.direction
    faces = list(over_facets(part, 2 * space.max_degree + 2, facets_of_classes(part, wave.classes), 2000))
    with part.comm.together():
        materials = [[one_sided(f, p, 0.0) for f in (solid.inertia.density, solid.shear, solid.lame)] for p in faces]
    first = part.comm.min(min((np.tensordot(direction, p.corners, 1).min() for p in faces), default=np.inf))
    along = direction * (direction @ wave.amplitude)
    if not part.comm.any(any((direction @ normals(patches) < -1e-6).any() for patches in faces)):
        remedy = "Give the direction in which it travels, and the faces that it meets first"
        raise on_all_ranks(InputError(f"{wave.origin}: the direction does not point into the body there. {remedy}"))
    for amplitude, is_pressure in ((along, True), (wave.amplitude - along, False)):
        if np.linalg.norm(amplitude) <= 1e-12 * np.linalg.norm(wave.amplitude):
            continue
        speeds = [np.sqrt((lame + 2 * shear if is_pressure else shear) / rho) for rho, shear, lame in materials]
        speed = part.comm.max(max((own.max() for own in speeds), default=0.0))
        if part.comm.any(any(own.min() < 0.99 * speed for own in speeds)):
            remedy = "Let it enter through faces of one material, which FACES can tag"
            raise on_all_ranks(InputError(f"{wave.origin}: the wave's speed differs along these faces. {remedy}"))
        rows, delays, values = [np.zeros(0, np.int64)], [np.zeros(0)], [np.zeros(0)]
        for patches, (_, shear, lame) in zip(faces, materials):
            normal, count = normals(patches)[:, :, None], patches.weights.shape[1]
            strain = (np.outer(amplitude, direction) + np.outer(direction, amplitude)) / (-2 * speed)
            traction = 2 * shear * np.tensordot(strain, normal, 1) + lame * np.trace(strain) * normal
            traction = (traction + np.einsum("abpq,b->apq", impedances(solid, patches), amplitude)) * patches.weights
            elements = np.repeat(patches.elements, count)
            basis = basis_at(space, elements, patches.flat_points.T)[:, 0] * space.in_use[elements]
            values.append(np.einsum("pj,ap->pja", basis, traction.reshape(d, -1)).ravel())
            rows.append((elements[:, None] * space.size * d + np.arange(space.size * d)).ravel())
            delays.append((direction @ patches.flat_points - first) / speed)
        # Points that the wave reaches at one time share a column.
        ticks, columns = np.unique(np.rint(np.concatenate(delays) / (1e-10 * duration)), return_inverse=True)
        places, local = np.unique(np.concatenate(rows), return_inverse=True)
        entries = np.concatenate(values), (local, np.repeat(columns, space.size * d))
        matrix = sparse.csr_matrix(entries, (len(places), len(ticks)))
        yield Source(wave.origin, places, matrix, ticks * 1e-10 * duration, wave.history, start)
