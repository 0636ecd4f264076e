"""The form of elasticity as its formula reads, by quadrature and face by face. Tests compare the matrix with it."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.solvers.interleaving import separated
from polydg_mpi.space.patches import cell_patches, over_interfaces
from polydg_mpi.terms.elasticity.form import ElasticForm
from polydg_mpi.terms.interior_penalty.lifting import lifting_factors
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.products import plain_basis


def plain_energy(form: ElasticForm, u: Floats) -> float:
    """a(u, u) for an (element, mode · axis) u, on one rank, with no held face, and moduli constant by element."""
    space, part, modes = form.space, form.space.part, form.moduli.size
    shear, lame, axes = form.moduli.shear[:, 0, 0], form.moduli.lame[:, 0, 0], separated(u, space.dimension)

    def product(element: int, left: Floats, right: Floats) -> float:
        """∫_K C left:right, for (axis, axis, strain mode) tensors."""
        shearing = np.vdot(left + left.swapaxes(0, 1), right)
        return float(shear[element] * shearing + lame[element] * np.trace(left) @ np.trace(right))

    cells, gradients = cell_patches(part, 2 * space.max_degree, np.arange(part.n_tiles)), []
    slopes, tests = np.array([space.jet(axis, cells)[1:] for axis in axes]), plain_basis(space, cells)[0][:modes]
    for element in range(part.n_elements):
        gradients.append(
            np.einsum("abpq,kpq,pq->abk", slopes, tests, cells.weights * (cells.elements == element)[:, None])
        )
    energy = sum(product(element, gradient, gradient) for element, gradient in enumerate(gradients))
    factors = lifting_factors(part, np.zeros(0, np.int64))[1]
    for pair, elements in enumerate(part.interfaces.pairs.T):
        facets = np.flatnonzero(part.interfaces.pair_of == pair)
        ((sides, _),) = over_interfaces(part, max(2 * space.max_degree - 1, 2), facets)
        jump = np.array([space.values(axis, sides[0]) - space.values(axis, sides[1]) for axis in axes])
        energy += form.penalties[pair] * sides[0].integrals(jump**2).sum()
        weights = shear[elements[::-1]] / shear[elements].sum()
        for side, element, weight, factor in zip(sides, elements, weights, factors[:, pair]):
            tests = plain_basis(space, side)[0][:modes]
            lifting = weight * np.einsum("apq,bp,kpq,pq->abk", jump, normals(side), tests, side.weights)
            energy += factor * product(element, lifting, lifting) - 2 * product(element, lifting, gradients[element])
    return float(energy)
