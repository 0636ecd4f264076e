"""Formulas as a graph in which equal terms are one node: their values, derivatives and dependences."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats

LEAVES = ("number", "parameter", "variable")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "floor", "ceil", "power", "where")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "arcsin", "arccos", "arctan")},
    "div": np.divide,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}


class Graph:
    """A node is a place in `nodes`, after those of its operands.

    It is (operation, *operands), or a leaf: ("number", value), ("parameter", index) or ("variable", index).
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.inputs: list[frozenset[int]] = []  # the variables on which each node depends
        self._places: dict[tuple[Any, ...], int] = {}
        self.one = self.number(1.0)

    def __call__(self, operation: str, *operands: Any) -> int:
        """The node of this operation."""
        if operation == "div" and self.inputs[operands[0]] and not self.inputs[operands[1]]:
            return self("mul", operands[0], self("div", self.one, operands[1]))
        if operation == "mul" and self.one in operands:
            return int(operands[operands[0] == self.one])
        node = (operation, *operands)
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
            own = frozenset(operands if operation == "variable" else ())
            self.inputs.append(own.union(*(self.inputs[operand] for operand in self.operands(len(self.inputs)))))
        return self._places[node]

    def number(self, value: float) -> int:
        return self("number", float(value))

    def operands(self, node: int) -> tuple[int, ...]:
        return () if self.nodes[node][0] in LEAVES else self.nodes[node][1:]

    def power(self, base: int, exponent: int) -> int:
        """Small whole powers are products, which are faster."""
        kind, value = self.nodes[exponent][:2]
        if kind != "number" or not value.is_integer() or abs(value) > 64:
            return self("power", base, exponent)
        product = self.one
        for bit in f"{abs(int(value)):b}":
            product = self("mul", self("mul", product, product), base if bit == "1" else self.one)
        return product if value >= 0 else self("div", self.one, product)

    def needed(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that they use, in order."""
        found = set(roots)
        for node in range(max(found, default=0), -1, -1):
            if node in found:
                found.update(self.operands(node))
        return sorted(found)

    def values(self, roots: Sequence[int], parameters: Floats, variables: Sequence[Any] = ()) -> list[Any]:
        """Each root's value. The variables are numbers, or arrays that broadcast."""
        found: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for node in self.needed(roots):
                operation, *operands = self.nodes[node]
                if operation in LEAVES:
                    source = parameters if operation == "parameter" else variables
                    found[node] = np.float64(operands[0] if operation == "number" else source[operands[0]])
                else:
                    found[node] = np.float64(_FUNCTIONS[operation](*(found[operand] for operand in operands)))
        return [found[root] for root in roots]

    def is_linear(self, root: int, variable: int) -> bool:
        """Whether the root is a + b · variable, with a and b free of that variable."""
        for node in self.needed([root]):
            operation, varies = self.nodes[node][0], [variable in self.inputs[each] for each in self.operands(node)]
            if any(varies) and not (
                operation in ("add", "sub", "neg")
                or (operation == "mul" and not all(varies))
                or (operation == "div" and not varies[1])
                or (operation == "where" and not varies[0])
            ):
                return False
        return True

    def derivatives(self, roots: Sequence[int], variable: int) -> list[int | None]:
        """The node of each ∂root/∂variable, or None where that is 0. Jumps are left out."""
        slopes: dict[int, int | None] = {}
        for node in self.needed(roots):
            if variable in self.inputs[node]:
                slopes[node] = self._slope(node, [slopes.get(operand) for operand in self.operands(node)])
        return [slopes.get(root) for root in roots]

    def _slope(self, node: int, slopes: list[int | None]) -> int | None:
        """The chain rule, given the operands' derivatives."""
        operation = self.nodes[node][0]
        if operation == "variable":
            return self.one
        if operation == "where" and slopes[1:] != [None, None]:
            pieces = (self.number(0) if slope is None else slope for slope in slopes[1:])
            return self("where", self.operands(node)[0], *pieces)
        total = None
        for place, slope in enumerate(slopes):
            if slope is not None and (partial := self._partial(node, place)) is not None:
                term = self("mul", partial, slope)
                total = term if total is None else self("add", total, term)
        return total

    def _partial(self, node: int, place: int) -> int | None:
        """The derivative by the operand in this place."""
        g, one, operands = self, self.one, self.operands(node)
        x, y = operands[0], operands[-1]
        match self.nodes[node][0], place:
            case ("add", _) | ("sub", 0):
                return one
            case ("neg", _) | ("sub", 1):
                return g.number(-1)
            case "mul", _:
                return operands[1 - place]
            case ("div", 0) | ("log", _):
                return g("div", one, y)
            case "div", 1:
                return g("neg", g("mul", node, g("div", one, y)))
            case "exp", _:
                return node
            case "sqrt", _:
                return g("div", g.number(0.5), node)
            case "power", 0:
                return g("mul", y, g("div", node, x))
            case "power", 1:
                return g("mul", node, g("log", x))
            case "abs", _:
                return g("where", g("lt", x, g.number(0)), g.number(-1), one)
            case "sin", _:
                return g("cos", x)
            case "cos", _:
                return g("neg", g("sin", x))
            case "tan", _:
                return g("add", one, g("mul", node, node))
            case ("arcsin" | "arccos") as name, _:
                return g("div", g.number(1 if name == "arcsin" else -1), g("sqrt", g("sub", one, g("mul", x, x))))
            case "arctan", _:
                return g("div", one, g("add", one, g("mul", x, x)))
        return None
