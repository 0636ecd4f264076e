"""Errors that a plain comparison with a finer run does not show, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

import polydg_mpi as dg
from tests.cases import solve

ACROSS = {7: dg.Dirichlet(0), 5: dg.Dirichlet(1), "all": dg.Neumann(0)}
X = (np.arange(4000) + 0.5) / 4000


def true_error(solution, values):
    """Where the solution depends on x alone."""
    computed = solution(np.stack(np.broadcast_arrays(X[:, None], [0.13, 0.52, 0.77]), axis=-1))
    return np.sqrt(((computed - values[:, None]) ** 2).mean() / (values**2).mean())


def assert_judged(problem, mesh, values, accuracy, **options):
    plain = solve(problem, mesh, estimate=True, **options)
    assert 0.5 < plain.estimate / true_error(plain, values) < 2
    refined = solve(problem, mesh, accuracy=accuracy, **options)
    assert refined.summary["estimate"]["reached"] and true_error(refined, values) < 1.25 * accuracy


@pytest.mark.parametrize(
    ("diffusion", "resistance"),
    [
        ("where(0.503 < x < 0.505, 1e-3, 1)", lambda x: x + 999 * (x.clip(0.503, 0.505) - 0.503)),
        ("where(x < 0.5037, 1, 1000)", lambda x: np.minimum(x, 0.5037) + (x - 0.5037).clip(0) / 1000),
    ],
)
@pytest.mark.parametrize(("cells", "npoly"), [(10, None), (40, 30)])
def test_a_diffusion_that_jumps_inside_cells(diffusion, resistance, cells, npoly):
    problem = dg.Diffusion(diffusion=diffusion, boundary=ACROSS)
    values = resistance(X) / resistance(np.ones(1))
    assert_judged(problem, dg.box([cells, cells]), values, 1e-3, npoly=npoly, degree=2)


def test_a_thin_smooth_barrier():
    problem = dg.Diffusion(diffusion="1 / (1 + 1000 * exp(-((x - 0.532) / 0.0002)^2))", boundary=ACROSS)
    resistance = X + 0.1 * np.sqrt(np.pi) * (1 + erf((X - 0.532) / 0.0002))
    solution = solve(problem, dg.box([10, 10]), estimate=True, degree=2)
    assert 0.5 < solution.estimate / true_error(solution, resistance / (1 + 0.2 * np.sqrt(np.pi))) < 2


def test_layers_of_a_cell_array_inside_agglomerates():
    mesh, layers = dg.box([30, 30]), 10 ** np.random.default_rng(0).uniform(-2, 2, 30)
    mesh = replace(mesh, cell_data={"a": layers[(30 * mesh.points[mesh.simplices][..., 0].mean(axis=1)).astype(int)]})
    resistance = np.append(0, np.cumsum(1 / layers))
    values = np.interp(X, np.linspace(0, 1, 31), resistance / resistance[-1])
    assert_judged(dg.Diffusion(diffusion=dg.CellArray("a"), boundary=ACROSS), mesh, values, 0.01, npoly=20, degree=2)


def test_a_wall_that_the_diffusion_does_not_reach_is_named():
    solution = solve(dg.Diffusion(diffusion="sqrt(x)", boundary=ACROSS), dg.box([6, 6]), estimate=True)
    assert solution.estimate is None and "0 on a Dirichlet boundary" in solution.summary["estimate"]["reason"]


@pytest.mark.parametrize("scheme", ["auto", "bdf2"])
def test_a_wave_that_the_step_does_not_resolve(scheme):
    wave = "1 + 0.3 * sin(80*pi*x) * exp(-((x - 0.2) / 0.07)^2)"
    problem = dg.Heat(diffusion=0, velocity=[1, 0], boundary={7: dg.Dirichlet(1)}, initial=wave)
    solution = solve(problem, dg.box([200, 1]), degree=3, time=dg.Time(0.005, 0.6, scheme=scheme), estimate=True)
    values = 1 + 0.3 * np.sin(80 * np.pi * X) * np.exp(-(((X - 0.8) / 0.07) ** 2))
    assert 0.5 < solution.estimate / true_error(solution, values) < 2


@pytest.mark.parametrize("scheme", ["auto", "bdf2"])
def test_a_pulse_on_a_wall_between_two_levels(scheme):
    walls = {7: dg.Dirichlet("0.042 < t < 0.044"), 5: dg.Dirichlet(0), "all": dg.Neumann(0)}
    k = np.pi * np.arange(1, 20)[:, None]
    values = (2 / k * np.sin(k * X) * (np.exp(-(k**2) * 0.056) - np.exp(-(k**2) * 0.058))).sum(axis=0)
    time = dg.Time(0.00625, 0.1, scheme=scheme)
    assert_judged(
        dg.Heat(boundary=walls), dg.box([10, 1]), values, 1e-3 if scheme == "auto" else 0.05, degree=3, time=time
    )


def test_a_long_decay_gets_steps_and_not_elements():
    problem = dg.Heat(initial="sin(pi*x)", boundary={7: dg.Dirichlet(0), 5: dg.Dirichlet(0), "all": dg.Neumann(0)})
    solution = solve(problem, dg.box([5, 1]), time=dg.Time(stop=4), accuracy=0.01, degree=3)
    assert true_error(solution, np.exp(-4 * np.pi**2) * np.sin(np.pi * X)) < 0.0125
    assert solution.summary["elements"] < 50


def test_a_singular_point_in_a_large_mesh_is_followed():
    problem = dg.Diffusion(diffusion="where((x < 0.5) == (y < 0.5), 1, 1e4)", boundary=ACROSS)
    assert solve(problem, dg.box([60, 60]), degree=2, estimate=True).estimate is None


def test_a_solution_too_small_to_square_gets_no_number():
    assert solve(dg.Diffusion(source=1e-170), dg.box([2, 2]), estimate=True).estimate is None
