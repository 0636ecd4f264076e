"""Errors against an exact function, and boundary fluxes."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.operators.equation import facets_for, facets_of_classes, gradient, interfaces_for, one_sided
from polydg_mpi.operators.form import Form
from polydg_mpi.operators.loads import data_cells
from polydg_mpi.parallel import Comm
from polydg_mpi.space.patches import over_cells

NORMS = ("L2", "H1", "DG", "Linf")


class Errors(NamedTuple):
    """(element,) ∫ e², ∫ |∇e|², each element's share of DG², ∫ e⁴, and the largest |e| at the quadrature points."""

    square: Floats
    slope: Floats
    energy: Floats
    fourth: Floats
    largest: Floats

    def by_element(self) -> dict[str, Floats]:
        return {"error_L2": np.sqrt(self.square), "error_H1": np.sqrt(self.square + self.slope)}

    def norms(self, comm: Comm) -> dict[str, float]:
        square, slope, energy = comm.sum(np.array([values.sum() for values in self[:3]]))
        largest = comm.max(self.largest.max(initial=0.0))
        values = np.sqrt(square), np.sqrt(square + slope), np.sqrt(energy), largest
        return dict(zip(NORMS, map(float, values)))


def errors(form: Form, u: Floats, exact: Field, time: float) -> Errors:
    """DG² = ‖a^½∇e‖² + ‖c^½e‖² + Σ ‖σ^½[e]‖² over interior and Dirichlet faces. Collective."""
    space, equation, part = form.space, form.equation, form.space.part
    jet = exact.map(lambda value, slopes: [value, *slopes], gradient(exact, part.facts))
    out, u = Errors(*np.zeros((5, part.n_elements))), part.halo.extend(u)
    jumps, degree = np.zeros(len(u)), 2 * space.max_degree + 4
    with part.comm.together():
        for patches in data_cells(space, exact, time, 2):
            error = space.jet(u, patches)
            error -= jet(patches, time)
            square, tensors = error[0] ** 2, equation.diffusion(patches, time)
            if tensors.shape[-1] == 1:
                weighted = (error[1:] * patches.weights).transpose(1, 0, 2) @ error[1:].transpose(1, 2, 0)
                np.add.at(out.slope, patches.elements, np.einsum("paa->p", weighted))
                np.add.at(out.energy, patches.elements, np.einsum("pab,abp->p", weighted, tensors[..., 0]))
            else:
                patches.add_by_element(out.slope, (error[1:] ** 2).sum(axis=0))
                patches.add_by_element(out.energy, np.einsum("apq,abpq,bpq->pq", error[1:], tensors, error[1:]))
            if not equation.reaction.is_zero:
                patches.add_by_element(out.energy, equation.reaction(patches, time) * square)
            patches.add_by_element(out.square, square)
            patches.add_by_element(out.fourth, square**2)
            np.maximum.at(out.largest, patches.elements, np.sqrt(square.max(axis=1)))
        for sides, _ in interfaces_for(equation.face_fields(), time, part, form.degree):
            jump = space.values(u, sides[0]) - space.values(u, sides[1])
            halves = sides[0].integrals(form.traces(sides).penalty * jump**2) / 2
            for side in sides:
                np.add.at(jumps, side.elements, halves)
        for wall in (wall for wall in equation.walls if wall.dirichlet):
            for patches in facets_for([exact, *equation.face_fields()], time, part, degree, wall.facets(part)):
                jump = space.values(u, patches) - one_sided(exact, patches, time)
                patches.add_by_element(jumps, form.traces([patches]).penalty * jump**2)
    out.energy[:] += jumps[: part.n_elements]
    return out


def energies(form: Form, functions: list[Floats], time: float) -> Floats:
    """(function, element) ∫ a∇u·∇u + c u² of (element, mode) functions, to a few percent.

    The first also gets a millionth of its values as a gradient, so that round-off is small beside a constant.
    """
    space, equation, part = form.space, form.equation, form.space.part
    out, counts = np.zeros((len(functions), part.n_elements)), np.diff(part.starts)
    floor, exact = (1e-6 / np.ptp(part.facts.bounds, axis=0).max()) ** 2, max(2 * space.max_degree - 2, 2)
    degrees = np.where(counts >= space.size, 1, np.where(4 * counts >= space.size, 2, exact))
    with part.comm.together():
        for degree in np.unique(degrees).tolist():
            for patches in over_cells(part, degree, part.simplices_of(np.flatnonzero(degrees == degree))):
                tensors, reaction = equation.diffusion(patches, time), equation.reaction(patches, time)
                for row, u in enumerate(functions):
                    jet, factor = space.jet(u, patches), reaction + (row == 0) * floor * np.trace(tensors)
                    density = np.einsum("apq,abpq,bpq->pq", jet[1:], tensors, jet[1:]) + factor * jet[0] ** 2
                    out[row] += np.bincount(patches.elements, patches.integrals(density), part.n_elements)
    return np.maximum(out, 0)


def _lifted_wall_jumps(form: Form, u: Floats, time: float) -> Floats | None:
    """(element, mode) η ρ[u − g], whose gradient the lifted form takes from that of u in its flux."""
    if form.lifting is None:
        return None
    space, equation, moments = form.space, form.equation, form.space.zeros()
    for wall in (wall for wall in equation.walls if wall.dirichlet):
        fields, facets = [wall.value, *equation.face_fields(wall)], wall.facets(space.part)
        for patches in facets_for(fields, time, space.part, 2 * space.max_degree + 2, facets):
            jump = space.values(u, patches) - wall.value(wall.places(patches), time)
            space.add_moments(moments, patches, None, form.traces([patches]).conormals[0] * jump)
    return form.lifting.of_wall_jump(moments)


def boundary_flux(form: Form, u: Floats, classes: set[int], time: float, advective: bool) -> float:
    """∮ n·a∇u, less u b·n if `advective`, as the method's own flux, which balances the source exactly. Collective."""
    space, equation, part, total = form.space, form.equation, form.space.part, 0.0
    with part.comm.together():
        lifted = _lifted_wall_jumps(form, u, time)
        for wall in equation.walls:
            facets = facets_of_classes(part, classes.intersection(wall.classes))
            for patches in facets_for(
                [wall.value, *equation.face_fields(wall)], time, part, 2 * space.max_degree + 2, facets
            ):
                jet, datum = space.jet(u, patches), wall.value(places := wall.places(patches), time)
                if wall.dirichlet:
                    traces = form.traces([patches])
                    slopes = jet[1:] if lifted is None else jet[1:] - space.jet(lifted, patches)[1:]
                    flux = (traces.conormals[0] * slopes).sum(axis=0) - traces.penalty * (jet[0] - datum)
                else:
                    flux = datum - wall.robin(places, time) * jet[0]
                    datum = np.zeros(1) if equation.inflow is None else one_sided(equation.inflow, patches, time)
                if advective:
                    speed = form.normal_speed([patches])
                    flux = flux - speed * np.where(speed > 0, jet[0], datum)
                total += patches.integrals(flux).sum()
    return float(part.comm.sum(total))
