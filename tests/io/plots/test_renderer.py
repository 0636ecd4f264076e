import sys
from contextlib import closing

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.plots import renderer as module
from polydg_mpi.io.plots.renderer import Renderer
from polydg_mpi.io.plots.scene import MISSING_COLOUR, Scene
from polydg_mpi.monitor import Monitor

RED, BLUE, WHITE = (250, 0, 0), (0, 0, 250), (255, 255, 255)
# A triangle that turns from red to blue at x = 30, and one without values that comes through it at y = 20.
SCENE = Scene(
    corners=np.array([[[0, 0, 0], [60, 0, 0], [0, 60, 0]], [[0, 10, -10], [10, 10, -10], [0, 50, 30]]], float),
    levels=np.array([[0, 1, 0], [0, np.nan, 0]]),
    palette=np.array([RED, BLUE], np.uint8),
    elements=np.array([1, 70_000]),
    lit=False,
    width=80,
    height=64,
)
PIXELS = {
    (28, 5): (RED, 1),
    (31, 5): (BLUE, 1),
    (2, 18): (RED, 1),
    (2, 21): (MISSING_COLOUR, 70_000),
    (70, 50): (WHITE, 0),
}


def check(image):
    for (x, y), expected in PIXELS.items():
        assert (tuple(image.colours[y, x]), image.elements[y, x]) == expected


@pytest.mark.parametrize("name", ["matplotlib", "auto"])
def test_colours_depth_and_light(name):
    monitor = Monitor()
    with closing(Renderer(name, monitor)) as renderer:
        check(renderer.draw(SCENE))
        lit = renderer.draw(SCENE._replace(lit=True, elements=None, width=96))
        empty = renderer.draw(SCENE._replace(corners=SCENE.corners[:0], levels=SCENE.levels[:0], elements=None))
    if monitor.notices:
        pytest.skip("there is no OpenGL here")
    assert lit.colours.shape == (64, 96, 3)
    assert lit.colours[5, 28, 0] == pytest.approx(250 * (0.6 + 0.4 * 14 / 15), abs=2)
    assert lit.colours[21, 2, 0] == pytest.approx(200 * (0.6 + 0.4 * 12 / 15 / np.sqrt(2)), abs=2)
    assert (empty.colours == 255).all()


@pytest.fixture
def python_that(tmp_path, monkeypatch):
    def replace(commands):
        (tmp_path / "python").write_text(f"#!/bin/sh\n{commands}\n")
        (tmp_path / "python").chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
        monkeypatch.setattr(module, "_PATIENCE", 0.2)

    return replace


@pytest.mark.parametrize("commands", ["ulimit -c 0; kill -SEGV $$", "exec sleep 100", "exec 0<&-; exit 1"])
@pytest.mark.parametrize("copies", [1, 2000])
def test_a_crash_or_a_hang_of_vtk_costs_no_picture(python_that, commands, copies):
    python_that(commands)
    fields = {name: np.repeat(getattr(SCENE, name), copies, axis=0) for name in ("corners", "levels", "elements")}
    monitor = Monitor()
    with closing(Renderer("auto", monitor)) as renderer:
        check(renderer.draw(SCENE._replace(**fields)))
        check(renderer.draw(SCENE))
    assert len(monitor.notices) == 1


def test_pyvista_when_asked_for_is_not_replaced(python_that):
    python_that("exit 1")
    with pytest.raises(InputError, match="--renderer matplotlib"):
        Renderer("pyvista", Monitor()).draw(SCENE)
