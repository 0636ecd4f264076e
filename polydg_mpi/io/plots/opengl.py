"""The program that draws with pyvista: pickled scenes come in on standard input, and images leave on standard output.

It has a process to itself because VTK ends the process when it finds no OpenGL.
"""

import os
import pickle
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.plots.scene import AMBIENT, LIGHT, MISSING_COLOUR, Image, Scene


def serve() -> None:
    with suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # that crash is foreseen, and must leave no core file
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # drivers print
    import pyvista

    pyvista.global_theme.multi_samples = 0  # blended pixels would spoil the element numbers
    plotter = pyvista.Plotter(off_screen=True, lighting="none")
    plotter.disable_anti_aliasing()
    plotter.set_background("white")
    plotter.add_light(pyvista.Light(position=LIGHT, light_type="scene light"))
    with suppress(EOFError):
        while True:
            pickle.dump(_draw(plotter, pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


def _draw(plotter: Any, scene: Scene) -> Image:
    from matplotlib.colors import ListedColormap

    look = {"lighting": scene.lit, "ambient": AMBIENT, "diffuse": 1 - AMBIENT, "show_scalar_bar": False}
    missing = np.isnan(scene.levels).any(axis=1)
    plotter.clear_actors()
    if missing.any():
        plotter.add_mesh(_triangles(scene.corners[missing]), color=MISSING_COLOUR, **look)
    if not missing.all():
        palette = {"cmap": ListedColormap(scene.palette / 255), "n_colors": len(scene.palette), "clim": (0, 1)}
        mesh = _triangles(scene.corners[~missing])
        plotter.add_mesh(mesh, scalars=scene.levels[~missing].ravel(), interpolate_before_map=True, **palette, **look)
    colours = _photograph(plotter, scene)
    if scene.elements is None:
        return Image(colours, None)
    # A second pass has each element's number as its colour, counted down from the ground's white.
    shifts = np.array([0, 8, 16])
    codes = (255 - (scene.elements[:, None] >> shifts & 255)).astype(np.uint8)
    plotter.clear_actors()
    plotter.add_mesh(_triangles(scene.corners), scalars=codes, rgb=True, lighting=False)
    return Image(colours, ((255 - _photograph(plotter, scene)) @ (1 << shifts)).astype(np.int32))


def _triangles(corners: Floats) -> Any:
    import pyvista

    return pyvista.PolyData.from_regular_faces(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))


def _photograph(plotter: Any, scene: Scene) -> Ints:
    x, y, reach = scene.width / 2, scene.height / 2, float(np.abs(scene.corners[..., 2]).max()) + 1
    plotter.window_size = scene.width, scene.height
    plotter.camera_position = (x, y, 2 * reach), (x, y, 0), (0, 1, 0)
    plotter.camera.enable_parallel_projection()
    plotter.camera.parallel_scale, plotter.camera.clipping_range = y, (reach, 3 * reach)
    plotter.render()
    return np.array(plotter.screenshot()[::-1, :, :3])


if __name__ == "__main__":
    serve()
