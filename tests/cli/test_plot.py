from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.image import imread

from polydg_mpi.cli.main import main
from polydg_mpi.io.frames import Series, write_frame
from polydg_mpi.io.plots import panels
from polydg_mpi.parallel import SERIAL
from tests.io.plots.samples import sample_frame
from tests.support import polydg


@pytest.fixture
def series(tmp_path):
    frames = Series(SERIAL, tmp_path)
    for time in (0.0, 0.5, 1.0):
        frames.add(time, sample_frame(2, time))
    (tmp_path / "probes.csv").write_text("time,a.1,a.1.phi_e,_$\\b,_$\\b.phi_e\n0,1,2,3,4\n1,2,3,4,5\n")
    (tmp_path / "adaptivity.csv").write_text("step,time,dofs,imbalance,degree_1,degree_2\n0,0,6,1,2,0\n5,1,9,1,1,1\n")
    return tmp_path


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(panels, "_PAGE", (4.0, 3.0))


def plot(*words):
    return main(["plot", *map(str, words), "--renderer", "matplotlib"])


def pictures(folder):
    return {path.stem for path in folder.glob("*.png")}


def test_every_picture_of_a_series(series, capsys):
    assert plot(series) == 0
    expected = {"u", "activation", "gradient", "elements", "degrees", "u_series", "degrees_series"}
    expected |= {"probes", "adaptivity"}
    assert pictures(series) == expected
    assert set(capsys.readouterr().out.splitlines()) == {str(series / f"{name}.png") for name in expected}


def test_a_main_vector_and_a_further_field(tmp_path):
    frames, frame = Series(SERIAL, tmp_path), sample_frame(2)
    for time in (0.0, 1.0):
        frames.add(time, replace(frame, point_data={"w": time * frame.points, "p": frame.point_data["u"]}))
    (tmp_path / "probes.csv").write_text("time,a.w_x,a.w_y,a.p\n0,3,4,1\n1,6,8,2\n")
    assert plot(tmp_path) == 0
    assert pictures(tmp_path) == {"w", "p", "w_series", "p_series", "elements", "degrees", "probes"}


def test_a_field_has_its_colours_in_their_places(series, capsys):
    assert plot(series, "--field", "U", "--time", "0.4", "--out", series / "chosen") == 0
    assert pictures(series / "chosen") == {"u_t0.5"}
    assert "the nearest is at t = 0.5" in capsys.readouterr().err
    image = imread(series / "chosen" / "u_t0.5.png")[::-1, :, :3]
    coloured = np.ptp(image, axis=2) > 0.1
    columns = np.flatnonzero(coloured.any(axis=0))
    columns = columns[: np.diff(columns).argmax() + 1]  # less the colour bar
    rows = np.flatnonzero(coloured[:, columns[5]])
    assert len(columns) / len(rows) == pytest.approx(2, rel=0.02)
    for x, y in ((0.2, 0.1), (0.9, 0.8), (1.1, 0.2), (1.9, 0.9)):
        expected = colormaps["viridis"]((x + 2 * y + 10 * (x > 1)) / 14)[:3]
        assert image[rows[int(y * len(rows))], columns[int(x / 2 * len(columns))]] == pytest.approx(expected, abs=0.02)


def test_a_3d_file_where_vtk_finds_no_opengl(tmp_path):
    path = tmp_path / write_frame(SERIAL, tmp_path, "solution", sample_frame(3))
    nowhere = {"VTK_DEFAULT_OPENGL_WINDOW": "vtkOSOpenGLRenderWindow"}  # a segmentation fault unless OSMesa is there
    result = polydg("plot", path, "--field", "elements", "--slice", 0.5, 0.5, 1, env=nowhere, cwd=tmp_path)
    assert all(line.startswith("notice: pyvista cannot draw") for line in result.stderr.splitlines())
    assert pictures(tmp_path) == {"elements", "elements_slices"}
    for picture in tmp_path.glob("*.png"):
        assert np.mean(np.ptp(imread(picture)[..., :3], axis=2) > 0.1) > 0.1


@pytest.mark.parametrize("rows", ["0,0,6,1,2,0\n1,0,9,1,1,1\n", "0,,6,1,2,0\n", ""])
def test_history_of_a_steady_run_without_fields(tmp_path, rows):
    (tmp_path / "adaptivity.csv").write_text("step,time,dofs,imbalance,degree_1,degree_2\n" + rows)
    assert plot(tmp_path) == 0
    assert pictures(tmp_path) == {"adaptivity"}
    assert plot(tmp_path, "--field", "u") == 2


@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("", ["--field", "v"], "no field 'v'. Choose from u, activation"),
        ("", ["--time", "2"], "Give a time from 0 to 1"),
        ("frames/solution_000001.vtu", ["--time", "0.5"], "no time series"),
        ("probes.csv", [], "is no result"),
        ("", ["--field", "gradient_z"], "no field 'gradient_z'"),
        ("", ["--field", "u", "--warp"], "u is no vector"),
        ("", ["--field", "u", "--warp", "2"], "u is no vector"),
        ("", ["--warp", "nan"], "is no factor"),
        ("", ["--range", "1", "1"], "is no range"),
    ],
)
def test_bad_requests(series, capsys, name, words, message):
    assert plot(series / name, *words) == 2
    assert message in capsys.readouterr().err
    assert not pictures(series)
