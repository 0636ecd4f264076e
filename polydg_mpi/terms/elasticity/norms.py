"""Norms of a displacement's error, and its energies."""

from collections.abc import Sequence

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.solvers.interleaving import interleaved
from polydg_mpi.space.patches import over_interfaces
from polydg_mpi.space.sampling import one_sided
from polydg_mpi.terms.coefficients import gradient
from polydg_mpi.terms.elasticity.boundary import support_patches
from polydg_mpi.terms.elasticity.form import ElasticForm
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.loads import data_cells
from polydg_mpi.terms.norms import Errors


def displacement_errors(form: ElasticForm, u: Floats, exact: Sequence[Field], time: float) -> Errors:
    """The errors of the (axis, element, mode) u. Collective.

    DG² = ∫ 2μ ε(e):ε(e) + Σ ‖σ^½[e]‖², over interior and held faces. It has no λ, so that locking cannot hide in it.
    """
    space, part = form.space, form.space.part
    jets = [field.map(lambda value, slopes: [value, *slopes], gradient(field, part.facts)) for field in exact]
    out, shared = Errors(*np.zeros((5, part.n_elements))), [part.halo.extend(own) for own in u]
    jumps = np.zeros(len(part.element_ids))
    with part.comm.together():
        for patches in data_cells(space, exact[0].map(lambda *parts: sum(parts), *exact[1:]), time, 2):
            error = np.array([space.jet(own, patches) - jet(patches, time) for own, jet in zip(u, jets)])
            square, slopes = (error[:, 0] ** 2).sum(axis=0), error[:, 1:]
            energy = form.solid.shear(patches) * (slopes * (slopes + slopes.swapaxes(0, 1))).sum(axis=(0, 1))
            for totals, values in zip(out, (square, (slopes**2).sum(axis=(0, 1)), energy, square**2)):
                patches.add_by_element(totals, values)
            np.maximum.at(out.largest, patches.elements, np.sqrt(square.max(axis=1)))
        for sides, pairs in over_interfaces(part, 2 * space.max_degree):
            squares = sum((space.values(own, sides[0]) - space.values(own, sides[1])) ** 2 for own in shared)
            for side in sides:
                side.add_by_element(jumps, form.penalties[pairs, None] * squares / 2)
        for support in form.held.supports:
            for patches in support_patches(space, support, exact, time):
                error = np.array([space.values(own, patches) - one_sided(f, patches, time) for own, f in zip(u, exact)])
                squares = np.einsum("apq,abp,bpq->pq", error, support.projectors(normals(patches)), error)
                patches.add_by_element(jumps, form.held.penalties[patches.elements, None] * squares)
    out.energy[:] += jumps[: part.n_elements]
    return out


def strain_energies(form: ElasticForm, functions: Sequence[Floats]) -> Floats:
    """(function, element) ∫ C ε(u):ε(u) of (axis, element, mode) functions.

    The first also gets a millionth of its values as a strain, so that round-off is small beside a rigid motion.
    """
    out = np.array([form.moduli.energies(interleaved(u)) for u in functions])
    floor = (1e-6 / np.ptp(form.space.part.facts.bounds, axis=0).max()) ** 2
    out[0] += floor * form.moduli.normal[: out.shape[1]] * np.einsum("aei,aei->e", functions[0], functions[0])
    return np.maximum(out, 0)
