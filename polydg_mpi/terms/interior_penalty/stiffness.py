"""The first term of the interior-penalty form, the stiffness of the elements:

Σ_K ∫_K a∇u·∇v
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.space import Space
from polydg_mpi.terms.coefficients import semi_definite
from polydg_mpi.terms.products import add_blocks, constant_parts, plain_basis, products, varying_parts


def plain_stiffness(space: Space, cells: Patches, tensors: Floats) -> Floats:
    """(patch, test mode, trial mode), by quadrature, for (axis, axis, patch, point) values of a."""
    _, gradients = plain_basis(space, cells)
    return np.einsum("pq,abpq,bjpq,aipq->pij", cells.weights, tensors, gradients, gradients, optimize=True)


def add_stiffness(space: Space, diffusion: Field, time: float, out: Floats) -> None:
    """Add the term to the (element, mode, mode) blocks."""
    d, n = space.dimension, space.size
    for elements, patches in constant_parts(space, diffusion):
        jacobians, derivatives = space.frames[elements, :d], space.derivatives(elements)
        tensors = semi_definite(diffusion, patches, time)[..., 0]
        metric = np.einsum("eja,abe,ekb->ejk", jacobians, tensors, jacobians, optimize=True)
        if space.simplicial:
            tables = (derivatives[0, :, None] @ derivatives[0, None].swapaxes(2, 3)).reshape(d * d, -1)
            add_blocks(out, elements, metric.reshape(-1, d * d) @ tables)
        else:
            mixed = (metric @ derivatives.reshape(-1, d, n * n)).reshape(derivatives.shape)
            add_blocks(out, elements, (derivatives @ mixed.swapaxes(2, 3)).sum(axis=1))
    for patches in varying_parts(space, diffusion, time):
        add_blocks(out, patches.groups[0], stiffness_blocks(space, patches, semi_definite(diffusion, patches, time)))


def stiffness_blocks(space: Space, patches: Patches, tensors: Floats) -> Floats:
    """(group, mode, mode) ∫ a∇u·∇v, for (axis, axis, patch, point or 1) values of a."""
    rows = np.einsum("pja,abpq->jbpq", space.frames[patches.elements, : space.dimension], tensors)
    derivatives = space.derivatives(patches.groups[0])
    return np.sum([derivatives[:, j] @ products(space, patches, 0.0, row) for j, row in enumerate(rows)], axis=0)
