"""Right-hand sides at one time, as (element, mode) moments up to the space's highest degree."""

from collections.abc import Iterator

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.patches import Patches, cell_patches, patch_counts
from polydg_mpi.space.sampling import constant_on, elements_for, facets_for, one_sided
from polydg_mpi.space.space import Space
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.transport import BoundaryCondition

_FINE = 12  # patches in an element, from which on a rule of lower degree in each is as accurate


def data_cells(
    space: Space, field: Field, time: float, extra: int = 0, chosen: Ints | None = None
) -> Iterator[Patches]:
    """Quadrature points in the chosen elements, or in all, that are fit for the field times a basis function."""
    part = space.part
    chosen = np.arange(part.n_elements) if chosen is None else chosen
    fine = patch_counts(part)[chosen] >= _FINE
    for elements, degree in ((chosen[fine], 2 * space.max_degree), (chosen[~fine], 2 * space.max_degree + 2)):
        yield from elements_for(field, time, part, degree + extra, elements)


def volume_load(space: Space, field: Field, time: float = 0.0) -> Floats:
    """(element, mode) ∫ f v, which is also the L2 projection of f."""
    part, out = space.part, space.zeros()
    constant = constant_on(part, field)
    if constant.any():
        values = field(cell_patches(part, 0, part.starts[:-1][constant]), time)
        out[constant, 0] = values[:, 0] * space.root_volumes[constant]
    for patches in data_cells(space, field, time, chosen=np.flatnonzero(~constant)):
        space.add_moments(out, patches, field(patches, time))
    return out


def boundary_load(form: Form, condition: BoundaryCondition, field: Field, time: float, inflow: bool = False) -> Floats:
    """(element, mode) the load of g = `field` on the condition's faces.

    That is ∫ g v for a flux, ∫ g (σ v + θ a∇v·n) and any lifting for a Dirichlet value, and −∫ g v b·n for inflow.
    """
    space, out, fluxes = form.space, form.space.zeros(), form.space.zeros()
    for patches in facets_for(
        [field, *form.transport.face_fields()], time, space.part, 2 * space.max_degree + 2, condition.facets(space.part)
    ):
        values = one_sided(field, patches, time) if inflow else field(condition.places(patches), time)
        factors = np.zeros(1) if condition.dirichlet or inflow else np.ones(1)
        if (condition.dirichlet or inflow) and not form.transport.velocity.is_zero:
            factors = -np.minimum(form.normal_speed([patches]), 0)
        if condition.dirichlet:
            traces = form.traces([patches])
            factors = factors + traces.penalty
            space.add_moments(fluxes, patches, None, traces.conormals[0] * values)
        space.add_moments(out, patches, factors * values)
    out += form.theta * fluxes
    return out + form.lifting.boundary_load(fluxes) if form.lifting and condition.dirichlet else out


def oscillation(space: Space, field: Field, time: float, projection: Floats) -> Floats:
    """(element,) ‖f − Πf‖², for the projection to the highest degree."""
    out = np.zeros(space.part.n_elements)
    for patches in data_cells(space, field, time, chosen=np.flatnonzero(~constant_on(space.part, field))):
        patches.add_by_element(out, (field(patches, time) - space.values(projection, patches)) ** 2)
    return out
