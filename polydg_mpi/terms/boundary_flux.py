"""The flux through a part of the boundary, as the method's own numerical flux, which balances the source exactly.

On a Dirichlet face it is n·a∇u − σ (u − g), less any lifting of u − g; on any other, what the condition prescribes.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.space.sampling import facets_for, facets_of_classes, one_sided
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.state import State


def boundary_flux(form: Form, u: Floats, state: State, classes: set[int], time: float, advective: bool) -> float:
    """∮ n·a∇u, less u b·n if `advective`, over these classes of facets, for the unknowns' `state`. Collective."""
    space, transport, part, total = form.space, form.transport, form.space.part, 0.0
    with part.comm.together():
        lifted = _lifted_jumps(form, u, time)
        for condition in transport.conditions:
            facets = facets_of_classes(part, classes.intersection(condition.classes))
            fields = [condition.value, *transport.face_fields(condition), *filter(None, [condition.nonlinear])]
            for patches in facets_for(fields, time, part, 2 * space.max_degree + 2, facets):
                jet, datum = space.jet(u, patches), condition.value(places := condition.places(patches), time)
                if condition.dirichlet:
                    traces, tensors = form.traces([patches]), one_sided(transport.diffusion.at(state), patches, time)
                    conormals = np.einsum("abpq,bp->apq", tensors, normals(patches))
                    flux = (conormals * jet[1:]).sum(axis=0) - traces.penalty * (jet[0] - datum)
                    if lifted is not None:
                        flux -= (traces.conormals[0] * space.jet(lifted, patches)[1:]).sum(axis=0)
                else:
                    flux = datum - condition.robin(places, time) * jet[0]
                    flux += condition.nonlinear.at(state)(places, time) if condition.nonlinear else 0.0
                    datum = np.zeros(1) if transport.inflow is None else one_sided(transport.inflow, patches, time)
                if advective:
                    speed = form.normal_speed([patches])
                    flux = flux - speed * np.where(speed > 0, jet[0], datum)
                total += patches.integrals(flux).sum()
    return float(part.comm.sum(total))


def _lifted_jumps(form: Form, u: Floats, time: float) -> Floats | None:
    """(element, mode) η ρ[u − g], whose gradient the lifted form takes from that of u in its flux."""
    if form.lifting is None:
        return None
    space, transport, moments = form.space, form.transport, form.space.zeros()
    for condition in (condition for condition in transport.conditions if condition.dirichlet):
        fields, facets = [condition.value, *transport.face_fields(condition)], condition.facets(space.part)
        for patches in facets_for(fields, time, space.part, 2 * space.max_degree + 2, facets):
            jump = space.values(u, patches) - condition.value(condition.places(patches), time)
            space.add_moments(moments, patches, None, form.traces([patches]).conormals[0] * jump)
    return form.lifting.of_boundary_jump(moments)
