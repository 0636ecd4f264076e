import numpy as np
import pytest

from polydg_mpi.expressions.calculus import derivative, level_sets, separate
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import FUNCTIONS, parse
from polydg_mpi.expressions.tree import substitute

AT = dict(zip("xyzt", np.random.default_rng(0).uniform(0.1, 0.9, (4, 200))))
_ARGUMENTS = dict.fromkeys(["atan2", "arctan2", "hypot", "pow", "min", "max", "minimum", "maximum"], "x*y, x^2")
_ARGUMENTS |= {"mod": "3*x + y, 1 + x/9", "where": "y < 0.5, x^2, -x", "acosh": "2 + x*y", "arccosh": "2 + x*y"}


def _difference(expression, name, step=1e-6):
    ahead, behind = (evaluate(expression, AT | {name: AT[name] + shift}) for shift in (step, -step))
    return (ahead - behind) / (2 * step)


@pytest.mark.parametrize(
    "text",
    [f"{name}({_ARGUMENTS.get(name, 'x*y')})" for name in sorted(FUNCTIONS)]
    + ["x / (1 + x*y)", "2^x - x^x", "(x - 2)^3 * (x - 1)^5", "(x - 2)^4", "x * (y < 0.5)", "y*z"],
)
def test_first_and_second_derivatives_match_differences(text):
    expression = parse(text)
    for _ in range(2):
        slope = derivative(expression, "x")
        assert np.allclose(evaluate(slope, AT), _difference(expression, "x"), rtol=1e-6, atol=1e-7)
        expression = slope


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("0", 0),
        ("x*y", 1),
        ("sin(t)", 1),
        ("sin(x) * exp(-t) * y / (1 + t)", 1),
        ("x*t - y*t + z", 2),
        ("(x + t)^2", 3),
        ("5 * (x < 0.5 and t < 0.5)", 1),
        ("x < 0.5 or t < 0.5", 3),
        ("where(x < 0.5 and t < 0.5, y*t, 2)", 3),
        ("where(t < 0.5, x, y)", 2),
        ("sin(6 * (x - 2*t) + 1)", 2),
        ("exp(y) * cos(t^2 - t - x*y)", 2),
    ],
)
def test_time_is_split_from_space(text, terms):
    expression = parse(text)
    split = separate(expression)
    assert len(split) <= terms
    assert all(g.variables <= {"t"} and "t" not in f.variables for g, f in split.items())
    assert np.allclose(sum(evaluate(g, AT) * evaluate(f, AT) for g, f in split.items()), evaluate(expression, AT))


@pytest.mark.parametrize("text", ["sin(x * t)", "exp(-(x - t)^2)", "x < t", "1 / (x + t)", "max(x, t)"])
def test_what_moves_is_not_split(text):
    assert separate(parse(text)) is None


def test_level_sets_are_the_jumps_in_space_and_their_kinks():
    kink, jump = level_sets(parse("(abs(x - 0.5) < 0.25) * (t < 1) * abs(y)"))
    assert evaluate(kink, {"x": 0.5}) == 0
    assert evaluate(jump, {"x": np.array([0.25, 0.5, 0.75])}).tolist() == [0, -0.25, 0]


def test_substitution_folds_what_becomes_constant():
    expression = substitute(parse("where(tag == 2, x, y) + t"), {"tag": 2, "t": parse("x")})
    assert expression.variables == {"x"}
    assert evaluate(expression, {"x": 3.0}) == 6
