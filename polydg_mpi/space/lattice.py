"""The points and small simplices on which a solution is shown."""

from functools import cache
from itertools import permutations, product

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges, slices
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import Patches, point_patches
from polydg_mpi.space.space import Space

MOST_CELLS = 2_000_000  # subdivision stops short of this many in all


class Lattice:
    """The mesh's simplices, subdivided where an element has too few to show its degree. Making it is collective.

    Attributes:
        points: (axis, point), in order of element; no point is shared between elements.
        starts: (element + 1,) the first point of each element.
        simplices: (point,) a simplex that each point lies in.
        cells: (cell, corner) points.
        parents: (cell,) the simplex that each is a part of.
    """

    def __init__(self, space: Space, degrees: Ints) -> None:
        self.space, part, d = space, space.part, space.dimension
        counts = np.diff(part.starts)
        levels = np.ceil(degrees / np.maximum(counts / (2 if d == 2 else 6), 1) ** (1 / d) - 0.25).astype(int)
        levels, cap = np.maximum(levels, 1), space.max_degree
        while cap > 1 and part.comm.sum(counts @ np.minimum(levels, cap) ** d) > MOST_CELLS:
            cap -= 1
        levels = np.minimum(levels, cap)[part.element_of[: part.n_simplices]]
        pieces = [self._corners(np.flatnonzero(levels == 1))]
        pieces += [self._divided(np.flatnonzero(levels == level), level) for level in np.unique(levels[levels > 1])]
        for piece, first in zip(pieces, offsets(np.array([len(piece[1]) for piece in pieces]))):
            piece[2][:] += first
        points, simplices, self.cells, self.parents = (
            pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces))
        )
        elements = part.element_of[simplices]
        if len(pieces) > 1:
            order = np.argsort(elements, kind="stable")
            points, simplices, self.cells = points[order], simplices[order], np.argsort(order)[self.cells]
        self.points, self.simplices = np.ascontiguousarray(points.T), simplices
        self.starts = offsets(np.bincount(elements, minlength=part.n_elements))

    def _corners(self, chosen: Ints) -> tuple[Floats, Ints, Ints, Ints]:
        part, width = self.space.part, self.space.dimension + 1
        nodes = part.simplices[chosen].ravel()
        first = cells = np.arange(len(nodes))
        if not self.space.simplicial:
            keys = np.repeat(part.element_of[chosen].astype(np.int64), width) * len(part.points) + nodes
            _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        return part.points[nodes[first]], chosen[first // width], cells.reshape(-1, width).astype(np.int32), chosen

    def _divided(self, chosen: Ints, level: int) -> tuple[Floats, Ints, Ints, Ints]:
        part, d = self.space.part, self.space.dimension
        weights, cells = _subdivision(d, int(level))
        points = (weights @ part.points[part.simplices[chosen]]).reshape(-1, d)
        numbered = (np.arange(len(chosen))[:, None, None] * len(weights) + cells).reshape(-1, d + 1)
        return points, np.repeat(chosen, len(weights)), numbered, np.repeat(chosen, len(cells))

    @property
    def patches(self) -> Patches:
        return point_patches(self.space.part, self.simplices, self.points)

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
        out = np.empty(space.part.n_elements)
        for elements in np.array_split(np.arange(len(out)), self.points.shape[1] * space.size // 1_000_000 + 1):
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
