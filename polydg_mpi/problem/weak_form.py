"""The terms that a problem states in `define`, gathered into a model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import add

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.names import a_problem
from polydg_mpi.problem.binding import Binder, require_given
from polydg_mpi.problem.catalogue import built_in, failure_in
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.scalar_equation import ScalarEquation, rate
from polydg_mpi.problem.statement import Condition, Data, Labelled, Layered, Problem, Unknown, keywords_of
from polydg_mpi.problem.tags import known_field, labelled
from polydg_mpi.terms.transport import Transport


class WeakForm:
    """Each method adds a term to the equation of the unknown u that it names:

        m ∂u/∂t − ∇·(a∇u) + ∇·(b u) + c u = f.

    Data are as in any problem. As text or as functions they may also use the unknowns, but for m and b, and the
    problem's scalar coefficients, by their names. A vector's components share m, a, b and c. The user's sources,
    initial values and boundary conditions are added afterwards.

    Attributes:
        dimension: that of the mesh.
    """

    def __init__(self, problem: Problem, binder: Binder) -> None:
        self.dimension, self._problem, self._binder = binder.facts.dimension, problem, binder
        self._unknowns = {unknown.name: unknown for unknown in problem._unknowns()}
        self._terms: dict[tuple[str, str], list[Field]] = {}
        self._mass: dict[str, dict[int, float]] = {}
        # The built-in problems may set these three in `define`. They are not public.
        self._plain_data_are_for_all = False
        self._default_condition: Condition | None = None
        self._ready_made: Model | None = None
        if problem._further_fields is None:
            binder.declare(list(self._unknowns.values()))
        self._coefficients = {entry.name: getattr(problem, entry.name) for entry in keywords_of(type(problem)).values()}
        taken = {name.lower() for name in (*self._unknowns, *binder.samples)}
        for name in (name for name in self._coefficients if name.lower() in taken and problem.name not in built_in()):
            raise InputError(f"{type(problem).__name__}.{name} has the name of an unknown or a coordinate. Rename it")
        for attribute in (name for name in vars(problem) if name.endswith("_fields") or name == "domains"):
            if not isinstance(getattr(problem, attribute), Mapping):
                raise InputError(
                    f"{attribute} is a {type(getattr(problem, attribute)).__name__}. Give a dictionary by name"
                )

    def rate(self, unknown: str, capacity: Data = 1.0) -> None:
        """m ∂u/∂t, with a positive number m in each material. Without this term, u follows the others at once."""
        if not self._problem.timed:
            raise InputError(
                f"{a_problem(self._problem.name)} has a rate, but is steady. Set timed = True in its class"
            )
        name, label = self._named(unknown, "capacity")
        with self._binder.using(self._coefficients, capacity):
            values = self._binder.constants(None if capacity == 1 else capacity, label, 1.0)
        self._mass[name] = {tag: value + self._mass.get(name, {}).get(tag, 0.0) for tag, value in values.items()}

    def diffusion(self, unknown: str, coefficient: Data) -> None:
        """−∇·(a∇u), with a scalar, a diagonal, a tensor, or [along, across] the problem's fibres."""
        name, label = self._named(unknown, "diffusion")
        with self._binder.using(self._coefficients, coefficient):
            self._add(name, "diffusion", self._binder.conductivity(coefficient, label, self._problem.fibres))

    def advection(self, unknown: str, velocity: Data) -> None:
        """∇·(b u), with upwind fluxes."""
        name, label = self._named(unknown, "velocity")
        with self._binder.using(self._coefficients, velocity):
            self._add(name, "velocity", require_given(self._binder.vector(velocity, label)))

    def reaction(self, unknown: str, coefficient: Data) -> None:
        """c u, on the left-hand side. A negative c is growth."""
        name, label = self._named(unknown, "reaction")
        with self._binder.using(self._coefficients, coefficient):
            self._add(name, "reaction", self._binder.scalar(coefficient, label, self._binder.zero))

    def source(self, unknown: str, value: Data) -> None:
        """f, on the right-hand side; a list for a vector."""
        name, label = self._named(unknown, "own source")
        with self._binder.using(self._coefficients, value):
            for component, axis in self._components(self._unknowns[name]):
                self._add(component, "source", self._binder.scalar(value, label, self._binder.zero, axis))

    def _named(self, unknown: str, term: str) -> tuple[str, str]:
        """The unknown's name, and what its term is called in messages and checkpoints."""
        name = known_field(unknown, self._unknowns, term)
        label = self._label(term, name)
        return name, label + "'" * sum(known.rstrip("'") == label for known in self._binder.given)

    def _label(self, what: str, name: str) -> str:
        return what if len(self._unknowns) == 1 else f"{what} of {name}"

    def _add(self, name: str, term: str, field: Field | None) -> None:
        self._terms.setdefault((name, term), []).extend(filter(None, [field]))

    def _sum(self, name: str, term: str) -> Field | None:
        fields = self._terms.get((name, term))
        return reduce(lambda total, field: total.map(add, field), fields) if fields else None

    def _components(self, unknown: Unknown) -> list[tuple[str, int | None]]:
        names = unknown.components(self.dimension)
        return [(name, axis if unknown.vector else None) for axis, name in enumerate(names)]

    def _given(self, attribute: str, name: str) -> Labelled:
        """The user's data for an unknown: the problem's `attribute`_fields, and behind those the plain attribute."""
        problem, own = self._problem, None
        for key, value in getattr(problem, f"{attribute}_fields").items():
            entry = labelled(value, f"{attribute}_fields[{key!r}]")
            own = entry if known_field(key, self._unknowns, _first_origin(entry)) == name else own
        is_meant = self._plain_data_are_for_all or name == next(iter(self._unknowns))
        plain = labelled(getattr(problem, attribute) if is_meant else None, attribute)
        return plain if own is None else Labelled(Layered(plain, own), attribute)

    def _by_component(self, attribute: str, defaults: Mapping[str, Field | None]) -> dict[str, Field]:
        """The user's data, of the components that have any."""
        found = {}
        for unknown in self._unknowns.values():
            data, label = self._given(attribute, unknown.name), self._label(attribute, unknown.name)
            for name, axis in self._components(unknown) if self._binder.materials.assign(data, label) else ():
                found[name] = self._binder.scalar(data, label, defaults.get(name), axis) or self._binder.zero
        return found

    def _model(self) -> Model:
        problem, binder = self._problem, self._binder
        try:
            problem.define(self)
        except Exception as error:
            if problem.name in built_in() or (file := problem.define.__code__.co_filename).startswith("<"):
                raise
            raise failure_in(file, error) from error
        if self._ready_made:
            return self._ready_made
        if problem.timed and not self._mass:
            raise InputError(f"{a_problem(problem.name)} is timed, but no unknown has a rate. Call form.rate in define")
        for unknown in self._unknowns.values():
            if unknown.name not in self._mass and {unknown.name, *unknown.components()}.isdisjoint(
                n for n, _ in self._terms
            ):
                raise InputError(f"{a_problem(problem.name)} gives {unknown.name} no term. Add its equation to define")
        zeros = {name: binder.zero for unknown in self._unknowns.values() for name, _ in self._components(unknown)}
        exact = {name: require_given(field) for name, field in self._by_component("exact", {}).items()}
        sources = self._by_component("source", zeros)
        initial = exact | {n: require_given(f) for n, f in self._by_component("initial", zeros | exact).items()}
        conditions = {name: binder.conditions(self._given("boundary", name), "boundary") for name in self._unknowns}
        if self._default_condition and not any(conditions.values()):
            if not exact and binder.boundary.everything:
                report = binder.monitor.notice if problem.timed else binder.monitor.info
                report(
                    f"There is no boundary condition, so {' = '.join(self._unknowns)} = 0 on the whole boundary. "
                    "NEUM all 0 would insulate it"
                )
            conditions = dict.fromkeys(conditions, binder.conditions({"all": self._default_condition}, "boundary"))
        transports, mass = {}, {}
        for unknown in self._unknowns.values():
            materials, table = self._domain(unknown.name), self._mass.get(unknown.name)
            for name, axis in self._components(unknown):
                equation = ScalarEquation(
                    binder,
                    name,
                    self._sum(unknown.name, "diffusion") or binder.conductivity(0.0, "no diffusion", None),
                    conditions[unknown.name],
                    sources.get(name),
                    exact,
                    velocity=self._sum(unknown.name, "velocity"),
                    reaction=self._sum(unknown.name, "reaction"),
                    own_source=self._sum(name, "source"),
                    suffix=f" for {unknown.name}" * (len(self._unknowns) > 1),
                    axis=axis,
                )
                if table:
                    mass[name] = self._by_element(table, f"capacity of {unknown.name}")
                    initial.setdefault(name, binder.zero)
                    if name in exact:
                        equation.other_terms = rate(exact[name]).map(lambda r, m: m * r, binder.table(table, "m"))
                transports[name] = equation.transport()
                if materials:
                    transports[name] = _confined(transports[name], materials)
                    for data in (data for data in (exact, initial) if name in data):
                        data[name] = _masked(data[name], materials)
        model = Model(problem.name, binder, list(self._unknowns.values()), transports, exact, initial, mass)
        if not (problem.timed or model.is_nonlinear) and (problem.initial is not None or problem.initial_fields):
            binder.monitor.notice("The initial value is not used: a steady problem needs one only if it is nonlinear")
        return model

    def _domain(self, name: str) -> frozenset[int] | None:
        """The materials on which an unknown lives, unless these are all."""
        for key, value in self._problem.domains.items():
            entry = labelled(value, f"domains[{key!r}]")
            if known_field(key, self._unknowns, entry.origin) == name:
                tags = entry.value if isinstance(entry.value, list | tuple | set) else [entry.value]
                if not (found := {member for tag in tags for member in self._binder.materials.find(tag, entry.origin)}):
                    raise InputError(f"{entry.origin}: there is no material. Name one or more")
                table = self._by_element(
                    {tag: tag in found for tag in self._binder.facts.materials}, f"domain of {name}"
                )
                self._binder.given[f"domain of {name}"] = self._binder.table(table, entry.origin)
                return None if all(table.values()) else frozenset(found)
        return None

    def _by_element(self, table: dict[int, float], what: str) -> dict[int, float]:
        """A table by material that must have one value on each element."""
        if len(set(table.values())) > 1 and not self._binder.facts.unmixed:
            raise InputError(
                f"{self._binder.facts.source} has elements that span materials, between which the {what} changes. "
                "Agglomerate with NPOLY, which keeps materials apart"
            )
        return table


def model_of(problem: Problem, binder: Binder, form: type[WeakForm] = WeakForm) -> Model:
    """The problem, bound to the binder's mesh. Its `define` takes this kind of form."""
    return form(problem, binder)._model()


def _first_origin(entry: Labelled) -> str:
    """Where a table by tag was first given."""
    inner = next(iter(entry.value.values()), None) if isinstance(entry.value, Mapping) else None
    return inner.origin if isinstance(inner, Labelled) else entry.origin


def _masked(field: Field, materials: frozenset[int], outside: float = 0.0) -> Field:
    other = field.map_entries(lambda _: outside).formulas
    return replace(field, formulas={tag: f if tag in materials else other[tag] for tag, f in field.formulas.items()})


def _confined(transport: Transport, materials: frozenset[int]) -> Transport:
    """The operator on these materials. In the others its equation is u = 0."""
    inner = transport.map_nonlinear(lambda field: _masked(field, materials))
    return replace(
        inner,
        velocity=_masked(inner.velocity, materials),
        reaction=_masked(inner.reaction, materials, 1.0),
        source=_masked(inner.source, materials),
        conditions=tuple(replace(c, value=_masked(c.value, materials)) for c in inner.conditions),
        materials=materials,
    )
