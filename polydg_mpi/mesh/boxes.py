"""The voxels of an image as tiles, and their halves, quarters and so on. They have whole-number places, and no nodes.

Facet 2a lies at the lower end of the grid's axis a, and facet 2a + 1 at its upper end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh import box_kernels
from polydg_mpi.mesh.simplices import SLACK
from polydg_mpi.mesh.tiling import Facets, Links, Tiling

RINGS = {1: [0, 1], 2: [0, 2, 3, 1], 3: [0, 4, 6, 2, 1, 5, 7, 3]}
"""By dimension, a box's corners in the order of mesh files: round the base, and then round the top."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The place s, in voxels from the corner of the first, lies at x = origin + s @ edges.

    Attributes:
        shape: the voxels along each of the grid's axes.
        origin, edges: (axis,) and (grid axis, axis).
        image: what it takes to write an image on this grid.
        ends: (2, grid axis) the places of the two sides that are joined along each axis; 0 and 0 where none are.
    """

    shape: tuple[int, ...]
    origin: Floats
    edges: Floats
    image: Any = None
    ends: Ints | None = None

    @cached_property
    def inverse(self) -> Floats:
        """(grid axis, axis) ∇s."""
        return np.linalg.inv(self.edges).T

    @cached_property
    def volume(self) -> float:
        """That of a voxel. The triple product is exact for spacings such as 2, where an LU factorisation is not."""
        e = self.edges
        return abs(float(e[0, 0] * e[1, 1] - e[0, 1] * e[1, 0] if len(e) == 2 else np.cross(e[0], e[1]) @ e[2]))

    @property
    def deepest(self) -> int:
        """How often a voxel can be halved, with places of 32 bits."""
        return 30 - max(self.shape).bit_length()


@cache
def corner_steps(dimension: int) -> Ints:
    """(corner, axis) the corners of the unit box, in the order of binary numbers."""
    return np.array([*product((0, 1), repeat=dimension)])


@dataclass(frozen=True, eq=False)
class Boxes(Tiling):
    """`places` is (box, d + 1), int32: the lower corner in units of the box's own size, and then its level.

    A box of level n is a voxel that is halved n times along each axis.
    """

    grid: Grid
    places: Ints

    @property
    def dimension(self) -> int:
        return len(self.grid.shape)

    @property
    def sides(self) -> int:
        return 2 * self.dimension

    @cached_property
    def sizes(self) -> Floats:
        """(box,) edges, in voxels."""
        return np.ldexp(1.0, -self.places[:, -1])

    @cached_property
    def volumes(self) -> Floats:
        return self.grid.volume * self.sizes**self.dimension

    def __len__(self) -> int:
        return len(self.places)

    def voxels(self, tiles: Ints | slice) -> Ints:
        """(box,) the flat index, in the image, of the voxel that each lies in."""
        places = self.places[tiles]
        return np.ravel_multi_index(tuple(places[:, :-1].T >> places[:, -1]), self.grid.shape)

    def at(self, tiles: Ints | slice, steps: Floats) -> Floats:
        """(axis, box, point) the positions of (point, grid axis) or (box, point, grid axis) places in the unit box."""
        in_grid = (self.places[tiles, None, :-1] + steps) * self.sizes[tiles, None, None]
        flat = self.grid.edges.T @ in_grid.reshape(-1, self.dimension).T + self.grid.origin[:, None]
        return flat.reshape(self.dimension, *in_grid.shape[:2])

    def corners(self, tiles: Ints) -> Floats:
        return self.at(tiles, corner_steps(self.dimension))

    def centres(self, tiles: Ints | slice) -> Floats:
        return (self.places[tiles, :-1] + 0.5) * self.sizes[tiles, None] @ self.grid.edges + self.grid.origin

    def centroids(self, groups: Ints, volumes: Floats) -> Floats:
        own, out = slice(len(groups)), np.zeros((len(volumes), 3))
        for axis, centres in enumerate(self.centres(own).T):
            out[:, axis] = np.bincount(groups, centres * self.volumes[own], len(volumes)) / volumes
        return out

    def bounds(self, starts: Ints) -> Floats:
        return self.extents(starts, self.grid.edges.T) + self.grid.origin

    def extents(self, starts: Ints, directions: Floats) -> Floats:
        """(2, group, direction) the least and the greatest of v·s in each group, for (direction, grid axis) v."""
        return box_kernels.extents(self.places, self.sizes, starts, np.ascontiguousarray(directions))

    def facets(self, facets: Ints) -> Facets:
        tiles, sides = np.divmod(facets, self.sides)
        steps, normals, areas = self._reference_facets
        measures = areas[sides] * self.sizes[tiles] ** (self.dimension - 1)
        return Facets(self.at(tiles, steps[sides]), normals.take(sides, axis=1), measures)

    def facet_measures(self, facets: Ints) -> Floats:
        tiles, sides = np.divmod(facets, self.sides)
        return self._reference_facets[2][sides] * self.sizes[tiles] ** (self.dimension - 1)

    def between(self, facets: Ints) -> Facets:
        sizes = self.sizes[facets // self.sides]
        is_larger = sizes[0] > sizes[1]
        found = self.facets(np.where(is_larger, facets[1], facets[0]))
        if self.grid.ends is not None:
            found.corners[:] -= (self.periods(facets) * is_larger)[:, :, None]
        return found._replace(normals=np.where(is_larger, -found.normals, found.normals))

    def measures_between(self, facets: Ints) -> Floats:
        return np.minimum(*map(self.facet_measures, facets))

    def periods(self, facets: Ints) -> Floats:
        (tiles, sides), axes = np.divmod(facets, self.sides), facets[0] % self.sides // 2
        planes = (self.places[tiles, axes] + sides % 2) * self.sizes[tiles]
        return (planes[1] - planes[0]) * self.grid.edges[axes].T

    @cached_property
    def _reference_facets(self) -> tuple[Floats, Floats, Floats]:
        """A voxel's (side, corner, grid axis) corners, (axis, side) normals and (side,) areas."""
        d, slopes = self.dimension, self.grid.inverse
        steps = np.array([np.insert(corner_steps(d - 1), axis, end, axis=1) for axis in range(d) for end in (0, 1)])
        lengths = np.linalg.norm(slopes, axis=1).repeat(2)
        return (
            steps.astype(float),
            slopes.repeat(2, axis=0).T * np.tile([-1, 1], d) / lengths,
            self.grid.volume * lengths,
        )

    def links(self) -> Links:
        ends = np.zeros((2, self.dimension), np.int64) if self.grid.ends is None else self.grid.ends
        twins, larger = box_kernels.match(self.places, box_kernels.hash_table(self.places), ends)
        smaller = np.flatnonzero(larger >= 0)
        return Links(twins, np.array([smaller, larger[smaller]], np.int64))

    def holders(self, points: Floats, ids: Ints, bounds: Floats) -> Ints:
        d, places = self.dimension, self.places[: len(ids)]
        in_grid = np.nan_to_num((points - self.grid.origin) @ self.grid.inverse.T, nan=-1).clip(
            -1, max(self.grid.shape) + 1
        )
        table, found, ids = (
            box_kernels.hash_table(places),
            np.full(len(points), -1),
            np.append(ids, np.iinfo(np.int32).max),
        )
        for level, nudge in product(np.unique(places[:, -1]).tolist(), SLACK * (2 * corner_steps(d) - 1)):
            wanted = np.full((len(points), d + 1), level, np.int32)
            wanted[:, :d] = np.floor(in_grid * 2**level + nudge)
            boxes = box_kernels.find_all(places, table, wanted)
            found = np.where(ids[boxes] < ids[found], boxes, found)
        return found

    def take(self, tiles: Ints) -> "Boxes":
        return Boxes(self.grid, self.places.take(tiles, axis=0))

    def joined(self, others: Sequence["Boxes"]) -> "Boxes":
        return Boxes(self.grid, np.concatenate([share.places for share in (self, *others)]))

    def nodes(self) -> tuple[Floats, Ints]:
        """The (node, axis) corners of boxes of one level, and each box's (box, corner) nodes."""
        points, _, corners = self.lattice(np.arange(len(self)), np.array([0, len(self)]), np.ones(1, np.int64))
        return points.T, corners

    def lattice(self, tiles: Ints, starts: Ints, cuts: Ints) -> tuple[Floats, Ints, Ints]:
        """The nodes of groups of boxes of one level, each box cut into (group,) `cuts` along each axis.

        Group g is tiles[starts[g]:starts[g + 1]], and has nodes of its own. Returns their (axis, node) positions, a
        (node,) box that each lies in, and the (cell, corner) nodes of the small boxes, box after box.
        """
        in_grid, holders, cells = box_kernels.lattice(self.places[tiles], starts, cuts)
        return self.grid.edges.T @ in_grid.T + self.grid.origin[:, None], tiles[holders], cells

    def bricks(self, twins: Ints, labels: Ints, longest: int) -> tuple[Ints, Ints]:
        """Larger boxes that the leading ones fill, each of one (box,) label, with at most `longest` along an axis.

        Returns the (brick,) box at each one's lower corner, ascending, and its (brick, grid axis) lengths in boxes.
        """
        return box_kernels.bricks(twins, labels, longest)

    def halved(self, chosen: Ints) -> tuple["Boxes", Ints, Ints]:
        """With 2^d children in place of each chosen box; and each new box's (box,) parent and corner of it, or −1."""
        counts, steps = np.ones(len(self), np.int64), corner_steps(self.dimension)
        counts[chosen] = len(steps)
        parents = np.repeat(np.arange(len(self)), counts)
        corners = np.where(counts[parents] > 1, np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents], -1)
        places, new = self.places.take(parents, axis=0), corners >= 0
        places[new, :-1] = 2 * places[new, :-1] + steps[corners[new]]
        places[new, -1] += 1
        return Boxes(self.grid, places), parents, corners
