"""The second term of the interior-penalty form, which integration by parts leaves on the faces:

− Σ_F ∫_F {a∇u}·n [v]
"""

from polydg_mpi.arrays import Floats
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.space import Space
from polydg_mpi.terms.interior_penalty.traces import Traces, plain_face_blocks, plain_jumps, plain_mean_fluxes


def plain_consistency(space: Space, sides: list[Patches], traces: Traces) -> Floats:
    """(patch, test side, test mode, trial side, trial mode), by quadrature."""
    return -plain_face_blocks(sides[0].weights, plain_jumps(space, sides), plain_mean_fluxes(space, sides, traces))


def consistency_directions(traces: Traces) -> Floats:
    """(side, axis, patch, point or 1) the term's q in `add_face_terms`."""
    return -traces.weighted_conormals
