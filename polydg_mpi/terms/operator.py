"""A transport operator's matrix and load at any time. What does not change in time is integrated once."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.expressions.calculus import is_opaque
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.space.peaks import has_peaks
from polydg_mpi.space.rules import PointSet
from polydg_mpi.space.sampling import given_by_cell
from polydg_mpi.space.space import Space
from polydg_mpi.terms.form import Form, Method
from polydg_mpi.terms.load_in_time import LoadTerm, Step, load_terms
from polydg_mpi.terms.loads import boundary_load, oscillation, volume_load
from polydg_mpi.terms.state import State
from polydg_mpi.terms.transport import Transport


class Operator:
    """All methods are collective. `points` gives the small rules on which a moving source is integrated.

    If the diffusion depends on the unknowns, there is a form only once they are `frozen` at a state. The Dirichlet
    values then belong to `frozen_load`, and not to `load`.
    """

    def __init__(
        self,
        space: Space,
        transport: Transport,
        method: Method,
        time: float = 0.0,
        points: Callable[[], PointSet] | None = None,
    ) -> None:
        self.space, self.transport, self.method, self._points = space, transport, method, points
        self.varies_in_time, self.is_quasilinear = transport.varies_in_time, bool(transport.diffusion.unknowns)
        self.frozen: State | None = None
        self._assembled = transport
        self._forms = [] if self.is_quasilinear else [Form(space, transport, method, time)]
        self._terms = load_terms(transport.source)
        self._frozen_terms: list[LoadTerm] = []
        for condition in transport.conditions:
            terms = self._frozen_terms if self.is_quasilinear and condition.dirichlet else self._terms
            terms += load_terms(condition.value, condition, self.varies_in_time and condition.dirichlet)
            if not (condition.dirichlet or transport.velocity.is_zero or transport.inflow is None):
                self._terms += load_terms(transport.inflow, condition, self.varies_in_time, inflow=True)
        self._last_step = 0.0

    def freeze(self, state: State) -> None:
        """From now on, assemble with the diffusion of this shared state."""
        diffusion = self.transport.diffusion
        # Weights from the state itself would seal a face beyond which the diffusion is still 0.
        contrast = diffusion.substituted(state.typical_values())
        self._assembled = replace(self.transport, diffusion=diffusion.at(state), contrast=contrast)
        self.frozen, self._forms = state, []
        for term in self._frozen_terms:
            term.kept.clear()

    def form(self, time: float) -> Form:
        """The form at this time. The last two are kept."""
        for form in self._forms:
            if not self.varies_in_time or abs(form.time - time) <= 1e-9 * self._last_step:
                return form
        self._forms = self._forms[-1:]
        self._forms.append(Form(self.space, self._assembled, self.method, time))
        return self._forms[-1]

    def load(self, when: float | Step, boundary_only: bool = False) -> Floats:
        """(element, mode) the load at a time, or as a time step takes it."""
        if isinstance(when, Step):
            self._last_step = when.length
            if self.varies_in_time and when.theta < 1:
                self.form(when.start)
        self.form(when.time if isinstance(when, Step) else when)
        return self._summed([term for term in self._terms if term.condition or not boundary_only], when)

    def frozen_load(self, time: float) -> Floats:
        """(element, mode) the load of the Dirichlet values, if it depends on the frozen state."""
        self.form(time)
        return self._summed(self._frozen_terms, time)

    def idle_data(self) -> list[Field]:
        """The source and boundary values that are formulas of position, and yet 0 at all points and times."""
        data = {None: self.transport.source} | {condition: condition.value for condition in self.transport.conditions}
        data = {condition: datum for condition, datum in data.items() if datum.varies_in_cells}
        acts, time, terms = np.zeros(len(data)), self._forms[-1].time, self._terms + self._frozen_terms
        with self.space.part.comm.together():
            for row, condition in enumerate(data):
                acts[row] = any(t.moving or self._moments(t, time).any() for t in terms if t.condition is condition)
        return [datum for datum, count in zip(data.values(), self.space.part.comm.sum(acts)) if not count]

    def oscillation(self, time: float, horizon: float = 0.0) -> Floats:
        """(element,) a bound on ‖f − Πf‖ from now until `horizon` later, so that a stimulus is seen coming."""
        space = self.space
        out = np.zeros(space.part.n_elements)
        with space.part.comm.together():
            for term in self._terms:
                if term.condition or not (size := np.abs(term.factors(time + np.linspace(0, horizon, 200))).max()):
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
            if (held := term.condition) and held.dirichlet and changed[part.elements_of(held.facets(part))].any():
                term.kept.clear()
        self._forms = self._forms[-1:]
        return self._forms[0].change_degrees(before)

    def _summed(self, terms: list[LoadTerm], when: float | Step) -> Floats:
        out, part = self.space.zeros(), self.space.part
        if not terms:
            return out
        with part.comm.together():
            for term in terms:
                shares = (
                    term.shares(when, part.facts.places) if isinstance(when, Step) else [(when, term.factors(when))]
                )
                for time, weight in shares:
                    if weight:
                        out += weight * self._moments(term, time)
        out *= self.space.in_use
        return out

    def _moments(self, term: LoadTerm, time: float) -> Floats:
        """The last two of a moving term are kept. An earlier step's time differs from this one's by round-off."""
        for known, moments in term.kept.items():
            if not term.moving or abs(known - time) <= 1e-9 * self._last_step:
                return moments
        if term.condition:
            form = min(self._forms, key=lambda form: abs(form.time - time))
            moments = boundary_load(form, term.condition, term.datum, time, term.inflow)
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
