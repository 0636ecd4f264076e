"""Removes the overshoot of a polynomial beside a layer that is thinner than its element.

Such layers lie at Dirichlet faces and between materials, and show by a mean jump there (Krivodonova and others, Appl.
Numer. Math. 48, 2004). The polynomials of those elements and of their neighbours are shrunk towards their means, as in
limiter.py, until they lie between the neighbours' means and the Dirichlet values (Barth and Jespersen, AIAA 89-0366,
1989). A true peak lies outside those too, so they lose a few times the jump at most. Means are kept, and the time steps
go on from the state that is not limited.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.limiter import shrinking_factors
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.patches import over_interfaces
from polydg_mpi.terms.form import Form

_LARGE = 0.002  # of the range of the means and the Dirichlet values
_MOST_JUMPS = 3.5  # for each degree, since a higher one swings further


def without_overshoot(form: Form, lattice: Lattice, u: Floats, time: float) -> Floats:
    """The limited (element, mode) u of this form's equation. Collective."""
    space, part, count = form.space, form.space.part, len(u)
    means, pairs = part.halo.extend(u[:, 0] / space.root_volumes), part.interfaces.pairs
    low, high, jumps = means.copy(), means.copy(), _between_materials(form, part.halo.extend(u))
    np.minimum.at(low, pairs.ravel(), means[pairs[::-1].ravel()])
    np.maximum.at(high, pairs.ravel(), means[pairs[::-1].ravel()])
    missed, areas = np.zeros((2, count))
    with part.comm.together():
        for condition in (condition for condition in form.transport.conditions if condition.dirichlet):
            for patches in form.on_boundary(condition):
                values = condition.value(condition.places(patches), time)
                np.minimum.at(low, patches.elements, values.min(axis=1))
                np.maximum.at(high, patches.elements, values.max(axis=1))
                patches.add_by_element(missed, space.values(u, patches) - values)
                patches.add_by_element(areas, np.ones((1, 1)))
    jumps = np.maximum(jumps[:count], np.abs(missed) / np.maximum(areas, 1e-300))
    large = _LARGE * (part.comm.max(high.max(initial=-np.inf)) - part.comm.min(low.min(initial=np.inf)))
    # The allowance sets in gradually, so that the result does not leap as a jump passes the threshold.
    large_jumps = np.maximum(jumps - large, 0)
    for _ in range(part.dimension if space.simplicial else 1):  # it takes several simplices to cross a layer of cells
        large_jumps = part.halo.extend(large_jumps[:count])
        np.maximum.at(large_jumps, pairs.ravel(), large_jumps[pairs[::-1].ravel()])
    if not len(elements := np.flatnonzero(large_jumps[:count])):
        return u
    details, out = u * (np.arange(u.shape[1]) > 0), u.copy()
    swings, allowance = (
        np.abs(lattice.extremes(details, elements)),
        _MOST_JUMPS * (space.degrees * large_jumps)[elements],
    )
    rooms = np.maximum(np.array([means - low, high - means])[:, elements], swings - allowance)
    out[elements, 1:] *= shrinking_factors(rooms, swings)[:, None]
    return out


def _between_materials(form: Form, u: Floats) -> Floats:
    """(owned + ghost element,) the largest size of the mean jump on a face with another material. Collective."""
    space, part, jumps = form.space, form.space.part, np.zeros(len(u))
    materials = part.halo.extend(part.element_materials)[part.interfaces.pairs]
    totals, chosen = (
        np.zeros(materials.shape[1]),
        np.flatnonzero((materials[0] != materials[1])[part.interfaces.pair_of]),
    )
    for sides, pairs in over_interfaces(part, space.max_degree, chosen):
        np.add.at(totals, pairs, sides[0].integrals(space.values(u, sides[0]) - space.values(u, sides[1])))
    for elements in part.interfaces.pairs:
        np.maximum.at(jumps, elements, np.abs(totals) / part.interface_measures)
    return jumps
