"""Which tensors are accepted, and those of the bidomain that change in time."""

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import solve


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_negative_entry_is_told_from_round_off_in_any_unit(unit):
    def solved(*diagonal):
        return solve(dg.Diffusion(exact="x", diffusion=(unit * np.diag(diagonal)).tolist()), dg.box([1, 1, 1]))

    assert solved(1, 1, -1e-15).errors["L2"] < 1e-10
    with pytest.raises(dg.InputError, match="is negative"):
        solved(1, 1e-7, -1e-7)


@pytest.mark.parametrize("scheme", ["bdf2", "strang"])
def test_the_potentials_follow_one_conductivity_that_changes_while_the_other_stays(scheme):
    """Without a ground, σ_i (u + φ_e) + σ_e φ_e is constant in space."""
    problem = dg.Bidomain(cell="cubic", intracellular=0.1, extracellular="0.1 + 4*t", initial="-80 + 5 * cos(pi*x)")
    solution = solve(problem, dg.box([3, 3]), degree=2, time=dg.Time(0.05, 0.2, scheme=scheme))
    points = np.random.default_rng(0).random((9, 2))
    assert solution(points, "phi_e") == pytest.approx(-0.1 * (solution(points) - solution.integral()), abs=1e-8)
