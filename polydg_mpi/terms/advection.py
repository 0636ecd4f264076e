"""The advection ∇·(bu), with upwind fluxes (Reed and Hill, 1973; Brezzi, Marini and Süli, M3AS 14, 2004):

    − Σ_K ∫_K u b·∇v  +  Σ_F ∫_F (b·n) u_upwind [v]

Where the flow enters through the boundary, u_upwind is a datum, and the term belongs to the load.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.space import Space
from polydg_mpi.terms.products import add_blocks, constant_parts, products, varying_parts


def add_advection(space: Space, velocity: Field, time: float, out: Floats) -> None:
    """Add the volume term to the (element, mode, mode) blocks."""
    for elements, patches in constant_parts(space, velocity):
        speeds = np.einsum("eja,ae->ej", space.frames[elements, : space.dimension], velocity(patches, time)[..., 0])
        add_blocks(out, elements, -(speeds[:, :, None, None] * space.derivatives(elements)).sum(axis=1))
    for patches in varying_parts(space, velocity, time):
        add_blocks(out, patches.groups[0], products(space, patches, 0.0, -velocity(patches, time)).swapaxes(1, 2))


def upwind_factors(normal_speed: Floats, sides: int) -> Floats:
    """(side, patch, point or 1) the face term's α in `add_face_terms`, from (patch, point or 1) b·n."""
    return np.array([np.maximum(normal_speed, 0), np.minimum(normal_speed, 0)][:sides])
