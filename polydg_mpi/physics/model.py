"""A problem on its mesh: equations with all their data, including those derived from an exact solution."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.calculus import derivative, time_switches
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import NORMALS, variable
from polydg_mpi.mesh.facts import FOLDED
from polydg_mpi.operators.equation import Equation, Wall, divergence, gradient
from polydg_mpi.physics.binding import Binder
from polydg_mpi.physics.cells.model import CellModel
from polydg_mpi.physics.problems import Data, Diffusion, Dirichlet, Heat, Labelled, Neumann, Robin
from polydg_mpi.space.cutting import jump_surfaces


class Membrane(NamedTuple):
    """The cells of one material."""

    cell: CellModel
    chi: float
    cm: float

    @property
    def gain(self) -> float:
        """χ f is this times the cell model's current."""
        return self.chi * (self.cm if self.cell.per_capacitance else 1.0)


@dataclass(frozen=True, eq=False)
class Model:
    """Fields are keyed by the name of the unknown.

    Attributes:
        equations: that of u, or those of phi_i and phi_e.
        membranes: by material; empty without cells.
        forcing: what is added to the rates of cell states.
    """

    name: str
    binder: Binder
    equations: dict[str, Equation]
    exact: dict[str, Field]
    initial: dict[str, Field] = field(default_factory=dict)
    membranes: dict[int, Membrane] = field(default_factory=dict)
    forcing: dict[str, Field] = field(default_factory=dict)

    @property
    def state_names(self) -> list[str]:
        return list(dict.fromkeys(name for membrane in self.membranes.values() for name in membrane.cell.state_names))


def diffusion_model(problem: Diffusion, binder: Binder) -> Model:
    exact = binder.scalar(problem.exact, "exact")
    timed = isinstance(problem, Heat)
    if not (problem.boundary or exact):
        report = binder.monitor.notice if timed else binder.monitor.info
        report("There is no boundary condition, so u = 0 on the whole boundary. NEUM all 0 would insulate it")
    equation = build_equation(
        binder,
        binder.conductivity(problem.diffusion, "diffusion", problem.fibres),
        binder.conditions(problem.boundary or {"all": Dirichlet()}, "boundary"),
        binder.scalar(problem.source, "source", None if problem.source is None else binder.zero),
        exact,
        rate(exact) if exact and timed else binder.zero,
        velocity=problem.velocity,
        reaction=problem.reaction,
    )
    initial = {}
    if isinstance(problem, Heat):
        initial["u"] = binder.scalar(problem.initial, "initial", exact or binder.zero) or binder.zero
    return Model(problem.name, binder, {"u": equation}, {"u": exact} if exact else {}, initial)


def rate(of: Field) -> Field:
    return of.map(lambda formula: derivative(formula, "t", 1e-4))


def build_equation(
    binder: Binder,
    diffusion: Field,
    conditions: Mapping[int, Labelled],
    source: Field | None,
    exact: Field | None,
    other_terms: Field,
    *,
    velocity: Data = None,
    reaction: Data = 0.0,
    suffix: str = "",
) -> Equation:
    """A source that is None is derived from `exact`, whose `other_terms` in the equation are given, or else is 0."""
    facts, zero = binder.facts, binder.zero
    flow, decay = binder.vector(velocity, "velocity"), binder.scalar(reaction, "reaction", zero) or zero
    normal_flux = zero
    if exact is not None:
        flux = exact.map(lambda _, a, slopes: a @ slopes, diffusion, gradient(exact, facts))
        normal_flux = flux.map(lambda flux: flux @ np.array([variable(name) for name in NORMALS[: facts.dimension]]))
        if source is None:
            total = flux.map(lambda flux, b, u: [u * speed for speed in b] - flux, flow, exact)
            source = divergence(total, facts).map(lambda net, c, u, rest: net + c * u + rest, decay, exact, other_terms)
            source = Field(source.formulas, {tag: f"{at} (the source from it)" for tag, at in exact.origins.items()})
    walls = []
    for entry in {id(entry): entry for entry in conditions.values()}.values():
        condition, origin = entry.value, entry.origin
        if not isinstance(condition, Dirichlet | Neumann | Robin):
            raise InputError(f"{origin} is no boundary condition. Give Dirichlet(…), Neumann(…) or Robin(…)")
        classes = tuple(number for number, other in conditions.items() if other is entry)
        name = f"{type(condition).__name__} condition{suffix} on face class {min(classes)}"
        coefficient = Labelled(condition.coefficient if isinstance(condition, Robin) else 0.0, origin)
        robin = binder.on_boundary(coefficient, f"kind of {name}") or zero
        derived = (
            exact
            if isinstance(condition, Dirichlet)
            else normal_flux.map(lambda q, k, u: q + k * u, robin, exact or zero)
        )
        given = binder.on_boundary(Labelled(condition.value, origin), name, derived)
        value = given or derived or zero
        dirichlet = isinstance(condition, Dirichlet)
        jumps = jump_surfaces(exact or zero, zero if dirichlet else normal_flux)
        walls.append(Wall(classes, dirichlet, value, robin, given is None and bool(jumps)))
    if free := tuple(number for number in binder.boundary.everything if number not in conditions):
        walls.append(Wall(free, False, zero, zero))
        count, total_count = sum(facts.boundary_counts[number] for number in free), sum(facts.boundary_counts)
        report = binder.monitor.notice if conditions else binder.monitor.info
        remedy = ". NEUM all would give them that of the exact solution" * bool(exact)
        report(f"{count:,} of {total_count:,} boundary faces have no condition{suffix}, and so zero flux{remedy}")
    if facts.folded:
        walls.append(Wall((FOLDED,), False, normal_flux, zero, bool(jump_surfaces(normal_flux))))
    equation = Equation(diffusion, flow, decay, source or zero, tuple(walls), exact)
    for switched in equation.followed:
        for origin in {switched.origins[tag] for tag, f in switched.formulas.items() if time_switches(list(f.flat))}:
            binder.monitor.notice(f"{origin} switches in time, and is sampled once a step. Keep the steps short there")
    return equation
