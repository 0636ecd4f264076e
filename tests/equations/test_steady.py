import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.kinds import Block
from tests.cases import halves, jittered, order, slivers, solve, two_squares
from tests.mesh.specimens import UNIT_BOXES

CUBE = dg.Diffusion(exact="exp(x*y*z)", reaction=0.5)
WAVY = "sin(3*x) * exp(y)"


def polynomial(degree):
    return f"(0.3 + x - 0.7*y + 0.4*z)^{degree} + (y - 0.2)^{degree}"


@pytest.mark.parametrize("degree", range(1, 9))
@pytest.mark.parametrize(
    ("mesh", "npoly", "tolerance"),
    [
        (lambda: jittered([3, 3, 3]), 6, 1e-11),
        (lambda: jittered([9, 9]), 14, 1e-11),
        (slivers, None, 1e-7),
        (slivers, 4, 1e-7),
    ],
    ids=["polyhedra", "polygons", "slivers", "thin polyhedra"],
)
def test_polynomials_of_the_degree_are_reproduced(mesh, npoly, tolerance, degree):
    # The slivers' matrix has a condition number of a million times the others'.
    solution = solve(dg.Diffusion(exact=polynomial(degree), reaction=1), mesh(), degree=degree, npoly=npoly)
    assert solution.errors["Linf"] < tolerance * solution.summary["solution"]["max"] * 10


@pytest.mark.parametrize("name", UNIT_BOXES)
def test_every_kind_of_cell_reproduces_a_quadratic(name):
    assert solve(dg.Diffusion(exact=polynomial(2)), UNIT_BOXES[name](), degree=2).errors["H1"] < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_orders_on_tetrahedra(degree):
    errors = [solve(CUBE, dg.box([n] * 3), degree=degree).errors for n in (4, 6, 8)]
    assert order([1 / 4, 1 / 6, 1 / 8], [e["L2"] for e in errors]) == pytest.approx(degree + 1, abs=0.2)
    assert order([1 / 4, 1 / 6, 1 / 8], [e["DG"] for e in errors]) == pytest.approx(degree, abs=0.2)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_orders_on_polyhedra(degree):
    counts, meshes = np.array([100, 400, 700]), [dg.box([n] * 3) for n in (10, 16, 19)]  # 60 cells in an element
    errors = [solve(CUBE, mesh, degree=degree, npoly=count).errors for count, mesh in zip(counts, meshes)]
    assert order(counts ** (-1 / 3), [e["L2"] for e in errors]) == pytest.approx(degree + 1, abs=0.3)
    assert order(counts ** (-1 / 3), [e["DG"] for e in errors]) == pytest.approx(degree, abs=0.3)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "mesh", [lambda n: jittered([n, n]), lambda n: dg.voronoi(n * n)], ids=["triangles", "voronoi"]
)
def test_orders_of_the_full_equation_in_2d(mesh, degree):
    problem = dg.Diffusion(
        exact=WAVY,
        diffusion="[[1 + x*x, 0.3*y], [0.3*y, 2]]",
        reaction="x",
        velocity="[y, 1 + x]",
        boundary={7: dg.Dirichlet(), 4: dg.Robin("1 + x"), 5: dg.Neumann(), 6: dg.Neumann()},
    )
    errors = [solve(problem, mesh(n), degree=degree).errors for n in (8, 16, 32)]
    assert order([4, 2, 1], [e["L2"] for e in errors]) == pytest.approx(degree + 1, abs=0.25)
    assert order([4, 2, 1], [e["H1"] for e in errors]) == pytest.approx(degree, abs=0.2)


@pytest.mark.parametrize("basis", ["legendre", "dubiner", "lagrange"])
def test_each_basis_gives_the_table_of_dubeat(basis):
    corners = np.array([[vertex >> shift & 1 for shift in (2, 1, 0)] for vertex in range(8)], float)
    cells = np.array([list(map(int, word)) for word in ["0125", "0256", "0456", "1237", "1257", "2567"]])
    mesh = CellMesh(corners, (Block("tetra", cells, np.arange(6)),), np.ones(6, int)).to_mesh()
    problem = dg.Diffusion(exact="exp(x + y + z)")
    errors = [solve(problem, mesh, degree=p, penalty=20, basis=basis).errors["L2"] for p in range(1, 7)]
    assert errors == pytest.approx([0.4471, 0.07789, 0.009486, 9.233e-4, 7.232e-5, 4.894e-6], rel=5e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_three_bases_give_one_solution(solver):
    points, mesh = np.random.default_rng(0).random((20, 2)), halves(jittered([4, 4]))
    first, *others = (
        solve(dg.Diffusion(exact=WAVY), mesh, degree={1: 2, 2: 4}, basis=basis, solver=solver)(points)
        for basis in ("legendre", "dubiner", "lagrange")
    )
    assert np.abs(np.array(others) - first).max() < 1e-9


@pytest.mark.parametrize("npoly", [None, 10])
def test_materials_have_their_own_coefficients_and_degrees(npoly):
    exact = {1: "x", 2: "0.5 + (x - 0.5) / 1e6 + (x - 0.5)^3"}
    problem = dg.Diffusion(exact=exact, diffusion={"all": 1, 2: 1e6})
    solution = solve(problem, halves(dg.box([4, 4, 4])), degree={1: 1, 2: 3}, npoly=npoly)
    assert solution.errors["L2"] < 1e-9
    assert solution.summary["dofs"] == (4 + 20) * solution.summary["elements"] // 2


@pytest.mark.parametrize("npoly", [None, 150])
@pytest.mark.parametrize("diffusion", [0, 1e-6, 1e-2])
@pytest.mark.parametrize("velocity", [[1, 0.5], "[0.5 - y, x - 0.5]"], ids=["straight", "circling"])
def test_the_iterative_solver_copes_with_advection(velocity, diffusion, npoly):
    problem = dg.Diffusion(exact=WAVY, diffusion=diffusion, velocity=velocity, reaction=0.1)
    solution = solve(problem, jittered([24, 24]), degree=2, npoly=npoly, solver="iterative")
    assert solution.errors["L2"] < (1e-3 if npoly else 1e-4)
    assert solution.summary["solver"]["iterations"] < 150


def test_inflow_takes_the_exact_solution_or_is_refused():
    mesh, walls = dg.box([4, 4]), {"all": dg.Neumann()}
    assert solve(dg.Diffusion(exact="x + y", diffusion=0, velocity=[1, 2], boundary=walls), mesh).errors["L2"] < 1e-12
    with pytest.raises(dg.InputError, match=r"velocity enters .* DIRI"):
        solve(dg.Diffusion(source=1, velocity=[1, 2], boundary=walls), mesh)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("npoly", [None, 2, 12])
def test_each_floating_piece_gets_its_own_constant(npoly, solver):
    exact = {1: "x*x + y + 5", 2: "x*y - 3"}
    for walls in ({"all": dg.Neumann()}, {"all": dg.Neumann(), 15: dg.Dirichlet()}):
        solution = solve(dg.Diffusion(exact=exact, boundary=walls), two_squares(), degree=2, npoly=npoly, solver=solver)
        assert solution.errors["H1"] < 1e-7
        assert "incompatible" not in str(solution.summary["notices"])


def test_incompatible_data_are_reported():
    solution = solve(dg.Diffusion(source="1 + cos(pi*x)", boundary={"all": dg.Neumann(0)}), dg.box([8, 8]), degree=3)
    assert "incompatible: source and boundary flux sum to 1 " in str(solution.summary["notices"])
    assert solution([0.1, 0.4]) == pytest.approx(np.cos(0.1 * np.pi) / np.pi**2, abs=1e-5)


def test_a_closed_flow_keeps_the_exact_mean():
    problem = dg.Diffusion(exact="2 + x*y", velocity="[x*(1 - x), y*(1 - y)]", boundary={"all": dg.Neumann()})
    assert solve(problem, dg.box([6, 6]), degree=4).errors["L2"] < 1e-8


@pytest.mark.parametrize("npoly", [None, 200])
def test_adaptation_meets_its_tolerance_with_fewer_unknowns(npoly):
    problem, mesh = (
        dg.Diffusion(exact="exp(-200 * ((x - 0.3)^2 + (y - 0.4)^2))"),
        dg.box([20, 20] if npoly else [10, 10]),
    )
    solution = solve(problem, mesh, npoly=npoly, adapt=dg.Adapt(8, tolerance=0.02))
    estimate, degrees = solution.summary["adaptivity"]["estimate"], solution.summary["degree"]
    assert solution.errors["DG"] < estimate <= 0.02 < 100 * solution.errors["DG"]
    assert degrees["min"] == 1
    assert solution.summary["dofs"] < 0.4 * solve(problem, mesh, npoly=npoly, degree=degrees["max"]).summary["dofs"]


def test_a_tolerance_out_of_reach_is_reported():
    summary = solve(dg.Diffusion(exact=WAVY), dg.box([4, 4]), adapt=dg.Adapt(3, tolerance=1e-9)).summary
    assert summary["degree"]["max"] == 3
    assert "above the tolerance" in str(summary["notices"])


@pytest.mark.parametrize("npoly", [None, 5])
@pytest.mark.parametrize(
    "problem",
    [
        dg.Diffusion(exact=1, boundary={4: dg.Robin("x < 0.01", "x < 0.01")}),
        dg.Diffusion(exact=1, diffusion=0, velocity="[0, 1 + 9 * (x < 0.3)]"),
        dg.Diffusion(exact="y", diffusion="1 + 999 * (x < 0.3)"),
        dg.Diffusion(exact="y", diffusion="1 + 99 * mod(floor(3*x), 2) + ceil(4*x)"),
        dg.Diffusion(exact="x - y", diffusion="1 + 999 * (x/3 + y/3 < 1/3)"),
    ],
)
def test_coefficients_may_jump_inside_cells_and_along_their_faces(problem, npoly):
    solution = solve(problem, dg.box([4, 4]), degree=2, npoly=npoly)
    assert solution.errors["Linf"] < 1e-8
    assert "Neumann" not in str(solution.summary["notices"])


def test_a_step_function_has_its_own_value_on_each_side_of_a_face():
    problem = dg.Diffusion(exact="min(x, 0.5 + (x - 0.5) / 10)", diffusion="1 + 9 * floor(2*x)", source=0)
    assert solve(problem, dg.box([4, 4])).errors["Linf"] < 1e-10


@pytest.mark.parametrize(("formula", "integral"), [("floor(3*x)", 1), ("ceil(3*y)", 2), ("mod(x, 0.4)", 0.18)])
def test_periodic_jumps_inside_cells_are_integrated(formula, integral):
    space = dg.Discretisation(dg.box([7, 7]))
    assert space.integral(space.project(formula)) == pytest.approx(integral, rel=1e-4)


def test_the_dg_norm_follows_a_coefficient_that_jumps_along_a_face():
    """u_h = 0 and u = 1, so DG² = ∮ σ = α/h ∮ a over the side y = 0."""
    problem = dg.Diffusion(exact=1, source=0, diffusion="1 + 9 * (x < 0.3)", boundary={4: dg.Dirichlet(0)})
    errors = solve(problem, dg.box([1, 1]), penalty=100).errors
    assert errors["DG"] ** 2 == pytest.approx(100 / np.sqrt(2) * (1 + 9 * 0.3))


def test_a_source_that_cancels_but_for_round_off_is_compatible():
    problem = dg.Diffusion(exact="exp(-cos(pi*x)/pi)", velocity=["sin(pi*x)", 0], boundary={"all": dg.Neumann(0)})
    assert "incompatible" not in str(solve(problem, jittered([5, 5]), degree=2).summary["notices"])
