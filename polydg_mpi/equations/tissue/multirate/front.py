"""Which elements belong to the front."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.drive.simulation import Simulation

# Shares of the upstroke's steepest slope, and of its height.
_FAST, _LOADED, _CURVED = 0.025, 0.0025, 0.01


class Front:
    """Elements are *hot* where u changes fast, is far from linear, or has a load. The front is those, and all that a
    wave from them can reach within the time `ahead`.

    The (element,) arguments are those of each element's plane wave, with the speed for a diffusivity of 1.
    """

    def __init__(
        self, simulation: Simulation, mass: Floats, speeds: Floats, heights: Floats, rises: Floats, ahead: float
    ) -> None:
        self._part, self._mass, matrix = simulation.part, mass, simulation.couplings(simulation.start)[0].matrix
        self._linear, self._pairs, self._ahead = matrix.conforming.shape[1], matrix.pairs, ahead
        self._heights = heights * simulation.space.root_volumes
        self._slopes = self._heights / rises
        # On a box of the length h, diffusion damps the linear mode at the rate 12 D/h².
        damping = np.linalg.eigvalsh(matrix.conforming[:, 1:, 1:])[:, -1] / mass
        self._crossing = np.sqrt(12 / np.maximum(damping, 1e-100)) / speeds

    def elements(self, u: Floats, rate: Floats, loads: list[Floats]) -> Bools:
        """(element,) from the (element, mode) u, its rate of change, and the loads to come. Collective."""
        hot = (_norms(rate) > _FAST * self._slopes) | (_norms(u[:, self._linear :]) > _CURVED * self._heights)
        for load in loads:
            hot |= _norms(load) > _LOADED * self._slopes * self._mass
        halo, count = self._part.halo, len(hot)
        exits = np.where(hot, 0.0, np.inf)  # when a wave can leave each element
        while True:
            known, entries = halo.extend(exits), np.full(count + halo.n_ghosts, np.inf)
            for source, target in (self._pairs, self._pairs[::-1]):
                soon = np.flatnonzero(known[source] < self._ahead)
                np.minimum.at(entries, target[soon], known[source[soon]])
            sooner = np.minimum(exits, entries[:count] + self._crossing)
            if not self._part.comm.any(((sooner < exits) & (sooner < self._ahead)).any()):
                return np.isfinite(sooner)
            exits = sooner


def _norms(u: Floats) -> Floats:
    return np.sqrt(np.einsum("ei,ei->e", u, u))
