"""Degrees that follow the solution in time, after arXiv:2504.21657; docs/adaptivity.md describes the algorithm."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.records import Archive, Archived, pack, unpack
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.jit import kernel
from polydg_mpi.parallel import Comm
from polydg_mpi.problem.settings import Adapt
from polydg_mpi.solvers.systems import combined
from polydg_mpi.space.polynomials import basis_sizes
from polydg_mpi.terms.indicators import squared_indicators

_NOISE = 30.0  # indicators within this factor of the solver's tolerance mean nothing
_STIRRED = 0.3  # an element is looked at again once its change could have moved τ by this share of the threshold
_RESHAPED = 0.2  # an adaptation is due once an element's shape has changed by this share
_SINKING = 0.1  # it is also due while this share of the elements is on its way down
_LONGEST_REST = 16  # and in any case at every 16th occasion


class Adapter(Observer):
    """Every few steps, it adapts the degrees if that is due, and appends `Simulation.census` to the `history`.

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
                if (integrator.count - 1) % (_LONGEST_REST * self.adapt.every) == 0 or self._is_due():
                    self.adapt_degrees()
                    self._measure_imbalance()
                self.history.append([integrator.count, integrator.time, *self.simulation.census(self.imbalance)])

    def _measure_imbalance(self) -> None:
        work = self.part.comm.allgather(self.work().sum())
        self.imbalance = float(max(work) / np.mean(work))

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
        self._measure_imbalance()

    def element_data(self) -> dict[str, Floats]:
        return {"indicator": np.hypot(self._estimate(np.arange(len(self.changed))), self._oscillation(0.0))}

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

    def _oscillation(self, horizon: float) -> Floats:
        """(element,) the source's term of τ, from now until `horizon` later."""
        operators = self.simulation.operators.values() if self.adapt.indicator == "full" else ()
        misses = sum(operator.oscillation(self.integrator.time, horizon) ** 2 for operator in operators)
        return self.part.diameters * np.sqrt(misses)

    def _coming_oscillation(self) -> Floats:
        """(element,) a stimulus is seen in time to reach the highest degree before it starts."""
        integrator, steps = self.integrator, self.adapt.max_degree * self.adapt.every
        return self._oscillation(min(steps * integrator.length, integrator.span.stop - integrator.time))

    def _scales(self, u: Floats) -> tuple[Floats, float]:
        """The (element,) stiffness, and the solver's noise in τ.

        A jump of size δ around an element gives it the indicator δ √(|K| · stiffness).
        """
        stiffness = np.abs(self.integrator.equations.couplings(self.integrator.time)[0].matrix.diagonal[:, 0, 0])
        size = np.sqrt(self.part.comm.sum(stiffness @ np.einsum("cei,cei->e", u, u)) / self.part.facts.n_elements)
        return stiffness, max(_NOISE * self.simulation.strategy.tolerance * size, 1e-150)

    def _targets(self, indicator: Floats, threshold: float) -> Floats:
        """(element,) ⌈p_max (2/π) arctan(τ / threshold)⌉."""
        highest = self.adapt.max_degree
        return np.ceil(highest * 2 / np.pi * np.arctan(indicator / threshold)).clip(1, highest)

    def _is_due(self) -> bool:
        """Whether the solution has moved on since the last adaptation, a stimulus is coming, or many degrees sink.

        An element's *shape* is its modes of the two degrees below its own, or its slopes. A change of degree hardly
        touches them. A steep background can hide a relative change of the slopes, so at low degrees any large change
        counts.
        """
        integrator, degrees = self.integrator, self.space.degrees[: len(self.changed)]
        u, sizes = integrator.levels[0][integrator.equations.timed], basis_sizes(self.space.dimension)
        stiffness, noise = self._scales(u)
        threshold = max(self.threshold, noise)
        shape, drift = _squares(u, self.seen, sizes[np.maximum(degrees - 3, 0)], sizes[np.maximum(degrees - 1, 1)])
        effect = np.sqrt(drift * stiffness) / threshold
        reshaped = ((effect > 1) & (drift > _RESHAPED**2 * shape)) | ((effect > 2) & (degrees <= 2))
        reshaped &= degrees < self.adapt.max_degree  # the others cannot rise, and sinking can wait
        targets = self._targets(self.indicator, threshold)
        wanted = self._targets(np.hypot(self.indicator, self._coming_oscillation()), threshold)
        stimulated = wanted > np.maximum(targets, degrees)
        urgent, sinking = self.part.comm.sum(np.array([(reshaped | stimulated).sum(), (wanted < degrees).sum()]))
        return bool(urgent or sinking > _SINKING * self.part.facts.n_elements)

    def adapt_degrees(self) -> None:
        """Move each degree by one towards its target."""
        integrator, highest = self.integrator, self.adapt.max_degree
        degrees, u = self.space.degrees[: len(self.changed)], integrator.levels[0][integrator.equations.timed]
        (stiffness, noise), drift = self._scales(u), u - self.seen
        stirred = np.einsum("cei,cei->e", drift, drift) * stiffness > (_STIRRED * max(self.threshold, noise)) ** 2
        active = np.flatnonzero(self._with_neighbours(self.changed | (degrees == highest)) | stirred)
        self.indicator[active], self.seen[:, active] = self._estimate(active), u[:, active]
        if isinstance(self.adapt.threshold, str):
            self._calibrate(self.indicator * (degrees == highest))
        targets = self._targets(np.hypot(self.indicator, self._coming_oscillation()), max(self.threshold, noise))
        moves = np.sign(targets - degrees).astype(np.int64)
        self.changed = moves != 0
        if self.part.comm.any(self.changed.any()):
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


@kernel
def _squares(u: Floats, seen: Floats, firsts: Ints, stops: Ints) -> Floats:
    """(2, element) ‖u‖² and ‖u − seen‖² in each element's modes firsts:stops, of (component, element, mode) arrays."""
    out = np.zeros((2, len(firsts)))
    for component in range(len(u)):
        for element in range(len(firsts)):
            for mode in range(firsts[element], stops[element]):
                out[0, element] += u[component, element, mode] ** 2
                out[1, element] += (u[component, element, mode] - seen[component, element, mode]) ** 2
    return out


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
