"""ACCURACY: true errors against independent references, and how a run ends that cannot meet it."""

import json

import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from drivers.accuracy_suite import CASES
from polydg_mpi.drive import memory_need as footprint
from tests.cases import solve, write_case
from tests.support import ROOT, polydg, python, shared, summary

ROUGH_HEAT = ["PROBLEM heat", "INITIAL x < 0.5", "DIFF all 0.1", "SOURCE sin(40*t)", "DIRI 7 0", "NEUM all 0"]


def run(case, *lines, **options):
    return dg.run(case, *lines, monitor=dg.Monitor(), **options)


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        ("l-shape", 1e-4),
        ("l-shape-agglomerates", 1e-3),
        ("fichera-agglomerates", 0.01),
        ("neumann", 1e-5),
        ("vortex", 1e-3),
        ("smooth-coarse", 1e-3),
        ("heat-oscillating", 2e-3),
        ("heat-space", 3e-4),
    ],
)
def test_the_true_error_meets_the_accuracy(name, accuracy):
    solution = CASES[name].solve(accuracy=accuracy)
    found = solution.summary["estimate"]
    assert found["reached"] and found["relative"] <= accuracy < found["passes"][0]["estimate"]
    assert CASES[name].true_error(solution) < 1.25 * accuracy


def test_a_smooth_solution_gets_a_high_degree_and_few_elements():
    solution = solve(dg.Diffusion(exact="exp(x + y)"), dg.box([4, 4]), accuracy=1e-9)
    assert solution.errors["L2"] < 1.25e-9 * (np.e**2 - 1) / 2
    assert solution.summary["degree"]["max"] >= 5 and solution.summary["elements"] < 100


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("crank-nicolson-rings", {"flux": -0.582, "a": 0.00582}),
        ("narrow-source", {"integral": 1}),
        ("peclet-layer", {"a": 0.993, "max": 1}),
        ("reaction-layer", {"a": 0.368, "integral": 0.005, "max": 1}),
        ("short-pulse", {"integral": 1}),
        ("slit", {"hot": 7.69}),
    ],
)
def test_the_known_faults_are_right_to_three_percent(tmp_path, name, values):
    solution = run(shared(f"faults/accuracy/{name}/case.input"), "ACCURACY 0.01", out=tmp_path)
    found = solution.summary["solution"] | {name: probe["value"] for name, probe in solution.summary["probes"].items()}
    found |= {"flux": solution.flux(7)} if "flux" in values else {}
    assert {name: found[name] for name in values} == pytest.approx(values, rel=0.03)
    assert found["min"] > -0.03


@pytest.mark.parametrize(("name", "cause"), [("checkerboard", "too singular"), ("curved-interface", "not joined")])
def test_what_cannot_be_reached_ends_with_status_4(tmp_path, name, cause):
    case = shared(f"faults/accuracy/{name}/case.input")
    result = polydg("run", case, "--set", "ACCURACY 0.01", "--out", tmp_path, status=4, ranks=2)
    assert "ACCURACY 0.01 is not reached" in result.stderr and cause in result.stderr
    assert summary(tmp_path)["estimate"]["reached"] is False and (tmp_path / "solution.vtu").exists()


PROGRAM = """
import json
import polydg_mpi as dg
from drivers.accuracy_suite import CASES

found = {}
for name, accuracy in {}:
    solution = CASES[name].solve(accuracy=accuracy, npoly=None if name[:4] in ("wall", "free") else CASES[name].npoly)
    found[name] = [CASES[name].true_error(solution) / accuracy, solution.estimate / accuracy, solution.summary]
if dg.is_root():
    print(json.dumps(found))
"""


def on_ranks(ranks, *cases):
    return json.loads(python("-c", PROGRAM.replace("in {}", f"in {cases}"), ranks=ranks, cwd=ROOT).stdout)


def test_three_ranks_refine_as_one_does():
    cases = (
        ("l-shape", 5e-4),
        ("fichera-agglomerates", 0.02),
        ("slit", 0.01),
        ("heat-space", 0.02),
    )
    one, three = on_ranks(0, *cases), on_ranks(3, *cases)
    for name, (error, estimate, found) in three.items():
        assert error < 1.25 and estimate <= 1
        assert found["dofs"] == pytest.approx(one[name][2]["dofs"], rel=0.1)


@pytest.mark.parametrize(
    "ranks", [pytest.param(1, marks=pytest.mark.verify), 2, pytest.param(3, marks=pytest.mark.verify)]
)
def test_the_real_brain_needs_no_hint(ranks):
    shared("meshes/brain_gm_wm.vtu")
    for error, estimate, found in on_ranks(ranks, ("wall-2000-2", 0.05), ("free-2000-2", 0.01)).values():
        assert error < 1.25 and estimate <= 1 and sum(found["peak_memory_mb"]) < 4096


def test_the_shipped_brain_meets_its_accuracy(tmp_path):
    solution = run(ROOT / "inputs/brain/brain.input", out=tmp_path)
    assert CASES["tutorial"].true_error(solution) < 1.25 * solution.summary["settings"]["ACCURACY"]


def test_out_of_memory_the_best_result_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(footprint, "available_bytes", lambda: 365 * 2**20)
    solution = CASES["l-shape"].solve(accuracy=1e-9, output=tmp_path)
    found = summary(tmp_path)["estimate"]
    assert found["reached"] is False and "memory" in found["reason"] and len(found["passes"]) > 1
    assert found["relative"] == min(entry["estimate"] for entry in found["passes"])
    assert 0.5 < found["relative"] / CASES["l-shape"].true_error(solution) < 2
    assert pyvista.read(tmp_path / "solution.vtu").n_cells


def test_round_off_is_named():
    found = solve(dg.Diffusion(exact="exp(x + y)"), dg.box([2, 2]), accuracy=1e-17).summary["estimate"]
    assert found["reached"] is False and "round-off" in found["reason"] and found["relative"] < 1e-9


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["ACCURACY 0"], "between 0 and 1"),
        (["ACCURACY -0.01"], "between 0 and 1"),
        (["ACCURACY 5"], "0.01 for 1%"),
        (["ACCURACY 0.1", "ESTIMATE 0"], "without the estimate"),
        (["ACCURACY 0.1", "ADAPT 3"], "both choose"),
        (["ACCURACY 0.1", "PROBLEM monodomain", "CELL all cubic a=0", "STOPTIME 1"], "carry no wave"),
        (["PROBLEM heat", "STOPTIME 1"], "TIMESTEP"),
    ],
)
def test_bad_input_is_refused_and_the_last_result_stays(tmp_path, lines, message):
    case = write_case(tmp_path, dg.box([2, 2]), "SOURCE 1", "ESTIMATE 1")
    before = run(case).summary["solution"]
    with pytest.raises(dg.InputError, match=message):
        run(case, *lines)
    assert summary(tmp_path / "results")["solution"] == before


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (dg.Diffusion(), {"accuracy": 0}, "between 0 and 1"),
        (dg.Diffusion(), {"accuracy": "1%"}, "between 0 and 1"),
        (dg.Heat(), {"time": dg.Time(stop=1)}, "no time step"),
        (dg.Monodomain(cell="fhn"), {"time": dg.Time(0.1, 1, scheme="eikonal"), "accuracy": 0.1}, "takes no ACCURACY"),
    ],
)
def test_a_program_is_refused_alike(problem, options, message):
    with pytest.raises(dg.InputError, match=message):
        solve(problem, dg.box([2, 2]), **options)


def test_frames_keep_their_times_when_the_step_is_halved(tmp_path):
    case = write_case(
        tmp_path, dg.box([4, 4]), *ROUGH_HEAT, "ACCURACY 0.01", "TIMESTEP 0.1", "STOPTIME 0.4", "TMONITOR 2"
    )
    assert run(case).summary["time"]["steps"] > 4
    assert pyvista.get_reader(tmp_path / "results/solution.pvd").time_values == pytest.approx([0, 0.2, 0.4])


def test_a_restart_keeps_the_chosen_elements_and_step(tmp_path):
    lines = "ACCURACY 0.002", "NPOLY 4", "STOPTIME 0.2", "RESTART 0.1", "PROBE p [0.45, 0.3]"
    case = write_case(tmp_path, dg.box([4, 4]), *ROUGH_HEAT, *lines)
    whole = run(case)
    assert whole.summary["elements"] > 4 and whole.summary["time"]["steps"] > 16
    newest = max((tmp_path / "results/checkpoints").iterdir())
    newest.rename(tmp_path / "aside")
    polydg("run", case, "--restart", ranks=2)
    found = summary(tmp_path / "results")
    assert found["time"]["restarted_from"] == pytest.approx(0.1) and found["dofs"] == whole.summary["dofs"]
    assert found["estimate"]["reached"] and found["estimate"]["relative"] == pytest.approx(whole.estimate, rel=0.01)
    assert np.loadtxt(tmp_path / "results/probes.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx(
        whole.traces["p"]
    )
