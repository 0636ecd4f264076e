"""A segmented image as a mesh, and values on its voxels as an image."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.images import Image, read_image, suffix_like, write_image
from polydg_mpi.io.images.components import turned
from polydg_mpi.mesh.boxes import Boxes, Grid
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.mesh.model import AnyMesh, VoxelMesh
from polydg_mpi.monitor import Monitor

Threshold = float | Sequence[float] | Literal["none"] | None
"""The levels from which voxels have the labels 1, 2, …; or "none" to take whole numbers as labels unchecked."""

MILLIMETRES = {"m": 1000.0, "mm": 1.0, "µm": 0.001}
# A scan has many values, which change from most voxels to the next. Even an atlas has patches.
_FEW_LABELS, _RESTLESS = 16, 0.5


class Template(NamedTuple):
    """A mesh's image without its values, and the suffix for others like it.

    `axes` is (world axis, axis): the mesh's x, y and z. They are the world's, but for a flat image in another plane.
    """

    image: Image
    suffix: str
    axes: Floats


def read_voxels(path: Path, scale: float, threshold: Threshold, monitor: Monitor) -> VoxelMesh:
    """The voxels whose label is not 0, in the image's world coordinates times the scale."""
    image = read_image(path)
    for notice in image.notices:
        monitor.notice(notice)
    if image.unit not in (None, "mm") and scale == 1:
        monitor.notice(
            f"{path}: its lengths are in {image.unit}, as are the mesh's. SCALE {MILLIMETRES[image.unit]:g} gives mm"
        )
    return voxel_mesh(replace(image, values=_labels(image, threshold, monitor)), scale, suffix_like(path), monitor)


def voxel_mesh(image: Image, scale: float, suffix: str, monitor: Monitor) -> VoxelMesh:
    """That of an image of whole numbers, some of which are not 0."""
    grid = _grid(image, scale, suffix, monitor)
    labels = image.values.reshape(grid.shape)
    require_room(2 * np.count_nonzero(labels), image.source, "Crop it, or use larger voxels")
    filled = np.nonzero(labels)
    places, cells = np.zeros((len(filled[0]), labels.ndim + 1), np.int32), np.arange(len(filled[0]), dtype=np.int32)
    places[:, :-1] = np.transpose(filled)
    return VoxelMesh(
        boxes=Boxes(grid, places),
        cell_of=cells,
        materials=labels[filled].astype(np.int64),
        elements=cells,
        tagged_facets=np.zeros(0, np.int64),
        facet_tags=np.zeros(0, np.int64),
        material_groups={name: (label,) for name, label in image.names.items()},
        source=image.source,
        scale=scale,
    )


def _grid(image: Image, scale: float, suffix: str, monitor: Monitor) -> Grid:
    d = 2 if image.is_flat else 3
    edges, shape = image.affine[:3, :d].T, image.values.shape[:d]
    origin, axes = image.affine[:3, 3] - edges.sum(axis=0) / 2, np.eye(3)
    if d == 2:
        spanned = np.flatnonzero(np.abs(edges).max(axis=0) > 1e-7 * np.abs(edges).max())
        axes = np.eye(3)[:, spanned] if len(spanned) == 2 else np.linalg.qr(edges.T)[0]
        axes = axes if len(spanned) == 2 else axes * np.sign(np.diag(edges @ axes))
        if spanned.tolist() != [0, 1]:
            directions = " and ".join(f"[{', '.join(f'{entry:.3g}' for entry in axis + 0.0)}]" for axis in axes.T)
            monitor.notice(f"{image.source}: the directions {directions} in its plane serve as x and y")
        edges, origin, axes = edges @ axes, origin @ axes, np.column_stack([axes, np.cross(*axes.T)])
    elif 1 in shape:
        monitor.info(f"{image.source} is one voxel thick, and is solved in 3D. An image with two axes gives a 2D mesh")
    empty = replace(image, values=np.zeros(0), notices=(), names={})
    return Grid(shape, scale * origin, scale * edges, Template(empty, suffix, axes))


def _labels(image: Image, threshold: Threshold, monitor: Monitor) -> Ints:
    """(i, j, k) whole numbers, not all 0."""
    values, source = image.values, image.source
    if values.ndim > 3:
        raise InputError(
            f"{source}: it has {values.shape[3]} values in each voxel, so it is no segmentation. Give an image of "
            "labels as the mesh, and name this one with DATA"
        )
    if threshold is None or isinstance(threshold, str):
        if threshold not in (None, "none"):
            raise InputError(f"the threshold is '{threshold}'. Give a number, ascending numbers, or 'none'")
        _require_labels(values, source, threshold is None)
        if not values.any():
            raise InputError(f"{source}: all its voxels are 0, which is empty. Give the body a label of 1 or more")
        return values
    levels = np.atleast_1d(np.array(threshold, float))
    if not (levels.size and np.isfinite(levels).all() and (np.diff(levels) > 0).all()):
        raise InputError(f"the threshold's levels are {levels.tolist()}. Give finite ones, in ascending order")
    labels = np.zeros(values.shape, np.min_scalar_type(len(levels)))
    for level in levels:
        labels += values >= level
    if gaps := np.count_nonzero(np.isnan(values)):
        monitor.notice(f"{source}: {gaps:,} voxels hold NaN, and count as empty")
    if not labels.any():
        raise InputError(f"{source}: no voxel reaches {levels[0]:g}; {_range_of(values)}. Lower the threshold")
    return labels


def _require_labels(values: Floats, source: str, look_for_patches: bool) -> None:
    remedy = "Segment it, or add the line THRESHOLD level, which gives the label 1 to the voxels from that level up"
    if values.dtype.kind == "f":
        if gaps := np.count_nonzero(~np.isfinite(values)):
            raise InputError(
                f"{source}: {gaps:,} voxels hold NaN or infinity, which is no label. Set them to 0. Or: {remedy}"
            )
        if (values != np.rint(values)).any() or np.abs(values).max() > 2**53:
            raise InputError(
                f"{source} is no segmentation: not all its values are whole; {_range_of(values)}. {remedy}"
            )
    if look_for_patches and (count := len(np.unique(values[values != 0]))) > _FEW_LABELS:
        pairs = changes = 0
        for axis in range(3):
            rows = np.moveaxis(values, axis, 0)
            both = (rows[1:] != 0) & (rows[:-1] != 0)
            pairs, changes = pairs + np.count_nonzero(both), changes + np.count_nonzero(both & (rows[1:] != rows[:-1]))
        if changes > _RESTLESS * pairs:
            raise InputError(
                f"{source} is no segmentation: it has {count:,} different values, and {changes / pairs:.0%} of its "
                f"voxels differ from the next; {_range_of(values)}. {remedy}. If they are labels, add THRESHOLD none"
            )


def _range_of(values: Floats) -> str:
    finite = values[np.isfinite(values)]
    return (
        f"its values lie between {finite.min():.6g} and {finite.max():.6g}" if finite.size else "it has no finite value"
    )


def write_on_grid(grid: Grid, voxels: Ints, values: Floats, path: Path, names: dict[str, int] | None = None) -> None:
    """Write the (row,) or (row, component) values of the (row,) flat `voxels`, and 0 for the others.

    Vectors, and tensors of nine components, are turned from the mesh's axes to the world's.
    """
    if values.shape[1:] in ((3,), (9,)):
        values = turned(values, grid.image.axes, str(path))
    whole = np.zeros((int(np.prod(grid.shape)), *values.shape[1:]), values.dtype)
    whole[voxels] = values
    shaped = whole.reshape(*grid.shape, *[1] * (3 - len(grid.shape)), *values.shape[1:])
    write_image(replace(grid.image.image, values=shaped, names=names or {}), path)


def compact(labels: Ints) -> Ints:
    """In the smallest type that every format has."""
    low, high = labels.min(initial=0), labels.max(initial=0)
    kinds = (np.uint8, np.int16, np.int32, np.int64)
    return labels.astype(next(kind for kind in kinds if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max))


def write_labels(mesh: AnyMesh, path: Path, monitor: Monitor) -> None:
    """Write the materials of a mesh that is an image, on that image's grid."""
    if not isinstance(mesh, VoxelMesh) or mesh.boxes.places[:, -1].any() or mesh.scale != 1:
        raise InputError(f"{path}: only an image's own voxels, unscaled, can be written as one. End the name in .vtu")
    if mesh.n_elements < mesh.n_cells or len(mesh.facet_tags) or mesh.cell_data:
        monitor.notice(f"{path}: an image holds the materials alone. A .vtu file keeps elements, face tags and arrays")
    names = {name: tags[0] for name, tags in mesh.material_groups.items() if isinstance(name, str) and len(tags) == 1}
    write_on_grid(mesh.boxes.grid, mesh.boxes.voxels(slice(None)), compact(mesh.materials), path, names)
