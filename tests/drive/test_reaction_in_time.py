"""Nonlinear problems and several species in time."""

import numpy as np
import pytest
from scipy.optimize import brentq

import polydg_mpi as dg
from tests.cases import halves, jittered, order, solve, write_case

INSULATED = {"all": dg.Neumann(0)}
HETERODIMER = {"fields": "a b", "source_fields": {"a": "0.75 - 0.5*a - a*b", "b": "a*b - 0.6*b"}}


def two_species(a, b):
    """Each is in the other's diffusion, reaction or boundary condition."""
    return dg.Heat(
        fields=["a", "b"],
        exact_fields={"a": a, "b": b},
        diffusion_fields={"a": "1 + b^2/4", "b": 0.5},
        reaction_fields={"a": "b", "b": "-a"},
        boundary={"all": dg.Dirichlet()},
        boundary_fields={"b": {5: dg.Robin("1 + a^2")}},
    )


def both_errors(solution):
    return solution.errors["L2"], solution.summary["field_errors"]["b"]["L2"]


@pytest.mark.parametrize(
    ("dimension", "scheme", "expected"), [(2, "bdf1", 1), (2, "cn", 2), (2, "auto", 2), (2, "bdf3", 3), (3, "bdf2", 2)]
)
def test_two_species_have_each_schemes_order(dimension, scheme, expected):
    problem, steps = two_species("(1 + x) * exp(-t)", "sin(1 + t) * (1 + y - z/2)"), np.array([0.05, 0.025])
    runs = [solve(problem, dg.box([1] * dimension), time=dg.Time(step, 0.6, scheme=scheme)) for step in steps]
    assert order(steps, [np.hypot(*both_errors(run)) for run in runs]) == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(("dimension", "cells"), [(2, (4, 8)), (3, (2, 4))])
def test_two_species_have_the_order_in_space(dimension, cells):
    problem = two_species("(1 + t) * cos(x + y - z)", "(2 - t) * sin(1 + x - y/2 + z)")
    runs = [solve(problem, dg.box([n] * dimension), degree=2, time=dg.Time(0.05, 0.1, scheme="bdf1")) for n in cells]
    for errors in zip(*map(both_errors, runs)):
        assert order(1 / np.array(cells), errors) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("step", [0.05, "auto"])
def test_the_ablowitz_zeppetella_wave_has_its_speed(step):
    problem = dg.Heat(source="u*(1 - u)", exact="(1 + exp(x/sqrt(6) - 5*t/6))^-2")
    found = solve(problem, dg.voronoi(60, [-10, 0], [20, 1]), degree=3, time=dg.Time(step, 5))
    assert found([[5, 0.5], [10, 0.5]]) == pytest.approx([0.798074, 0.271476], abs=2e-4)
    assert brentq(lambda x: found([x, 0.5]) - 0.25, 5, 15) / 5 == pytest.approx(5 / np.sqrt(6), rel=5e-4)


def test_the_wave_keeps_its_speed_between_insulated_sides():
    wave = "(1 + exp(x/sqrt(6) - 5*t/6))^-2"
    problem = dg.Heat(
        source="u*(1 - u)", initial=wave, boundary={**INSULATED, 5: dg.Dirichlet(wave), 7: dg.Dirichlet(wave)}
    )
    found = solve(problem, dg.voronoi(60, [-10, 0], [20, 1]), degree=2, time=dg.Time("auto", 5))
    assert brentq(lambda x: found([x, 0.5]) - 0.25, 5, 15) / 5 == pytest.approx(5 / np.sqrt(6), rel=5e-3)


@pytest.mark.parametrize("step", ["0.02", "auto 1e-5"])
def test_the_heterodimer_model_from_a_case_file(tmp_path, step):
    lines = [
        "PROBLEM heat",
        "FIELDS a b",
        "CONST uptake a*b",
        "SOURCE a = 0.75 - 0.5*a - uptake",
        "SOURCE B = uptake - 0.6*b",
    ]
    lines += [
        "DIFF all 2",
        "DIFF all a = 0.1",
        "NEUM all 0",
        "INITIAL a = 1.5",
        "INITIAL b = 0.01",
        "PROBE p [0.3, 0.3]",
    ]
    found = dg.run(write_case(tmp_path, dg.voronoi(4), *lines, f"TIMESTEP {step}", "STOPTIME 5"), monitor=dg.Monitor())
    summary = found.summary
    assert (summary["field"], summary["dofs"], summary["notices"]) == ("a", 24, [])
    assert [summary["solution"]["integral"], summary["fields"]["b"]["max"]] == pytest.approx(
        [1.020981, 0.439028], abs=2e-5
    )
    assert [summary["probes"]["p"]["value"], found.traces["p.b"][-1]] == pytest.approx([1.020981, 0.439028], abs=2e-5)
    assert summary["estimate"]["fields"]["b"]["relative"] < 5e-5


@pytest.mark.parametrize("step", [0.5, "auto"])
@pytest.mark.parametrize("degree", [1, 3])
def test_fisher_kolmogorov_stays_between_0_and_1_on_coarse_elements(degree, step):
    problem = dg.Heat(source="u*(1 - u)", diffusion=0.01, initial="0.5 * (x^2 + y^2 < 9)", boundary=INSULATED)
    output = dg.Output(probes={"ahead": [9, 2]})
    found = solve(
        problem, dg.box([12, 12], upper=[40, 40]), npoly=16, degree=degree, time=dg.Time(step, 30), output=output
    )
    extent = found.summary["solution"]
    assert extent["min"] >= -1e-14 and 0.9 < extent["max"] <= 1 + 1e-14 and extent["integral"] > 7
    assert found.traces["ahead"].min() > -0.01


def test_limiting_and_clipping_keep_what_a_reaction_conserves():
    reaction = {"a": "-5*a*b", "b": "5*a*b - 2*b", "c": "2*b"}
    problem = dg.Heat(
        fields="a b c",
        source_fields=reaction,
        diffusion=1e-3,
        initial_fields={"a": 1, "b": "x + y < 0.3"},
        boundary=INSULATED,
    )
    found = solve(problem, dg.voronoi(12), degree=2, time=dg.Time(0.05, 1))
    assert sum(found.integral(field=name) for name in "abc") == pytest.approx(1.045, rel=1e-9)
    assert min(extent["min"] for extent in found.summary["fields"].values()) >= -1e-14


def test_a_solution_that_turns_negative_in_truth_is_left_alone():
    found = solve(dg.Heat(source="-1 - u^2", boundary=INSULATED), dg.box([1, 1]), time=dg.Time("auto", 1))
    assert found.integral() == pytest.approx(-np.tan(1), rel=1e-3)


def test_a_degenerate_diffusion_spreads_like_barenblatts_solution():
    exact = "max(0, t^-0.5 * (0.05 - (x^2 + y^2) / (16 * t^0.5)))"
    problem = dg.Heat(diffusion="2*u", source=0, exact=exact, boundary=INSULATED)
    found = solve(problem, dg.box([6, 6], upper=[1.5, 1.5], keep_cells=True), degree=2, time=dg.Time(0.5, 4, 1))
    assert found.integral() == pytest.approx(np.pi / 200, rel=1e-3)
    assert found([1.05, 0.1]) == pytest.approx(0.5 * (0.05 - 1.1125 / 32), rel=0.1)  # beyond the first front, at 0.89


@pytest.mark.parametrize("step", [0.005, "auto"])
def test_a_negative_reaction_is_growth(step):
    found = solve(dg.Heat(reaction=-3, initial=1, boundary=INSULATED), dg.box([1, 1]), time=dg.Time(step, 2))
    assert found.integral() == pytest.approx(np.exp(6), rel=1e-3)


@pytest.mark.parametrize("data", [{"reaction": -3}, {"source": "3*u"}])
def test_a_step_that_cannot_follow_the_growth_is_pointed_out(data):
    found = solve(dg.Heat(**data, initial=1, boundary=INSULATED), dg.box([1, 1]), time=dg.Time(0.5, 2))
    assert "grows at the rate 3" in found.summary["notices"][0]


@pytest.mark.parametrize(
    ("step", "message"), [(0.05, "in the step from t = 0.9.*TIMESTEP auto"), ("auto", r"t = 1\.000.*blow up")]
)
def test_a_blow_up_is_an_error_that_names_its_time(step, message):
    with pytest.raises(dg.SolverError, match=message):
        solve(dg.Heat(source="u^2", initial=1, boundary=INSULATED), dg.box([1, 1]), time=dg.Time(step, 2))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("coupling", [{}, {"a": "-a*b*1e9", "b": "-b^2*1e9"}], ids=["apart", "coupled"])
def test_a_species_in_tiny_units_is_as_accurate_as_the_others(solver, coupling):
    def run(unit):
        sources = {name: f"({text}) * {1e-9 / unit}" for name, text in coupling.items()}
        problem = dg.Heat(
            fields="a b", source_fields=sources, initial_fields={"a": "x", "b": f"{unit} * y^2"}, boundary=INSULATED
        )
        return solve(problem, dg.voronoi(20), degree=2, solver=solver, time=dg.Time(0.02, 0.1))([0.2, 0.9], "b") / unit

    assert run(1e-9) == pytest.approx(run(1.0), rel=1e-7)


@pytest.mark.parametrize("npoly", [None, 10])
def test_a_species_on_some_materials_neither_leaves_them_nor_shows_outside(npoly):
    """b is made at the rate 1 on the right half, and evens out there."""
    problem = dg.Heat(
        fields="a b",
        domains={"b": 2},
        source_fields={"b": "a * 4*(x - 0.5)"},
        initial_fields={"a": 1},
        boundary=INSULATED,
    )
    found = solve(problem, halves(dg.box([6, 6])), npoly=npoly, degree=3, time=dg.Time("auto", 2))
    assert [found.integral(1, "b"), found.integral(2, "b")] == pytest.approx([0, 1], abs=1e-9)
    assert found.summary["fields"]["b"]["min"] == pytest.approx(2 - 1 / 48, rel=1e-4)


def test_species_whose_total_nothing_fixes_are_refused_when_steady():
    problem = dg.Diffusion(fields="a b", source_fields={"a": "b - a", "b": "a - b"}, initial="x", boundary=INSULATED)
    with pytest.raises(dg.SolverError, match=r"nothing fixes the level.*PROBLEM heat"):
        solve(problem, jittered([2, 2]))


def test_accuracy_holds_for_every_species():
    """The main species is trivial, so only b asks for finer elements."""
    exact = {"a": "1 + t", "b": "(1 + t) * exp(-30*((x - 0.4)^2 + (y - 0.5)^2))"}
    problem = dg.Heat(fields="a b", exact_fields=exact, diffusion=0.1, reaction_fields={"b": "a"})
    found = solve(problem, dg.box([3, 3]), time=dg.Time(stop=0.5), accuracy=0.02)
    error = found.summary["field_errors"]["b"]["L2"] / (1.5 * np.sqrt(np.pi / 60))
    assert error < 0.02 and 0.5 < found.summary["estimate"]["fields"]["b"]["relative"] / error < 2


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["FIELDS a A"], "FIELDS: two fields are called 'a'"),
        (["FIELDS a exp"], "'exp' already means something"),
        (["FIELDS"], "there is no field"),
        (["FIELDS a b", "SOURCE c = 1"], "no field 'c'. Use one of a, b"),
        (["FIELDS a b", "DIFF all c = 1"], "no field 'c'"),
        (["FIELDS a b", "SOURCE u"], "'u' is unknown"),
        (["FIELDS a b", "DOMAIN b 9"], "has no material tag 9"),
        (["FIELDS a b", "DOMAIN c 1"], "DOMAIN: this problem has no field 'c'"),
        (["SOURCE 1", "REGION 2 u > 0"], "depends on u"),
    ],
)
def test_faults_in_the_names_of_fields_are_refused(tmp_path, lines, message):
    with pytest.raises(dg.InputError, match=message):
        dg.run(write_case(tmp_path, dg.box([1, 1]), *lines), monitor=dg.Monitor())


def test_a_constant_of_the_fields_name_wins(tmp_path):
    case = write_case(tmp_path, dg.box([1, 1]), "CONST u 3", "SOURCE u", "REAC all 1", "NEUM all 0")
    found = dg.run(case, monitor=dg.Monitor())
    assert found.integral() == pytest.approx(3) and "newton" not in found.summary


def test_a_boundary_value_that_grows_in_time_is_no_bound():
    found = solve(dg.Heat(diffusion="1 + u", exact="x + t"), dg.box([2, 2]), time=dg.Time(0.1, 1))
    assert found.errors["L2"] < 1e-3 and found.summary["solution"]["max"] == pytest.approx(2, abs=1e-2)


def test_an_initial_value_that_exceeds_a_level_only_in_a_corner_is_not_limited():
    problem = dg.Heat(diffusion=1e-9, source="1e-6*u*(1 - u)", initial="1.02*x", boundary=INSULATED)
    assert solve(problem, dg.box([1, 1]), time=dg.Time(0.1, 0.1)).summary["solution"]["max"] == pytest.approx(1.02)


def test_saturating_kinetics_keep_their_total_and_stay_clear_of_their_pole():
    uptake = {"a": "-a/(0.01 + a)", "b": "a/(0.01 + a)"}
    problem = dg.Heat(
        fields="a b", source_fields=uptake, diffusion=1e-3, initial_fields={"a": "x < 0.4"}, boundary=INSULATED
    )
    found = solve(problem, dg.box([4, 1]), time=dg.Time("auto", 2))
    assert found.integral(field="b") == pytest.approx(0.4, rel=1e-5) and found.integral(field="a") < 1e-6


def test_gompertz_growth_has_a_value_where_the_polynomials_undershoot():
    problem = dg.Heat(source="-u*log(u)", diffusion=1e-9, initial="exp(-30*x^2)", boundary=INSULATED)
    found = solve(problem, dg.box([8, 1]), degree=3, time=dg.Time(0.02, 0.4))
    assert found([0.2, 0.5]) == pytest.approx(np.exp(-1.2 * np.exp(-0.4)), rel=2e-3)


def test_a_condition_outside_a_species_domain_is_pointed_out():
    problem = dg.Diffusion(
        fields="a b", domains={"b": 2}, boundary={7: dg.Dirichlet(1), 5: dg.Dirichlet(2), **INSULATED}
    )
    (notice,) = solve(problem, halves(dg.box([2, 2]))).summary["notices"]
    assert "boundary[7] has no effect on b" in notice


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_each_island_of_a_species_floats_by_itself(solver):
    mesh = dg.tag_cells(dg.box([6, 4]), 2, lambda centres, _: np.abs(centres[0] - 0.5) > 1 / 6)
    held = {"fields": "a b", "domains": {"b": 2}, "boundary_fields": {"a": {"all": dg.Dirichlet(0)}}}
    found = solve(dg.Diffusion(**held, source_fields={"b": "(x < 0.5) * cos(pi*y)"}), mesh, degree=3, solver=solver)
    assert found([[0.1, 0], [0.9, 0]], "b") == pytest.approx([1 / np.pi**2, 0], abs=1e-4)
    assert "2 of 2 pieces are pure Neumann problems: the mean of b" in found.summary["notices"][0]
    with pytest.raises(dg.SolverError, match="nothing fixes the level"):
        solve(dg.Diffusion(**held, source_fields={"b": "a - b * (x < 0.5)"}), mesh, solver=solver)
