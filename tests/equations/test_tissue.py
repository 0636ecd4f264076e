from dataclasses import replace

import numpy as np
import pytest
import pyvista
from scipy.integrate import solve_ivp

import polydg_mpi as dg
from tests.cases import front, halves, order, solve

ORDERS = {
    "cn": 2,
    "bdf1": 1,
    "bdf2": 2,
    "bdf3": 3,
    "theta": 1,
    "semi-implicit": 1,
    "quasi-implicit": 1,
    "godunov": 1,
    "strang": 2,
}
FREE = {"all": dg.Neumann()}


def manufactured(kind, realistic, u, w, phi_e):
    """With unit parameters, or those of DUBeat's runs in metres and seconds."""
    common = {"exact": u, "exact_fields": {"w": w}, "boundary": FREE}
    common |= (
        {"cell": "fhn", "chi": 1e5, "cm": 0.01} if realistic else {"cell": dg.cell_model("fhn", k=1), "chi": 1, "cm": 1}
    )
    sigma = 0.12 if realistic else 1.0
    if kind is dg.Monodomain:
        return kind(diffusion=sigma, **common)
    common["exact_fields"]["phi_e"] = phi_e
    return kind(intracellular=sigma, extracellular=[2 * sigma, sigma / 2], **common)


@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("realistic", [False, True])
@pytest.mark.parametrize("kind", [dg.Monodomain, dg.Bidomain])
def test_each_scheme_has_its_order(kind, realistic, scheme):
    unit = 2e-3 if realistic else 1.0
    problem = manufactured(
        kind, realistic, f"(x + y) / 2 * sin(3*t/{unit} + 1)", f"x * cos(t/{unit})", f"x*y * exp(t/{unit})"
    )
    steps = [unit / 80, unit / 160]
    summaries = [
        solve(problem, dg.voronoi(5), degree=3, time=dg.Time(dt, unit / 2, 0, scheme, 0.8)).summary for dt in steps
    ]
    for errors in zip(*([s["errors"], *s["field_errors"].values()] for s in summaries)):
        assert order(steps, [e["L2"] for e in errors]) > ORDERS[scheme] - 0.2
    assert order(steps, [s["errors"]["L2"] for s in summaries]) < ORDERS[scheme] + 0.3


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("realistic", [False, True])
@pytest.mark.parametrize("kind", [dg.Monodomain, dg.Bidomain])
def test_orders_in_space(kind, realistic, degree):
    shape = "sin(2*pi*x) * sin(2*pi*y) * exp(-5*t)"
    problem = manufactured(kind, realistic, shape, f"0.2 * {shape}", "cos(pi*x) * cos(2*pi*y) * exp(-5*t)")
    summaries = [solve(problem, dg.voronoi(n * n), degree=degree, time=dg.Time(1e-5, 2e-4)).summary for n in (10, 20)]
    assert order([2, 1], [s["errors"]["L2"] for s in summaries]) == pytest.approx(degree + 1, abs=0.35)
    assert order([2, 1], [s["errors"]["H1"] for s in summaries]) == pytest.approx(degree, abs=0.35)
    if kind is dg.Bidomain:
        assert order([2, 1], [s["field_errors"]["phi_e"]["L2"] for s in summaries]) > degree + 0.65


@pytest.mark.parametrize("scheme", ["cn", "bdf2", "strang", "quasi-implicit"])
def test_a_bidomain_with_proportional_tensors_is_the_monodomain(scheme):
    common = {"cell": "cubic", "source": "200 * (x + y < 0.8) * (t < 0.5)", "fibres": [1, 1]}
    options = {"degree": 2, "npoly": 20, "time": dg.Time(0.02, 1, scheme=scheme)}
    one = solve(dg.Monodomain(diffusion=[0.15, 0.075], **common), dg.box([10, 10]), **options)
    two = solve(dg.Bidomain(intracellular=[0.2, 0.1], extracellular=[0.6, 0.3], **common), dg.box([10, 10]), **options)
    points = np.random.default_rng(0).random((30, 2))
    assert np.ptp(one(points)) > 10
    assert np.abs(two(points) - one(points)).max() < 1e-6
    assert np.abs(two(points, "phi_e") + (one(points) - one.integral()) / 4).max() < 1e-6


def test_a_ground_fixes_the_potentials_and_takes_any_current():
    problem = dg.Bidomain(cell="cubic", extracellular=3, boundary_fields={"phi_e": {5: dg.Neumann(2)}})
    options = {"degree": 2, "time": dg.Time(0.05, 0.2)}
    assert "currents are incompatible" in str(solve(problem, dg.box([4, 4]), **options).summary["notices"])
    problem = replace(problem, boundary_fields={"phi_e": {5: dg.Neumann(2), 7: dg.Dirichlet(0)}})
    solution = solve(problem, dg.box([4, 4]), **options)
    assert "incompatible" not in str(solution.summary["notices"])
    assert solution.flux(7, "phi_e") == pytest.approx(-2, rel=1e-8)
    assert abs(solution([0, 0.5], "phi_e")) < 1e-3


def test_bidomain_iterations_do_not_grow_with_the_mesh():
    problem = dg.Bidomain(
        cell="cubic", intracellular=[0.17, 0.019], extracellular=[0.62, 0.24], source="100 * (x + y < 3)"
    )
    meshes = [dg.box([n, n], upper=[10, 10]) for n in (16, 32, 64)]
    counts = [
        solve(problem, m, degree=2, time=dg.Time(0.05, 0.25), solver="iterative").summary["solver"][
            "iterations_per_solve"
        ]
        for m in meshes
    ]
    assert max(counts) < min(35, 1.5 * counts[0])


def test_the_activation_map_is_that_of_the_exact_front(tmp_path):
    exact, speed = front(0.1336, 1.0)
    problem, output = (
        dg.Monodomain(cell="cubic", diffusion=0.1336, exact=exact),
        dg.Output(tmp_path, activation=-27.5, every=1000),
    )
    solve(problem, dg.voronoi(60, upper=[4, 0.5]), degree=4, time=dg.Time(0.02, 3), output=output)
    last = pyvista.read(sorted(tmp_path.glob("frames/*"))[-1])
    expected = (last.points[:, 0] - 1) / speed
    assert np.abs(last["activation"] - expected.clip(0))[expected < 2.95].max() < 0.01
    assert np.isnan(last["activation"][expected > 3.05]).all()


@pytest.mark.parametrize("scheme", ["cn", "strang"])
def test_uniform_tissue_has_the_single_cells_reference_figures(tmp_path, scheme):
    problem = dg.Monodomain(cell="ten-tusscher", source="50 * (t < 2)")
    output = dg.Output(tmp_path, fields=["apd", "ca_i"], probes={"p": [0.5, 0.5]}, every=10**6)
    solution = solve(problem, dg.box([1, 1]), time=dg.Time(0.05, 300, scheme=scheme), output=output)
    last = pyvista.read(sorted(tmp_path.glob("frames/*"))[-1])
    assert solution.summary["probes"]["p"]["activation"] == pytest.approx(1.2202, abs=0.04)
    assert np.interp([100, 200], solution.traces["time"], solution.traces["p"]) == pytest.approx(
        [21.324, 7.487], abs=0.2
    )
    # The reference, 289.38, starts 0.39 ms after the stimulus, and ours at the activation.
    assert np.abs(last["apd"] - (289.38 + 0.39 - 1.22)).max() < 1
    assert (last["Ca_i"] > 1.3e-4).all()


def test_each_material_has_its_own_cells_even_a_users():
    def current(u, w):
        return np.sin(u) + w

    def recovery(u, w):
        return u - w

    own = dg.CellModel.from_functions(
        "own", current, initial_potential=1, suggested_timestep=0.01, states={"w": (0.5, recovery)}
    )
    problem = dg.Monodomain(
        cell={1: own, 2: "barreto-cressman"}, diffusion=0, cm={1: 2, 2: 0.01}, initial={2: -50, 1: 1}
    )
    output = dg.Output(probes={"neuron": [0.8, 0.3]})
    solution = solve(problem, halves(dg.box([2, 2])), time=dg.Time(0.002, 1.2), output=output)
    reference = solve_ivp(lambda _, y: [-current(*y) / 2, recovery(*y)], (0, 1.2), [1, 0.5], rtol=1e-10).y[:, -1]
    assert [solution([0.2, 0.3]), solution([0.2, 0.3], "w")] == pytest.approx(reference, abs=1e-5)
    assert solution.traces["time"][solution.traces["neuron"].argmax()] == pytest.approx(0.8972, abs=0.004)
    assert np.isnan(solution([0.8, 0.3], "w"))


@pytest.mark.parametrize("npoly", [None, 8])
def test_fibres_from_a_cell_array_give_their_tensor(npoly):
    mesh = dg.box([6, 6])
    mesh = mesh.with_labels(cell_data={"f": np.tile([3.0, 4.0, 0.0], (mesh.n_cells, 1))})
    options = {"degree": 2, "npoly": npoly, "time": dg.Time(0.05, 0.5)}
    common = {"cell": "cubic", "initial": "-85 + 50 * x * y"}
    by_array = solve(dg.Monodomain(diffusion=[2, 1], fibres=dg.CellArray("f"), **common), mesh, **options)
    by_tensor = solve(dg.Monodomain(diffusion=[[1.36, 0.48], [0.48, 1.64]], **common), mesh, **options)
    assert by_array([0.3, 0.8]) == pytest.approx(by_tensor([0.3, 0.8]), abs=1e-8)


def test_a_blow_up_names_the_time_the_place_and_a_step():
    problem = dg.Monodomain(cell="barreto-cressman", initial="where(x < 0.5, -50, -67)", diffusion=0.01)
    with pytest.raises(dg.SolverError, match=r"blew up at t = [\d.]+, at the point \[.*\].*Try TIMESTEP 0\.0"):
        solve(problem, dg.box([4, 4]), time=dg.Time(0.2, 20))
