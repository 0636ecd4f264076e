"""The tiles that have cells, as images x = origin + ξ @ edges of one shape, and the lattices that subdivide it.

That shape is the unit cube for an image's boxes, and its part 1 ≥ ξ₁ ≥ … ≥ ξ_d ≥ 0 for simplices. Both fall into the
paths along the edges of smaller cubes (Freudenthal, Ann. Math. 43, 1942), so each lattice refines that of half its
level. A *table* is (tile, node): values at a lattice's nodes.
"""

from collections.abc import Collection
from functools import cached_property
from itertools import permutations

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.patches import Patches, point_patches


class Subdivision:
    """The shape with each edge cut into `level` parts. `steps` (node, axis) is level · ξ."""

    def __init__(self, dimension: int, is_box: bool, level: int) -> None:
        self.dimension, self.level = dimension, level
        steps = np.indices([level + 1] * dimension).reshape(dimension, -1).T
        self._is_box, self.steps = is_box, steps if is_box else steps[(np.diff(steps) <= 0).all(axis=1)]
        self.places = self.steps / level
        self._numbers = np.full([level + 2] * dimension, -1)
        self._numbers[tuple(self.steps.T)] = np.arange(len(self.steps))
        self._path = np.tril(np.ones((dimension + 1, dimension), np.int64), -1)

    @cached_property
    def simplices(self) -> Ints:
        """(simplex, corner) nodes."""
        paths = np.array([self._path[:, order] for order in permutations(range(self.dimension))])
        found = self._numbers[tuple((self.steps[:, None, None] + paths).reshape(-1, self.dimension).T)]
        found = found.reshape(-1, self.dimension + 1)
        return found[(found >= 0).all(axis=1)]

    def stencils(self, places: Floats) -> tuple[Ints, Floats]:
        """The (point, corner) nodes and weights that interpolate at (point, axis) places ξ."""
        scaled = self.level * (places if self._is_box else np.minimum.accumulate(places, axis=1)).clip(0, 1)
        lower = np.minimum(scaled.astype(np.int64), self.level - 1)
        order = np.argsort(lower - scaled, axis=1, kind="stable")
        shares = np.pad(np.take_along_axis(scaled - lower, order, 1), ((0, 0), (1, 1)), constant_values=(1, 0))
        corners = lower.T[:, :, None] + self._path.T[np.argsort(order, axis=1).T]
        return self._numbers[tuple(corners)], -np.diff(shares)

    def refined(self, table: Floats, finer: "Subdivision") -> Floats:
        """A finite table, interpolated to the nodes of a finer lattice."""
        nodes, weights = self.stencils(finer.places)
        return np.sum([table[:, corner] * weight for corner, weight in zip(nodes.T, weights.T)], axis=0)

    def coarsened(self, table: Floats, coarser: "Subdivision") -> Floats:
        """A table's values at the nodes of a coarser lattice."""
        return table[:, self._numbers[tuple(coarser.steps.T * (self.level // coarser.level))]]


class Tiles:
    """This rank's tiles in some materials.

    Attributes:
        numbers, materials: (tile,) their numbers in the part, and their tags.
        rows: (owned tile,) the inverse of `numbers`, or −1.
        origins, edges: (tile, axis) and (tile, ξ's axis, axis).
    """

    def __init__(self, part: Part, materials: Collection[int]) -> None:
        self.part, self.is_box, d = part, isinstance(part.tiling, Boxes), part.dimension
        self.numbers = np.flatnonzero(np.isin(part.materials[: part.n_tiles], list(materials)))
        self.materials, self.rows = part.materials[self.numbers], np.full(part.n_tiles, -1)
        self.rows[self.numbers] = np.arange(len(self.numbers))
        corners = part.tiling.corners(self.numbers).transpose(1, 2, 0)
        self.origins = corners[:, 0]
        self.edges = corners[:, 2 ** np.arange(d)[::-1]] - corners[:, :1] if self.is_box else np.diff(corners, axis=1)

    def __len__(self) -> int:
        return len(self.numbers)

    def subdivision(self, level: int) -> Subdivision:
        return Subdivision(self.part.dimension, self.is_box, level)

    def samples(self, rows: Ints, places: Floats) -> Patches:
        """The (point, axis) places ξ in each of these tiles, tile after tile, for evaluating fields."""
        points = self.origins[rows, None] + places @ self.edges[rows]
        return point_patches(self.part, self.numbers[rows].repeat(len(places)), points.reshape(-1, places.shape[1]).T)

    def places(self, rows: Ints, points: Floats) -> Floats:
        """(point, axis) the ξ of (point, axis) points, each in its own one of the (point,) tiles."""
        return np.einsum("pa,paj->pj", points - self.origins[rows], np.linalg.inv(self.edges)[rows])

    def keys(self, lattice: Subdivision) -> Ints:
        """A table of 64-bit hashes, which are equal where tiles of one piece of the mesh share a node."""
        part, tiling = self.part, self.part.tiling
        if isinstance(tiling, Boxes):
            steps = tiling.places[self.numbers, None, :-1].astype(np.int64) * lattice.level + lattice.steps
            keys = steps.astype(np.uint64) @ _scrambled(np.arange(part.dimension))
        else:
            shares = -np.diff(np.pad(lattice.steps, ((0, 0), (1, 1)), constant_values=(lattice.level, 0)))
            keys = _scrambled(part.simplices.node_ids[part.simplices.nodes[self.numbers]]) @ shares.T.astype(np.uint64)
        return keys + _scrambled(-2 - part.pieces[part.element_of[self.numbers], None].astype(np.int64))


def _scrambled(numbers: Ints) -> Ints:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed
