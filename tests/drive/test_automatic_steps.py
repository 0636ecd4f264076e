"""TIMESTEP auto. With a uniform solution, the error is that of the steps alone."""

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.drive.time_step import runge_kutta
from polydg_mpi.io.plots.reading import stored_frames
from tests.cases import solve, write_case

INSULATED = {"all": dg.Neumann(0)}


def uniform(source, time, reaction=0.0, **options):
    return solve(dg.Heat(source=source, reaction=reaction, boundary=INSULATED), dg.box([1, 1]), time=time, **options)


def test_the_tableau_has_order_4_and_its_estimate_order_3():
    a = np.diag([0] + [runge_kutta.GAMMA] * 5)
    for row, weights in enumerate(runge_kutta.BELOW_DIAGONAL, 1):
        a[row, :row] = weights
    c = np.array(runge_kutta.NODES)
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    wanted = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert a.sum(axis=1) == pytest.approx(c, abs=1e-14) and trees @ a[-1] == pytest.approx(wanted, abs=1e-14)
    assert trees[:4] @ runge_kutta.EMBEDDED == pytest.approx(wanted[:4], abs=1e-14)


def test_a_pulse_and_its_decay_take_a_tenth_of_the_equal_steps(tmp_path):
    pulse, exact = "exp(-((t - 0.33)/0.005)^2)", 0.005 * np.sqrt(np.pi) * np.exp(-0.2 * 19.67 + 0.0005**2)
    found = uniform(pulse, dg.Time("auto", 20), 0.2, output=tmp_path)
    assert found.integral() == pytest.approx(exact, rel=1e-3)
    steps = found.summary["time"]["steps"] + found.summary["time"]["rejected"]
    assert uniform(pulse, dg.Time(2 / steps, 20), 0.2).integral() != pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_the_error_follows_the_tolerance(tolerance):
    found = uniform("cos(3*t)", dg.Time("auto", 4, tolerance=tolerance), 1)
    exact = (np.cos(12) + 3 * np.sin(12) - np.exp(-4)) / 10
    assert abs(found.integral() - exact) < tolerance * 0.3
    assert found.summary["time"]["steps"] < 12 * tolerance**-0.25


@pytest.mark.parametrize(
    ("source", "charge"),
    [
        ("exp(-((t - 5)/1e-4)^2)", 1e-4 * np.sqrt(np.pi)),
        ("exp(-((t - 1.234)/1e-3)^2) + exp(-((t - 8.7)/0.02)^2)", 0.021 * np.sqrt(np.pi)),
        ("7.1 < t < 7.1001", 1e-4),
        ("mod(t, 0.7) < 0.001", 0.015),
        ("max(0, 1 - abs(t - 6.3)/0.002)", 0.002),
        ("max(0, 1 - ((t - 2.5)/0.003)^2) + max(0, 1 - abs(t - 2.6)/0.001)", 0.005),
        ("1/(1 + ((t - 5)/0.001)^2)", 0.002 * np.arctan(5000)),
        ("1/cosh((t - 3.3)/0.001)^2", 0.002),
        ("exp(-((t - 4 - x/10)/0.05)^2)", 0.05 * np.sqrt(np.pi)),
        ("(2 < t < 2.01) * (1 - u) * 100", 1 - np.exp(-1)),
        ("exp(-((t - 5)/0.01)^2) * (1 - u) * 100", 1 - np.exp(-np.sqrt(np.pi))),
    ],
)
def test_no_pulse_is_jumped_over(source, charge):
    found = uniform(source, dg.Time("auto", 10))
    assert found.integral() == pytest.approx(charge, rel=1e-3)
    assert found.summary["time"]["steps"] < 150 and found.summary["notices"] == []


def test_a_short_pulse_of_a_boundary_value_is_felt():
    def heated(step):
        problem = dg.Heat(diffusion=0.05, boundary={**INSULATED, 7: dg.Dirichlet("0.5 < t < 0.52")})
        return solve(problem, dg.box([4, 1]), degree=2, time=dg.Time(step, 2)).integral()

    assert heated("auto") == pytest.approx(heated(0.004), rel=2e-3)


def test_a_function_that_cannot_be_read_limits_the_step_and_says_so():
    found = uniform(lambda t: float(np.exp(-(((t - 0.5) / 0.01) ** 2))), dg.Time("auto", 1))
    assert found.integral() == pytest.approx(0.01 * np.sqrt(np.pi), rel=1e-3)
    assert "pulses cannot be foreseen" in found.summary["notices"][0]


@pytest.mark.parametrize(("step", "times"), [("auto", [0, 0.3, 0.6, 0.9, 1]), (0.25, [0, 0.5, 0.75, 1])])
def test_frames_are_written_at_their_times(tmp_path, step, times):
    uniform("t < 0.6", dg.Time(step, 1), output=dg.Output(tmp_path, interval=0.3))
    assert [frame.time for frame in stored_frames(tmp_path / "solution.pvd")] == pytest.approx(times, abs=1e-12)


@pytest.mark.parametrize("lines", [["DIFF all 0.05 * (1 + u)", "ESTIMATE 0"], ["DIFF all 0.05", "ACCURACY 0.03"]])
def test_a_restart_continues_the_same_steps(tmp_path, lines):
    lines = [
        *lines,
        "PROBLEM heat",
        "SOURCE 3*u*(1 - u) * (t < 0.7)",
        "INITIAL exp(-4*x^2)/2",
        "NEUM all 0",
        "TIMESTEP auto",
    ]
    case = write_case(
        tmp_path, dg.box([3, 1]), *lines, "STOPTIME 1", "RESTART 0.4", "TOUTPUT 0.5", "PROBE p [0.7, 0.3]"
    )
    whole = dg.run(case, monitor=dg.Monitor())
    sorted((tmp_path / "results/checkpoints").iterdir())[-1].rename(tmp_path / "last")
    continued = dg.run(case, restart=True, monitor=dg.Monitor())
    assert continued.summary["time"]["restarted_from"] == pytest.approx(0.8)
    assert continued.traces["time"] == pytest.approx(whole.traces["time"], rel=1e-5)
    assert continued.traces["p"] == pytest.approx(whole.traces["p"], rel=1e-6)


def test_accuracy_tightens_the_steps_and_its_estimate_is_right():
    problem = dg.Heat(
        exact="exp(-20*t) * sin(pi*x) * sin(pi*y)", diffusion=10 / np.pi**2, source=0, boundary={"all": dg.Dirichlet(0)}
    )
    found = solve(problem, dg.box([3, 3]), time=dg.Time("auto", 0.5), accuracy=0.002)
    error = found.errors["L2"] / (np.exp(-10) / 2)
    assert found.summary["estimate"]["reached"] and error < 0.002 and 0.5 < found.estimate / error < 2


def test_what_does_not_fit_automatic_steps_is_said():
    assert "bdf2 is not used" in uniform(1, dg.Time("auto", 1, scheme="bdf2")).summary["notices"][0]
    with pytest.raises(dg.InputError, match=r"not for tissue.*Try TIMESTEP"):
        solve(dg.Monodomain(cell="cubic"), dg.box([1, 1]), time=dg.Time("auto", 1))
    with pytest.raises(dg.InputError, match="tolerance"):
        dg.Time(0.1, 1, tolerance=1e-3)


def test_a_tiny_perturbation_of_an_unstable_state_grows_at_its_rate():
    problem = dg.Heat(source="(u - 1) * (2 - u)", initial=1 + 1e-6, boundary=INSULATED)
    found = solve(problem, dg.box([1, 1]), time=dg.Time("auto", 15))
    assert found.integral() == pytest.approx(1 + 1 / (1 + (1e6 - 1) * np.exp(-15)), rel=1e-3)


def test_a_tiny_oscillation_that_grows_is_followed():
    """Neither species grows by itself. Together they turn, and grow as exp(t/2)."""
    sources = {"a": "1 - c", "b": "a - 1", "c": "b - 1"}
    problem = dg.Heat(
        fields="a b c", source_fields=sources, initial=1, initial_fields={"a": 1 + 1e-6}, boundary=INSULATED
    )
    found = solve(problem, dg.box([1, 1]), time=dg.Time("auto", 22))
    assert found.integral() - 1 == pytest.approx(2e-6 / 3 * np.exp(11) * np.cos(11 * np.sqrt(3)), rel=1e-2)


def test_a_species_that_is_only_round_off_does_not_shorten_the_steps():
    sources = {"a": "-a^2", "b": "-b^2/3", "c": "a - b/3"}
    problem = dg.Heat(
        fields="a b c", source_fields=sources, initial_fields={"a": "1 + x", "b": "3 + 3*x"}, boundary=INSULATED
    )
    found = solve(problem, dg.box([2, 2]), solver="iterative", time=dg.Time("auto", 1))
    assert found.summary["time"]["steps"] < 40 and abs(found.integral(field="c")) < 1e-7
