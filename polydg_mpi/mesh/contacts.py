"""Finds boundary facets that lie on other boundary facets: hanging nodes, cracks, and faces that do not match."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges
from polydg_mpi.mesh.cells import whole_faces
from polydg_mpi.mesh.faces import BOUNDARY, connected_pieces, facet_corners, facet_nodes
from polydg_mpi.mesh.kinds import find_rows, row_ids
from polydg_mpi.mesh.model import AnyMesh, Mesh

TOLERANCE = 1e-5
"""A point is on a facet if it is within this share of the facet's width; single precision stays inside it."""

_NEAR = 0.05  # of an edge's length: how far from its middle a curved or rounded mesh may put a hanging node
_REACH = 0.2  # of a facet's width: the widest sliver or overlap that the faceting of a curved surface leaves
_CREASE = 0.45  # the cosine of the largest turn between two facets of a smooth surface; a hexagon's is 0.5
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


def boundary_faces(mesh: AnyMesh) -> tuple[Ints, Ints, Ints]:
    """(facet,) numbers, the same as rows of `tagged_facets`, and the (facet,) cell's face that each is a part of."""
    if not isinstance(mesh, Mesh):
        numbers = np.flatnonzero(mesh.twins.ravel() == BOUNDARY)
        return numbers, numbers, np.arange(len(numbers))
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


def unjoined_parts(mesh: Mesh, contacts: Contacts) -> tuple[bool, Ints]:
    """Whether separate pieces meet at facets that do not match, and the (facet,) rows where they do so on a curve."""
    pieces = connected_pieces(mesh.twins, np.zeros(len(mesh.simplices), np.int64))
    if not pieces.any():
        return False, np.empty(0, np.int64)
    numbers = np.flatnonzero(mesh.twins.ravel() == BOUNDARY)
    pieces = pieces[numbers // (mesh.dimension + 1)]
    unequal = ~contacts.cracked | np.isin(contacts.touched, contacts.hosts)
    flat = (unequal & (pieces[contacts.touching] != pieces[contacts.touched])).any()
    curved = _curved_contacts(mesh, numbers, contacts.facets, pieces)
    curved = np.setdiff1d(curved, contacts.touching)
    return bool(flat or len(curved)), curved


def _curved_contacts(mesh: Mesh, numbers: Ints, facets: Ints, pieces: Ints) -> Ints:
    """(facet,) rows whose centre faces another piece, and lies just inside it or within the faceting error of it."""
    corners = mesh.points.take(facets.T, axis=0)
    centres, low, high = corners.mean(axis=0), corners.min(axis=0), corners.max(axis=0)
    reach, main = _REACH * np.linalg.norm(high - low, axis=1), pieces == np.bincount(pieces).argmax()
    # Most facets are of one piece, and matter only in the cells of a grid that lie next to the other pieces.
    minor, extents = np.flatnonzero(~main), (1 + 1 / _REACH) * reach
    spacing = max(extents[minor].max(), np.quantile(extents, 0.9), 1e-6 * np.ptp(centres))
    strides = 1 << 21 * np.arange(mesh.dimension)
    keys = ((centres - centres.min()) / spacing).astype(np.int64) @ strides
    shifts = np.array(list(product((-1, 0, 1), repeat=mesh.dimension))) @ strides
    major = np.flatnonzero(main & ((extents > spacing) | np.isin(keys, np.unique(keys[minor])[:, None] + shifts)))
    pairs = [np.empty((2, 0), np.int64)]
    for probes, hosts in ((minor, np.append(minor, major)), (major, minor)):
        margins = reach[hosts, None]
        for near, rows in _points_in_boxes(centres[probes], low[hosts] - margins, high[hosts] + margins):
            pairs.append(np.array([probes[near], hosts[rows]])[:, pieces[probes[near]] != pieces[hosts[rows]]])
    near, rows = np.hstack(pairs)
    own, other = (_outward_normals(mesh, numbers[side], mesh.points[facets[side]]) for side in (near, rows))
    gaps = ((centres[near] - centres[rows]) * other).sum(axis=1)
    facing = ((own * other).sum(axis=1) < -0.8) & (np.abs(gaps) <= reach[rows])
    near, rows, gaps = near[facing], rows[facing], gaps[facing]
    spans = (corners[1:, rows] - corners[0, rows]).swapaxes(0, 1)
    local = np.linalg.solve(spans @ spans.swapaxes(1, 2), spans @ (centres[near] - corners[0, rows])[:, :, None])[
        ..., 0
    ]
    over = (local.min(axis=1) >= -TOLERANCE) & (local.sum(axis=1) <= 1 + TOLERANCE)
    near, rows, gaps = near[over], rows[over], gaps[over]
    if len(near) == 0:
        return near
    touched = np.zeros(len(mesh.points), bool)
    touched[facets[near]] = touched[facets[rows]] = True
    around, (bulges, sags) = np.flatnonzero(touched[facets].any(axis=1)), np.zeros((2, len(facets)))
    bulges[around], sags[around] = _faceting_errors(mesh, numbers[around], facets[around], pieces[around])
    # Two round bodies that touch both bulge, where the two sides of one surface bend alike.
    round_bodies = (bulges[near] > sags[near] / 2) & (bulges[rows] > sags[rows] / 2)
    meet = (np.abs(gaps) > TOLERANCE * reach[rows]) & (gaps <= np.where(round_bodies, 0, sags[near] + sags[rows]))
    near, rows = near[meet], rows[meet]
    # A stray cell that hangs on an edge makes a narrow wedge with a facet or two, which is no surface.
    couples = np.minimum(pieces[near], pieces[rows]) * len(mesh.simplices) + np.maximum(pieces[near], pieces[rows])
    _, couple, counts = np.unique(couples, return_inverse=True, return_counts=True)
    return np.unique(near[counts[couple] >= 2 * mesh.dimension - 1])


def _faceting_errors(mesh: Mesh, numbers: Ints, facets: Ints, pieces: Ints) -> tuple[Floats, Floats]:
    """(facet,) about how far a smooth surface through the nodes lies outside each facet, and how far from it at most.

    An arc that turns by θ over a chord h lies θh/8 from it. That is summed over the facet's smooth neighbours.
    """
    d, corners = mesh.dimension, mesh.points[facets]
    normals = _outward_normals(mesh, numbers, corners)
    ridges = facets[:, facet_corners(d - 1)].reshape(-1, d - 1)
    ids = row_ids(np.column_stack([np.repeat(pieces, d), ridges]))
    order = np.argsort(ids, kind="stable")
    shared = np.flatnonzero(np.diff(ids[order]) == 0)
    sides, others = np.append(order[shared], order[shared + 1]), np.append(order[shared + 1], order[shared])
    own, other, ends = sides // d, others // d, mesh.points[ridges[sides]]
    across, along = ends[:, 0] - mesh.points[facets.ravel()[sides]], ends[:, -1] - ends[:, 0]
    if d == 3:
        across -= along * ((across * along).sum(axis=1) / (along**2).sum(axis=1))[:, None]
    smooth = (normals[own] * normals[other]).sum(axis=1) > _CREASE
    errors = smooth * (normals[other] * across).sum(axis=1) / 8
    return np.bincount(own, errors, len(facets)), np.bincount(own, np.abs(errors), len(facets))


def _outward_normals(mesh: Mesh, numbers: Ints, corners: Floats) -> Floats:
    edges = corners[:, 1:] - corners[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if mesh.dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
    outward = corners[:, 0] - mesh.points[mesh.simplices.ravel()[numbers]]
    return normals * (np.sign((normals * outward).sum(axis=1)) / np.linalg.norm(normals, axis=1))[:, None]
