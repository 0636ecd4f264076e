"""Triangles or tetrahedra as tiles. Facet k lies opposite corner k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, slices
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.faces import facet_nodes, match_facets
from polydg_mpi.mesh.tiling import Facets, Links, Tiling

SLACK = 1e-6
"""How far outside a tile a point still lies in it, as a share of the tile: files often hold single precision."""


@dataclass(frozen=True, eq=False)
class Simplices(Tiling):
    """Attributes:
    points: (node, axis), in the order of the nodes' global numbers, `node_ids`.
    nodes: (simplex, corner), ascending in each row. Both sides of a facet then see its corners in one order.
    """

    points: Floats
    nodes: Ints
    node_ids: Ints

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def sides(self) -> int:
        return self.dimension + 1

    @cached_property
    def volumes(self) -> Floats:
        return np.abs(signed_volumes(self.points, self.nodes))

    @cached_property
    def coordinates(self) -> Floats:
        """(axis, node)."""
        return np.ascontiguousarray(self.points.T)

    def __len__(self) -> int:
        return len(self.nodes)

    def corners(self, tiles: Ints) -> Floats:
        return self.coordinates.take(self.nodes[tiles], axis=1)

    def centres(self, tiles: Ints | slice) -> Floats:
        return self.points.take(self.nodes[tiles].T, axis=0).mean(axis=0)

    def centroids(self, groups: Ints, volumes: Floats) -> Floats:
        return _centroids(self.points, self.nodes[: len(groups)], self.volumes, groups, volumes)

    def bounds(self, starts: Ints) -> Floats:
        nodes, firsts = self.nodes[: starts[-1]].ravel(), starts[:-1] * self.sides
        columns = (axis.take(nodes) for axis in self.coordinates)
        ends = [[pick.reduceat(column, firsts) for pick in (np.minimum, np.maximum)] for column in columns]
        return np.transpose(ends, (1, 2, 0))

    def facets(self, facets: Ints) -> Facets:
        d, corners = self.dimension, self.coordinates.take(facet_nodes(self.nodes, facets), axis=1)
        normals = _normals(corners[:, :, 1] - corners[:, :, 0], corners[:, :, -1] - corners[:, :, 0])
        outwards = corners[:, :, 0] - self.coordinates.take(self.nodes.take(facets), axis=1)
        lengths = np.sqrt((normals * normals).sum(axis=0))
        return Facets(corners, normals / np.copysign(lengths, (normals * outwards).sum(axis=0)), lengths / (d - 1))

    def facet_measures(self, facets: Ints) -> Floats:
        corners = self.coordinates.take(facet_nodes(self.nodes, facets).T, axis=1)
        normals = _normals(corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0])
        return np.sqrt(np.einsum("af,af->f", normals, normals)) / (self.dimension - 1)

    def periods(self, facets: Ints) -> Floats:
        first, second = (self.coordinates.take(facet_nodes(self.nodes, side)[:, 0], axis=1) for side in facets)
        return second - first

    def links(self) -> Links:
        return Links(match_facets(self.nodes, len(self.points)))

    def holders(self, points: Floats, ids: Ints, bounds: Floats) -> Ints:
        """The points are sorted into a uniform grid, and each simplex tests those in the grid cells that its bounding
        box meets (Ericson, 2005)."""
        lower, extent, d = bounds[0], np.ptp(bounds, axis=0), self.dimension
        shape = np.ones(3, np.int64)
        shape[:d] = int(min(len(points), 8 * len(self)) ** (1 / d)) + 1
        in_grid = [np.pad((p - lower) / extent, ((0, 0), (0, 3 - d))) * shape for p in (points, self.points)]
        places = np.clip(np.nan_to_num(in_grid[0]), 0, shape - 1).astype(np.int64)
        boxes = np.ravel_multi_index(tuple(places.T), shape.tolist())
        starts, order = offsets(np.bincount(boxes, minlength=int(shape.prod()))), np.argsort(boxes, kind="stable")
        return _search(*in_grid, self.nodes[: len(ids)], ids, shape, starts, order)

    def take(self, tiles: Ints) -> "Simplices":
        nodes, used = self.nodes.take(tiles, axis=0), np.zeros(len(self.points), bool)
        used[nodes] = True
        if used.all():
            return Simplices(self.points, nodes, self.node_ids)
        return Simplices(self.points[used], (np.cumsum(used, dtype=np.int32) - 1)[nodes], self.node_ids[used])

    def joined(self, others: Sequence["Simplices"]) -> "Simplices":
        shares = [self, *others]
        node_ids, first = np.unique(np.concatenate([share.node_ids for share in shares]), return_index=True)
        nodes = [np.searchsorted(node_ids, share.node_ids).astype(np.int32)[share.nodes] for share in shares]
        return Simplices(np.concatenate([share.points for share in shares])[first], np.concatenate(nodes), node_ids)


def _normals(u: Floats, v: Floats) -> Floats:
    """(axis, facet) at right angles to the (axis, facet) edges, of d − 1 times the facet's measure."""
    return np.array([u[1], -u[0]] if len(u) == 2 else [u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2] for k in range(3)])


def signed_volumes(points: Floats, simplices: Ints) -> Floats:
    """det[x₁ − x₀, …, x_d − x₀] / d! for (node, axis) points and (simplex, corner) nodes: (simplex,)."""
    dimension = points.shape[1]
    columns = np.ascontiguousarray(points.T)
    determinants = np.empty(len(simplices))
    for part in slices(len(simplices), 8192):
        corners = columns.take(simplices[part].T, axis=1)
        x, y, *z = corners[:, 1:] - corners[:, :1]
        if z:
            determinants[part] = sum(z[0][k] * (x[k - 2] * y[k - 1] - x[k - 1] * y[k - 2]) for k in range(3))
        else:
            determinants[part] = x[0] * y[1] - x[1] * y[0]
    return determinants / factorial(dimension)


@kernel
def _centroids(points: Floats, simplices: Ints, volumes: Floats, cell_of: Ints, totals: Floats) -> Floats:
    """(cell, 3) centroids, from (simplex,) volumes and their (cell,) totals. In 2D the last coordinate is 0."""
    count, width = simplices.shape
    centres = np.zeros((len(totals), 3))
    for s in range(count):
        share = volumes[s] / (totals[cell_of[s]] * width)
        for axis in range(width - 1):
            total = 0.0
            for corner in range(width):
                total += points[simplices[s, corner], axis]
            centres[cell_of[s], axis] += share * total
    return centres


@kernel
def _search(points: Floats, nodes: Floats, simplices: Ints, ids: Ints, shape: Ints, starts: Ints, order: Ints) -> Ints:
    """The simplex of lowest id that holds each point, or −1, as (point,).

    `points` and `nodes` have three axes, in units of the cells of a grid of this `shape`. Grid cell g has the points
    order[starts[g]:starts[g + 1]]. Barycentric coordinates come from Cramer's rule.
    """
    found, d = np.full(len(points), -1), simplices.shape[1] - 1
    edges, low, high = np.eye(3), np.zeros(3, np.int64), np.zeros(3, np.int64)
    for simplex in range(len(simplices)):
        origin = simplices[simplex, 0]
        for axis in range(d):
            least = most = nodes[origin, axis]
            for corner in range(d):
                x = nodes[simplices[simplex, corner + 1], axis]
                edges[corner, axis], least, most = x - nodes[origin, axis], min(least, x), max(most, x)
            low[axis], high[axis] = max(int(least - 1e-4), 0), min(int(most + 1e-4), shape[axis] - 1)
        for i in range(low[0], high[0] + 1):
            for j in range(low[1], high[1] + 1):
                column = (i * shape[1] + j) * shape[2]
                for point in order[starts[column + low[2]] : starts[column + high[2] + 1]]:
                    rest, inside = 1.0, True
                    for corner in range(d):
                        u, v, share, whole = (corner + 1) % 3, (corner + 2) % 3, 0.0, 0.0
                        for axis in range(3):
                            a, b = (axis + 1) % 3, (axis + 2) % 3
                            normal = edges[u, a] * edges[v, b] - edges[u, b] * edges[v, a]
                            share += normal * (points[point, axis] - nodes[origin, axis])
                            whole += normal * edges[corner, axis]
                        rest, inside = rest - share / whole, inside and share / whole >= -SLACK
                    if inside and rest >= -SLACK and (found[point] < 0 or ids[simplex] < ids[found[point]]):
                        found[point] = simplex
    return found
