"""The slices of one frame, straight from the images that a run on an image wrote."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.images import SUFFIXES, Image, read_image
from polydg_mpi.io.plots.planes import Plane
from polydg_mpi.io.plots.reading import REMEDY
from polydg_mpi.io.plots.slices import Cut, Slice, Stage
from polydg_mpi.io.plots.views import TENSOR_PARTS, require_within

LABEL_FIELDS = ("element", "material", "degree", "rank")
_UNCHANGING = ("element", "material", "rank")
_COUNTED_FROM_ONE = ("element", "rank")
_NAME = re.compile(rf"([^.].*?)(?:_(\d{{4,}}))?({'|'.join(map(re.escape, SUFFIXES))})")
_COMPONENTS = {
    2: {"x": 0, "y": 1},
    3: {"x": 0, "y": 1, "z": 2},
    6: {part: number for number, part in enumerate(TENSOR_PARTS)},
    9: {part: 3 * "xyz".index(part[0]) + "xyz".index(part[1]) for part in TENSOR_PARTS},
}


class ImageFolder:
    """The folder `images` of a result, and the body that they share."""

    def __init__(self, files: dict[tuple[str, int | None], Path]) -> None:
        self.files = files
        """(field, number of the frame or None) → its image."""
        self.elements = read_image(files["element", None])
        self.inside = self.elements.values > 0
        if self.inside.ndim != 3 or not self.inside.any():
            raise InputError(f"{self.elements.source}: this image holds no elements. {REMEDY}")
        self.materials = self.read(files["material", None]).values
        self.affine, self.axes = self.elements.affine.copy(), [2, 1, 0]
        if self.inside.shape[2] == 1:
            # A single slice is seen along the world axis that is nearest to its normal.
            axis = int(np.abs(np.cross(*self.affine[:3, :2].T)).argmax())
            self.affine[axis], self.affine[:, 2], self.axes = 0, np.eye(4)[axis], [axis]

    @classmethod
    def of(cls, result: Path) -> "ImageFolder | None":
        """None unless a run on an image wrote this folder."""
        matches = [match for path in sorted(result.glob("images/*")) if (match := _NAME.fullmatch(path.name))]
        series = {match[1] for match in matches if match[2] and not int(match[2])}
        files: dict[tuple[str, int | None], Path] = {}
        for match in matches:
            key = (match[1], int(match[2])) if match[2] and match[1] in series else (match[0][: match.start(3)], None)
            files[key] = result / "images" / match[0]
        return cls(files) if ("element", None) in files and ("material", None) in files else None

    def read(self, path: Path) -> Image:
        image, grid = read_image(path), self.elements
        if image.values.shape[:3] != grid.values.shape or not np.allclose(image.affine, grid.affine):
            raise InputError(f"{path}: this image is not on the grid of {grid.source}. Move it away, or repeat the run")
        return image

    def stage(self, centre: Sequence[float] | None) -> Stage:
        """Slices pass through `centre`, or through a voxel near the middle, where they meet much of the body."""
        flat, edges = len(self.axes) == 1, self.affine[:3, :3]
        points = edges @ np.nonzero(self.inside) + self.affine[:3, 3:]
        reach = np.abs(edges).sum(axis=1) / 2
        box = np.array([points.min(axis=1) - reach, points.max(axis=1) + reach])
        if centre is None:
            wanted = np.array([_full_plane(*each) for each in zip(points, *box, 2 * reach)])
            centre = points[:, np.square(points - wanted[:, None]).sum(axis=0).argmin()]
        else:
            require_within(centre, box[:, :2] if flat else box)
        return Stage(box, np.array(centre, float), self.elements.unit, self.elements.header.oriented, flat=flat)


class VoxelViews:
    """The frame of this number, or the only one. The `last` frame has the images without a number too."""

    def __init__(self, folder: ImageFolder, stage: Stage, number: int | None, last: bool) -> None:
        self._folder, self._stage, self._read = folder, stage, ("", np.zeros(0))
        self._elements = folder.elements.values
        timeless = {name: path for (name, n), path in folder.files.items() if n is None}
        self.paths = {name: path for name, path in timeless.items() if last or name in _UNCHANGING}
        self.numbered = {name: path for (name, n), path in folder.files.items() if n is not None and n == number}
        self.paths |= self.numbered

    def components(self, field: str) -> list[str]:
        """The names of a vector's or a symmetric tensor's components."""
        shape = self._stored(field).shape[3:] if field in self.paths else ()
        return [f"{field}_{part}" for part in _COMPONENTS.get(sum(shape), ())]

    def has(self, field: str) -> bool:
        return field in self.paths or self.is_component(field)

    def is_component(self, field: str) -> bool:
        return field not in self.paths and field in self.components(field.rpartition("_")[0])

    def label(self, field: str) -> str:
        return f"|{field}|" if self.components(field) else field

    def whole(self, field: str) -> Floats:
        """The labels that the body has, or the least and the largest value."""
        values = self._scalars(field, self._folder.inside)
        return (
            np.unique(values) if field in LABEL_FIELDS else np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        )

    def slices(self, field: str) -> list[Slice]:
        stage, whole = self._stage, self.whole(field)
        cut = partial(self._cut, field)
        return [Slice(stage.title(axis), stage, stage.plane(axis), cut, whole) for axis in self._folder.axes]

    def front(self, field: str, title: str) -> Slice:
        return replace(self.slices(field)[0], title=title, crosshair=False)

    def _stored(self, field: str) -> Floats:
        """Only the last that was asked for is kept, since each may be large."""
        if self._read[0] != field:
            self._read = field, self._elements if field == "element" else self._folder.read(self.paths[field]).values
        return self._read[1]

    def _scalars(self, field: str, voxels: Floats | tuple) -> Floats:
        """The values that are drawn for these voxels; NaN where there is none."""
        if self.is_component(field):
            name, _, part = field.rpartition("_")
            values = self._stored(name)[voxels]
            values = values[..., _COMPONENTS[values.shape[-1]][part]].astype(float)
        else:
            values = self._stored(field)[voxels].astype(float) - (field in _COUNTED_FROM_ONE)
            if self._stored(field).ndim == 4:
                shears = np.sqrt([1, 1, 1, 2, 2, 2]) if values.shape[-1] == 6 else 1  # each stands twice in the norm
                values = np.linalg.norm(values * shears, axis=-1)
        return np.where(np.isfinite(values), values, np.nan)

    def _cut(self, field: str, plane: Plane, width: int, height: int) -> Cut:
        indices = np.floor(plane.indices(self._folder.affine, width, height) + 0.5).astype(int)
        nearest = indices.clip(0, np.reshape(self._elements.shape, (3, 1, 1)) - 1)
        voxels, within = tuple(nearest), (nearest == indices).all(axis=0)
        return Cut(
            self._scalars(field, voxels), self._elements[voxels] * within, self._folder.materials[voxels].astype(int)
        )


def _full_plane(positions: Floats, low: float, high: float, thickness: float) -> float:
    """The position nearest to the middle whose plane is nearly the fullest. A brain's very middle is a gap."""
    counts, edges = np.histogram(positions, max(round((high - low) / thickness), 1), (low, high))
    middles = ((edges[1:] + edges[:-1]) / 2)[counts >= 0.97 * counts.max()]
    return middles[np.abs(middles - (low + high) / 2).argmin()]
