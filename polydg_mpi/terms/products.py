"""Integrals of products of basis functions within an element, from which the volume terms are made.

Where a coefficient is constant on an element they need no quadrature: the basis is orthonormal, and the derivative
of a basis function is a known sum of others, ∂φ_i/∂ξ_j = Σ_k G[j, i, k] φ_k.
"""

from collections.abc import Iterator

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.expressions.field import Field
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import Patches, cell_patches
from polydg_mpi.space.sampling import constant_on, elements_for
from polydg_mpi.space.space import Space

BLOCK_ENTRIES = 1_000_000  # of the blocks that are in the making at one time


def plain_basis(space: Space, patches: Patches) -> tuple[Floats, Floats]:
    """The basis (mode, patch, point) and its gradients (axis, mode, patch, point), for the plain versions."""
    units = np.eye(space.size)[:, None].repeat(len(space.frames), axis=1)
    jets = np.stack([space.jet(unit, patches) for unit in units], axis=1)
    return jets[0], jets[1:]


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
    """out[elements] += blocks, where an element may come more than once."""
    width = out.shape[1] * out.shape[2]
    kernels.add_rows(out.reshape(-1, width), elements, np.ascontiguousarray(blocks).reshape(-1, width))


def most_patches(space: Space, sides: int = 1) -> int:
    """How many patches may be taken at once, if each group gets blocks for this many sides."""
    part, groups = space.part, min(BLOCK_ENTRIES // max(1, sides * space.size) ** 2, 8192)
    return groups * (1 if part.n_tiles < 4 * part.n_elements else 4)


def constant_parts(space: Space, field: Field) -> Iterator[tuple[Ints, Patches]]:
    """Elements on which the field is constant, and one point in each."""
    if space.shortcuts and not field.is_zero:
        elements = np.flatnonzero(constant_on(space.part, field))
        for rows in slices(len(elements), min(8192, BLOCK_ENTRIES // (space.dimension * space.size**2))):
            yield elements[rows], cell_patches(space.part, 0, space.part.starts[elements[rows]])


def varying_parts(space: Space, field: Field, time: float) -> Iterator[Patches]:
    """Quadrature points in the other elements."""
    if not field.is_zero:
        elements = np.flatnonzero(~(constant_on(space.part, field) & space.shortcuts))
        degree = 2 * space.max_degree + 2 * field.varies_in_cells
        yield from elements_for(field, time, space.part, degree, elements, most_patches(space))
