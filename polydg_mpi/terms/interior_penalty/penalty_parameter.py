"""The penalty parameter σ of the interior-penalty form, and the weights w of its averages.

Each kind is called with the (side, patch) elements of some facets, the degrees of all elements, and the
(side, patch, point or 1) values of n·a n and of SWIP's weights. It returns σ (patch, point or 1) and its own weights.
The computed σ rests on the trace inverse inequality ‖v‖²_∂K ≤ C_K ‖v‖²_K (Warburton and Hesthaven, Comput. Methods
Appl. Mech. Engrg. 192, 2003), with C_K found for each element.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.patches import over_facets
from polydg_mpi.space.polynomials import basis_size, polynomials
from polydg_mpi.space.quadrature import simplex_rule
from polydg_mpi.space.sampling import constant_on, facets_for, one_sided
from polydg_mpi.space.space import Space
from polydg_mpi.terms.interior_penalty.stiffness import stiffness_blocks
from polydg_mpi.terms.products import add_blocks, most_patches, products

SAFETY = 1.5  # any factor above 1 is coercive
_TAU_INSIDE, _TAU_ON_BOUNDARY = 0.05, 0.3  # see docs/architecture.md


class GivenPenalty(NamedTuple):
    """σ = α · max(n·a n) · max(p)² / min(h), with plain averages. `diameters` is (owned + ghost element,)."""

    alpha: float
    diameters: Floats

    def __call__(
        self, elements: Ints, degrees: Ints, normal_diffusion: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        factors = self.alpha * degrees[elements].max(axis=0) ** 2 / self.diameters[elements].min(axis=0)
        return factors[:, None] * normal_diffusion.max(axis=0), np.full(normal_diffusion.shape, 1 / len(elements))


class ComputedPenalty(NamedTuple):
    """σ = γ Σ_s w_s² C_s (n·a_s n). `constants` is C, (owned + ghost element, degree).

    The weights w favour the side with less diffusion, so that σ follows the harmonic mean across a jump.
    """

    constants: Floats

    def __call__(
        self, elements: Ints, degrees: Ints, normal_diffusion: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        constants = self.constants[elements, degrees[elements], None]
        return SAFETY * (weights**2 * constants * normal_diffusion).sum(axis=0), weights


class SoftPenalty(NamedTuple):
    """σ = τ Σ_s w_s (p_s + 1)² (n·a_s n) / h_s, for the lifted form. `widths` is h, (owned + ghost element,).

    Any τ > 0 is stable. It stands for the energy of the part of a jump that the polynomials cannot lift, which is
    large where they miss a folded boundary.
    """

    widths: Floats

    def __call__(
        self, elements: Ints, degrees: Ints, normal_diffusion: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        scales = (degrees[elements] + 1) ** 2 / self.widths[elements]
        tau = _TAU_INSIDE if len(elements) == 2 else _TAU_ON_BOUNDARY
        return tau * (weights * scales[:, :, None] * normal_diffusion).sum(axis=0), weights


def swip_weights(normal_diffusion: Floats) -> Floats:
    """(side, ·, ·) the other side's share of n·a n (Ern, Stephansen and Zunino, IMA J. Numer. Anal. 29, 2009)."""
    total, weights = normal_diffusion.sum(axis=0), np.full(normal_diffusion.shape, 1 / len(normal_diffusion))
    return np.divide(normal_diffusion[::-1], total, out=weights, where=total > 0)


def trace_constants(space: Space, degrees: list[int]) -> Floats:
    """(element, degree) the largest ‖v‖²_∂K / ‖v‖²_K over polynomials of one degree less, for these degrees."""
    part, d = space.part, space.dimension
    constants = np.zeros((part.n_elements, space.max_degree + 1))
    if space.simplicial:
        # |F|/|K| = d |∇λ|. Sorted by size, the facets' mass matrices sum to a mix of those of the first j facets.
        slopes = space.frames[: part.n_elements, :d]
        squares = [np.einsum("ea,ea->e", row, row) for row in (slopes.sum(axis=1), *slopes.swapaxes(0, 1))]
        steps = np.diff(d * np.sqrt(np.sort(squares, axis=0)), axis=0, prepend=0)
        constants[:, degrees] = steps.T @ np.array([_facet_eigenvalues(d, p - 1) for p in degrees]).reshape(-1, d + 1).T
        return constants
    size = basis_size(d, space.max_degree - 1)
    masses = np.zeros((part.n_elements, size, size))
    for patches in over_facets(part, 2 * space.max_degree - 2, part.surface_facets, 4 * most_patches(space)):
        add_blocks(masses, patches.groups[0], products(space, patches, 1.0, size=size))
    for degree in degrees:
        size = basis_size(d, degree - 1)
        constants[:, degree] = np.linalg.eigvalsh(masses[:, :size, :size])[:, -1]
    return constants


@cache
def _facet_eigenvalues(dimension: int, degree: int) -> Floats:
    """The largest eigenvalue of the mean mass matrices of d + 1, d, …, 1 facets together."""
    points, weights = simplex_rule(dimension - 1, 2 * degree)
    basis = polynomials(dimension, degree, True)
    values = np.array([basis.values(np.insert(points, k, 0, axis=1)[:, 1:]) for k in range(dimension + 1)])
    return np.linalg.eigvalsh(np.cumsum((values * weights) @ values.swapaxes(1, 2), axis=0))[::-1, -1]


def raise_where_varying(
    space: Space, diffusion: Field, time: float, blocks: Floats, rule: int, constants: Floats, degrees: list[int]
) -> None:
    """Where a varies in an element, C must also bound ∮ a∇v·∇v / ∫ a∇v·∇v. `blocks` holds the latter integrals.

    `rule` is the degree of the form's rule on faces: at the same points, the bound holds however rough a is.
    """
    part = space.part
    varying = ~constant_on(part, diffusion)
    elements = np.flatnonzero(varying)
    surface = np.zeros((len(elements), space.size, space.size))
    facets = part.surface_facets[varying[part.elements_of(part.surface_facets)]] if len(elements) else elements
    for patches in facets_for([diffusion], time, part, rule, facets, most_patches(space)):
        rows = np.searchsorted(elements, patches.groups[0])
        add_blocks(surface, rows, stiffness_blocks(space, patches, one_sided(diffusion, patches, time)))
    for degree in degrees if len(elements) else ():
        modes = slice(1, basis_size(space.dimension, degree))
        inside = blocks[elements, modes, modes]
        floor = 1e-10 * np.trace(inside, axis1=1, axis2=2)
        inside += np.where(floor > 0, floor, 1.0)[:, None, None] * np.eye(inside.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(inside))
        largest = np.linalg.eigvalsh(whiten @ surface[:, modes, modes] @ whiten.swapaxes(1, 2))[:, -1]
        constants[elements, degree] = np.maximum(constants[elements, degree], np.where(floor > 0, largest, 0))
