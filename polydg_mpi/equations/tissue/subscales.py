"""The part w of the potential that an element's polynomials cannot hold, kept at the points of its cells.

Projection spreads the current of a thin upstroke over the whole element, which excites the cells ahead too early, so
coarse elements conduct fast. The cells therefore see u + w, where w takes up what the projection Π drops of the
current I, and fades as diffusion would smooth it:

    χ C_m w_t = −(I − Π I) − χ C_m κ w,    κ = ¼ (p + 1)² λ.

λ is the rate at which diffusion damps the element's linear part. On a box, κ is 0.3 times the rate of the first cosine
that the degree p lacks; the speed changes little between 0.1 and 0.5 times. w has no moments, so charge is conserved,
and it is of order h^(p+3) in a resolved solution. These are the dynamic orthogonal subscales of Codina, Principe,
Guasch and Badia, Comput. Methods Appl. Mech. Engrg. 196 (2007).
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import kernel
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings

SUBSCALE_ROWS = 2
"""w, and the last step's (I − Π I)/(χ C_m)."""


def has_subscales(settings: Settings, model: Model, scheme: str) -> bool:
    """They belong to METHOD auto with a multistep scheme. A source derived for EXACT would not cancel them."""
    is_multistep = scheme not in ("strang", "semi-implicit", "quasi-implicit")
    return settings.method == "auto" and settings.penalty is None and is_multistep and "u" not in model.exact


def fading_rates(stiffness: Floats, slopes: Floats, degrees: Ints | int) -> Floats:
    """(group,) κ, from the (group, axis) linear modes of u and their (group, axis, axis) stiffness over χ C_m."""
    slopes = slopes + 1e-100  # a flat u has no subscales, and any direction serves
    damping = np.einsum("ga,ga->g", slopes, np.einsum("gab,gb->ga", stiffness, slopes))
    return (degrees + 1) ** 2 / 4 * damping / np.einsum("ga,ga->g", slopes, slopes)


@kernel
def advance_subscales(
    rows: Floats,
    starts: Ints,
    current: Floats,
    projected: Floats,
    gains: Floats,
    capacities: Floats,
    rates: Floats,
    step: float,
) -> None:
    """One Adams–Bashforth step of the (2, point) rows, in which w fades exactly.

    I is the cells' (point,) `current` times the (group,) `gains`, Π I is `projected`, and χ C_m is `capacities`.
    """
    for group in range(len(rates)):
        decay = max(rates[group] * step, 1e-12)
        lost = -np.expm1(-decay)
        weight, gain, factor = step * lost / decay, gains[group], 1 / capacities[group]
        for point in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            dropped = factor * (gain * current[point] - projected[point])
            rows[0, point] -= lost * rows[0, point] + weight * (1.5 * dropped - 0.5 * rows[1, point])
            rows[1, point] = dropped
