"""A depth buffer that needs no OpenGL. Matplotlib's own 3D axes sort whole triangles, which shows hidden ones."""

import math

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.plots.scene import AMBIENT, LIGHT, MISSING_COLOUR, Image, Scene
from polydg_mpi.jit import kernel


def rasterise(scene: Scene) -> Image:
    seen, levels = nearest(scene.corners, scene.levels, scene.height, scene.width)
    brightness = _brightness(scene.corners) if scene.lit else np.ones(len(scene.corners))
    colours = _paint(seen, levels, np.vstack([scene.palette, MISSING_COLOUR]), brightness)
    return Image(colours, None if scene.elements is None else np.append(scene.elements, 0).astype(np.int32).take(seen))


def _brightness(corners: Floats) -> Floats:
    """(triangle,) of the side that faces the viewer."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    cosines = normals @ LIGHT * np.sign(normals[:, 2]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
    return AMBIENT + (1 - AMBIENT) * np.maximum(cosines, 0)


@kernel
def _paint(seen: Ints, levels: Floats, palette: Ints, brightness: Floats) -> Ints:
    """(row, column, RGB) bytes. The palette's last colour is for NaN."""
    colours, count = np.full((*seen.shape, 3), 255, np.uint8), len(palette) - 1
    for (row, column), triangle in np.ndenumerate(seen):
        if triangle >= 0:
            level = levels[row, column]
            entry = count if math.isnan(level) else min(max(int(level * count), 0), count - 1)
            for channel in range(3):
                colours[row, column, channel] = palette[entry, channel] * brightness[triangle]
    return colours


@kernel
def nearest(corners: Floats, levels: Floats, height: int, width: int) -> tuple[Ints, Floats]:
    """At each pixel's centre (row, column): the nearest triangle or −1, and its level there."""
    seen, found = np.full((height, width), -1, np.int32), np.zeros((height, width), np.float32)
    depths = np.full((height, width), -np.inf)
    for triangle in range(len(corners)):
        (x0, y0, z0), (x1, y1, z1), (x2, y2, z2) = corners[triangle, 0], corners[triangle, 1], corners[triangle, 2]
        area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        if abs(area) < 1e-9:
            continue
        left, right = max(math.ceil(min(x0, x1, x2) - 0.5), 0), min(int(max(x0, x1, x2) + 0.5), width)
        bottom, top = max(math.ceil(min(y0, y1, y2) - 0.5), 0), min(int(max(y0, y1, y2) + 0.5), height)
        l0, l1, l2 = levels[triangle]
        for row in range(bottom, top):
            for column in range(left, right):
                x, y = column + 0.5 - x0, row + 0.5 - y0
                b1, b2 = (x * (y2 - y0) - y * (x2 - x0)) / area, (y * (x1 - x0) - x * (y1 - y0)) / area
                depth = z0 + b1 * (z1 - z0) + b2 * (z2 - z0)
                if min(b1, b2, 1 - b1 - b2) > -1e-9 and depth > depths[row, column]:
                    depths[row, column], seen[row, column] = depth, triangle
                    found[row, column] = l0 + b1 * (l1 - l0) + b2 * (l2 - l0)
    return seen, found
