"""Degrees that follow the solution in time, after arXiv:2504.21657; docs/adaptivity.md describes the algorithm."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived, pack, unpack
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.parallel import Comm
from polydg_mpi.problem.settings import Adapt
from polydg_mpi.solvers.systems import combined
from polydg_mpi.terms.indicators import squared_indicators

_NOISE = 30.0  # indicators within this factor of the solver's tolerance mean nothing
_STIRRED = 0.3  # an element is looked at again once its change could have moved τ by this share of the threshold


class Adapter(Observer):
    """Appends a row of `Simulation.census` to the `history` for each adaptation.

    Attributes:
        threshold: 0 until the solution has shown what a large indicator is.
        imbalance: the largest rank's work over the mean.
        indicator: (element,) τ when it was last computed, without the source's oscillation.
        seen: (component, element, mode) the unknowns that have a mass, at that time.
        changed: (element,) whether the last adaptation changed the degree.
    """

    def __init__(self, integrator: Integrator, adapt: Adapt, history: list[list[float]]) -> None:
        self.integrator, self.adapt, self.simulation, self.history = integrator, adapt, integrator.simulation, history
        self.space, self.part, self.imbalance = self.simulation.space, self.simulation.part, 1.0
        self.threshold = 0.0 if isinstance(adapt.threshold, str) else float(adapt.threshold)
        self.indicator, self.seen = np.zeros(self.part.n_elements), self.simulation.zeros()[integrator.equations.timed]
        self.changed = np.ones(self.part.n_elements, bool)

    def before_step(self, integrator: Integrator) -> None:
        if integrator.count and (integrator.count - 1) % self.adapt.every == 0:
            with self.simulation.monitor.phase("adapt"):
                self.adapt_degrees()
                work = self.part.comm.allgather(self.work().sum())
                self.imbalance = float(max(work) / np.mean(work))
                self.history.append([integrator.count, integrator.time, *self.simulation.census(self.imbalance)])

    def observe(self, integrator: Integrator) -> None:
        if not integrator.count:
            self.history.append([0, integrator.time, *self.simulation.census()])

    def save(self, archive: Archive) -> None:
        archive.header["threshold"] = self.threshold
        archive.records["indicator"] = pack(
            np.ones(len(self.changed), np.int64), np.array([self.indicator, self.changed])
        )
        archive.add_polynomials("seen", self.seen)

    def restore(self, archived: Archived) -> None:
        self.threshold, self.seen = archived.header["threshold"], archived.polynomials("seen", len(self.seen))
        self.indicator, changed = unpack(archived.records["indicator"], 2)
        self.changed = changed > 0

    def element_data(self) -> dict[str, Floats]:
        return {"indicator": self._with_oscillation(self._estimate(np.arange(len(self.changed))), 0.0)}

    def summarise(self, summary: dict[str, Any]) -> None:
        imbalances = [row[3] for row in self.history]
        summary["adaptivity"] = {
            "threshold": self.threshold,
            "imbalance_mean": float(np.mean(imbalances)),
            "imbalance_max": max(imbalances),
        }

    def _estimate(self, elements: Ints) -> Floats:
        integrator, time, kind = self.integrator, self.integrator.time, self.adapt.indicator
        points, squares = self.simulation.rules.on(elements), np.zeros(len(self.changed))
        unresolved = integrator.unresolved(points) if kind != "jump" else {}
        for (name, operator), coupling in zip(self.simulation.operators.items(), integrator.equations.couplings(time)):
            u = combined(coupling.trial, integrator.levels[0])
            image = coupling.matrix.apply(u)
            squares += squared_indicators(operator, u, time, points, kind, image, unresolved.get(name, 0.0))
        return np.sqrt(squares[elements])

    def _with_oscillation(self, indicator: Floats, horizon: float) -> Floats:
        if self.adapt.indicator != "full":
            return indicator
        misses = sum(
            operator.oscillation(self.integrator.time, horizon) ** 2 for operator in self.simulation.operators.values()
        )
        return np.sqrt(indicator**2 + self.part.diameters**2 * misses)

    def adapt_degrees(self) -> None:
        """Move each degree by one towards ⌈p_max (2/π) arctan(τ / threshold)⌉."""
        integrator, comm, highest = self.integrator, self.part.comm, self.adapt.max_degree
        degrees, u = self.space.degrees[: len(self.changed)], integrator.levels[0][integrator.equations.timed]
        # A jump of size δ around an element gives it the indicator δ √(|K| · stiffness).
        stiffness = np.abs(integrator.equations.couplings(integrator.time)[0].matrix.diagonal[:, 0, 0])
        floor = np.sqrt(comm.sum(stiffness @ np.einsum("cei,cei->e", u, u)) / self.part.facts.n_elements)
        floor = max(_NOISE * self.simulation.strategy.tolerance * floor, 1e-150)
        drift = u - self.seen
        stirred = np.einsum("cei,cei->e", drift, drift) * stiffness > (_STIRRED * max(self.threshold, floor)) ** 2
        active = np.flatnonzero(self._with_neighbours(self.changed | (degrees == highest)) | stirred)
        self.indicator[active], self.seen[:, active] = self._estimate(active), u[:, active]
        if isinstance(self.adapt.threshold, str):
            self._calibrate(self.indicator * (degrees == highest))
        # A stimulus is seen in time to reach the highest degree before it starts.
        horizon = min(highest * self.adapt.every * integrator.length, integrator.span.stop - integrator.time)
        indicator = self._with_oscillation(self.indicator, horizon)
        targets = np.maximum(np.ceil(highest * 2 / np.pi * np.arctan(indicator / max(self.threshold, floor))), 1)
        moves = np.sign(np.minimum(targets, highest) - degrees).astype(np.int64)
        self.changed = moves != 0
        if comm.any(self.changed.any()):
            integrator.change_degrees(degrees + moves)

    def _calibrate(self, indicator: Floats) -> None:
        lower, upper = two_means(self.part.comm, indicator)
        self.threshold = max(self.threshold, lower if self.adapt.threshold == "min" else (lower + upper) / 2)

    def _with_neighbours(self, marked: Bools) -> Bools:
        pairs, everywhere = self.part.interfaces.pairs, self.part.halo.extend(marked.astype(np.int8)) > 0
        everywhere[pairs[:, everywhere[pairs].any(axis=0)]] = True
        return everywhere[: len(marked)]

    def work(self) -> Floats:
        """(element,) the cost of a step, in multiplications."""
        count, sizes, pairs = self.part.n_elements, self.space.sizes, self.part.interfaces.pairs
        blocks = np.bincount(pairs.ravel(), np.tile(sizes[pairs].prod(axis=0), 2), len(sizes))[:count]
        return 8.0 * (blocks + sizes[:count] ** 2) + 100 * self.space.size + self.integrator.own_work()


def two_means(comm: Comm, values: Floats) -> tuple[float, float]:
    """The centres that Lloyd's k-means finds for two clusters of all ranks' values, starting from the extremes."""
    centres = np.array([comm.min(values.min(initial=np.inf)), comm.max(values.max(initial=0.0))])
    previous = -1
    for _ in range(100):
        high = values > centres.mean()
        totals = comm.sum(np.array([[values[~high].sum(), values[high].sum()], [(~high).sum(), high.sum()]], float))
        if totals[1, 1] in (0, previous):
            break
        centres, previous = totals[0] / totals[1], totals[1, 1]
    return float(centres[0]), float(centres[1])
