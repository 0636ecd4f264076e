"""ACCURACY spends no steps or elements that the error does not call for."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import solve


def test_a_step_that_just_falls_short_is_halved_once():
    problem, mesh = dg.Heat(exact="(1 + x*y) * cos(3*t)", diffusion=0.1), dg.box([2, 2])
    options = {"degree": 2, "time": dg.Time(0.05, 1)}
    error = solve(problem, mesh, **options).errors["L2"] / np.sqrt(29 / 18) / abs(np.cos(3))
    assert solve(problem, mesh, accuracy=0.8 * error, **options).summary["time"]["steps"] == 40


@pytest.mark.parametrize("diffusion", [dg.CellArray("a"), "1 + 0.01 * (x + y < 0.83)"])
def test_elements_are_not_cut_at_jumps_of_a_percent(diffusion):
    mesh = dg.box([12, 12])
    mesh = replace(mesh, cell_data={"a": np.random.default_rng(0).uniform(1, 1.01, mesh.n_cells)})
    problem = dg.Diffusion(diffusion=diffusion, source="sin(pi*x) * sin(pi*y)")
    found = solve(problem, mesh, npoly=8, degree=2, accuracy=0.01).summary
    assert found["estimate"]["reached"] and len(found["estimate"]["passes"]) > 1
    assert found["elements"] < mesh.n_cells / 4
