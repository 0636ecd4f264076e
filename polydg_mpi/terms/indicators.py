"""Residual error indicators (arXiv:2504.21657), from the strong residual R and the jumps of u and of its flux:

τ_K² = h² ‖R‖²_K + ‖σ^½ [u]‖²_∂K + h ‖[a∇u·n]‖²_∂K + h ‖({a}[∇u])_tangential‖²_∂K.
"""

import numpy as np

from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.space.rules import PointSet
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.operator import Operator


def squared_indicators(
    operator: Operator,
    u: Floats,
    time: float,
    points: PointSet,
    kind: str,
    image: Floats,
    unresolved: Floats | float = 0.0,
) -> Floats:
    """(element,) τ² without the source's oscillation, for the elements of `points`; 0 elsewhere. Collective.

    `image` is the matrix times u, and `unresolved` (point,) the part of any further term that no polynomial has.
    """
    form, part = operator.form(time), operator.space.part
    out, chosen = np.zeros(len(part.element_ids)), np.zeros(len(part.element_ids), bool)
    chosen[points.elements] = True
    everywhere = part.halo.extend(u)
    if kind != "jump":
        # By the discrete equation, this is the projection of all sources less the time derivative.
        # Taking it from there keeps the error of the time scheme out of the residual.
        driving = image - operator.load(time, boundary_only=True)
    with part.comm.together():
        if kind != "jump" and points.size:
            residual = points.values(driving) - _strong_form(form, u, points, time) - unresolved
            out[points.elements] = points.integrals(residual**2) * part.diameters[points.elements] ** 2
        if kind != "residual":
            jumps, kinks = _face_terms(form, everywhere, time, chosen, kind == "full")
            out += jumps
            out[: len(u)] += kinks[: len(u)] * part.diameters
    return (out * chosen)[: len(u)]


def _strong_form(form: Form, u: Floats, points: PointSet, time: float) -> Floats:
    """(point,) −∇·(a∇u) + ∇·(bu) + cu."""
    space, patches, elements = form.space, points.patches, points.elements
    slopes = space.differentiate(space.series(u, elements), elements)
    curvatures = space.differentiate(slopes, elements)
    tensors = form.transport.diffusion(patches, time)
    if form.transport.diffusion.varies_in_cells:
        values = -(tensors * space.sample(curvatures, patches)).sum(axis=(0, 1))
    else:
        values = -space.sample(np.einsum("abe,eabi->ei", tensors[:, :, points.starts[:-1], 0], curvatures), patches)
    drift, decay = form.expanded
    if not drift.is_zero:
        values += (drift(patches, time) * space.sample(slopes, patches)).sum(axis=0)
    if not decay.is_zero:
        values += decay(patches, time) * space.values(u, patches)
    return values[:, 0]


def _face_terms(form: Form, u: Floats, time: float, chosen: Bools, fluxes: bool) -> Floats:
    """(2, owned + ghost element) ‖σ^½[u]‖², and the squared jumps of the normal and tangential flux."""
    space, part = form.space, form.space.part
    jumps, kinks = out = np.zeros((2, len(u)))
    _, pair_of, pairs = part.interfaces
    touching = np.flatnonzero((chosen[pairs[0]] | chosen[pairs[1]])[pair_of])
    for sides, _ in form.interfaces(touching):
        traces, (first, second) = form.traces(sides), (space.jet(u, side) for side in sides)
        terms = [traces.penalty * (first[0] - second[0]) ** 2]
        if fluxes:
            normal = (traces.conormals[0] * first[1:] - traces.conormals[1] * second[1:]).sum(axis=0)
            # Where a jumps, so does the exact solution's tangential flux; the mean of a leaves that out.
            whole = np.einsum("abpq,bpq->apq", traces.tensors.mean(axis=0), first[1:] - second[1:])
            terms.append(normal**2 + (whole**2).sum(axis=0) - np.einsum("apq,ap->pq", whole, normals(sides[0])) ** 2)
        for totals, term in zip(out, terms):
            integrals = np.maximum(sides[0].integrals(term), 0)
            totals += sum(np.bincount(side.elements, integrals, len(u)) for side in sides)
    for condition in form.transport.conditions:
        for patches in form.on_boundary(condition, chosen) if condition.dirichlet or fluxes else ():
            traces, jet, places = form.traces([patches]), space.jet(u, patches), condition.places(patches)
            datum = condition.value(places, time)
            if condition.dirichlet:
                patches.add_by_element(jumps, traces.penalty * (jet[0] - datum) ** 2)
            else:
                flux = (traces.conormals[0] * jet[1:]).sum(axis=0) + condition.robin(places, time) * jet[0]
                patches.add_by_element(kinks, (flux - datum) ** 2)
    return out
