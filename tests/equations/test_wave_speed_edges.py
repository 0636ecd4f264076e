"""The wave's speed where it meets other features, and odd input."""

import re

import pytest

import polydg_mpi as dg
from polydg_mpi.monitor import Monitor


def run(time, length=3.0, output=None, data=None, monitor=None, **settings):
    """The summary of a strip of six squares."""
    usual = {"cell": "ten-tusscher", "diffusion": 0.133, "source": "50 * (x < 1) * (t < 2)"}
    problem, mesh = dg.Monodomain(**usual | (data or {})), dg.box([6, 1], upper=[length, length / 6], keep_cells=True)
    settings = {"degree": 3, "monitor": monitor or Monitor()} | settings
    return dg.solve(problem, mesh, time=time, output=output, **settings).summary


@pytest.mark.parametrize(
    "data",
    [
        {"source": "3000 * (x < 1) * exp(-((t - 1.1) / 0.03)**2)"},
        {"source": None, "boundary": {7: dg.Neumann("300 * exp(-((t - 1.1) / 0.03)**2)")}},
    ],
)
def test_a_brief_smooth_pulse_does_not_hide_in_a_long_step(data):
    output = dg.Output(probes={"far": [2.2, 0.2]})
    runs = (run(dg.Time(0.04, 6, scheme=s), 3, output, data, estimate=False) for s in ("cn", "multirate"))
    plain, multirate = (found["probes"]["far"]["activation"] for found in runs)
    assert plain and multirate == pytest.approx(plain, abs=0.02)


def test_frames_keep_their_times_when_the_plan_shortens_the_step(tmp_path):
    found = run(dg.Time(0.1, 3), output=dg.Output(tmp_path, every=10), accuracy=0.05)
    times = re.findall('timestep="([^"]*)', next(tmp_path.glob("*.pvd")).read_text())
    assert found["time"]["step"] == 0.04 and list(map(float, times)) == pytest.approx([0, 1, 2, 3])


def test_cells_that_do_not_conduct_have_no_speed():
    assert run(dg.Time(0.04, 0.2), data={"diffusion": 0})["estimate"]["velocity"] is None
    assert abs(run(dg.Time(0.04, 0.2), data={"diffusion": "0.133 * (x < 1)"})["estimate"]["velocity"]) < 0.05
    with pytest.raises(dg.InputError, match="no cells conduct"):
        run(dg.Time(stop=1), data={"diffusion": 0}, accuracy=0.05)


def test_a_wave_that_ends_at_an_insulator_has_not_died():
    found = run(dg.Time(0.1, 40), 9, data={"diffusion": "0.133 * (x < 6)"}, degree=2, method="SIP")
    assert abs(found["estimate"]["velocity"]) > 0.1
    assert not any("dies" in notice for notice in found["notices"])


def test_a_fine_accuracy_takes_no_needlessly_short_step():
    assert run(dg.Time(stop=0.8, scheme="cn"), 0.3, accuracy=0.003)["time"]["step"] == pytest.approx(0.0125)


def test_a_plan_that_does_not_fit_keeps_the_degree_and_says_so_at_once():
    monitor, said = Monitor(), []
    monitor.info = said.append
    found = run(dg.Time(0.04, 0.2), 30000, data={"source": None}, monitor=monitor, accuracy=0.05)
    assert found["dofs"] == 6 * 10 and "GB" in said[1]


@pytest.mark.parametrize("data", [{"initial_fields": {"j": 0.6}}, {"diffusion": "0.133 * (1 + 0.2 * (t > 24.9))"}])
def test_a_wave_that_the_data_slow_is_no_error(data):
    problem = dg.Monodomain(**{"cell": "ten-tusscher", "diffusion": 0.133, "source": "50 * (x < 1) * (t < 2)"} | data)
    mesh = dg.box([32, 1], upper=[16, 0.5], keep_cells=True)
    found = dg.solve(problem, mesh, degree=3, time=dg.Time(0.04, 25), monitor=Monitor()).summary
    assert abs(found["estimate"]["velocity"]) < 0.03
