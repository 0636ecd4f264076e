"""Compiled sums of polynomials over quadrature points. plain_kernels.py has the same in plain NumPy.

The polynomials ψ of polynomials.py are evaluated by their three-term `recurrence` (Kirby, 2010), and never stored:

    ψ_0 = 1,    ψ_i = (a X_j + b S_j) ψ_parent − c S_j² ψ_grandparent,    with X_j and S_j affine in ξ

The kernels share these arguments:

    frames: (element, d + 1, d) the rows of A, then the origin, of the reference coordinates ξ = A (x − origin).
    points: (axis, point) physical coordinates x.
    elements, starts: (group,) and (group + 1,). Group g is the points starts[g]:starts[g + 1], in element elements[g].

Points are taken `BLOCK` at a time, so that their values stay in the first-level cache.
"""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import kernel

BLOCK = 96
Recurrence = tuple[Ints, Floats, Floats]


@kernel
def affine_values(
    forms: Floats, frame: Floats, vectors: Floats, first: int, count: int, offset: float, out: Floats
) -> None:
    """Set out (2d, point) to each X_j, then each S_j, for `count` of the (axis, point) `vectors` from `first` on.

    With offset 1 the vectors are points. With offset 0 they are directions, and `out` gets the derivatives along them.
    """
    d, start = len(vectors), np.uint64(first)
    for row in range(2 * d):
        for q in range(count):
            out[row, q] = offset * forms[row, d]
        for axis in range(d):
            slope = 0.0
            for j in range(d):
                slope += forms[row, j] * frame[j, axis]
            if slope != 0:
                origin = offset * frame[d, axis]
                for p in range(np.uint64(count)):
                    out[row, p] += slope * (vectors[axis, start + p] - origin)


@kernel
def basis_values(recurrence: Recurrence, n: int, affine: Floats, count: int, psi: Floats) -> None:
    """Set `psi`, a flattened (mode, point), to the first n polynomials at the `count` points of `affine_values`."""
    links, factors, _ = recurrence
    d, width = len(affine) // 2, np.uint64(count)
    for q in range(width):
        psi[q] = 1.0
    for i in range(1, n):
        j, a, b, c = links[i, 0], factors[i, 0], factors[i, 1], factors[i, 2]
        own, parent, older = np.uint64(i * count), np.uint64(links[i, 1] * count), np.uint64(links[i, 2] * count)
        for q in range(width):
            s = affine[d + j, q]
            psi[own + q] = (a * affine[j, q] + b * s) * psi[parent + q] - c * s * s * psi[older + q]


@kernel
def basis_slopes(
    recurrence: Recurrence, n: int, affine: Floats, along: Floats, count: int, psi: Floats, slopes: Floats
) -> None:
    """Set `slopes`, a flattened (mode, point), to q·∇ψ, by the product rule on the recurrence.

    `affine` and `along` are `affine_values` of the points and of the directions q; `psi` is from `basis_values`.
    """
    links, factors, _ = recurrence
    d, width = len(affine) // 2, np.uint64(count)
    for q in range(width):
        slopes[q] = 0.0
    for i in range(1, n):
        j, a, b, c = links[i, 0], factors[i, 0], factors[i, 1], factors[i, 2]
        own, parent, older = np.uint64(i * count), np.uint64(links[i, 1] * count), np.uint64(links[i, 2] * count)
        for q in range(width):
            s, ds = affine[d + j, q], along[d + j, q]
            slopes[own + q] = (
                (a * along[j, q] + b * ds) * psi[parent + q]
                + (a * affine[j, q] + b * s) * slopes[parent + q]
                - c * s * (2 * ds * psi[older + q] + s * slopes[older + q])
            )


@kernel
def tabulate(recurrence: Recurrence, frame: Floats, points: Floats, directions: Floats) -> Floats:
    """ψ and its derivative q·∇ψ on one element, as (2, mode, point), for (axis, point) directions q."""
    n, (d, count) = len(recurrence[0]), points.shape
    affine, along, out = np.empty((2 * d, count)), np.empty((2 * d, count)), np.empty((2, n * count))
    affine_values(recurrence[2], frame, points, 0, count, 1.0, affine)
    affine_values(recurrence[2], frame, directions, 0, count, 0.0, along)
    basis_values(recurrence, n, affine, count, out[0])
    basis_slopes(recurrence, n, affine, along, count, out[0], out[1])
    return out.reshape(2, n, count)


@kernel
def point_values(recurrence: Recurrence, frames: Floats, elements: Ints, starts: Ints, points: Floats) -> Floats:
    """The values ψ_i(x_q), as (point, mode)."""
    n = len(recurrence[0])
    affine, psi, out = np.empty((2 * len(points), BLOCK)), np.empty(n * BLOCK), np.empty((points.shape[1], n))
    for group, element in enumerate(elements):
        for first in range(starts[group], starts[group + 1], BLOCK):
            count = min(BLOCK, starts[group + 1] - first)
            affine_values(recurrence[2], frames[element], points, first, count, 1.0, affine)
            basis_values(recurrence, n, affine, count, psi)
            for q in range(count):
                for i in range(n):
                    out[first + q, i] = psi[i * count + q]
    return out


@kernel
def integrate(
    recurrence: Recurrence, frames: Floats, elements: Ints, starts: Ints, points: Floats, weights: Floats
) -> Floats:
    """The quadrature sums Σ_q w_q ψ_i(x_q) of each group, as (group, mode), for (point,) weights w."""
    n = len(recurrence[0])
    affine, psi, out = np.empty((2 * len(points), BLOCK)), np.empty(n * BLOCK), np.zeros((len(elements), n))
    for group, element in enumerate(elements):
        for first in range(starts[group], starts[group + 1], BLOCK):
            count = min(BLOCK, starts[group + 1] - first)
            affine_values(recurrence[2], frames[element], points, first, count, 1.0, affine)
            basis_values(recurrence, n, affine, count, psi)
            for i in range(n):
                total, row, start = 0.0, np.uint64(i * count), np.uint64(first)
                for q in range(np.uint64(count)):
                    total += weights[start + q] * psi[row + q]
                out[group, i] += total
    return out


@kernel
def evaluate(
    recurrence: Recurrence, frames: Floats, elements: Ints, starts: Ints, points: Floats, coefficients: Floats
) -> Floats:
    """The values Σ_i c_i ψ_i(x_q), as (function, point), for (group, function, mode) coefficients c."""
    _, functions, n = coefficients.shape
    affine, psi = np.empty((2 * len(points), BLOCK)), np.empty(n * BLOCK)
    out = np.zeros((functions, points.shape[1]))
    for group, element in enumerate(elements):
        for first in range(starts[group], starts[group + 1], BLOCK):
            count = min(BLOCK, starts[group + 1] - first)
            affine_values(recurrence[2], frames[element], points, first, count, 1.0, affine)
            basis_values(recurrence, n, affine, count, psi)
            for function in range(functions):
                for i in range(n):
                    factor, row, start = coefficients[group, function, i], np.uint64(i * count), np.uint64(first)
                    if factor != 0:
                        for q in range(np.uint64(count)):
                            out[function, start + q] += factor * psi[row + q]
    return out


@kernel
def as_matrix(flat: Floats, rows: int, columns: int) -> Any:
    """A (row, column) view of the start of a flat array."""
    return flat[: rows * columns].reshape(rows, columns)


@kernel
def _transform_rows(transform: Floats, count: int, flat: Floats, spare: Floats) -> None:
    """Replace X by R X, where X is the flattened (mode, count) at the start of `flat`."""
    n = len(transform)
    np.dot(transform, as_matrix(flat, n, count), as_matrix(spare, n, count))
    for i in range(n * count):
        flat[i] = spare[i]


@kernel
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
    """The local matrices of a bilinear form, as (group, test side, test mode, trial side, trial mode).

    An entry is Σ [v] (α u + q·∇u) over the points of a non-empty group. The test and trial functions v and u are
    those of R ψ, on one element or on the two sides of a face. The jump [v] is v on side 0, and −v on side 1.

    Args:
        transforms: R, (element or 1, mode, mode). It is applied to the sums, or at each point if there are few.
        delicate: (element,) where R is so large that it must be applied at each point.
        elements: (side, group).
        points: those of both sides; or across a periodic face, those of side 0 and then those of side 1.
        factors: α, (trial side, point), times the quadrature weights.
        directions: q, (trial side, axis, point), times the quadrature weights; empty for q = 0.
    """
    (sides, groups), n, d = elements.shape, transforms.shape[1], len(points)
    m, second = sides * n, points.shape[1] - starts[-1]
    affine, along = np.empty((2 * d, BLOCK)), np.empty((2 * d, BLOCK))
    tests, trials, spare = np.empty(m * BLOCK), np.empty(m * BLOCK), np.empty(max(m * m, n * BLOCK))
    out = np.empty((groups, m * m))
    for group in range(groups):
        pointwise = starts[group + 1] - starts[group] <= m
        for side in range(sides):
            pointwise |= delicate[elements[side, group]]
        total = out[group]
        for first in range(starts[group], starts[group + 1], BLOCK):
            count = min(BLOCK, starts[group + 1] - first)
            for side in range(sides):
                element, test, trial = elements[side, group], tests[side * n * count :], trials[side * n * count :]
                affine_values(recurrence[2], frames[element], points, first + side * second, count, 1.0, affine)
                basis_values(recurrence, n, affine, count, test)
                if len(directions):
                    affine_values(recurrence[2], frames[element], directions[side], first, count, 0.0, along)
                    basis_slopes(recurrence, n, affine, along, count, test, trial)
                else:
                    for i in range(n * count):
                        trial[i] = 0.0
                for i in range(n):
                    row, start, sign = np.uint64(i * count), np.uint64(first), 1.0 - 2 * side
                    for q in range(np.uint64(count)):
                        trial[row + q] += factors[side, start + q] * test[row + q]
                        test[row + q] *= sign
                if pointwise:
                    _transform_rows(transforms[element % len(transforms)], count, test, spare)
                    _transform_rows(transforms[element % len(transforms)], count, trial, spare)
            target = total if first == starts[group] else spare
            np.dot(as_matrix(tests, m, count), as_matrix(trials, m, count).T, as_matrix(target, m, m))
            for i in range(0 if first == starts[group] else m * m):
                total[i] += spare[i]
        for _ in range(0 if pointwise else 2):  # the rows, then, after a transposition, the columns
            for side in range(sides):
                _transform_rows(transforms[elements[side, group] % len(transforms)], m, total[side * n * m :], spare)
            for i in range(m):
                for j in range(i):
                    total[i * m + j], total[j * m + i] = total[j * m + i], total[i * m + j]
    return out.reshape(groups, sides, n, sides, n)


@kernel
def combine(out: Floats, targets: Ints, tables: Floats, kinds: Ints, coefficients: Floats) -> None:
    """Add combinations of reference tables to rows: out[targets[i]] += Σ_k coefficients[k, i] tables[kinds[i], k].

    `out` is (row, entry), `tables` (kind, term, entry) and `coefficients` (term, item). Negative targets are skipped.
    """
    for i, target in enumerate(targets):
        if target >= 0:
            for k in range(len(coefficients)):
                factor, kind = coefficients[k, i], kinds[i]
                if factor != 0:
                    for entry in range(out.shape[1]):
                        out[target, entry] += factor * tables[kind, k, entry]


@kernel
def add_rows(out: Floats, targets: Ints, rows: Floats) -> None:
    """Add (item, entry) rows to (row, entry): out[targets[i]] += rows[i]. Negative targets are skipped."""
    for i, target in enumerate(targets):
        if target >= 0:
            for entry in range(out.shape[1]):
                out[target, entry] += rows[i, entry]


@kernel
def transform(transforms: Floats, elements: Ints, rows: Floats, transposed: bool) -> Floats:
    """R x, or Rᵀ x, as (group, mode), for the rows x and their elements' lower triangular R (element, mode, mode)."""
    out = np.zeros_like(rows)
    for group, element in enumerate(elements):
        for i in range(rows.shape[1]):
            if transposed:
                for j in range(i + 1):
                    out[group, j] += rows[group, i] * transforms[element, i, j]
            else:
                total = 0.0
                for j in range(i + 1):
                    total += transforms[element, i, j] * rows[group, j]
                out[group, i] = total
    return out


@kernel
def invert_lower(triangles: Floats) -> Floats:
    """The inverses of (element, mode, mode) lower triangular matrices."""
    out = np.zeros_like(triangles)
    for element in range(len(triangles)):
        for i in range(triangles.shape[1]):
            inverse = out[element, i, i] = 1 / triangles[element, i, i]
            for k in range(i):
                scale = triangles[element, i, k] * inverse
                for j in range(k + 1):
                    out[element, i, j] -= scale * out[element, k, j]
    return out
