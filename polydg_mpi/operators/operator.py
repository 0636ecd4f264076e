"""An equation's matrix and load at any time. What does not change in time is integrated once."""

from collections.abc import Callable

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.expressions.calculus import is_opaque
from polydg_mpi.expressions.field import Field
from polydg_mpi.operators.equation import Equation, given_by_cell
from polydg_mpi.operators.form import Form, Method
from polydg_mpi.operators.loads import oscillation, volume_load, wall_load
from polydg_mpi.operators.terms import Step, Term, load_terms
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.space.peaks import has_peaks
from polydg_mpi.space.rules import PointSet
from polydg_mpi.space.space import Space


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
        self._terms = load_terms(equation.source)
        for wall in equation.walls:
            self._terms += load_terms(wall.value, wall, self.varies_in_time and wall.dirichlet)
            if not (wall.dirichlet or equation.velocity.is_zero or equation.inflow is None):
                self._terms += load_terms(equation.inflow, wall, self.varies_in_time, inflow=True)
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
                self.form(when.start)
        self.form(when.time if isinstance(when, Step) else when)
        if not terms:
            return out
        with self.space.part.comm.together():
            for term in terms:
                shares = (
                    term.shares(when, self.space.part.facts.places)
                    if isinstance(when, Step)
                    else [(when, term.factors(when))]
                )
                for time, weight in shares:
                    if weight:
                        out += weight * self._moments(term, time)
        out *= self.space.in_use
        return out

    def idle_data(self) -> list[Field]:
        """The source and wall values that are formulas of position, and yet 0 at all points and times."""
        data = {None: self.equation.source} | {wall: wall.value for wall in self.equation.walls}
        data = {wall: datum for wall, datum in data.items() if datum.varies_in_cells}
        acts, time = np.zeros(len(data)), self._forms[-1].time
        with self.space.part.comm.together():
            for row, wall in enumerate(data):
                acts[row] = any(t.moving or self._moments(t, time).any() for t in self._terms if t.wall is wall)
        return [datum for datum, count in zip(data.values(), self.space.part.comm.sum(acts)) if not count]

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

    def _moments(self, term: Term, time: float) -> Floats:
        """The last two of a moving term are kept. An earlier step's time differs from this one's by round-off."""
        for known, moments in term.kept.items():
            if not term.moving or abs(known - time) <= 1e-9 * self._last_step:
                return moments
        if term.wall:
            form = min(self._forms, key=lambda form: abs(form.time - time))
            moments = wall_load(form, term.wall, term.datum, time, term.inflow)
        elif (points := self._small_rule(term.datum)) and not self._is_narrow(term.datum, time):
            moments = points.moments(term.datum(points.patches, time)[:, 0])
        else:
            moments = volume_load(self.space, term.datum, time)
        term.kept = dict([*term.kept.items()][-1:]) | {time: moments}
        return moments

    def _is_narrow(self, datum: Field, time: float) -> bool:
        return has_peaks(datum, time, self.space.part, 2 * self.space.max_degree + 2)

    def _small_rule(self, datum: Field) -> PointSet | None:
        """The small rules suit a source that moves and is known to be smooth."""
        if self._points is None or not datum.varies_in_time or given_by_cell(self.space.part, datum):
            return None
        smooth = not (jump_surfaces(datum) or any(map(is_opaque, datum.expressions)))
        return self._points() if smooth else None
