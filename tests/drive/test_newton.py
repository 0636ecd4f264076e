"""Nonlinear steady problems, against exact solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq

import polydg_mpi as dg
from tests.cases import halves, jittered, order, solve

INSULATED = {"all": dg.Neumann(0)}
ENDS = {7: dg.Dirichlet(1), 5: dg.Dirichlet(0), "all": dg.Neumann(0)}
EVERYWHERE = {
    "diffusion": "1 + u^2",
    "reaction": "sin(u)",
    "boundary": {"all": dg.Dirichlet(), 5: dg.Robin("1 + u^2"), 6: dg.Neumann()},
    "exact": "1 + sin(2*x + y) * cos(y - z)",
    "initial": 1,
}


def assert_quadratic(solution):
    """Some correction is below the square of a small one before it, but for a constant; and few were needed."""
    sizes = np.array(solution.summary["newton"]["corrections"])
    near = (sizes[:-1] < 0.02) & (sizes[1:] > 1e-11)
    assert near.any() and len(sizes) <= 9, sizes
    assert (sizes[1:] < 20 * sizes[:-1] ** 2)[near].all(), sizes


@pytest.mark.parametrize(("dimension", "degree", "cells"), [(2, 1, (8, 16)), (2, 3, (4, 8)), (3, 2, (2, 4))])
def test_u_in_every_datum_keeps_the_order_and_newton_is_quadratic(dimension, degree, cells):
    runs = [solve(dg.Diffusion(**EVERYWHERE), dg.box([n] * dimension), degree=degree) for n in cells]
    assert order(1 / np.array(cells), [run.errors["L2"] for run in runs]) == pytest.approx(degree + 1, abs=0.3)
    assert_quadratic(runs[-1])


@pytest.mark.parametrize("options", [{}, {"solver": "iterative"}, {"method": "NIP"}, {"penalty": 20}])
def test_a_polynomial_is_reproduced_on_agglomerates(options):
    problem = dg.Diffusion(diffusion="1 + u", reaction="u", exact="1 + x*y - y^2/2", initial=1)
    assert solve(problem, jittered([8, 8]), npoly=12, degree=2, **options).errors["L2"] < 1e-9


def test_bratus_problem_has_both_its_solutions():
    """u = 2 log(cosh(θ/4) / cosh(θ(x − ½)/2)), for both roots of θ = √(2λ) cosh(θ/4)."""
    ends, mesh = {**ENDS, 7: dg.Dirichlet(0)}, dg.box([12, 1])
    for bracket, initial in (((0, 4), None), ((5, 20), "3 * sin(pi*x)")):
        theta = brentq(lambda theta: theta - 2 * np.cosh(theta / 4), *bracket)
        found = solve(dg.Diffusion(source="2*exp(u)", boundary=ends, initial=initial), mesh, degree=5)
        assert found([0.5, 0.3]) == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-5)
        assert_quadratic(found)


def test_a_problem_without_a_solution_is_told_so():
    with pytest.raises(dg.SolverError, match=r"Newton's method did not converge: .*There may be no steady solution"):
        solve(dg.Diffusion(source="8*exp(u)"), dg.box([3, 3]), degree=2)


@pytest.mark.parametrize("npoly", [None, 20])
def test_a_steep_conductivity_needs_the_line_search_and_conserves_its_flux(npoly):
    found = solve(dg.Diffusion(diffusion="exp(3*u)", boundary=ENDS), dg.box([24, 4]), degree=3, npoly=npoly)
    assert found([0.5, 0.4]) == pytest.approx(np.log((np.exp(3) + 1) / 2) / 3, rel=2e-3)
    assert found.flux(7) == pytest.approx((np.exp(3) - 1) / 3, rel=5e-3)
    assert found.flux() == pytest.approx(0, abs=1e-8)


def test_radiation_holds_a_body_whose_first_jacobian_is_singular():
    cooled = {**INSULATED, 5: dg.Neumann("5.67e-8 * (300^4 - u^4)")}
    found = solve(dg.Diffusion(source=1000, diffusion=5, boundary=cooled), dg.box([3, 2]), degree=2)
    surface = (300**4 + 1000 / 5.67e-8) ** 0.25
    assert found([[1, 0.5], [0, 0.5]]) == pytest.approx([surface, surface + 100], rel=1e-9)
    assert found.flux(5) == pytest.approx(-1000, rel=1e-9)


@pytest.mark.parametrize(
    "source",
    [
        lambda u: 8 - u**3,
        lambda x, u: np.array([8 - value**3 for value in u]),
        "8/u - u^2",
        "2*(x < 0.3) + 8 - u^3 - u*(x < 0.3)",
    ],
    ids=["traced", "opaque", "no value at 0", "jumping"],
)
def test_any_kind_of_datum_may_hold_u(source):
    found = solve(dg.Diffusion(source=source, boundary=INSULATED), dg.voronoi(9), degree=2)
    assert [found.summary["solution"][end] for end in ("min", "max")] == pytest.approx([2, 2], rel=1e-8)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_growth_beyond_the_first_eigenvalue_is_solved(solver):
    problem = dg.Diffusion(reaction=-30, source="sin(pi*x) * sin(pi*y)")
    found = solve(problem, dg.box([8, 8]), degree=4, solver=solver)
    assert found([0.5, 0.5]) == pytest.approx(1 / (2 * np.pi**2 - 30), rel=1e-4)


def test_growth_in_an_insulated_body_is_no_floating_piece():
    found = solve(dg.Diffusion(reaction=-2, source=3, boundary=INSULATED), dg.box([2, 2]))
    assert found.integral() == pytest.approx(-1.5) and "incompatibility" not in found.summary


def test_the_trivial_solution_is_pointed_out_and_a_first_guess_finds_the_other():
    trivial, living = (
        solve(dg.Diffusion(source="50*u*(1 - u)", initial=u), dg.box([4, 4]), degree=3) for u in (None, 1)
    )
    assert "The solution that was found is 0" in trivial.summary["notices"][0]
    assert 0.5 < living([0.5, 0.5]) < 1 and living.summary["notices"] == []


def test_accuracy_is_met_on_a_nonlinear_layer():
    """u'' = 2 k² u³ has the solution 1/(1 + kx)."""
    problem = dg.Diffusion(reaction="2 * 200^2 * u^2", source=0, exact="1/(1 + 200*x)", initial=0.1)
    found = solve(problem, dg.box([4, 1], [0, 0], [1, 0.1]), accuracy=0.01)
    error = found.errors["L2"] / np.sqrt(0.1 / 201)
    assert found.summary["estimate"]["reached"] and error < 0.01 and 0.5 < found.estimate / error < 2


def test_degrees_adapt_under_a_nonlinear_source():
    problem = dg.Diffusion(reaction="u^2", exact="exp(-20*(x^2 + y^2))")
    low, adapted = (solve(problem, dg.voronoi(30), adapt=adapt) for adapt in (None, dg.Adapt(5)))
    assert adapted.errors["L2"] < 0.01 * low.errors["L2"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"velocity": ["u", 0]}, {}, "velocity depends on u, which only a source"),
        ({"boundary": {"all": dg.Dirichlet("u")}}, {}, "depends on u"),
        ({"initial": "u", "source": "u^2"}, {}, "initial depends on u"),
        ({"exact": "u"}, {}, "exact depends on u"),
        ({"source": "log(u - 5)"}, {}, "is not finite at u = 0.*give INITIAL"),
        ({"diffusion": "1 + u"}, {"adapt": dg.Adapt(3)}, "ADAPT cannot follow"),
        ({"fields": "a b", "exact_fields": {"a": "x"}, "diffusion": "1 + b"}, {}, "without the exact b"),
    ],
)
def test_what_cannot_depend_on_u_is_refused(data, options, message):
    with pytest.raises(dg.InputError, match=message):
        solve(dg.Diffusion(**data), halves(dg.box([2, 2])), **options)


def test_a_species_converges_in_its_own_size():
    sources, start = {"a": "1e20 - a^2/1e20", "b": "1e-12 - 1e14*b^2"}, {"a": 1e20, "b": 1e-12}
    found = solve(
        dg.Diffusion(fields="a b", source_fields=sources, initial_fields=start, diffusion=1e-3, boundary=INSULATED),
        dg.box([2, 2]),
    )
    assert found.integral(field="b") / 1e-13 == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("npoly", [None, 300])
def test_a_fast_exchange_takes_few_iterations(npoly):
    """b = a², but in a thin layer; so a + a²/10 solves Poisson's equation."""
    sources = {"a": "1 + 1e6*(b - a^2)", "b": "1e6*(a^2 - b)"}
    problem = dg.Diffusion(fields="a b", diffusion_fields={"b": 0.1}, source_fields=sources, initial=0.3)
    found = solve(problem, dg.box([20, 20]), npoly=npoly, degree=2, solver="iterative")
    assert found([0.5, 0.5]) + found([0.5, 0.5], "b") / 10 == pytest.approx(0.0736714, rel=1e-4)
    assert found.summary["solver"]["iterations"] < 15 * found.summary["newton"]["iterations"]
