from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import pyvista

from polydg_mpi.errors import InputError
from polydg_mpi.io.frame_formats import Frame, pvtu_text, standard
from polydg_mpi.io.frames import Series, write_frame
from polydg_mpi.mesh.generators import box
from polydg_mpi.parallel import SERIAL
from tests.io.result_samples import sample
from tests.support import ROOT, python


def check_cells(grid, dimension):
    """Each cell is where its `element` says, and is positively oriented."""
    mesh, elements = box((2,) * dimension), grid.cell_data["element"]
    corners = grid.points[grid.cell_connectivity.reshape(-1, dimension + 1), :dimension]
    assert sorted(elements) == list(range(mesh.n_cells))
    assert set(grid.celltypes) == {pyvista.CellType.TETRA if dimension == 3 else pyvista.CellType.TRIANGLE}
    assert corners.mean(axis=1) == pytest.approx(mesh.points[mesh.simplices[elements]].mean(axis=1))
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx(np.full(mesh.n_cells, 0.5**dimension))
    assert np.array_equal(grid.cell_data["material"], -elements)


def check(grid, dimension=3, time=0.0):
    check_cells(grid, dimension)
    assert np.array_equal(grid.point_data["u"], time + grid.points[:, 0] + 2 * grid.points[:, 1])
    assert np.array_equal(grid.point_data["gradient"], 3 * grid.points)
    assert np.array_equal(grid.cell_data["error_L2"], grid.cell_data["element"] / 7)


def check_series(folder, times):
    reader = pyvista.get_reader(folder / "solution.pvd")
    assert reader.time_values == times
    for time in times:
        reader.set_active_time_value(time)
        check(reader.read()[0], time=time)
    assert len(list((folder / "frames").glob("*vtu"))) == len(times)


def write_series(folder, times, resume_time=None):
    series = Series(SERIAL, folder, resume_time)
    for time in times:
        series.add(time, sample(time=time))


@pytest.mark.parametrize("dimension", [2, 3])
def test_vtk_and_meshio_read_the_values_exactly(tmp_path, dimension):
    frame = sample(dimension)
    assert write_frame(SERIAL, tmp_path, "solution", frame) == "solution.vtu"
    grid = pyvista.read(tmp_path / "solution.vtu")
    check(grid, dimension)
    assert grid.point_data.active_scalars_name == "u"
    assert np.array_equal(meshio.read(tmp_path / "solution.vtu").point_data["u"], frame.point_data["u"])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("components", "active"), [((), ("w", None)), ((3,), (None, "w")), ((5,), (None, None))])
def test_the_first_point_array_is_active(tmp_path, dimension, components, active):
    frame = sample(dimension)
    main = np.ones((len(frame.points), *(dimension if count == 3 else count for count in components)))
    frame = Frame(frame.points, frame.cells, {"w": main} | frame.point_data)
    write_frame(SERIAL, tmp_path, "one", frame)
    (tmp_path / "all.pvtu").write_text(pvtu_text(standard(frame), None, ["one.vtu"]))
    for name, tag in (("one.vtu", "PointData"), ("all.pvtu", "PPointData")):
        section = next(ElementTree.parse(tmp_path / name).iter(tag))
        assert (section.get("Scalars"), section.get("Vectors")) == active
        assert pyvista.read(tmp_path / name).point_data.active_vectors_name == active[1]


@pytest.mark.parametrize("name", ['a"/><b c="', "K & Na <i>", "]]>'&amp;", "φ_é", "<AppendedData>_", "tab\tand\0nul"])
def test_field_names_stay_plain_text(tmp_path, name):
    frame = sample()
    values = np.where(frame.points[:, 0] > 0.7, np.nan, 1.0)
    write_frame(SERIAL, tmp_path, "named", Frame(frame.points, frame.cells, {name: values}))
    fields = pyvista.read(tmp_path / "named.vtu").point_data
    assert fields.keys() == [name.replace("\t", "_").replace("\0", "_")]
    np.testing.assert_array_equal(fields.values()[0], values)


def test_a_series_is_valid_after_every_frame(tmp_path):
    series, times = Series(SERIAL, tmp_path), [-1.0, 0.0, 1e-9, 0.1 + 0.2]
    for count, time in enumerate(times, 1):
        series.add(np.float64(time), sample(time=time))
        check_series(tmp_path, times[:count])


def test_a_restart_keeps_the_frames_up_to_its_time(tmp_path):
    write_series(tmp_path, [0.0, 0.1, 0.1 + 0.2, 0.4, 0.5])
    write_series(tmp_path, [], resume_time=0.3)
    check_series(tmp_path, [0.0, 0.1, 0.1 + 0.2])
    write_series(tmp_path, [0.3, 0.35], resume_time=0.3)
    check_series(tmp_path, [0.0, 0.1, 0.3, 0.35])


def test_a_fresh_series_removes_old_frames_and_nothing_else(tmp_path):
    write_series(tmp_path, [0.0, 1.0, 2.0])
    (tmp_path / "frames/solution_notes.txt").touch()
    write_series(tmp_path, [5.0])
    check_series(tmp_path, [5.0])
    assert (tmp_path / "frames/solution_notes.txt").exists()


@pytest.mark.parametrize("damage", [lambda path: path.write_text("<VTKFile"), lambda path: path.unlink()])
def test_a_restart_without_a_sound_index_destroys_no_frames(tmp_path, damage):
    write_series(tmp_path, [0.0, 1.0])
    damage(tmp_path / "solution.pvd")
    with pytest.raises(InputError, match=r"solution\.pvd: cannot be read as a time series"):
        Series(SERIAL, tmp_path, 1.0)
    assert len(list((tmp_path / "frames").iterdir())) == 2


ON_RANKS = """
import sys
from pathlib import Path
from polydg_mpi.io import frames
from polydg_mpi.launch import world
from tests.io.result_samples import sample

comm, folder = world(), Path(sys.argv[1])
def own(dimension=3, time=0.0):
    return sample(dimension, time, comm.rank, comm.size)

frames.write_mesh_views(comm, folder / "2", own(2))
frames.write_mesh_views(comm, folder / "3", own(3))
frames.write_frame(comm, folder, "a & b", own())
frames.GATHERED_CELLS = 10
assert frames.write_frame(comm, folder, "a & b", own()) == "a & b.pvtu"
frames.write_frame(comm, folder, "gathered", own())
series = frames.Series(comm, folder)
for time in (0.0, 1.0, 2.0):
    series.add(time, own(time=time))
frames.Series(comm, folder, 1.0).add(1.5, own(time=1.5))
frames.GATHERED_CELLS = 1000
assert frames.write_frame(comm, folder, "gathered", own()) == "gathered.vtu"
"""


@pytest.fixture(scope="module")
def from_three_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("résult folder")
    python("-c", ON_RANKS, folder, ranks=3, cwd=ROOT)
    return folder


@pytest.mark.parametrize("name", ["gathered.vtu", "a & b.pvtu"])
def test_the_ranks_pieces_make_the_whole(from_three_ranks, name):
    grid = pyvista.read(from_three_ranks / name)
    check(grid)
    assert np.array_equal(grid.cell_data["rank"], 1 + grid.cell_data["element"] % 2)


def test_a_frame_replaces_one_of_the_other_kind(from_three_ranks):
    names = {path.name for path in from_three_ranks.iterdir()}
    assert names == {"2", "3", "gathered.vtu", "a & b.pvtu", "a & b_pieces", "solution.pvd", "frames"}
    assert len(list(ElementTree.parse(from_three_ranks / "a & b.pvtu").iter("Piece"))) == 2


def test_a_series_in_pieces_continues_after_a_restart(from_three_ranks):
    check_series(from_three_ranks, [0.0, 1.0, 1.5])


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("name", "active"), [("partition", "rank"), ("agglomeration", "element")])
def test_mesh_views(from_three_ranks, dimension, name, active):
    grid = pyvista.read(from_three_ranks / f"{dimension}/mesh_{name}.vtk")
    check_cells(grid, dimension)
    assert np.array_equal(grid.cell_data["rank"], 1 + grid.cell_data["element"] % 2)
    assert grid.active_scalars_name == active


@pytest.mark.parametrize("time", [None, 0.0])
def test_large_files_hold_the_same_values_raw(tmp_path, monkeypatch, time):
    monkeypatch.setattr("polydg_mpi.io.frames.GATHERED_CELLS", 0)
    monkeypatch.setattr("polydg_mpi.io.frames._ENCODED_FRAME_CELLS", 0)
    path = tmp_path / write_frame(SERIAL, tmp_path, "solution", sample(), time)
    assert b'encoding="raw"' in path.read_bytes()
    check(pyvista.read(path))
