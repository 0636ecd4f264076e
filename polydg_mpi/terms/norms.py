"""Norms of the error against an exact function, and energies."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.parallel import Comm
from polydg_mpi.space.patches import over_cells
from polydg_mpi.space.sampling import facets_for, interfaces_for, one_sided
from polydg_mpi.terms.coefficients import gradient
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.loads import data_cells

NORMS = ("L2", "H1", "DG", "Linf")


class Errors(NamedTuple):
    """(element,) ∫ e², ∫ |∇e|², each element's share of DG², ∫ e⁴, and the largest |e| at the quadrature points."""

    square: Floats
    slope: Floats
    energy: Floats
    fourth: Floats
    largest: Floats

    def joined(self, other: "Errors") -> "Errors":
        """Those of a vector with the components of both."""
        sums = (own + others for own, others in zip(self[:4], other[:4]))
        return Errors._make([*sums, np.maximum(self.largest, other.largest)])

    def by_element(self) -> dict[str, Floats]:
        return {"error_L2": np.sqrt(self.square), "error_H1": np.sqrt(self.square + self.slope)}

    def norms(self, comm: Comm) -> dict[str, float]:
        square, slope, energy = comm.sum(np.array([values.sum() for values in self[:3]]))
        largest = comm.max(self.largest.max(initial=0.0))
        values = np.sqrt(square), np.sqrt(square + slope), np.sqrt(energy), largest
        return dict(zip(NORMS, map(float, values)))


def errors(form: Form, u: Floats, exact: Field, time: float) -> Errors:
    """The errors of the (element, mode) u. Collective.

    DG² = ‖a^½∇e‖² + ‖|c|^½e‖² + Σ ‖σ^½[e]‖², over interior and Dirichlet faces.
    """
    space, transport, part = form.space, form.transport, form.space.part
    jet = exact.map(lambda value, slopes: [value, *slopes], gradient(exact, part.facts))
    out, u = Errors(*np.zeros((5, part.n_elements))), part.halo.extend(u)
    jumps, degree = np.zeros(len(u)), 2 * space.max_degree + 4
    with part.comm.together():
        for patches in data_cells(space, exact, time, 2):
            error = space.jet(u, patches)
            error -= jet(patches, time)
            square, tensors = error[0] ** 2, transport.diffusion(patches, time)
            if tensors.shape[-1] == 1:
                weighted = (error[1:] * patches.weights).transpose(1, 0, 2) @ error[1:].transpose(1, 2, 0)
                np.add.at(out.slope, patches.elements, np.einsum("paa->p", weighted))
                np.add.at(out.energy, patches.elements, np.einsum("pab,abp->p", weighted, tensors[..., 0]))
            else:
                patches.add_by_element(out.slope, (error[1:] ** 2).sum(axis=0))
                patches.add_by_element(out.energy, np.einsum("apq,abpq,bpq->pq", error[1:], tensors, error[1:]))
            if not transport.reaction.is_zero:
                patches.add_by_element(out.energy, np.abs(transport.reaction(patches, time)) * square)
            patches.add_by_element(out.square, square)
            patches.add_by_element(out.fourth, square**2)
            np.maximum.at(out.largest, patches.elements, np.sqrt(square.max(axis=1)))
        for sides, _ in interfaces_for(transport.face_fields(), time, part, form.degree):
            jump = space.values(u, sides[0]) - space.values(u, sides[1])
            halves = sides[0].integrals(form.traces(sides).penalty * jump**2) / 2
            for side in sides:
                np.add.at(jumps, side.elements, halves)
        for condition in (condition for condition in transport.conditions if condition.dirichlet):
            for patches in facets_for([exact, *transport.face_fields()], time, part, degree, condition.facets(part)):
                jump = space.values(u, patches) - one_sided(exact, patches, time)
                patches.add_by_element(jumps, form.traces([patches]).penalty * jump**2)
    out.energy[:] += jumps[: part.n_elements]
    return out


def energies(form: Form, functions: list[Floats], time: float) -> Floats:
    """(function, element) ∫ a∇u·∇u + |c| u² of (element, mode) functions, to a few percent.

    The first also gets a millionth of its values as a gradient, so that round-off is small beside a constant.
    """
    space, transport, part = form.space, form.transport, form.space.part
    out, counts = np.zeros((len(functions), part.n_elements)), np.diff(part.starts)
    floor, exact = (1e-6 / np.ptp(part.facts.bounds, axis=0).max()) ** 2, max(2 * space.max_degree - 2, 2)
    degrees = np.where(counts >= space.size, 1, np.where(4 * counts >= space.size, 2, exact))
    with part.comm.together():
        for degree in np.unique(degrees).tolist():
            for patches in over_cells(part, degree, part.tiles_of(np.flatnonzero(degrees == degree))):
                tensors, reaction = transport.diffusion(patches, time), np.abs(transport.reaction(patches, time))
                for row, u in enumerate(functions):
                    jet, factor = space.jet(u, patches), reaction + (row == 0) * floor * np.trace(tensors)
                    density = np.einsum("apq,abpq,bpq->pq", jet[1:], tensors, jet[1:]) + factor * jet[0] ** 2
                    out[row] += np.bincount(patches.elements, patches.integrals(density), part.n_elements)
    return np.maximum(out, 0)
