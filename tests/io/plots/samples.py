"""Small results with known fields."""

import numpy as np

from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.mesh.generators import box


def sample_frame(dimension, time=0.0):
    """The box 2 × 1 (× 1) in two elements. u = x + 2y + time in the first, where x < 1, and 10 more in the second."""
    mesh = box([4, 2, 2][:dimension], [0] * dimension, [2, 1, 1][:dimension], False)
    corners = mesh.points[mesh.simplices]
    elements = (corners[..., 0].mean(axis=1) > 1).astype(int)
    points = corners.reshape(-1, dimension)
    u = points[:, 0] + 2 * points[:, 1] + time + 10 * np.repeat(elements, dimension + 1)
    point_data = {"u": u, "activation": np.where(u < 9 + time, u, np.nan), "gradient": points * 0 + 3}
    cell_data = {"element": elements, "degree": 1 + 3 * elements}
    return Frame(points, np.arange(len(points)).reshape(-1, dimension + 1), point_data, cell_data)
