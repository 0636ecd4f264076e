import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.calculus import derivative, is_opaque
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.tracing import from_callable

_random = np.random.default_rng(0)
SAMPLES = dict(zip("xyz", _random.uniform(0, 1, (3, 7)))) | {"t": 0.5, "tag": np.ones(7)}
ELSEWHERE = dict(zip("xyz", _random.uniform(-1, 2, (3, 5, 4)))) | {"t": 1.5, "tag": np.full((5, 1), 2.0)}


def _in_place(x, y):
    value = x * 2
    alias = value
    value += y * (x > 1)
    return alias


def _masked(x, y):
    value = np.zeros(len(x))
    value[x > 1] = y[x > 1]
    return value


@pytest.mark.parametrize(
    ("function", "traced"),
    [
        (lambda x, y, z: np.exp(x * y * z), True),
        (lambda t, x: np.sin(x) ** 2 / (1 + t), True),
        (lambda x, y: np.where((x > 0.5) & ~(y > 0.5), np.maximum(x, y), -abs(y)), True),
        (lambda x, tag: np.float64(2) * np.arctan2(x, tag) + np.ones_like(x), True),
        (lambda x, y: (x > 0.5) + (y > 1), True),  # NumPy adds booleans as "or"
        (lambda x: 3.0, True),
        (lambda x, t: x if t < 1 else -x, False),
        (lambda x: np.interp(x, [0, 1], [2, 5]), False),
        (lambda x, t: x * np.isclose(t, 1.5), False),
        (_in_place, True),
        (_masked, False),
    ],
)
def test_a_function_keeps_its_values_away_from_the_samples(function, traced):
    expression = from_callable(function, SAMPLES, 3)
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    flat = [ELSEWHERE[name] if name == "t" else np.broadcast_to(ELSEWHERE[name], (5, 4)).ravel() for name in names]
    assert np.allclose(np.broadcast_to(evaluate(expression, ELSEWHERE), (5, 4)).ravel(), function(*flat))
    assert is_opaque(expression) != traced


@pytest.mark.parametrize("stack", [list, np.array])
def test_vectors(stack):
    first, second = from_callable(lambda x, y: stack([-y, x]), SAMPLES, 2)
    assert np.array_equal(evaluate(first, ELSEWHERE), -ELSEWHERE["y"])
    assert np.array_equal(evaluate(second, ELSEWHERE), ELSEWHERE["x"])


def test_an_opaque_function_is_differentiated_numerically():
    expression = from_callable(lambda x, y: np.sin(np.asarray(x)) * y, SAMPLES, 2)
    assert is_opaque(expression)
    curvature = evaluate(derivative(derivative(expression, "x"), "x"), ELSEWHERE)
    assert np.allclose(curvature, -np.sin(ELSEWHERE["x"]) * ELSEWHERE["y"], atol=1e-8)


def test_other_parameter_names_are_taken_in_order():
    expression = from_callable(lambda a, b, c, scale=2: scale * (a - b) * c, SAMPLES, 2)
    assert evaluate(expression, {"x": 3, "y": 1, "t": 5}) == 20
    with pytest.raises(InputError, match="Name its parameters"):
        from_callable(lambda point: point, SAMPLES, 3)


@pytest.mark.parametrize("function", [lambda x: 1 + x[0] ** 2 + 2 * x[1] ** 2, lambda x, y: y * x / x.mean()])
def test_a_function_that_mixes_the_points_is_refused(function):
    with pytest.raises(InputError, match="depends on the other points"):
        from_callable(function, SAMPLES, 2)


def test_noise_is_allowed():
    assert is_opaque(from_callable(lambda x: _random.normal(size=x.shape), SAMPLES, 2))
