"""Peak ground motion: the greatest lengths that the displacement, the velocity and the acceleration have had."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived, pack, unpack
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.drive.time_step.newmark import MOTIONS
from polydg_mpi.problem.model import PEAKS
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.locate import Located, basis_at
from polydg_mpi.space.space import Space


class PeaksAtProbes(Observer):
    """All three, at the (probe, axis) points of the probes with these names. Ranks communicate only at the end."""

    def __init__(self, space: Space, names: Sequence[str], points: Floats) -> None:
        self._names, self._places, self._comm = names, [str(point) for point in points.tolist()], space.part.comm
        self._located = located = Located(space, points)
        self._basis = basis_at(space, located.elements, points[located.owned])[:, 0]
        self._squares = np.zeros((len(points), len(MOTIONS)))

    def observe(self, integrator: Integrator) -> None:
        owned, elements = self._located.owned, self._located.elements
        own = np.array([integrator.state(name)[:, elements] for name in MOTIONS])
        squares = (np.einsum("mapi,pi->pma", own, self._basis) ** 2).sum(axis=2)
        self._squares[owned] = np.maximum(self._squares[owned], squares)

    def save(self, archive: Archive) -> None:
        archive.header["peaks"] = dict(zip(self._places, self._comm.max(self._squares).tolist()))

    def restore(self, archived: Archived) -> None:
        for squares, place in zip(self._squares, self._places):  # `Probes` tells of any that are new
            squares[:] = archived.header.get("peaks", {}).get(place, 0.0)

    def summarise(self, summary: dict[str, Any]) -> None:
        for name, peaks in zip(self._names, np.sqrt(self._comm.max(self._squares)).tolist()):
            summary["probes"][name] |= dict(zip(PEAKS, peaks))


class PeakMaps(Observer):
    """Those with these `names`, at the lattice's points. An element is sampled only if it may beat one of its peaks."""

    def __init__(self, lattice: Lattice, names: Sequence[str]) -> None:
        self._lattice, self._names = lattice, list(names)
        self._reach = np.hypot(1, lattice.largest_swings()) / lattice.space.root_volumes
        self._maps = np.zeros((len(names), lattice.points.shape[1]))

    def observe(self, integrator: Integrator) -> None:
        lattice, space = self._lattice, self._lattice.space
        for name, peaks in zip(self._names, self._maps) if self._maps.size else ():
            motion, lowest = (
                integrator.state(MOTIONS[PEAKS.index(name)]),
                np.minimum.reduceat(peaks, lattice.starts[:-1]),
            )
            bounds = self._reach * np.sqrt(np.einsum("aei,aei->e", motion, motion))
            if len(elements := np.flatnonzero(bounds > lowest)):
                values = lattice.sample(np.stack([space.series(own, elements) for own in motion], axis=1), elements)
                rows = lattice.rows(elements)
                peaks[rows] = np.maximum(peaks[rows], np.linalg.norm(values, axis=0))

    def save(self, archive: Archive) -> None:
        archive.header["peak maps"] = self._names
        archive.records["peaks"] = pack(np.diff(self._lattice.starts), self._maps)

    def restore(self, archived: Archived) -> None:
        stored = archived.header.get("peak maps", [])
        maps = dict(zip(stored, unpack(archived.records["peaks"], len(stored)))) if stored else {}
        for name, peaks in zip(self._names, self._maps):
            peaks[:] = maps.get(name, 0.0)
        if new := [name for name in self._names if name not in stored]:
            archived.notice_new(f"The checkpoint lacks the maps of {', '.join(new)}")

    def point_data(self) -> dict[str, Floats]:
        return dict(zip(self._names, self._maps))
