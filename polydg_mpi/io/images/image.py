"""Values on a grid of voxels, and where that grid lies."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError


@dataclass(frozen=True, eq=False)
class Header:
    """How a file stated its grid, so that another file can state it in the same words."""

    format: str = ""
    """One of nifti1, nifti2, mgh and nrrd; empty for an image that was not read."""
    fields: dict[str, Any] = field(default_factory=dict)
    """The entries that place the grid, under the format's own names."""
    shape: tuple[int, ...] = ()
    affine: Floats | None = None
    """The grid that the fields stand for. They are not used for any other."""
    oriented: bool = True
    """Whether the file tells left from right."""


@dataclass(frozen=True, eq=False)
class Image:
    values: Floats
    """(i, j, k) or (i, j, k, component). Vectors, and tensors of nine components by rows, are in world axes."""
    affine: Floats
    """(4, 4), from an index to that voxel's centre, with x to the right, y to the front and z upwards (RAS)."""
    unit: str | None = None
    """Of the coordinates: "mm", "m" or "µm"; None if the file does not say."""
    source: str = "the image"
    notices: tuple[str, ...] = ()
    """What was assumed or converted in reading. Each begins with the source."""
    header: Header = field(default_factory=Header)
    names: dict[str, int] = field(default_factory=dict)
    """The label of each named segment."""
    is_flat: bool = False
    """Whether the file has two axes of space, and not a third of length 1."""

    def stated_grid(self, *formats: str) -> dict[str, Any]:
        """The header's fields if they are of one of these formats and stand for this grid; else nothing."""
        header = self.header
        same = header.shape == self.values.shape[:3] and np.array_equal(header.affine, self.affine)
        return header.fields if same and header.format in formats else {}


def sound_affine(affine: Floats, shape: tuple[int, ...], source: str) -> Floats:
    """The (4, 4) affine in double precision. A single slice without a thickness gets one of 1, along its normal."""
    affine = np.array(affine, np.float64)
    remedy = "Mend the header's voxel sizes and orientation, or export the image again"
    if not np.isfinite(affine).all():
        raise InputError(f"{source}: its affine, which places the voxels, holds NaN or infinity. {remedy}")
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    if shape[2] == 1 and not affine[:3, 2].any() and normal.any():
        affine[:3, 2] = normal / np.linalg.norm(normal)
    if not abs(np.linalg.det(affine[:3, :3])) > 1e-6 * spacing(affine).prod():
        raise InputError(f"{source}: its affine is singular, so the voxels have no volume. {remedy}")
    return affine


def spacing(affine: Floats) -> Floats:
    """(3,) lengths of a voxel's edges."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def is_sheared(affine: Floats) -> bool:
    axes = affine[:3, :3] / spacing(affine)
    return not np.allclose(axes.T @ axes, np.eye(3), atol=1e-4)
