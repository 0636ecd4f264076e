"""From the materials and conditions of a solid to its `Solid`. Data that are left out come from the exact solution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from operator import add, mul

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.tree import NORMALS, apply, variable
from polydg_mpi.mesh.facts import FOLDED
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.scalar_equation import rate
from polydg_mpi.problem.solid_statement import Absorbing, Pressure, Roller
from polydg_mpi.problem.statement import Dirichlet, Labelled, Neumann, Robin
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.terms.coefficients import divergence, gradient
from polydg_mpi.terms.elasticity.solid import Solid, Support


def stacked(parts: Sequence[Field]) -> Field:
    """A vector, from its components."""
    return parts[0].map(lambda *entries: list(entries), *parts[1:])


def separate_axes(vector: Field) -> list[Field]:
    """The components of a vector."""
    return [vector.map(lambda entries, axis=axis: entries[axis]) for axis in range(vector.shape[0])]


@dataclass
class SolidEquation:
    """Completes a `solid` that has its materials alone.

    Attributes:
        conditions: by class of boundary facets.
        source: the user's body force. None is derived from the exact solution, or else is 0.
        weight: the further force of gravity.
        exact, exact_pressure: the vector u and the scalar p, if they are known.
    """

    binder: Binder
    solid: Solid
    conditions: Mapping[int, Labelled]
    source: Field | None
    weight: Field
    exact: Field | None
    exact_pressure: Field | None

    def completed(self) -> Solid:
        """The solid with its body force and its supports."""
        if self.source is None and self.exact:
            force = self._derived_source(self.exact)
        else:
            force = self.source.map(add, self.weight) if self.source else self.weight
        return replace(self.solid, source=separate_axes(force), supports=self._supports())

    @property
    def _zero(self) -> Field:
        return self.binder.vector(None, "nothing")

    @property
    def _normal(self) -> np.ndarray:
        return formula_array([variable(name) for name in NORMALS[: self.binder.facts.dimension]])

    def _exact_stress(self, exact: Field) -> Field:
        solid, unit = self.solid, np.eye(self.binder.facts.dimension, dtype=object)
        pore = self.binder.zero
        if solid.fluid:
            if self.exact_pressure is None:
                name, origin = solid.fluid.pressure, next(iter(exact.origins.values()))
                remedy = f"Add EXACT {name} = …, or give SOURCE and the boundary values"
                raise InputError(f"{origin}: data cannot be derived without the exact {name}. {remedy}")
            pore = solid.fluid.alpha.map(mul, self.exact_pressure)
        return gradient(exact, self.binder.facts).map(
            lambda slopes, shear, lame, p: (slopes + slopes.T) * shear + unit * (lame * np.trace(slopes) - p),
            solid.shear,
            solid.lame,
            pore,
        )

    def _derived_source(self, exact: Field) -> Field:
        force = divergence(self._exact_stress(exact), self.binder.facts).map(np.negative)
        if inertia := self.solid.inertia:
            velocity = rate(exact)
            force = force.map(
                lambda f, rho, zeta, u, v, a: f + (a + v * (2 * zeta) + u * zeta**2) * rho,
                *(inertia.density, inertia.damping, exact, velocity, rate(velocity)),
            )
        return Field(force.formulas, {tag: f"{at} (the source from it)" for tag, at in exact.origins.items()})

    def _exact_traction(self) -> Field:
        if self.exact is None:
            return self._zero
        return self._exact_stress(self.exact).map(lambda stress: stress @ self._normal)

    def _supports(self) -> list[Support]:
        binder, facts, nothing = self.binder, self.binder.facts, separate_axes(self._zero)
        found = [self._support(entry) for entry in {id(e): e for e in self.conditions.values()}.values()]
        if free := tuple(number for number in binder.boundary.everything if number not in self.conditions):
            found.append(Support(free, "none", nothing, nothing, binder.zero))
            count, total = sum(facts.boundary_counts[number] for number in free), sum(facts.boundary_counts)
            remedy = ". NEUM all would give them that of the exact solution" if self.exact else ""
            report = binder.monitor.notice if self.exact else binder.monitor.info
            report(f"{count:,} of {total:,} boundary faces have no condition, and so no traction{remedy}")
        if facts.folded:
            found.append(Support((FOLDED,), "none", nothing, separate_axes(self._exact_traction()), binder.zero))
        return found

    def _support(self, entry: Labelled) -> Support:
        binder, condition, origin, normal = self.binder, entry.value, entry.origin, self._normal
        if not isinstance(condition, Dirichlet | Neumann | Robin | Roller | Pressure | Absorbing):
            kinds = "Dirichlet(…), Neumann(…), Robin(…), Roller(), Pressure(…) or Absorbing()"
            raise InputError(f"{origin} is no boundary condition. Give {kinds}")
        classes = tuple(number for number, other in self.conditions.items() if other is entry)
        name = f"{type(condition).__name__} condition on face class {min(classes)}"
        factor = Labelled(condition.coefficient if isinstance(condition, Robin) else 0.0, origin)
        spring = binder.on_boundary(factor, f"kind of {name}") or binder.zero
        datum, exact = Labelled(getattr(condition, "value", None), origin), self.exact
        displacement = traction = self._zero
        if isinstance(condition, Roller | Pressure):
            scalar = binder.on_boundary(datum, name)
            given = scalar and scalar.map(lambda value: normal * value)
        else:
            parts = [binder.on_boundary(datum, name, None, axis) for axis in range(len(normal))]
            given = stacked([part or binder.zero for part in parts]) if parts[0] else None
        if isinstance(condition, Dirichlet):
            displacement = given or exact or self._zero
        elif isinstance(condition, Roller):
            displacement = given or (exact.map(lambda u: normal * (u @ normal)) if exact else self._zero)
            if not given:
                traction = self._exact_traction().map(lambda t: t - normal * (t @ normal))
        elif isinstance(condition, Absorbing):
            traction = self._absorbed(origin)
        elif given:
            traction = given.map(np.negative) if isinstance(condition, Pressure) else given
        elif exact:
            traction = self._exact_traction().map(lambda t, k, u: t + u * k, spring, exact)
        return Support(
            classes,
            "all" if isinstance(condition, Dirichlet) else "normal" if isinstance(condition, Roller) else "none",
            separate_axes(displacement),
            separate_axes(traction),
            spring,
            isinstance(condition, Absorbing),
            given is None and bool(jump_surfaces(displacement, traction)),
        )

    def _absorbed(self, origin: str) -> Field:
        """σn + Z u̇ of the exact solution, which is what enters."""
        solid, normal = self.solid, self._normal
        if solid.inertia is None:
            raise InputError(f"{origin}: only waves can be absorbed. Use another condition, or PROBLEM waves")
        if self.exact is None:
            return self._zero
        return self._exact_traction().map(
            lambda t, v, rho, shear, lame: (
                t
                + normal * (v @ normal * apply("sqrt", rho * (lame + 2 * shear)))
                + (v - normal * (v @ normal)) * apply("sqrt", rho * shear)
            ),
            *(rate(self.exact), solid.inertia.density, solid.shear, solid.lame),
        )
