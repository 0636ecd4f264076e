"""The tuned assembly of all terms on faces: consistency, symmetry, penalty, upwinding and Robin's. Together they are

    ∫_F [v] Σ_s (α_s u_s + q_s·∇u_s) − θ [u] Σ_s q_s·∇v_s,

over the face's one or two sides s. The file of each term gives its α or q, and has its plain version.
"""

from functools import cache

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.faces import facet_corners
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space import kernels
from polydg_mpi.space.bases import from_dubiner
from polydg_mpi.space.patches import Patches, points_of_sides
from polydg_mpi.space.polynomials import polynomials
from polydg_mpi.space.quadrature import simplex_rule
from polydg_mpi.space.space import Space


def add_face_terms(
    space: Space,
    matrix: BlockMatrix,
    sides: list[Patches],
    pairs: Ints | None,
    factors: Floats,
    directions: Floats | None,
    theta: float,
) -> None:
    """Add the terms of these facets to the matrix.

    α = `factors` is (side, patch, point or 1) and q = `directions` is (side, axis, patch, point or 1).
    `pairs` (patch,) says where the blocks between two sides go.
    """
    constant = factors.shape[-1] == 1 and (directions is None or directions.shape[-1] == 1)
    add = (
        _add_from_tables
        if space.simplicial and space.shortcuts and constant and sides[0].shapes is not None
        else _add_by_quadrature
    )
    add(space, matrix, sides, sides[0].elements if pairs is None else pairs, factors, directions, theta)


def _add_by_quadrature(
    space: Space,
    matrix: BlockMatrix,
    sides: list[Patches],
    keys: Ints,
    factors: Floats,
    directions: Floats | None,
    theta: float,
) -> None:
    """One matrix product for all the facets between two elements."""
    runs, weights, count = run_starts(keys), sides[0].weights, len(sides)
    elements = np.array([side.elements[runs[:-1]] for side in sides])
    places = elements, runs * weights.shape[1], points_of_sides(sides)
    basis = space.polynomials.recurrence, space.frames, space.transforms, space.delicate
    along = np.empty((0, 0, 0)) if directions is None else (directions * weights).reshape(count, space.dimension, -1)
    weighted = (factors * weights).reshape(count, -1)
    if matrix.symmetric:
        plain = mirrored = kernels.products(*basis, *places, weighted / 2, along)
    else:
        plain = mirrored = kernels.products(*basis, *places, weighted, along)
        theta = 0.0 if directions is None else theta
        if theta:
            mirrored = kernels.products(*basis, *places, 0 * weighted, along)
    targets = matrix.diagonal, matrix.lower, matrix.upper, matrix.symmetric
    _scatter(plain, mirrored, -theta, space.scales, elements, keys[runs[:-1]], *targets)


@kernel
def _scatter(
    plain: Floats,
    mirrored: Floats,
    sign: float,
    scales: Floats,
    elements: Ints,
    pairs: Ints,
    diagonal: Floats,
    lower: Floats,
    upper: Floats,
    symmetric: bool,
) -> None:
    """Add plain + sign · mirroredᵀ, each (group, side, mode, side, mode), to the blocks."""
    groups, sides, n = plain.shape[:3]
    for g in range(groups):
        for s in range(sides):
            element = elements[s, g]
            if element < len(diagonal):
                scale = scales[element] ** 2
                for i in range(n):
                    for j in range(n):
                        diagonal[element, i, j] += scale * (plain[g, s, i, s, j] + sign * mirrored[g, s, j, s, i])
        if sides == 2:
            scale, pair = scales[elements[0, g]] * scales[elements[1, g]], pairs[g]
            for i in range(n):
                for j in range(n):
                    lower[pair, i, j] += scale * (plain[g, 0, i, 1, j] + sign * mirrored[g, 1, j, 0, i])
                    if not symmetric:
                        upper[pair, i, j] += scale * (plain[g, 1, j, 0, i] + sign * mirrored[g, 0, i, 1, j])


def _add_from_tables(
    space: Space,
    matrix: BlockMatrix,
    sides: list[Patches],
    keys: Ints,
    factors: Floats,
    directions: Floats | None,
    theta: float,
) -> None:
    """Between simplices each block is a short sum of reference blocks."""
    d, count, width = space.dimension, len(keys), space.size**2
    tables, folded = _tables(d, space.max_degree, space.modal_basis, theta)
    scales = [space.scales[side.elements] for side in sides]
    along = np.zeros((len(sides), d, count))
    for side, target, direction in zip(sides, along, () if directions is None else directions):
        np.einsum("pja,ap->jp", space.frames[side.elements, :d], direction[..., 0], out=target)
    facets = [side.shapes for side in sides if side.shapes is not None]
    for s, side in enumerate(sides):
        weights = np.vstack([factors[s, :, 0], along[s]]) * ((1 - 2 * s) * side.measures * scales[s] ** 2)
        owned = np.where(side.elements < len(matrix.diagonal), side.elements, -1)
        kernels.combine(matrix.diagonal.reshape(-1, width), owned, folded, facets[s], weights)
    if len(sides) == 2:
        kinds, sizes = facets[0] * (d + 1) + facets[1], sides[0].measures * scales[0] * scales[1]
        weights = np.vstack([factors[1, :, 0], along[1], theta * along[0]]) * sizes
        kernels.combine(matrix.lower.reshape(-1, width), keys, tables, kinds, weights)
        if not matrix.symmetric:
            weights = np.vstack([factors[0, :, 0], theta * along[1], along[0]]) * -sizes
            kernels.combine(matrix.upper.reshape(-1, width), keys, tables, kinds, weights)


@cache
def _tables(dimension: int, degree: int, basis: str, theta: float) -> tuple[Floats, Floats]:
    """Means over a facet, with flat blocks, for v on the first side and u on the second.

    (pair of facet numbers, 1 + 2d, ·): v u, then v ∂u/∂ξ_j, then ∂v/∂ξ_j u. And for one side with itself,
    (facet, 1 + d, ·): v u, then v ∂u/∂ξ_j − θ ∂v/∂ξ_j u. Corners are ascending, so both sides see the same points.
    """
    d, dubiner, transform = dimension, polynomials(dimension, degree, True), from_dubiner(basis, dimension, degree)
    points, weights = simplex_rule(d - 1, 2 * degree)
    on_facets = [points @ np.eye(d + 1)[corners, 1:] for corners in facet_corners(d)]
    jets = np.array([transform @ np.vstack([[dubiner.values(p)], dubiner.gradients(p)]) for p in on_facets])
    weighted = jets[:, None] * weights
    trials = jets[None].swapaxes(3, 4)
    tables = np.concatenate([weighted[:, :, :1] @ trials, weighted[:, :, 1:] @ trials[:, :, :1]], axis=2)
    tables = tables.reshape((d + 1) ** 2, 1 + 2 * d, -1)
    own = tables[:: d + 2]
    return tables, np.concatenate([own[:, :1], own[:, 1 : d + 1] - theta * own[:, d + 1 :]], axis=1)
