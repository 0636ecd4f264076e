"""Formulas as shared trees. Equal sub-formulas are one object, so derivatives stay small and are evaluated once."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

AXES = ("x", "y", "z")
NORMALS = ("normal x", "normal y", "normal z")


def is_unknown(name: str) -> bool:
    """Whether a variable is a component of an unknown, and not a coordinate, the time, a normal or an array."""
    return name.isidentifier() and name not in (*AXES, "t", "tag")


def array_variable(name: str, column: int) -> "Expression":
    """A column of what the tiles carry of an array."""
    return variable(f"{name}[{column}]")


def array_column(name: str) -> tuple[str, int]:
    """The inverse of `array_variable`, from the variable's name; ("", 0) for any other variable."""
    array, bracket, column = name[:-1].rpartition("[")
    return (array, int(column)) if bracket else ("", 0)


def _special(name: str) -> Callable[..., Any]:
    def function(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return function


def _truth(compare: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: compare(left, right).astype(np.float64)


COMPARISONS: dict[str, Callable[..., Any]] = {"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": lambda base, exponent: np.square(base) if np.ndim(exponent) == 0 and exponent == 2 else base**exponent,
    **{name: _truth(compare) for name, compare in COMPARISONS.items()},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "mod")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "min": np.minimum,
    "max": np.maximum,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
}


class Expression:
    """One node: a "number" or "variable" (in `value`), a "call" of the function in `value`, or an operation."""

    __slots__ = ("__weakref__", "arguments", "operation", "value", "variables")
    operation: str
    arguments: tuple["Expression", ...]
    value: Any
    variables: frozenset[str]
    __array_ufunc__ = None  # so that a NumPy scalar leaves arithmetic to the methods below

    def __add__(self, other: "Operand") -> "Expression":
        return apply("+", self, other)

    def __sub__(self, other: "Operand") -> "Expression":
        return apply("-", self, other)

    def __rsub__(self, other: "Operand") -> "Expression":
        return apply("-", other, self)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.dtype == object:  # a vector or a tensor of formulas
            return np.frompyfunc(self.__mul__, 1, 1)(other)
        return apply("*", self, other)

    def __truediv__(self, other: "Operand") -> "Expression":
        return apply("/", self, other)

    def __rtruediv__(self, other: "Operand") -> "Expression":
        return apply("/", other, self)

    def __pow__(self, other: "Operand") -> "Expression":
        return apply("**", self, other)

    def __neg__(self) -> "Expression":
        return apply("*", -1.0, self)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def is_number(self) -> bool:
        return self.operation == "number"


Operand = Expression | float
_NODES: WeakValueDictionary[Hashable, Expression] = WeakValueDictionary()


def _node(operation: str, arguments: tuple[Expression, ...] = (), value: Any = None) -> Expression:
    key = (operation, tuple(map(id, arguments)), id(value) if operation == "call" else value)
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Expression()
        node.operation, node.arguments, node.value = operation, arguments, value
        own = [value] if operation == "variable" else []
        node.variables = frozenset(own).union(*(argument.variables for argument in arguments))
    return node


def number(value: Operand) -> Expression:
    return value if isinstance(value, Expression) else _node("number", value=np.float64(value) + 0.0)


def variable(name: str) -> Expression:
    return _node("variable", value=name)


def call(function: Callable[..., Any], arguments: Sequence[Expression]) -> Expression:
    """A Python function of arrays that nothing is known about."""
    return _node("call", tuple(arguments), function)


ZERO, ONE = number(0), number(1)


def apply(operation: str, *operands: Operand) -> Expression:
    """The node for an operation, with constants folded in floating point and zeros and ones dropped."""
    arguments = tuple(map(number, operands))
    first, last = arguments[0], arguments[-1]
    if all(argument.is_number for argument in arguments):
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[operation](*(argument.value for argument in arguments))))
    if operation == "where" and (first.is_number or arguments[1] is last):
        return last if first is ZERO else arguments[1]
    if operation in ("+", "*") and last.is_number:
        return apply(operation, last, first)
    if (operation, first) in (("+", ZERO), ("*", ONE)):
        return last
    if (operation, last) in (("-", ZERO), ("/", ONE), ("**", ONE)):
        return first
    if operation in ("*", "/") and first is ZERO:
        return ZERO
    if operation == "*" and first.is_number and last.operation == "*" and last.arguments[0].is_number:
        return apply("*", first * last.arguments[0], last.arguments[1])
    if operation == "**" and last.is_number and last.value in (0, 3, 4):
        return {0: ONE, 3: first**2 * first, 4: (first**2) ** 2}[last.value]
    return _node(operation, arguments)


def truth(expression: Expression) -> Expression:
    """1 where the expression is not 0, else 0."""
    return expression if _is_truth(expression) else apply("!=", expression, 0)


def _is_truth(expression: Expression) -> bool:
    joins = ("*", "max")
    nodes = postorder([expression], lambda node: node.operation in joins)
    return all(node.operation in (*COMPARISONS, *joins) or node in (ZERO, ONE) for node in nodes)


def negation(expression: Expression) -> Expression:
    return apply("==", expression, 0)


def either(left: Expression, right: Expression) -> Expression:
    return apply("max", truth(left), truth(right))


def postorder(roots: Iterable[Expression], enter: Callable[[Expression], bool] | None = None) -> list[Expression]:
    """Each node once, after its arguments, without recursion. `enter` says whose arguments to visit."""
    ordered: list[Expression] = []
    seen: set[Expression] = set()
    stack = [(root, False) for root in roots]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if enter is None or enter(node):
                stack.extend((argument, False) for argument in reversed(node.arguments))
    return ordered


def substitute(expression: Expression, values: Mapping[str, Operand]) -> Expression:
    """Replace variables by numbers or other expressions."""
    return rewrite(
        expression, values, lambda node: number(values[node.value]) if node.operation == "variable" else node
    )


def rewrite(expression: Expression, names: Collection[str], change: Callable[[Expression], Expression]) -> Expression:
    """Apply `change` to each node that depends on one of these variables, from the leaves upwards."""
    rebuilt: dict[Expression, Expression] = {}
    for node in postorder([expression], lambda node: not node.variables.isdisjoint(names)):
        if node.variables.isdisjoint(names):
            rebuilt[node] = node
        elif node.operation == "variable":
            rebuilt[node] = change(node)
        else:
            arguments = [rebuilt[argument] for argument in node.arguments]
            new = call(node.value, arguments) if node.operation == "call" else apply(node.operation, *arguments)
            rebuilt[node] = new if new.operation == "variable" else change(new)
    return rebuilt[expression]
