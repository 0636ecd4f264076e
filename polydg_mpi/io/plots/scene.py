"""What a renderer is given, and what it returns."""

from typing import NamedTuple

from polydg_mpi.arrays import Floats, Ints

MISSING_COLOUR = (200, 200, 200)
AMBIENT = 0.6
"""The brightness of a face that the light misses."""
LIGHT = (-1 / 3, 2 / 15, 14 / 15)
"""Towards the light, which stands above the viewer's left shoulder."""


class Scene(NamedTuple):
    """Triangles seen from far away on a white ground."""

    corners: Floats  # (triangle, corner, axis) in pixels: to the right, upwards, and towards the viewer
    levels: Floats  # (triangle, corner): from 0 to 1 along the palette; NaN where there is no value
    palette: Ints  # (colour, RGB) bytes
    elements: Ints | None  # (triangle,) numbers from 1, if outlines are wanted
    lit: bool
    width: int
    height: int


class Image(NamedTuple):
    """Rows run upwards."""

    colours: Ints  # (row, column, RGB) bytes
    elements: Ints | None  # (row, column): the element that is seen, or 0
