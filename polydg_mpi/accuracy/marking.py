"""Which elements to cut, and which to raise in degree, so that the error in space falls to a target."""

import numpy as np

from polydg_mpi.accuracy.references import SpaceError
from polydg_mpi.accuracy.refinement import Refinement, total, unchanged
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.problem.settings import MAX_DEGREE

_SMOOTH = 0.3  # where the modes that are missing are below this share of the highest ones, a higher degree pays
_RATE = 1.2  # elsewhere, m children leave m^(−1.2) of the squared error, as on a rough boundary
_MOST_CHILDREN = 16


def refinement_for(
    simulation: Simulation, u: Floats, error: SpaceError, reduction: float, growth: float, of_energy: bool
) -> Refinement:
    """One that is likely to multiply the error by `reduction`, with at most `growth` times the elements. Collective.

    u is the (component, element, mode) unknown that has this error, which is that in L2 unless `of_energy`.
    If m children leave m^(−s) of an element's squared error η², the fewest elements are m = (λ η²)^(1/(1 + s)), for
    one λ. An element whose coefficients decay fast gets a higher degree instead (Mavriplis, Comput. Methods Appl. Mech.
    Engrg. 116, 1994).
    """
    part, degrees = simulation.part, unchanged(simulation).degrees
    causes = error.energies / total(part, error.energies) if of_energy else _causes(simulation, error)
    highest = np.sum([simulation.space.highest_modes(component) for component in u], axis=0)
    smooth = (error.local < _SMOOTH**2 * highest) & (degrees < MAX_DEGREE)
    # All blocks have the size of the highest degree, so that is raised only for most of the error.
    if total(part, causes[smooth]) < 0.6:
        smooth &= degrees < simulation.space.max_degree
    gain = np.divide(error.local, highest, out=np.ones(len(degrees)), where=smooth)
    most = 2**part.dimension if part.facts.simplicial else _MOST_CHILDREN

    def choice(scale: float) -> tuple[Refinement, Floats]:
        raised = smooth & (scale * causes > 1.8)
        children = np.where(raised, 1, np.rint(((scale * causes) ** (1 / (1 + _RATE))).clip(1, most))).astype(np.int64)
        return Refinement(children, degrees + raised), causes * np.where(raised, gain, children**-_RATE)

    low = 2.5 / part.comm.max(causes.max(initial=0.0))
    high = 1e12 * low
    for _ in range(24):
        refinement, left = choice(middle := np.sqrt(low * high))
        exhausted = (refinement.children == most) | (refinement.degrees > degrees)
        sums = [left.sum(), left[exhausted].sum(), refinement.children.sum()]
        remaining, beyond_reach, elements = part.comm.sum(np.array(sums))
        # Once most of what remains is in elements that one pass cannot refine further, refining others gains little.
        enough = remaining < reduction**2 or beyond_reach > 0.6 * remaining or elements > growth * part.facts.n_elements
        low, high = (low, middle) if enough else (middle, high)
    return choice(high)[0]


def _causes(simulation: Simulation, error: SpaceError) -> Floats:
    """(element,) each element's share in causing the error. What has spread is put down to the errors in energy."""
    whole, local, energy = (total(simulation.part, values) for values in error[1:4])
    if not (energy and local):
        return error.squares / whole if whole else np.full(len(error.squares), 1 / simulation.part.facts.n_elements)
    spread = min(1 - local / whole, 0.7)
    return (1 - spread) * error.local / local + spread * error.energies / energy
