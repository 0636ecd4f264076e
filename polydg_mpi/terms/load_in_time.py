"""A load in time, as Σ_k g_k(t) ∫ f_k v wherever its formula can be split so, and what a time step takes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.calculus import separate, time_switches
from polydg_mpi.expressions.evaluate import evaluate, evaluate_all
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.tree import AXES, ONE, ZERO, Expression
from polydg_mpi.terms.transport import BoundaryCondition

_GAUSS = 0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)
_MIDPOINTS = (np.arange(1000) + 0.5) / 1000


class Step(NamedTuple):
    """The step from `start` to `time`, with Σ_j differences[j] uⁿ⁺¹⁻ʲ/length for u_t and the weight θ on its end.

    `start` is the last step's `time` to the last bit, so that both see a switch there from the same side.
    With `keeps_mean`, the load at the start is that which gives the step's mean together with the load at its end.
    """

    start: float
    time: float
    length: float
    differences: Sequence[float]
    theta: float
    keeps_mean: bool = False


@dataclass(eq=False)
class LoadTerm:
    """factor(t) times the moments of `datum`, over the elements or over the faces of a `condition`.

    The moments are `kept`, and are integrated again only if the term is `moving`.
    """

    factor: Expression
    datum: Field
    condition: BoundaryCondition | None
    inflow: bool
    moving: bool
    kept: dict[float, Floats] = field(default_factory=dict)
    unresolved: Floats | None = None

    def __post_init__(self) -> None:
        # The solution follows a prescribed value at once, so that is taken at the end of a step, not as its mean.
        self._is_value = self.inflow or (self.condition is not None and self.condition.prescribes_value)
        formulas = self.datum.expressions if self.moving else [self.factor]
        # A Robin value must stay in step with its coefficient, which is sampled.
        self.switches = [] if self.condition and self.condition.robin.varies_in_time else time_switches(formulas, AXES)

    def factors(self, times: Floats | float) -> Floats:
        values = evaluate(self.factor, {"t": times})
        if not np.isfinite(values).all():
            origin, time = next(iter(self.datum.origins.values())), np.ravel(times)[np.argmin(np.isfinite(values))]
            raise InputError(f"{origin} is not finite at t = {time:.6g}. Look for a division by zero or an overflow")
        return values

    def shares(self, step: Step, places: Floats) -> list[tuple[float, float]]:
        """(time, weight) pairs whose moments make this term's part in the step.

        A term that switches is differenced like u, from its integral. A pulse then delivers its exact charge,
        wherever its ends fall between the time levels. Switches that travel are watched at the (axis, point) `places`.
        """
        if self.switches and self._is_value and step.keeps_mean:
            doubled = [(time, 2 * weight) for time, weight in self._means(step._replace(theta=0.5), places)]
            return [*doubled, (step.time, -float(self.factors(step.time)))]
        return self._means(step, places) if self.switches and not self._is_value else self._levels(step)

    def _means(self, step: Step, places: Floats) -> list[tuple[float, float]]:
        weights = np.cumsum(step.differences)[:-1]
        ends = np.append(step.time, step.start - step.length * np.arange(len(weights)))
        times = ends[:-1, None] - step.length * _MIDPOINTS
        if not self.moving:
            return [(step.time, float(weights @ self.factors(times).mean(axis=1)))]
        states = switch_states(self.switches, np.append(times, ends), places)
        if (states != states[:, :1]).any():
            # Two Gauss points on each stretch of a step in which no switch changes.
            changes = np.append(True, (np.diff(states[:, : times.size]) != 0).any(axis=0))
            firsts = np.flatnonzero(changes | (np.arange(times.size) % len(_MIDPOINTS) == 0))
            starts, sizes = firsts / len(_MIDPOINTS), np.diff(firsts, append=times.size) / len(_MIDPOINTS)
            return [
                (step.time - step.length * (start + size * node), weights[int(start)] * size / 2)
                for start, size in zip(starts, sizes)
                for node in _GAUSS
            ]
        return self._levels(step)

    def _levels(self, step: Step) -> list[tuple[float, float]]:
        levels = (step.start, 1 - step.theta), (step.time, step.theta)
        return [(time, weight * float(self.factors(time))) for time, weight in levels if weight]


def switch_states(switches: list[Expression], times: Floats, places: Floats) -> Floats:
    """(switch and place, time) the values of `time_switches` at the (axis, point) places."""
    variables = {"t": times} | dict(zip(AXES, places[:, :, None]))
    return np.nan_to_num(np.vstack(evaluate_all(switches, variables)))


def load_terms(
    datum: Field, condition: BoundaryCondition | None = None, moves: bool = False, inflow: bool = False
) -> list[LoadTerm]:
    """The datum as products of a function of time and one of space; or as one term, if it or the form `moves`."""
    if datum.is_zero:
        return []
    parts = {tag: found for tag, formula in datum.formulas.items() if (found := separate(formula.item())) is not None}
    if moves or len(parts) < len(datum.formulas):
        return [LoadTerm(ONE, datum, condition, inflow, True)]
    terms = []
    for factor in dict.fromkeys(factor for products in parts.values() for factor in products):
        formulas = {tag: formula_array(products.get(factor, ZERO)) for tag, products in parts.items()}
        terms.append(LoadTerm(factor, Field(formulas, datum.origins), condition, inflow, False))
    return terms
