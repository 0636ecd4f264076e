"""Each element's affine map to reference coordinates, ξ = A (x − origin).

A *frame* is (d + 1, d): the rows of A, then the origin. A simplex is mapped to the unit simplex. A polytope's bounding
box is mapped to [−1, 1]^d (Cangiani, Georgoulis and Houston, 2014).
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.part import Part


def simplex_frames(part: Part) -> Floats:
    """The frames of simplices, as (owned + ghost element, d + 1, d). ξ_j is the barycentric coordinate λ_j, j ≥ 1."""
    corners = part.simplices.points.take(part.simplices.nodes.T, axis=0)
    edges = corners[1:] - corners[0]
    if part.dimension == 2:
        rows = [edges[1, :, ::-1] * [1, -1], edges[0, :, ::-1] * [-1, 1]]
    else:
        rows = [np.cross(edges[k - 2], edges[k - 1]) for k in range(3)]
    determinants = np.einsum("ea,ea->e", rows[0], edges[0])[:, None]
    return np.stack([*(row / determinants for row in rows), corners[0]], axis=1)


def box_frames(part: Part) -> Floats:
    """The frames of the elements' bounding boxes, as (element, d + 1, d).

    A box follows the element's principal axes where that makes it clearly smaller: a thin oblique element fills little
    of its axis-parallel box, whose polynomials are then nearly dependent on it. In an image, it follows the grid.
    """
    if isinstance(part.tiling, Boxes):
        grid, (low, high) = part.tiling.grid, part.tiling.extents(part.starts, np.eye(part.dimension))
        origins = (low + high) / 2 @ grid.edges + grid.origin
        return np.concatenate([grid.inverse * (2 / (high - low))[:, :, None], origins[:, None]], axis=1)
    points, simplices = part.simplices.points, part.simplices.nodes
    d, (lower, upper) = part.dimension, part.boxes
    centres = (lower + upper) / 2
    spreads = _covariances(points, simplices, part.starts, part.volumes, centres)
    axes = np.ascontiguousarray(np.linalg.eigh(spreads)[1].transpose(0, 2, 1))
    low, high = _extents(points, simplices, part.starts, axes, centres)
    turned = np.prod(high - low, axis=1) < 0.7 * np.prod(upper - lower, axis=1)
    frames = np.concatenate([np.eye(d) * (2 / (upper - lower))[:, :, None], centres[:, None]], axis=1)
    frames[turned, :d] = (axes * (2 / (high - low))[:, :, None])[turned]
    frames[turned, d] += np.einsum("ej,eja->ea", (low + high) / 2, axes)[turned]
    return frames


@kernel
def _covariances(points: Floats, simplices: Ints, starts: Ints, volumes: Floats, centres: Floats) -> Floats:
    """The covariance (element, axis, axis) of each element's simplex corners, weighted by the simplices' volumes."""
    count, d = centres.shape
    out, mean = np.zeros((count, d, d)), np.empty(d)
    for element in range(count):
        total = 0.0
        for a in range(d):
            mean[a] = 0.0
        for simplex in range(starts[element], starts[element + 1]):
            for corner in range(d + 1):
                node = simplices[simplex, corner]
                total += volumes[simplex]
                for a in range(d):
                    weighted = volumes[simplex] * (points[node, a] - centres[element, a])
                    mean[a] += weighted
                    for b in range(d):
                        out[element, a, b] += weighted * (points[node, b] - centres[element, b])
        for a in range(d):
            for b in range(d):
                out[element, a, b] = (out[element, a, b] - mean[a] * mean[b] / total) / total
    return out


@kernel
def _extents(points: Floats, simplices: Ints, starts: Ints, axes: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest of axes[j]·(x − centre) over each element, both as (element, j)."""
    count, d = centres.shape
    low, high = np.full((count, d), np.inf), np.full((count, d), -np.inf)
    for element in range(count):
        for simplex in range(starts[element], starts[element + 1]):
            for corner in range(d + 1):
                for j in range(d):
                    position = 0.0
                    for a in range(d):
                        position += axes[element, j, a] * (points[simplices[simplex, corner], a] - centres[element, a])
                    low[element, j], high[element, j] = min(low[element, j], position), max(high[element, j], position)
    return low, high
