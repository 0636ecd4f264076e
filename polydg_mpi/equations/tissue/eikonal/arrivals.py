"""The times at which each wave arrives, from lattices that are refined until those settle.

The error of a lattice is of first order, so two are extrapolated (Richardson, 1911). The coarser one also gives the
delay of curved fronts. A front leaves a stimulus after the lag 1/c², which the kink of T there costs by the same law.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.equations.tissue.eikonal.beats import Cells, Excitation
from polydg_mpi.equations.tissue.eikonal.medium import Level, Medium
from polydg_mpi.equations.tissue.eikonal.stimuli import Volley
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.monitor import Monitor

TOLERANCE = 0.01
_MOST_SIMPLICES, _FEWEST_SIMPLICES, _FINEST = 4_000_000, 20_000, 32


class Plain(NamedTuple):
    """Tables of one level: the `seeds`, the nodes that are `stimulated`, and the arrival `times` from them."""

    level: Level
    seeds: Floats
    stimulated: Bools
    times: Floats


class Arrivals:
    """Making it is collective. `kinds` (tile,) numbers each tile's excitation.

    Attributes:
        waves: a table of times on the `lattice` for each wave, with inf where it does not arrive.
        error: the relative change of the first wave's travel times in the last refinement; positive if they rose.
    """

    def __init__(
        self,
        medium: Medium,
        volleys: Sequence[Volley],
        excitations: Sequence[Excitation],
        kinds: Ints,
        stop: float,
        monitor: Monitor,
    ) -> None:
        self.medium, self.comm, self.monitor = medium, medium.tiles.part.comm, monitor
        self.waves, self.error, self.lattice = list[Floats](), 0.0, medium.tiles.subdivision(1)
        groups = self._grouped([volley for volley in volleys if self._fires(volley)], excitations)
        if not groups:
            return
        coarse, fine = self._refine(groups[0])
        self.lattice, self._levels = fine.level.lattice, (coarse.level, fine.level)
        self.waves.append(self._corrected(coarse, fine))
        cells = Cells(excitations, kinds.repeat(len(self.lattice.places)), stop)
        for group in groups[1:]:
            with self.comm.together():
                cells.fire(self.waves[-1].ravel())
                ready = cells.ready().reshape(self.waves[0].shape)
            self.waves.append(self._following(group, ready))
        self.waves = [wave for wave in self.waves if self.comm.any(np.isfinite(wave).any())]
        del self._levels

    def at(self, tiles: Ints, points: Floats) -> Floats:
        """(wave, point) times at (point, axis) points in these (point,) tiles of the part; inf for the tile −1."""
        rows = np.append(self.medium.tiles.rows, -1)[tiles]
        out, inside = np.full((len(self.waves), len(tiles)), np.inf), np.flatnonzero(rows >= 0)
        nodes, weights = self.lattice.stencils(self.medium.tiles.places(rows[inside], points[inside]))
        for times, table in zip(out, self.waves):
            times[inside] = (weights * np.where(weights > 1e-9, table[rows[inside, None], nodes], 0)).sum(axis=1)
        return out

    def _fires(self, volley: Volley) -> bool:
        if not (fires := self.comm.any(np.isfinite(volley.whole).any() or np.isfinite(volley.times).any())):
            self.monitor.notice(
                f"The stimulus at t = {volley.start:g} captures nothing: it fires no resting cell. Make it stronger, "
                "longer or wider"
            )
        return fires

    def _grouped(self, volleys: Sequence[Volley], excitations: Sequence[Excitation]) -> list[list[Volley]]:
        """Those of each wave: no cell can fire twice within one."""
        groups = [[volley] for volley in volleys[:1]]
        with self.comm.together():
            for volley in volleys[1:]:
                shortest = min(own.beats(own.rest[:, None]).recoveries()[0] - own.lead for own in excitations)
                if volley.start < groups[-1][0].start + shortest / 2:
                    groups[-1].append(volley)
                else:
                    groups.append([volley])
        return groups

    def _seeds(self, level: Level, volleys: Sequence[Volley]) -> tuple[Floats, Bools]:
        times, rays = np.swapaxes([volley.seeds(level.lattice) for volley in volleys], 0, 1)
        first, lags = times.argmin(axis=0)[None], self.medium.lags[:, None]
        return times.min(axis=0) + lags, np.take_along_axis(rays, first, 0)[0] < lags / 2

    def _plain(self, level: Level, volleys: Sequence[Volley]) -> Plain:
        seeds, stimulated = self._seeds(level, volleys)
        return Plain(level, seeds, stimulated, level.arrivals(seeds))

    def _refine(self, volleys: Sequence[Volley]) -> tuple[Plain, Plain]:
        """The last two levels."""
        tiles, level = self.medium.tiles, 1
        count, d = int(self.comm.sum(len(tiles))) * len(tiles.subdivision(1).simplices), tiles.part.dimension
        self.comm.on_root(lambda: require_room(count * 2**d, "the lattice of SCHEME eikonal", "Use fewer cells"))
        while count * (2 * level) ** d < _FEWEST_SIMPLICES and 4 * level < _FINEST:
            level *= 2
        fine = self._plain(Level(self.medium, level), volleys)
        best, origin = fine.times, self.comm.min(fine.seeds.min(initial=np.inf))
        while True:
            level *= 2
            coarse, fine = fine, self._plain(Level(self.medium, level), volleys)
            earlier, best = best, self._extrapolated(coarse, fine)
            changes = _difference(fine.level.lattice.coarsened(best, coarse.level.lattice), earlier)
            parts = changes, np.abs(changes), _difference(earlier, origin) + self.medium.lags[:, None]
            net, gross, travel = self.comm.sum(
                np.array([tiles.part.volumes[tiles.numbers] @ p.sum(axis=1) for p in parts])
            )
            self.error = float(np.copysign(gross / travel, net))
            if abs(self.error) < TOLERANCE or level == _FINEST or count * (2 * level) ** d > _MOST_SIMPLICES:
                return coarse, fine

    def _extrapolated(self, coarse: Plain, fine: Plain, delays: Floats | float = 0.0) -> Floats:
        own, other = fine.level.lattice, coarse.level.lattice
        changes = other.refined(_difference(own.coarsened(fine.times, other), coarse.times) + delays, own)
        earliest = self.comm.min(fine.seeds.min(initial=np.inf))
        return np.where(fine.stimulated, fine.times, np.maximum(fine.times + changes, earliest))

    def _corrected(self, coarse: Plain, fine: Plain) -> Floats:
        delays = _difference(coarse.level.slowed(coarse.seeds, coarse.times, coarse.stimulated), coarse.times)
        return self._without_lag(self._extrapolated(coarse, fine, delays), fine.seeds, fine.stimulated)

    def _without_lag(self, times: Floats, seeds: Floats, stimulated: Bools) -> Floats:
        """Stimulated cells fire at their own time."""
        return np.where(stimulated, np.minimum(times, seeds - self.medium.lags[:, None]), times)

    def _following(self, volleys: Sequence[Volley], ready: Floats) -> Floats:
        """A later wave, which fires no node before that is `ready`."""
        (coarse, fine), start, last = self._levels, volleys[0].start, self.waves[-1]
        seeds, stimulated = self._seeds(fine, volleys)
        if self.comm.any(((seeds < last) & (last < np.inf)).any()):
            message = (
                f"the stimulus at t = {start:g} lies ahead of an earlier beat's wave, and SCHEME eikonal cannot let "
                "two beats collide. Give it after that wave has passed, or use SCHEME cn"
            )
            raise on_all_ranks(InputError(message))
        if not self.comm.any((seeds < ready).any()):
            times = self._corrected(self._plain(coarse, volleys), self._plain(fine, volleys))
            if not self.comm.any((times < ready).any()):
                return times
        seeds = np.where(seeds < ready, np.inf, seeds)
        times = self._without_lag(fine.arrivals(seeds, ready), seeds, stimulated)
        self.monitor.notice(
            f"The wave from t = {start:g} meets refractory tissue. SCHEME eikonal blocks it there, but knows neither "
            "slow conduction nor re-entry, so its times are rough. Use SCHEME cn for those"
            if self.comm.any(np.isfinite(times).any())
            else f"The stimulus at t = {start:g} captures nothing: the tissue there is still refractory. Give it later"
        )
        return times


def _difference(times: Floats, others: Floats) -> Floats:
    """0 where either never comes."""
    return np.subtract(times, others, out=np.zeros_like(times), where=np.isfinite(times) & np.isfinite(others))
