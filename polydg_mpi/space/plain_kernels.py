"""The kernels of kernels.py in slow, plain NumPy, with the same arguments. Only the tests run them."""

from itertools import pairwise

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.space.kernels import Recurrence


def basis(recurrence: Recurrence, frame: Floats, points: Floats) -> Floats:
    """ψ (mode, point) at (axis, point) points: ψ_0 = 1, ψ_i = (a X_j + b S_j) ψ_parent − c S_j² ψ_grandparent."""
    links, factors, forms = recurrence
    xi = frame[:-1] @ (points - frame[-1, :, None])
    x, s = np.split(forms[:, :-1] @ xi + forms[:, -1:], 2)
    psi = [np.ones_like(xi[0])]
    for (j, parent, grandparent), (a, b, c) in zip(links[1:], factors[1:]):
        psi.append((a * x[j] + b * s[j]) * psi[parent] - c * s[j] ** 2 * psi[grandparent])
    return np.array(psi)


def tabulate(recurrence: Recurrence, frame: Floats, points: Floats, directions: Floats) -> Floats:
    """ψ and q·∇ψ, by a complex step: ψ(x + i h q) = ψ(x) + i h q·∇ψ(x) + O(h²) (Squire and Trapp, 1998)."""
    h = 1e-30
    psi = basis(recurrence, frame, points + 1j * h * directions)
    return np.array([psi.real, psi.imag / h])


def _groups(starts: Ints) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(starts)]


def point_values(recurrence: Recurrence, frames: Floats, elements: Ints, starts: Ints, points: Floats) -> Floats:
    """ψ_i(x_q), as (point, mode)."""
    return np.vstack([basis(recurrence, frames[k], points[:, q]).T for k, q in zip(elements, _groups(starts))])


def integrate(
    recurrence: Recurrence, frames: Floats, elements: Ints, starts: Ints, points: Floats, weights: Floats
) -> Floats:
    """Σ_q w_q ψ_i(x_q), as (group, mode)."""
    psi = point_values(recurrence, frames, elements, starts, points)
    return np.array([weights[q] @ psi[q] for q in _groups(starts)])


def evaluate(
    recurrence: Recurrence, frames: Floats, elements: Ints, starts: Ints, points: Floats, coefficients: Floats
) -> Floats:
    """Σ_i c_i ψ_i(x_q), as (function, point)."""
    psi = point_values(recurrence, frames, elements, starts, points)
    return np.hstack([c @ psi[q].T for c, q in zip(coefficients, _groups(starts))])


def products(
    recurrence: Recurrence,
    frames: Floats,
    transforms: Floats,
    delicate: Ints,
    elements: Ints,
    starts: Ints,
    points: Floats,
    factors: Floats,
    directions: Floats,
) -> Floats:
    """Σ [v] (α u + q·∇u) over the points, as (group, test side, test mode, trial side, trial mode)."""
    directions = directions if len(directions) else np.zeros((len(elements), *points.shape))
    of_sides, out = (points[:, : starts[-1]], points[:, -starts[-1] :]), []
    for sides, group in zip(elements.T, _groups(starts)):
        jumps, trials = [], []
        for k, sign, x, alpha, q in zip(sides, (1, -1), of_sides, factors, directions):
            r = transforms[k if len(transforms) > 1 else 0]
            phi, slope = r @ tabulate(recurrence, frames[k], x[:, group], q[:, group])
            jumps.append(sign * phi)
            trials.append(alpha[group] * phi + slope)
        out.append(np.einsum("siq,tjq->sitj", jumps, trials))
    return np.array(out)


def combine(out: Floats, targets: Ints, tables: Floats, kinds: Ints, coefficients: Floats) -> None:
    """out[targets[i]] += Σ_k coefficients[k, i] tables[kinds[i], k]."""
    add_rows(out, targets, np.einsum("ki,ike->ie", coefficients, tables[kinds]))


def add_rows(out: Floats, targets: Ints, rows: Floats) -> None:
    """out[targets[i]] += rows[i], where targets[i] ≥ 0."""
    np.add.at(out, targets[targets >= 0], rows[targets >= 0])


def transform(transforms: Floats, elements: Ints, rows: Floats, transposed: bool) -> Floats:
    """R x or Rᵀ x, as (group, mode)."""
    return np.einsum("gji,gj->gi" if transposed else "gij,gj->gi", transforms[elements], rows)


def invert_lower(triangles: Floats) -> Floats:
    """L⁻¹, as (element, mode, mode)."""
    return np.linalg.inv(triangles)
