from types import SimpleNamespace

import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.parse import parse_tensor

X = np.array([[0.0, 1.0], [2.0, 3.0], [4.0, 5.0]])
SAMPLES = SimpleNamespace(materials=np.array([1, 2, 1]), variable={"x": X}.get)


def _field(first, second):
    formulas = {1: formula_array(parse_tensor(first)), 2: formula_array(parse_tensor(second))}
    return Field(formulas, {1: "a.input:1: DIFF", 2: "a.input:2: DIFF"})


def test_each_material_has_its_own_formula():
    values = _field("[x, t]", "[-x, 7]")(SAMPLES, time=0.5)
    assert values.tolist() == [[[0, 1], [-2, -3], [4, 5]], [[0.5, 0.5], [7, 7], [0.5, 0.5]]]


def test_constants_take_one_point_for_each_simplex():
    assert _field("2", "3").map(lambda a, b: a * b, _field("t", "1"))(SAMPLES, 4.0).tolist() == [[8], [3], [8]]


def test_a_value_that_is_not_finite_is_traced_to_its_line_and_place():
    with pytest.raises(InputError, match=r"a\.input:2: DIFF is not finite at x = 3 in material 2"):
        _field("x", "1 / (x - 3)")(SAMPLES)
