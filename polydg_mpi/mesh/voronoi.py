"""Centroidal Voronoi cells of a box. Seeds are mirrored in the box's sides, which makes those sides faces."""

from itertools import chain, product
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.cleaning import lowest_nearby
from polydg_mpi.mesh.kinds import AnyBlock, Block, Polyhedra, TaggedFaces, by_size, next_corners, without_repeats

# By dimension: Lloyd's steps, and the share of a cell's width below which an edge collapses. In 3D that bends faces.
_STEPS = {2: 40, 3: 12}
_SHORTEST = {2: 2e-2, 3: 1e-10}
_OVERSHOOT = 1.7  # over-relaxation saves about half of the steps


class _Diagram(NamedTuple):
    """(vertex, axis) `vertices`, and each cell's faces: (face,) `sizes`, their `nodes` joined, their (face,) `cells`,
    and the (face,) `sides` of the box that they lie on, as 2 · axis + end, or -1."""

    vertices: Floats
    sizes: Ints
    nodes: Ints
    cells: Ints
    sides: Ints


def voronoi_cells(
    count: int, low: Floats, high: Floats, side_tags: Ints, seed: int, sites: Floats | None = None
) -> CellMesh:
    """`count` cells between (axis,) corners, with (axis, end) tags on the sides; centroidal, or of the given sites."""
    dimension = len(low)
    width = np.prod(high - low) ** (1 / dimension) / count ** (1 / dimension)
    extents = (high - low) / width  # in these units a cell has the volume 1
    seeds = np.random.default_rng(seed).random((count, dimension)) * extents if sites is None else (sites - low) / width
    for step in range(_STEPS[dimension] if sites is None else 0):
        centroids = _centroids(_diagram(seeds, extents), seeds)
        further = seeds + _OVERSHOOT * (centroids - seeds)
        allowed = ((further > 0) & (further < extents)).all(axis=1) & (step < _STEPS[dimension] - 2)
        seeds = np.where(allowed[:, None], further, centroids)
    seeds = seeds[np.lexsort(np.floor(seeds).T)]  # neighbours get nearby numbers
    diagram = _without_short_edges(_diagram(seeds, extents), extents)
    outer = np.flatnonzero(diagram.sides >= 0)
    outer_nodes = diagram.nodes[ranges(offsets(diagram.sizes)[outer], diagram.sizes[outer])]
    faces = tuple(
        TaggedFaces(nodes, side_tags.ravel()[diagram.sides[outer[rows]]])
        for rows, nodes in by_size(diagram.sizes[outer], outer_nodes)
    )
    shares = diagram.vertices / extents
    points = low * (1 - shares) + high * shares
    return CellMesh(points, _blocks(diagram, seeds), np.ones(count, np.int64), faces, source="the Voronoi box")


def _diagram(seeds: Floats, extents: Floats, reach: float = 2.0) -> _Diagram:
    """The cells of (seed, axis) points. Only seeds within `reach` of a side are mirrored, if that is enough."""
    from scipy.spatial import Voronoi

    count, dimension = seeds.shape
    far = extents / 2 + 2 * extents.max() * np.array(list(product((-1, 1), repeat=dimension)))  # bounds all cells
    points, sides = [seeds, far], [np.full(count + len(far), -1)]
    for axis, end in product(range(dimension), (0, 1)):
        images = seeds[np.abs(seeds[:, axis] - end * extents[axis]) < reach]
        images[:, axis] = 2 * end * extents[axis] - images[:, axis]
        points.append(images)
        sides.append(np.full(len(images), 2 * axis + end))
    found = Voronoi(np.concatenate(points))
    sizes = np.fromiter(map(len, found.ridge_vertices), np.int64)
    nodes = np.fromiter(chain.from_iterable(found.ridge_vertices), np.int64)
    owners = found.ridge_points.ravel()
    halves = np.flatnonzero(owners < count)
    halves = halves[np.argsort(owners[halves], kind="stable")]
    ridges = halves // 2
    used, nodes = np.unique(nodes[ranges(offsets(sizes)[ridges], sizes[ridges])], return_inverse=True)
    vertices = found.vertices[used]
    if reach < extents.max() and (np.abs(vertices - extents / 2) > extents / 2 + 1e-7).any():
        return _diagram(seeds, extents, 2 * reach)
    return _Diagram(vertices, sizes[ridges], nodes, owners[halves], np.concatenate(sides)[owners[halves ^ 1]])


def _centroids(diagram: _Diagram, seeds: Floats) -> Floats:
    """(cell, axis) centroids, from the simplices between each seed and its faces."""
    vertices, sizes, nodes, cells, _ = diagram
    if seeds.shape[1] == 2:
        bases = nodes.reshape(-1, 2)
    else:
        bases = np.column_stack([np.repeat(nodes[offsets(sizes)[:-1]], sizes), nodes, nodes[next_corners(sizes)]])
        cells = np.repeat(cells, sizes)
    edges = vertices[bases] - seeds[cells, None]
    volumes, shifts = np.abs(np.linalg.det(edges)), edges.sum(axis=1) / (seeds.shape[1] + 1)
    moments = np.column_stack([np.bincount(cells, volumes * shift) for shift in shifts.T])
    return seeds + moments / np.bincount(cells, volumes)[:, None]


def _without_short_edges(diagram: _Diagram, extents: Floats) -> _Diagram:
    """Close vertices become one, which lies exactly on each side that any of them lay on."""
    dimension = len(extents)
    leaders = lowest_nearby(diagram.vertices, _SHORTEST[dimension] * min(1, extents.min()))
    kept, numbers = np.unique(leaders, return_inverse=True)
    vertices, nodes = diagram.vertices[kept], numbers[diagram.nodes].astype(np.int32)
    sides = np.repeat(diagram.sides, diagram.sizes)
    axes, ends = np.divmod(sides[sides >= 0], 2)
    vertices[nodes[sides >= 0], axes] = ends * extents[axes]
    sizes, nodes = without_repeats(diagram.sizes, nodes)
    proper = sizes >= dimension
    return _Diagram(
        vertices, sizes[proper], nodes[np.repeat(proper, sizes)], diagram.cells[proper], diagram.sides[proper]
    )


def _blocks(diagram: _Diagram, seeds: Floats) -> tuple[AnyBlock, ...]:
    if seeds.shape[1] == 3:
        return (Polyhedra(np.bincount(diagram.cells), diagram.sizes, diagram.nodes, np.arange(len(seeds))),)
    n_vertices = len(diagram.vertices)
    cells, nodes = np.divmod(
        np.unique(np.repeat(diagram.cells.astype(np.int64), 2) * n_vertices + diagram.nodes), n_vertices
    )
    x, y = (diagram.vertices[nodes] - seeds[cells]).T
    rings = nodes[np.lexsort((np.arctan2(y, x), cells))].astype(np.int32)
    return tuple(Block("polygon", table, rows) for rows, table in by_size(np.bincount(cells), rings))
