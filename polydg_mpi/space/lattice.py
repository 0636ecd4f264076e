"""The points and small cells on which a solution is shown."""

from functools import cache
from itertools import permutations, product

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges, slices
from polydg_mpi.mesh.boxes import RINGS, Boxes
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import Patches, point_patches
from polydg_mpi.space.space import Space

MOST_CELLS = 2_000_000  # subdivision stops short of this many in all


class Lattice:
    """The mesh's tiles, subdivided where an element has too few to show its degree. Making it is collective.

    Attributes:
        points: (axis, point), in order of element; no point is shared between elements.
        starts: (element + 1,) the first point of each element.
        tiles: (point,) a tile that each point lies in.
        cells: (cell, corner) points of simplices, or of boxes in the order of mesh files.
        parents: (cell,) the tile that each is a part of.
    """

    def __init__(self, space: Space, degrees: Ints) -> None:
        self.space, part, d = space, space.part, space.dimension
        counts, in_a_cube = np.diff(part.starts), 1 if part.facts.grid else 2 if d == 2 else 6
        levels = np.ceil(degrees / np.maximum(counts / in_a_cube, 1) ** (1 / d) - 0.25).astype(int)
        levels, cap = np.maximum(levels, 1), space.max_degree
        while cap > 1 and part.comm.sum(counts @ np.minimum(levels, cap) ** d) > MOST_CELLS:
            cap -= 1
        levels = np.minimum(levels, cap)
        if isinstance(part.tiling, Boxes):
            tiles = np.arange(part.n_tiles)
            self.points, self.tiles, cells = part.tiling.lattice(tiles, part.starts, levels)
            self.cells, self.parents = cells[:, RINGS[d]], tiles.repeat(levels[part.element_of[tiles]] ** d)
        else:
            self.points, self.tiles, self.cells, self.parents = self._of_simplices(
                levels[part.element_of[: part.n_tiles]]
            )
        self.starts = offsets(np.bincount(part.element_of[self.tiles], minlength=part.n_elements))

    @classmethod
    def of_centres(cls, space: Space) -> "Lattice":
        """With one point in the middle of each tile, and no cells."""
        lattice, part = cls.__new__(cls), space.part
        lattice.space, lattice.starts, lattice.tiles = space, part.starts, np.arange(part.n_tiles)
        lattice.points = np.ascontiguousarray(part.tiling.centres(lattice.tiles).T)
        return lattice

    @classmethod
    def of_points(cls, space: Space, elements: Ints, points: Floats) -> "Lattice":
        """With these (axis, point) points in their ascending (point,) elements, and neither tiles nor cells."""
        lattice = cls.__new__(cls)
        lattice.space, lattice.points = space, np.ascontiguousarray(points)
        lattice.starts = offsets(np.bincount(elements, minlength=space.part.n_elements))
        return lattice

    def _of_simplices(self, levels: Ints) -> tuple[Floats, Ints, Ints, Ints]:
        """The attributes `points`, `tiles`, `cells` and `parents`, with each edge cut into (simplex,) levels."""
        pieces = [self._corners(np.flatnonzero(levels == 1))]
        pieces += [self._divided(np.flatnonzero(levels == level), level) for level in np.unique(levels[levels > 1])]
        for piece, first in zip(pieces, offsets(np.array([len(piece[1]) for piece in pieces]))):
            piece[2][:] += first
        points, simplices, cells, parents = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces))
        if len(pieces) > 1:
            order = np.argsort(self.space.part.element_of[simplices], kind="stable")
            points, simplices, cells = points[order], simplices[order], np.argsort(order)[cells]
        return np.ascontiguousarray(points.T), simplices, cells, parents

    def _corners(self, chosen: Ints) -> tuple[Floats, Ints, Ints, Ints]:
        part, width = self.space.part, self.space.dimension + 1
        nodes = part.simplices.nodes[chosen].ravel()
        first = cells = np.arange(len(nodes))
        if not self.space.simplicial:
            keys = np.repeat(part.element_of[chosen].astype(np.int64), width) * len(part.simplices.points) + nodes
            _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        return (
            part.simplices.points[nodes[first]],
            chosen[first // width],
            cells.reshape(-1, width).astype(np.int32),
            chosen,
        )

    def _divided(self, chosen: Ints, level: int) -> tuple[Floats, Ints, Ints, Ints]:
        part, d = self.space.part, self.space.dimension
        weights, cells = _subdivision(d, int(level))
        points = (weights @ part.simplices.points[part.simplices.nodes[chosen]]).reshape(-1, d)
        numbered = (np.arange(len(chosen))[:, None, None] * len(weights) + cells).reshape(-1, d + 1)
        return points, np.repeat(chosen, len(weights)), numbered, np.repeat(chosen, len(cells))

    @property
    def patches(self) -> Patches:
        return point_patches(self.space.part, self.tiles, self.points)

    def rows(self, elements: Ints) -> Ints:
        """The points of these elements."""
        return ranges(self.starts[elements], self.starts[elements + 1] - self.starts[elements])

    def values(self, u: Floats, gradient: bool = False) -> Floats:
        """(point,) values of an (element, mode) function, or its (axis, point) gradient."""
        out = np.empty((self.space.dimension if gradient else 1, self.points.shape[1]))
        for rows in slices(len(u), 8192):
            elements = np.arange(rows.start, rows.stop)
            series = self.space.series(u, elements)
            series = self.space.differentiate(series, elements) if gradient else series[:, None]
            out[:, self.starts[rows.start] : self.starts[rows.stop]] = self.sample(series, elements)
        return out if gradient else out[0]

    def largest_swings(self) -> Floats:
        """(element,) the most that √|K| (u − mean) can be at the points, for coefficients of norm 1."""
        space = self.space
        out, shown = np.zeros(space.part.n_elements), np.flatnonzero(np.diff(self.starts))
        for elements in np.array_split(shown, self.points.shape[1] * space.size // 1_000_000 + 1):
            counts: Ints = np.diff(self.starts)[elements]
            transforms = space.transforms[elements * (not space.simplicial)]
            squares = (self.sample(np.ascontiguousarray(transforms[:, 1:]), elements) ** 2).sum(axis=0)
            out[elements] = np.sqrt(np.maximum.reduceat(squares, np.cumsum(counts) - counts)) if len(elements) else 0
        return out

    def extremes(self, u: Floats, elements: Ints) -> tuple[Floats, Floats]:
        """(group,) the lowest and the highest value of an (element, mode) function, on these elements."""
        values = self.sample(self.space.series(u, elements)[:, None], elements)[0]
        firsts = offsets(self.starts[elements + 1] - self.starts[elements])[:-1]
        return np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)

    def sample(self, series: Floats, elements: Ints) -> Floats:
        """(function, point) values of (group, function, mode) series at `rows(elements)`."""
        starts, space = offsets(self.starts[elements + 1] - self.starts[elements]), self.space
        points = self.points.take(self.rows(elements), axis=1)
        return kernels.evaluate(space.polynomials.recurrence, space.frames, elements, starts, points, series)


@cache
def _subdivision(dimension: int, level: int) -> tuple[Floats, Ints]:
    """Freudenthal's: (point, corner) barycentric coordinates and (cell, corner) points.

    The simplex is level ≥ i₁ ≥ … ≥ i_d ≥ 0, and the cells are the paths along the edges of unit cubes inside it.
    """
    inside = [index for index in product(range(level + 1), repeat=dimension) if list(index) == sorted(index)[::-1]]
    numbers = {index: number for number, index in enumerate(inside)}
    steps = np.vstack([np.zeros(dimension, int), np.tril(np.ones((dimension, dimension), int))])
    paths = [np.add(index, steps[:, order]) for index in inside for order in permutations(range(dimension))]
    cells = [[numbers.get(tuple(corner), -1) for corner in path.tolist()] for path in paths]
    bounded = np.pad(np.array(inside), ((0, 0), (1, 1)), constant_values=(level, 0))
    return -np.diff(bounded, axis=1) / level, np.array([cell for cell in cells if min(cell) >= 0])
