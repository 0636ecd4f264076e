"""The length of a wave's steps: the longest that is stable, and the longest that keeps the phase. All is collective."""

from collections.abc import Callable, Sequence

import numpy as np

from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.tree import AXES, Expression
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.settings import Time

_MOST_ITERATIONS, _SETTLED = 80, 2e-3
_SAMPLES = 4096
_THIRD_DERIVATIVE = 1.3  # the cube root of ‖g‴‖/‖g‖ over ‖g′‖/‖g‖, for a pulse like Ricker's


def largest_eigenvalue(
    part: Part, in_use: Bools, stiffness: Callable[[Floats], Floats], inverse_mass: Callable[[Floats], Floats]
) -> float:
    """That of M⁻¹K, from below, by Lanczos' method. `in_use` is (element, mode).

    The start depends on the elements' global numbers alone, so the result is the same on any number of ranks.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    residual = (
        np.sin(np.outer(part.element_ids[: part.n_elements] + 1.0, np.arange(in_use.shape[1]) + 1.0) ** 2) * in_use
    )
    diagonal, beside, estimates, older = list[float](), list[float](), list[float](), 0 * residual
    direction = inverse_mass(residual)
    size = np.sqrt(part.comm.sum(np.vdot(direction, residual)))
    for count in range(_MOST_ITERATIONS):
        direction, weighted = direction / size, residual / size
        residual = stiffness(direction) - size * older
        diagonal.append(float(part.comm.sum(np.vdot(direction, residual))))
        residual, older = residual - diagonal[-1] * weighted, weighted
        estimates.append(
            float(eigvalsh_tridiagonal(np.array(diagonal), np.array(beside))[-1]) if count else diagonal[0]
        )
        direction = inverse_mass(residual)
        size = np.sqrt(max(part.comm.sum(np.vdot(direction, residual)), 0.0))
        if size <= 1e-10 * estimates[-1] or (count >= 20 and estimates[-1] - estimates[-9] < _SETTLED * estimates[-1]):
            break
        beside.append(float(size))
    return estimates[-1]


def data_frequency(formulas: Sequence[Expression], places: Floats, span: Time) -> float:
    """The angular frequency that stands for the fastest of these data, at the (axis, point) places."""
    times, highest = np.linspace(span.start, span.stop, _SAMPLES + 1), 0.0
    for formula in (formula for formula in formulas if "t" in formula.variables):
        variables = dict.fromkeys(formula.variables, 1.0) | dict(zip(AXES, places[:, :, None])) | {"t": times}
        values = np.nan_to_num(np.atleast_2d(evaluate(formula, variables)))
        if peak := np.abs(values).max():
            slope = np.linalg.norm(np.diff(values / peak, axis=1)) / (times[1] - times[0])
            highest = max(highest, _THIRD_DERIVATIVE * slope / np.linalg.norm(values / peak))
    return float(highest)


def accurate_step(frequency: float, span: Time, is_explicit: bool) -> float:
    """The step with which a wave of this angular frequency ω loses the span's tolerance in phase.

    That loss is ω³Δt²T/24 in the time T for leapfrog, and twice as much for the implicit scheme.
    """
    assert span.tolerance is not None
    duration = span.stop - span.start
    frequency = max(frequency, 4 * np.pi / duration)
    return float(np.sqrt((24 if is_explicit else 12) * span.tolerance / (frequency**3 * duration)))
