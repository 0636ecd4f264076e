"""Brings a result within the bounds that the true solution keeps, without changing its integral.

On coarse elements a polynomial undershoots beside a front. So each element's polynomial is shrunk
towards its mean ū until it fits (Zhang and Shu, J. Comput. Phys. 229, 2010):

    u ← ū + s (u − ū),    s = min(1, (ū − low) / (ū − min u), (high − ū) / (max u − ū)).

That keeps the order where the solution is resolved. Means that lie outside are first moved to the bound, at the expense
of the elements that have room. The time steps go on from the state that is not limited: limiting that too would
move mass ahead of a front, where growth amplifies it.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation


def shrinking_factors(rooms: Floats, swings: Floats) -> Floats:
    """(...,) the factors s, from the (2, ...) room and largest swing below the mean and above it."""
    return np.divide(rooms, swings, out=np.ones_like(rooms), where=swings > rooms).min(axis=0)


class Limiter:
    """It looks at the points that are written for ParaView, which include all corners. All is collective."""

    def __init__(self, simulation: Simulation) -> None:
        self.space, self.part, model = simulation.space, simulation.part, simulation.model
        self._bounds = {model.components.index(name): ends for name, ends in model.bounds.items()}
        self._simulation, self._lattice = simulation, simulation.lattice()
        self._reach = self._lattice.largest_swings() / self.space.root_volumes

    def apply(self, x: Floats, mass: Floats) -> None:
        """Limit the (component, element, mode) x in place. `mass` is (component, element)."""
        for row, (low, high) in self._bounds.items():
            u, roots = x[row], self.space.root_volumes
            means = self._means_within(row, u[:, 0] / roots, low, high, mass[row] * self.part.element_volumes)
            u[:, 0], below, above = means * roots, means - low, high - means
            suspects = np.flatnonzero(np.linalg.norm(u[:, 1:], axis=1) * self._reach > np.minimum(below, above))
            if len(suspects):
                lowest, highest = self._lattice.extremes(u * (np.arange(u.shape[1]) > 0), suspects)
                rooms = np.array([below[suspects], above[suspects]]) * (1 - 1e-13)  # round-off stays inside too
                u[suspects, 1:] *= shrinking_factors(rooms, np.array([-lowest, highest]))[:, None]

    def _means_within(self, row: int, means: Floats, low: float, high: float, weights: Floats) -> Floats:
        """(element,) the means clipped to the bounds, with their weighted sum on each piece as it was."""
        clipped = means.clip(low, high)
        if not self.part.comm.any((clipped != means).any()):
            return means
        name, monitor = self._simulation.model.components[row], self._simulation.monitor
        pieces = self._simulation.pieces[name]
        room = (clipped - low) * (1 - (clipped - low) / (high - low))
        gained, available = (pieces.sums(weights * values) for values in (clipped - means, room))
        message = f"The total of {name} has fallen below 0, and is shown as 0. Its error exceeds its size: add ACCURACY"
        if (pieces.sums(weights * means) < 0).any() and message not in monitor.notices:
            monitor.notice(message)
        shares = np.divide(gained, available, out=np.zeros_like(gained), where=available > 0).clip(-1, 1)
        return (clipped - shares[pieces.labels] * room).clip(low, high)
