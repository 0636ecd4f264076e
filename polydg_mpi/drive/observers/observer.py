"""What a run in time expects of an observer."""

from typing import Any

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.time_step.integrator import Integrator


class Observer:
    """Each method does nothing, unless a subclass overrides it. All are collective."""

    def before_step(self, integrator: Integrator) -> None:
        """It may change the degrees."""

    def observe(self, integrator: Integrator) -> None:
        """Called at the start, and after each step."""

    def save(self, archive: Archive) -> None:
        """Add its state to a checkpoint."""

    def restore(self, archived: Archived) -> None:
        """Called in place of the first `observe`, when a run is continued."""

    def point_data(self) -> dict[str, Floats]:
        """(point,) maps on the run's lattice, for a frame."""
        return {}

    def element_data(self) -> dict[str, Floats]:
        """(element,) values for a frame."""
        return {}

    def estimate(self, integrator: Integrator) -> dict[str, Any]:
        """Its entries of the summary's `estimate`, which are made once the result is written."""
        return {}

    def summarise(self, summary: dict[str, Any]) -> None:
        """Add its entries to the summary."""
