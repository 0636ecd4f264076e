"""The bounds that the solution of a nonlinear problem in time is known to keep, by the maximum principle.

A component stays 0 or more if it starts so, if its boundary values are so, and if no source or boundary flux lowers it
where it is 0 (Smoller, Shock Waves and Reaction–Diffusion Equations, 1983, chapter 14). Without flow it likewise stays
below a level at which nothing raises it, such as the 1 of u(1 − u). Sources, and values that vary in time, are
judged by interval arithmetic, which may miss a bound but claims no false one. Other values are sampled in every cell.

On coarse elements the discrete solution leaves these bounds, and u(1 − u) would drive an undershoot to −∞. So the data
take such a component as clipped to its bounds, which does not change the true solution.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import add
from typing import NamedTuple

import numpy as np

from polydg_mpi.expressions.bounds import Interval, enclose
from polydg_mpi.expressions.calculus import derivative, is_linear, summands
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, ZERO, Expression, apply, number, postorder, substitute, variable
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Time
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.quadrature import Rule
from polydg_mpi.space.sampling import cells_for, facets_for
from polydg_mpi.terms.transport import Transport

_ROUND_OFF, _FLOOR = 1e-12, 1e-100


def with_bounds(model: Model, part: Part, time: Time) -> Model:
    """The model with its `bounds`, and with data that do not amplify an undershoot. Collective."""
    sources = [
        f for transport in model.transports.values() for datum in transport.nonlinear_data for f in datum.expressions
    ]
    if all(map(is_linear, sources)) and not any(
        transport.diffusion.unknowns for transport in model.transports.values()
    ):
        return model
    box = {"z": (0.0, 0.0), "t": (time.start, time.stop)} | dict(zip(AXES, map(tuple, part.facts.bounds.T)))
    box = {name: tuple(map(np.float64, ends)) for name, ends in box.items()}
    ranges = {name: _range_of_values(model, name, part, time.start, box) for name in model.mass}
    bounds = {name: (0.0, np.inf) for name, (low, high) in ranges.items() if low >= -_ROUND_OFF * high}
    # Each bound may rest on the others, so one that fails can take more with it.
    while failing := [name for name in bounds if _supply(model, name, 0.0, box | bounds)[0] < 0]:
        bounds = {name: ends for name, ends in bounds.items() if name not in failing}
    for name in [name for name in bounds if model.transports[name].velocity.is_zero]:
        formulas = [formula for datum in model.transports[name].nonlinear_data for formula in datum.expressions]
        levels = sorted({1.0, *(float(node.value) for node in postorder(formulas) if node.is_number)})
        above = (level for level in levels if level > 0 and level >= ranges[name][1] * (1 - _ROUND_OFF))
        bounds[name] = 0.0, next((x for x in above if _supply(model, name, x, box | bounds)[1] <= 0), np.inf)
    guards = {name: _guard(model, name, box | bounds) for name in bounds}
    transports = {name: _guarded(transport, name, guards, box) for name, transport in model.transports.items()}
    return replace(model, bounds=bounds, transports=transports)


class _Guard(NamedTuple):
    """What the data take for a component; and whether they go on along their tangent where that is clipped."""

    value: Expression
    tangent: bool


def _guard(model: Model, name: str, box: dict[str, Interval]) -> _Guard:
    """A component is clipped at a bound from which it may run away, or beyond which some datum may have no value.

    Where its reaction draws it back, the tangent keeps that up.
    """
    transports, own, value = model.transports.values(), model.transports[name], variable(name)
    roots = [formula for transport in transports for datum in transport.nonlinear_data for formula in datum.expressions]
    nodes = [node for node in postorder(roots) if node.arguments and name in node.variables]
    rooted = any(n.operation in ("sqrt", "log", "**", "call") and n.arguments[-1] is not number(2) for n in nodes)
    divides = any(node.operation == "/" and name in node.arguments[1].variables for node in nodes)
    fragile = rooted or divides or any(name in transport.diffusion.unknowns for transport in transports)
    slope = (own.nonlinear or model.binder.zero).map(lambda f, c: derivative(f, name) - c, own.reaction)
    (low, high), at_zero = box[name], slope.substituted({name: 0.0})
    restored = _enclosed([at_zero], box)[1] < 0
    # The arguments are in the order that gives the slope 1 at the bounds themselves. The floor is for u log u.
    if fragile or not restored:
        value = apply("max", value, _FLOOR if rooted else low)
    if high < np.inf and (fragile or _enclosed([slope.substituted({name: high})], box)[1] >= 0):
        value = apply("min", high, value)
    return _Guard(value, restored and not rooted)


def _guarded(transport: Transport, name: str, guards: Mapping[str, _Guard], box: dict[str, Interval]) -> Transport:
    """The operator of a component, with the guarded values in its data. Linear decay and exchange need none."""
    clipped = {other: guard.value for other, guard in guards.items()}

    def guarded(term: Expression) -> Expression:
        slope = derivative(term, name)
        if is_linear(term) and enclose([slope], box)[slope][1] <= 0:
            return term
        beyond = [other for other, guard in guards.items() if guard.tangent and guard.value is not variable(other)]
        tangents = (apply("min", variable(u), 0) * substitute(derivative(term, u), clipped | {u: 0.0}) for u in beyond)
        return sum(tangents, substitute(term, clipped))

    inner = transport.map_nonlinear(lambda datum: datum.map_entries(lambda f: sum(map(guarded, summands(f)), ZERO)))
    return replace(inner, diffusion=transport.diffusion.substituted(clipped))


def _range_of_values(model: Model, name: str, part: Part, start: float, box: dict[str, Interval]) -> Interval:
    """The lowest and highest of a component's initial, Dirichlet and inflow values."""
    transport, ends = model.transports[name], [np.inf, np.inf]

    def include(datum: Field, chunks: Iterable[Patches], lasting: bool = False) -> None:
        """Values at the quadrature points and the corners; but bounds, of a `lasting` datum that varies in time."""
        found = [_enclosed([datum], box)] if lasting and datum.varies_in_time else []
        for patches in () if found else chunks:
            count = patches.corners.shape[2]
            corners = replace(patches, rule=Rule(np.eye(count), np.full(count, 1 / count)))
            values = np.hstack([datum(patches, start), datum(corners, start, finite=False)])
            found.append((np.nanmin(values), np.nanmax(values)))
        ends[:] = np.min([ends, *((low, -high) for low, high in found)], axis=0)

    with part.comm.together():
        include(model.initial[name], cells_for(model.initial[name], start, part, 4))
        for condition in transport.conditions:
            held = condition.value if condition.dirichlet else None if transport.velocity.is_zero else transport.inflow
            if held:
                include(
                    held,
                    map(condition.places, facets_for([held], start, part, 4, condition.facets(part))),
                    lasting=True,
                )
    low, negated = part.comm.min(np.array(ends, float))
    return low, -negated


def _supply(model: Model, name: str, level: float, box: dict[str, Interval]) -> Interval:
    """Bounds of all that the source and the boundary fluxes add to a component where it has this level."""
    transport = model.transports[name]
    terms = [(transport.source, transport.nonlinear, transport.reaction)]
    terms += [(c.value, c.nonlinear, c.robin) for c in transport.conditions if not c.dirichlet]
    totals = [
        (given.map(add, nonlinear) if nonlinear else given).map(lambda f, c: f - c * level, factor)
        for given, nonlinear, factor in terms
    ]
    return _enclosed([total.substituted({name: level}) for total in totals], box)


def _enclosed(fields: list[Field], box: dict[str, Interval]) -> Interval:
    roots = [expression for field in fields for expression in field.expressions]
    bounds = enclose(roots, box)
    return min(float(bounds[root][0]) for root in roots), max(float(bounds[root][1]) for root in roots)
