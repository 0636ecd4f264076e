"""The activation, repolarisation and duration of each beat: as maps, and at the probes."""

import sys
from itertools import chain, pairwise
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.drive.records import Archive, Archived, unpack
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.beats import Beats
from polydg_mpi.equations.tissue.scales import Scales
from polydg_mpi.monitor import Monitor
from polydg_mpi.space.lattice import Lattice

MOST_MAPPED = 32  # beats; each takes three arrays in every later frame


class ActivationMaps(Observer):
    """At the lattice's points: the first activation; or for `every_beat`, its three maps, as apd, apd_2, apd_3, …."""

    def __init__(self, lattice: Lattice, threshold: float, scales: Scales, every_beat: bool, monitor: Monitor) -> None:
        self.beats, self._monitor = Beats(lattice, threshold, scales, MOST_MAPPED * every_beat), monitor
        self._settings = [threshold, every_beat]

    def observe(self, integrator: Integrator) -> None:
        for stretch in integrator.stretches():
            self.beats.follow(stretch)

    def save(self, archive: Archive) -> None:
        archive.header["activation"] = self._settings
        self.beats.save(archive, "beats")

    def restore(self, archived: Archived) -> None:
        if archived.header.get("activation") != self._settings:
            archived.notice_new("The checkpoint lacks these activation maps")
        elif "beats" in archived.header:  # from format version 5 on
            self.beats.restore(archived, "beats")
        else:
            self.beats.restore_first(*unpack(archived.records["activation"], 3))

    def point_data(self) -> dict[str, Floats]:
        if not self.beats.most:
            return {"activation": self.beats.times[0, 0]}
        maps: dict[str, Floats] = {}
        for number, (activation, repolarisation) in enumerate(self.beats.first(min(self._count(), MOST_MAPPED)), 1):
            own = {"activation": activation, "repolarisation": repolarisation, "apd": repolarisation - activation}
            maps |= {name + f"_{number}" * (number > 1): values for name, values in own.items()}
        return maps

    def summarise(self, summary: dict[str, Any]) -> None:
        if (count := self._count()) > MOST_MAPPED:
            self._monitor.notice(f"The maps hold the first {MOST_MAPPED} of {count} beats. A PROBE records them all")

    def _count(self) -> int:
        return int(self.beats.space.part.comm.max(self.beats.counts.max(initial=1)))


class BeatsAtProbes(Observer):
    """Adds `beats` to each probe's summary. Its `activation` becomes that of the first, or None without cells."""

    def __init__(self, probes: Probes, threshold: float, scales: Scales) -> None:
        located = probes.located
        assert located is not None
        order = np.argsort(located.elements, kind="stable")
        self._probes, self._numbers, self._elements = probes, located.owned[order], located.elements[order]
        lattice = Lattice.of_points(located.space, self._elements, probes.points[self._numbers].T)
        self.beats = Beats(lattice, threshold, scales, sys.maxsize)
        self._settings = [threshold, probes.points.tolist()]

    def observe(self, integrator: Integrator) -> None:
        for stretch in integrator.stretches() if len(self._numbers) else ():
            self.beats.follow(stretch)

    def save(self, archive: Archive) -> None:
        archive.header["probed"] = self._settings
        self.beats.save(archive, "probed beats")

    def restore(self, archived: Archived) -> None:
        if archived.header.get("probed") == self._settings:
            self.beats.restore(archived, "probed beats")
        else:
            self._replay()

    def summarise(self, summary: dict[str, Any]) -> None:
        own = []
        for point, (number, count) in enumerate(zip(self._numbers, self.beats.counts)):
            rows = ((start, end, end - start) for start, end in self.beats.times[:count, :, point].tolist())
            known = ([None if np.isnan(time) else time for time in row] for row in rows)
            own.append((number, [dict(zip(("activation", "repolarisation", "apd"), row)) for row in known]))
        for number, beats in chain(*self.beats.space.part.comm.allgather(own)):
            first = beats[0]["activation"] if beats else None
            summary["probes"][self._probes.names[number]] |= {"activation": first, "beats": beats}

    def _replay(self) -> None:
        """Find the beats so far in the traces, since the checkpoint has none for these probes."""
        table, scales, threshold = np.array(self._probes.rows), self.beats.scales, self.beats.threshold
        traces = np.where(np.isnan(scales.rest[self._elements]), np.nan, table[:, 1 + self._numbers])
        rest, quiet, elements = scales.rest[self._elements], scales.quiet[self._elements], np.unique(self._elements)
        levels = list(zip(table[:, 0], traces))
        for (start, old), (end, new) in pairwise([levels[0], *levels]):
            rest = np.where((np.abs(new - old) < quiet * (end - start)) & (new < threshold), new, rest)
            self.beats.note(elements, np.array([old, new, rest]), start, end - start)
