"""An image's values on the cells of a mesh.

A voxel is a box that holds its value. A cell gets the mean over evenly spread points in it, so nothing is smeared
across a border that cells and voxels share, and the zeros around a masked image stay outside. Where a scalar changes
steadily, a voxel also has a slope: the lesser of the differences to its two neighbours (minmod; van Leer, J. Comput.
Phys. 32, 1979). That reproduces linear functions and keeps each voxel's mean. An image without negative values may be
a coefficient, so there no voxel or cell keeps a slope that takes it below 0.
"""

from functools import cache
from itertools import permutations, product

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts
from polydg_mpi.errors import InputError
from polydg_mpi.io.images import Image
from polydg_mpi.io.images.components import turned
from polydg_mpi.io.voxels import MILLIMETRES
from polydg_mpi.mesh.cells import position
from polydg_mpi.mesh.data import DIRECTION, LINEAR, aligned
from polydg_mpi.mesh.model import AnyMesh, Mesh, VoxelMesh
from polydg_mpi.monitor import Monitor

_MOST_POINTS, _AT_ONCE, _FINEST = 10_000_000, 200_000, 8  # in all, in a chunk, and along a tile's edge
_STRAIGHT = 0.05  # a cell keeps its slope if that leaves this share of the variance in it
_ROUNDING = 1e-5  # of a value in single precision, with room for that of its place
_SPARSE = 2  # voxels for each point
_BLURRED = 0.2  # of the values' spread


def sampled(mesh: AnyMesh, name: str, image: Image, monitor: Monitor) -> dict[str, Floats]:
    """The cell array of this name, and its companions. Cells outside the image get NaN."""
    to_world = _to_world(mesh, image, monitor)
    to_index = np.linalg.inv(image.affine) @ to_world
    values = image.values.reshape(*image.values.shape[:3], -1)
    weights, shares = _points_in_tiles(mesh, to_index)
    keeps_sign = values.shape[3] == 1 and not (values < 0).any()
    count, d, width = mesh.n_cells, mesh.dimension, values.shape[3]
    means, directions, linear = np.empty((count, width)), np.empty((count, width)), np.zeros((count, 1 + d))
    lost, firsts = np.zeros(count), run_starts(mesh.cell_of)
    for cells in np.split(np.arange(count), run_starts(firsts[:-1] * len(weights) // _AT_ONCE)[1:-1]):
        tiles = np.arange(firsts[cells[0]], firsts[cells[-1] + 1])
        corners = mesh.tiling.corners(tiles)
        points = corners @ weights.T
        found = _values_at(values, np.tensordot(points, to_index[:3, :d], (0, 1)) + to_index[:3, 3], keeps_sign)
        sizes = mesh.volumes[tiles, None] * shares * np.isfinite(found).all(axis=2)
        cell = _Means(sizes, firsts[cells] - tiles[0])
        found = np.nan_to_num(found, posinf=0.0, neginf=0.0)
        means[cells] = cell(found)
        if width == 3:  # each tile's vectors follow its longest, and each tile follows its cell's first
            found = aligned(found)
            sums = found.sum(axis=1)
            found *= np.where((sums * cell.spread(sums[cell.starts])).sum(axis=1) < 0, -1, 1)[:, None, None]
            directions[cells] = cell(found)
        swings = found - cell.spread((directions if width == 3 else means)[cells])[:, None]
        lost[cells] = cell(swings**2).sum(axis=1)
        if width == 1 and isinstance(mesh, Mesh):
            fit = _fitted(cell, np.moveaxis(points, 0, 2), means[cells], swings, lost[cells], corners, keeps_sign)
            linear[cells], lost[cells] = fit
    _require_overlap(mesh, image, to_world, means)
    _report_detail(mesh, name, image, directions if width == 3 else means, lost, monitor)
    if (stride := _voxels_in_largest(mesh, to_index) / len(weights)) > _SPARSE:
        monitor.notice(
            f"{image.source}: the largest cells take their mean from one in {stride:.0f} of their voxels, and may miss "
            "small features. Smooth the image, or make those cells smaller"
        )
    if width == 9:
        _report_tensors(mesh, name, image, means, monitor)
    if isinstance(mesh, VoxelMesh) and d == 2 and width in (3, 9):
        means = _in_plane(means, mesh, image)
        directions = _in_plane(directions, mesh, image) if width == 3 else directions
    arrays = {name: means if width > 1 else means[:, 0]}
    arrays |= {name + DIRECTION: directions} if width == 3 and not np.array_equal(directions, means, True) else {}
    return arrays | ({name + LINEAR: linear} if linear[:, 1:].any() else {})


def _in_plane(values: Floats, mesh: VoxelMesh, image: Image) -> Floats:
    """(cell, 3 or 9) vectors or tensors in the axes of a flat image's mesh, from those in world axes."""
    values = turned(values, mesh.boxes.grid.image.axes.T, image.source)
    # Single precision leaves a rest along the normal, and a vector with one would not count as plane.
    return np.where(np.abs(values) < 1e-6 * np.abs(values).max(axis=1, keepdims=True), 0, values)


class _Means:
    """Takes (tile, point, ...) values to (cell, ...) means, with (tile, point) weights; NaN where these are all 0."""

    def __init__(self, weights: Floats, starts: Ints) -> None:
        self.starts, self._counts = starts, np.diff(starts, append=len(weights))
        totals = self.spread(np.add.reduceat(weights.sum(axis=1), starts))[:, None]
        self._weights = np.divide(weights, totals, out=np.full(weights.shape, np.nan), where=totals > 0)

    def __call__(self, values: Floats) -> Floats:
        return np.add.reduceat(np.einsum("tp,tp...->t...", self._weights, values), self.starts)

    def spread(self, values: Floats) -> Floats:
        """(tile, ...) from (cell, ...)."""
        return values.repeat(self._counts, axis=0)


def _fitted(
    cell: _Means, points: Floats, means: Floats, swings: Floats, variances: Floats, corners: Floats, keeps_sign: bool
) -> tuple[Floats, Floats]:
    """(cell, 1 + axis) the LINEAR companion, and the (cell,) variance that it leaves, by least squares.

    `points` is (tile, point, axis), and `corners` (axis, tile, corner).
    """
    centres = cell(points)
    arms = points - cell.spread(centres)[:, None]
    moments = np.nan_to_num(cell(arms * swings))
    slopes = (np.linalg.pinv(np.nan_to_num(cell(arms[..., None] * arms[..., None, :]))) @ moments[..., None])[..., 0]
    left = variances - (slopes * moments).sum(axis=1)
    is_straight = (left < _STRAIGHT * variances) & (variances > 1e-24 * means[:, 0] ** 2)
    if keeps_sign:
        rises = np.einsum("ta,atc->tc", cell.spread(slopes), corners - cell.spread(centres).T[..., None])
        is_straight &= -np.minimum.reduceat(rises.min(axis=1), cell.starts) <= (1 + _ROUNDING) * means[:, 0]
    slopes *= is_straight[:, None]
    return np.column_stack([means[:, 0] - (slopes * centres).sum(axis=1), slopes]), np.where(
        is_straight, left, variances
    )


def _to_world(mesh: AnyMesh, image: Image, monitor: Monitor) -> Floats:
    """(4, 4) from the mesh's coordinates, with z = 0 in 2D, to the image's."""
    d = mesh.dimension
    if not isinstance(mesh, VoxelMesh):
        world = np.diag([1 / mesh.scale] * 3 + [1])
        world[2, 3] = image.affine[2, 3] * (d == 2 and image.values.shape[2] == 1)
        return world
    grid, own, to_voxels = mesh.boxes.grid, mesh.boxes.grid.image.image, np.eye(4)
    to_voxels[:d, :d], to_voxels[:d, 3] = grid.inverse, -grid.inverse @ grid.origin - 0.5
    factor = MILLIMETRES[own.unit] / MILLIMETRES[image.unit] if own.unit and image.unit else 1.0
    if factor != 1:
        monitor.notice(f"{image.source}: its lengths are in {image.unit}, and are converted to the mesh's {own.unit}")
    return np.diag([factor] * 3 + [1]) @ own.affine @ to_voxels


def _points_in_tiles(mesh: AnyMesh, to_index: Floats) -> tuple[Floats, Floats]:
    """(point, corner) weights of evenly spread points, about one for each of the image's voxels, and their shares."""
    d, some = mesh.dimension, np.linspace(0, len(mesh.tiling) - 1, 500).astype(int)
    corners = np.tensordot(to_index[:3, :d], mesh.tiling.corners(some), 1) + to_index[:3, 3, None, None] + 0.5
    spans = np.ptp(corners, axis=2).max(axis=1)
    across = spans > 1e-3  # a 2D mesh lies within one slice
    if isinstance(mesh, VoxelMesh) and np.abs(corners - np.rint(corners))[across].max(initial=0) < 1e-3:
        wanted = int(np.lcm.reduce(np.rint(spans).astype(int).clip(1)))  # whole voxels then get equally many
    else:  # large cells need more than the finest, or they would miss whole voxels
        least = int(np.ceil(_voxels_in_largest(mesh, to_index) ** (1 / d)))
        wanted = max(min(2 * int(np.ceil(spans.max() - 1e-3)), _FINEST), least)
    cuts = max(min(wanted, int(min(_MOST_POINTS / len(mesh.tiling), _AT_ONCE) ** (1 / d))), 1)
    weights = _centres_of_parts(d, cuts, isinstance(mesh, Mesh))
    return weights, np.full(len(weights), 1 / len(weights))


def _voxels_in_largest(mesh: AnyMesh, to_index: Floats) -> float:
    """The largest tile's volume, in the image's voxels."""
    edges = to_index[:3, : mesh.dimension]
    return float(mesh.volumes.max() * np.sqrt(np.linalg.det(edges.T @ edges)))


@cache
def _centres_of_parts(dimension: int, cuts: int, of_simplex: bool) -> Floats:
    """(part, corner) those of the cuts^d equal parts of a box, or of a simplex by Freudenthal's subdivision."""
    corners = np.array([*product(range(cuts), repeat=dimension)])
    if not of_simplex:
        ends = np.array([*product((0, 1), repeat=dimension)])
        return (1 - np.abs((corners[:, None] + 0.5) / cuts - ends)).prod(axis=2)
    inside = np.array([*permutations(range(1, dimension + 1))]) / (dimension + 1)
    places = (corners[:, None] + inside).reshape(-1, dimension) / cuts
    places = places[(np.diff(places, axis=1) < 0).all(axis=1)]
    return -np.diff(np.pad(places, ((0, 0), (1, 1)), constant_values=(1, 0)), axis=1)


def _values_at(values: Floats, places: Floats, keeps_sign: bool) -> Floats:
    """(..., component) the (i, j, k, component) values at (..., 3) places in indices; NaN outside."""
    shape = np.array(values.shape[:3])
    voxels = np.rint(places).clip(0, shape - 1).astype(np.int64)
    found, offsets = values[tuple(np.moveaxis(voxels, -1, 0))].astype(float), places - voxels
    if values.shape[3] == 1 and values.dtype.kind == "f":
        rises, reach = np.zeros_like(found), np.zeros_like(found)
        for axis in np.flatnonzero((shape > 2) & (np.abs(offsets).reshape(-1, 3).max(axis=0) > 1e-3)):
            # At the image's rim, the two differences are the nearest that there are.
            row = np.moveaxis(voxels, -1, 0).copy()
            middle, three = row[axis].clip(1, shape[axis] - 2), []
            for step in (-1, 0, 1):
                row[axis] = middle + step
                three.append(values[tuple(row)].astype(float))
            with np.errstate(invalid="ignore"):
                behind, ahead = np.diff(three, axis=0)
                slopes = np.where(behind * ahead > 0, np.where(abs(behind) < abs(ahead), behind, ahead), 0)
                rises += slopes * offsets[..., axis, None]
            reach += np.abs(slopes) / 2
        found += np.where(keeps_sign & (reach > (1 + _ROUNDING) * found), 0, rises)
    found[(np.abs(offsets) > 0.501).any(axis=-1)] = np.nan
    return found


def _require_overlap(mesh: AnyMesh, image: Image, to_world: Floats, means: Floats) -> None:
    if np.isfinite(means).all(axis=1).any():
        return

    def between(affine: Floats, ends: Floats) -> str:
        corners = np.array([*product(*ends.T)]) @ affine[:3, : ends.shape[1]].T + affine[:3, 3]
        return f"between {position(corners.min(axis=0))} and {position(corners.max(axis=0))}"

    raise InputError(
        f"{image.source} has no value in any cell of {mesh.source}. It lies "
        f"{between(image.affine, np.outer([0, 1], image.values.shape[:3]) - 0.5)}, and the mesh before any SCALE "
        f"{between(to_world, mesh.bounds)}. Register the two, and look for NaN"
    )


def _report_tensors(mesh: AnyMesh, name: str, image: Image, means: Floats, monitor: Monitor) -> None:
    """Of the few (cell, 9) tensors that noise or a mask has spoilt, where most are those of a diffusion."""
    tensors = np.nan_to_num(means).reshape(-1, 3, 3)
    is_sound = np.all([np.linalg.det(tensors[:, :n, :n]) > 0 for n in (1, 2, 3)], axis=0)
    is_empty = ~means.any(axis=1)
    spoilt = np.flatnonzero(~is_sound & np.isfinite(means).all(axis=1))
    if len(spoilt) and is_sound.sum() > len(spoilt) - is_empty.sum():
        first = mesh.tiling.centres(np.searchsorted(mesh.cell_of, spoilt[:1]))[0]
        zeros = f" (it is 0 in {is_empty.sum():,})" * bool(is_empty.any())
        monitor.notice(
            f"{image.source}: '{name}' is not positive definite in {len(spoilt):,} cells{zeros}, "
            f"the first near {position(first)}. If they lie where it is a diffusion, give them another value with "
            "where(), as the manual shows under Data"
        )


def _report_detail(mesh: AnyMesh, name: str, image: Image, means: Floats, lost: Floats, monitor: Monitor) -> None:
    """Of detail that the cells cannot hold. `lost` is the (cell,) variance of that."""
    is_known, volumes = np.isfinite(means).all(axis=1), mesh.cell_volumes
    means, lost, volumes = means[is_known], lost[is_known], volumes[is_known]
    between = volumes @ ((means - np.average(means, axis=0, weights=volumes)) ** 2).sum(axis=1)
    within, size = volumes @ lost, volumes @ (means**2).sum(axis=1)
    if within > _BLURRED**2 * (within + between) and within > 1e-4 * size:
        monitor.notice(
            f"{image.source} has detail that the cells cannot hold: '{name}' takes its mean in each, which leaves out "
            f"{np.sqrt(within / (within + between)):.0%} of its spread. The estimate does not see that; "
            "REFINE keeps more"
        )
