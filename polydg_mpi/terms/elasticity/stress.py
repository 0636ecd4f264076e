"""What follows from a displacement: the stress, von Mises' stress, and the forces on the boundary."""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.solvers.interleaving import interleaved
from polydg_mpi.solvers.local_blocks import times_blocks
from polydg_mpi.space.sampling import facets_for, facets_of_classes
from polydg_mpi.terms.elasticity.boundary import impedances
from polydg_mpi.terms.elasticity.form import ElasticForm
from polydg_mpi.terms.elasticity.moduli import weighted_mass
from polydg_mpi.terms.interior_penalty.traces import normals

_ROWS, _COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]  # VTK's order


def stress_of(form: ElasticForm, u: Floats, excess: Floats, pressure: Floats | None) -> Floats:
    """(6, element, mode) σ_xx, σ_yy, σ_zz, σ_xy, σ_yz and σ_xz of the total stress C ε(u) + (π − α p) I. Collective.

    u is (axis, element, mode), π = `excess` (element, strain mode), and p = `pressure` (element, mode).
    """
    space, moduli, d, count = form.space, form.moduli, form.space.dimension, u.shape[1]
    strain, out = moduli.strain(interleaved(u)), np.zeros((count, 3, 3, space.size))
    out[:, :d, :d, : moduli.size] = moduli.stress(strain, slice(count))
    diagonal = np.einsum("eaai->eai", out)
    diagonal[:, d:, : moduli.size] = times_blocks(moduli.lame[:count], np.einsum("eaak->ek", strain))[:, None]
    diagonal[:, :, : moduli.size] += excess[:, None]
    diagonal[np.isin(space.part.element_materials, list(form.solid.plane_stress)), d:] = 0
    if form.solid.fluid and pressure is not None:
        diagonal -= weighted_mass(space, form.solid.fluid.alpha).apply(pressure)[:, None]
    return np.ascontiguousarray(out[:, _ROWS, _COLUMNS].swapaxes(0, 1))


def von_mises(stress: Floats) -> Floats:
    """(...,) √(3/2) times the norm of the deviator of (..., 6) stresses."""
    deviator = stress[..., :3] - stress[..., :3].mean(axis=-1, keepdims=True)
    return np.sqrt(1.5 * (deviator**2).sum(axis=-1) + 3 * (stress[..., 3:] ** 2).sum(axis=-1))


def boundary_forces(
    form: ElasticForm, u: Floats, isotropic: Floats, time: float, velocity: Floats | None = None
) -> dict[int, Floats]:
    """The (axis,) force ∮ σn on each class of boundary facets. Collective.

    It is the form's own traction, so the forces balance the load to the solver's tolerance. u and the velocity are
    (axis, element, mode), and `isotropic` is (element, strain mode) π − α p.
    """
    space, held, part, d = form.space, form.held, form.space.part, form.space.dimension
    numerical = np.zeros((d, d, *space.in_use.shape))
    at_held = held.numerical_stress(interleaved(u), form.loads.at(time).lifted)
    np.einsum("eaak->eak", at_held)[...] += isotropic[held.elements, None]
    numerical[:, :, held.elements, : form.moduli.size] = at_held.transpose(1, 2, 0, 3)
    numbers = [number for support in form.solid.supports for number in support.classes]
    totals = np.zeros((len(numbers), d))
    with part.comm.together():
        for total, number in zip(totals, numbers):
            support = next(support for support in form.solid.supports if number in support.classes)
            fields = [*support.displacement, *support.traction, support.spring]
            if support.held == "none" and not support.absorbing and all(field.is_zero for field in fields):
                continue
            for patches in facets_for(fields, time, part, 2 * space.max_degree + 2, facets_of_classes(part, [number])):
                data = np.array(
                    [np.broadcast_to(f(support.places(patches), time), patches.weights.shape) for f in fields]
                )
                values, normal = np.array([space.values(own, patches) for own in u]), normals(patches)
                traction = data[d : 2 * d] - data[-1] * values
                if support.absorbing and velocity is not None:
                    rates = np.array([space.values(own, patches) for own in velocity])
                    traction -= (impedances(form.solid, patches) * rates).sum(axis=1)
                if support.held != "none":
                    stresses = np.array([[space.values(entry, patches) for entry in row] for row in numerical])
                    pulled = np.einsum("abpq,bp->apq", stresses, normal)
                    pulled -= held.penalties[patches.elements, None] * (values - data[:d])
                    traction += np.einsum("abp,bpq->apq", support.projectors(normal), pulled)
                total += patches.integrals(traction).sum(axis=1)
    return dict(zip(numbers, part.comm.sum(totals)))
