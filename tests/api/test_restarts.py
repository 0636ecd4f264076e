import os
import signal

import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from polydg_mpi.cli.main import main
from polydg_mpi.mesh import agglomerate
from polydg_mpi.space import rules
from tests.cases import solve, write_case
from tests.io.result_samples import contents
from tests.support import assert_whole, finish, polydg, start_until_written, summary

WAVE = ["PROBLEM monodomain", "CELL all barreto-cressman", "DIFF all 0.05", "INITIAL -67 + 40 * exp(-9*x*x)"]
COMMON = ["NPOLY 40", "DEGREE 2", "TIMESTEP 0.01", "PROBE p [0.8, 0.4]", "TOL 1e-12"]
CASES = {
    "heat": ["PROBLEM heat", "EXACT sin(x + t*y)", "SCHEME bdf3"],
    "bidomain": ["PROBLEM bidomain", "CELL all cubic", "DIFE all [1, 2]", "SOURCE 90 * (x < 0.5) * (t < 0.33)"],
    "strang": [*WAVE, "SCHEME strang", "OUTPUT apd m"],
    "adaptive": [*WAVE, "ADAPT 3 every=3", "SCHEME bdf2"],
}
STRIP = dg.box([24, 8], upper=[3, 1])


def run(case, *lines, **options):
    return dg.run(case, *lines, monitor=dg.Monitor(), **options)


def assert_same_results(first, second, tolerance=1e-8):
    tables = [np.loadtxt(folder / "probes.csv", delimiter=",", skiprows=1) for folder in (first, second)]
    assert tables[0] == pytest.approx(tables[1], abs=tolerance)
    one, two = summary(first), summary(second)
    assert (one["dofs"], one["time"]["dofs_mean"]) == (two["dofs"], two["time"]["dofs_mean"])
    assert one["solution"] == pytest.approx(two["solution"], abs=tolerance)
    readers = [pyvista.get_reader(folder / "solution.pvd") for folder in (first, second)]
    assert readers[0].time_values == pytest.approx(readers[1].time_values)
    sums = []
    for reader in readers:
        reader.set_active_time_point(reader.number_time_points - 1)
        sums.append({name: np.nanmean(np.append(values, 0)) for name, values in reader.read()[0].point_data.items()})
    assert sums[0] == pytest.approx(sums[1], abs=tolerance)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("stop", [0.01, 0.2])
def test_a_continued_run_ends_where_an_unbroken_one_does(tmp_path, name, stop):
    case = write_case(
        tmp_path,
        STRIP,
        *COMMON,
        *CASES[name],
        "STOPTIME 0.5",
        "RESTART 0.1",
        f"TMONITOR {round(100 * stop) * (stop > 0.1) or 1}",
    )
    run(case, out=tmp_path / "whole")
    run(case, f"STOPTIME {stop}", out=tmp_path / "parts")
    assert run(case, out=tmp_path / "parts", restart=True).summary["time"]["restarted_from"] == pytest.approx(stop)
    assert_same_results(tmp_path / "whole", tmp_path / "parts")


def test_a_checkpoint_survives_another_agglomeration_and_other_rule_points(tmp_path, monkeypatch):
    case = write_case(tmp_path, STRIP, *COMMON, *WAVE, "STOPTIME 0.2", "RESTART 0.1", "TMONITOR 10")
    whole = run(case, out=tmp_path / "whole")
    run(case, "STOPTIME 0.1")
    compress = rules.compress
    monkeypatch.setattr(agglomerate, "agglomerate", None)
    monkeypatch.setattr(rules, "compress", lambda basis, frames, elements, *full: full)
    assert rules.compress is not compress
    assert run(case, restart=True)([0.8, 0.4]) == pytest.approx(whole([0.8, 0.4]), abs=1e-2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("DEGREE 3", "degree"),
        ("NPOLY 30", "mesh"),
        ("TIMESTEP 0.005", "time step"),
        ("DIFF all 0.06", "diffusion"),
        ("CELL all barreto-cressman K_bath=4", "K_bath"),
        ("STOPTIME 0.01", "after STOPTIME"),
    ],
)
def test_another_cases_checkpoint_is_refused_and_kept(tmp_path, line, message):
    case = write_case(tmp_path, STRIP, *COMMON, *WAVE, "STOPTIME 0.03", "RESTART 0.02")
    run(case)
    with pytest.raises(dg.InputError, match=message):
        run(case, line, restart=True)
    assert run(case, restart=True).summary["time"]["restarted_from"] == pytest.approx(0.03)


def test_a_probe_may_be_added_at_a_restart(tmp_path):
    lines = ["PROBLEM heat", "TIMESTEP 0.1", "STOPTIME 1", "INITIAL -1", "SOURCE 4", "NEUM all 0", "RESTART 0.5"]
    case = write_case(tmp_path, dg.box([2, 2]), *lines, "PROBE old [0.5, 0.5]")
    run(case)
    solution = run(case, "STOPTIME 2", "PROBE new [0.1, 0.1]", restart=True)
    assert solution.traces["old"] == pytest.approx(np.linspace(-1, 7, 21))
    assert np.isnan(solution.traces["new"]).sum() == 10
    assert [solution.summary["probes"][name]["activation"] for name in ("old", "new")] == [pytest.approx(0.25), None]


LATE = ["PROBLEM heat", "TIMESTEP 0.01", "STOPTIME 1", "RESTART 1", "SOURCE 9 * (x < 0.1) * (0.5 < t < 0.6)"]


@pytest.mark.parametrize(
    "line",
    [
        "SOURCE 8 * (x < 0.1) * (0.5 < t < 0.6)",
        "SOURCE 9 * (x > 2.9) * (0.5 < t < 0.6)",
        "SOURCE 9 * (y < 0.1) * (0.5 < t < 0.6)",
        "SOURCE 9 * (x < 0.1) * (0.7 < t < 0.8)",
        "NEUM all (x == 0) * (0.8 < t < 0.9)",
    ],
)
def test_a_change_anywhere_in_the_past_is_refused(tmp_path, line):
    case = write_case(tmp_path, STRIP, *LATE, "NEUM all 0")
    run(case)
    with pytest.raises(dg.InputError, match="of another case"):
        run(case, line, "STOPTIME 1.1", restart=True)


def test_a_second_stimulus_may_be_added_after_the_checkpoint(tmp_path):
    case = write_case(tmp_path, STRIP, *LATE, "NEUM all 0")
    assert run(case).summary["notices"] == []
    solution = run(case, f"{LATE[-1]} + 2 * (1.1 < t < 1.2)", "STOPTIME 1.3", restart=True)
    assert solution.integral() == pytest.approx(9 * 0.1 * 0.1 + 2 * 3 * 0.1)
    assert solution.summary["notices"] == ["The source is not that of the checkpoint. The new one holds from t = 1 on"]


def test_changed_cell_equations_are_refused(tmp_path):
    def run_with(current, restart):
        cell = dg.CellModel.from_functions("mine", current, initial_potential=0, suggested_timestep=0.1)
        output = dg.Output(folder=tmp_path, checkpoint_interval=0.1, restart=restart)
        return solve(dg.Monodomain(cell=cell, source=1), dg.box([1, 1]), time=dg.Time(0.01, 0.1), output=output)

    run_with(lambda u: u, False)
    with pytest.raises(dg.InputError, match="cell model in material 1 differs"):
        run_with(lambda u: 2 * u, True)
    assert run_with(lambda u: u, True).summary["time"]["restarted_from"] == pytest.approx(0.1)


def test_the_last_good_checkpoint_outlives_a_blow_up(tmp_path):
    lines = [
        "PROBLEM monodomain",
        "CELL all cubic",
        "SOURCE 1e5 * (t > 2)",
        "TIMESTEP 0.5",
        "STOPTIME 9",
        "RESTART 0.5",
    ]
    case = write_case(tmp_path, dg.box([3, 3]), *lines)
    with pytest.raises(dg.SolverError, match=r"blew up at t = 2.5"):
        run(case)
    assert run(case, "STOPTIME 2", restart=True).integral() == pytest.approx(-85)


def interrupt(folder, number, only_one=False):
    """Start a run on 2 ranks, and signal the ranks once it has a checkpoint."""
    process, ranks = start_until_written(folder, "results/checkpoints/step-*", "run", ranks=2)
    for pid in ranks[-1:] if only_one else ranks:
        os.kill(pid, number)
    return finish(process, 120)


@pytest.mark.parametrize(
    ("number", "only_one"),
    [(signal.SIGKILL, True), (signal.SIGTERM, False), (signal.SIGUSR1, True), (signal.SIGINT, False)],
)
def test_a_run_that_is_ended_on_2_ranks_continues_on_3(tmp_path, number, only_one):
    case = write_case(tmp_path, STRIP, *COMMON, *CASES["adaptive"], "STOPTIME 3", "RESTART 0.1", "TMONITOR 100")
    run(case, out=tmp_path / "whole")
    ended = interrupt(tmp_path, number, only_one)
    assert ended.returncode != 0
    assert "Traceback" not in ended.stderr
    assert ("--restart" in ended.stdout) == (number in (signal.SIGTERM, signal.SIGUSR1))
    assert not (tmp_path / "results/summary.json").exists()
    assert_whole(tmp_path / "results")
    polydg("run", "--restart", ranks=3, cwd=tmp_path)
    assert 0 < summary(tmp_path / "results")["time"]["restarted_from"] < 3
    assert_same_results(tmp_path / "whole", tmp_path / "results", 1e-6)


@pytest.mark.parametrize(
    ("line", "restart", "message"),
    [
        ("DIRI 99 1", False, "no boundary tag"),
        ("DEGREE 2", True, "degree"),
        ("STOPTIME 0.33", True, "Choose a STOPTIME"),
    ],
)
def test_a_refused_run_changes_no_result(tmp_path, capsys, line, restart, message):
    write_case(tmp_path, dg.box([2, 2]), "PROBLEM heat", "TIMESTEP 0.1", "STOPTIME 0.2", "RESTART 0.1")
    assert main(["run", str(tmp_path)]) == 0
    before = contents(tmp_path)
    assert main(["run", str(tmp_path), "--set", line, *["--restart"] * restart]) == 2
    assert message in capsys.readouterr().err and contents(tmp_path) == before
