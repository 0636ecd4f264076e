"""The terms of elasticity within the elements and between them. Each is a sum of products

    ∫_K C (φ_j e_b ⊗ Y) : (φ_i e_a ⊗ X)  =  X_aᵀ M_λ Y_b + X_bᵀ M_μ Y_a + δ_ab Σ_c X_cᵀ M_μ Y_c

of the gradients or the liftings X and Y of scalar functions, which are (axis, strain mode, mode).
"""

from collections.abc import Callable

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, run_starts, slices
from polydg_mpi.jit import kernel
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import over_interfaces, points_of_sides
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.moduli import Moduli
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.products import BLOCK_ENTRIES

_SIGNS = np.array([1.0, -1.0])


def add_strain_energy(moduli: Moduli, matrix: BlockMatrix) -> None:
    """Add Σ_K ∫_K C ε(u):ε(v)."""
    own, n = np.arange(len(matrix.diagonal)), moduli.gradients.shape[3]
    for rows in slices(len(own), BLOCK_ENTRIES // n**2):
        halves = moduli.gradients[rows].swapaxes(1, 2)[:, None] / np.sqrt(2)
        _add(moduli, matrix, own[None, rows], own[rows], halves, halves, np.zeros((len(halves), n, n)))


def add_interfaces(
    space: Space,
    moduli: Moduli,
    matrix: BlockMatrix,
    coefficients: tuple[Floats, Floats, Floats],
    is_joined: Bools,
    on_liftings: Callable[[slice, Floats], None],
) -> None:
    """Add the terms of the interior faces, whose `coefficients` are σ (pair,), and w and η (side, pair).

    Of their facets, only those count that are (facet,) `is_joined`.

    `on_liftings` is called with some of the pairs, and their (pair, side, strain mode, axis, side, mode) R.
    """
    penalties, weights, factors = coefficients
    pairs, n, m = space.part.interfaces.pairs, space.size, moduli.size
    for rows in slices(pairs.shape[1], BLOCK_ENTRIES // (4 * n) ** 2):
        elements, moments = pairs[:, rows], _face_moments(space, rows, is_joined)
        shares = weights[:, rows].T[:, :, None] * moduli.in_use[elements.T]
        liftings = moments[1:, ..., :m].transpose(1, 4, 5, 0, 2, 3) * shares[..., None, None, None]
        on_liftings(rows, liftings)
        others = liftings * (factors[:, rows].T / 2)[:, :, None, None, None, None]
        for side in range(2):
            others[:, side, :, :, side] -= moduli.gradients[elements[side]].swapaxes(1, 2)
        jumps = moments[0] * (penalties[rows, None] * _SIGNS)[:, None, None, :, None]
        _add(moduli, matrix, elements, np.arange(rows.start, rows.stop), liftings, others, jumps)


def _face_moments(space: Space, rows: slice, is_joined: Bools) -> Floats:
    """(1 + axis, pair, side, mode, side, mode) ∫_F [φ_i] φ_j, then the same times each component of n."""
    part, n = space.part, space.size
    out = np.zeros((1 + space.dimension, rows.stop - rows.start, 2, n, 2, n))
    chosen = np.arange(*np.searchsorted(part.interfaces.pair_of, [rows.start, rows.stop]))
    basis = space.polynomials.recurrence, space.frames, space.transforms, space.delicate
    # The penalty must see each jump's rigid motion, for Korn's inequality. Beyond that, the liftings set the degree.
    for sides, pairs in over_interfaces(part, max(2 * space.max_degree - 1, 2), chosen[is_joined[chosen]]):
        runs, normal = run_starts(pairs), normals(sides[0])
        faces, elements = pairs[runs[:-1]] - rows.start, np.array([side.elements[runs[:-1]] for side in sides])
        places = elements, runs * sides[0].weights.shape[1], points_of_sides(sides)
        is_flat = np.abs(normal - np.repeat(normal[:, runs[:-1]], np.diff(runs), axis=1)).max() < 1e-13
        for row, factor in enumerate([np.ones(len(pairs)), *([] if is_flat else normal)]):
            weighted = np.tile((factor[:, None] * sides[0].weights).ravel(), (2, 1))
            sums = kernels.products(*basis, *places, weighted, np.empty((0, 0, 0)))
            out[row, faces] += sums
        if is_flat:
            out[1:, faces] += normal[:, runs[:-1], None, None, None, None] * sums
    scales = space.scales[part.interfaces.pairs[:, rows].T]
    out *= scales[:, :, None, None, None] * scales[:, None, None, :, None]
    return out


def _add(
    moduli: Moduli, matrix: BlockMatrix, elements: Ints, pairs: Ints, left: Floats, right: Floats, scalar: Floats
) -> None:
    """Add the products of X = `left` with Y = `right`, their transposes, and a `scalar` matrix on each component.

    X and Y are (group, side, strain mode, axis, ...) on the (side, group) elements; the last axes are side and mode.
    """
    width = len(elements) * moduli.gradients.shape[3]
    left, right = (np.ascontiguousarray(part).reshape(*part.shape[:3], -1) for part in (left, right))
    scalar, elements = scalar.reshape(-1, width, width), np.ascontiguousarray(elements)
    _add_products(moduli.shear, moduli.lame, elements, pairs, left, right, scalar, matrix.diagonal, matrix.lower)


@kernel
def _add_products(
    shear: Floats,
    lame: Floats,
    elements: Ints,
    pairs: Ints,
    left: Floats,
    right: Floats,
    scalar: Floats,
    diagonal: Floats,
    lower: Floats,
) -> None:
    """As `_add`, for (group, side, strain mode, axis · side · mode) X and Y. Rows of ghosts are skipped."""
    groups, sides, m, width = left.shape
    span = scalar.shape[1]
    d, n, half = width // span, span // sides, sides * m
    stacked, weighted = np.empty((2 * half, width)), np.empty((2 * half, width))
    with_shear, with_lame = np.empty((width, width)), np.empty((width, width))
    for group in range(groups):
        for side in range(sides):
            for k in range(m):
                for column in range(width):
                    stacked[side * m + k, column] = left[group, side, k, column]
                    stacked[half + side * m + k, column] = right[group, side, k, column]
        for masses, product in ((shear, with_shear), (lame, with_lame)):
            for side in range(sides):
                np.dot(masses[elements[side, group]], right[group, side], weighted[side * m : side * m + m])
                np.dot(
                    masses[elements[side, group]], left[group, side], weighted[half + side * m : half + side * m + m]
                )
            np.dot(stacked.T, weighted, product)
        for s in range(sides):
            for t in range(s, sides):
                if elements[s, group] >= len(diagonal):
                    continue
                block = diagonal[elements[s, group]] if s == t else lower[pairs[group]]
                for i in range(n):
                    for j in range(n):
                        row, column = s * n + i, t * n + j
                        common = scalar[group, row, column]
                        for c in range(d):
                            common += with_shear[c * span + row, c * span + column]
                        for a in range(d):
                            block[i * d + a, j * d + a] += common
                            for b in range(d):
                                block[i * d + a, j * d + b] += (
                                    with_lame[a * span + row, b * span + column]
                                    + with_shear[b * span + row, a * span + column]
                                )
