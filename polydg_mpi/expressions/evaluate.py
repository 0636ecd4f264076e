"""Values of expressions on arrays."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from polydg_mpi.expressions.tree import OPERATIONS, Expression, postorder


@lru_cache(maxsize=256)
def _program(roots: tuple[Expression, ...]) -> list[tuple[Expression, list[Expression]]]:
    """The nodes in order, each with those that it is the last to use, which are freed to stay in cache."""
    nodes = postorder(roots)
    last_user = {argument: node for node in nodes for argument in node.arguments if argument not in roots}
    return [(node, [a for a in set(node.arguments) if last_user.get(a) is node]) for node in nodes]


def evaluate_all(expressions: Sequence[Expression], variables: Mapping[str, Any]) -> list[Any]:
    """Evaluate together, sharing common parts. Results broadcast against the variables, and may be non-finite."""
    values: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node, finished in _program(tuple(expressions)):
            if node.operation == "number":
                values[node] = node.value
            elif node.operation == "variable":
                values[node] = np.asarray(variables[node.value], np.float64)
            else:
                function = node.value if node.operation == "call" else OPERATIONS[node.operation]
                values[node] = function(*[values[argument] for argument in node.arguments])
            for argument in finished:
                del values[argument]
    return [values[expression] for expression in expressions]


def evaluate(expression: Expression, variables: Mapping[str, Any]) -> Any:
    return evaluate_all([expression], variables)[0]
