"""A grey-scale scan to draw under slices."""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.images import Image, read_image
from polydg_mpi.io.images.image import spacing
from polydg_mpi.io.plots.planes import Plane
from polydg_mpi.monitor import Monitor

DEFAULT_OPACITY = 0.75
_METRES = {"m": 1.0, "mm": 1e-3, "µm": 1e-6}


@dataclass(frozen=True, eq=False)
class Anatomy:
    image: Image
    window: tuple[float, float]  # the values that are black and white
    opacity: float  # of the colours over it

    def greys(self, plane: Plane, width: int, height: int) -> Ints:
        """(row, column) bytes, interpolated linearly; black beyond the scan."""
        from scipy.ndimage import map_coordinates

        indices, (low, high) = plane.indices(self.image.affine, width, height), self.window
        values = map_coordinates(self.image.values, indices, float, order=1, mode="nearest")
        within = np.all([np.abs(index - (n - 1) / 2) <= n / 2 for index, n in zip(indices, self.image.values.shape)], 0)
        return (255 * within * np.nan_to_num((values - low) / (high - low)).clip(0, 1)).astype(np.uint8)

    def under(self, box: Floats, unit: str | None, scale: float, monitor: Monitor) -> "Anatomy":
        """The same in the coordinates of a body with these bounds (2, axis).

        Args:
            unit: that of the body's coordinates, if it is known.
            scale: the factor by which the run scaled the body, and perhaps away from the scan.
        """
        image, factor = self.image, 1.0
        corners = np.array([*product(*[(-0.5, n - 0.5) for n in image.values.shape], [1])]) @ image.affine[:3].T
        size, own_size = np.ptp(box, axis=0).max(), np.ptp(corners, axis=0).max()
        if unit and image.unit:
            factor = _METRES[image.unit] / _METRES[unit]
        elif abs(np.log(scale * own_size / size)) < abs(np.log(own_size / size)):
            factor = scale
            monitor.notice(f"{image.source}: it is scaled by {scale:g}, as the mesh was")
        low, high = factor * corners.min(axis=0), factor * corners.max(axis=0)
        apart = (low > box[1]).any() or (high < box[0]).any()
        if apart or size < factor * spacing(image.affine).min() or size > 100 * factor * own_size:
            raise InputError(
                f"{image.source}: this scan spans {_span(low, high)}, but the result spans {_span(*box)}. "
                "Give a scan in the result's coordinates and units"
            )
        affine = np.diag([factor, factor, factor, 1]) @ image.affine
        return replace(self, image=replace(image, affine=affine, unit=image.unit if factor == 1 else unit))


def read_anatomy(path: Path, opacity: float, monitor: Monitor) -> Anatomy:
    """The scan, with a window that leaves out its few brightest and darkest voxels."""
    image = read_image(path)
    for notice in image.notices:
        monitor.notice(notice)
    if image.values.ndim == 4:
        raise InputError(f"{path}: it has {image.values.shape[3]} values in each voxel. Give --anatomy a single volume")
    flat = image.values.ravel(order="K")
    sample = flat[np.random.default_rng(0).integers(len(flat), size=200_000)].astype(float)
    sample = sample[np.isfinite(sample)]
    if not len(sample) or sample.min() == sample.max():
        raise InputError(f"{path}: it has the same value nearly everywhere. Give --anatomy a scan, such as a T1 image")
    low = np.percentile(sample, 0.5)
    brighter = sample[sample > low]
    window = (low, np.percentile(brighter, 99.5)) if len(brighter) else (sample.min(), low)
    return Anatomy(image, window, opacity)


def _span(low: Floats, high: Floats) -> str:
    return " to ".join(f"({', '.join(f'{x:.4g}' for x in corner)})" for corner in (low, high))
