"""Removes the overshoot of a polynomial beside a layer that is thinner than its element, as at a drained face.

The element's polynomial is shrunk towards its mean, as in limiter.py, until it lies between the means of its neighbours
and its Dirichlet values (Barth and Jespersen, AIAA 89-0366, 1989). A true peak lies outside those too, but has small
jumps. So only elements with a large jump are limited (Krivodonova and others, Appl. Numer. Math. 48, 2004), and by no
more than a few times that jump. Means are kept, and the time steps go on from the state that is not limited.
"""

import numpy as np

from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.drive.limiter import shrinking_factors
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.patches import over_interfaces
from polydg_mpi.terms.form import Form

_LARGE = 0.005  # of the range of the means and the Dirichlet values
_MOST_JUMPS = 4.0


def without_overshoot(form: Form, lattice: Lattice, u: Floats, time: float) -> Floats:
    """The limited (element, mode) u of this form's equation. Collective."""
    space, part, count = form.space, form.space.part, len(u)
    means, pairs = part.halo.extend(u[:, 0] / space.root_volumes), part.interfaces.pairs
    low, high, jumps = means.copy(), means.copy(), np.zeros(len(means))
    np.minimum.at(low, pairs.ravel(), means[pairs[::-1].ravel()])
    np.maximum.at(high, pairs.ravel(), means[pairs[::-1].ravel()])
    with part.comm.together():
        for condition in (condition for condition in form.transport.conditions if condition.dirichlet):
            for patches in form.on_boundary(condition):
                values = condition.value(condition.places(patches), time)
                np.minimum.at(low, patches.elements, values.min(axis=1))
                np.maximum.at(high, patches.elements, values.max(axis=1))
                np.maximum.at(jumps, patches.elements, np.abs(space.values(u, patches) - values).max(axis=1))
    large = _LARGE * (part.comm.max(high.max(initial=-np.inf)) - part.comm.min(low.min(initial=np.inf)))
    details = u * (np.arange(u.shape[1]) > 0)
    swings = np.abs(lattice.extremes(details, np.arange(count))) if count else np.zeros((2, 0))
    rooms = np.array([means - low, high - means])[:, :count]
    suspects = np.zeros(len(means), bool)
    suspects[:count] = (swings > rooms + large / 5).any(axis=0)
    jumps = np.maximum(jumps, _interior_jumps(form, part.halo.extend(u), suspects))[:count]
    # The allowance sets in gradually, so that the result does not leap as a jump passes the threshold.
    rooms = np.maximum(rooms, swings - _MOST_JUMPS * np.maximum(jumps - large, 0) * suspects[:count])
    return u - details * (1 - shrinking_factors(rooms, swings))[:, None]


def _interior_jumps(form: Form, u: Floats, suspects: Bools) -> Floats:
    """(owned + ghost element,) the largest |[u]| on the faces of the suspects."""
    space, part, jumps = form.space, form.space.part, np.zeros(len(u))
    chosen = np.flatnonzero(suspects[part.interfaces.pairs].any(axis=0)[part.interfaces.pair_of])
    for sides, _ in over_interfaces(part, 2 * space.max_degree, chosen):
        largest = np.abs(space.values(u, sides[0]) - space.values(u, sides[1])).max(axis=1)
        for side in sides:
            np.maximum.at(jumps, side.elements, largest)
    return jumps
