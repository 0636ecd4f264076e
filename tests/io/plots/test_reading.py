import json

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.frame_formats import Frame, pvtu_text, standard
from polydg_mpi.io.frames import write_frame
from polydg_mpi.io.plots.reading import main_field, read_frame, read_table, result_files, stored_frames
from polydg_mpi.io.plots.traces import probe_traces
from polydg_mpi.parallel import SERIAL
from tests.io.plots.samples import sample_frame


@pytest.mark.parametrize("dimension", [2, 3])
def test_pieces_are_joined_and_a_lost_one_is_noticed(tmp_path, dimension):
    frames = [sample_frame(dimension, time) for time in (0, 1)]
    names = [write_frame(SERIAL, tmp_path, stem, frame) for stem, frame in zip("ab", frames)]
    (tmp_path / "both.pvtu").write_text(pvtu_text(standard(frames[0]), None, names))
    joined = read_frame(tmp_path / "both.pvtu")
    np.testing.assert_equal(joined.points, np.vstack([frame.points for frame in frames]))
    np.testing.assert_equal(joined.point_data["u"], np.concatenate([frame.point_data["u"] for frame in frames]))
    (tmp_path / "b.vtu").unlink()
    with pytest.raises(InputError, match=r"both\.pvtu: .*missing"):
        read_frame(tmp_path / "both.pvtu")


@pytest.mark.parametrize("share", [0, 0.05, 0.3, 0.6, 0.98])
def test_truncated_frame(tmp_path, capfd, share):
    path = tmp_path / write_frame(SERIAL, tmp_path, "solution", sample_frame(3))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"solution\.vtu: .*damaged"):
        read_frame(path)
    assert capfd.readouterr().err == ""


def test_a_mesh_is_no_result(tmp_path):
    frame = sample_frame(2)
    with pytest.raises(InputError, match="not written by"):
        read_frame(tmp_path / write_frame(SERIAL, tmp_path, "mesh", Frame(frame.points, frame.cells)))


def test_the_summary_decides_between_files(tmp_path):
    with pytest.raises(InputError, match="no solution"):
        result_files(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        result_files(tmp_path / "typo")
    for name in ("solution.vtu", "probes.csv"):
        (tmp_path / name).touch()
    assert result_files(tmp_path) == {"solution": tmp_path / "solution.vtu", "probes": tmp_path / "probes.csv"}
    (tmp_path / "summary.json").write_text(json.dumps({"files": {"solution": "solution.pvd"}}))
    assert result_files(tmp_path) == {"solution": tmp_path / "solution.pvd"}
    with pytest.raises(InputError, match=r"solution\.pvd: no such file"):
        stored_frames(tmp_path / "solution.pvd")
    (tmp_path / "summary.json").write_text("[")
    with pytest.raises(InputError, match="no summary"):
        result_files(tmp_path)


def test_the_name_of_the_main_field(tmp_path):
    frame = sample_frame(2)
    name = write_frame(SERIAL, tmp_path, "solution", Frame(frame.points, frame.cells, {"φ<": frame.points}))
    assert main_field(tmp_path, tmp_path / name) == "φ<"
    assert main_field(tmp_path, None) == main_field(tmp_path, tmp_path / "lost.pvd") == "u"
    for summary, field in (({"field": "c"}, "c"), ({}, "u")):
        (tmp_path / "summary.json").write_text(json.dumps(summary))
        assert main_field(tmp_path, None) == field


@pytest.mark.parametrize(
    ("row", "traces"),
    [
        ({"a.1": 1, "b": 2, "a.1.d": 3, "b.d": 4}, {"c": {"a.1": 1, "b": 2}, "d": {"a.1": 3, "b": 4}}),
        ({"a": 1, "a.w_x": 2, "a.w_y": -3, "a.w_z": 6, "a.K_x": 4}, {"c": {"a": 1}, "|w|": {"a": 7}, "K_x": {"a": 4}}),
        (
            {"a.1.c_x": 3, "b.c_x": 0, "a.1.c_y": 4, "b.c_y": -2, "a.1.p": 1, "b.p": 6},
            {"c_x": {"a.1": 3, "b": 0}, "c_y": {"a.1": 4, "b": -2}, "p": {"a.1": 1, "b": 6}},
        ),
        (
            {"a.u_x": 1, "a.u_y": 2, "a.v_x": 3, "a.v_y": 4, "a.stress_xy": 6, "a.stress_yz": 0},
            {"u_x": {"a": 1}, "u_y": {"a": 2}, "|v|": {"a": 5}, "stress_xy": {"a": 6}},
        ),
    ],
)
def test_columns_of_probes_by_field(row, traces):
    found = probe_traces({"time": 0} | row, "c")
    assert list(found) == list(traces)
    assert all(found[field] == pytest.approx(traces[field]) for field in traces)


def test_tables(tmp_path):
    path = tmp_path / "probes.csv"
    path.write_text('time,"a,b"\n0,\n1,2\n\n')
    np.testing.assert_equal(read_table(path, ("time",)), {"time": [0, 1], "a,b": [np.nan, 2]})
    for text, message in (("", ":1: there is no column 'time'"), ("time,a\n0,1\n1\n", ":3: this line is not 2")):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_table(path, ("time",))
