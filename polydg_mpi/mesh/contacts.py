"""Finds boundary facets that lie on other boundary facets: hanging nodes, cracks, and faces that do not match."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges
from polydg_mpi.mesh.cells import whole_faces
from polydg_mpi.mesh.faces import BOUNDARY, facet_corners, facet_nodes
from polydg_mpi.mesh.kinds import find_rows
from polydg_mpi.mesh.model import Mesh

TOLERANCE = 1e-5
"""A point is on a facet if it is within this share of the facet's width; single precision stays inside it."""

_NEAR = 0.05  # of an edge's length: how far from its middle a curved or rounded mesh may put a hanging node
_BATCH = 1 << 18


class Contacts(NamedTuple):
    """Where a mesh's boundary meets itself.

    Attributes:
        facets: (facet, corner) nodes of the boundary facets.
        cells: (facet,) their cells.
        hanging: (pair,) nodes that lie on a facet, away from its corners.
        hosts: (pair,) those facets.
        weights: (pair, corner) barycentric coordinates of the nodes in them.
        touching: (contact,) facets whose centre lies on another cell's facet.
        touched: (contact,) those other facets.
        cracked: (contact,) whether the two have separate nodes in one place.
        gap: a distance that would merge all such nodes.
    """

    facets: Ints
    cells: Ints
    hanging: Ints
    hosts: Ints
    weights: Floats
    touching: Ints
    touched: Ints
    cracked: Bools
    gap: float


def find_contacts(mesh: Mesh) -> Contacts:
    numbers, facets = boundary_facets(mesh)
    cells = mesh.cell_of[numbers // (mesh.dimension + 1)]
    near, rows = _touching_facets(mesh, numbers, facets, cells)
    corners, others = mesh.points[facets[near]], mesh.points[facets[rows]]
    gaps = np.linalg.norm(corners[:, :, None] - others[:, None], axis=3).min(axis=2)
    widths = np.ptp(corners, axis=1).max(axis=1, keepdims=True)
    doubled = (gaps <= 10 * TOLERANCE * widths) & (facets[near][:, :, None] != facets[rows][:, None]).all(axis=2)
    gap = max(2 * gaps[doubled].max(), 1e-6 * widths.min()) if doubled.any() else 0.0
    return Contacts(facets, cells, *_hanging_nodes(mesh, facets), near, rows, doubled.any(axis=1), gap)


def boundary_facets(mesh: Mesh) -> tuple[Ints, Ints]:
    """(facet,) numbers and (facet, corner) nodes of the facets that have one side only."""
    numbers = np.flatnonzero(mesh.twins.ravel() == BOUNDARY)
    return numbers, facet_nodes(mesh.simplices, numbers)


def boundary_faces(mesh: Mesh) -> tuple[Ints, Ints, Ints]:
    """(facet,) numbers, (facet, corner) nodes, and the (facet,) face of the cells that each is a part of."""
    numbers, facets = boundary_facets(mesh)
    leaders = np.arange(len(facets))
    for _, parts in whole_faces(mesh, facets):
        leaders[parts] = parts[:, :1]
    return numbers, facets, np.unique(leaders, return_inverse=True)[1]


def points_on_facets(probes: Floats, corners: Floats) -> tuple[Ints, Ints, Floats]:
    """Pairs of (probe, axis) points and (facet, corner, axis) facets that hold them, edges included.

    Returns the (pair,) probes, the (pair,) facets and (pair, corner) barycentric coordinates.
    """
    edges = corners[:, 1:] - corners[:, :1]
    if probes.shape[1] == 2:
        normals = edges[:, 0, ::-1] * [1, -1]
        duals = np.stack([edges[:, 0], normals], axis=1) / (normals**2).sum(axis=1)[:, None, None]
    else:
        normals = np.cross(edges[:, 0], edges[:, 1])
        longest = np.sqrt((edges**2).sum(axis=2).max(axis=1, keepdims=True))
        duals = np.stack([np.cross(edges[:, 1], normals), np.cross(normals, edges[:, 0]), normals * longest], axis=1)
        duals /= (normals**2).sum(axis=1)[:, None, None]
    low, high = corners.min(axis=1), corners.max(axis=1)
    margins = 2 * TOLERANCE * (high - low).max(axis=1, keepdims=True)
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, corners.shape[1])))]
    for near, facets in _points_in_boxes(probes, low - margins, high + margins):
        local = np.einsum("pka,pa->pk", duals[facets], probes[near] - corners[facets, 0])
        weights = np.column_stack([1 - local[:, :-1].sum(axis=1), local[:, :-1]])
        on = (np.abs(local[:, -1]) <= TOLERANCE) & (weights >= -TOLERANCE).all(axis=1)
        found.append((near[on], facets[on], weights[on]))
    near, facets, weights = map(np.concatenate, zip(*found))
    return near, facets, weights


def _points_in_boxes(points: Floats, low: Floats, high: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Batches of (pair,) points and the (pair,) boxes that hold them, by one grid for each size of box."""
    dimension, origin = points.shape[1], low.min(axis=0)
    extent = (high.max(axis=0) - origin).max()
    levels = np.clip(np.floor(np.log2(extent / (high - low).max(axis=1))), 0, 19).astype(int)
    columns, lows, highs = (np.ascontiguousarray(array.T) for array in (points, low, high))
    strides = 1 << 21 * np.arange(dimension)
    for level in np.unique(levels):
        spacing, boxes = extent / 2.0**level * (1 + 1e-9), np.flatnonzero(levels == level)
        keys = ((points - origin) / spacing).astype(np.int64) @ strides
        order = np.argsort(keys)
        keys = keys[order]
        first, last = (((array[boxes] - origin) / spacing).astype(np.int64) for array in (low, high))
        # A box meets at most two grid cells along each axis, and those along the first have consecutive keys.
        for shift in product((0, 1), repeat=dimension - 1):
            cell = first + np.array([0, *shift])
            reached = np.flatnonzero((cell <= last).all(axis=1))
            wanted = cell[reached] @ strides
            starts = np.searchsorted(keys, wanted)
            counts = np.searchsorted(keys, wanted + (last - first)[reached, 0], "right") - starts
            cuts = np.flatnonzero(np.diff(offsets(counts)[:-1] // _BATCH)) + 1
            for batch in np.split(np.arange(len(reached)), cuts):
                near, box = order[ranges(starts[batch], counts[batch])], np.repeat(boxes[reached[batch]], counts[batch])
                for values, below, above in zip(columns, lows, highs):
                    inside = ((at := values[near]) >= below[box]) & (at <= above[box])
                    near, box = near[inside], box[inside]
                yield near, box


def _hanging_nodes(mesh: Mesh, facets: Ints) -> tuple[Ints, Ints, Floats]:
    nodes = np.unique(facets)
    near, rows, weights = points_on_facets(mesh.points[nodes], mesh.points[facets])
    hanging = weights.max(axis=1) < 1 - 10 * TOLERANCE
    return nodes[near[hanging]], rows[hanging], weights[hanging]


def nearly_hanging_nodes(mesh: Mesh, contacts: Contacts) -> Ints:
    """(node,) nodes just off the middle of a boundary edge, that span an empty sliver with it."""
    halves = contacts.facets[:, [(0, 1), (1, 2), (0, 2)][: 2 * mesh.dimension - 3]].reshape(-1, 2).astype(np.int64)
    keys = np.unique(halves @ [len(mesh.points), 1])
    edges, nodes = np.column_stack(np.divmod(keys, len(mesh.points))), np.setdiff1d(halves, contacts.hanging)
    ends = mesh.points[edges]
    middles, reach = ends.mean(axis=1), _NEAR * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1, keepdims=True)
    batches = _points_in_boxes(mesh.points[nodes], middles - reach, middles + reach)
    slivers = np.concatenate([np.column_stack([nodes[near], edges[rows]]) for near, rows in batches])
    for end in (1, 2):
        slivers = slivers[np.isin(np.sort(slivers[:, [0, end]], axis=1) @ [len(mesh.points), 1], keys)]
    if len(slivers):
        filled = mesh.simplices[np.isin(mesh.simplices, slivers[:, 0]).any(axis=1)]
        triangles = filled[:, facet_corners(3)].reshape(-1, 3) if mesh.dimension == 3 else filled
        slivers = slivers[find_rows(np.sort(slivers, axis=1), triangles) < 0]
    return np.unique(slivers[:, 0])


def _touching_facets(mesh: Mesh, numbers: Ints, facets: Ints, cells: Ints) -> tuple[Ints, Ints]:
    corners = mesh.points[facets]
    near, rows, _ = points_on_facets(corners.mean(axis=1), corners)
    near, rows = near[cells[near] != cells[rows]], rows[cells[near] != cells[rows]]
    if mesh.dimension == 3:  # a needle's centre is near its neighbours' edges, but it does not face them
        normals = [_outward_normals(mesh, numbers[side], corners[side]) for side in (near, rows)]
        facing = (normals[0] * normals[1]).sum(axis=1) < -0.99
        near, rows = near[facing], rows[facing]
    return near, rows


def _outward_normals(mesh: Mesh, numbers: Ints, corners: Floats) -> Floats:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    outward = corners[:, 0] - mesh.points[mesh.simplices.ravel()[numbers]]
    return normals * (np.sign((normals * outward).sum(axis=1)) / np.linalg.norm(normals, axis=1))[:, None]
