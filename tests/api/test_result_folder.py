"""A run removes only what a run wrote, and all results in a folder are of one run."""

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.cli.main import main
from polydg_mpi.io.plots.figures import saved_figure
from tests.cases import solve, write_case
from tests.support import polydg

STEADY = "SOURCE 1", "DIRI all 0", "ESTIMATE 0"
PROBE = "PROBE a [0.4, 0.3]"
HEAT = "PROBLEM heat", "TIMESTEP 0.1", "STOPTIME 0.2", "RESTART 0.1"


@pytest.fixture
def results(tmp_path):
    write_case(tmp_path, dg.box([3, 3]), *STEADY)
    (tmp_path / "results").mkdir()
    return tmp_path / "results"


def run(results, *lines, restart=False):
    return main(["run", str(results.parent), *(f"--set={line}" for line in lines), *["--restart"] * restart])


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_the_users_files_stay(results):
    (results / "frames").mkdir()
    for name in ("probes.csv", "errors.csv", "adaptivity.csv", "u.png", "frames/solution_000001.txt"):
        (results / name).write_text("time,mine\n")
    mine = contents(results)
    for lines in ((), HEAT, ()):
        assert run(results, *lines) == 0
        assert mine.items() <= contents(results).items()
    assert main(["plot", str(results), "--renderer", "matplotlib"]) == 2
    assert mine.items() <= contents(results).items()


@pytest.mark.parametrize("name", ["probes.csv", "errors.csv", "summary.json", "run.log", "solution.vtu"])
def test_a_run_that_would_replace_a_users_file_is_refused(results, capsys, name):
    (results / name).write_text("mine")
    for _ in range(2):
        assert run(results, PROBE, "EXACT 0") == 2
        assert f"{name}: this run would replace" in capsys.readouterr().err
        assert contents(results) == {name: b"mine"}


def test_a_result_that_the_user_has_replaced_is_the_users(results):
    assert run(results, PROBE) == 0
    (results / "probes.csv").write_text("time,measured\n")
    assert (run(results, PROBE), run(results)) == (2, 0)
    assert (results / "probes.csv").read_text() == "time,measured\n"


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_run_never_replaces_its_mesh(results, ranks):
    assert run(results) == 0
    before = contents(results)
    refused = polydg("run", "--set", "GRIDFILE results/solution.vtu", cwd=results.parent, ranks=ranks, status=2)
    assert "this run reads this file" in refused.stderr and contents(results) == before


def test_nor_a_mesh_that_the_program_has_read_or_that_has_the_name_of_a_view(results):
    solve(dg.Diffusion(source=1), dg.box([3, 3]), output=dg.Output(results, mesh_folder=results.parent))
    with pytest.raises(dg.InputError, match="reads this file"):
        solve(dg.Diffusion(source=1), dg.read_mesh(results / "solution.vtu"), output=results)
    with pytest.raises(dg.InputError, match="reads this file"):
        view = results.parent / "mesh_partition.vtk"
        solve(dg.Diffusion(source=1), view, output=dg.Output(mesh_folder=results.parent))


def test_a_failed_run_leaves_nothing_of_the_last_but_what_was_renamed(results):
    assert run(results, PROBE, *HEAT, f"MPIFILE {results}/views") == 0
    assert main(["plot", str(results), "--renderer", "matplotlib"]) == 0
    (results / "u.png").rename(results / "u_t1.png")

    class Failing(dg.Monitor):
        def phase(self, name):
            if name == "assemble":
                raise dg.SolverError("no solution")
            return super().phase(name)

    with pytest.raises(dg.SolverError):
        dg.run(results.parent, monitor=Failing())
    assert {name for name in contents(results) if not name.startswith("checkpoints-previous")} == {"u_t1.png"}


@pytest.mark.parametrize("finished", [True, False])
def test_a_folder_without_a_list_is_continued_and_reused(results, finished):
    def as_released():
        (results / ".written").unlink()
        if not finished:
            (results / "summary.json").unlink()
        with saved_figure(results / "u.png"):
            pass

    assert run(results, PROBE, *HEAT) == 0
    as_released()
    assert run(results, PROBE, *HEAT, "STOPTIME 0.3", restart=True) == 0
    assert len(list(results.glob("frames/*"))) == 4
    as_released()
    assert run(results) == 0
    left = {name for name in contents(results) if not name.startswith("checkpoints-previous")}
    assert left == {"run.log", "solution.vtu", "summary.json"}


def test_write_replaces_a_vtk_suffix_and_spares_the_users_folder(tmp_path):
    (tmp_path / "a_pieces").mkdir()
    (tmp_path / "a_pieces/notes").touch()
    assert solve(dg.Diffusion(source=1), dg.box([2, 2])).write(tmp_path / "a.vtk") == tmp_path / "a.vtu"
    assert set(contents(tmp_path)) == {"a.vtu", "a_pieces/notes"}


def test_steady_probes_are_drawn_as_bars(tmp_path):
    from matplotlib.image import imread

    from polydg_mpi.io.plots.traces import plot_probes

    plot_probes(tmp_path / "probes.png", {"time": np.zeros(1), "a": np.array([2.0]), "b": np.array([-1.0])})
    red, _, blue, _ = imread(tmp_path / "probes.png").T
    assert np.mean(blue - red > 0.3) > 0.05
