"""Derivatives, the splitting of time from space, and the surfaces on which a formula jumps."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache

from polydg_mpi.expressions.tree import (
    AXES,
    COMPARISONS,
    ONE,
    ZERO,
    Expression,
    Operand,
    apply,
    is_unknown,
    negation,
    postorder,
    substitute,
    truth,
    variable,
)

_SLOPES: dict[str, Callable[[Expression, Expression], Expression]] = {  # of f = f(a)
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f**2,
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f**2,
    "asin": lambda a, f: 1 / apply("sqrt", 1 - a**2),
    "acos": lambda a, f: -1 / apply("sqrt", 1 - a**2),
    "atan": lambda a, f: 1 / (1 + a**2),
    "asinh": lambda a, f: 1 / apply("sqrt", a**2 + 1),
    "acosh": lambda a, f: 1 / apply("sqrt", a**2 - 1),
    "atanh": lambda a, f: 1 / (1 - a**2),
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "sqrt": lambda a, f: 0.5 / f,
    "abs": lambda a, f: apply("sign", a),
    "erf": lambda a, f: 2 / math.sqrt(math.pi) * apply("exp", -(a**2)),
    "erfc": lambda a, f: -2 / math.sqrt(math.pi) * apply("exp", -(a**2)),
}
_STEPS = {*COMPARISONS, "sign", "floor", "ceil"}
_PERIODIC = {"floor", "ceil", "mod"}
_JUMPS = {"<", "<=", "sign", *_PERIODIC}


def is_opaque(expression: Expression) -> bool:
    """Whether a Python function that could not be traced is inside."""
    return any(node.operation == "call" for node in postorder([expression]))


def _chain_rule(node: Expression, slopes: list[Expression]) -> Expression:
    operation, a, da = node.operation, node.arguments[0], slopes[0]
    if operation in _STEPS:
        return ZERO
    if operation in _SLOPES:
        return _SLOPES[operation](a, node) * da
    if operation == "where":
        return apply("where", a, slopes[1], slopes[2])
    b, db = node.arguments[1], slopes[1]
    rules: dict[str, Callable[[], Expression]] = {
        "+": lambda: da + db,
        "-": lambda: da - db,
        "*": lambda: da * b + a * db,
        "/": lambda: (da - node * db) / b,
        "**": lambda: b * a ** (b - 1) * da + (ZERO if db is ZERO else node * apply("log", a) * db),
        "min": lambda: apply("where", apply("<", a, b), da, db),
        "max": lambda: apply("where", apply("<", a, b), db, da),
        "atan2": lambda: (b * da - a * db) / (a**2 + b**2),
        "mod": lambda: da - apply("floor", a / b) * db,
    }
    return rules[operation]()


def derivative(expression: Expression, name: str, step: Operand = 1e-3) -> Expression:
    """∂/∂name, piece by piece: jumps add nothing. Opaque calls get fourth-order differences of this step."""
    slopes: dict[Expression, Expression] = {}
    for node in postorder([expression], lambda node: name in node.variables):
        if name not in node.variables:
            slopes[node] = ZERO
        elif node.operation == "variable":
            slopes[node] = ONE
        elif node.operation == "call":
            at = {k: substitute(node, {name: variable(name) + k * step}) for k in (-2, -1, 1, 2)}
            slopes[node] = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
        else:
            slopes[node] = _chain_rule(node, [slopes[argument] for argument in node.arguments])
    return slopes[expression]


def summands(expression: Expression) -> list[Expression]:
    """The terms of a sum or difference, with their signs. A part without unknowns stays whole."""
    found, pending = [], [(expression, 1.0)]
    while pending:
        node, sign = pending.pop()
        if node.operation in ("+", "-") and any(map(is_unknown, node.variables)):
            pending += [(node.arguments[1], sign if node.operation == "+" else -sign), (node.arguments[0], sign)]
        else:
            found.append(sign * node)
    return found


def is_linear(expression: Expression) -> bool:
    """Whether it is affine in the unknowns, and has no jump in them."""
    unknowns = [name for name in expression.variables if is_unknown(name)]
    dependent = [node for node in postorder([expression]) if not node.variables.isdisjoint(unknowns)]
    slopes = (derivative(expression, name) for name in unknowns)
    return all(n.operation in ("variable", "+", "-", "*", "/") for n in dependent) and all(
        s.variables.isdisjoint(unknowns) for s in slopes
    )


def split_at_unknowns(expression: Expression) -> tuple[Expression, Expression]:
    """The expression as a sum of two: the summands that hold no unknown, and the rest."""
    parts = [ZERO, ZERO]
    for term in summands(expression):
        parts[any(map(is_unknown, term.variables))] += term
    return parts[0], parts[1]


Terms = dict[Expression, Expression]
"""A sum of products, as time factor → space factor."""
_MAX_TERMS = 32


def _collect(pairs: list[tuple[Expression, Expression]]) -> Terms | None:
    terms: Terms = {}
    for in_time, in_space in pairs:
        if in_space is not ZERO:
            terms[in_time] = terms.get(in_time, ZERO) + in_space
    return terms if len(terms) <= _MAX_TERMS else None


def _product(left: Terms, right: Terms) -> Terms | None:
    return _collect([(s * t, f * g) for s, f in left.items() for t, g in right.items()])


def _single(terms: Terms) -> tuple[Expression, Expression] | None:
    return next(iter(terms.items())) if len(terms) == 1 else None


def _separate_node(node: Expression, parts: list[Terms]) -> Terms | None:
    first, last = parts[0], parts[-1]
    operation = node.operation
    if operation in ("+", "-"):
        return _collect([*first.items(), *((t, f if operation == "+" else -f) for t, f in last.items())])
    if operation == "*":
        return _product(first, last)
    if operation == "/" and (divisor := _single(last)):
        return _collect([(t / divisor[0], f / divisor[1]) for t, f in first.items()])
    if operation == "**" and node.arguments[1].is_number and node.arguments[1].value == 2:
        return _product(first, first)
    if operation in ("sin", "cos") and all(t is ONE or f.is_number for t, f in first.items()):  # a travelling wave
        phase, angle = first.get(ONE, ZERO), sum((t * f for t, f in first.items() if t is not ONE), ZERO)
        slope = apply("cos", phase) if operation == "sin" else -apply("sin", phase)
        return _collect([(apply("cos", angle), apply(operation, phase)), (apply("sin", angle), slope)])
    if operation == "max" and all(truth(argument) is argument for argument in node.arguments):  # "or"
        both = _product(first, last)
        return both and _collect([*first.items(), *last.items(), *((t, -f) for t, f in both.items())])
    if operation == "!=" and node.arguments[1] is ZERO and (factors := _single(first)):
        return {truth(factors[0]): truth(factors[1])}
    if operation == "where" and (factors := _single(first)):
        when, there = factors
        branches = [(parts[1], when, there), (last, negation(when), ONE), (last, when, negation(there))]
        return _collect(
            [(apply("where", c, t, 0), apply("where", d, f, 0)) for terms, c, d in branches for t, f in terms.items()]
        )
    return None


def separate(expression: Expression) -> Terms | None:
    """Write the expression as Σ g(t) f(everything else), or return None."""
    found: dict[Expression, Terms] = {}
    for node in postorder([expression], lambda node: node.variables > {"t"}):
        if "t" not in node.variables:
            terms: Terms | None = {} if node is ZERO else {ONE: node}
        elif node.variables == {"t"}:
            terms = {node: ONE}
        else:
            terms = _separate_node(node, [found[argument] for argument in node.arguments])
        if terms is None:
            return None
        found[node] = terms
    return found[expression]


def time_switches(expressions: list[Expression], others: Collection[str] = ()) -> list[Expression]:
    """Piecewise constant functions of time, and of the `others` at most, at whose changes the expressions jump."""
    timed = [node for node in postorder(expressions) if {"t"} <= node.variables <= {"t", *others}]
    periods = [apply("floor", node.arguments[0] / node.arguments[1]) for node in timed if node.operation == "mod"]
    return [node for node in timed if node.operation in _STEPS] + periods


def _level_set(node: Expression) -> Expression:
    """A function that changes sign where the node switches."""
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation in _PERIODIC:  # a triangle wave, whose zeros are the whole numbers
        turns = first / last if node.operation == "mod" else first
        return apply("abs", apply("mod", turns - 0.5, 2) - 1) - 0.5
    return first - last if len(node.arguments) == 2 else first


@lru_cache(maxsize=256)
def level_sets(expression: Expression) -> list[Expression]:
    """Functions of position on whose zeros the expression jumps, after those on which these have kinks."""

    def switches(roots: list[Expression], operations: set[str]) -> list[Expression]:
        return [n for n in postorder(roots) if n.operation in operations and not n.variables.isdisjoint(AXES)]

    levels = map(_level_set, switches(switches([expression], _JUMPS), {*_JUMPS, "abs", "min", "max"}))
    # A level that is itself a step changes only where its own switches do.
    return [level for level in dict.fromkeys(levels) if any(derivative(level, axis) is not ZERO for axis in AXES)]
