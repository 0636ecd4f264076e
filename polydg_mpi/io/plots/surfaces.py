"""The triangles that a picture shows: a 2D frame, the skin of a 3D one, or a slice through it.

Triangles share no points, so jumps between elements stay sharp.
"""

from dataclasses import dataclass

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.mesh.faces import facet_nodes, match_facets

# With a tetrahedron's corners in order of height: how many lie below a plane, and the cut edges of a triangle in it.
_CUTS = (
    (1, [(0, 1), (0, 2), (0, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 3), (1, 3), (2, 3)]),
)
# With a hexahedron's corners in VTK's order: its faces, and six tetrahedra round a diagonal.
_FACES = np.array([[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])
_TETRAHEDRA = np.array([[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]])
_BITS = 21  # for each axis of a point's key


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles whose corners lie on edges of a frame's cells."""

    cells: Ints  # (triangle,)
    starts: Ints  # (triangle, corner) points
    ends: Ints  # (triangle, corner) points
    shares: Floats  # (triangle, corner): how far from the start to the end

    def sample(self, values: Floats) -> Floats:
        """(triangle, corner, ...) from values (point, ...)."""
        shares = self.shares.reshape(self.shares.shape + (1,) * (values.ndim - 1))
        return values[self.starts] + shares * (values[self.ends] - values[self.starts])


def shared_nodes(points: Floats) -> Ints:
    """(point,) numbers from 0 without gaps, which are equal where the (point, axis) points coincide."""
    return np.unique(_places(points), return_inverse=True)[1]


def _places(points: Floats) -> Ints:
    """(point,) keys, which are equal where the (point, axis) points coincide."""
    keys, zoom = np.zeros(len(points), np.int64), (2**_BITS - 1) / max(np.ptp(column) for column in points.T)
    for axis, column in enumerate(points.T):
        # The odd shift keeps the nodes of a regular grid away from where round-off would decide.
        keys |= ((column - column.min()) * zoom + 0.382).astype(np.int64) << _BITS * axis
    return keys


def skin(frame: Frame, kept: Bools | None = None) -> Surface:
    """All that can be seen of the `kept` cells (cell,) from outside.

    Faces between elements that are subdivided differently find no twin and stay, hidden inside.
    """
    cells = np.arange(len(frame.cells)) if kept is None else np.flatnonzero(kept)
    corners = frame.cells if kept is None else frame.cells[cells]
    if corners.shape[1] == 4:
        cells, corners = _open_facets(frame.points, cells, corners)
    elif corners.shape[1] == 8:
        padded = corners[:, 4] == corners[:, 7]
        parts = [_open_faces(frame.points, cells[~padded], corners[~padded] if padded.any() else corners)]
        if padded.any():
            parts.append(_open_facets(frame.points, cells[padded], corners[padded][:, [0, 1, 2, 4]]))
        cells, corners = map(np.concatenate, zip(*parts))
    return Surface(cells, corners, corners, np.zeros(corners.shape))


def _open_facets(points: Floats, cells: Ints, corners: Ints) -> tuple[Ints, Ints]:
    """The cell (triangle,) and the points (triangle, corner) of each facet that only one of these tetrahedra has."""
    nodes = shared_nodes(points)
    corners = np.take_along_axis(corners, np.argsort(nodes[corners], axis=1), axis=1)
    facets = np.flatnonzero(match_facets(nodes[corners].astype(np.int32), int(nodes.max()) + 1) < 0)
    return cells[facets // 4], facet_nodes(corners, facets)


def _open_faces(points: Floats, cells: Ints, corners: Ints) -> tuple[Ints, Ints]:
    """The same for hexahedra, with two triangles for a face. A face is known by the sum of its corners' hashes."""
    hashes = _places(points).view(np.uint64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0xBF58476D1CE4E5B9):
        hashes ^= hashes >> np.uint64(31)
        hashes *= np.uint64(factor)
    keys = (hashes[corners] @ np.eye(8, dtype=np.uint64)[_FACES].sum(axis=1).T).ravel()
    order = np.argsort(keys)
    changes = np.concatenate([[True], np.diff(keys[order]) != 0, [True]])
    owners, sides = np.divmod(np.sort(order[changes[1:] & changes[:-1]]), 6)
    faces = corners[owners[:, None], _FACES[sides]]
    return np.repeat(cells[owners], 2), faces[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def cross_section(frame: Frame, axis: int, position: float) -> Surface:
    """The slice of a 3D frame across an axis."""
    low, high = frame.points[:, axis].min(), frame.points[:, axis].max()
    # A plane that holds faces of the mesh moves just inside, where round-off cannot open holes in it.
    heights = frame.points[:, axis] - position - 1e-7 * (high - low) * (1 if position <= (low + high) / 2 else -1)
    below = np.count_nonzero((heights < 0)[frame.cells], axis=1)
    owners = np.flatnonzero(below % frame.cells.shape[1])
    tetrahedra = frame.cells[owners]
    if tetrahedra.shape[1] == 8:
        owners, tetrahedra = np.repeat(owners, 6), tetrahedra[:, _TETRAHEDRA].reshape(-1, 4)
    below = np.count_nonzero(heights[tetrahedra] < 0, axis=1)
    cells, edges = [], []
    for count, pairs in _CUTS:
        cells.append(owners[below == count])
        corners = tetrahedra[below == count]
        edges.append(np.take_along_axis(corners, np.argsort(heights[corners], axis=1), axis=1)[:, pairs])
    starts, ends = np.moveaxis(np.concatenate(edges), -1, 0)
    return Surface(np.concatenate(cells), starts, ends, heights[starts] / (heights[starts] - heights[ends]))


def far_elements(frame: Frame, towards_viewer: Floats) -> Bools:
    """(cell,): whether it belongs to the three fifths of the elements that lie farthest from the viewer."""
    _, elements = np.unique(frame.cell_data["element"], return_inverse=True)
    nearness = (frame.points @ towards_viewer)[frame.cells].mean(axis=1)
    means = np.bincount(elements, nearness) / np.bincount(elements)
    return (means <= np.quantile(means, 0.6))[elements]
