"""Python callables as expressions.

A function that is written with NumPy operations is called once with symbols, which records its formula; it can then
be differentiated, split in time and integrated across its jumps. Any other function stays an opaque call.
"""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate_all
from polydg_mpi.expressions.parse import FUNCTIONS, VARIABLES, binary, function
from polydg_mpi.expressions.tree import AXES, Expression, apply, call, negation, number, variable
from polydg_mpi.parallel import calling_data

_BINARY = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "**", "remainder": "%"}
_TESTS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!="}
_TESTS |= {"logical_and": "and", "bitwise_and": "and", "logical_or": "or", "bitwise_or": "or"}
_ON_BOOLEANS = {"add": "or", "maximum": "or", "multiply": "and", "minimum": "and"}
_UNARY: dict[str, Callable[[Expression], Expression]] = {
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "square": lambda a: a**2,
    "absolute": lambda a: apply("abs", a),
}


def _expression(value: Any) -> Expression:
    return value.expression if isinstance(value, _Symbol) else number(float(value))


class _Symbol(NDArrayOperatorsMixin):
    def __init__(self, expression: Expression, is_boolean: bool = False) -> None:
        self.expression, self.is_boolean = expression, is_boolean

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value")

    def __array__(self, *arguments: Any, **options: Any) -> Floats:
        raise TypeError("a symbol is no array")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options.keys() - {"out"}:
            return NotImplemented
        result, (target,) = _applied(ufunc.__name__, inputs), options.get("out", [None])
        if target is None or target.expression.variables <= {"t"}:  # t is a plain number, which += does not change
            return result
        target.expression = result.expression
        return target

    def __array_function__(self, array_function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if array_function is np.where:
            return _Symbol(apply("where", *map(_expression, inputs)))
        if array_function is np.full_like:
            return inputs[1]
        return {np.zeros_like: 0.0, np.ones_like: 1.0}.get(array_function, NotImplemented)


def _applied(name: str, inputs: tuple[Any, ...]) -> _Symbol:
    """A NumPy ufunc of symbols and numbers."""
    arguments = [_expression(value) for value in inputs]
    on_arrays = any(argument.variables - {"t"} for argument in arguments)
    if name in _ON_BOOLEANS and on_arrays and all(getattr(value, "is_boolean", False) for value in inputs):
        return _Symbol(binary(_ON_BOOLEANS[name], *arguments), is_boolean=True)
    if name in _TESTS:
        return _Symbol(binary(_TESTS[name], *arguments), is_boolean=True)
    if name in ("invert", "logical_not"):
        return _Symbol(negation(*arguments), is_boolean=True)
    if name in _BINARY:
        return _Symbol(binary(_BINARY[name], *arguments))
    if name in _UNARY:
        return _Symbol(_UNARY[name](*arguments))
    if name not in FUNCTIONS:
        raise TypeError(f"{name} has no formula")
    return _Symbol(function(name, arguments))


def _nested(value: Any, leaf: Callable[[Any], Any]) -> Any:
    return tuple(_nested(item, leaf) for item in value) if isinstance(value, list | tuple) else leaf(value)


def _argument_names(user_function: Callable[..., Any], dimension: int, known: Collection[str]) -> list[str]:
    """Parameters that all have `known` names get those variables; otherwise the order is x, y[, z][, t]."""
    try:
        parameters = list(inspect.signature(user_function).parameters.values())
    except ValueError:
        return list(AXES[:dimension])
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return list(AXES[:dimension])
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    while positional and positional[-1].default is not inspect.Parameter.empty and positional[-1].name not in VARIABLES:
        positional.pop()
    names = [parameter.name for parameter in positional]
    if set(names) <= set(known):
        return names
    if len(names) in (dimension, dimension + 1):
        return [*AXES[:dimension], "t"][: len(names)]
    further = "".join(f", {name}" for name in known if name not in VARIABLES)
    raise InputError(
        f"a function of ({', '.join(names)}) cannot be called. Name its parameters x, y, z, t{further} or tag"
    )


def _values(user_function: Callable[..., Any], names: list[str], *arguments: Any, in_step: bool = False) -> Floats:
    """Call with flat arrays of one length, and a plain number for t: (component..., shape of the arguments...)."""
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    flat = [
        float(value) if name == "t" and np.ndim(value) == 0 else np.broadcast_to(value, shape).flatten()
        for name, value in zip(names, arguments)
    ]
    size = int(np.prod(shape))

    def spread(value: Any) -> Floats:
        if np.iscomplexobj(value):
            raise InputError("the function returns complex numbers. Return real ones")
        value = np.asarray(value, np.float64)
        value = value if value.shape[-1:] == (size,) else value[..., None]
        return np.broadcast_to(value, (*value.shape[:-1], size))

    with calling_data(in_step):
        result = np.array(_nested(user_function(*flat), spread))
    return result.reshape(result.shape[:-1] + shape)


def _require_pointwise(
    user_function: Callable[..., Any], names: list[str], samples: dict[str, Any], expected: Floats
) -> None:
    """A value that depends on the other points of the call would depend on the ranks too. Noise is allowed."""
    arguments, some = [samples[name] for name in names], np.s_[:1:-1]
    if not any(map(np.ndim, arguments)):
        return
    with np.errstate(all="ignore"):
        again = _values(user_function, names, *arguments, in_step=True)
        fewer = _values(user_function, names, *(a[some] if np.ndim(a) else a for a in arguments), in_step=True)
    slack = 1e-4 * np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    if np.array_equal(again, expected, equal_nan=True) and not (
        fewer.shape == expected[..., some].shape and np.allclose(fewer, expected[..., some], 0, slack, equal_nan=True)
    ):
        raise InputError(
            "the function's value at a point depends on the other points of the call. Each argument is one coordinate "
            "of many points: write lambda x, y: x + y, not x[0] + x[1], and use no x.max() or fixed seed inside"
        )


def from_callable(user_function: Callable[..., Any], samples: dict[str, Any], dimension: int) -> Any:
    """An expression, or nested tuples of them. `samples` holds values of each variable that lie in the domain."""
    names = _argument_names(user_function, dimension, [*dict.fromkeys([*VARIABLES, *samples])])
    try:
        with np.errstate(all="ignore"):
            expected = _values(user_function, names, *(samples[name] for name in names), in_step=True)
    except (TypeError, ValueError) as error:
        error.add_note("polydg calls this function with arrays. Use NumPy's functions, with np.where for `if`")
        raise
    sample_shape = np.broadcast_shapes(*(np.shape(samples[name]) for name in names))
    traced = np.empty(expected.shape[: expected.ndim - len(sample_shape)], object)
    try:
        traced[...] = _nested(user_function(*(_Symbol(variable(name)) for name in names)), _expression)
        found = [np.broadcast_to(value, sample_shape) for value in evaluate_all(list(traced.flat), samples)]
        if np.allclose(np.reshape(found, expected.shape), expected, rtol=1e-9, atol=0, equal_nan=True):
            return traced.tolist()
    except Exception:  # whatever the function does with a symbol, it has just worked with arrays
        pass
    _require_pointwise(user_function, names, samples, expected)

    def component(index: tuple[int, ...], *arguments: Any) -> Floats:
        return _values(user_function, names, *arguments)[index]

    for index in np.ndindex(traced.shape):
        traced[index] = call(partial(component, index), [variable(name) for name in names])
    return traced.tolist()
