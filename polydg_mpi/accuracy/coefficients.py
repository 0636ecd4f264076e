"""A diffusion that the elements do not follow: jumps inside them, thin barriers, and boundaries on which it vanishes.

Where a jumps, u has a kink that no polynomial has. Smaller elements that still hold the jump gain little, and so hide
the error from a comparison. Every refinement therefore cuts along such jumps first.
"""

from functools import partial

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, Expression
from polydg_mpi.mesh.bisection import cut_along
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.subdivision import separate
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.space.patches import cell_patches
from polydg_mpi.space.sampling import cells_for, given_by_cell, one_sided
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.interior_penalty.traces import normals

_CONTRAST = 1.5  # between the cells of an element; and between its arithmetic and harmonic means


def split_at_jumps(part: Part, diffusion: Field, time: float) -> tuple[Part, Ints]:
    """The part whose elements end where the diffusion jumps, and their (element,) parents. Collective."""
    diffusion = diffusion.substituted(dict.fromkeys(diffusion.unknowns, 0.5))  # its jumps in space lie alike for all
    surfaces = [level for level in jump_surfaces(diffusion) if "t" not in level.variables]
    by_cell = given_by_cell(part, diffusion)
    if not (surfaces or (by_cell and not part.facts.simplicial)):
        return part, np.arange(part.n_elements)
    cut = part
    for surface in surfaces:
        cut = cut_along(cut, partial(_level, surface))
    with part.comm.together():
        centres = cell_patches(cut, 0, np.arange(cut.n_tiles))
        sizes = np.log(np.fmax(np.trace(diffusion(centres, time, finite=False))[:, 0], 1e-300))
    # On one side of all surfaces a formula is smooth, however much it varies.
    sides = np.array([_level(surface, centres.points[..., 0]) > 0 for surface in surfaces] + [sizes] * by_cell)

    def apart(first: Ints, second: Ints) -> Bools:
        steep = np.abs(sizes[first] - sizes[second]) > np.log(_CONTRAST)
        return steep & (sides[:, first] != sides[:, second]).any(axis=0)

    finer, parents = separate(cut, apart)
    return (finer, parents) if finer.facts.n_elements > part.facts.n_elements else (part, np.arange(part.n_elements))


def _level(surface: Expression, points: Floats) -> Floats:
    """(point,) at (axis, point) points."""
    return np.nan_to_num(evaluate(surface, {"z": 0.0} | dict(zip(AXES, points))))


def hidden_resistances(part: Part, diffusion: Field, energies: Floats, time: float) -> Floats:
    """(element,) the energy that thin, smooth barriers may add to the (element,) `energies`. Collective.

    A polynomial feels the mean of a, but the flux across a barrier that of 1/a. The energy is too small by at most
    their product (the bounds of Voigt and Reuss), which is counted where it is far from 1.
    """
    means = np.zeros((2, part.n_elements))
    if not diffusion.varies_in_cells or diffusion.unknowns or jump_surfaces(diffusion):
        return means[0]
    with part.comm.together():
        for patches in cells_for(diffusion, time, part, 4):
            sizes = np.trace(diffusion(patches, time)).clip(1e-100)
            for totals, values in zip(means, (sizes, 1 / sizes)):
                patches.add_by_element(totals, values)
    products = (means.prod(axis=0) / part.element_volumes**2).clip(max=1e9)
    return np.where(products > _CONTRAST, (products - 1) * energies, 0)


def unheld_on_boundary(form: Form, u: Floats, time: float) -> float:
    """The largest |u − g| on Dirichlet facets where n·a n is 0, though it is not just inside. Collective."""
    space, part, diffusion, largest = form.space, form.space.part, form.transport.diffusion, 0.0
    with part.comm.together():
        varies = diffusion.varies_in_cells and not diffusion.unknowns
        for condition in (condition for condition in form.transport.conditions if condition.dirichlet and varies):
            for patches in form.on_boundary(condition):
                tensors = one_sided(diffusion, patches, time), diffusion(cell_patches(part, 0, patches.tiles), time)
                on, inside = (np.einsum("ap,abpq,bp->pq", normals(patches), a, normals(patches)) for a in tensors)
                missed = np.abs(space.values(u, patches) - condition.value(condition.places(patches), time))
                loose = (on < 1e-6 * inside) & (form.normal_speed([patches]) == 0)
                largest = max(largest, (missed * loose).max())
    return float(part.comm.max(largest))
