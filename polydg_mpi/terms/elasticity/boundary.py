"""The terms of elasticity on the boundary. On held faces the jump is [u] = P u − g; see `Support`."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.expressions.field import Field
from polydg_mpi.solvers.local_blocks import LocalBlocks
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.sampling import facets_for, one_sided
from polydg_mpi.space.space import Space
from polydg_mpi.terms.coefficients import non_negative
from polydg_mpi.terms.elasticity.moduli import Moduli
from polydg_mpi.terms.elasticity.solid import Solid, Support
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.products import BLOCK_ENTRIES, add_blocks, most_patches, products


def support_patches(
    space: Space, support: Support, fields: Sequence[Field] = (), time: float = 0.0
) -> Iterator[Patches]:
    """Quadrature points on a support's faces, fit for these fields times two basis functions."""
    degree = 2 * space.max_degree + 2 * any(field.varies_in_cells for field in fields)
    return facets_for(
        fields, time, space.part, degree, support.facets(space.part), most_patches(space, space.dimension)
    )


def tensor_masses(space: Space, patches: Patches, tensors: Floats) -> Floats:
    """(group, ..., mode, mode) ∫ T φ_i φ_j for each entry T of the (..., patch, point or 1) tensors."""
    entries, known = tensors.reshape(-1, *tensors.shape[-2:]), dict[bytes, Floats]()
    out = np.zeros((len(patches.runs) - 1, len(entries), space.size, space.size))
    for place, entry in enumerate(entries):
        if entry.any():  # most entries are 0, or repeat another
            if (key := entry.tobytes()) not in known:
                known[key] = products(space, patches, entry)
            out[:, place] = known[key]
    return out.reshape(len(out), *tensors.shape[:-2], space.size, space.size)


def _interleaved_blocks(masses: Floats) -> Floats:
    """(group, mode · axis, mode · axis) from (group, axis, axis, mode, mode)."""
    width = masses.shape[1] * masses.shape[3]
    return masses.transpose(0, 3, 1, 4, 2).reshape(len(masses), width, width)


def surface_term(
    space: Space, supports: Sequence[Support], fields: Sequence[Field], tensors: Callable[[Support, Patches], Floats]
) -> LocalBlocks:
    """∫ T u·v over these supports, for (axis, axis, patch, point or 1) tensors T that are made of these fields."""
    part, width = space.part, space.dimension * space.size
    elements = np.unique(part.elements_of(np.concatenate([np.zeros(0, np.int64), *(s.facets(part) for s in supports)])))
    blocks = np.zeros((len(elements), width, width))
    for support in supports:
        for patches in support_patches(space, support, fields):
            masses = tensor_masses(space, patches, tensors(support, patches))
            add_blocks(blocks, np.searchsorted(elements, patches.groups[0]), _interleaved_blocks(masses))
    in_use = np.repeat(space.in_use, space.dimension, axis=1)
    return LocalBlocks(np.zeros(part.n_elements), elements, blocks).cut(in_use)


def springs(space: Space, solid: Solid) -> LocalBlocks:
    """∫ k u·v."""
    supports, unit = [s for s in solid.supports if not s.spring.is_zero], np.eye(space.dimension)[:, :, None, None]
    fields = [support.spring for support in supports]
    return surface_term(space, supports, fields, lambda s, patches: unit * non_negative(s.spring, s.places(patches), 0))


def impedances(solid: Solid, patches: Patches) -> Floats:
    """(axis, axis, patch, point or 1) Z = ρ v_p n nᵀ + ρ v_s (I − n nᵀ) (Lysmer and Kuhlemeyer, 1969)."""
    assert solid.inertia is not None
    density, shear, lame = (one_sided(f, patches, 0.0) for f in (solid.inertia.density, solid.shear, solid.lame))
    normal = normals(patches)[:, :, None]
    along = normal[:, None] * normal
    across = np.eye(len(normal))[:, :, None, None] - along
    return np.sqrt(density * (lame + 2 * shear)) * along + np.sqrt(density * shear) * across


def dashpots(space: Space, solid: Solid) -> LocalBlocks:
    """∫ Z u·v over the absorbing faces."""
    assert solid.inertia is not None
    supports, fields = [s for s in solid.supports if s.absorbing], [solid.inertia.density, solid.shear, solid.lame]
    return surface_term(space, supports, fields, lambda _, patches: impedances(solid, patches))


class HeldFaces:
    """All of an element's held facets are one face. `penalties` is (element,) σ, and `factors` is (group,) η.

    Attributes:
        elements: (group,) those that have such a face.
        responses: (group, axis, axis, strain mode, mode · axis) C (η R[v] − ε(v)).
        dilatations: (group, strain mode, mode · axis) tr R[v].
    """

    def __init__(
        self, space: Space, solid: Solid, moduli: Moduli, elements: Ints, penalties: Floats, factors: Floats
    ) -> None:
        self.space, self.moduli, self.elements, self.penalties, self.factors = (
            space,
            moduli,
            elements,
            penalties,
            factors,
        )
        self.supports = [support for support in solid.supports if support.held != "none"]
        d, m, n = space.dimension, moduli.size, space.size
        self.responses, self.dilatations = (
            np.zeros((len(elements), d, d, m, n * d)),
            np.zeros((len(elements), m, n * d)),
        )

    def add_to(self, diagonal: Floats) -> None:
        """Add their terms to the (element, mode · axis, mode · axis) blocks, and set the attributes."""
        space, moduli, liftings = self.space, self.moduli, self.responses
        d, m, n = space.dimension, moduli.size, space.size
        for support in self.supports:
            for patches in support_patches(space, support):
                own, normal = patches.groups[0], normals(patches)
                held = support.projectors(normal)[..., None]
                masses = tensor_masses(space, patches, held[:, None] * normal[:, None, :, None])[..., :m, :]
                lifted = np.moveaxis(masses, 3, -1) * moduli.in_use[own, None, None, :, None, None]
                np.add.at(liftings, np.searchsorted(self.elements, own), lifted.reshape(len(own), d, d, m, n * d))
                jumps = _interleaved_blocks(tensor_masses(space, patches, held))
                add_blocks(diagonal, own, self.penalties[own, None, None] * jumps)
        self.dilatations[:] = np.einsum("eaakc->ekc", liftings)
        for rows in slices(len(liftings), BLOCK_ENTRIES // (d * d * m * n * d)):
            own, lifted = self.elements[rows], liftings[rows].copy()
            strains = np.einsum("ebkj,ac->eabkjc", moduli.gradients[own], np.eye(d)).reshape(lifted.shape)
            halves = self.factors[rows, None, None, None, None] / 2 * lifted
            stresses = moduli.stress(halves - strains, own).reshape(len(own), -1, n * d)
            blocks = lifted.reshape(stresses.shape).swapaxes(1, 2) @ stresses
            diagonal[own] += blocks + blocks.swapaxes(1, 2)
            self.responses[rows] = moduli.stress(2 * halves - strains, own)

    def load(self, support: Support, axis: int, datum: Field, time: float) -> tuple[Floats, Floats]:
        """For one component of g: the (element, mode · axis) load, and the (group, axis, axis, strain mode) R[g]."""
        space, d, m = self.space, self.space.dimension, self.moduli.size
        moments = np.zeros((1 + d, *space.in_use.shape))
        for patches in facets_for([datum], time, space.part, 2 * space.max_degree + 2, support.facets(space.part)):
            values = datum(support.places(patches), time)
            for target, factor in zip(moments, [self.penalties[patches.elements], *normals(patches)]):
                space.add_moments(target, patches, factor[:, None] * values)
        load, lifted = np.zeros((len(moments[0]), space.size * d)), np.zeros(self.responses.shape[:4])
        load[:, axis::d] = moments[0]
        lifted[:, axis] = (moments[1:, self.elements, :m] * self.moduli.in_use[self.elements]).swapaxes(0, 1)
        load[self.elements] += np.einsum("ebk,ebkc->ec", lifted[:, axis], self.responses[:, axis])
        return load, lifted

    def numerical_stress(self, u: Floats, lifted_data: Floats) -> Floats:
        """(group, axis, axis, strain mode) C (ε(u) − η R[u]), whose traction the form takes on the held faces."""
        from_data = self.factors[:, None, None, None] * self.moduli.stress(lifted_data, self.elements)
        return from_data - np.einsum("eabkc,ec->eabk", self.responses, u[self.elements])
