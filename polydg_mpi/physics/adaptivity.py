"""Degrees that follow the waves; docs/adaptivity.md describes the algorithm."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.operators.indicators import squared_indicators
from polydg_mpi.parallel import Comm
from polydg_mpi.physics.settings import Adapt
from polydg_mpi.physics.stepping import Stepper

_NOISE = 30.0  # indicators within this factor of the solver's tolerance mean nothing
_STIRRED = 0.3  # an element is looked at again once its change could have moved τ by this share of the threshold


class Adapter:
    """Attributes, all per element but the first:

    threshold: 0 until the solution has shown what a large indicator is.
    indicator: τ when it was last computed, without the source's oscillation.
    seen: (element, mode) u at that time.
    changed: whether the last adaptation changed the degree.
    """

    def __init__(self, stepper: Stepper, adapt: Adapt, stop: float) -> None:
        self.stepper, self.adapt, self.simulation, self._stop = stepper, adapt, stepper.simulation, stop
        self.space, self.part = self.simulation.space, self.simulation.part
        self.threshold = 0.0 if isinstance(adapt.threshold, str) else float(adapt.threshold)
        self.indicator, self.seen = np.zeros(self.part.n_elements), self.space.zeros()
        self.changed = np.ones(self.part.n_elements, bool)

    @property
    def is_due(self) -> bool:
        return (self.stepper.count - 1) % self.adapt.every == 0

    def current_indicator(self) -> Floats:
        """(element,) τ now, for output."""
        return self._with_oscillation(self._estimate(np.arange(len(self.seen))), 0.0)

    def _estimate(self, elements: Ints) -> Floats:
        stepper, x = self.stepper, self.stepper.levels[0]
        points, squares, kind = self.simulation.rules.on(elements), np.zeros(len(self.seen)), self.adapt.indicator
        unresolved = stepper.membranes.unresolved(x[0], points) if stepper.membranes and kind != "jump" else 0.0
        evolution = stepper.evolution
        for operator, matrix, potential in zip(
            evolution.operators, evolution.matrices(stepper.time), evolution.potentials(x)
        ):
            image = matrix.apply(potential)
            squares += squared_indicators(operator, potential, stepper.time, points, kind, image, unresolved)
            unresolved = -unresolved
        return np.sqrt(squares[elements])

    def _with_oscillation(self, indicator: Floats, horizon: float) -> Floats:
        if self.adapt.indicator != "full":
            return indicator
        misses = sum(
            operator.oscillation(self.stepper.time, horizon) ** 2 for operator in self.stepper.evolution.operators
        )
        return np.sqrt(indicator**2 + self.part.diameters**2 * misses)

    def adapt_degrees(self) -> None:
        stepper, comm, highest = self.stepper, self.part.comm, self.adapt.max_degree
        degrees, u = self.space.degrees[: len(self.seen)], stepper.levels[0][0]
        # A jump of size δ around an element gives it the indicator δ √(|K| · stiffness).
        stiffness = np.abs(stepper.evolution.matrices(stepper.time)[0].diagonal[:, 0, 0])
        floor = np.sqrt(comm.sum(stiffness @ np.einsum("ei,ei->e", u, u)) / self.part.facts.n_elements)
        floor = max(_NOISE * self.simulation.strategy.tolerance * floor, 1e-150)
        drift = u - self.seen
        stirred = np.einsum("ei,ei->e", drift, drift) * stiffness > (_STIRRED * max(self.threshold, floor)) ** 2
        active = np.flatnonzero(self._with_neighbours(self.changed | (degrees == highest)) | stirred)
        self.indicator[active], self.seen[active] = self._estimate(active), u[active]
        if isinstance(self.adapt.threshold, str):
            self._calibrate(self.indicator * (degrees == highest))
        # A stimulus is seen in time to reach the highest degree before it starts.
        horizon = min(highest * self.adapt.every * stepper.length, self._stop - stepper.time)
        indicator = self._with_oscillation(self.indicator, horizon)
        targets = np.maximum(np.ceil(highest * 2 / np.pi * np.arctan(indicator / max(self.threshold, floor))), 1)
        moves = np.sign(np.minimum(targets, highest) - degrees).astype(np.int64)
        self.changed = moves != 0
        if comm.any(self.changed.any()):
            stepper.change_degrees(degrees + moves)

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
        work = 8.0 * (blocks + sizes[:count] ** 2) + 100 * self.space.size
        for population in self.stepper.membranes.populations if self.stepper.membranes else ():
            points = population.points
            work[points.elements] += points.counts * (2 * sizes[points.elements] + 20 * len(population.states))
        return work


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
