"""Hooke's law within the elements, in the strain modes: σ = 2 M_μ ε + M_λ₀ (tr ε) I, with M_c = ∫_K c φ_k φ_l."""

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.expressions.field import Field
from polydg_mpi.solvers.local_blocks import LocalBlocks
from polydg_mpi.space.polynomials import basis_size, basis_sizes
from polydg_mpi.space.sampling import constant_on
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.solid import Solid
from polydg_mpi.terms.products import BLOCK_ENTRIES, add_blocks, constant_parts, products, varying_parts


def weighted_mass(space: Space, weight: Field) -> LocalBlocks:
    """∫_K weight · u v. Its scalars are the elements' means of the weight."""
    means = np.zeros(space.part.n_elements)
    varying = np.flatnonzero(~(constant_on(space.part, weight) & space.shortcuts))
    blocks = np.zeros((len(varying), space.size, space.size))
    for elements, patches in constant_parts(space, weight):
        means[elements] = weight(patches)[:, 0]
    for patches in varying_parts(space, weight, 0.0):
        add_blocks(blocks, np.searchsorted(varying, patches.groups[0]), products(space, patches, weight(patches)))
    means[varying] = blocks[:, 0, 0]
    return LocalBlocks(means, varying, blocks - means[varying, None, None] * np.eye(space.size)).cut(space.in_use)


class Moduli:
    """Making it is collective. All but `excess` are for owned and ghost elements.

    Attributes:
        in_use: (element, strain mode).
        gradients: (element, axis, strain mode, mode) the derivatives of the basis.
        shear, lame, excess: (element, strain mode, strain mode) M_μ, M_λ₀ and M_Λ.
        has_excess: whether Λ is above 0 on any rank.
        normal: (element,) the mean of λ₀ + 2μ.
    """

    def __init__(self, space: Space, solid: Solid) -> None:
        part, d = space.part, space.dimension
        self.size = m = basis_size(d, space.max_degree - 1)
        self.in_use = np.arange(m) < basis_sizes(d)[space.degrees - 1][:, None]
        own = self.in_use[: part.n_elements]
        with part.comm.together():
            masses = [
                weighted_mass(space, f).dense(m) * own[:, None] * own[:, :, None]
                for f in (solid.shear, *solid.split_lame())
            ]
        self.shear, self.lame, self.excess = part.halo.extend(masses[0]), part.halo.extend(masses[1]), masses[2]
        self.has_excess = part.comm.any((self.excess[:, 0, 0] > 1e-9 * masses[0][:, 0, 0]).any())
        self.normal = self.lame[:, 0, 0] + 2 * self.shear[:, 0, 0]
        self.gradients = np.empty((len(space.frames), d, m, space.size))
        for rows in slices(len(space.frames), BLOCK_ENTRIES // (d * space.size**2)):
            along_frame = space.derivatives(np.arange(rows.start, rows.stop))[..., :m].swapaxes(2, 3)
            along_axes = space.frames[rows, :d].swapaxes(1, 2) @ along_frame.reshape(-1, d, m * space.size)
            self.gradients[rows] = along_axes.reshape(-1, d, m, space.size)
        self.gradients *= self.in_use[:, None, :, None]

    def strain(self, u: Floats) -> Floats:
        """ε(u) within each element."""
        count, (_, d, _, n) = len(u), self.gradients.shape
        slopes = (self.gradients[:count] @ u.reshape(count, 1, n, d)).transpose(0, 3, 1, 2)
        return (slopes + slopes.swapaxes(1, 2)) / 2

    def stress(self, strain: Floats, elements: Ints | slice) -> Floats:
        """C times the symmetric part of an (element, axis, axis, strain mode, ...) strain on these elements."""
        columns = strain.reshape(*strain.shape[:4], int(np.prod(strain.shape[4:])))
        out = self.shear[elements, None, None] @ (columns + columns.swapaxes(1, 2))
        np.einsum("eaakc->eakc", out)[...] += (self.lame[elements] @ np.einsum("eaakc->ekc", columns))[:, None]
        return out.reshape(strain.shape)

    def energies(self, u: Floats) -> Floats:
        """(element,) ∫_K C ε(u):ε(u)."""
        strain = self.strain(u)
        return np.einsum("eabk,eabk->e", strain, self.stress(strain, slice(len(u))))
