"""One operation at a time, since in a sum the slack of one term hides the fault of another."""

import numpy as np
import pytest

from polydg_mpi.expressions.bounds import affine_parts, enclose
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import parse

SMOOTH = ["x + y", "x - y", "x * y", "x / (y + 4)", "x^2", "x^5", "x^6", "x^7", "(x - 4)^-3", "abs(x)^1.5", "2^x"]
SMOOTH += ["sin(x)", "cos(x)", "cosh(x)", "erfc(x)", "acos(x / 4)", "min(x, y)", "max(x, y)", "atan2(y, x + 4)"]
STEPS = ["x < y", "x <= y", "x > y", "x >= y", "x == y", "x != y", "floor(x)", "ceil(x)", "sign(x)"]


@pytest.mark.parametrize("text", SMOOTH + STEPS)
def test_the_bounds_of_one_operation_are_its_range(text):
    """Corners and samples lie on a binary grid, so that equality occurs."""
    random, expression = np.random.default_rng(0), parse(text)
    low, sizes = random.integers(-8, 5, (2, 200)) / 4, random.choice([0, 0.5, 1, 2], (2, 200))
    least, most = enclose([expression], dict(zip("xy", zip(low, low + sizes))))[expression]
    x, y = low[:, None] + sizes[:, None] * np.linspace(0, 1, 33)[:, None]
    values = np.asarray(evaluate(expression, {"x": x[:, None], "y": y[None]}), float)
    for excess in (values.min(axis=(0, 1)) - least, most - values.max(axis=(0, 1))):
        assert -1e-9 < excess.min() <= excess.max() < 1e-3


@pytest.mark.parametrize(
    ("text", "affine"),
    [("x + 2*y - z/3 - t", True), ("x * sin(t) + y", True), ("x * y", False), ("1 / x", False), ("x + tag", False)],
)
def test_what_is_affine_in_position_is_known(text, affine):
    assert (parse(text) in affine_parts((parse(text),))) == affine
