import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.solvers.engine import engine
from tests.cases import halves, jittered, slivers, solve


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(("cells", "npoly"), [(2, None), (6, None), (6, 20), (14, 500)])
@pytest.mark.parametrize("jump", [1, 1e6])
def test_iterations_are_few_whatever_the_size_degree_or_jump(cells, npoly, degree, jump):
    problem, mesh = dg.Diffusion(source="1 + x", diffusion={1: 1, 2: jump}), halves(dg.box([cells] * 3))
    solver = solve(problem, mesh, degree=degree, npoly=npoly, solver="iterative", tolerance=1e-8).summary["solver"]
    assert solver["iterations"] <= 30
    assert solver["residual"] <= 1e-8


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_penalty_that_is_too_small_is_named(solver):
    with pytest.raises(dg.SolverError, match="PENALTY 10"):
        solve(dg.Diffusion(exact="x"), slivers(), penalty=10, solver=solver)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_a_singular_problem_gives_no_result(solver):
    with pytest.raises(dg.SolverError, match="is 0 in material 2"):
        solve(dg.Diffusion(source=1, diffusion={1: 1, 2: 0}), halves(dg.box([4, 4])), solver=solver)
    cut_off = dg.Diffusion(source=1, diffusion={1: 1, 2: [0, 1]}, boundary={7: dg.Dirichlet(0)})
    with pytest.raises(dg.SolverError, match="did not converge"):
        solve(cut_off, halves(dg.box([30, 30])), solver=solver)


@pytest.mark.parametrize(
    ("solver", "step", "advised"), [("auto", 1e-2, 1), ("auto", 1e-9, 0), ("iterative", 1e-2, 0), ("direct", 1e-2, 0)]
)
def test_slow_steps_in_2d_suggest_the_direct_solver(solver, step, advised):
    problem, time = dg.Heat(source="x * sin(300 * t)", initial="sin(pi*x) * sin(pi*y)"), dg.Time(step, 40 * step)
    notices = solve(problem, dg.box([18, 18]), degree=3, time=time, solver=solver).summary["notices"]
    assert sum("SOLVER direct" in notice for notice in notices) == advised


def test_a_users_solver_that_tests_nothing_is_checked():
    problem, mesh = dg.Diffusion(exact="x*y + x"), dg.box([8, 8])
    assert solve(problem, mesh, degree=2, petsc_options="-ksp_type preonly -pc_type lu").errors["L2"] < 1e-12
    with pytest.raises(dg.SolverError, match="no test of convergence"):
        solve(problem, mesh, solver="iterative", petsc_options="-ksp_type preonly")


def test_a_misspelt_petsc_option_is_reported():
    summary = solve(dg.Diffusion(), dg.box([2, 2]), petsc_options="-ksp_typo gmres -ksp_rtol 1e-9").summary
    assert summary["notices"] == ["PETSc did not use the options -ksp_typo"]


def test_petsc_options_win_and_do_not_outlive_their_run():
    problem, mesh = dg.Diffusion(exact="exp(x*y)"), dg.box([12, 12])
    usual = solve(problem, mesh, solver="iterative")
    other = solve(problem, mesh, solver="iterative", petsc_options="-ksp_type gmres -pc_type jacobi")
    assert other.summary["solver"]["iterations"] > 3 * usual.summary["solver"]["iterations"]
    assert other.errors["L2"] == pytest.approx(usual.errors["L2"], rel=1e-3)
    with pytest.raises(dg.SolverError, match="did not converge"):
        solve(problem, mesh, solver="iterative", petsc_options="-ksp_max_it 2")
    assert solve(problem, mesh, solver="iterative").summary["solver"] == usual.summary["solver"]


def test_a_users_absolute_tolerance_leaves_our_relative_one_in_force():
    solution = solve(dg.Diffusion(exact="x*y"), dg.box([12, 12]), solver="iterative", petsc_options="-ksp_atol 1e-30")
    assert solution.summary["solver"]["residual"] <= 1e-10


def test_factors_are_trusted_only_after_their_own_exact_solves():
    """Steps at rest say nothing about them, and these are incomplete."""
    problem, time = dg.Heat(exact="(t > 0.1) * (t - 0.1)^2 * x"), dg.Time(0.01, 0.2)
    options = "-pc_factor_mat_solver_type petsc -pc_factor_shift_type nonzero -pc_factor_zeropivot 1e3"
    plain = solve(problem, dg.box([4, 4]), time=time, solver="direct", method="NIP")
    shifted = solve(problem, dg.box([4, 4]), time=time, solver="direct", method="NIP", petsc_options=options)
    assert shifted.summary["solver"]["iterations"] > 2 * plain.summary["solver"]["iterations"]
    assert shifted.integral() == pytest.approx(plain.integral(), rel=1e-9)


def test_petsc_options_may_be_a_dictionary():
    with pytest.raises(dg.SolverError, match="after 2 iterations"):
        solve(dg.Diffusion(source=1), dg.box([12, 12]), solver="iterative", petsc_options={"ksp_max_it": 2})


@pytest.mark.parametrize("jump", [1, 1e6])
@pytest.mark.parametrize("adapt", [None, dg.Adapt(3, every=1)])
def test_sweeps_in_single_precision_change_neither_the_solution_nor_the_count(monkeypatch, jump, adapt):
    problem, mesh = dg.Heat(source="1 + x", diffusion={1: 1, 2: jump}), halves(dg.box([4] * 3))
    options = {"degree": 3, "solver": "iterative", "time": dg.Time(1, 3, scheme="bdf1"), "adapt": adapt}
    double = solve(problem, mesh, **options)
    monkeypatch.setattr("polydg_mpi.solvers.multigrid._ROUNDED_BYTES", 0)
    single = solve(problem, mesh, **options)
    assert single.summary["solver"]["residual"] != double.summary["solver"]["residual"]
    assert single.summary["solver"]["iterations"] == pytest.approx(double.summary["solver"]["iterations"], abs=2)
    assert single.integral() == pytest.approx(double.integral(), rel=1e-10)


@pytest.mark.parametrize("npoly", [None, 150])
@pytest.mark.parametrize("step", [1e-2, 1e-1])
def test_iterations_are_few_in_long_steps(step, npoly):
    problem, time = dg.Heat(initial="x < 0.4"), dg.Time(step, step, scheme="bdf1")
    options = {"degree": 2, "npoly": npoly, "time": time, "solver": "iterative", "tolerance": 1e-8}
    assert solve(problem, dg.box([24, 24]), **options).summary["solver"]["iterations"] <= 20


@pytest.mark.parametrize("velocity", [[1, 0.4], [-1, 0.4], [-0.3, -1]])
def test_a_flow_without_cycles_is_solved_by_one_sweep(velocity):
    problem = dg.Diffusion(exact="x + 2*y", diffusion=0, velocity=velocity)
    solution = solve(problem, jittered([12, 12]), solver="iterative")
    assert solution.summary["solver"]["iterations"] == 1 and solution.errors["L2"] < 1e-12


def test_more_entries_than_indices_are_refused(monkeypatch):
    if np.iinfo(np.int32).max < engine().MAX_INDEX:
        pytest.skip("needs a PETSc with 32-bit indices")
    monkeypatch.setattr(engine(), "MAX_INDEX", 200)  # there are 96 unknowns
    with pytest.raises(dg.InputError, match="more entries on one rank"):
        solve(dg.Diffusion(source=1), dg.box([4, 4]), solver="direct")
