"""The fourth term of the interior-penalty form, which makes it coercive if σ is large enough:

    Σ_F ∫_F σ [u] [v]

A Dirichlet value g puts ∫_F σ g v into the load.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.space import Space
from polydg_mpi.terms.interior_penalty.traces import Traces, plain_face_blocks, plain_jumps


def plain_jump_penalty(space: Space, sides: list[Patches], traces: Traces) -> Floats:
    """(patch, test side, test mode, trial side, trial mode), by quadrature."""
    jumps = plain_jumps(space, sides)
    return plain_face_blocks(traces.penalty * sides[0].weights, jumps, jumps)


def penalty_factors(penalty: Floats, sides: int) -> Floats:
    """(side, patch, point or 1) the term's α in `add_face_terms`, from (patch, point or 1) σ."""
    return np.array([penalty, -penalty][:sides])
