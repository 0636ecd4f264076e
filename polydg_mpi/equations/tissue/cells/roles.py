"""Which variables of a myokit model are the membrane potential and the stimulus."""

import re
from typing import Any

from polydg_mpi.errors import InputError

_STIMULUS_NAME = re.compile(r".*stim.*|.*\.i_?(st|app|appl|applied|ext|inj|pulse|pace)", re.IGNORECASE)
_POTENTIAL_NAME = re.compile(r"[uve]_?m?", re.IGNORECASE)


def _is_marked(variable: Any, label: str, term: str) -> bool:
    return variable.label() == label or variable.meta.get("oxmeta") == f"membrane_{term}"


def sources(variable: Any) -> set[Any]:
    """The states and the bound variables, such as time, from which a variable is computed."""
    seen, pending = {variable}, [variable]
    while pending:
        if not ((user := pending.pop()).is_state() or user.is_bound()):
            used = {reference.var() for reference in user.rhs().references()} - seen
            seen |= used
            pending += used
    return {found for found in seen if found.is_state() or found.is_bound()}


def has_no_unit(variable: Any) -> bool:
    import myokit

    return variable.unit() is None or variable.unit() == myokit.units.dimensionless


def is_plainly_potential(variable: Any) -> bool:
    return bool(_POTENTIAL_NAME.fullmatch(variable.name())) or _is_marked(variable, "membrane_potential", "voltage")


def find_potential(model: Any) -> Any:
    """The variable annotated as the potential, or else the likeliest by its unit and name. It may be no state."""
    import myokit
    from myokit.lib import guess

    varying = [v for v in model.variables(deep=True, sort=True) if any(source.is_state() for source in sources(v))]
    for variable in varying:
        if _is_marked(variable, "membrane_potential", "voltage"):
            return variable
    volts = [v for v in varying if v.unit() is not None and myokit.Unit.can_convert(v.unit(), myokit.units.V)]
    guessed = guess.membrane_potential(model)
    bare = [state for state in model.states() if has_no_unit(state)]
    for candidates in (
        [v for v in volts if v is guessed and v.is_state()],
        [v for v in volts if is_plainly_potential(v) and v.is_state()],
        [v for v in volts if is_plainly_potential(v)],
        [v for v in volts if v.is_state()],
        [v for v in bare if is_plainly_potential(v) and v.parent().name().lower() in ("membrane", "cell")],
        [v for v in bare if is_plainly_potential(v)],
        bare if model.count_states() == 1 else [],
    ):
        if len(candidates) == 1:
            return candidates[0]
        # Models of u and v call the potential u, and those of V and a gate u call it V.
        for name in ("V", "Vm", "V_m", "u"):
            if len(named := [v for v in candidates if v.name() == name]) == 1:
                return named[0]
        if candidates:
            raise InputError(
                f"the membrane potential could be {' or '.join(v.qname() for v in candidates)}. Name it membrane.V"
            )
    raise InputError("no variable is recognisable as the membrane potential. Name it membrane.V")


def find_stimulus(model: Any) -> Any:
    """The variable annotated or named as the stimulus, or None. myokit's guess may be any current that varies."""
    from myokit.lib import guess

    found = guess.stimulus_current(model)
    if found is None or _is_marked(found, "stimulus_current", "stimulus_current"):
        return found
    if _STIMULUS_NAME.fullmatch(found.qname()):
        return found
    named = [
        variable
        for variable in model.variables(deep=True, sort=True)
        if _STIMULUS_NAME.fullmatch(variable.qname())
        and (used := sources(variable))
        and all(v.is_bound() for v in used)
    ]
    last = [variable for variable in named if not set(variable.refs_by()) & set(named)]
    return last[0] if len(last) == 1 else None
