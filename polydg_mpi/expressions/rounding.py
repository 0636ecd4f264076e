"""Comparisons at points that lie on the very surface which they describe, such as `x == 0.3` on a boundary."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.tree import AXES, COMPARISONS, Expression, apply, rewrite

_ROUNDING = 16 * np.finfo(float).eps


def round_off(level: Expression, samples: Floats, time: float = 0.0) -> float:
    """What the rounding of coordinates changes in a function of position, near the (axis, point) samples."""
    sizes = np.abs(samples).max(axis=1) + np.ptp(samples, axis=1)
    moved = samples[:, None] + 64 * _ROUNDING * np.diag(sizes, 1)[:-1, :, None]  # not at all, then along each axis
    values = evaluate(level, dict.fromkeys(level.variables, 0.0) | {"t": time} | dict(zip(AXES, moved)))
    values = np.broadcast_to(np.where(np.isfinite(values), values, 0.0), moved.shape[1:])
    return float(np.median(np.abs(values[1:] - values[0]).sum(axis=0))) / 64


def tolerant(expression: Expression, samples: Floats, time: float = 0.0) -> Expression:
    """The same, with sides of a comparison that differ by round-off taken as equal.

    A strict bound on one coordinate stays as it is, since it may be the user's own tolerance, as in `x < 1e-16`.
    """

    def loosened(node: Expression) -> Expression:
        if node.operation not in COMPARISONS or (node.operation == "<" and len(node.variables & {*AXES}) < 2):
            return node
        level = node.arguments[0] - node.arguments[1]
        if not (slack := round_off(level, samples, time)):
            return node
        if node.operation in ("<", "<="):
            return apply(node.operation, level, -slack if node.operation == "<" else slack)
        return (
            apply("<=", apply("abs", level), slack)
            if node.operation == "=="
            else apply("<", slack, apply("abs", level))
        )

    return rewrite(expression, AXES, loosened)
