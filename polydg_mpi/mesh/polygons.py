"""Triangles of polygons, in the plane or in space. They depend on the polygon alone, not on how it is listed."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, slices
from polydg_mpi.mesh.kinds import by_size, without_repeats

# A triangle with less of its polygon's area is avoided where there is a choice: rounded coordinates bend straight
# sides by about this much. Below the second share a triangle counts as flat.
_THIN, _FLAT = 1e-4, 1e-13


def split_polygons(points: Floats, sizes: Ints, nodes: Ints) -> tuple[Ints, Ints, Bools]:
    """Cut joined rings of (ring,) sizes into size − 2 triangles each, which keep the ring's sense.

    Returns (triangle, corner) nodes, the (triangle,) ring of each, and which (ring,) are flat or cross themselves.
    Rings that collapse to an edge give no triangles and do not count as broken.
    """
    sizes, nodes = without_repeats(sizes, nodes)
    triangles, owners = [np.empty((0, 3), nodes.dtype)], [np.empty(0, np.int64)]
    broken = np.zeros(len(sizes), bool)
    for rows, rings in by_size(sizes, nodes):
        size = rings.shape[1]
        if size >= 3:
            for part in slices(len(rows), 65536 // size):
                cut, broken[rows[part]] = _split_rings(points, rings[part])
                triangles.append(cut.reshape(-1, 3))
            owners.append(np.repeat(rows, size - 2))
    return np.concatenate(triangles), np.concatenate(owners), broken


def _split_rings(points: Floats, rings: Ints) -> tuple[Ints, Bools]:
    """(ring, triangle, corner) nodes of (ring, corner) nodes, and the rings that have no such cut."""
    count, size = rings.shape
    if size == 3:
        return rings[:, None], np.zeros(count, bool)
    rows, lowest = np.arange(count), rings.argmin(axis=1)
    backwards = rings[rows, (lowest + 1) % size] > rings[rows, lowest - 1]
    rings = rings[rows[:, None], (lowest[:, None] + np.where(backwards, -1, 1)[:, None] * np.arange(size)) % size]
    # A fan from the lowest node lets convex cells be split without a centre point.
    triangles = rings[:, [(0, k, k + 1) for k in range(1, size - 1)]]
    corners = points[rings] - points[rings[:, :1]]
    fan = _cross(corners[:, 1:-1], corners[:, 2:])
    normals = fan.sum(axis=1)
    squares = (normals**2).sum(axis=1)
    broken = ~((fan * normals[:, None]).sum(axis=2) > _THIN * squares[:, None]).all(axis=1)
    for tolerance in (_THIN, _FLAT):
        pending = np.flatnonzero(broken & (squares > _FLAT**2 * (corners**2).sum(axis=(1, 2)) ** 2 / size**2))
        if len(pending):
            ears, broken[pending] = _clip_ears(_flatten(corners[pending], normals[pending]), tolerance)
            triangles[pending] = rings[pending[:, None, None], ears]
    triangles[backwards] = triangles[backwards, :, ::-1]
    return triangles, broken


def _cross(a: Floats, b: Floats) -> Floats:
    """Cross products along the last axis, which has length 1 in the result for vectors of the plane."""
    return np.cross(a, b) if a.shape[-1] == 3 else _area(a, b)[..., None]


def _area(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _flatten(corners: Floats, normals: Floats) -> Floats:
    """(ring, corner, 2) coordinates in each ring's mean plane, anticlockwise, with doubled area 1."""
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    units = normals / lengths
    if corners.shape[2] == 2:
        flat = corners * np.hstack([np.ones_like(units), units])[:, None]
    else:
        first = np.cross(units, np.eye(3)[np.abs(units).argmin(axis=1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        flat = np.stack([(corners * axis[:, None]).sum(axis=2) for axis in (first, np.cross(units, first))], axis=2)
    return flat / np.sqrt(lengths)[:, None]


def _clip_ears(corners: Floats, tolerance: float) -> tuple[Ints, Bools]:
    """Cut off the best-shaped free ear of all (ring, corner, 2) rings in step: (ring, triangle, 3) local corners."""
    count, size = corners.shape[:2]
    rows = np.arange(count)
    left = np.tile(np.arange(size), (count, 1))
    ears = np.empty((count, size - 2, 3), np.int64)
    broken = np.zeros(count, bool)
    for step in range(size - 2):
        here = corners[rows[:, None], left]
        before, after = np.roll(here, 1, axis=1), np.roll(here, -1, axis=1)
        areas = _area(here - before, after - here)
        lengths = ((here - before) ** 2 + (after - here) ** 2 + (after - before) ** 2).sum(axis=2)
        shapes = np.where(areas > tolerance / size, areas / np.maximum(lengths, 1e-300), 0.0)
        tips, pending = np.zeros(count, np.int64), np.flatnonzero(~broken)
        while len(pending):
            tips[pending] = shapes[pending].argmax(axis=1)
            stuck = shapes[pending, tips[pending]] <= 0
            broken[pending[stuck]] = True
            pending = pending[~stuck]
            tip = tips[pending]
            a, b, c = (array[pending, tip, None] - here[pending] for array in (before, here, after))
            lowest = np.minimum(np.minimum(_area(a, b), _area(b, c)), _area(c, a))
            apart = a.any(axis=2) & b.any(axis=2) & c.any(axis=2)
            pending = pending[(apart & (lowest >= -tolerance * areas[pending, tip, None])).any(axis=1)]
            shapes[pending, tips[pending]] = 0
        ears[:, step] = left[rows[:, None], (tips[:, None] + [-1, 0, 1]) % left.shape[1]]
        left = left[np.arange(left.shape[1]) != tips[:, None]].reshape(count, -1)
    return ears, broken
