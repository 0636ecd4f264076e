"""Models from files: implicit steps, kept sums, no clipping, and the check against a stiff solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import polydg_mpi as dg
from polydg_mpi.cli.main import main
from polydg_mpi.equations.tissue.cells import advance, graph_model, history_rows, multistep, prime, step_check
from polydg_mpi.equations.tissue.cells.cellml import read_cellml
from polydg_mpi.equations.tissue.cells.single_cell import simulate
from polydg_mpi.equations.tissue.cells.step_check import StepCheck
from polydg_mpi.io.generated_code import remembered
from polydg_mpi.launch import engine_name
from tests.support import finish, python, start


@pytest.fixture(scope="module", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLYDG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


def written(folder, initial, *equations):
    starts = [f"membrane.{name} = {value}" for name, value in ({"V": -80} | initial).items()]
    lines = ["[[model]]", *starts, "[membrane]", "time = 0 in [ms] bind time", f"{equations[0]} in [mV]"]
    (folder / "cell.mmt").write_text("\n".join([*lines, *equations[1:]]))
    return folder / "cell.mmt"


def model_of(folder, initial, *equations, **parameters):
    return read_cellml(written(folder, initial, *equations), parameters)[0]


def members(model):
    return {model.state_names[state] for state in model.coupling.states} if model.coupling else set()


MARKOV = {"C": 1, "O": 0}, "dot(V) = -80 + 100*O - V", "a = 60", "b = 140", "dot(C) = b*O - a*C", "dot(O) = a*C - b*O"
PUMP = {"c": 0.1}, "dot(V) = -80 + 100*c - V", "k = 200", "dot(c) = k * (1 - 3*c/(c + 0.5))"


def patch(model, step, stop, source=0, **options):
    tissue = dg.Monodomain(cell=model, chi=1, cm=1, diffusion=0.1, source=source)
    output = dg.Output(probes={"a": [0.3, 0.6]}, **options)
    return dg.solve(tissue, dg.box([1, 1]), time=dg.Time(step, stop), output=output).summary


@pytest.mark.parametrize(("step", "parameters"), [(0.01, {}), (0.02, {}), (0.01, {"a": 300, "b": 700})])
def test_a_markov_chain_keeps_its_sum(tmp_path, step, parameters):
    trace = simulate(model_of(tmp_path, *MARKOV, **parameters), 20, step)
    assert trace.states.sum(axis=0) == pytest.approx(1, abs=1e-13)
    assert trace.potential[-1] == pytest.approx(-50, abs=1e-6)


def test_a_sum_without_a_loop_is_kept_and_a_gate_is_left_alone(tmp_path):
    flow = "dot(A) = -150*A", "dot(B) = 150*A", "dot(g) = 500*(0.5 - g)"
    model = model_of(tmp_path, {"A": 1, "B": 0, "g": 0}, "dot(V) = -80 + 30*B*g - V", *flow)
    assert members(model) == {"A", "B"}
    assert simulate(model, 1, 0.01).states[:2].sum(axis=0) == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("step", [0.01, 0.0025])
def test_a_stiff_pump_in_tissue(tmp_path, step):
    found = patch(model_of(tmp_path, *PUMP), step, 10)  # c is 0.25 within a few µs
    assert found["probes"]["a"]["value"] == pytest.approx(-55 - 25 * np.exp(-10), abs=1e-4)
    assert not found["notices"]


def test_a_release_that_is_faster_than_the_step_is_followed(tmp_path):
    """c' = k c² (1 − c) ignites at t ≈ 1/(k c₀) = 1, and goes from 0.1 to 0.9 within 0.014."""
    model = model_of(tmp_path, {"c": 1e-3}, "dot(V) = -80 + 50*c - V", "dot(c) = 1000 * c^2 * (1 - c)")
    trace = simulate(model, 3, 0.01)
    assert trace.states.max() < 1.05 and trace.states[0, -1] == pytest.approx(1)
    assert trace.potential[-1] == pytest.approx(-30 - 50 * np.exp(-(3 - 1.006)), abs=0.1)


def test_nothing_is_clipped(tmp_path):
    model = model_of(tmp_path, {"c": 0.1, "r": 0.1}, "dot(V) = -80 + 20*r - V", "dot(c) = 5 - c", "dot(r) = c - r")
    assert np.isinf(model.bounds).all() and model.coupling is None
    assert simulate(model, 20, 0.01).potential[-1] == pytest.approx(19.99996, abs=1e-5)


# A ring, whose elimination fills in, with rates that depend on u and on the states.
RING = (
    {"A": 0.7, "B": 0.2, "C": 0.1, "D": 0},
    "dot(V) = -80 + A - V",
    *("p = (3 + V/50) * A * A", "q = 2 * B / (1 + C)", "r = 4 * sqrt(1 + A) * C", "s = D"),
    *("dot(A) = s - p", "dot(B) = p - q", "dot(C) = q - r", "dot(D) = r - s"),
)


@pytest.mark.parametrize("order", [1, 2, 3, "midpoint"])
def test_coupled_states_keep_the_order_and_their_sum(tmp_path, order):
    def rates(t, y):
        flows = np.array([(3 + np.sin(2 * t)) * y[0] ** 2, 2 * y[1] / (1 + y[2]), 4 * np.sqrt(1 + y[0]) * y[2], y[3]])
        return np.roll(flows, 1) - flows

    model = model_of(tmp_path, *RING)
    points = model.block + 3
    solution = solve_ivp(rates, (0, 1), model.initial_states, "DOP853", rtol=1e-13, atol=1e-14, dense_output=True).sol

    def exact(t):
        return np.full(points, 50 * np.sin(2 * t)), np.repeat(solution(t)[:, None], points, axis=1)

    def error(steps):
        dt, levels = 1 / steps, 1 if order == "midpoint" else order
        history, states = np.full((history_rows(model, levels), points), np.nan), exact(dt * (levels - 1))[1]
        for t in dt * np.arange(steps):
            if t < dt * (levels - 1.5):
                prime(model, *exact(t), history, order)
            elif order == "midpoint":
                advance(model, exact(t)[0], states, states, middle := np.empty_like(states), dt / 2)
                advance(model, exact(t + dt / 2)[0], middle, states, states, dt)
            else:
                multistep(model, exact(t)[0], states, history, order, dt)
        assert states.sum(axis=0) == pytest.approx(1, abs=1e-13)
        return abs(states - exact(1)[1]).max()

    assert members(model) == set("ABCD")
    assert np.log2(error(200) / error(400)) == pytest.approx(2 if order == "midpoint" else order, abs=0.1)


def test_values_and_jacobian_of_every_operation(tmp_path):
    text = (
        "sin(x) * cos(x) + tan(x) + asin(x) - 2*acos(x) + atan(x) + sqrt(x) + exp(-x) + log(x) + log10(x) + log(x, 3)"
        " + abs(x - 1) + x^-3 + x^1.5 + 2^x + floor(9*x) + ceil(x) + (7*x) % 2 + (7*x) // 2"
        " + if(x > 0.5 and not (x >= 0.7) or x == 2, x^2, +x) + piecewise(x <= 0.2, 1, x != 0.3, 1/x, 0)"
    )
    model = model_of(tmp_path, {"x": 0.4, "y": 0}, "dot(V) = -80 - V", f"dot(x) = {text}", "dot(y) = -dot(x)")

    def expected(x):
        angles = np.sin(x) * np.cos(x) + np.tan(x) + np.arcsin(x) - 2 * np.arccos(x) + np.arctan(x)
        logs = np.sqrt(x) + np.exp(-x) + np.log(x) * (1 + 1 / np.log(10) + 1 / np.log(3))
        others = 1 - x + x**-3 + x**1.5 + 2**x + np.floor(9 * x) + 1 + 7 * x % 2 + 7 * x // 2
        return angles + logs + others + np.where((x > 0.5) & (x < 0.7), x**2, x) + np.where(x <= 0.2, 1, 1 / x)

    x = np.array([0.15, 0.4, 0.6, 0.8])
    assert model.rates(0 * x, np.array([x, x]))[1][0] == pytest.approx(expected(x), rel=1e-12)
    work = next(model.blocks(0 * x, np.array([x, x])))[0]
    slope = work[model.coupling.rows[0, 0] * model.block :][:4]
    assert slope == pytest.approx((expected(x + 1e-6) - expected(x - 1e-6)) / 2e-6, rel=1e-6)


# The potential itself is stiff, and its current is always explicit: k Δt must stay below 1.
LEAK = {}, "dot(V) = k * (-80 - V)", "k = 300"


def test_the_suggested_step_is_one_that_works(tmp_path):
    assert model_of(tmp_path, *LEAK).suggested_timestep == 0.0025
    assert model_of(tmp_path, *LEAK, k=1).suggested_timestep == 0.01


@pytest.mark.filterwarnings("ignore:.*may be wrong")
def test_a_step_that_fails_is_named_with_one_that_works(tmp_path, capsys):
    (notice,) = patch(model_of(tmp_path, *LEAK), 0.01, 0.03)["notices"]
    assert "step of 0.01, a paced beat of cell blows up" in notice and "Use TIMESTEP 0.0025" in notice
    words = [tmp_path / "cell.mmt", "k=1", "--timestep", 0.5, "--stoptime", 5, "--out", tmp_path]
    assert main(["cell", *map(str, words)]) == 0
    assert "mV off a stiff solver's, so this run may be wrong. Use --timestep 0.01" in capsys.readouterr().err


def test_a_model_that_no_solver_can_follow_is_said_to_be_unchecked(tmp_path):
    model = model_of(tmp_path, {"c": 1}, "dot(V) = -80 - V", "dot(c) = c * c")
    assert "could not be checked" in StepCheck(model).warning(0.01, "TIMESTEP")


def test_a_verdict_is_reached_once_for_each_set_of_parameters(tmp_path, monkeypatch):
    first = model_of(tmp_path, *PUMP)
    for module in (graph_model, step_check):
        monkeypatch.setattr(module, "reference_beat", lambda model: pytest.fail("checked again"))
    again = model_of(tmp_path, *PUMP)
    assert members(again) == members(first) == {"c"} and StepCheck(again).warning(0.01, "TIMESTEP") is None
    with pytest.raises(pytest.fail.Exception):
        model_of(tmp_path, *PUMP, k=123)


def test_damaged_and_unwritable_caches_cost_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv("POLYDG_CACHE", str(tmp_path))
    assert (remembered("a", lambda: [1]), remembered("a", lambda: [2])) == ([1], [1])
    (file,) = tmp_path.iterdir()
    file.write_text("[")
    assert remembered("a", lambda: [3]) == [3]
    monkeypatch.setenv("POLYDG_CACHE", str(file / "below"))
    assert remembered("a", lambda: [4]) == [4]


SLOW = """
import os, time
from polydg_mpi.io.generated_code import remembered

open(f"{os.getpid()}.ready", "w").close()
while sum(name.endswith(".ready") for name in os.listdir()) < 2:
    time.sleep(0.01)
print(remembered("key", lambda: time.sleep(0.5) or os.getpid()))
"""


def test_of_two_processes_one_computes(tmp_path):
    processes = [start(["-c", SLOW], cwd=tmp_path, env={"POLYDG_CACHE": str(tmp_path)}) for _ in range(2)]
    (answer,) = {int(finish(process, 60).stdout) for process in processes}
    assert answer in [process.pid for process in processes]


RANKS = """
import polydg_mpi as dg
from polydg_mpi.equations.tissue.cells import graph_model, step_check

def counted(function):
    def call(*arguments):
        with open("calls", "a") as file:
            print(function.__name__, file=file)
        return function(*arguments)
    return call

graph_model.coupled_states = counted(graph_model.coupled_states)
step_check.StepCheck._measure = counted(step_check.StepCheck._measure)
tissue = dg.Monodomain(cell=dg.load_cellml("cell.mmt", k=201), chi=1, cm=1)
output = dg.Output(probes={"a": [0.3, 0.6]})
solution = dg.solve(tissue, dg.box([2, 2]), time=dg.Time(0.02, 10), output=output)
assert abs(solution.summary["probes"]["a"]["value"] + 55) < 0.01
"""


@pytest.mark.skipif(engine_name() != "petsc", reason="needs PETSc")
def test_two_ranks_check_once(tmp_path):
    written(tmp_path, *PUMP)
    python("-c", RANKS, ranks=2, cwd=tmp_path, env={"POLYDG_CACHE": str(tmp_path / "cache")})
    assert sorted((tmp_path / "calls").read_text().split()) == ["_measure", "_measure", "coupled_states"]


def test_a_checkpoint_opens_whichever_states_were_stiff(tmp_path, monkeypatch):
    slow = {"c": 0.1}, "dot(V) = -80 + 100*c - V", "k = 10", PUMP[-1]
    implicit, options = model_of(tmp_path, *slow), {"folder": tmp_path / "out", "checkpoint_interval": 1e6}
    monkeypatch.setattr(graph_model, "remembered", lambda key, compute: ([], []))
    explicit = model_of(tmp_path, *slow)
    assert history_rows(explicit, 2) < history_rows(implicit, 2)
    patch(explicit, 0.002, 0.05, **options)
    continued = patch(implicit, 0.002, 0.2, restart=True, **options)["probes"]["a"]["value"]
    assert continued == pytest.approx(patch(implicit, 0.002, 0.2)["probes"]["a"]["value"], abs=0.002)
