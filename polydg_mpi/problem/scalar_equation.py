"""From the coefficients and conditions of one scalar equation to its transport operator.

Data that are left out are derived from the exact solution: the method of manufactured solutions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import add, mul, sub

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.calculus import derivative, split_at_unknowns
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import NORMALS, variable
from polydg_mpi.mesh.facts import FOLDED
from polydg_mpi.problem.binding import Binder, require_given
from polydg_mpi.problem.statement import Dirichlet, Labelled, Neumann, Robin
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.terms.coefficients import divergence, gradient
from polydg_mpi.terms.transport import BoundaryCondition, Transport


def rate(of: Field) -> Field:
    """∂/∂t."""
    return of.map_entries(lambda formula: derivative(formula, "t", 1e-4))


@dataclass
class ScalarEquation:
    """−∇·(diffusion ∇u) + ∇·(velocity u) + reaction · u + other_terms = own_source + source, for u = `name`.

    Attributes:
        conditions: by class of boundary facets.
        source: the user's. None is derived from the exact solution, or else is 0.
        exact: the exact values of all components that have one.
        other_terms: those that the operator leaves out, such as ∂u/∂t, for the exact solution.
        suffix: what tells this equation from the others in messages, as " for a".
        axis: which entry of the boundary data it takes, if u is a component of a vector.
        is_sealed: whether faces without a condition are usual, and so deserve no notice.
    """

    binder: Binder
    name: str
    diffusion: Field
    conditions: Mapping[int, Labelled]
    source: Field | None = None
    exact: Mapping[str, Field] = field(default_factory=dict)
    other_terms: Field | None = None
    velocity: Field | None = None
    reaction: Field | None = None
    own_source: Field | None = None
    suffix: str = ""
    axis: int | None = None
    is_sealed: bool = False

    def transport(self) -> Transport:
        """The operator, with the summands that depend on the unknowns set apart as its nonlinear data."""
        binder, zero, exact = self.binder, self.binder.zero, self.exact.get(self.name)
        velocity, reaction = self.velocity or binder.vector(None, "velocity"), self.reaction or zero
        source = self.source or (self._derived_source(exact, velocity, reaction) if exact else zero)
        source, nonlinear = _split(source.map(add, self.own_source) if self.own_source else source)
        if nonlinear and self.own_source and not (self.source and self.source.unknowns):
            nonlinear = replace(nonlinear, origins=self.own_source.origins)
        reaction, nonlinear = self._moved(reaction, nonlinear)
        return Transport(self.diffusion, velocity, reaction, source, self._conditions(), exact, nonlinear)

    def _moved(self, factor: Field, nonlinear: Field | None) -> tuple[Field, Field | None]:
        """A factor of u without its part c that depends on the unknowns, and the nonlinear data less c u."""
        factor, dependent = _split(factor)
        if dependent is None:
            return factor, nonlinear
        loss = dependent.map(lambda c: -c * variable(self.name))
        return factor, nonlinear.map(add, loss) if nonlinear else loss

    def _at_exact(self, datum: Field) -> Field:
        if missing := sorted(datum.unknowns - self.exact.keys()):
            origin = next(iter(self.exact[self.name].origins.values()))
            raise InputError(
                f"{origin}: data{self.suffix} cannot be derived without the exact {missing[0]}. "
                f"Add EXACT {missing[0]} = …, or give SOURCE and the boundary values"
            )
        return datum.substituted({name: self.exact[name] for name in datum.unknowns}) if datum.unknowns else datum

    def _exact_flux(self, exact: Field) -> Field:
        """a∇u."""
        slopes = gradient(exact, self.binder.facts)
        return exact.map(lambda _, a, slopes: a @ slopes, self._at_exact(self.diffusion), slopes)

    def _exact_normal_flux(self) -> Field:
        if (exact := self.exact.get(self.name)) is None:
            return self.binder.zero
        normal = np.array([variable(name) for name in NORMALS[: self.binder.facts.dimension]])
        return self._exact_flux(exact).map(lambda flux: flux @ normal)

    def _derived_source(self, exact: Field, velocity: Field, reaction: Field) -> Field:
        total = self._exact_flux(exact).map(lambda flux, b, u: [u * speed for speed in b] - flux, velocity, exact)
        source = divergence(total, self.binder.facts).map(add, self._at_exact(reaction).map(mul, exact))
        source = source.map(add, self.other_terms) if self.other_terms else source
        source = source.map(sub, self._at_exact(self.own_source)) if self.own_source else source
        return Field(source.formulas, {tag: f"{at} (the source from it)" for tag, at in exact.origins.items()})

    def _conditions(self) -> tuple[BoundaryCondition, ...]:
        binder, facts, zero = self.binder, self.binder.facts, self.binder.zero
        found = [self._condition(entry) for entry in {id(e): e for e in self.conditions.values()}.values()]
        if free := tuple(number for number in binder.boundary.everything if number not in self.conditions):
            found.append(BoundaryCondition(free, False, zero, zero))
            count, total = sum(facts.boundary_counts[number] for number in free), sum(facts.boundary_counts)
            report = binder.monitor.notice if self.conditions and not self.is_sealed else binder.monitor.info
            line = "NEUM all" + self.suffix.replace(" for", "") + " =" * bool(self.suffix)
            remedy = f". {line} would give them that of the exact solution" * (self.name in self.exact)
            if not self.axis:
                report(
                    f"{count:,} of {total:,} boundary faces have no condition{self.suffix}, and so zero flux{remedy}"
                )
        if facts.folded:
            flux = self._exact_normal_flux()
            found.append(BoundaryCondition((FOLDED,), False, flux, zero, bool(jump_surfaces(flux))))
        return tuple(found)

    def _condition(self, entry: Labelled) -> BoundaryCondition:
        binder, zero, exact = self.binder, self.binder.zero, self.exact.get(self.name)
        condition, origin = entry.value, entry.origin
        if not isinstance(condition, Dirichlet | Neumann | Robin):
            raise InputError(f"{origin} is no boundary condition. Give Dirichlet(…), Neumann(…) or Robin(…)")
        classes = tuple(number for number, other in self.conditions.items() if other is entry)
        name = f"{type(condition).__name__} condition{self.suffix} on face class {min(classes)}"
        factor = Labelled(condition.coefficient if isinstance(condition, Robin) else 0.0, origin)
        robin, dirichlet = binder.on_boundary(factor, f"kind of {name}") or zero, isinstance(condition, Dirichlet)
        datum, derived, flux = Labelled(condition.value, origin), exact, zero
        # With a value in every material, nothing is derived, and so no other exact field is needed.
        if not dirichlet and len(binder.materials.assign(datum, name)) < len(binder.facts.materials):
            flux = self._exact_normal_flux()
            derived = flux.map(lambda q, k, u: q + k * u, self._at_exact(robin), exact) if exact else zero
        given = binder.on_boundary(datum, name, derived, self.axis)
        value, nonlinear = _split(require_given(given) if given and dirichlet else given or derived or zero)
        robin, nonlinear = self._moved(robin, nonlinear)
        from_inside = given is None and bool(jump_surfaces(exact or zero, flux))
        return BoundaryCondition(classes, dirichlet, value, robin, from_inside, nonlinear)


def _split(datum: Field) -> tuple[Field, Field | None]:
    """The summands of a scalar that hold no unknown, and the rest if there is any."""
    if not datum.unknowns:
        return datum, None
    return datum.map(lambda f: split_at_unknowns(f)[0]), datum.map(lambda f: split_at_unknowns(f)[1])
