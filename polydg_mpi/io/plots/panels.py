"""A figure of views that share a colour bar. A renderer draws each view, and Matplotlib all that is around it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.io.plots.colours import Scale
from polydg_mpi.io.plots.figures import DOTS_PER_INCH, new_figure, plain, saved_figure
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.scene import MISSING_COLOUR, Image, Scene

_PAGE = (10.0, 6.5)  # inches that the views may fill
_OVERSAMPLING = 2
_MOST_STRETCH = 8  # a flat view that is thinner than this is widened, as its axes show
_FILM_DOTS_PER_INCH = 100


class View(Protocol):
    """One view of a field."""

    @property
    def title(self) -> str: ...

    @property
    def whole(self) -> Floats:
        """The field's values in the whole frame, or those that matter to its scale."""

    @property
    def bounds(self) -> Floats:
        """(2, direction): what it spans."""

    @property
    def aspect(self) -> float:
        """Height over width on the page."""

    def paint(self, scale: Scale, inches: Floats, outlined: bool, renderer: Renderer) -> tuple[Ints, bool]:
        """(row, column, RGB) bytes for this width and height, rows upwards; and whether values are missing."""

    def decorate(self, axes: Any) -> None:
        """Add what tells the directions."""


class Panel(NamedTuple):
    """A view of triangles."""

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
        width, height = (self.bounds[1] - self.bounds[0])[:2]
        return height / width if self.solid else page_aspect(self.bounds)

    def paint(self, scale: Scale, inches: Floats, outlined: bool, renderer: Renderer) -> tuple[Ints, bool]:
        image = renderer.draw(_scene(self, scale, inches, outlined))
        return smoothed(with_outlines(image)), bool(np.isnan(self.values).any())

    def decorate(self, axes: Any) -> None:
        if not self.solid:
            across, up = ("xyz"[axis] for axis in self.camera.argmax(axis=1))
            axes.set(xlabel=across, ylabel=up)
            return
        axes.set_axis_off()
        for name, direction in zip("xyz", self.camera[:2].T):
            if np.hypot(*direction) > 0.2:
                place = {"xycoords": "axes points", "textcoords": "offset points", "ha": "center", "va": "center"}
                arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
                axes.annotate(name, (8, 8), 28 * direction, arrowprops=arrow, annotation_clip=False, **place)


def draw_panels(
    path: Path, title: str, panels: Sequence[View], scale: Scale, outlined: bool, renderer: Renderer
) -> None:
    """Write the picture. With `outlined`, it shows the borders of the elements."""
    sizes, shape, page = _page(panels, scale)
    with saved_figure(path, *page, of_result=True) as figure:
        painted = [panel.paint(scale, size, outlined, renderer) for panel, size in zip(panels, sizes)]
        _fill(figure, title, panels, painted, sizes, shape, scale)


def film_pictures(
    frames: Iterable[tuple[str, Sequence[View]]], scale: Scale, outlined: bool, renderer: Renderer
) -> Iterator[Ints]:
    """(row, column, RGB) bytes, rows downwards, of each title and its views. The first lays out the page for all."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = None
    grid: list[Any] = []
    for title, panels in frames:
        if canvas is None:
            sizes, shape, page = _page(panels, scale)
            canvas = FigureCanvasAgg(new_figure(*page, _FILM_DOTS_PER_INCH))
        shrunk = sizes * _FILM_DOTS_PER_INCH / DOTS_PER_INCH
        painted = [panel.paint(scale, size, outlined, renderer) for panel, size in zip(panels, shrunk)]
        if not grid:
            grid = _fill(canvas.figure, title, panels, painted, sizes, shape, scale)
            canvas.draw()
            canvas.figure.set_layout_engine("none")
            heading = canvas.figure.texts[0]
        for axes, (colours, _) in zip(grid, painted):
            axes.images[0].set_data(colours)
        heading.set_text(plain(title))
        canvas.draw()
        yield np.array(canvas.buffer_rgba())[..., :3].copy()


def page_aspect(bounds: Floats) -> float:
    """Height over width on the page of a flat view with these bounds (2, direction)."""
    width, height = bounds[1] - bounds[0]
    return float(np.clip(height / width, 1 / _MOST_STRETCH, _MOST_STRETCH))


def pixel_counts(inches: Floats) -> tuple[int, int]:
    """The width and height that `smoothed` turns into those of a view of this size."""
    width, height = (_OVERSAMPLING * max(math.ceil(side * DOTS_PER_INCH), 8) for side in inches)
    return width, height


def _page(panels: Sequence[View], scale: Scale) -> tuple[Floats, tuple[int, int], tuple[float, float]]:
    """The views' sizes (panel, 2), their rows and columns, and the figure's size, with room for the labels."""
    sizes, rows, columns = _layout(panels)
    widths, heights = _tracks(sizes, (rows, columns))
    bar = 0.0 if scale.label is None else 1.2
    return sizes, (rows, columns), (max(np.sum(widths + 0.9) + bar, 5.0), np.sum(heights + 0.8) + 0.6)


def _tracks(sizes: Floats, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """The widths of the columns, and the heights of the rows."""
    return sizes[:, 0].reshape(shape).max(axis=0), sizes[:, 1].reshape(shape).max(axis=1)


def _fill(
    figure: Any,
    title: str,
    panels: Sequence[View],
    painted: Sequence[tuple[Ints, bool]],
    sizes: Floats,
    shape: tuple[int, int],
    scale: Scale,
) -> list[Any]:
    """Put the views and all that explains them on the figure. Returns each view's axes."""
    from matplotlib.patches import Patch

    widths, heights = _tracks(sizes, shape)
    grid = list(figure.subplots(*shape, squeeze=False, width_ratios=widths, height_ratios=heights).flat)
    for axes, panel, (colours, _), size in zip(grid, panels, painted, sizes):
        extent = panel.bounds[:, :2].T.ravel()
        axes.imshow(colours, origin="lower", extent=extent, aspect="auto", interpolation="bilinear")
        axes.set_box_aspect(panel.aspect)
        axes.set_title(panel.title, fontsize="medium")
        panel.decorate(axes)
        axes.locator_params(axis="x", nbins=int(np.clip(1.5 * size[0], 2, 9)))  # long numbers would touch
    for axes in grid[: -shape[1]]:
        if axes.get_xlabel() == grid[-1].get_xlabel():
            axes.set_xlabel("")  # it would touch the title below
    figure.suptitle(plain(title))
    scale.add_bar(figure, grid)
    if any(missing for _, missing in painted):
        key = Patch(color=np.divide(MISSING_COLOUR, 255), label=scale.missing)
        figure.legend(handles=[key], loc="outside lower right", frameon=False)
    return grid


def _layout(panels: Sequence[View]) -> tuple[Floats, int, int]:
    """Each panel's width and height in inches (panel, 2), and the rows and columns that make them largest."""
    shapes = np.array([(1, panel.aspect) for panel in panels]) * [[np.ptp(panel.bounds[:, 0])] for panel in panels]
    options = [(len(panels) // columns, columns) for columns in range(1, len(panels) + 1) if len(panels) % columns == 0]
    zooms = [np.min(np.divide(_PAGE, (columns, rows)) / shapes.max(axis=0)) for rows, columns in options]
    # A row of views reads more easily than a column, so it wins unless it is much smaller.
    best = max(number for number, zoom in enumerate(zooms) if zoom >= 0.8 * max(zooms))
    sizes = shapes * np.min(zooms[best] * shapes.max(axis=0) / shapes, axis=1, keepdims=True)
    return sizes, *options[best]


def _scene(panel: Panel, scale: Scale, inches: Floats, outlined: bool) -> Scene:
    width, height = pixel_counts(inches)
    low, spans = panel.bounds[0], panel.bounds[1] - panel.bounds[0]
    zoom = np.array([width / spans[0], height / spans[1], width / spans[0]])[: len(spans)]
    corners = np.zeros((len(panel.corners), 3, 3))
    corners[..., : len(spans)] = (panel.corners @ panel.camera.T - low) * zoom
    elements = np.unique(panel.elements, return_inverse=True)[1] + 1 if outlined else None
    return Scene(corners, scale.levels(panel.values), scale.palette, elements, panel.solid, width, height)


def borders(labels: Ints) -> Bools:
    """(row, column): the pixels on both sides of each change of label."""
    border = np.zeros(labels.shape, bool)
    for lines, marks in ((labels, border), (labels.T, border.T)):
        differs = lines[1:] != lines[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    return border


def with_outlines(image: Image) -> Ints:
    """Darken the pixels where one element meets another, and less so where such pixels crowd."""
    if image.elements is None or not image.elements.any():
        return image.colours
    border = borders(image.elements)
    crowding = np.count_nonzero(border) / np.count_nonzero(image.elements)
    colours = image.colours.copy()
    colours[border] = colours[border] * np.interp(crowding, [0.05, 0.6], [0.2, 0.9])
    return colours


def smoothed(colours: Ints) -> Ints:
    """The mean of each square of oversampled pixels."""
    shifts = np.ndindex(_OVERSAMPLING, _OVERSAMPLING)
    total = sum(colours[row::_OVERSAMPLING, column::_OVERSAMPLING].astype(np.uint16) for row, column in shifts)
    return np.asarray(total // _OVERSAMPLING**2, np.uint8)
