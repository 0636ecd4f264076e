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
    lattice = np.rint((points - points.min(axis=0)) * ((2**_BITS - 1) / np.ptp(points, axis=0).max()))
    return np.unique(lattice.astype(np.int64) @ (1 << _BITS * np.arange(points.shape[1])), return_inverse=True)[1]


def skin(frame: Frame, kept: Bools | None = None) -> Surface:
    """All that can be seen of the `kept` cells (cell,) from outside.

    Faces between elements that are subdivided differently find no twin and stay, hidden inside.
    """
    cells = np.arange(len(frame.simplices)) if kept is None else np.flatnonzero(kept)
    corners = frame.simplices[cells]
    if corners.shape[1] == 4:
        nodes = shared_nodes(frame.points)
        corners = np.take_along_axis(corners, np.argsort(nodes[corners], axis=1), axis=1)
        facets = np.flatnonzero(match_facets(nodes[corners].astype(np.int32), int(nodes.max()) + 1) < 0)
        cells, corners = cells[facets // 4], facet_nodes(corners, facets)
    return Surface(cells, corners, corners, np.zeros(corners.shape))


def cross_section(frame: Frame, axis: int, position: float) -> Surface:
    """The slice of a 3D frame across an axis."""
    low, high = frame.points[:, axis].min(), frame.points[:, axis].max()
    # A plane that holds faces of the mesh moves just inside, where round-off cannot open holes in it.
    heights = frame.points[:, axis] - position - 1e-7 * (high - low) * (1 if position <= (low + high) / 2 else -1)
    below = np.count_nonzero((heights < 0)[frame.simplices], axis=1)
    cells, edges = [], []
    for count, pairs in _CUTS:
        cells.append(np.flatnonzero(below == count))
        corners = frame.simplices[cells[-1]]
        edges.append(np.take_along_axis(corners, np.argsort(heights[corners], axis=1), axis=1)[:, pairs])
    starts, ends = np.moveaxis(np.concatenate(edges), -1, 0)
    return Surface(np.concatenate(cells), starts, ends, heights[starts] / (heights[starts] - heights[ends]))


def far_elements(frame: Frame, towards_viewer: Floats) -> Bools:
    """(cell,): whether it belongs to the three fifths of the elements that lie farthest from the viewer."""
    _, elements = np.unique(frame.cell_data["element"], return_inverse=True)
    nearness = (frame.points @ towards_viewer)[frame.simplices].mean(axis=1)
    means = np.bincount(elements, nearness) / np.bincount(elements)
    return (means <= np.quantile(means, 0.6))[elements]
