import json
import math

import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from tests.cases import halves, jittered, solve, write_case


@pytest.fixture(scope="module", params=[None, 12])
def quadratic(request):
    problem = dg.Diffusion(
        exact=lambda x, y, z: x * x + y * z, diffusion=2, boundary={"all": dg.Dirichlet(), 5: dg.Robin(3)}
    )
    return solve(problem, halves(dg.box([4, 4, 4])), degree=2, npoly=request.param)


def test_values_and_gradients_at_points_corners_included(quadratic):
    points = np.vstack([np.random.default_rng(0).random((500, 3)), dg.box([4, 4, 4]).points])
    x, y, z = points.T
    assert quadratic(points) == pytest.approx(x * x + y * z, abs=1e-9)
    assert quadratic.gradient(points) == pytest.approx(np.column_stack([2 * x, z, y]), abs=1e-8)
    assert np.isnan(quadratic([[1.01, 0.5, 0.5], [np.nan, 0, 0], [-1e30, 0, 0]])).all()


def test_integrals_and_fluxes_by_tag(quadratic):
    assert [quadratic.integral(tag) for tag in (1, 2, "all")] == pytest.approx([1 / 6, 5 / 12, 7 / 12])
    assert [quadratic.flux(tag) for tag in (5, 7, 2, "all")] == pytest.approx([4, 0, 1, 4], abs=1e-8)
    with pytest.raises(dg.InputError, match=r"no boundary tag 9. Its boundary tags are 2, 3, 4, 5, 6, 7"):
        quadratic.flux(9)


def test_the_flux_balances_the_source_on_a_coarse_mesh():
    solution = solve(
        dg.Diffusion(source="6 * x * y * y", velocity=[3, -1], boundary={"all": dg.Dirichlet("y")}), dg.voronoi(7)
    )
    assert solution.flux(advective=True) == pytest.approx(-1, abs=1e-11)


def test_a_function_that_cannot_be_traced_still_gives_its_source():
    opaque = np.vectorize(lambda x, y: math.sin(2 * x) * math.exp(y))
    errors = [
        solve(dg.Diffusion(exact=exact), dg.box([6, 6]), degree=3).errors for exact in (opaque, "sin(2*x) * exp(y)")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize(("cells", "npoly"), [([3, 3], None), ([6, 6, 6], 10), ([2, 2, 2], 20)])
def test_pyvista_reads_the_right_values(tmp_path, cells, npoly):
    output = dg.Output(tmp_path, fields=["gradient"], mesh_folder=tmp_path / "mesh")
    solution = solve(dg.Diffusion(exact="x^3 - y*z + y"), halves(jittered(cells)), degree=3, npoly=npoly, output=output)
    summary = json.loads((tmp_path / "summary.json").read_text())
    grid = pyvista.read(tmp_path / summary["files"]["solution"])
    x, y, z = grid.points.T
    assert grid["u"] == pytest.approx(x**3 - y * z + y, abs=1e-9)
    assert grid["gradient"][:, 0] == pytest.approx(3 * x**2, abs=1e-8)
    assert np.abs(grid["error"]).max() < 1e-9
    assert grid.compute_cell_sizes()["Area" if len(cells) == 2 else "Volume"].sum() == pytest.approx(1)
    assert len(set(grid["element"])) == summary["elements"]
    assert (set(grid["material"]), set(grid["degree"]), set(grid["rank"])) == ({1, 2}, {3}, {0})
    assert summary["errors"] == solution.errors
    assert pyvista.read(tmp_path / "mesh/mesh_agglomeration.vtk").n_cells == summary["cells"]


def test_a_case_file_and_a_program_agree(tmp_path):
    mesh = jittered([6, 6])
    case = write_case(tmp_path, mesh, "SOURCE exp(-x*x)", "DIFF all [1, 2]", "DIRI 7 y", "ROBI all 2 1", "NPOLY 9")
    problem = dg.Diffusion(
        source=lambda x: np.exp(-x * x), diffusion=[1, 2], boundary={7: dg.Dirichlet("y"), "all": dg.Robin(2, 1)}
    )
    assert dg.run(case, "DEGREE 3")([0.2, 0.9]) == pytest.approx(solve(problem, mesh, degree=3, npoly=9)([0.2, 0.9]))


def test_notices_become_warnings():
    with pytest.warns(UserWarning, match="12 of 16 boundary faces have no condition"):
        dg.solve(dg.Diffusion(boundary={7: dg.Dirichlet(1)}), dg.box([4, 4]))


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (dg.Diffusion(diffusion=-1), {}, "diffusion is negative"),
        (dg.Diffusion(diffusion="x - 0.5"), {}, "diffusion is negative at x = "),
        (dg.Diffusion(diffusion=[[1, 2], [2, 1]]), {}, "semi-definite"),
        (dg.Diffusion(diffusion=[[1, 0.1], [0, 1]]), {}, "not symmetric"),
        (dg.Diffusion(diffusion=[1, 2, 3]), {}, "3 entries, and the mesh is 2D"),
        (dg.Diffusion(diffusion={4: 1}), {}, "no material tag 4. Its material tags are 1"),
        (dg.Diffusion(diffusion=[1, 2], fibres=[0, 0]), {}, "has length 0"),
        (dg.Diffusion(fibres=dg.CellArray("f")), {}, "no cell array 'f'"),
        (dg.Diffusion(boundary={"all": dg.Robin(-1)}), {}, "is negative"),
        (dg.Diffusion(velocity=1), {}, "Give 2 entries"),
        (dg.Diffusion(source="log(x - 0.5)"), {}, "source is not finite"),
        (dg.Diffusion(source=np.nan), {}, "source is not finite"),
        (dg.Diffusion(boundary={7: 1.0}), {}, "no boundary condition"),
        (dg.Diffusion(), {"degree": 9}, "1 to 8"),
        (dg.Diffusion(), {"npoly": 3, "basis": "dubiner"}, "single triangles"),
        (dg.Diffusion(), {"output": dg.Output(probes={"p": [2, 0]})}, "outside the mesh"),
        (dg.Diffusion(), {"output": dg.Output(fields=["apd"])}, "no field 'apd'"),
        (dg.Diffusion(), {"output": dg.Output(probes={"time": [0, 0]})}, "another name"),
        (dg.Diffusion(source=lambda x: 1j * x), {}, "complex"),
        (dg.Heat(), {}, "needs time steps"),
        (dg.Heat(source="x / (t - 0.5)"), {"time": dg.Time(0.25, 1)}, "not finite at t = 0.5"),
        (dg.Monodomain(cell="fhn", exact="x"), {"time": dg.Time(1, 1)}, "without the exact w"),
        (dg.Monodomain(cell="ten-tusscher"), {"time": dg.Time(1, 1, scheme="semi-implicit")}, "fhn and cubic"),
        (dg.Monodomain(cell="ten-tusscher", initial_fields={"m": 2}), {"time": dg.Time(1, 1)}, "out of range"),
    ],
)
def test_bad_data_are_named(problem, options, message):
    with pytest.raises(dg.InputError, match=message):
        solve(problem, dg.box([3, 3]), **options)


def test_a_run_that_cannot_fit_is_refused_before_assembly():
    with pytest.raises(dg.InputError, match=r"GB .* more ranks on more nodes"):
        solve(dg.Diffusion(), dg.box([60, 60, 60]), degree=8)


def test_the_operators_solve_a_nonlinear_equation(tmp_path):
    functions = dg.Discretisation(dg.box([8, 8]), degree=3, npoly=12)
    laplacian = functions.operator(boundary={"all": dg.Dirichlet("x + y*y")})
    load, u = functions.project("-2 + (x + y*y)^3") + laplacian.boundary_load(), functions.project(0)
    for _ in range(40):
        u = u + laplacian.solve(load - laplacian @ u - functions.pointwise(lambda u: u**3, u), shift=3)
    assert functions.norm(u, minus="x + y*y") < 1e-6
    assert functions.evaluate(u, [0.5, 0.5]) == pytest.approx(0.75, abs=1e-5)
    assert pyvista.read(functions.write(tmp_path / "own.vtu", height=u))["height"].max() == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"time": (0.1, 1)},
        {"adapt": 3},
        {"output": {"folder": "a"}},
        {"petsc_options": ["ksp_type", "gmres"]},
        {"petsc_options": ["-ksp_type gmres"]},
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(options):
    with pytest.raises(dg.InputError, match=next(iter(options))):
        solve(dg.Diffusion(), dg.box([2, 2]), **options)
