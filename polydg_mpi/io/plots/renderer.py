"""Draws through pyvista where OpenGL works, and without it elsewhere."""

import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from polydg_mpi.errors import InputError
from polydg_mpi.io.plots.scene import Image, Scene
from polydg_mpi.monitor import Monitor

RENDERERS = ("auto", "pyvista", "matplotlib")
_PATIENCE = 120.0  # seconds for one image: a dead X connection hangs instead of failing


class Renderer:
    """One of `RENDERERS`. Close it to end pyvista's process."""

    def __init__(self, name: str, monitor: Monitor) -> None:
        if name not in RENDERERS:
            raise InputError(f"there is no renderer '{name}'. Choose {', '.join(RENDERERS)}")
        self._name, self._monitor = name, monitor
        self._process: subprocess.Popen[bytes] | None = None

    def draw(self, scene: Scene) -> Image:
        if self._name != "matplotlib" and len(scene.corners):
            if (image := self._ask_pyvista(scene)) is not None:
                return image
            self.close()
            if self._name == "pyvista":
                raise InputError("pyvista cannot draw here. Install EGL or OSMesa, or use --renderer matplotlib")
            self._name = "matplotlib"
            self._monitor.notice("pyvista cannot draw here (it needs OpenGL), so Matplotlib draws the pictures")
        from polydg_mpi.io.plots.raster import rasterise

        return rasterise(scene)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _ask_pyvista(self, scene: Scene) -> Image | None:
        """None after a crash, a hang or a blank image."""
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-m", "polydg_mpi.io.plots.opengl"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
            assert process.stdin and process.stdout
            watchdog = threading.Timer(_PATIENCE, process.kill)
            watchdog.start()
            try:
                pickle.dump(scene, process.stdin)
                process.stdin.flush()
                image = pickle.load(process.stdout)
            finally:
                watchdog.cancel()
            if image.colours.shape == (scene.height, scene.width, 3) and image.colours.min() < image.colours.max():
                return image
        return None
