import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.parse import MAX_LENGTH, MAX_NESTING, leaves, parse, parse_tensor

AT = {"x": 0.3, "y": -1.5, "z": 2.0, "t": 0.25, "tag": 2}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("8 - 2 - 1", 5),
        ("8 / 2 / 2", 2),
        ("-z**2", -4),
        ("z^3^2", 512),
        ("z**-1 * 3", 1.5),
        ("1.d-3 + 2D1 + .5 + 5. + 1E+2", 125.501),
        ("SIN(Pi/2) * X", 0.3),
        ("0 < x < 0.2", 0),
        ("y < x <= 0.3 < z", 1),
        ("x > 0 and y > 0 or tag == 2", 1),
        ("not x > 1 and t != 0", 1),
        ("z and z", 1),
        ("z or y", 1),
        ("where(y > 0, log(y), 7)", 7),
        ("min(x, y, z) + max(x, y)", -1.2),
        ("y % 1 + mod(7, z)", 1.5),
        ("atan2(y, x)", math.atan2(-1.5, 0.3)),
        ("hypot(y, z) + log10(100) + log2(z) + ln(1)", 5.5),
        ("heaviside(y) + heaviside(x) + sign(y) + floor(y) + ceil(x) + abs(y)", 0.5),
        ("erf(x) + 2*erfc(x)", 2 - math.erf(0.3)),
    ],
)
def test_value(text, value):
    assert evaluate(parse(text), AT) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("name", "sin cos tan sinh cosh tanh asin acos atan asinh atanh exp log sqrt".split())  # noqa: SIM905
def test_functions_are_those_of_math(name):
    assert evaluate(parse(f"{name}(x)"), AT) == pytest.approx(getattr(math, name)(0.3), rel=1e-14)


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "z", "0.0", "1.0", "2.5", "x**2", "z**-y", "y**3"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{} / z".format, inner),
        st.builds("({})".format, inner),
        st.builds("-{}".format, inner),
    ),
)


@given(ARITHMETIC)
def test_precedence_is_that_of_python(text):
    assert evaluate(parse(text), AT) == pytest.approx(eval(text, dict(AT)), rel=1e-12, abs=1e-12)


@given(st.lists(st.sampled_from([*"xt019.,+-*/^()[]<=! e'_", "**", "sin", "max(", " and ", "not "])).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        tensor = parse_tensor(text)
    except InputError as error:
        assert str(error).startswith("in '")
    else:
        assert all(np.shape(evaluate(leaf, AT)) == () for leaf in leaves(tensor))


def test_tensors_keep_their_nesting():
    rows = parse_tensor("[[1, x], [x, 2*z]]")
    assert [[evaluate(entry, AT) for entry in row] for row in rows] == [[1, 0.3], [0.3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5", "decimal comma, write 0.5"),
        ("sin(0,5)", "decimal comma"),
        ("[0,5, 1]", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("2 x", "an operator"),
        ("(x + 1", r"expected '\)', but found the end"),
        ("x +", "found the end"),
        ("sine(x)", "Did you mean 'sin'"),
        ("x²", r"x\^2"),
        ("where(x, 1)", "takes 3 arguments, not 2"),
        ("9**9**9", "not finite"),
        ("1/0 + x", "not finite"),
        ("1/0 > x", "not finite"),
        ("1e999", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("__import__('os')", "unknown"),
        ("x.real", "an operator"),
        ("x[0]", "an operator"),
        ("lambda: 0", "unknown"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, f"more than {MAX_NESTING} deep", id="parentheses"),
        pytest.param("[" * 5000, f"more than {MAX_NESTING} deep", id="brackets"),
        pytest.param("-" * 5000 + "x", f"more than {MAX_NESTING} deep", id="signs"),
        pytest.param("x+" * MAX_LENGTH + "x", f"limit of {MAX_LENGTH}", id="length"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        parse_tensor(text)


def test_a_constant_branch_that_is_not_taken_may_be_infinite():
    assert evaluate(parse("where(eps > 0, 1/eps, x)", {"eps": parse("0")}), AT) == 0.3


def test_formulas_just_within_the_limits_work():
    terms = MAX_LENGTH // 2
    assert evaluate(parse("10" + "+z" * (terms - 1)), AT) == 10 + 2 * (terms - 1)
    assert evaluate(parse("abs(" * (MAX_NESTING - 1) + "y" + ")" * (MAX_NESTING - 1)), AT) == 1.5
