"""The default scheme of the heat equation does not ring."""

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import order, solve

COLD_SIDE = {7: dg.Dirichlet(0), "all": dg.Neumann(0)}


def test_the_flux_after_rough_initial_data():
    solution = solve(dg.Heat(initial=1, boundary=COLD_SIDE), dg.box([8, 8]), degree=3, time=dg.Time(0.01, 0.5))
    k = (np.arange(5) + 0.5) * np.pi
    assert solution.flux(7) == pytest.approx(-2 * np.exp(-(k**2) * 0.5).sum(), rel=1e-3)
    assert solution([0.01, 0.45]) == pytest.approx((2 / k * np.exp(-(k**2) * 0.5)) @ np.sin(0.01 * k), rel=1e-3)


def untraceable_switch(x, t):
    return np.full_like(x, 1.0 if float(np.max(t)) > 1.03 else 0.0)


@pytest.mark.parametrize("step", [0.1, 0.25, 1.0])
@pytest.mark.parametrize(
    "data",
    [
        {"source": "t > 1.03"},
        {"source": "t > 1"},
        {"source": "(1 + tanh(1e4 * (t - 1.03))) / 2"},
        {"source": untraceable_switch},
        {"boundary": {"all": dg.Dirichlet("t > 1.03")}},
    ],
    ids=["source", "at a level", "smooth", "function", "wall"],
)
def test_what_is_switched_on_rises_without_a_dip(data, step):
    output = dg.Output(probes={"near": [0.05, 0.5], "centre": [0.5, 0.5]})
    traces = solve(dg.Heat(**data), dg.box([6, 6]), degree=3, time=dg.Time(step, 8), output=output).traces
    for name in output.probes:
        assert np.diff(traces[name]).min() > -1e-4 * traces[name][-1]
        assert traces[name].max() < (1 + 1e-4) * traces[name][-1]


@pytest.mark.parametrize("diffusion", [1, "1 + t * x"])
def test_damping_keeps_the_second_order(diffusion):
    problem, steps = dg.Heat(exact="(1 + x*y) * cos(3*t)", diffusion=diffusion), [0.05, 0.025, 0.0125]
    errors = [solve(problem, dg.box([2, 2]), degree=2, time=dg.Time(step, 1)).errors["L2"] for step in steps]
    assert order(steps, errors) == pytest.approx(2, abs=0.15)


def test_damped_steps_deliver_the_whole_supply():
    problem = dg.Heat(source="(0.13 < t < 0.37) * 2 * x + 2 * t", initial="x < 0.5", boundary={"all": dg.Neumann(0)})
    assert solve(problem, dg.voronoi(9), degree=2, time=dg.Time(0.1, 1)).integral() == pytest.approx(1.74, abs=1e-10)


def test_a_source_whose_squares_underflow_is_solved_for():
    solution = solve(dg.Heat(source=1e-200, boundary={"all": dg.Neumann(0)}), dg.box([1, 1]), time=dg.Time(0.1, 1))
    assert solution([0.3, 0.4]) == pytest.approx(1e-200, rel=1e-9, abs=0)
