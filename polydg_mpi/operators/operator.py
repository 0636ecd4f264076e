"""An equation's matrix and load at any time. What does not change in time is integrated once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.calculus import is_opaque, separate, time_switches
from polydg_mpi.expressions.evaluate import evaluate, evaluate_all
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.tree import AXES, ONE, ZERO, Expression
from polydg_mpi.operators.equation import Equation, Wall
from polydg_mpi.operators.form import Form, Method
from polydg_mpi.operators.loads import oscillation, volume_load, wall_load
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.space.rules import PointSet
from polydg_mpi.space.space import Space

_GAUSS = 0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)
_MIDPOINTS = (np.arange(1000) + 0.5) / 1000


class Step(NamedTuple):
    """The step that ends at `time`, with Σ_j differences[j] uⁿ⁺¹⁻ʲ/length for u_t and the weight θ on its end."""

    time: float
    length: float
    differences: Sequence[float]
    theta: float


@dataclass(eq=False)
class _Term:
    """A part of the load: factor(t) times moments, which are integrated again only if `moving`."""

    factor: Expression
    datum: Field
    wall: Wall | None
    inflow: bool
    moving: bool
    kept: dict[float, Floats] = field(default_factory=dict)
    unresolved: Floats | None = None

    def __post_init__(self) -> None:
        self.switches = time_switches(self.datum.expressions if self.moving else [self.factor])

    def factors(self, times: Floats | float) -> Floats:
        values = evaluate(self.factor, {"t": times})
        if not np.isfinite(values).all():
            origin, time = next(iter(self.datum.origins.values())), np.ravel(times)[np.argmin(np.isfinite(values))]
            raise InputError(f"{origin} is not finite at t = {time:.6g}. Look for a division by zero or an overflow")
        return values

    def shares(self, step: Step) -> list[tuple[float, float]]:
        """(time, weight) pairs whose moments make this term's part in the step.

        A term that switches is differenced like u, from its integral. A pulse then delivers its exact charge,
        wherever its ends fall between the time levels.
        """
        if self.switches:
            weights, ends = np.cumsum(step.differences)[:-1], step.time - step.length * np.arange(len(step.differences))
            times = ends[:-1, None] - step.length * _MIDPOINTS
            if not self.moving:
                return [(step.time, float(weights @ self.factors(times).mean(axis=1)))]
            states = np.array(evaluate_all(self.switches, {"t": np.append(times, ends)}))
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
        levels = (step.time - step.length, 1 - step.theta), (step.time, step.theta)
        return [(time, weight * float(self.factors(time))) for time, weight in levels if weight]


class Operator:
    """All methods are collective. `points` gives the small rules on which a moving source is integrated."""

    def __init__(
        self,
        space: Space,
        equation: Equation,
        method: Method,
        time: float = 0.0,
        points: Callable[[], PointSet] | None = None,
    ) -> None:
        self.space, self.equation, self.method, self._points = space, equation, method, points
        self.varies_in_time = equation.varies_in_time
        self._forms = [Form(space, equation, method, time)]
        self._terms = _split(equation.source)
        for wall in equation.walls:
            self._terms += _split(wall.value, wall, self.varies_in_time and wall.dirichlet)
            if not (wall.dirichlet or equation.velocity.is_zero or equation.inflow is None):
                self._terms += _split(equation.inflow, wall, self.varies_in_time, inflow=True)
        self._last_step = 0.0

    def form(self, time: float) -> Form:
        for form in self._forms:
            if not self.varies_in_time or abs(form.time - time) <= 1e-9 * self._last_step:
                return form
        self._forms = self._forms[-1:]
        self._forms.append(Form(self.space, self.equation, self.method, time))
        return self._forms[-1]

    def load(self, when: float | Step, boundary_only: bool = False) -> Floats:
        """(element, mode) at a time, or as a time step takes it."""
        terms, out = [term for term in self._terms if term.wall or not boundary_only], self.space.zeros()
        if isinstance(when, Step):
            self._last_step = when.length
            if self.varies_in_time and when.theta < 1:
                self.form(when.time - when.length)
        self.form(when.time if isinstance(when, Step) else when)
        if not terms:
            return out
        with self.space.part.comm.together():
            for term in terms:
                for time, weight in term.shares(when) if isinstance(when, Step) else [(when, term.factors(when))]:
                    if weight:
                        out += weight * self._moments(term, time)
        out *= self.space.in_use
        return out

    def oscillation(self, time: float, horizon: float = 0.0) -> Floats:
        """(element,) a bound on ‖f − Πf‖ from now until `horizon` later, so that a stimulus is seen coming."""
        space = self.space
        out = np.zeros(space.part.n_elements)
        with space.part.comm.together():
            for term in self._terms:
                if term.wall or not (size := np.abs(term.factors(time + np.linspace(0, horizon, 200))).max()):
                    continue
                moments = self._moments(term, time)
                if term.moving and (points := self._small_rule(term.datum)):
                    missed = term.datum(points.patches, time)[:, 0] - points.values(moments)
                    term.unresolved = points.integrals(missed**2)
                elif term.moving or term.unresolved is None:
                    term.unresolved = oscillation(space, term.datum, time, moments)
                out += size * np.sqrt(term.unresolved + np.einsum("ei,ei,ei->e", moments, moments, ~space.in_use))
        return out

    def change_degrees(self, before: Ints) -> Ints:
        """The space's degrees were `before`. Returns the elements whose blocks changed."""
        part, changed = self.space.part, self.space.degrees != before
        for term in self._terms:
            if term.wall and term.wall.dirichlet and changed[part.elements_of(term.wall.facets(part))].any():
                term.kept.clear()
        self._forms = self._forms[-1:]
        return self._forms[0].change_degrees(before)

    def _moments(self, term: _Term, time: float) -> Floats:
        """The last two of a moving term are kept. An earlier step's time differs from this one's by round-off."""
        for known, moments in term.kept.items():
            if not term.moving or abs(known - time) <= 1e-9 * self._last_step:
                return moments
        if term.wall:
            form = min(self._forms, key=lambda form: abs(form.time - time))
            moments = wall_load(form, term.wall, term.datum, time, term.inflow)
        elif points := self._small_rule(term.datum):
            moments = points.moments(term.datum(points.patches, time)[:, 0])
        else:
            moments = volume_load(self.space, term.datum, time)
        term.kept = dict([*term.kept.items()][-1:]) | {time: moments}
        return moments

    def _small_rule(self, datum: Field) -> PointSet | None:
        """The small rules suit a source that moves and is known to be smooth."""
        if self._points is None or not datum.varies_in_time or not datum.variables <= {*AXES, "t"}:
            return None
        smooth = not (jump_surfaces(datum) or any(map(is_opaque, datum.expressions)))
        return self._points() if smooth and (datum.same_everywhere or self.space.part.facts.unmixed) else None


def _split(datum: Field, wall: Wall | None = None, moves: bool = False, inflow: bool = False) -> list[_Term]:
    """Into products of a function of time and one of space, if it can be, and if the form does not move."""
    if datum.is_zero:
        return []
    parts = {tag: found for tag, formula in datum.formulas.items() if (found := separate(formula.item())) is not None}
    if moves or len(parts) < len(datum.formulas):
        return [_Term(ONE, datum, wall, inflow, True)]
    terms = []
    for factor in dict.fromkeys(factor for products in parts.values() for factor in products):
        formulas = {tag: formula_array(products.get(factor, ZERO)) for tag, products in parts.items()}
        terms.append(_Term(factor, Field(formulas, datum.origins), wall, inflow, False))
    return terms
