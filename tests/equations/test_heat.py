import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.terms import operator
from tests.cases import jittered, order, solve

SCHEMES = [("bdf1", 0.5, 1), ("bdf2", 0.5, 2), ("bdf3", 0.5, 3), ("cn", 0.5, 2), ("theta", 0.7, 1), ("theta", 0.5, 2)]
INSULATED = {"all": dg.Neumann(0)}


@pytest.mark.parametrize(("scheme", "theta", "expected"), SCHEMES)
@pytest.mark.parametrize("varying", [False, True])
def test_each_scheme_has_its_order(scheme, theta, expected, varying):
    # Space is exact. Diffusion is weak and the run short, so that an error of the first steps would last.
    problem = dg.Heat(
        exact="(x*x + y) * sin(3*t + 1) + x * exp(t)",
        diffusion="0.02 * (1 + t*x)" if varying else 0.02,
        velocity="[0.1 * cos(t), 0]" if varying else None,
        boundary={"all": dg.Robin("0.1 + t" if varying else 0.1), 7: dg.Dirichlet()},
    )
    steps, mesh = [0.02, 0.01], dg.voronoi(6)
    errors = [solve(problem, mesh, degree=2, time=dg.Time(dt, 0.7, 0.3, scheme, theta)).errors["L2"] for dt in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("exact", ["sin(2*pi*x) * sin(2*pi*y) * exp(-5*t)", "sin(4*x - 30*t*y)"])
def test_orders_in_space_on_agglomerates(exact, degree):
    problem, time = dg.Heat(exact=exact, boundary={"all": dg.Neumann()}), dg.Time(1e-4, 3e-3)
    errors = [solve(problem, dg.box([4 * n] * 2), degree=degree, npoly=n * n, time=time).errors["L2"] for n in (10, 20)]
    assert order([2, 1], errors) == pytest.approx(degree + 1, abs=0.35)


@pytest.mark.parametrize("scheme", ["bdf1", "bdf3", "cn"])
@pytest.mark.parametrize("velocity", [None, "[x*(1 - x), 0, z*(1 - z)]"])
def test_insulated_walls_keep_the_heat_whatever_the_tolerance(scheme, velocity):
    problem = dg.Heat(initial="1 + (x < 0.3)", velocity=velocity, boundary=INSULATED)
    time = dg.Time(0.01, 0.2, scheme=scheme)
    solution = solve(problem, jittered([5, 5, 5]), degree=2, npoly=30, time=time, solver="iterative", tolerance=1e-5)
    assert solution.integral() == pytest.approx(1.3, abs=1e-12)


@pytest.mark.parametrize("scheme", ["bdf1", "bdf2", "bdf3", "cn"])
@pytest.mark.parametrize(("begin", "end"), [(0, 0.03), (0.013, 0.0172), (0.02, 0.05)])
def test_a_small_short_pulse_delivers_its_charge(scheme, begin, end):
    problem = dg.Heat(
        source=f"1000 * (0.4 < x < 0.41 and 0.2 < y < 0.22 and {begin} <= t <= {end})", boundary=INSULATED
    )
    solution = solve(problem, dg.voronoi(9), degree=2, time=dg.Time(0.01, 0.08, scheme=scheme))
    assert solution.integral() == pytest.approx(0.2 * (end - begin), rel=1e-9)


def test_an_explicit_scheme_works_or_names_a_stable_step():
    problem, mesh = dg.Heat(exact="x*y + t"), dg.box([3, 3])
    with pytest.raises(dg.SolverError, match="Try TIMESTEP") as refusal:
        solve(problem, mesh, degree=2, time=dg.Time(0.01, 0.1, scheme="theta", theta=0))
    step = float(str(refusal.value).split("TIMESTEP ")[1].split(",")[0])
    assert solve(problem, mesh, degree=2, time=dg.Time(step, 500 * step, scheme="theta", theta=0)).errors["L2"] < 1e-11


def test_what_does_not_change_is_built_once(monkeypatch):
    calls = []
    for name in ("Form", "volume_load", "boundary_load"):
        original = getattr(operator, name)
        monkeypatch.setattr(operator, name, lambda *a, f=original: calls.append(f) or f(*a))
    counts = []
    for stop in (0.05, 0.5):
        solve(dg.Heat(exact="exp(-t) * sin(x + y) + t * x"), dg.box([8, 8]), npoly=9, time=dg.Time(0.01, stop))
        counts.append(len(calls))
    assert counts[1] == 2 * counts[0] > 0


def test_probes_follow_the_exact_solution_and_time_its_crossing():
    output = dg.Output(probes={"a": [0.3, 0.4], "corner": [0, 0]}, activation=1.0)
    solution = solve(dg.Heat(exact="x + 2*t*y*y + t"), dg.voronoi(8), degree=2, time=dg.Time(0.07, 0.7), output=output)
    assert solution.traces["a"] == pytest.approx(0.3 + 1.32 * np.linspace(0, 0.7, 11))
    assert solution.summary["probes"]["a"]["activation"] == pytest.approx(0.7 / 1.32)
    assert solution.summary["probes"]["corner"] == {"value": pytest.approx(0.7), "activation": None}


@pytest.mark.parametrize("scheme", ["bdf1", "bdf3", "cn"])
@pytest.mark.parametrize(("begin", "end"), [(0, 0.2), (0.21, 0.24)])
def test_a_pulse_that_moves_delivers_its_charge_too(scheme, begin, end):
    problem = dg.Heat(source=f"({begin} <= t < {end}) * (1 + sin(2*pi*(x - t)))", boundary=INSULATED)
    solution = solve(problem, dg.box([6, 2]), degree=3, time=dg.Time(0.1, 0.7, scheme=scheme))
    assert solution.integral() == pytest.approx(end - begin, rel=1e-9)


def test_a_coefficient_that_switches_gets_a_notice():
    summary = solve(dg.Heat(reaction="t < 0.25"), dg.box([2, 2]), time=dg.Time(0.1, 0.3)).summary
    assert "reaction switches in time" in str(summary["notices"])


def test_very_long_steps_keep_the_heat():
    solution = solve(dg.Heat(initial="x", boundary=INSULATED), dg.box([4, 4]), time=dg.Time(1e9, 3e9, scheme="bdf1"))
    assert solution.integral() == pytest.approx(0.5, abs=1e-13)


@pytest.mark.parametrize(
    ("time", "steps", "step"),
    [
        (dg.Time(1e-3, 1000000.003, 1e6), 3, 1e-3),
        (dg.Time(0.1, 0.3), 3, 0.1),
        (dg.Time(0.3, 1), 4, 0.25),
        (dg.Time(5, 1), 1, 1),
    ],
)
def test_the_step_is_shortened_only_if_it_must_be(time, steps, step):
    assert (time.steps, time.actual_step) == (steps, step)


@pytest.mark.parametrize("scheme", ["cn", "bdf2"])
@pytest.mark.parametrize(
    ("source", "step", "charge"),
    [
        ("(abs(x - t/2 - 0.2) < 0.1) * (0.2 < t < 0.6)", 0.1, 0.08),
        ("(abs(x - t/2 - 0.2) < 0.1) * (0.2 < t < 0.8)", 0.07, 0.12),
        ("0.51 < t - 0.005 * x < 0.54", 0.05, 0.03),
        ("0.51 < t - 0.1 * (y > 0.5) < 0.54", 0.05, 0.03),
        ("0.11 < t - 0.5 * x < 0.12", 0.1, 0.01),
    ],
)
def test_pulses_that_end_on_a_level_or_travel_deliver_their_charge(scheme, source, step, charge):
    time = dg.Time(step, 1.4, scheme=scheme)
    solution = solve(dg.Heat(source=f"({source}) * (t < 1)", boundary=INSULATED), dg.box([4, 4]), time=time)
    assert solution.integral() == pytest.approx(charge, rel=5e-3)


@pytest.mark.parametrize("scheme", ["bdf2", "bdf3", "cn"])
@pytest.mark.parametrize("wall", [dg.Dirichlet("t > 0.21"), dg.Robin(1e6, "1e6 * (t > 0.2)")])
def test_a_fast_solution_follows_a_switched_boundary_value(scheme, wall):
    problem, output = dg.Heat(diffusion=1e3, boundary={"all": wall}), dg.Output(probes={"p": [0.5, 0.5]})
    solution = solve(problem, dg.box([3, 3]), time=dg.Time(0.1, 0.7, scheme=scheme), output=output)
    assert solution.traces["p"] == pytest.approx([0, 0, 0, 1, 1, 1, 1, 1], abs=0.01)
    assert "sampled once a step" in solution.summary["notices"][0]


@pytest.mark.parametrize("scheme", ["bdf2", "bdf3"])
def test_bdf_damps_rough_data_from_its_first_step(scheme):
    problem, output = dg.Heat(diffusion=1e3, boundary={"all": dg.Dirichlet(1)}), dg.Output(probes={"p": [0.5, 0.5]})
    trace = solve(problem, dg.box([3, 3]), time=dg.Time(0.1, 0.4, scheme=scheme), output=output).traces["p"]
    assert trace[1:] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_reported_residual_is_the_one_that_the_tolerance_bounds(solver):
    problem = dg.Heat(source="t < 0.25", boundary=INSULATED)
    found = solve(problem, dg.box([4, 4]), time=dg.Time(0.1, 1), solver=solver).summary["solver"]
    assert found["residual"] <= found["tolerance"]
