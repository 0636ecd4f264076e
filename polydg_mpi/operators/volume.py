"""The terms inside elements: ∫ a∇u·∇v − u b·∇v + c u v.

Where a coefficient is constant on an element they need no quadrature: the basis is orthonormal, and the derivative
of a basis function is a known sum of others, ∂φ_i/∂ξ_j = Σ_k G[j, i, k] φ_k.
"""

from collections.abc import Iterator

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.expressions.field import Field
from polydg_mpi.operators.equation import cells_for, constant_on, non_negative, semi_definite
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import Patches, cell_patches
from polydg_mpi.space.space import Space

BLOCK_ENTRIES = 1_000_000  # of the blocks that are in the making at one time


def add_diffusion(space: Space, diffusion: Field, time: float, out: Floats) -> None:
    """Add to the (element, mode, mode) blocks."""
    d, n = space.dimension, space.size
    for elements, patches in _constant_parts(space, diffusion):
        jacobians, derivatives = space.frames[elements, :d], space.derivatives(elements)
        tensors = semi_definite(diffusion, patches, time)[..., 0]
        metric = np.einsum("eja,abe,ekb->ejk", jacobians, tensors, jacobians, optimize=True)
        if space.simplicial:
            tables = (derivatives[0, :, None] @ derivatives[0, None].swapaxes(2, 3)).reshape(d * d, -1)
            add_blocks(out, elements, metric.reshape(-1, d * d) @ tables)
        else:
            mixed = (metric @ derivatives.reshape(-1, d, n * n)).reshape(derivatives.shape)
            add_blocks(out, elements, (derivatives @ mixed.swapaxes(2, 3)).sum(axis=1))
    for patches in _varying_parts(space, diffusion, time):
        add_blocks(out, patches.groups[0], stiffness(space, patches, semi_definite(diffusion, patches, time)))


def add_advection(space: Space, velocity: Field, time: float, out: Floats) -> None:
    for elements, patches in _constant_parts(space, velocity):
        speeds = np.einsum("eja,ae->ej", space.frames[elements, : space.dimension], velocity(patches, time)[..., 0])
        add_blocks(out, elements, -(speeds[:, :, None, None] * space.derivatives(elements)).sum(axis=1))
    for patches in _varying_parts(space, velocity, time):
        add_blocks(out, patches.groups[0], products(space, patches, 0.0, -velocity(patches, time)).swapaxes(1, 2))


def add_reaction(space: Space, reaction: Field, time: float, out: Floats) -> None:
    for elements, patches in _constant_parts(space, reaction):
        np.einsum("eii->ei", out)[elements] += non_negative(reaction, patches, time)
    for patches in _varying_parts(space, reaction, time):
        add_blocks(out, patches.groups[0], products(space, patches, non_negative(reaction, patches, time)))


def stiffness(space: Space, patches: Patches, tensors: Floats) -> Floats:
    """(group, mode, mode) ∫ a∇u·∇v, for (axis, axis, patch, point or 1) values of a."""
    rows = np.einsum("pja,abpq->jbpq", space.frames[patches.elements, : space.dimension], tensors)
    derivatives = space.derivatives(patches.groups[0])
    return np.sum([derivatives[:, j] @ products(space, patches, 0.0, row) for j, row in enumerate(rows)], axis=0)


def products(
    space: Space, patches: Patches, factors: Floats | float, directions: Floats | None = None, size: int | None = None
) -> Floats:
    """(group, test mode, trial mode) ∫ v (α u + q·∇u) for the first `size` modes.

    α = `factors` is (patch, point or 1), and q = `directions` is (axis, patch, point or 1).
    """
    elements, starts, points = patches.groups
    weights = patches.weights * space.scales[patches.elements, None] ** 2
    along = np.empty((0, 0, 0)) if directions is None else (directions * weights).reshape(1, len(directions), -1)
    basis = space.polynomials.recurrence, space.frames, space.leading_transforms(size or space.size), space.delicate
    sums = kernels.products(*basis, elements[None], starts, points, (factors * weights).reshape(1, -1), along)
    return sums[:, 0, :, 0]


def add_blocks(out: Floats, elements: Ints, blocks: Floats) -> None:
    width = out.shape[1] * out.shape[2]
    kernels.add_rows(out.reshape(-1, width), elements, np.ascontiguousarray(blocks).reshape(-1, width))


def most_patches(space: Space, sides: int = 1) -> int:
    """How many patches may be taken at once, if each group gets blocks for this many sides."""
    part, groups = space.part, min(BLOCK_ENTRIES // max(1, sides * space.size) ** 2, 8192)
    return groups * (1 if part.n_simplices < 4 * part.n_elements else 4)


def _constant_parts(space: Space, field: Field) -> Iterator[tuple[Ints, Patches]]:
    """Elements on which the field is constant, and one point in each."""
    if space.shortcuts and not field.is_zero:
        elements = np.flatnonzero(constant_on(space.part, field))
        for rows in slices(len(elements), min(8192, BLOCK_ENTRIES // (space.dimension * space.size**2))):
            yield elements[rows], cell_patches(space.part, 0, space.part.starts[elements[rows]])


def _varying_parts(space: Space, field: Field, time: float) -> Iterator[Patches]:
    if not field.is_zero:
        elements = np.flatnonzero(~(constant_on(space.part, field) & space.shortcuts))
        degree = 2 * space.max_degree + 2 * field.varies_in_cells
        yield from cells_for(field, time, space.part, degree, space.part.simplices_of(elements), most_patches(space))
