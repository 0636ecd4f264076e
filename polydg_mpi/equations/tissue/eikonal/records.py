"""The maps and the probes of SCHEME eikonal. They have cells of their own, since no polynomial holds the front."""

from itertools import chain
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.drive.records import Archived
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.drive.transient import Transient
from polydg_mpi.equations.tissue.activation import MOST_MAPPED
from polydg_mpi.equations.tissue.eikonal.steps import EikonalSteps
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.locate import holders


def eikonal_records(run: Transient, steps: EikonalSteps) -> list[Observer]:
    """The observers that take the place of those of activation.py. Collective."""
    output, found = run.requests.output, list[Observer]([ArrivalError(steps)])
    if output.save_fields:
        every_beat = not {"apd", "repolarisation"}.isdisjoint(run.requests.names)
        found.append(ArrivalMaps(steps, run.lattice, output.activation, every_beat))
    if run.probes.names:
        found.append(CellsAtProbes(steps, run.probes, output.activation))
    return found


class ArrivalError(Observer):
    """`estimate.velocity` is how far the arrival times are from converged. It leaves out the model's own error."""

    def __init__(self, steps: EikonalSteps) -> None:
        self._error = steps.arrivals.error

    def estimate(self, integrator: Integrator) -> dict[str, Any]:
        return {"velocity": self._error}


class ArrivalMaps(Observer):
    """At the lattice's points: the first activation; or for `every_beat`, its three maps, as apd, apd_2, apd_3, …."""

    def __init__(self, steps: EikonalSteps, lattice: Lattice, threshold: float, every_beat: bool) -> None:
        self._steps, self._every_beat, cells = steps, every_beat, steps.cells_at(lattice.tiles, lattice.points.T)
        with steps.simulation.comm.together():
            self._marks = cells.marks(threshold, every_beat)[: MOST_MAPPED + 1 if every_beat else 1]

    def point_data(self) -> dict[str, Floats]:
        marks = np.where(self._marks <= self._steps.time, self._marks, np.nan)
        if not self._every_beat:
            return {"activation": marks[0, 0]}
        maps: dict[str, Floats] = {}
        for number, (activation, repolarisation) in enumerate(marks[: min(self._count(), MOST_MAPPED)], 1):
            own = {"activation": activation, "repolarisation": repolarisation, "apd": repolarisation - activation}
            maps |= {name + f"_{number}" * (number > 1): values for name, values in own.items()}
        return maps

    def summarise(self, summary: dict[str, Any]) -> None:
        if self._count() > MOST_MAPPED:
            self._steps.simulation.monitor.notice(
                f"The maps hold the first {MOST_MAPPED} beats. A PROBE records them all"
            )

    def _count(self) -> int:
        counts = (self._marks[:, 0] <= self._steps.time).sum(axis=0)
        return int(self._steps.simulation.comm.max(counts.max(initial=1)))


class CellsAtProbes(Observer):
    """Puts the u of a cell into each probe's trace, and its `activation` and `beats` into the summary."""

    def __init__(self, steps: EikonalSteps, probes: Probes, threshold: float) -> None:
        assert probes.located is not None
        self._steps, self._probes, self._numbers, part = steps, probes, probes.located.owned, steps.simulation.part
        self._cells = steps.cells_at(holders(part, probes.points)[self._numbers], probes.points[self._numbers])
        with part.comm.together():
            self._marks = self._cells.marks(threshold)

    def observe(self, integrator: Integrator) -> None:
        values = np.zeros(len(self._probes.names))
        values[self._numbers] = self._steps.potentials(self._cells)
        self._probes.rows[-1][1 : 1 + len(values)] = integrator.simulation.comm.sum(values).tolist()

    def restore(self, archived: Archived) -> None:
        self.observe(self._steps)

    def summarise(self, summary: dict[str, Any]) -> None:
        now, own = self._steps.time, []
        for number, marks in zip(self._numbers, self._marks.transpose(2, 0, 1).tolist()):
            rows = (
                (start, end, end - start) if end <= now else (start, None, None) for start, end in marks if start <= now
            )
            own.append((number, [dict(zip(("activation", "repolarisation", "apd"), row)) for row in rows]))
        for number, beats in chain(*self._steps.simulation.comm.allgather(own)):
            first = beats[0]["activation"] if beats else None
            summary["probes"][self._probes.names[number]] |= {"activation": first, "beats": beats}
