"""What a run tells the user of its estimate."""

from itertools import chain

import numpy as np

from polydg_mpi.accuracy.estimate import FAR_OFF, Estimate
from polydg_mpi.accuracy.refinement import total
from polydg_mpi.arrays import Floats
from polydg_mpi.mesh.part import Part

_FAR_OFF_IN_ENERGY = 0.25  # integrated fluxes are off by about its square


def percent(share: float) -> str:
    """To two digits; but as a plain number below 0.1%."""
    decimals = 0 if share >= 0.0995 else 1 if share >= 0.00995 else 2
    return f"{share:.{decimals}%}" if share >= 1e-3 else f"{share:.1e}"


def warning(estimate: Estimate, name: str, part: Part, accuracy: float | None, fluxes: str = "fluxes") -> str:
    """The notice that an unknown's estimate calls for, or nothing. An `accuracy` allows over 5%. Collective."""
    whose = f" of {name}" * (name != "u")
    if estimate.relative is None or estimate.causes is None:
        place = f". The trouble lies {_place(part, estimate.causes.energies)}" if estimate.causes else ""
        return f"The error{whose} is not estimated: {estimate.reason}{place}"
    if estimate.relative > FAR_OFF and accuracy is None:
        start = f"The estimated error{whose} is {percent(estimate.relative)}" + " or more" * (
            not estimate.causes.converges
        )
        remedy = f"Add the line ACCURACY {FAR_OFF:g}, or in Python accuracy={FAR_OFF:g}"
        if (estimate.time or 0.0) > (estimate.space or 0.0):
            return f"{start}. Most of it comes from the time step. {remedy}"
        return f"{start}. Most of it lies {_place(part, estimate.squares)}; OUTPUT error shows it. {remedy}"
    if (energy := estimate.energy or 0.0) > _FAR_OFF_IN_ENERGY:
        wanted = f"{max(estimate.relative / 4, 1e-9):.1g}"
        remedy = f"Lower ACCURACY to {wanted}" if accuracy else f"Add the line ACCURACY {wanted}"
        return (
            f"The estimated error of {name} is {percent(estimate.relative)}, but that of its gradient is "
            f"{percent(energy)} in the energy norm, so {fluxes} may be far off. Most of it lies "
            f"{_place(part, estimate.causes.energies)}. {remedy} if {fluxes} matter"
        )
    return ""


def shortfall(estimate: float | None, accuracy: float, reason: str) -> str:
    """The notice of a run that has not met its accuracy."""
    error = "no estimate" if estimate is None else f"an estimated error of {percent(abs(estimate))}"
    return f"ACCURACY {accuracy:g} is not reached: {reason}. The best result is kept, with {error}"


def _place(part: Part, squares: Floats) -> str:
    """Where the (element,) squared errors lie, in words."""
    comm, half, own = part.comm, total(part, squares) / 2, np.arange(part.n_elements)
    words = []
    if len(tags := sorted(part.facts.materials)) > 1:
        sums = comm.sum(np.bincount(np.searchsorted(tags, part.element_materials), squares, len(tags)).astype(float))
        words += [f"in material {tags[sums.argmax()]}"] * bool(sums.max() > half)
    outer = np.isin(own, part.elements_of(part.boundary_facets))
    if total(part, squares[outer]) > half and total(part, part.element_volumes[~outer]) > 0:
        words += ["along the boundary"]
    worst = np.argsort(squares)[-1:]  # none on a rank without elements
    candidates = [(squares[element], part.boxes[:, element].mean(axis=0).tolist()) for element in worst]
    centre = max(chain(*comm.allgather(candidates)))[1]
    point = f"({', '.join(f'{x:.3g}' for x in centre)})"
    return f"{' '.join(words)}, and it is largest near {point}" if words else f"around {point}"
