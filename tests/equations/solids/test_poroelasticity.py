"""Biot's equations against Terzaghi's and Mandel's series, observed orders, and their limits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import polydg_mpi as dg
from tests.cases import solve
from tests.support import shared

SOIL, WATER = dg.Material(lambda_=1, mu=1), dg.Fluid(permeability=1 / 3)
COLUMN = dg.Poroelasticity(
    material=SOIL,
    fluid=WATER,
    boundary={"all": dg.Roller(), 6: dg.Neumann([0, -1])},
    boundary_fields={"p": {6: dg.Dirichlet(0)}},
)
MIXED = {"all": dg.Neumann(), 7: dg.Dirichlet(), 4: dg.Roller()}


def manufactured(u, p, ratio=5):
    fluid = dg.Fluid(alpha=0.8, storage="0.1 + x/10", permeability="1 + y")
    flow = {"p": {"all": dg.Neumann(), 5: dg.Dirichlet()}}
    return dg.Poroelasticity(
        material=dg.Material(lambda_=ratio, mu=1),
        fluid=fluid,
        exact=u,
        exact_fields={"p": p},
        boundary=MIXED,
        boundary_fields=flow,
    )


def order_errors(dimension, degree):
    """(mesh, u or p) the L2 errors on two meshes, of a solution that is linear in time."""
    u = ["(1 + t) * sin(x + 2*y - z)", "(2 - t) * cos(2*x - y + z)", "t * exp(x*y/2 - z)"][:dimension]
    problem = manufactured(u, "(1 + t) * cos(x - 2*y + z)")
    meshes = (
        [dg.voronoi(count) for count in (40, 160)]
        if dimension == 2
        else [dg.box([n] * 3, keep_cells=True) for n in (2, 4)]
    )
    runs = [solve(problem, mesh, degree=degree, time=dg.Time(0.5, 1, scheme="bdf1")) for mesh in meshes]
    return [[run.errors["L2"], run.summary["field_errors"]["p"]["L2"]] for run in runs]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_orders_in_space_are_optimal(dimension, degree):
    assert np.log2(np.divide(*order_errors(dimension, degree))).min() > degree + 0.65


@pytest.mark.parametrize(("scheme", "order"), [("auto", 2), ("cn", 2), ("bdf1", 1), ("bdf2", 2), ("bdf3", 3)])
def test_the_schemes_have_their_orders(scheme, order):
    problem = manufactured("[sin(2*t) * x^2, cos(t) * x*y]", "exp(-t) * (1 + x - y)")
    runs = [solve(problem, dg.box([2, 2]), degree=2, time=dg.Time(step, 1, scheme=scheme)) for step in (0.025, 0.0125)]
    assert np.log2(runs[0].errors["L2"] / runs[1].errors["L2"]) == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("step", [0.005, "auto"])
@pytest.mark.parametrize(("stop", "pressure", "settlement"), [(0.1, 0.949305, -0.118941), (0.5, 0.370777, -0.254650)])
def test_terzaghis_column(step, stop, pressure, settlement):
    run = solve(COLUMN, dg.voronoi(30), degree=2, time=dg.Time(step, stop), output=dg.Output(probes={"base": [0.5, 0]}))
    assert [run([0.5, 0], "p"), run([0.5, 1])[1]] == pytest.approx([pressure, settlement], rel=1e-3)
    assert run.traces["base.p"][0] == pytest.approx(1, rel=1e-6)  # undrained
    assert run.summary["reactions"]["4"] == pytest.approx([0, 1], abs=1e-8)
    assert run([0.3, 0.4], "stress")[1] == pytest.approx(-1, rel=0.02)


def test_mandels_plate_makes_the_pressure_overshoot():
    roots = [brentq(lambda m: np.sin(m) - 3 * m * np.cos(m), n * np.pi + 0.1, (n + 0.5) * np.pi) for n in range(60)]
    terms = [f"{np.sin(m) * np.cos(m) / (m - np.sin(m) * np.cos(m)) / 2:.12g} * exp(-{m * m:.12g} * t)" for m in roots]
    boundary = {7: dg.Roller(), 4: dg.Roller(), 6: dg.Roller(f"-3/8 + {' + '.join(terms)}")}
    problem = replace(COLUMN, boundary=boundary, boundary_fields={"p": {5: dg.Dirichlet(0)}})
    run = solve(
        problem,
        dg.voronoi(40),
        degree=3,
        time=dg.Time(0.002, 0.5),
        output=dg.Output(probes={"centre": [0, 0], "plate": [0.5, 1]}),
    )
    times, pressures = run.traces["time"], run.traces["centre.p"]
    assert np.interp([0, 0.1, 0.5], times, pressures) == pytest.approx([0.5, 0.538773, 0.280496], rel=0.003)
    assert np.interp([0.1, 0.5], times, run.traces["plate.u_y"]) == pytest.approx([-0.282750, -0.329707], rel=1e-3)
    assert [pressures.max() / 0.5 - 1, times[pressures.argmax()]] == pytest.approx([0.09225, 0.068], rel=0.01)
    assert run.summary["reactions"]["6"] == pytest.approx([0, -1], abs=1e-3)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("mesh", [dg.box([8, 8]), dg.voronoi(64)], ids=["triangles", "polygons"])
def test_the_pressure_does_not_oscillate_however_short_the_step(mesh, degree):
    for step in (1e-10, 1e-6, 1e-5, 1e-4, 1e-3):
        pressure = solve(COLUMN, mesh, degree=degree, time=dg.Time(step, step)).summary["fields"]["p"]
        assert pressure["min"] > -0.02 and 0.999 < pressure["max"] < 1.025


def test_nor_in_a_layer_that_is_all_but_tight():
    mesh = dg.tag_cells(dg.box([8, 8]), 2, lambda centres, _: abs(centres[1] - 0.5) < 0.25)
    problem = replace(COLUMN, fluid={1: dg.Fluid(permeability=1), 2: dg.Fluid(permeability=1e-10)})
    run = solve(problem, mesh, npoly=24, degree=2, time=dg.Time(0.1, 1))
    heights = np.linspace(0.01, 0.99, 40)
    assert run(np.column_stack([heights, heights]), "p") == pytest.approx(1.0 * (heights < 0.75), abs=1e-4)


def test_an_initial_pressure_is_kept_and_then_drains():
    problem = replace(
        COLUMN,
        boundary={"all": dg.Roller(), 6: dg.Neumann(0)},
        initial_fields={"p": 1},
        fluid=dg.Fluid(storage=1 / 3, permeability=2 / 3),
    )
    assert solve(problem, dg.voronoi(30), degree=2, time=dg.Time(0.01, 0.5))([0.5, 0], "p") == pytest.approx(
        0.370777, rel=1e-3
    )
    at_rest = solve(replace(COLUMN, initial_fields={"p": 0}), dg.voronoi(30), degree=2, time=dg.Time(0.01, 0.5))
    assert at_rest([0.5, 0], "p") == pytest.approx(0.370777, rel=1e-3)


@pytest.mark.parametrize("step", [0.01, "auto"])
def test_a_load_that_comes_later_does_not_ring(step):
    problem = replace(COLUMN, boundary={"all": dg.Roller(), 6: dg.Neumann("[0, -(t > 0.205)]")})
    run = solve(problem, dg.voronoi(30), degree=2, time=dg.Time(step, 0.7))
    assert run([[0.5, 0], [0.5, 1]], "p") == pytest.approx([0.370777 * np.exp(0.005 * np.pi**2 / 4), 0], abs=0.005)


def test_a_free_sealed_body_swells_by_what_is_injected():
    problem = dg.Poroelasticity(material=SOIL, fluid=WATER, source_fields={"p": "4 * x"})
    run = solve(problem, dg.voronoi(20), degree=2, time=dg.Time(0.05, 0.5))
    assert run.integral(field="p") == pytest.approx(2 * 0.5 * (1 + 1)) and run.integral() == pytest.approx(
        [0, 0], abs=1e-12
    )


def test_a_drained_column_meets_its_accuracy_though_no_pressure_is_left():
    run = solve(COLUMN, dg.voronoi(12), accuracy=0.01, time=dg.Time(stop=20))
    assert run.summary["estimate"]["reached"] and len(run.summary["estimate"]["passes"]) <= 3
    assert run([0.5, 1])[1] == pytest.approx(-1 / 3, rel=0.01)


def test_the_estimate_knows_both_fields():
    run, series = (
        solve(COLUMN, dg.voronoi(12), time=dg.Time(0.025, 0.05), estimate=True),
        (np.arange(50)[:, None] + 0.5) * np.pi,
    )
    points = np.random.default_rng(1).random((4000, 2))
    exact = (2 / series * np.sin(series) * np.cos(series * points[:, 1]) * np.exp(-0.05 * series**2)).sum(axis=0)
    error = np.linalg.norm(run(points, "p") - exact) / np.linalg.norm(exact)
    assert 0.6 < run.summary["estimate"]["fields"]["p"]["relative"] / error < 1.7


@pytest.mark.parametrize("storage", [0, 1e3])
@pytest.mark.parametrize("permeability", [1e-12, 1e-3, 1e6])
@pytest.mark.parametrize("ratio", [1, 1e8])
def test_the_iterations_do_not_depend_on_the_parameters(ratio, permeability, storage):
    problem = replace(
        COLUMN,
        material=dg.Material(lambda_=ratio, mu=1),
        fluid=dg.Fluid(permeability=permeability, storage=storage),
        boundary={4: dg.Dirichlet(), 6: dg.Neumann("[0, -(x < 0.4)]")},
    )
    options = {"degree": 2, "time": dg.Time(1, 1, scheme="bdf1")}
    run, direct = (
        solve(problem, dg.voronoi(300), solver=kind, tolerance=1e-8, **options) for kind in ("iterative", "direct")
    )
    assert run.summary["solver"]["iterations_per_solve"] < 80
    assert run([0.2, 1]) == pytest.approx(direct([0.2, 1]), rel=1e-5)


def test_a_restart_goes_on_as_the_whole_run(tmp_path):
    def run(folder, stop, **options):
        output = dg.Output(tmp_path / folder, checkpoint_interval=0.1, **options)
        return solve(COLUMN, dg.voronoi(12), degree=2, time=dg.Time(0.02, stop), output=output)

    whole, _, rest = run("whole", 0.2), run("parts", 0.1), run("parts", 0.2, restart=True)
    assert rest([0.3, 0.6], "p") == pytest.approx(whole([0.3, 0.6], "p"), rel=1e-9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"fluid": dg.Fluid(permeability=-1)}, "is negative"),
        ({"fluid": dg.Fluid(permeability=1, storage=-1)}, "negative storage"),
        ({"fluid": dg.Fluid(permeability=1, alpha=1.5)}, "alpha outside"),
        ({"material": replace(SOIL, plane="stress")}, "plane strain"),
        ({"boundary": {"all": dg.Roller()}, "boundary_fields": {}}, "nothing fixes the level of p"),
        ({"boundary": {6: dg.Neumann("[0, t]")}}, "do not balance at t = "),
        ({"source_fields": {"p": "-p"}}, "is linear"),
    ],
)
def test_bad_input_gets_one_error(data, message):
    with pytest.raises(dg.InputError, match=message):
        solve(replace(COLUMN, **data), dg.box([2, 2]), time=dg.Time(0.5, 1))


def test_cryers_sphere_keeps_its_peak_on_few_polyhedra():
    """The values are from Cryer's series."""
    problem = dg.Poroelasticity(
        material=dg.Material(E=1, nu=0),
        fluid=dg.Fluid(permeability=0.25),
        boundary={"all": dg.Pressure(1)},
        boundary_fields={"p": {"all": dg.Dirichlet(0)}},
    )
    options = {"npoly": 30, "degree": 2, "output": dg.Output(probes={"centre": [0, 0, 0]})}
    run = solve(problem, shared("meshes/quadratic_sphere_tet.msh"), time=dg.Time(0.01, 0.1), **options)
    assert run.traces["centre.p"][[5, 10]] == pytest.approx([1.557, 1.476], rel=0.01)


def test_the_forces_balance_while_the_pressure_is_limited():
    run = solve(COLUMN, dg.box([4, 4]), degree=2, time=dg.Time(1e-4, 2e-4))
    assert run.summary["reactions"]["all"] == pytest.approx([0, 1], abs=1e-9)


def test_crank_and_nicolson_do_not_ring_at_a_drained_face():
    assert abs(solve(COLUMN, dg.voronoi(30), degree=2, time=dg.Time(0.1, 0.5, scheme="cn"))([0.5, 1], "p")) < 0.01
