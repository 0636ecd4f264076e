"""The widened front, against a finite-difference cable of the CellML model and trials on resolved strips."""

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.equations.tissue.cells.cable import plane_wave
from polydg_mpi.equations.tissue.cells.single_cell import find_spikes, simulate
from polydg_mpi.equations.tissue.cells.widening import widening_notices
from tests.cases import solve

ACROSS, SPEED = 0.017606, 0.223  # Niederer's conductivity across the fibres, and its plane wave in mm/ms


@pytest.fixture(scope="module")
def wide():
    return dg.cell_model("ten-tusscher", widen=3)


@pytest.mark.parametrize(("factor", "gain"), [(3, 3.20), (5, 5.65)])
def test_the_gain_is_that_of_a_resolved_strip_and_the_front_is_that_much_wider(factor, gain):
    cell = dg.cell_model("ten-tusscher", WIDEN=factor)
    assert cell.conductivity_gain**0.5 == pytest.approx(gain**0.5, rel=0.01)
    width = plane_wave(cell, 1.0).width * cell.conductivity_gain**0.5
    assert width / plane_wave(dg.cell_model("ten-tusscher"), 1.0).width == pytest.approx(factor, rel=0.05)


def test_only_the_sodium_current_changes(wide):
    plain, u = dg.cell_model("ten-tusscher", g_Na=14.838 / 3), np.array([-80, -40.01, -39.99, 10])
    states = np.repeat(plain.initial_states[:, None], 4, axis=1)
    states[0] = 0.5
    (current, rates), (plain_current, plain_rates) = wide.rates(u, states), plain.rates(u, states)
    plain_rates[0] /= 3
    plain_rates[1:3, 2:] /= 3
    assert current == pytest.approx(plain_current, rel=1e-12)
    assert rates == pytest.approx(plain_rates, rel=1e-6)  # the table is in single precision


def test_the_action_potential_keeps_its_duration(wide):
    trace = simulate(wide, 330, 0.02, lambda t: 52.0 * (t < 1), wide.initial_potential, wide.initial_states, 1.0)
    (spike,) = find_spikes(trace.times, trace.potential, 0.0)
    assert spike.apd90 == pytest.approx(290.83, abs=1)


def test_a_factor_of_one_is_the_plain_model():
    for name in ("ten-tusscher", "cubic"):
        cell = dg.cell_model(name, widen=1)
        assert (cell.parameters, cell.conductivity_gain) == (dg.cell_model(name).parameters, 1)
        assert not widening_notices({1: cell})


def test_the_notice_names_the_materials(wide):
    (notice,) = widening_notices({1: dg.cell_model("ten-tusscher"), 2: wide, 5: wide})
    assert "in materials 2, 5 is widened by widen=3" in notice


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("ten-tusscher", {"widen": 0.5}, "1 or more"),
        ("ten-tusscher", {"widen": "wide"}, "not a finite number"),
        ("ten-tusscher", {"widen": 100}, "carry no wave. Give a smaller value"),
        ("ten-tusscher", {"widen": 3, "g_Na": 0}, "no speed to keep"),
        ("cubic", {"widen": 3}, "dividing a by 3"),
        ("barreto-cressman", {"widen": 3}, "for ten-tusscher only"),
    ],
)
def test_what_cannot_be_widened_is_refused(name, parameters, message):
    with pytest.raises(dg.InputError, match=message):
        dg.cell_model(name, **parameters)


def test_a_wave_on_coarse_polygons_has_the_plain_speed_and_the_run_says_why(wide):
    tissue = dg.Monodomain(cell=wide, diffusion=ACROSS, source="50 * (x < 2) * (t < 2)")
    output = dg.Output(probes={"near": [3.5, 0.5], "far": [6.5, 0.5]})
    summary = solve(tissue, dg.voronoi(32, [0, 0], [8, 1]), degree=3, time=dg.Time(0.04, 24), output=output).summary
    near, far = (probe["activation"] for probe in summary["probes"].values())
    assert 3 / (far - near) == pytest.approx(SPEED, rel=0.07)
    (notice,) = (notice for notice in summary["notices"] if "widened" in notice)
    assert "multiplied by 3.18" in notice and "changes the model" in notice
