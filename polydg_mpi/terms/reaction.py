"""The linear reaction, Σ_K ∫_K c u v. A negative c is growth."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.space import Space
from polydg_mpi.terms.products import add_blocks, constant_parts, products, varying_parts


def add_reaction(space: Space, reaction: Field, time: float, out: Floats) -> float:
    """Add the term to the (element, mode, mode) blocks. Returns the fastest growth, max(−c, 0), on this rank."""
    growth = 0.0
    for elements, patches in constant_parts(space, reaction):
        values = reaction(patches, time)
        np.einsum("eii->ei", out)[elements] += values
        growth = max(growth, -values.min())
    for patches in varying_parts(space, reaction, time):
        values = reaction(patches, time)
        add_blocks(out, patches.groups[0], products(space, patches, values))
        growth = max(growth, -values.min())
    return float(growth)
