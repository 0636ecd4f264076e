"""`polydg plot` on the result of an image, over a scan, and as a film."""

import shutil
from dataclasses import replace

import numpy as np
import PIL.Image
import pytest
from matplotlib import colormaps
from matplotlib.image import imread
from scipy import ndimage

from polydg_mpi.cli.main import main
from polydg_mpi.io.folder import is_our_picture
from polydg_mpi.io.frames import Series, write_frame
from polydg_mpi.io.images import Image, write_image
from polydg_mpi.io.plots import panels, results
from polydg_mpi.parallel import SERIAL
from tests.io.plots.samples import sample_frame, write_voxel_result

MIRRORED = np.diag([-1.0, 1, 1, 1])


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch, tmp_path):
    monkeypatch.setattr(panels, "_PAGE", (4.0, 3.0))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def series(tmp_path):
    frames = Series(SERIAL, tmp_path)
    for time in (0.0, 7.0, 14.0):
        frames.add(time, sample_frame(2, time))
    return tmp_path


def plot(*words):
    return main(["plot", *map(str, words), "--renderer", "matplotlib"])


def pictures(folder):
    return {path.stem for path in folder.glob("*.png")}


def levels(picture):
    """Where each pixel of the views lies on the colour bar; NaN for other colours."""
    palette = colormaps["viridis"](np.linspace(0, 1, 64))[:, :3]
    distances = np.abs(picture[::3, : int(0.75 * picture.shape[1]) : 3, None, :3] - palette).max(axis=3)
    return np.where(distances.min(axis=2) < 0.03, distances.argmin(axis=2) / 63, np.nan)


def test_a_large_result_is_drawn_from_its_images_alone(tmp_path, monkeypatch, capsys):
    write_voxel_result(tmp_path, times=(0, 1))
    monkeypatch.setattr(results, "_SMALL_BYTES", 3)
    for path in tmp_path.glob("frames/*"):
        path.write_text("not to be read")
    assert plot(tmp_path) == 0
    stems = ("u", "w", "error", "elements", "degrees", "material", "rank")
    assert pictures(tmp_path) == {"u_series", *(f"{stem}_slices" for stem in stems)}
    assert "--view" in capsys.readouterr().err
    assert plot(tmp_path, "--time", 0, "--field", "U", "partition", "--out", "first") == 0
    assert pictures(tmp_path / "first") == {"u_slices_t0", "rank_slices_t0"}
    assert plot(tmp_path, "--film") == 0 and PIL.Image.open(tmp_path / "u.gif").n_frames == 2
    assert plot(tmp_path, "--field", "u", "--view", 0, 0) == 2
    (tmp_path / "images/u_0001.nii.gz").unlink()
    assert plot(tmp_path, "--film") == 2 and "no image of u" in capsys.readouterr().err


def test_a_small_one_from_outside_too_and_a_field_without_an_image(tmp_path):
    assert plot(write_voxel_result(tmp_path), "--field", "u", "flux_x", "w_z") == 0
    assert pictures(tmp_path) == {"u", "u_slices", "flux_x", "flux_x_slices", "w_z_slices"}


def test_a_left_handed_2d_image_has_x_to_the_right(tmp_path):
    assert plot(write_voxel_result(tmp_path, MIRRORED, (8, 6, 1)), "--field", "w_x", "u") == 0
    assert pictures(tmp_path) == {"u", "w_x"}
    found = levels(imread(tmp_path / "u.png"))
    rows, columns = np.nonzero(~np.isnan(found))
    slopes = np.linalg.lstsq(np.column_stack([columns, -rows, 1 + 0 * rows]), found[rows, columns], rcond=None)[0]
    assert slopes[0] > 0 and slopes[1] / slopes[0] == pytest.approx(2, rel=0.1)  # u = x + 2y


def test_tetrahedra_over_a_scan_and_their_partition(tmp_path):
    frame = sample_frame(3)
    cell_data = frame.cell_data | {
        "rank": frame.cell_data["element"],
        "error_estimate": 1.0 * frame.cell_data["degree"],
    }
    write_frame(SERIAL, tmp_path, "solution", replace(frame, point_data={}, cell_data=cell_data))
    affine = np.array([[0.5, 0, 0, -1], [0, 0.5, 0, -1], [0, 0, 0.5, -1], [0, 0, 0, 1]])
    write_image(Image(np.indices((9, 9, 9))[0], affine, "mm"), "t1.nrrd")
    assert plot(tmp_path, "--anatomy", "t1.nrrd") == 0
    assert {"rank", "rank_slices", "error_estimate_slices"} < pictures(tmp_path)
    picture = imread(tmp_path / "rank_slices.png")[..., :3]
    grey = (np.ptp(picture, axis=2) == 0) & (picture[..., 0] < 0.9)
    assert grey.mean() > 0.04 and np.mean(np.ptp(picture, axis=2) > 0.1) > 0.04


def test_a_film_has_one_scale(series):
    assert plot(series, "--film") == 0 and not pictures(series) and is_our_picture(series / "u.gif")
    film = PIL.Image.open(series / "u.gif")
    assert film.n_frames == 3
    for number in range(3):
        film.seek(number)
        picture = np.asarray(film.convert("RGB")) / 255
        # u spans 0 to 14 at first, and 14 to 28 at last.
        assert np.nanpercentile(levels(picture), [1, 99]) == pytest.approx([number / 4, number / 4 + 0.5], abs=0.04)
        assert (picture[0, 0] == 1).all()


def test_a_film_of_a_moving_body(tmp_path):
    frames, frame = Series(SERIAL, tmp_path), sample_frame(3)
    for time in (0.0, 1.0):
        frames.add(time, replace(frame, point_data={"u": time * frame.points}))
    assert plot(tmp_path, "--warp", 1, "--film", "grow.gif") == 0
    film, areas = PIL.Image.open("grow.gif"), []
    for number in range(2):
        film.seek(number)
        patches = ndimage.label(np.ptp(np.asarray(film.convert("RGB")), axis=2) > 30)[0]
        areas.append(np.count_nonzero(patches == patches.T[patches.T > 0][0]))  # the leftmost
    assert areas[1] / areas[0] == pytest.approx(4, rel=0.1)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_an_mp4(series):
    assert plot(series, "--film", "u.mp4") == 0
    assert (series / "u.mp4").read_bytes()[4:8] == b"ftyp"


def test_a_missing_or_failing_ffmpeg(series, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(series))
    assert plot(series, "--film", "u.mp4") == 2 and "needs the program ffmpeg" in capsys.readouterr().err
    (series / "ffmpeg").write_text("#!/bin/sh\necho no encoder >&2; exit 1\n")
    (series / "ffmpeg").chmod(0o755)
    assert plot(series, "--film", "u.mp4") == 2 and "ffmpeg failed: no encoder" in capsys.readouterr().err
    assert not list(series.glob("*.mp4"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--film"], "no time series"),
        (["--film", "u.avi"], ".gif or .mp4"),
        (["--film", "u.gif", "--field", "u", "w"], "one field"),
        (["--film", "--time", "1"], "Leave out --time"),
        (["--field", "v"], "no field 'v'"),
        (["--slice", "0", "0", "0"], "misses the mesh"),
        (["--opacity", "2"], "from 0 to 1"),
        (["--anatomy", "solution.vtu"], "no NIfTI"),
        (["--anatomy", "images/w.nii.gz"], "single volume"),
        (["--field", "other"], "not on the grid"),
    ],
)
def test_bad_requests(tmp_path, capsys, words, message):
    write_image(Image(np.ones((2, 2, 2)), MIRRORED), write_voxel_result(tmp_path) / "images/other.nii")
    assert plot(tmp_path, *words) == 2
    assert message in capsys.readouterr().err and not pictures(tmp_path)
