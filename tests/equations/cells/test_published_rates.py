"""Rates that one beat or a short burst hardly feels, such as recovery and the uptake by glia."""

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import solve

POTENTIALS = [-90, -62, -21, 24]
# dy/dt at y = 0.3 and those potentials, by Myokit from the CellML repository's ten Tusscher model of 2006.
GATES = {
    "m": [-725.82, -2.5862, 10.286, 13.142],
    "h": [0.1381, -0.0061528, -0.50218, -1.702],
    "j": [0.010299, -0.0007468, -0.040797, -0.70434],
    "d": [-0.7915, -0.52322, -0.084705, 3.1038],
    "Xr1": [-0.010164, -0.00074905, 0.00047812, 0.028637],
    "Xr2": [0.36046, -0.029591, -0.083782, -0.10233],
    "Xs": [-0.0036976, -0.0033222, -0.00024703, 0.00058434],
    "f": [0.0035075, 0.003526, 0.00023149, -0.0017448],
    "f2": [0.0087684, 0.0085464, 0.00021663, 0.0019969],
    "s": [0.085871, 0.016484, 0.011331, -0.065899],
    "r": [-0.094672, -0.03722, -0.034866, 0.20313],
}


def rates(cell, potential, states, step):
    """Of these states in uniform tissue, from one short step."""
    problem = dg.Monodomain(cell=cell, initial=potential, initial_fields=states)
    solution = solve(problem, dg.box([1, 1]), time=dg.Time(step, step))
    return {name: float(solution([0.3, 0.6], name) - start) / step for name, start in states.items()}


@pytest.mark.parametrize(("column", "potential"), list(enumerate(POTENTIALS)))
def test_ten_tusschers_gates(column, potential):
    found = rates("ten-tusscher", potential, dict.fromkeys(GATES, 0.3), 1e-8)
    assert found == pytest.approx({name: values[column] for name, values in GATES.items()}, rel=1e-3)


@pytest.mark.parametrize(("potassium", "share"), [(18, 1 / 2), (18 - 2.5 * np.log(9), 1 / 10)])
def test_glia_and_the_bath_clear_potassium(potassium, share):
    cell = dg.cell_model("barreto-cressman", G_K=0, G_KL=0, G_AHP=0, rho=0, G_glia=60, eps=2, K_bath=4, tau=1000)
    expected = -(60 * share + 2 * (potassium - 4)) / 1000
    assert rates(cell, -67, {"k": potassium}, 1e-5)["k"] == pytest.approx(expected, rel=1e-5)
