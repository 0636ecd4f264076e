"""The Python functions of a user's cell model: which arguments they take, and a trial of what they return."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError


def adapted(function: Callable[..., Any], initial: Mapping[str, float], origin: str, gate: bool) -> Callable[..., Any]:
    """The function as one of u and all states, whose names and initial values are given in that order."""
    names, wanted = list(initial), _required_parameters(function)
    places = [names.index(name) for name in wanted] if wanted and set(wanted) <= set(names) else range(len(names))

    def of_all(*values: Any) -> Any:
        return function(*(values[place] for place in places))

    try:
        with np.errstate(all="ignore"):
            result = of_all(*(np.full(3, float(value)) for value in initial.values()))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{origin} fails on arrays: {str(error).rstrip('.')}. Take {', '.join(names)}, and use NumPy's functions, "
            "with np.where for `if`"
        ) from error
    if gate and not (hasattr(result, "__len__") and len(result) == 2):
        raise InputError(f"{origin} is a gate, but returns no pair (y∞, τ). Return both, or list it under `states`")
    if gate and not np.all(np.asarray(result[1]) > 0):
        raise InputError(f"{origin} starts with the time constant {np.min(result[1]):g}. Return (y∞, τ) with τ > 0")
    return of_all


def _required_parameters(function: Callable[..., Any]) -> list[str]:
    """Empty unless all can be named."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = all(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and p.default is p.empty for p in parameters)
    return [parameter.name for parameter in parameters] if plain else []
