import numpy as np
import pytest
from scipy.integrate import solve_ivp

from polydg_mpi.equations.tissue.cells import (
    MODEL_NAMES,
    CellModel,
    advance,
    cell_model,
    finish_linearised,
    history_rows,
    linearise,
    multistep,
    prime,
)
from polydg_mpi.errors import InputError


def toy(time_constant=0.3):
    """A plain state and a gate, which depend on each other and on u."""
    return CellModel.from_functions(
        "toy",
        lambda u, c, g: u * g + c,
        states={"c": (0.5, lambda u, c, g: u - c * c * g)},
        gates={"g": (0.2, lambda u, c, g: (1 / (1 + np.exp(-u - c)), time_constant / (1 + u * u)))},
        initial_potential=0,
        suggested_timestep=0.01,
    )


def potential(t):
    return np.array([np.sin(2 * t)])


def forcing(t):
    return np.array([[np.cos(t)], [0.1 * t]])


@pytest.fixture(scope="module")
def exact():
    def rates(t, y):
        u, (c, g) = np.sin(2 * t), y
        return [u - c * c * g + np.cos(t), (1 / (1 + np.exp(-u - c)) - g) * (1 + u * u) / 0.3 + 0.1 * t]

    solution = solve_ivp(rates, (0, 1), [0.5, 0.2], "DOP853", rtol=1e-12, atol=1e-13, dense_output=True).sol
    return lambda t: solution(t).reshape(2, 1).copy()


def observed_orders(final_states, exact):
    coarse, fine = (np.abs(final_states(steps) - exact(1)).ravel() for steps in (200, 400))
    return np.log2(coarse / fine)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_multistep_order(order, exact):
    def final_states(steps):
        model, dt = toy(), 1 / steps
        history = np.full((history_rows(model, order), 1), np.nan)
        for t in dt * np.arange(order - 1):
            prime(model, potential(t), exact(t), history, order, forcing(t))
        states = exact(dt * (order - 1))
        for t in dt * np.arange(order - 1, steps):
            multistep(model, potential(t), states, history, order, dt, forcing(t))
        return states

    assert observed_orders(final_states, exact) == pytest.approx(order, abs=0.1)


def test_two_stages_make_a_second_order_midpoint_rule(exact):
    def final_states(steps):
        model, dt, states, middle = toy(), 1 / steps, exact(0), np.empty((2, 1))
        for t in dt * np.arange(steps):
            advance(model, potential(t), states, states, middle, dt / 2, forcing(t))
            advance(model, potential(t + dt / 2), middle, states, states, dt, forcing(t + dt / 2))
        return states

    assert observed_orders(final_states, exact) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("step_over_time_constant", [1e-3, 0.5, 3, 10, 1e6])
def test_gate_relaxes_exponentially_however_stiff(order, step_over_time_constant):
    gates = {"g": (0.1, lambda u, g: (0.7, 1 / step_over_time_constant))}
    model = CellModel.from_functions("gate", lambda u, g: g, gates=gates, initial_potential=0, suggested_timestep=1)
    u, states, history = np.zeros(1), np.array([[0.1]]), np.zeros((history_rows(model, order), 1))
    for _ in range(order - 1):
        prime(model, u, states, history, order)
    multistep(model, u, states, history, order, 1.0)
    assert states.item() == pytest.approx(0.7 - 0.6 * np.exp(-step_over_time_constant), abs=0.6 * 5e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", MODEL_NAMES)
def test_points_are_independent_across_blocks(name, order):
    model = cell_model(name)
    count = 2 * model.block + 3
    u = model.initial_potential + np.random.default_rng(0).random(count) * (1 + abs(model.initial_potential))

    def run(u):
        states = np.repeat(model.initial_states[:, None], len(u), axis=1)
        history = np.zeros((history_rows(model, order), len(u)))
        for _ in range(order - 1):
            prime(model, u, states, history, order)
        currents = [multistep(model, u, states, history, order, model.suggested_timestep) for _ in range(3)]
        return np.vstack([*currents, states])

    together = run(u)
    for point in (0, model.block - 1, model.block, count - 1):
        assert together[:, point] == pytest.approx(run(u[[point]])[:, 0], rel=1e-10)
    assert run(u[:0]).shape == (len(together), 0)


def test_gates_are_kept_in_bounds_and_nan_shows():
    states = np.array([[0.5, 0.5, 0.5], [0.2, 0.2, np.nan]])
    advance(toy(), np.zeros(3), states, states, states, 0.1, np.array([[-100, 0, 0], [100, -100, 0]]))
    np.testing.assert_equal(states[1], [1, 0, np.nan])
    assert states[0, 0] < -9


def test_arrays_of_the_wrong_shape_never_reach_a_kernel():
    model, u, states = toy(), np.zeros(4), np.zeros((2, 4))
    with pytest.raises(ValueError, match="history"):
        multistep(model, u, states, np.zeros((1, 4)), 2, 0.1)
    with pytest.raises(ValueError, match="C-contiguous"):
        advance(model, u, states, states, np.zeros((4, 2)).T, 0.1)
    with pytest.raises(ValueError, match="takes u"):
        model.current(u[:3], states)
    with pytest.raises(ValueError, match="1, 2 or 3"):
        history_rows(model, 4)


@pytest.mark.parametrize("quasi", [False, True])
def test_linearised_fitzhugh_nagumo(quasi):
    k, a, eps, gamma, dt = 3.0, 0.2, 1.5, 0.4, 0.1
    model = cell_model("fhn", k=k, a=a, eps=eps, gamma=gamma)
    old, new, w, source = np.random.default_rng(1).random((4, 5))
    states = np.array([w])
    slope, offset = linearise(model, old, states, dt, quasi, source[None])
    finish_linearised(model, new if quasi else old, states, dt, source[None])
    assert (states[0] - w) / dt == pytest.approx(eps * ((new if quasi else old) - gamma * states[0]) + source)
    assert slope * new + offset == pytest.approx(k * (old - a) * (old - 1) * new + states[0])


def test_linearised_cubic():
    old, new = np.array([-80.0, 10.0]), np.array([-70.0, 20.0])
    slope, offset = linearise(cell_model("cubic"), old, np.empty((0, 2)), 0.1, True)
    assert slope * new + offset == pytest.approx(1.4e-5 * (old + 57.6) * (old - 30) * (new + 85))


def test_other_models_cannot_be_linearised():
    with pytest.raises(InputError, match="for fhn and cubic, not toy"):
        linearise(toy(), np.zeros(1), np.zeros((2, 1)), 0.1, False)
