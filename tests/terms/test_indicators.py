"""The indicators of docs/adaptivity.md, through the estimate that a steady run with ADAPT reports."""

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import jittered, solve


def estimate(solution):
    return solution.summary["adaptivity"]["estimate"]


@pytest.mark.parametrize("npoly", [None, 4])
@pytest.mark.parametrize(
    "terms",
    [{}, {"velocity": "[1 + x, 2 - x]", "reaction": 3}, {"diffusion": "[[2 + x, y / 2], [y / 2, 1 + 3*x]]"}],
    ids=["plain", "flow", "tensor"],
)
def test_they_vanish_where_the_solution_is_exact(terms, npoly):
    walls = {"all": dg.Dirichlet(), 5: dg.Robin(2), 6: dg.Neumann()}
    problem = dg.Diffusion(exact="x*x - 3*x*y + y", boundary=walls, **terms)
    assert estimate(solve(problem, jittered([3, 3]), degree=2, npoly=npoly, adapt=dg.Adapt(2))) < 1e-9


def test_the_jump_term_is_the_penalised_jump_in_both_elements():
    problem = dg.Diffusion(source="exp(2*x) * y", reaction=1, boundary={"all": dg.Neumann(0)})
    mesh = dg.box([2, 1], upper=[2, 1], keep_cells=True)
    solution = solve(problem, mesh, penalty=10, adapt=dg.Adapt(1, indicator="jump"))
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    values = solution([[[x, y] for y in gauss] for x in (0.5, 0.75, 1.25, 1.5)])
    left, right = 2 * values[1] - values[0], 2 * values[2] - values[3]  # each side is linear
    assert estimate(solution) ** 2 == pytest.approx(2 * 10 / np.sqrt(2) * np.mean((left - right) ** 2), rel=1e-9)
