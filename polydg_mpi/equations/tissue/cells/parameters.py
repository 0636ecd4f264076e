"""A user's parameter values, checked against a model's defaults."""

import math
from collections.abc import Collection, Mapping

from polydg_mpi.errors import InputError
from polydg_mpi.names import spellings

_LARGEST = 1e50  # so that products of a few values stay finite


def known_name(name: str, known: Collection[str], kind: str, model: str) -> str:
    """The known name that `name` spells, in any letter case unless that leaves a choice."""
    matches = spellings(name, known)
    if len(matches) > 1:
        raise InputError(f"cell model {model}: '{name}' could be {' or '.join(matches)}. Write it in that letter case")
    if not matches:
        raise InputError(f"cell model {model} has no {kind} '{name}'. Its {kind}s are: {', '.join(known) or 'none'}")
    return matches[0]


def require_moderate(label: str, value: float) -> None:
    if abs(value) > _LARGEST:
        raise InputError(f"{label} = {value:g} is too large to compute with. Check its exponent and its unit")


def resolve_parameters(
    model: str,
    defaults: Mapping[str, float],
    given: Mapping[str, float],
    positive: Collection[str] = (),
    signed: bool = True,
) -> dict[str, float]:
    """The defaults, in their order, with the given values in place.

    Those named in `positive` must be above 0, and unless `signed` no value may be below 0.
    """
    changed: dict[str, float] = {}
    for spelling, value in given.items():
        name = known_name(spelling, defaults, "parameter", model)
        if name in changed:
            raise InputError(f"cell model {model}: the parameter {name} is given twice. Keep one")
        try:
            changed[name] = float(value)
        except (TypeError, ValueError):
            changed[name] = math.nan
        except OverflowError:  # an integer beyond all floats
            changed[name] = value = math.inf
        if not math.isfinite(changed[name]):
            raise InputError(f"cell model {model}: {name} = {value!r} is not a finite number. Give one")
        require_moderate(f"cell model {model}: {name}", changed[name])
        if name in positive and changed[name] <= 0:
            raise InputError(f"cell model {model}: {name} = {value} has no meaning. Give a value above 0")
        if not signed and changed[name] < 0:
            raise InputError(f"cell model {model}: {name} = {value} has no meaning. Give a value of 0 or more")
    return {name: changed.get(name, float(default)) for name, default in defaults.items()}
