"""A figure of views that share a colour bar. A renderer draws each view, and Matplotlib all that is around it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.plots.colours import Scale, scale_for
from polydg_mpi.io.plots.figures import DOTS_PER_INCH, plain, saved_figure
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.scene import MISSING_COLOUR, Image, Scene

_PAGE = (10.0, 6.5)  # inches that the views may fill
_OVERSAMPLING = 2
_MOST_STRETCH = 8  # a flat view that is thinner than this is widened, as its axes show


class Panel(NamedTuple):
    """One view of a field."""

    title: str
    corners: Floats  # (triangle, corner, axis)
    values: Floats  # (triangle, corner)
    elements: Ints  # (triangle,)
    whole: Floats  # the field's values in the whole frame, or those that matter to its scale
    camera: Floats  # (direction, axis): to the right, upwards, and for a solid view towards the viewer
    bounds: Floats  # (2, direction): what the view spans

    @property
    def solid(self) -> bool:
        return len(self.camera) == 3

    @property
    def aspect(self) -> float:
        """Height over width on the page."""
        width, height = (self.bounds[1] - self.bounds[0])[:2]
        return height / width if self.solid else float(np.clip(height / width, 1 / _MOST_STRETCH, _MOST_STRETCH))


def draw_panels(
    path: Path,
    title: str,
    field: str,
    panels: Sequence[Panel],
    outlined: bool,
    renderer: Renderer,
    signed: bool = False,
    limits: Sequence[float] | None = None,
) -> None:
    """Write the picture. With `outlined`, it shows the borders of the elements; `signed` colours centre on 0."""
    from matplotlib.patches import Patch

    scale = scale_for(field, np.concatenate([panel.whole for panel in panels]), signed).within(limits)
    sizes, rows, columns = _layout(panels)
    widths, heights = sizes[:, 0].reshape(rows, columns).max(axis=0), sizes[:, 1].reshape(rows, columns).max(axis=1)
    width, height = np.sum(widths + 0.9) + 1.2, np.sum(heights + 0.8) + 0.6  # with room for the labels
    with saved_figure(path, max(width, 5.0), height, of_result=True) as figure:
        grid = list(figure.subplots(rows, columns, squeeze=False, width_ratios=widths, height_ratios=heights).flat)
        for axes, panel, size in zip(grid, panels, sizes):
            _show(axes, panel, _with_outlines(renderer.draw(_scene(panel, scale, size, outlined))))
            axes.locator_params(axis="x", nbins=int(np.clip(1.5 * size[0], 2, 9)))  # long numbers would touch
        for axes in grid[:-columns]:
            if axes.get_xlabel() == grid[-1].get_xlabel():
                axes.set_xlabel("")  # it would touch the title below
        figure.suptitle(plain(title))
        scale.add_bar(figure, grid)
        if any(np.isnan(panel.values).any() for panel in panels):
            label = "not reached" if field == "activation" else "no value"
            key = Patch(color=np.divide(MISSING_COLOUR, 255), label=label)
            figure.legend(handles=[key], loc="outside lower right", frameon=False)


def _layout(panels: Sequence[Panel]) -> tuple[Floats, int, int]:
    """Each panel's width and height in inches (panel, 2), and the rows and columns that make them largest."""
    shapes = np.array([(1, panel.aspect) for panel in panels]) * [[np.ptp(panel.bounds[:, 0])] for panel in panels]
    options = [(len(panels) // columns, columns) for columns in range(1, len(panels) + 1) if len(panels) % columns == 0]
    zooms = [np.min(np.divide(_PAGE, (columns, rows)) / shapes.max(axis=0)) for rows, columns in options]
    # A row of views reads more easily than a column, so it wins unless it is much smaller.
    best = max(number for number, zoom in enumerate(zooms) if zoom >= 0.8 * max(zooms))
    sizes = shapes * np.min(zooms[best] * shapes.max(axis=0) / shapes, axis=1, keepdims=True)
    return sizes, *options[best]


def _scene(panel: Panel, scale: Scale, inches: Floats, outlined: bool) -> Scene:
    width, height = (_OVERSAMPLING * max(math.ceil(side * DOTS_PER_INCH), 8) for side in inches)
    low, spans = panel.bounds[0], panel.bounds[1] - panel.bounds[0]
    zoom = np.array([width / spans[0], height / spans[1], width / spans[0]])[: len(spans)]
    corners = np.zeros((len(panel.corners), 3, 3))
    corners[..., : len(spans)] = (panel.corners @ panel.camera.T - low) * zoom
    elements = np.unique(panel.elements, return_inverse=True)[1] + 1 if outlined else None
    return Scene(corners, scale.levels(panel.values), scale.palette, elements, panel.solid, width, height)


def _with_outlines(image: Image) -> Ints:
    """Darken the pixels where one element meets another, and less so where such pixels crowd."""
    if image.elements is None or not image.elements.any():
        return image.colours
    border = np.zeros(image.elements.shape, bool)
    for elements, marks in ((image.elements, border), (image.elements.T, border.T)):
        differs = elements[1:] != elements[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    crowding = np.count_nonzero(border) / np.count_nonzero(image.elements)
    colours = image.colours.copy()
    colours[border] = colours[border] * np.interp(crowding, [0.05, 0.6], [0.2, 0.9])
    return colours


def _smoothed(colours: Ints) -> Ints:
    """The mean of each square of oversampled pixels."""
    shifts = np.ndindex(_OVERSAMPLING, _OVERSAMPLING)
    total = sum(colours[row::_OVERSAMPLING, column::_OVERSAMPLING].astype(np.uint16) for row, column in shifts)
    return np.asarray(total // _OVERSAMPLING**2, np.uint8)


def _show(axes: Any, panel: Panel, colours: Ints) -> None:
    extent = panel.bounds[:, :2].T.ravel()
    axes.imshow(_smoothed(colours), origin="lower", extent=extent, aspect="auto", interpolation="bilinear")
    axes.set_box_aspect(panel.aspect)
    axes.set_title(panel.title, fontsize="medium")
    if not panel.solid:
        across, up = ("xyz"[axis] for axis in panel.camera.argmax(axis=1))
        axes.set(xlabel=across, ylabel=up)
        return
    axes.set_axis_off()
    for name, direction in zip("xyz", panel.camera[:2].T):
        if np.hypot(*direction) > 0.2:
            place = {"xycoords": "axes points", "textcoords": "offset points", "ha": "center", "va": "center"}
            arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
            axes.annotate(name, (8, 8), 28 * direction, arrowprops=arrow, annotation_clip=False, **place)
