"""Axial, coronal and sagittal slices as a scan's viewer shows them: in world axes, with the left at the left."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.plots.anatomy import Anatomy
from polydg_mpi.io.plots.colours import Scale
from polydg_mpi.io.plots.panels import Panel, borders, page_aspect, pixel_counts, smoothed, with_outlines
from polydg_mpi.io.plots.planes import Plane
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.scene import MISSING_COLOUR, Image

_PLANES = ("sagittal", "coronal", "axial")
_SIDES = ("LR", "PA", "IS")
_BRIGHTNESS = (0.3, 0.59, 0.11)  # of red, green and blue
_MARGIN, _MARGIN_IN_SCAN = 0.07, 0.14  # of the body's size


class Cut(NamedTuple):
    """What the pixels (row, column) of a plane meet. Rows run upwards."""

    values: Floats
    elements: Ints  # from 1; 0 outside
    materials: Ints


@dataclass(frozen=True, eq=False)
class Stage:
    """What the slices of one frame share."""

    box: Floats  # (2, axis) the body's bounds
    centre: Floats  # (axis,) where the slices meet
    unit: str | None
    oriented: bool  # whether x, y and z are known to point to the right, the front and the top
    anatomy: Anatomy | None = None
    flat: bool = False  # a 2D body, which has one plane

    def plane(self, axis: int) -> Plane:
        """The three planes are equally tall, so that they line up at one magnification."""
        spans = self.box[1] - self.box[0]
        if not self.flat:
            spans[1:] = spans[1:].max()
        margin = _MARGIN if self.anatomy is None else _MARGIN_IN_SCAN
        spans += 2 * margin * np.minimum(spans.max(), 2 * spans)
        bounds = self.box.mean(axis=0) + np.outer([-0.5, 0.5], spans)
        return Plane(axis, self.centre[axis], np.delete(bounds, axis, axis=1))

    def title(self, axis: int) -> str:
        if self.flat:
            return ""
        place = f"{'xyz'[axis]} = {self.centre[axis]:.4g} {self.unit or ''}".strip()
        return f"{_PLANES[axis]}, {place}" if self.oriented else place


@dataclass(frozen=True, eq=False)
class Slice:
    """A view of a field on one plane."""

    title: str
    stage: Stage
    plane: Plane
    cut: Callable[[Plane, int, int], Cut]  # for a width and a height in pixels
    whole: Floats  # the field's values in the whole frame, or those that matter to its scale
    crosshair: bool = True

    @property
    def bounds(self) -> Floats:
        return self.plane.bounds

    @property
    def aspect(self) -> float:
        return page_aspect(self.bounds)

    def paint(self, scale: Scale, inches: Floats, outlined: bool, renderer: Renderer) -> tuple[Ints, bool]:
        width, height = pixel_counts(inches)
        values, elements, materials = self.cut(self.plane, width, height)
        inside, anatomy = elements > 0, self.stage.anatomy
        known = np.isfinite(values[inside])
        entries = (scale.levels(np.where(known, values[inside], 0)) * len(scale.palette)).astype(int)
        paint = np.where(known[:, None], scale.palette.take(entries, axis=0, mode="clip"), MISSING_COLOUR)
        colours = np.full((height, width, 3), 255, np.uint8)
        if anatomy is not None:
            colours[:] = anatomy.greys(self.plane, width, height)[..., None]
            paint = anatomy.opacity * paint + (1 - anatomy.opacity) * colours[inside]
        colours[inside] = paint
        colours = with_outlines(Image(colours, elements if outlined else None))
        walls = borders(np.where(inside, materials + 1, 0))
        under = colours[walls]
        dark = (under @ _BRIGHTNESS < 110)[:, None] & (not outlined)  # there a dark line would be lost
        colours[walls] = np.where(dark, 0.6 * under + 0.4 * 255, 0.35 * under)
        return smoothed(colours), not known.all()

    def decorate(self, axes: Any) -> None:
        stage, (across, up) = self.stage, self.plane.axes
        unit = f" ({stage.unit})" if stage.unit else ""
        axes.set(xlabel="xyz"[across] + unit, ylabel="xyz"[up] + unit)
        ink = "0.25" if stage.anatomy is None else "white"
        if self.crosshair and not stage.flat:
            line = {"color": ink, "linewidth": 0.5, "alpha": 0.7, "dashes": (6, 5)}
            axes.axvline(stage.centre[across], **line)
            axes.axhline(stage.centre[up], **line)
        if stage.oriented:
            ground = {"facecolor": "white" if stage.anatomy is None else "black", "linewidth": 0, "pad": 0.8}
            look = {"textcoords": "offset points", "ha": "center", "va": "center", "color": ink, "bbox": ground}
            for mark, place in zip(_SIDES[across] + _SIDES[up], np.array([(0, 0.5), (1, 0.5), (0.5, 0), (0.5, 1)])):
                axes.annotate(mark, place, 7 - 14 * place, "axes fraction", fontsize="small", weight="bold", **look)


def mesh_cut(field: Panel, materials: Panel | None) -> Callable[[Plane, int, int], Cut]:
    """The cut that a mesh's slice gives, from its views of a field and of the materials."""

    def cut(plane: Plane, width: int, height: int) -> Cut:
        from polydg_mpi.io.plots.raster import nearest

        corners = np.zeros(field.corners.shape)
        low, high = plane.bounds
        corners[..., :2] = (field.corners[..., plane.axes] - low) * (width, height) / (high - low)
        offset = np.nan_to_num(field.whole[0])  # the pixels have single precision
        seen, values = nearest(corners, field.values - offset, height, width)
        tags = np.zeros(len(corners)) if materials is None else materials.values[:, 0]
        numbers = np.append(np.unique(tags, return_inverse=True)[1], 0)
        return Cut(values.astype(float) + offset, np.append(field.elements + 1, 0)[seen], numbers[seen])

    return cut
