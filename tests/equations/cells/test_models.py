from itertools import product

import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from polydg_mpi.equations.tissue.cells import MODEL_NAMES, CellModel, cell_model
from polydg_mpi.equations.tissue.cells.single_cell import find_spikes, simulate
from polydg_mpi.equations.tissue.cells.vector_math import exp, log, power
from polydg_mpi.errors import InputError, SolverError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import parse


def evaluated(model, u):
    """The current and the rates (1 + state, point) at the initial states."""
    return np.vstack(model.rates(np.array(u), np.repeat(model.initial_states[:, None], len(u), axis=1)))


@pytest.mark.parametrize(("name", "pole"), [("barreto-cressman", -30), ("barreto-cressman", -34), ("ten-tusscher", 15)])
def test_rates_are_smooth_through_zero_over_zero(name, pole):
    shifts = np.array([-0.02, -1e-9, -1e-14, 0, 1e-14, 1e-9, 0.009, 0.02])
    for row in evaluated(cell_model(name), pole + shifts):
        assert row == pytest.approx(np.interp(shifts, shifts[[0, -1]], row[[0, -1]]), rel=1e-4)


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_the_whole_range_is_finite_and_nan_shows(name):
    model = cell_model(name)
    assert np.isfinite(evaluated(model, np.linspace(*model.potential_range, 1001))).all()
    current = evaluated(model, [np.nan, np.inf, -np.inf, 1e300, -1e300, model.initial_potential])[0]
    assert not np.isfinite(current[:3]).any()
    assert np.isfinite(current[-1])


@pytest.mark.parametrize(("name", "parameters"), [("fhn", {"a": -0.1, "gamma": 2}), ("cubic", {"rest": -70})])
def test_formulas_say_what_the_kernel_does(name, parameters):
    model, (u, w) = cell_model(name, **parameters), np.random.default_rng(0).normal(size=(2, 9))
    from_text = [evaluate(parse(text, variables=("u", "w")), {"u": u, "w": w}) for text in model.formulas]
    np.testing.assert_allclose(np.vstack(model.rates(u, w[None][: len(model.state_names)])), from_text)


def test_fitzhugh_nagumo_against_scipy():
    def rates(t, y):
        return [-(19.5 * y[0] * (y[0] - 0.013) * (y[0] - 1) + y[1]) / 0.01, 1.2 * (y[0] - 0.1 * y[1])]

    trace = simulate(cell_model("fhn"), 0.05, 1e-5, potential=0.1)
    exact = solve_ivp(rates, (0, 0.05), [0.1, 0], "DOP853", trace.times, rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose([trace.potential, trace.states[0]], exact, atol=2e-4)


def test_users_model_against_scipy():
    """Hodgkin and Huxley's squid axon with m at its steady value, and a plain state that counts the charge."""

    def gate(opening, closing):
        return opening / (opening + closing), 1 / (opening + closing)

    def h_gate(u, *states):
        return gate(0.07 * np.exp(-(u + 65) / 20), 1 / (1 + np.exp(-(u + 35) / 10)))

    def n_gate(u, *states):
        return gate(-0.01 * (u + 55) / np.expm1(-(u + 55) / 10), 0.125 * np.exp(-(u + 65) / 80))

    def current(u, charge, h, n):
        m = gate(-0.1 * (u + 40) / np.expm1(-(u + 40) / 10), 4 * np.exp(-(u + 65) / 18))[0]
        return 120 * m**3 * h * (u - 50) + 36 * n**4 * (u + 77) + 0.3 * (u + 54.4)

    def rates(t, y):
        gates = [(steady - value) / tau for value, (steady, tau) in zip(y[2:], (h_gate(*y), n_gate(*y)))]
        return [10 - current(*y), current(*y), *gates]

    model = CellModel.from_functions(
        "squid",
        current,
        states={"charge": (0, current)},
        gates={"h": (0.6, h_gate), "n": (0.32, n_gate)},
        initial_potential=-65,
        suggested_timestep=0.004,
        per_capacitance=True,
    )
    trace = simulate(model, 4, source=lambda t: 10)
    exact = solve_ivp(rates, (0, 4), [-65, 0, 0.6, 0.32], "LSODA", rtol=1e-10, atol=1e-10).y[:, -1]
    assert trace.potential.max() > 30
    assert [trace.potential[-1], *trace.states[:, -1]] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": {"u": (0, abs)}}, "repeat"),
        ({"states": {"a": (0, abs)}, "gates": {"a": (0, abs)}}, "repeat"),
        ({"bounds": {"b": (0, 1)}}, "bounds for b"),
        ({"states": {"a": abs}}, r"a needs a pair \(initial value, function\)"),
        ({"gates": {"a": (abs, 0)}}, r"a needs a pair \(initial value, function\)"),
        ({"gates": {"a": (2, abs)}}, r"a starts at 2, outside \[0, 1\]"),
    ],
)
def test_bad_users_model(options, message):
    with pytest.raises(InputError, match=message):
        CellModel.from_functions("mine", abs, initial_potential=0, suggested_timestep=1, **options)


def test_names_are_in_any_letter_case():
    assert cell_model("Barreto_Cressman", k_BATH=4).parameters["K_bath"] == 4


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("luo-rudy", {}, "no cell model 'luo-rudy'. Choose fhn, cubic"),
        ("fhn", {"kappa": 1}, "no parameter 'kappa'. Its parameters are: k, a, eps, gamma"),
        ("fhn", {"k": 1, "K": 2}, "k is given twice"),
        ("cubic", {"a": np.nan}, "not a finite number"),
        ("cubic", {"a": 10**400}, "not a finite number"),
        ("cubic", {"rest": 1e308}, "rest = 1e.308 is too large"),
        ("fhn", {"k": -1e308}, "k = -1e.308 is too large"),
        ("cubic", {"a": "much"}, "not a finite number"),
        ("barreto-cressman", {"K_bath": 0}, "above 0"),
        ("barreto-cressman", {"instant_m": 0.5}, "0 or 1"),
        ("barreto-cressman", {"G_K": -1}, "G_K = -1 .* 0 or more"),
        ("ten-tusscher", {"Ca_o": -2}, "above 0"),
        ("ten-tusscher", {"g_Na": -2}, "g_Na = -2 .* 0 or more"),
    ],
)
def test_bad_parameters(name, parameters, message):
    with pytest.raises(InputError, match=message):
        cell_model(name, **parameters)


@pytest.mark.parametrize("name", ["fhn", "cubic"])
def test_any_accepted_parameters_give_a_step(name):
    names = cell_model(name).parameters
    for values in product([-1e50, 0, 1e-320, 1, 1e50], repeat=len(names)):
        assert 0 < cell_model(name, **dict(zip(names, values))).suggested_timestep < np.inf


def test_a_state_that_blows_up_on_its_own_is_named():
    states = {"w": (1, lambda w: 100 * w)}
    model = CellModel.from_functions("mine", lambda u: u, states=states, initial_potential=0, suggested_timestep=0.04)
    with pytest.raises(SolverError, match=r"blew up by t = .*: w = "):
        simulate(model, 4)


def test_blow_up_names_the_time_and_a_step():
    with pytest.raises(SolverError, match=r"blew up at t = .*Try a time step of 0\.01"):
        simulate(cell_model("barreto-cressman"), 50, 0.5, potential=-50)


def test_spikes_of_a_sine():
    times = np.linspace(0, 14, 2801)
    first, second = find_spikes(times, -np.cos(times), 0.0)
    assert [first.activation, first.time, second.time] == pytest.approx(np.pi * np.array([0.5, 1, 3]), abs=1e-6)
    assert [second.peak, second.apd90] == pytest.approx([1, 2 * np.arccos(-0.8)], abs=1e-4)


def test_vector_math_agrees_with_numpy():
    functions = numba.njit(lambda x, y: (exp(x), log(x), power(x, y)))
    for x in (0.0, 1.0, -2.0, 1e-300, 800.0, -800.0, np.inf, np.nan, *np.random.default_rng(0).normal(0, 30, 50)):
        for y in (0.0, 2.0, -3.0, 0.5):
            with np.errstate(all="ignore"):
                expected = np.exp(x), np.log(x), np.power(x, y)
            np.testing.assert_allclose(functions(x, y), expected, rtol=1e-12)


def test_a_slow_drift_is_no_part_of_the_duration():
    times = np.linspace(0, 40, 4001)
    (spike,) = find_spikes(times, np.interp(times, [0, 30, 30.1, 31.1, 40], [-80, -55, 20, -80, -80]), 0.0)
    assert spike.apd90 == pytest.approx(1, abs=0.02)


def test_a_users_functions_get_their_arguments_by_name():
    gates, states = {"h": (0.5, lambda u: (u, 2))}, {"w": (3, lambda h, w: h - w)}
    options = {"initial_potential": 0, "suggested_timestep": 1}
    model = CellModel.from_functions("mine", lambda u, h, w: u + 10 * w, gates=gates, states=states, **options)
    assert evaluated(model, [1.0]).ravel() == pytest.approx([31, -2.5, 0.25])


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        (lambda u, h: u - h, "returns no pair"),
        (lambda u, h: (u, -1), "time constant -1"),
        (lambda u, h: (1 if u < 0 else 0, 1), "fails on arrays"),
        (lambda v: (v, 1), "Take u, h"),
    ],
)
def test_a_users_function_is_tried_at_once(gate, message):
    with pytest.raises(InputError, match=message):
        CellModel.from_functions("mine", lambda u: u, gates={"h": (1, gate)}, initial_potential=0, suggested_timestep=1)
