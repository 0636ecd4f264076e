"""Elasticity against polynomials, observed orders, published values, and the balance of forces."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import halves, solve

STEEL = dg.Material(E=200.0, nu=0.3)
MIXED = {"all": dg.Neumann(), 7: dg.Dirichlet(), 4: dg.Roller(), 5: dg.Robin(2)}
CLAMPED = {"all": dg.Dirichlet()}
QUADRATIC = {2: "[x^2 + x*y, y^2 - 3*x*y + x]", 3: "[x^2 + z*y, y^2 - 3*x*y + x, z*x - y]"}
SMOOTH = {2: "[sin(x + 2*y), cos(2*x - y)]", 3: "[sin(x + 2*y - z), cos(2*x - y + z), exp(x*y/2 - z)]"}
SWIRL = "[-sin(pi*x)^2 * sin(2*pi*y), sin(2*pi*x) * sin(pi*y)^2]"
MESHES = {
    "triangles": lambda: (dg.box([3, 3]), None),
    "polygons": lambda: (dg.voronoi(12), None),
    "tetrahedra": lambda: (dg.box([2, 2, 2]), None),
    "polyhedra": lambda: (dg.box([4, 4, 4]), 9),
}


def lame(ratio, **others):
    return dg.Material(lambda_=ratio, mu=1, **others)


def order_errors(dimension, degree):
    """(mesh, L2 or H1) the errors on two meshes, of which the second has half the size."""
    material = dg.Material(lambda_="5 + 2*x", mu="1 + x*y/2")  # with an excess, and both varying
    problem = dg.Elasticity(material=material, exact=SMOOTH[dimension], boundary=MIXED)
    if dimension == 2:
        runs = [solve(problem, dg.voronoi(count), degree=degree) for count in (40, 160)]
    else:
        runs = [solve(problem, l_shapes(count), degree=degree) for count in (2, 4)]
    return [[run.errors["L2"], run.errors["H1"]] for run in runs]


def l_shapes(count):
    """A cube in polyhedra that are not convex: each block of eight cells is one cell, and the seven around it."""
    mesh = dg.box([2 * count] * 3, keep_cells=True)
    first = np.unique(mesh.cell_of, return_index=True)[1]
    index = (mesh.points[mesh.simplices[first]].mean(axis=1) * 2 * count).astype(int)
    block = np.ravel_multi_index(tuple(index.T // 2), [count] * 3)
    return mesh.with_labels(elements=2 * block + (index % 2).all(axis=1))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("ratio", [-0.5, 10, 5000])
@pytest.mark.parametrize("kind", MESHES)
def test_a_quadratic_is_reproduced_under_every_condition(kind, ratio, solver):
    mesh, npoly = MESHES[kind]()
    problem = dg.Elasticity(material=lame(ratio), exact=QUADRATIC[mesh.dimension], boundary=MIXED)
    run = solve(problem, mesh, npoly=npoly, degree=2, solver=solver, tolerance=1e-12)
    assert run.errors["L2"] < 1e-8 and run.errors["DG"] < 1e-7


@pytest.mark.parametrize(
    "options", [{"method": "SIP"}, {"penalty": 20}, {"degree": {1: 2, 2: 4}}, {"basis": "lagrange"}]
)
@pytest.mark.parametrize("ratio", [1, 1e4])
def test_and_with_every_setting(options, ratio):
    problem = dg.Elasticity(material=lame(ratio), exact=QUADRATIC[2], boundary=MIXED)
    assert solve(problem, halves(dg.box([4, 4])), **{"degree": 2} | options).errors["L2"] < 1e-9


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_orders_are_optimal(dimension, degree):
    orders = np.log2(np.divide(*order_errors(dimension, degree)))
    assert orders[0] > degree + 0.7 and orders[1] > degree - 0.2


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_agglomerates_do_not_lock(degree):
    problems = [dg.Elasticity(material=lame(ratio), exact=SWIRL, boundary=CLAMPED) for ratio in (1, 5000, 1e7)]
    runs = [solve(problem, dg.box([32, 32]), npoly=64, degree=degree, estimate=True) for problem in problems]
    errors = np.array([run.errors["L2"] for run in runs]) / np.sqrt(3 / 8)
    assert errors.max() < 1.2 * errors[0] < {1: 0.2, 2: 0.012, 3: 0.0009}[degree]
    assert [run.estimate for run in runs] == pytest.approx(errors, rel=0.3)


def cooks_membrane():
    square = dg.box([8, 8])
    x, y = square.points.T
    return replace(square, points=np.column_stack([48 * x, 44 * x + y * (44 - 28 * x)]))


@pytest.mark.parametrize(
    ("material", "force", "expected"),
    [
        (dg.Material(E=1, nu=1 / 3, plane="stress"), 1, [23.968, 25.19]),
        (dg.Material(E=250, nu=0.4999), 100, [7.405, 7.771]),
    ],
)
def test_cooks_membrane(material, force, expected):
    problem = dg.Elasticity(material=material, boundary={7: dg.Dirichlet(), 5: dg.Neumann([0, force / 16])})
    run = solve(problem, cooks_membrane(), accuracy=0.004)
    assert run.summary["estimate"]["reached"]
    assert run([[48, 52], [48, 60]])[:, 1] == pytest.approx(expected, rel=0.007)
    assert run.summary["reactions"]["7"] == pytest.approx(
        [0, -force], abs=1e-4 * force
    )  # ACCURACY stops the solver early


def test_a_thick_pipe_under_pressure_has_lames_stresses():
    sector = dg.box([6, 48], (1, 0), (2, np.pi / 2))
    radii, angles = sector.points.T
    mesh = replace(sector, points=np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))
    problem = dg.Elasticity(
        material=dg.Material(E=10, nu=0.499), boundary={7: dg.Pressure(3), 4: dg.Roller(), 6: dg.Roller()}
    )
    run, r = solve(problem, mesh, npoly=40, degree=4), 1.4
    radial, hoop = 1 - 4 / r**2, 1 + 4 / r**2
    assert run([r, 0], "stress") == pytest.approx([radial, hoop, 0.499 * 2, 0, 0, 0], abs=0.02)
    assert run([r, 0], "von_mises") == pytest.approx(np.sqrt(3) * 4 / r**2, rel=0.01)
    assert run.flux(4) == pytest.approx([0, -3], abs=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_layers_in_series_under_their_weight(dimension):
    """Each material has a parabola, which the stress jumps between."""
    materials = {1: dg.Material(lambda_=2, mu=1, rho=2), 2: dg.Material(lambda_=1e6 - 2, mu=1, rho=3)}
    gravity, boundary = [-1] + [0] * (dimension - 1), {"all": dg.Roller(), 5: dg.Neumann(0)}
    mesh = dg.tag_cells(dg.box([4] * dimension), 2, lambda centres, _: centres[0] > 0.5)
    run = solve(dg.Elasticity(material=materials, gravity=gravity, boundary=boundary), mesh, npoly=6, degree=2)
    assert run([1] + [0.3] * (dimension - 1))[0] == pytest.approx(-(0.75 + 0.25) / 4 - 0.375e-6, rel=1e-8)
    assert run([0.25] * dimension, "stress")[:3] == pytest.approx([-2, -1, -1], rel=1e-7)
    assert run.summary["reactions"]["7"][0] == pytest.approx(2.5)


def test_a_plate_has_no_stress_across_it():
    problem = dg.Elasticity(
        material=replace(STEEL, plane="stress"), boundary={7: dg.Roller(), 4: dg.Roller(), 5: dg.Roller(0.01)}
    )
    run = solve(problem, dg.voronoi(9))
    assert run([1, 1]) == pytest.approx([0.01, -0.003])
    assert run([0.4, 0.7], "stress") == pytest.approx([2, 0, 0, 0, 0, 0], abs=1e-8)
    assert run.summary["von_mises"]["max"] == pytest.approx(2)


@pytest.mark.parametrize("nu", [0.3, 0.4999])
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", MESHES)
def test_a_free_body_is_solved_if_its_loads_balance(kind, solver, nu):
    mesh, npoly = MESHES[kind]()
    d, monitor = mesh.dimension, dg.Monitor()
    problem = dg.Elasticity(material=dg.Material(E=1, nu=nu), boundary={"all": dg.Pressure(1)})
    run = dg.solve(problem, mesh, npoly=npoly, solver=solver, monitor=monitor)
    strain = -(1 - 2 * nu) * (1 + nu if d == 2 else 1)
    assert run([1] * d) == pytest.approx([strain / 2] * d, rel=1e-5)
    assert any("free to move" in notice for notice in monitor.notices)


def test_rollers_leave_some_motions_free():
    pushed = {7: dg.Roller(), 5: dg.Neumann([-1, 0, 0])}
    run = solve(dg.Elasticity(material=dg.Material(E=1, nu=0.25), boundary=pushed), dg.box([2, 2, 2]))
    assert run([1, 1, 0]) == pytest.approx([-1, 0.125, -0.125])
    with pytest.raises(dg.InputError, match=r"free to move.*net force is \[-1, 0.1, 0\]"):
        solve(dg.Elasticity(material=STEEL, source=[0, 0.1, 0], boundary=pushed), dg.box([2, 2, 2]))


@pytest.mark.parametrize(
    ("source", "message"), [([0, -2], r"net force is \[0, -2\]"), ("[y - 0.5, 0]", "they turn it")]
)
def test_a_free_body_is_refused_if_they_do_not(source, message):
    with pytest.raises(dg.InputError, match=f"the body is free to move.*{message}.*Hold it"):
        solve(dg.Elasticity(material=STEEL, source=source), dg.voronoi(9))


def test_a_loose_piece_is_named():
    box = dg.box([5, 1])
    kept = np.abs(box.points[box.simplices].mean(axis=1)[:, 0] - 0.7) > 0.1
    cells = np.arange(kept.sum())
    mesh = dg.Mesh(box.points, box.simplices[kept], cells, box.materials[kept], cells, box.tagged_facets[:0], cells[:0])
    mesh = dg.tag_faces(mesh, 7, lambda centres, _: centres[0] < 1e-9)
    with pytest.raises(dg.InputError, match=r"1 of the mesh's 2 pieces \(see that around 0.9, 0.5\) is free"):
        solve(dg.Elasticity(material=STEEL, source=[0, -1], boundary={7: dg.Dirichlet()}), mesh)


@pytest.mark.parametrize(("nu", "most"), [(0.3, 25), (0.45, 45), (0.4999, 110)])
def test_the_iterations_stay_flat_also_in_bending(nu, most):
    problem = dg.Elasticity(material=dg.Material(E=1, nu=nu), source=[0, 0, -1], boundary={7: dg.Dirichlet()})
    for width in (4, 8):
        mesh = dg.box([5 * width, width, width], upper=(5, 1, 1), keep_cells=True)
        run = solve(problem, mesh, solver="iterative", tolerance=1e-8)
        assert run.summary["solver"]["iterations"] <= most


def test_the_estimate_follows_a_sag_that_converges_slowly():
    problem = dg.Elasticity(material=dg.Material(E=1, nu=0.45), source=[0, 0, -1], boundary={7: dg.Dirichlet()})
    mesh, points = dg.box([12, 12, 12], keep_cells=True), np.random.default_rng(0).random((500, 3))
    run, fine = (
        solve(problem, mesh, npoly=200, degree=2, estimate=True),
        solve(problem, mesh, degree=2, tolerance=1e-6),
    )
    difference = np.linalg.norm(run(points) - fine(points)) / np.linalg.norm(fine(points))
    assert difference < run.estimate < 4 * difference


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"E": 1, "nu": 0.5}, "Poisson's ratio of 0.5 or more"),
        ({"E": 1, "nu": -1}, "−1 or less"),
        ({"E": 0, "nu": 0.2}, "Young's modulus"),
        ({"E": 1, "nu": 0.2, "rho": -1}, "density"),
        ({"lambda_": -1, "mu": 1}, "bulk modulus"),
        ({"vp": 1.15, "vs": 1, "rho": 1}, "vp² ≤ 4vs²/3"),
        ({"vp": 2, "vs": 1}, "no density"),
        ({"E": 1, "mu": 1}, "Give E and nu"),
        ({"E": 1, "nu": "0.3 + x/2"}, "0.5 or more at x = "),
        ({"E": "x - 0.01", "nu": 0.3}, "Young's modulus that is not positive at x = "),
        ({"E": "1 + t", "nu": "0.5"}, "0.5 or more"),
        ({"E": "1 + u_x", "nu": 0.3}, "is linear"),
    ],
)
def test_an_impossible_material_is_refused(constants, message):
    with pytest.raises(dg.InputError, match=message):
        solve(dg.Elasticity(material=dg.Material(**constants), boundary=CLAMPED), dg.box([2, 2]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"source": [0, 0, 1]}, {}, "got 3 entries. Give 2 entries"),
        ({"boundary": {7: dg.Dirichlet([1])}}, {}, "Give 2 entries"),
        ({"boundary": {7: dg.Neumann(1)}}, {}, "got one value"),
        ({"boundary": {7: dg.Absorbing()}}, {}, "only waves"),
        ({"gravity": [0, -1]}, {}, "needs a density"),
        ({"material": {1: STEEL}}, {}, "tag 2 has no material"),
        ({"material": 3}, {}, "Give a Material"),
        ({}, {"method": "NIP"}, "not symmetric"),
        ({}, {"adapt": dg.Adapt(3)}, "Use ACCURACY"),
    ],
)
def test_bad_input_gets_one_error(data, options, message):
    with pytest.raises(dg.InputError, match=message):
        solve(dg.Elasticity(**{"material": STEEL} | data), halves(dg.box([2, 2])), **options)


def test_a_large_pressure_does_not_hide_a_weight():
    problem = dg.Elasticity(material=replace(STEEL, rho=1), gravity=[0, -1], boundary={"all": dg.Pressure(2000)})
    with pytest.raises(dg.InputError, match=r"net force is \[0, -1\]"):
        solve(problem, dg.voronoi(9))
    notices = solve(replace(problem, boundary={"all": dg.Pressure("2000 - y/2")}), dg.voronoi(9)).summary["notices"]
    assert "The loads do not quite balance: the net force is [0, -0.5]. That is taken out" in notices


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_slender_beam_bends_as_euler_says_until_round_off_takes_over(solver):
    problem = dg.Elasticity(material=dg.Material(E=1, nu=0), source=[0, -1], boundary={7: dg.Dirichlet()})
    run = solve(problem, dg.box([150, 2], upper=(300, 1)), degree=3, solver=solver)
    assert run([300, 0.5])[1] == pytest.approx(-1.5 * 300**4, rel=1e-3) and not run.summary["notices"]
    assert "Round-off may change u" in solve(problem, dg.box([200, 2], upper=(1000, 1)), degree=3).summary["notices"][0]


def test_a_thin_plate_is_factorised_and_bends_as_kirchhoff_says():
    problem = dg.Elasticity(material=STEEL, source=[0, 0, -1], boundary=dict.fromkeys((4, 5, 6, 7), dg.Dirichlet()))
    run = solve(problem, dg.box([12, 12, 1], upper=(1, 1, 0.005), keep_cells=True), degree=3)
    assert run.summary["solver"]["kind"] == "direct"
    assert run([0.5, 0.5, 0])[2] == pytest.approx(-0.001265 * 12 * 0.91 / 200 / 0.005**2, rel=0.01)
