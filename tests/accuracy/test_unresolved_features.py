"""What neither the run nor its first reference resolves, against closed forms."""

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import halves, solve


@pytest.mark.parametrize("width", [1e-4, 1e-5])
def test_a_layer_on_one_side_of_an_interface_is_counted(width):
    """u = 0 in the good conductor, and 1 − exp((½ − x)/δ) beyond it."""
    terms = {"diffusion": {1: 1, 2: width**2}, "reaction": {1: 0, 2: 1}, "source": {1: 0, 2: 1}}
    problem = dg.Diffusion(boundary={7: dg.Dirichlet(0), "all": dg.Neumann(0)}, **terms)
    solution = solve(problem, halves(dg.box([6, 6])), estimate=True)
    distances = np.geomspace(width / 100, 0.5, 2000)
    values = solution(np.stack(np.broadcast_arrays(0.5 + distances[:, None], np.linspace(0.013, 0.987, 23)), axis=-1))
    squares = ((values - 1 + np.exp(-distances / width)[:, None]) ** 2).mean(axis=1)
    assert 0.5 < solution.estimate / np.sqrt(np.diff(distances) @ (squares[1:] + squares[:-1])) < 2
