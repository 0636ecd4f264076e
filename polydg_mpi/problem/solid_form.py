"""The terms that the problem of a solid states in `define`, gathered into a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import apply
from polydg_mpi.names import a_problem
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.model import EXCESS_STRESS, FLUID_CONTENT, Model
from polydg_mpi.problem.scalar_equation import ScalarEquation, rate
from polydg_mpi.problem.solid_equation import SolidEquation, separate_axes, stacked
from polydg_mpi.problem.solid_statement import Fluid, Material, lame_constants, material_rules
from polydg_mpi.problem.statement import Data, Dirichlet, Labelled, Problem
from polydg_mpi.problem.tags import labelled
from polydg_mpi.problem.wave_sources import incident_waves, point_loads
from polydg_mpi.problem.weak_form import WeakForm
from polydg_mpi.terms.coefficients import divergence
from polydg_mpi.terms.elasticity.solid import Inertia, PoreFluid, Requirement, Solid

VELOCITY = "velocity"


class SolidForm(WeakForm):
    """Each method adds a term to the balance of forces for the main unknown u. `stress` comes first.

    ρ (ü + 2ζ u̇ + ζ² u) − ∇·(σ(u) − α p I) = f + ρ g.
    """

    def __init__(self, problem: Problem, binder: Binder) -> None:
        starts = dict(problem.initial_fields) if isinstance(problem.initial_fields, Mapping) else {}
        self._velocity = labelled(starts.pop(VELOCITY, None), f"initial_fields[{VELOCITY!r}]")
        super().__init__(
            replace(problem, initial_fields=starts) if self._velocity.value is not None else problem, binder
        )
        self._weight, self._requirements = binder.vector(None, "weight"), list[Requirement]()
        self._wave_sources: tuple[Any, Any] = {}, {}
        self._permeability: Field | None = None

    def stress(self, material: Data) -> None:
        """−∇·σ(u), for a `Material`, or for these by tag."""
        binder, self._materials = self._binder, self._by_material(material, "material", Material)
        origins = {tag: entry.origin for tag, entry in self._materials.items()}
        given = {tag: entry.value._given for tag, entry in self._materials.items()}
        self._constants = {
            name: self._fixed(
                {tag: Labelled(own[name], origins[tag]) for tag, own in given.items() if name in own}, name
            )
            for name in sorted(set().union(*given.values()))
        }
        constants, margins = {}, dict[tuple[str, str], dict[int, Any]]()
        for tag, entry in self._materials.items():
            if entry.value.plane == "stress" and self.dimension == 3:
                raise InputError(f"{entry.origin}: plane=stress is for 2D, and the mesh is 3D. Leave it out")
            formulas = {name: self._constants[name].formulas[tag].item() for name in given[tag]}
            constants[tag] = lame_constants(formulas, entry.value.plane)
            for margin, cause, remedy in material_rules(formulas):
                margins.setdefault((cause, remedy), dict.fromkeys(origins, 1.0))[tag] = margin
        self._requirements += [
            Requirement(replace(binder.table(m, ""), origins=origins), *k) for k, m in margins.items()
        ]
        lame, shear = separate_axes(replace(binder.table(constants, ""), origins=origins))
        thin = frozenset(tag for tag, entry in self._materials.items() if entry.value.plane == "stress")
        binder.given["lambda"] = lame
        self._solid = Solid(shear, lame, (), (), plane_stress=thin)

    def gravity(self, acceleration: Data) -> None:
        """ρ g, on the right-hand side."""
        if loaded := self._binder.materials.assign(acceleration, "gravity"):
            field = self._binder.vector(acceleration, "gravity")
            self._weight = field.map(lambda g, rho: g * rho, self._density(loaded, "gravity needs"))

    def inertia(self, damping: Data) -> None:
        """ρ (ü + 2ζ u̇ + ζ² u), with the rate ζ = `damping`."""
        density, zeta = self._density(self._materials, "waves need"), self._fixed(damping, "damping")
        self._requirements.append(Requirement(zeta, "is negative", "Use a rate that is 0 or more", True))
        self._solid = replace(self._solid, inertia=Inertia(density, zeta, (), (), ()))

    def wave_sources(self, at_points: Any, plane_waves: Any) -> None:
        """`PointSource`s by name, and `PlaneWave`s by the tag of the faces that they enter through."""
        self._wave_sources = at_points, plane_waves

    def pore_pressure(self, unknown: str, fluid: Data) -> None:
        """∇(α p), and the equation (s p + α ∇·u)′ − ∇·(k∇p) = g of this unknown p, for a `Fluid` or these by tag."""
        fluids = self._by_material(fluid, "fluid", Fluid)
        for tag in self._solid.plane_stress:
            raise InputError(f"{self._materials[tag].origin}: a fluid needs plane strain. Leave plane=stress out")

        def each(name: str) -> dict[int, Labelled]:
            return {tag: Labelled(getattr(entry.value, name), entry.origin) for tag, entry in fluids.items()}

        alpha, storage = self._fixed(each("alpha"), "alpha"), self._fixed(each("storage"), "storage")
        self._permeability = _steady(
            self._binder.conductivity(each("permeability"), "permeability", self._problem.fibres)
        )
        anything = alpha.map(lambda a, s, k: a + s + apply("abs", k.trace()), storage, self._permeability)
        self._requirements += [
            Requirement(
                alpha.map(lambda a: a * (1 - a)), "has an alpha outside 0 to 1", "Use a value in that range", True
            ),
            Requirement(storage, "has a negative storage", "Use a value that is 0 or more", True),
            Requirement(anything, "has no positive alpha, storage or permeability", "Give one, to fix the pressure"),
        ]
        self._solid = replace(self._solid, fluid=PoreFluid(unknown, alpha, storage))

    def _by_material(self, data: Data, name: str, kind: type) -> dict[int, Labelled]:
        assigned = self._binder.materials.assign(data, name)
        if missing := sorted(self._binder.facts.materials.keys() - assigned.keys()):
            origin = next((entry.origin for entry in assigned.values()), name)
            raise InputError(f"{origin}: the tag {missing[0]} has no {name}. Give it one, or give one for 'all'")
        for entry in (entry for entry in assigned.values() if not isinstance(entry.value, kind)):
            raise InputError(f"{entry.origin} is a {type(entry.value).__name__}. Give a {kind.__name__}")
        return assigned

    def _fixed(self, data: Data, name: str) -> Field:
        """A scalar that does not change in time, and is 0 where it is not given."""
        return _steady(self._binder.scalar(data, name, self._binder.zero) or self._binder.zero)

    def _density(self, tags: Mapping[int, Any], need: str) -> Field:
        for entry in (self._materials[tag] for tag in tags if self._materials[tag].value.rho is None):
            raise InputError(f"{entry.origin}: {need} a density. Add rho")
        return self._constants["rho"]

    def _vector(self, parts: Mapping[str, Field]) -> Field | None:
        """The main unknown's part of data by component."""
        names = next(iter(self._unknowns.values())).components(self.dimension)
        return stacked([parts[name] for name in names]) if names[0] in parts else None

    def _model(self) -> Model:
        problem, binder, unknowns = self._problem, self._binder, list(self._unknowns.values())
        problem.define(self)
        zeros = {name: binder.zero for unknown in unknowns for name in unknown.components(self.dimension)}
        exact, sources = self._by_component("exact", {}), self._by_component("source", zeros)
        initial = exact | self._by_component("initial", zeros | exact)
        conditions = {name: binder.conditions(self._given("boundary", name), "boundary") for name in self._unknowns}
        if exact and not any(conditions.values()):  # as for diffusion, a test that names no face is clamped
            clamped = binder.conditions({"all": Dirichlet()}, "boundary")
            conditions |= {u.name: clamped for u in unknowns if u.components(self.dimension)[0] in exact}
        self._require_fitting(initial != exact)
        displacement, fluid, transports = self._vector(exact), self._solid.fluid, {}
        pressure = exact.get(fluid.pressure) if fluid else None
        data = conditions[unknowns[0].name], self._vector(sources), self._weight, displacement, pressure
        solid = SolidEquation(binder, self._solid, *data).completed()
        if solid.inertia:
            absorbing = [number for support in solid.supports if support.absorbing for number in support.classes]
            velocity = binder.vector(self._velocity, "initial velocity")
            inertia = solid.inertia._replace(
                velocity=separate_axes(
                    rate(displacement) if displacement and self._velocity.value is None else velocity
                ),
                point_loads=[*point_loads(self._wave_sources[0], binder)],
                incident_waves=[*incident_waves(self._wave_sources[1], binder, absorbing)],
            )
            solid = replace(solid, inertia=inertia)
        self._require_linear()
        if fluid and self._permeability:
            name = fluid.pressure
            equation = ScalarEquation(binder, name, self._permeability, conditions[name], sources.get(name), exact)
            equation.suffix, equation.is_sealed = f" for {name}", pressure is None
            if pressure and name not in sources:
                if displacement is None:
                    origin = next(iter(pressure.origins.values()))
                    raise InputError(
                        f"{origin}: data cannot be derived without the exact u. Add that, or SOURCE {name} = …"
                    )
                dilatation = divergence(displacement, binder.facts)
                content = pressure.map(lambda p, s, a, e: s * p + a * e, fluid.storage, fluid.alpha, dilatation)
                equation.other_terms = rate(content)
            transports[name] = equation.transport()
        return Model(
            problem.name,
            binder,
            unknowns,
            transports,
            exact,
            initial,
            mass={FLUID_CONTENT: dict.fromkeys(binder.facts.materials, 1.0)} if fluid else {},
            solid=replace(solid, requirements=self._requirements),
            auxiliaries=() if solid.inertia else (EXCESS_STRESS, FLUID_CONTENT)[: 1 + bool(fluid)],
        )

    def _require_fitting(self, has_initial: bool) -> None:
        problem, monitor = self._problem, self._binder.monitor
        if problem.domains:
            raise InputError(f"domains: the fields of {a_problem(problem.name)} live on all materials. Leave it out")
        if self._velocity.value is not None and not self._solid.inertia:
            raise InputError(f"{self._velocity.origin}: only waves start with a velocity. Leave it out")
        if problem.fibres is not None and not self._solid.fluid:
            monitor.notice("The fibres are not used: the solid is isotropic")
        if has_initial and not problem.timed:
            monitor.notice("The initial value is not used: a steady problem needs one only if it is nonlinear")

    def _require_linear(self) -> None:
        for field in (field for field in self._binder.given.values() if field.unknowns):
            cause = f"depends on {min(field.unknowns)}, but {a_problem(self._problem.name)} is linear"
            raise InputError(f"{field.origin_of(field.unknowns)} {cause}. Give a formula of position and time")
        for name, field in self._binder.given.items():
            if name.startswith("kind of"):
                _steady(field)


def _steady(field: Field) -> Field:
    if field.varies_in_time:
        raise InputError(f"{field.origin_of({'t'})} depends on t, which a solid's coefficients may not. Leave t out")
    return field
