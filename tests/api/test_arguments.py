"""What a program passes has its effect, or is refused as a case file's line is."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import solve

K = dg.CellArray("k")


def with_array(cells):
    """The array k is 1 in the right half of the unit square, and 0 in the left."""
    mesh = dg.box([cells, cells])
    return replace(mesh, cell_data={"k": 1.0 * (mesh.points[mesh.simplices].mean(axis=1)[:, 0] > 0.5)})


def test_auto_is_a_penalty_and_a_tolerance():
    problem, mesh = dg.Diffusion(source=1), dg.box([4, 4])
    assert solve(problem, mesh, penalty="auto", tolerance="AUTO").integral() == solve(problem, mesh).integral()
    assert dg.Discretisation(mesh, penalty="auto").operator(reaction=1, boundary={"all": dg.Neumann(0)})


def test_theta_chooses_its_scheme():
    decay = dg.Heat(reaction=10, initial=1, boundary={"all": dg.Neumann(0)})
    assert solve(decay, dg.box([2, 2]), time=dg.Time(1, 1, theta=1), estimate=True).integral() == pytest.approx(1 / 11)
    with pytest.warns(UserWarning, match="bdf2 takes no theta"):
        dg.solve(decay, dg.box([2, 2]), time=dg.Time(1, 1, scheme="bdf2", theta=1), estimate=False)


@pytest.mark.parametrize(
    "make", [lambda: dg.Time(0.1, "1"), lambda: dg.Output(activation="0"), lambda: dg.Output(mesh_folder=3)]
)
def test_an_argument_of_the_wrong_kind_is_refused(make):
    with pytest.raises(dg.InputError, match="Give a"):
        make()


@pytest.mark.parametrize(("condition", "flux"), [(dg.Neumann(K), 2), (dg.Robin(0, K), 2), (dg.Robin(K, 0), 0)])
def test_a_cell_array_serves_on_the_boundary(condition, flux):
    solution = solve(dg.Diffusion(reaction=1, boundary={"all": condition}), with_array(4), npoly=3)
    assert solution.integral() == pytest.approx(flux, abs=1e-10)


def test_a_cell_array_serves_in_a_discretisation():
    space = dg.Discretisation(with_array(4), npoly=3)
    operator = space.operator(reaction=K, boundary={"all": dg.Neumann(0)})
    assert space.integral(space.project(K)) == pytest.approx(0.5)
    assert space.integral(operator @ space.project(1)) == pytest.approx(0.5)


@pytest.mark.parametrize("npoly", [3, 10, None])
@pytest.mark.parametrize("where", ["initial_fields", "source_fields"])
def test_a_cell_state_takes_a_cell_array(npoly, where):
    problem = dg.Monodomain(cell=dg.cell_model("fhn", eps=0), **{where: {"w": K}})
    solution = solve(problem, with_array(12), npoly=npoly, time=dg.Time(1e-4, 1e-4))
    assert solution.integral(field="w") == pytest.approx(0.5 if where == "initial_fields" else 0.5e-4)


def test_corners_may_come_in_any_order():
    mesh, random = dg.box([8, 8]), np.random.default_rng(0)
    shuffled = {name: random.permuted(getattr(mesh, name), axis=1) for name in ("simplices", "tagged_facets")}
    problem = dg.Diffusion(source=1, boundary=dict.fromkeys((4, 5, 6, 7), dg.Dirichlet(0)))
    assert solve(problem, replace(mesh, **shuffled), degree=2)([0.5, 0.5]) == pytest.approx(0.07367, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "change"),
    [("simplices", lambda s: s + 1), ("elements", lambda e: e[1:]), ("cell_data", lambda _: {"k": np.ones(3)})],
)
def test_a_mesh_whose_arrays_do_not_fit_is_refused(name, change):
    mesh = dg.box([2, 2])
    with pytest.raises(dg.InputError, match="row"):
        replace(mesh, **{name: change(getattr(mesh, name))})


@pytest.mark.parametrize(("preconditioner", "kind"), [("lu", "direct"), ("jacobi", "iterative")])
def test_the_summary_names_the_users_own_solver(preconditioner, kind):
    solution = solve(dg.Diffusion(source=1), dg.box([3, 3]), petsc_options={"pc_type": preconditioner})
    assert solution.summary["solver"]["kind"] == kind
