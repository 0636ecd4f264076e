"""What earlier releases wrote still opens whole."""

import shutil

import pytest

import polydg_mpi as dg
from tests.support import ROOT


@pytest.mark.parametrize("release", sorted(path.name for path in (ROOT / "tests/released").glob("v*")))
def test_a_stored_case_continues_from_its_checkpoint(tmp_path, release):
    folder = shutil.copytree(ROOT / "tests/released" / release, tmp_path / "case")
    continued = dg.run(folder, f"BKPFILE {folder}/checkpoints", restart=True, monitor=dg.Monitor())
    whole = dg.run(folder, out=tmp_path / "whole", monitor=dg.Monitor())
    assert continued.summary["time"]["restarted_from"] == pytest.approx(0.1)
    assert (whole.summary["cells"], whole.summary["elements"]) == (32, 6)
    # Another machine's round-off may choose other quadrature points, which changes the result by their error.
    assert continued.traces["p"] == pytest.approx(whole.traces["p"], abs=1e-2)
    assert continued([0.3, 0.4], "m") == pytest.approx(whole([0.3, 0.4], "m"), rel=1e-2)
    assert not [notice for notice in continued.summary["notices"] if "checkpoint" in notice]


@pytest.mark.parametrize(
    ("release", "method", "elements", "value"),
    [
        ("heat-v2", "SIP", 6, 0.4722574260574635),
        ("heat-v3", "lifted", 23, 0.47412177400725003),
        ("species-v4", "lifted", 6, 0.2836162069004171),
    ],
)
def test_a_restart_keeps_its_checkpoints_form_scheme_and_elements(tmp_path, release, method, elements, value):
    """The value is that at which the unbroken run of its release ended."""
    folder = shutil.copytree(ROOT / "tests/released" / release, tmp_path / "case")
    continued = dg.run(folder, f"BKPFILE {folder}/checkpoints", restart=True, monitor=dg.Monitor())
    assert continued.summary["time"]["restarted_from"] == pytest.approx(0.1)
    assert (continued.summary["method"], continued.summary["elements"]) == (method, elements)
    assert continued.traces["p"][-1] == pytest.approx(value, rel=1e-9)


def test_a_planned_run_keeps_its_plan_and_its_front(tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/multirate-v5", tmp_path / "case")
    continued = dg.run(folder, f"BKPFILE {folder}/checkpoints", restart=True, monitor=dg.Monitor())
    assert continued.summary["time"]["restarted_from"] == pytest.approx(2) and continued.summary["elements"] == 9
    assert continued.traces["p"][-1] == pytest.approx(-84.48053185552983, rel=1e-6)


@pytest.mark.parametrize(("release", "value"), [("waves-v4", 0.004787794374870822), ("biot-v4", 0.005393903016908143)])
def test_a_solid_continues_from_its_checkpoint(tmp_path, release, value):
    folder = shutil.copytree(ROOT / "tests/released" / release, tmp_path / "case")
    continued = dg.run(folder, f"BKPFILE {folder}/checkpoints", "ESTIMATE 0", restart=True, monitor=dg.Monitor())
    assert continued.summary["time"]["restarted_from"] == pytest.approx(0.1) and not continued.summary["notices"]
    assert continued.traces["p.u_x"][-1] == pytest.approx(value, rel=1e-9)
