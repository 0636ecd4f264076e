"""The bounds that the solution of a nonlinear problem in time is known to keep, by the maximum principle.

A component stays 0 or more if it starts so, if its boundary values are so, and if no source or boundary flux lowers it
where it is 0 (Smoller, Shock Waves and Reaction–Diffusion Equations, 1983, chapter 14). Without flow it likewise stays
below a level at which nothing raises it, such as the 1 of u(1 − u). Sources are judged by interval arithmetic, so a
bound may be missed, but none is claimed that does not hold.

On coarse elements the discrete solution leaves these bounds, and u(1 − u) would drive an undershoot to −∞. So the data
take such a component as clipped to its bounds, which does not change the true solution.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import add

import numpy as np

from polydg_mpi.expressions.bounds import Interval, enclose
from polydg_mpi.expressions.calculus import derivative, is_linear, summands
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, ZERO, Expression, Operand, apply, number, postorder, substitute, variable
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Time
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.sampling import cells_for, facets_for
from polydg_mpi.terms.transport import Transport

_ROUND_OFF = 1e-12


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
    clipped = {name: _clipped(model, name, box | bounds) for name in bounds}
    transports = {name: _guarded(transport, name, clipped, box) for name, transport in model.transports.items()}
    return replace(model, bounds=bounds, transports=transports)


def _clipped(model: Model, name: str, box: dict[str, Interval]) -> Operand:
    """The component, clipped at each bound from which it may run away, or beyond which some datum has no value."""
    transports, source, value = model.transports.values(), model.transports[name].nonlinear, variable(name)
    nodes = postorder(e for transport in transports for datum in transport.nonlinear_data for e in datum.expressions)
    rooted = (n for n in nodes if name in n.variables and n.operation in ("sqrt", "log", "**", "call"))
    fragile = any(name in t.diffusion.unknowns for t in transports) or any(
        n.arguments[-1] is not number(2) for n in rooted
    )
    slope = (source or model.binder.zero).map(lambda f, c: derivative(f, name) - c, model.transports[name].reaction)
    low, high = (
        level < np.inf and (fragile or _enclosed([slope.substituted({name: level})], box)[1] >= 0)
        for level in box[name]
    )
    # The arguments are in the order that gives the slope 1 at the bounds themselves.
    value = apply("max", value, box[name][0]) if low else value
    return apply("min", box[name][1], value) if high else value


def _guarded(transport: Transport, name: str, clipped: Mapping[str, Operand], box: dict[str, Interval]) -> Transport:
    """The operator of a component, with the clipped values in its data. Linear decay and exchange need none."""

    def guarded(term: Expression) -> Expression:
        slope = derivative(term, name)
        return term if is_linear(term) and enclose([slope], box)[slope][1] <= 0 else substitute(term, clipped)

    inner = transport.map_nonlinear(lambda datum: datum.map_entries(lambda f: sum(map(guarded, summands(f)), ZERO)))
    return replace(inner, diffusion=transport.diffusion.substituted(clipped))


def _range_of_values(model: Model, name: str, part: Part, start: float, box: dict[str, Interval]) -> Interval:
    """The lowest and highest of a component's initial, Dirichlet and inflow values."""
    transport, ends = model.transports[name], [np.inf, np.inf]

    def include(datum: Field, chunks: Iterable[Patches]) -> None:
        if datum.varies_in_time and datum is not model.initial[name]:
            found = [_enclosed([datum], box)]
        else:
            found = [(values.min(), values.max()) for values in (datum(patches, start) for patches in chunks)]
        ends[:] = np.min([ends, *((low, -high) for low, high in found)], axis=0)

    with part.comm.together():
        include(model.initial[name], cells_for(model.initial[name], start, part, 4))
        for condition in transport.conditions:
            held = condition.value if condition.dirichlet else None if transport.velocity.is_zero else transport.inflow
            if held:
                include(held, map(condition.places, facets_for([held], start, part, 4, condition.facets(part))))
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
