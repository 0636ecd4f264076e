"""Tetrahedra of the rare polyhedron that is no cone from a corner or from its centre. Its surface stays as it is."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.kinds import FACES

Triangle = tuple[int, ...]
"""Nodes that run anticlockwise seen from outside, the lowest first."""

# In units of the polyhedron's width: what counts as touching, and the least height of a tetrahedron.
_TOUCHING, _LOWEST = 1e-10, 1e-6
_ATTEMPTS = 12


def carve(points: Floats, triangles: Ints) -> tuple[Floats, Ints] | None:
    """Fill a closed surface of outward (triangle, corner) nodes; None if no way is found.

    Returns new (point, axis) inner points, and (tetrahedron, corner) nodes in which −1 − k is inner point k.
    """
    nodes, local = np.unique(triangles, return_inverse=True)
    origin, width = points[nodes[0]], np.ptp(points[nodes], axis=0).max()
    surface = {_rotated(triangle) for triangle in local.reshape(-1, 3).tolist()}
    for attempt in range(_ATTEMPTS):
        if (found := _fill((points[nodes] - origin) / width, set(surface), attempt)) is not None:
            inner, tetrahedra = np.reshape(found[0], (-1, 3)), np.array(found[1])
            return origin + width * inner, np.where(tetrahedra < 0, tetrahedra, nodes[tetrahedra.clip(0)])
    return None


def _fill(points: Floats, surface: set[Triangle], attempt: int) -> tuple[list[Floats], list[tuple[int, ...]]] | None:
    """Cut off tetrahedra until what is left can be seen whole from an inner point."""
    random, inner, tetrahedra = np.random.default_rng(attempt), [], []
    pending = [surface]
    while pending:
        surface = pending.pop()
        triangles = np.array(sorted(surface))
        # Where the surface crosses itself, cuts can lie outside it, and they would never use it up.
        if np.linalg.det(points[triangles] - points[triangles[0, 0]]).sum() <= 0:
            return None
        if len(surface) > 4 and (centre := _viewpoint(points[triangles])) is not None:
            inner.append(centre)
            tetrahedra += [(*triangle, -len(inner)) for triangle in sorted(surface)]
            continue
        candidates = _candidates(points, triangles, surface, attempt * random.random(len(triangles)))
        cut = next((corners for corners in candidates if _fits(points, triangles, corners)), None)
        if cut is None or cut in tetrahedra:
            return None
        tetrahedra.append(cut)
        sides = _sides(cut)
        pending += _pieces((surface - sides) | {_rotated(side[::-1]) for side in sides - surface})
    return inner, tetrahedra


def _rotated(nodes: list[int] | Triangle) -> Triangle:
    first = nodes.index(min(nodes))
    return (*nodes[first:], *nodes[:first])


def _sides(corners: tuple[int, ...]) -> set[Triangle]:
    return {_rotated([corners[k] for k in face]) for face in FACES["tetra"]}


def _edges(nodes: tuple[int, ...]) -> set[tuple[int, int]]:
    return set(combinations(sorted(nodes), 2))


def _pieces(surface: set[Triangle]) -> Iterator[set[Triangle]]:
    """The parts of a surface that share no edge."""
    around: dict[tuple[int, int], list[Triangle]] = {}
    for triangle in surface:
        for edge in _edges(triangle):
            around.setdefault(edge, []).append(triangle)
    while surface:
        piece: set[Triangle] = set()
        front = {min(surface)}
        while front:
            piece |= front
            front = {other for triangle in front for edge in _edges(triangle) for other in around[edge]} - piece
        surface = surface - piece
        yield piece


def _planes(corners: Floats) -> tuple[Floats, Floats]:
    """(..., axis) unit normals n and (...) levels n · x of (..., corner, axis) triangles."""
    normals = np.cross(corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :])
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True).clip(1e-300)
    return normals, (normals * corners[..., 0, :]).sum(axis=-1)


def _viewpoint(corners: Floats) -> Floats | None:
    """The point deepest behind all (triangle, corner, axis) triangles, if there is one."""
    from scipy.optimize import linprog

    normals, levels = _planes(corners)
    best = linprog([0, 0, 0, -1], np.column_stack([normals, np.ones(len(levels))]), levels, bounds=(-2, 2))
    return best.x[:3] if best.success and best.x[3] > 100 * _LOWEST else None


def _candidates(points: Floats, triangles: Ints, surface: set[Triangle], noise: Floats) -> Iterator[tuple[int, ...]]:
    """Positive tetrahedra on the surface's triangles: first those that remove the most of it, then the plumpest."""
    nodes, (normals, levels) = np.unique(triangles), _planes(points[triangles])
    depths = levels[:, None] - normals @ points[nodes].T
    reaches = np.linalg.norm(points[triangles][:, :, None] - points[nodes], axis=3).max(axis=1)
    rows, columns = np.nonzero(depths > _LOWEST)
    tetrahedra = [tuple(row) for row in np.column_stack([triangles[rows, ::-1], nodes[columns]]).tolist()]
    shared = np.array([len(_sides(corners) & surface) for corners in tetrahedra])
    for k in np.lexsort((noise[rows] - (depths / reaches)[rows, columns], -shared)):
        yield tetrahedra[k]


def _fits(points: Floats, triangles: Ints, corners: tuple[int, ...]) -> bool:
    """Whether a tetrahedron meets the surface only in whole corners, edges and sides of both."""
    own, others = _edges(corners), {edge for triangle in triangles.tolist() for edge in _edges(triangle)}
    strangers = [*(others - own), *((node, node) for node in np.setdiff1d(triangles, corners))]
    if _meet(points, strangers, *_planes(points[np.array(corners)[np.array([FACES["tetra"]])]])):
        return False
    flat = points[triangles]
    lifted = flat + _planes(flat)[0][:, None]
    walls = [np.stack([flat[:, k - 1], flat[:, k], lifted[:, k]], axis=1) for k in range(3)]
    return not _meet(points, list(own - others), *_planes(np.stack([flat, flat[:, ::-1], *walls], axis=1)))


def _meet(points: Floats, segments: list[tuple[int, int]], normals: Floats, levels: Floats) -> bool:
    """Whether a segment, less its very ends, touches a convex body n · x ≤ level; `levels` is (body, plane)."""
    if not segments:
        return False
    tails, heads = (np.tensordot(points[ends], normals, (1, 2)) - levels - _TOUCHING for ends in np.array(segments).T)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = tails / (tails - heads)
    enter = np.where(tails > 0, np.where(heads > 0, np.inf, crossings), 0).max(axis=2)
    leave = np.where((heads > 0) & (tails <= 0), crossings, 1).min(axis=2)
    return bool((enter.clip(1e-3) <= leave.clip(max=1 - 1e-3)).any())
