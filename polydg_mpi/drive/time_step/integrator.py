"""What every integrator has: the last levels of the unknowns, their start, their checks and their checkpoints."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.consolidation import Consolidation
from polydg_mpi.drive.limiter import Limiter
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.semidiscrete import Semidiscrete
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.errors import SolverError, on_all_ranks
from polydg_mpi.problem.settings import Time
from polydg_mpi.space.rules import PointSet
from polydg_mpi.terms.loads import volume_load


class Stretch(NamedTuple):
    """A time over which the first component went from `old` to `new`, both (group, mode), on some (group,) elements.

    None stands for all elements.
    """

    start: float
    length: float
    elements: Ints | None
    old: Floats
    new: Floats


class Integrator(ABC):
    """All methods are collective.

    Attributes:
        levels: the last (component, element, mode) unknowns, newest first.
        count, time, length: the steps so far, the time of the newest level, and the last step's length.
    """

    def __init__(self, simulation: Simulation, span: Time) -> None:
        self.simulation, self.span, solid = simulation, span, simulation.model.solid
        self.equations = (Consolidation if solid and solid.fluid else Semidiscrete)(simulation, span.is_auto)
        self.levels: list[Floats] = []
        self.count, self.time, self.length = 0, span.start, 0.0
        self._limiter = Limiter(simulation) if simulation.model.bounds else None

    @property
    @abstractmethod
    def has_finished(self) -> bool: ...

    @abstractmethod
    def advance(self, until: float = np.inf) -> None:
        """Take one step. If the integrator chooses its steps, this one ends at `until` or before."""

    def start(self) -> None:
        """Project the initial values."""
        simulation, model, x = self.simulation, self.simulation.model, self.simulation.zeros()
        with simulation.comm.together():
            for row, name in enumerate(model.components):
                if name in model.initial:
                    x[row] = volume_load(simulation.space, model.initial[name], self.time) * simulation.space.in_use
        self.levels = [x]
        self.equations.start(x, self.time)

    def result(self) -> Floats:
        """(component, element, mode) the newest level, within its bounds. A floating constraint has the mean 0."""
        x = self.equations.levelled(self.levels[0], self.time)
        if self._limiter:
            self._limiter.apply(x := x.copy(), self.equations.mass)
        return x

    def stretches(self) -> Iterator[Stretch]:
        """The last step, in parts that follow each other on each element. At the start, one of no length."""
        started = bool(self.count)
        length = started * self.length
        yield Stretch(self.time - length, length, None, self.levels[started][0], self.levels[0][0])

    def unknowns_stepped(self) -> int:
        """The sum of the unknowns on all ranks, over the steps that the last `advance` took."""
        return self.simulation.n_dofs

    def check(self) -> None:
        """Raise an error if the newest level has blown up."""
        if not np.isfinite(self.simulation.norm(self.levels[0])):
            message = f"the solution blew up by t = {self.time:.6g}. Try TIMESTEP {self.length / 2:.2g}"
            raise on_all_ranks(SolverError(message))

    def change_degrees(self, degrees: Ints) -> None:
        """Every level is cut or padded alike, so a multistep scheme goes on with its order, and means are kept."""
        self.equations.refresh(self.simulation.change_degrees(degrees))
        for level in self.levels:
            level *= self.simulation.space.in_use

    def facts(self) -> dict[str, Any]:
        """Further entries for the summary's `time`."""
        return {}

    def state(self, name: str) -> Floats:
        """One of the model's `states`, as (element, mode) or (component, element, mode)."""
        if name == "stress":
            return SolidState(self.simulation).stress(self.levels[0], self.time)
        raise KeyError(name)

    def state_errors(self) -> dict[str, float]:
        """The L2 errors of the extension's states that have an exact value."""
        return {}

    def unresolved(self, points: PointSet) -> dict[str, Floats]:
        """(point,) by operator, the part of any terms of its own that no polynomial has."""
        return {}

    def own_work(self) -> Floats | float:
        """(element,) the multiplications in a step beyond those of the operators."""
        return 0.0

    def save(self, archive: Archive) -> None:
        archive.header |= {"step": self.count, "levels": len(self.levels)}
        archive.functions += [component for level in self.levels for component in level]

    def restore(self, archived: Archived) -> None:
        header: dict[str, Any] = archived.header
        self.count, self.levels = (
            header["step"],
            [archived.functions(len(self.equations.mass)) for _ in range(header["levels"])],
        )
        self.equations.freeze(self.levels[0])
