"""Bounds of formulas on boxes, and the peaks and fronts that sampling could miss.

The bounds are those of interval arithmetic (Moore, 1966), without directed rounding.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from polydg_mpi.expressions.calculus import is_opaque
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.tree import AXES, COMPARISONS, OPERATIONS, Expression, apply, postorder

Interval = tuple[Any, Any]
"""Lower and upper bounds, as numbers or arrays that broadcast together."""
Kind = Literal["peak", "front", "slope", "wave", "pole", "hat"]

_ANYTHING = np.float64(-np.inf), np.float64(np.inf)
_MONOTONE = {"exp", "sinh", "tanh", "atan", "asinh", "erf", "erfc", "sign", "floor", "ceil"}
_DOMAINS = {"log": (0, None), "sqrt": (0, None), "acosh": (1, None), "asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1)}
_STEPS = {*COMPARISONS, "sign", "floor", "ceil"}
_HIGH_POWER = 12  # from here on a power is a peak, as in sin(x)^100


def enclose(
    roots: Sequence[Expression],
    box: Mapping[str, Interval],
    known: Mapping[Expression, Interval] | None = None,
    centres: Mapping[str, Any] | None = None,
) -> dict[Expression, Interval]:
    """Bounds of the roots and of their parts, while each variable stays in its interval of the `box`.

    Opaque calls, and variables that the box lacks, are unbounded. `known` has closer bounds of some parts. With
    `centres`, what jumps keeps the branch that it has at those points.
    """
    found = dict(known or {})
    with np.errstate(all="ignore"):
        for node in _ordered(tuple(roots)):
            if node in found:
                continue
            operation, parts = node.operation, [found[argument] for argument in node.arguments]
            if operation == "number":
                found[node] = node.value, node.value
            elif operation == "variable":
                found[node] = box.get(node.value, _ANYTHING)
            elif centres and operation in _STEPS and node.variables <= centres.keys():
                found[node] = (evaluate(node, centres),) * 2
            elif centres and operation == "mod" and node.variables <= centres.keys():
                turns = np.floor(evaluate(node.arguments[0] / node.arguments[1], centres))
                found[node] = _difference(parts[0], _product((turns, turns), parts[1]))
            else:
                low, high = _bounds(node, parts)
                found[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN bounds nothing
    return found


def magnitude(a: Interval) -> Interval:
    """Bounds of the absolute value."""
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


@lru_cache(maxsize=256)
def _ordered(roots: tuple[Expression, ...]) -> list[Expression]:
    return postorder(roots)


def _hull(*values: Any) -> Interval:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _unless(unbounded: Any, a: Interval) -> Interval:
    return np.where(unbounded, -np.inf, a[0]), np.where(unbounded, np.inf, a[1])


def _difference(a: Interval, b: Interval) -> Interval:
    return a[0] - b[1], a[1] - b[0]


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(*(p * q for p in (a[:1] if a[0] is a[1] else a) for q in (b[:1] if b[0] is b[1] else b)))


def _inverse(a: Interval) -> Interval:
    if a[0] is a[1]:
        return (np.divide(1.0, a[0]),) * 2
    low = np.where((a[0] < 0) & (a[1] >= 0), -np.inf, np.divide(1.0, a[1]))
    return low, np.where((a[0] <= 0) & (a[1] > 0), np.inf, np.divide(1.0, a[0]))


def _power(a: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return _inverse(_power(a, -exponent))
    low, high = (
        magnitude(a) if exponent % 2 == 0 else a if exponent % 2 == 1 else np.maximum(np.broadcast_arrays(*a), 0)
    )
    return low**exponent, high**exponent


def _cosine(low: Any, high: Any) -> Interval:
    least, most = _hull(np.cos(low), np.cos(high))
    first, last = low / (2 * np.pi), high / (2 * np.pi)
    return np.where(np.ceil(first - 0.5) <= last - 0.5, -1.0, least), np.where(np.ceil(first) <= last, 1.0, most)


def _bounds(node: Expression, parts: list[Interval]) -> Interval:
    operation = node.operation
    if operation == "call":
        return _ANYTHING
    function, a, b = OPERATIONS[operation], parts[0], parts[-1]
    if operation in ("+", "min", "max"):
        return function(a[0], b[0]), function(a[1], b[1])
    if operation == "-":
        return _difference(a, b)
    if operation == "*":
        return _power(a, 2) if node.arguments[0] is node.arguments[1] else _product(a, b)
    if operation == "/":
        return _product(a, _inverse(b))
    if operation == "**":
        if node.arguments[1].is_number:
            return _power(a, b[0])
        low, high = _product(b, (np.log(a[0]), np.log(a[1])))
        return _unless(a[0] < 0, (np.exp(low), np.exp(high)))
    if operation in _MONOTONE or operation in _DOMAINS:
        return _hull(*(function(np.clip(end, *_DOMAINS[operation]) if operation in _DOMAINS else end) for end in a))
    if operation in ("abs", "cosh"):
        low, high = magnitude(a)
        return function(low), function(high)
    if operation in ("sin", "cos"):
        shift = np.pi / 2 * (operation == "sin")
        return _cosine(a[0] - shift, a[1] - shift)
    if operation == "tan":
        return _unless(np.ceil(a[0] / np.pi - 0.5) <= a[1] / np.pi - 0.5, (np.tan(a[0]), np.tan(a[1])))
    if operation == "atan2":  # unbounded on its branch cut, which marks the place as singular
        return _unless((a[0] <= 0) & (a[1] >= 0) & (b[0] <= 0), _hull(*(np.arctan2(p, q) for p in a for q in b)))
    if operation == "mod":
        first, last = map(np.floor, _product(a, _inverse(b)))
        low, high = _difference(a, _product((first, first), b))
        return np.where(first == last, low, np.minimum(b[0], 0)), np.where(first == last, high, np.maximum(b[1], 0))
    if operation == "where":
        least, most = magnitude(a)
        yes, no = (
            [np.where(possible, end, np.nan) for end in c] for possible, c in ((most > 0, parts[1]), (least == 0, b))
        )
        return _hull(*yes, *no)
    if operation in ("<", "<="):
        return function(a[1], b[0]), function(a[0], b[1])
    least, most = magnitude(_difference(a, b))
    return _hull(function(least, 0), function(most, 0))


class Feature(NamedTuple):
    """A `node` of a formula that is sharp where its `argument` g changes fast.

    | Kind | Like |
    |---|---|
    | peak | exp g, which matters where g is highest |
    | front | tanh(g / 2), which matters near g = 0 |
    | slope | atan g, a front with long tails |
    | wave | sin g |
    | pole | 1 / g |
    | hat | max(g, 0) |
    """

    node: Expression
    kind: Kind
    argument: Expression


@lru_cache(maxsize=256)
def features(roots: tuple[Expression, ...]) -> list[Feature]:
    """Those that depend on place and time alone, and on nothing opaque."""
    nodes = _ordered(roots)
    inverted = set(postorder(divisor for node in nodes if (divisor := _divisor(node))))
    found = (_feature(node, node in inverted) for node in nodes if node.arguments)
    return [f for f in found if f and set() < f.argument.variables <= {*AXES, "t"} and not is_opaque(f.argument)]


def _divisor(node: Expression) -> Expression | None:
    if node.operation == "**" and node.arguments[1].is_number and node.arguments[1].value < 0:
        return node.arguments[0]
    return node.arguments[1] if node.operation == "/" else None


def _feature(node: Expression, inverted: bool) -> Feature | None:
    operation, a, b = node.operation, node.arguments[0], node.arguments[-1]
    growth: Kind = "front" if inverted else "peak"  # 1 / (1 + exp g) and 1 / cosh g change near g = 0
    if divisor := _divisor(node):
        return Feature(node, "pole", divisor)
    if operation == "exp":
        return Feature(node, growth, a)
    if operation in ("cosh", "sinh"):
        return Feature(node, growth, 1.5 * a if inverted else apply("abs", a))
    if operation == "**" and not (b.is_number and b.value < _HIGH_POWER):
        return Feature(node, growth, b * apply("log", apply("max", apply("abs", a), 1e-300)))
    if operation in ("tanh", "erf", "erfc"):
        return Feature(node, "front", 2 * a)
    if operation in ("atan", "sin", "cos"):
        return Feature(node, "slope" if operation == "atan" else "wave", a)
    if operation in ("min", "max") and (a.is_number or b.is_number):
        constant, other = (a, b) if a.is_number else (b, a)
        return Feature(node, "hat", other - constant if operation == "max" else constant - other)
    return None


@lru_cache(maxsize=256)
def affine_parts(roots: tuple[Expression, ...]) -> list[Expression]:
    """The parts that are affine in position, and so are bounded on a simplex by their values at its corners."""
    affine: dict[Expression, None] = {}
    for node in _ordered(roots):
        varying = [argument for argument in node.arguments if not argument.variables.isdisjoint(AXES)]
        scaled = len(varying) == 1 and (
            node.operation == "*" or (node.operation == "/" and varying[0] is node.arguments[0])
        )
        linear = (scaled or node.operation in ("+", "-")) and all(argument in affine for argument in varying)
        if (linear or not node.arguments) and node.variables <= {*AXES, "t"} and not node.variables.isdisjoint(AXES):
            affine[node] = None
    return list(affine)
