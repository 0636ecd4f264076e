"""A rectangle across one world axis, and the voxels that its pixels meet."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats


class Plane(NamedTuple):
    axis: int
    position: float
    bounds: Floats  # (2, direction): to the right and upwards

    @property
    def axes(self) -> list[int]:
        """The world axes to the right and upwards."""
        return [axis for axis in range(3) if axis != self.axis]

    def indices(self, affine: Floats, width: int, height: int) -> Floats:
        """(3, row, column) fractional indices, in a grid with this affine, of the pixels' centres. Rows run upwards."""
        inverse = np.linalg.inv(affine)[:3, :, None, None]
        across, up = (
            low + (np.arange(n) + 0.5) * (high - low) / n for (low, high), n in zip(self.bounds.T, (width, height))
        )
        start = inverse[:, 3] + inverse[:, self.axis] * self.position
        return start + inverse[:, self.axes[0]] * across + inverse[:, self.axes[1]] * up[:, None]
