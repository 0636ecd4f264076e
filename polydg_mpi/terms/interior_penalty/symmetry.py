"""The third term of the interior-penalty form, the transpose of the consistency term, which vanishes if u is smooth:

    θ Σ_F ∫_F {a∇v}·n [u]

θ = −1 makes the form symmetric (SIP), which gives the optimal order in L2; IIP has θ = 0, and NIP θ = 1.
`add_face_terms` makes it from the consistency term. A Dirichlet value g puts θ ∫_F g a∇v·n into the load.
"""

from polydg_mpi.arrays import Floats
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.space import Space
from polydg_mpi.terms.interior_penalty.traces import Traces, plain_face_blocks, plain_jumps, plain_mean_fluxes

THETAS = {"lifted": -1.0, "SIP": -1.0, "IIP": 0.0, "NIP": 1.0}


def plain_symmetry(space: Space, sides: list[Patches], traces: Traces, theta: float) -> Floats:
    """(patch, test side, test mode, trial side, trial mode), by quadrature."""
    fluxes, jumps = plain_mean_fluxes(space, sides, traces), plain_jumps(space, sides)
    return theta * plain_face_blocks(sides[0].weights, fluxes, jumps)
