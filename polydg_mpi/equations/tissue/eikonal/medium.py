"""The eikonal equation on one lattice of the tiles:

    c² ∇T · D ∇T = 1,    D = Σ/(χ C_m),

where c is the speed of the cell model's plane wave for a diffusivity of 1. The root solves it for all ranks.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, slices
from polydg_mpi.equations.tissue.eikonal.marching import Network
from polydg_mpi.equations.tissue.eikonal.tiles import Tiles
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.tags import per_material
from polydg_mpi.terms.coefficients import semi_definite

_LEAST_SHARE = 1e-8  # of the trace, that any direction conducts


class Medium:
    """`speeds` has c, and `capacities` χ C_m, by material.

    `lags` (tile,) is 1/c²: a front of curvature κ is slower by the share κ/c², with lengths measured as times.
    """

    def __init__(
        self, tiles: Tiles, conductivity: Field, speeds: Mapping[int, float], capacities: Mapping[int, float]
    ) -> None:
        self.tiles, self.conductivity = tiles, conductivity
        self.lags = per_material(speeds, tiles.materials) ** -2.0
        self._factors = self.lags * per_material(capacities, tiles.materials)

    def metrics(self, rows: Ints, places: Floats) -> Floats:
        """(tile, point, axis, axis) M at (point, axis) places ξ: a step δξ takes the time √(δξ·M δξ).

        It is NaN where nothing conducts.
        """
        d, edges = places.shape[1], self.tiles.edges[rows, None]
        tensors = semi_definite(self.conductivity, self.tiles.samples(rows, places), 0.0)[..., 0]
        traces = np.trace(tensors)[:, None, None]
        inverses = np.linalg.inv(
            tensors.transpose(2, 0, 1) + np.where(traces > 0, _LEAST_SHARE * traces, 1) * np.eye(d)
        )
        inverses = np.where(traces > 0, inverses, np.nan).reshape(len(rows), len(places), d, d)
        return edges @ inverses @ edges.swapaxes(2, 3) * self._factors[rows, None, None, None]


class Level:
    """The medium on one `lattice`. Times are tables, with inf for never. All is collective."""

    def __init__(self, medium: Medium, level: int) -> None:
        self.medium, self.lattice = medium, medium.tiles.subdivision(level)
        tiles, part, simplices = medium.tiles, medium.tiles.part, self.lattice.simplices
        self.comm, ids = part.comm, part.comm.gather(part.tile_ids[tiles.numbers])
        if self.comm.is_root:  # the tiles' global order makes the result the same on any ranks
            self._order, self._starts = np.argsort(np.concatenate(ids)), offsets(np.array([len(own) for own in ids]))
        with self.comm.together():
            squares = self._squares()
        keys, squares = self._gathered(tiles.keys(self.lattice)), self._gathered(squares)
        self._volumes, self._lags = self._gathered(part.volumes[tiles.numbers]), self._gathered(medium.lags)
        if self.comm.is_root:
            _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
            self._nodes = np.argsort(np.argsort(first)).astype(np.int32)[numbers].reshape(keys.shape)
            nodes = np.ascontiguousarray(self._nodes[:, simplices].reshape(-1, simplices.shape[1]))
            self._network = Network(nodes, squares.reshape(len(nodes), -1))

    def arrivals(self, seeds: Floats, ready: Floats | None = None) -> Floats:
        """The first arrivals from the seeds, at nodes that are `ready` by then."""
        seeds, ready = self._at_nodes(seeds, np.minimum), ready if ready is None else self._at_nodes(ready, np.maximum)
        if not self.comm.is_root:
            return self._scattered(seeds)
        return self._scattered(self._network.arrivals(seeds, np.full(len(seeds), -np.inf) if ready is None else ready))

    def slowed(self, seeds: Floats, times: Floats, stimulated: Bools) -> Floats:
        """The arrivals if the fronts of the `times` are slower where they are convex, outside the stimulated nodes.

        This is one step from the eikonal towards the eikonal–diffusion equation, c √(∇T·D∇T) = 1 + ∇·(D∇T) (Colli
        Franzone, Guerri and Rovida, J. Math. Biol. 28, 1990).
        """
        seeds, times = self._at_nodes(seeds, np.minimum), self._at_nodes(times, np.minimum)
        skipped, each = self._at_nodes(1.0 * stimulated, np.maximum) > 0, len(self.lattice.simplices)
        if self.comm.is_root:
            shares = self._lags.repeat(each) * self._network.curvatures(times, self._volumes.repeat(each), skipped)
            times = self._network.arrivals(seeds, np.full(len(seeds), -np.inf), 1 + shares.clip(0, 1))
        return self._scattered(times)

    def _squares(self) -> Floats:
        """(tile, simplex, edge) the squared times along the edges."""
        corners, count = self.lattice.places[self.lattice.simplices], len(self.medium.tiles)
        first, second = np.transpose([*combinations(range(corners.shape[1]), 2)])
        edges, centres = corners[:, second] - corners[:, first], corners.mean(axis=1)
        products, out = edges[..., None] * edges[:, :, None], np.empty((count, *edges.shape[:2]))
        for rows in slices(count, 100_000 // len(centres)):
            chosen = np.arange(rows.start, rows.stop)
            if self.medium.conductivity.varies_in_cells:
                out[rows] = np.einsum("tsab,seab->tse", self.medium.metrics(chosen, centres), products)
            else:
                out[rows] = np.tensordot(self.medium.metrics(chosen, centres[:1])[:, 0], products, ([1, 2], [2, 3]))
        return np.nan_to_num(out, copy=False, nan=np.inf)

    def _gathered(self, values: Floats) -> Floats:
        """All ranks' (tile, ...) values on the root, and none elsewhere."""
        shares = self.comm.gather(values)
        return np.concatenate(shares)[self._order] if self.comm.is_root else values[:0]

    def _at_nodes(self, table: Floats, pick: np.ufunc) -> Floats:
        table = self._gathered(table).ravel()
        if not self.comm.is_root:
            return table
        values = np.empty(self._network.size)
        values[self._nodes.ravel()] = table
        pick.at(values, self._nodes.ravel(), table)
        return values

    def _scattered(self, values: Floats) -> Floats:
        tables = np.split(values[self._nodes[np.argsort(self._order)]], self._starts[1:-1]) if self.comm.is_root else []
        return self.comm.exchange(dict(enumerate(tables)))[0]
