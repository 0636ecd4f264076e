"""Single cells against figures from independent runs at tolerances of 1e-10 and below."""

import numpy as np
import pytest

from polydg_mpi.equations.tissue.cells import cell_model
from polydg_mpi.equations.tissue.cells.single_cell import find_spikes, simulate

NEURON_STATES = ("s", "k", "c", "m", "h", "n")
# (K_bath, u0, A): the number of spikes in 100 ms, the first times, their peaks, and u and the states at 100 ms.
NEURON = {
    (8, -50, 0): (3, [0.8972, 40.1398, 77.2119], [59.389, 57.091, 57.052],
                  [-58.28541, 15.57957, 8.22381, 0.027298, 0.035585, 0.931182, 0.129292]),
    (8, -67, 0): (2, [33.9388, 73.8321], [57.120, 57.083],
                  [-57.63577, 15.55244, 8.05686, 0.020742, 0.038519, 0.923865, 0.136274]),
    (4, -50, 0): (3, [0.8972, 42.8696, 87.1809], [59.388, 57.033, 56.933],
                  [-63.64243, 15.58002, 7.74376, 0.029166, 0.018227, 0.969476, 0.083366]),
    (4, -67, 0): (2, [36.4535, 85.1638], [57.068, 56.962],
                  [-62.78536, 15.55295, 7.57671, 0.022753, 0.020330, 0.964810, 0.089954]),
    (8, -50, 9): (15, [0.7821, 7.8391, 15.2631], [59.607, 57.896, 57.644],
                  [-45.18300, 15.90460, 10.40540, 0.158725, 0.129311, 0.837841, 0.205175]),
    (8, -67, 9): (14, [4.6498, 12.2681, 19.2948], [58.746, 58.537, 58.188],
                  [-44.43889, 15.87802, 10.23975, 0.149465, 0.136371, 0.842065, 0.203336]),
}  # fmt: skip


def run_neuron(stoptime, potential, amplitude, timestep=None, **parameters):
    model = cell_model("barreto-cressman", **parameters)
    trace = simulate(model, stoptime, timestep, lambda t: amplitude / (1 + np.exp(np.sin(t))), potential)
    return model, trace, find_spikes(trace.times, trace.potential, 0.0)


@pytest.mark.parametrize(("bath", "potential", "amplitude"), NEURON)
def test_neuron(bath, potential, amplitude):
    count, times, peaks, final = NEURON[bath, potential, amplitude]
    model, trace, spikes = run_neuron(100, potential, amplitude, K_bath=bath)
    states = dict(zip(model.state_names, trace.states[:, -1]))
    assert len(spikes) == count
    assert [spike.time for spike in spikes[:3]] == pytest.approx(times, rel=1e-3)
    assert [spike.peak for spike in spikes[:3]] == pytest.approx(peaks, abs=0.05)
    assert [trace.potential[-1], *(states[name] for name in NEURON_STATES)] == pytest.approx(final, rel=5e-3)


def test_neuron_with_instantaneous_m():
    model, _, free = run_neuron(40, -50, 0, instant_m=1)
    _, _, forced = run_neuron(14, -50, 9, instant_m=1)
    assert "m" not in model.state_names
    assert [free[1].time, forced[1].time, forced[2].time] == pytest.approx([39.15, 6.83, 13.14], rel=2e-3)


def test_healthy_neuron_stays_at_rest():
    model = cell_model("barreto-cressman", K_bath=4)
    rest = dict(zip(NEURON_STATES, (19.93541, 3.82844, 0, 0.010298, 0.981327, 0.064464)))
    trace = simulate(model, 200, 0.02, potential=-68.1107, states=[rest[name] for name in model.state_names])
    assert np.abs(trace.potential + 68.1107).max() < 1e-3


def test_healthy_neuron_falls_silent():
    _, _, spikes = run_neuron(1000, -50, 0, timestep=0.01, K_bath=4)
    assert len(spikes) == 7
    assert spikes[-1].time == pytest.approx(329, rel=5e-3)


@pytest.mark.parametrize(
    ("amplitude", "duration", "activation", "peak", "peak_time", "apd90", "later"),
    [
        (52, 1, 0.9199, 37.210, 1.310, 290.83, [21.344, 7.536, -85.481]),
        (35.714, 2, 1.2202, 54.453, 2.000, 289.38, [21.324, 7.487, -85.482]),
    ],
)
def test_ten_tusscher_beat(amplitude, duration, activation, peak, peak_time, apd90, later):
    model = cell_model("ten-tusscher")
    # Short steps for the upstroke, and the usual ones for the rest of the second.
    start = simulate(model, 5, 0.001, lambda t: amplitude * (t < duration))
    rest = simulate(model, 995, model.suggested_timestep, potential=start.potential[-1], states=start.states[:, -1])
    times, u = np.append(start.times, 5 + rest.times[1:]), np.append(start.potential, rest.potential[1:])
    (spike,) = find_spikes(times, u, 0.0)
    assert [spike.activation, spike.time] == pytest.approx([activation, peak_time], rel=1e-3)
    assert spike.peak == pytest.approx(peak, abs=0.05)
    assert spike.apd90 == pytest.approx(apd90, abs=0.1)
    assert np.interp([100, 200, 1000], times, u) == pytest.approx(later, abs=0.02)


def test_ten_tusscher_keeps_its_duration_at_a_long_step():
    trace = simulate(cell_model("ten-tusscher"), 320, 0.05, lambda t: 52 * (t < 1))
    assert find_spikes(trace.times, trace.potential, 0.0)[0].apd90 == pytest.approx(290.83, abs=1)
