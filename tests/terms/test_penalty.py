"""The computed penalty of docs/methods.md, where its trace constant is known in closed form."""

import numpy as np
import pytest

import polydg_mpi as dg


@pytest.mark.parametrize("side", [1, 0.01])
@pytest.mark.parametrize(("dimension", "degree", "constant"), [(2, 1, 4), (2, 2, 8), (3, 1, 6), (3, 2, 10)])
def test_on_a_square_or_a_cube(dimension, degree, constant, side):
    """C = ‖v‖²_∂K / ‖v‖²_K for v = 1 at degree 1, and for v = x − ½ at degree 2. A constant feels only the penalty."""
    mesh = dg.box([1] * dimension, upper=[side] * dimension, keep_cells=True)
    space = dg.Discretisation(mesh, degree=degree, method="SIP")
    one, surface = space.project(1), 2 * dimension * side ** (dimension - 1)
    energy = np.vdot(one, space.operator(diffusion=7, boundary={"all": dg.Dirichlet(0)}) @ one)
    assert energy / surface == pytest.approx(1.5 * constant / side * 7, rel=1e-10)
