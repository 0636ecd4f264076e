"""The ways to look at one frame: from outside, cut open, and in slices."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.plots.panels import Panel
from polydg_mpi.io.plots.surfaces import Surface, cross_section, far_elements, shared_nodes, skin

_MARGIN = 0.02
TENSOR_PARTS = ("xx", "yy", "zz", "xy", "yz", "xz")  # VTK's order


class Views:
    """`angles` are the viewer's azimuth and elevation in degrees. Slices pass through `centre`, or the middle.

    The body is drawn moved by `warp` times its displacement.
    """

    def __init__(self, frame: Frame, angles: Sequence[float], centre: Sequence[float] | None, warp: float = 0) -> None:
        self.frame, self.solid = frame, frame.points.shape[1] == 3
        self._points = frame.points + warp * _joined(frame.points, displacement(frame)) if warp else frame.points
        self._camera = _camera(*angles) if self.solid else np.eye(2)
        self.box = _bounds(frame.points.T)
        self.centre = self.box.mean(axis=0) if centre is None else np.array(centre, float)
        if centre is not None:
            require_within(centre, self.box)

    @property
    def fields(self) -> list[str]:
        return [*self.frame.point_data, *self._components, *self.frame.cell_data]

    def components(self, field: str) -> list[str]:
        """The names of a vector's or a symmetric tensor's components, less those that a 2D frame has no use for."""
        shape = self.frame.point_data[field].shape[1:] if field in self.frame.point_data else ()
        parts: Sequence[str] = "xyz" if shape == (3,) else TENSOR_PARTS if shape == (6,) else ()
        return [f"{field}_{part}" for part in (parts if self.solid else parts[: 2 * len(parts) // 3])]

    def is_tensor(self, field: str) -> bool:
        return len(self.components(field)) > 3

    def is_component(self, field: str) -> bool:
        return field in self._components

    def label(self, field: str) -> str:
        return f"|{field}|" if self._values(field).ndim == 2 else field

    def whole(self, field: str) -> Floats:
        """The values that a cell field has, or the least and the largest of a point field."""
        values = self._scalars(field)
        return (
            np.array([np.fmin.reduce(values), np.fmax.reduce(values)]) if self._at_points(field) else np.unique(values)
        )

    def front(self, field: str, title: str = "") -> Panel:
        return self._panel(title, field, self._skin, self._camera)

    def outside(self, field: str) -> list[Panel]:
        """In 3D there is a second view: from behind, or for the elements of those inside."""
        if not self.solid:
            return [self.front(field)]
        if field == "element":
            cut = skin(self.frame, far_elements(self.frame, self._camera[2]))
            return [self.front(field, "whole"), self._panel("without the nearest elements", field, cut, self._camera)]
        behind = self._camera * [[-1], [1], [-1]]
        return [self.front(field, "front"), self._panel("back", field, self._skin, behind)]

    def slices(self, field: str) -> list[Panel]:
        return [
            self._panel(f"{'xyz'[axis]} = {self.centre[axis]:.4g}", field, surface, np.delete(np.eye(3), axis, 0))
            for axis, surface in self._sections.items()
        ]

    @cached_property
    def _components(self) -> dict[str, Floats]:
        data = self.frame.point_data
        found = {name: column for field in data for name, column in zip(self.components(field), data[field].T)}
        return {name: column for name, column in found.items() if name not in data | self.frame.cell_data}

    def _values(self, field: str) -> Floats:
        return (self.frame.cell_data | self._components | self.frame.point_data)[field]

    @cached_property
    def _skin(self) -> Surface:
        return skin(self.frame)

    @cached_property
    def _sections(self) -> dict[int, Surface]:
        return {axis: cross_section(self.frame, axis, self.centre[axis]) for axis in (2, 1, 0)}

    def _at_points(self, field: str) -> bool:
        return field in self.frame.point_data or self.is_component(field)

    def _scalars(self, field: str) -> Floats:
        """The values that are drawn; NaN where there is none."""
        values = self._values(field)
        if self.is_tensor(field):
            values = values * np.sqrt([1, 1, 1, 2, 2, 2])  # each shear stands twice in the norm
        values = np.linalg.norm(values, axis=1) if values.ndim == 2 else values
        return np.where(np.isfinite(values), values, np.nan)

    def _panel(self, title: str, field: str, surface: Surface, camera: Floats) -> Panel:
        values = self._scalars(field)
        values = surface.sample(values) if self._at_points(field) else np.repeat(values[surface.cells, None], 3, axis=1)
        bounds = _bounds(camera @ self._points.T)
        bounds += _MARGIN * np.outer([-1, 1], bounds[1] - bounds[0])
        elements = self.frame.cell_data["element"][surface.cells]
        return Panel(title, surface.sample(self._points), values, elements, self.whole(field), camera, bounds)


def require_within(centre: Sequence[float], box: Floats) -> None:
    """Refuse a point for the slices that is outside the bounds (2, axis)."""
    if box.shape[1] == 2:
        raise InputError("--slice is for 3D results, and this one is 2D. Leave it out")
    for name, position, first, last in zip("xyz", centre, *box):
        if not first - 1e-9 * (last - first) <= position <= last + 1e-9 * (last - first):
            raise InputError(f"--slice: {name} = {position:g} misses the mesh. Give {first:g} to {last:g}")


def _bounds(coordinates: Floats) -> Floats:
    """(2, axis) from (axis, point)."""
    return np.array([(row.min(), row.max()) for row in coordinates]).T


def displacement(frame: Frame) -> Floats:
    """(point, axis) the main field, which must be a vector."""
    name, values = next(iter(frame.point_data.items()), ("the main field", np.zeros(0)))
    if values.shape[1:] != (3,):
        raise InputError(f"--warp needs a displacement, and {name} is no vector. Leave it out")
    return np.nan_to_num(values[:, : frame.points.shape[1]], posinf=0, neginf=0)


def _joined(points: Floats, vectors: Floats) -> Floats:
    """The mean of the (point, axis) vectors at each place, so that magnified jumps open no cracks."""
    nodes = shared_nodes(points)
    return np.column_stack([np.bincount(nodes, part) / np.bincount(nodes) for part in vectors.T])[nodes]


def _camera(azimuth: float, elevation: float) -> Floats:
    """(direction, axis): to the right, upwards and towards the viewer, with z upright."""
    if not np.isfinite([azimuth, elevation]).all():
        raise InputError(f"--view {azimuth:g} {elevation:g} is no direction. Give two angles in degrees")
    turn, tilt = np.radians([azimuth, elevation])
    towards = np.array([np.cos(turn) * np.cos(tilt), np.sin(turn) * np.cos(tilt), np.sin(tilt)])
    right = np.array([-np.sin(turn), np.cos(turn), 0])
    return np.array([right, np.cross(towards, right), towards])
