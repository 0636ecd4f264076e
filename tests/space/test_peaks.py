"""Data that are narrower than a cell or a step, against their exact integrals and widths."""

from math import atan, gamma, pi, sqrt

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.expressions.bounds import enclose
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.parse import parse
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.parallel import SERIAL
from polydg_mpi.space import peaks
from polydg_mpi.space.peaks import has_peaks, is_resolved
from polydg_mpi.space.pulses import resolving_step
from polydg_mpi.space.sampling import cells_for, facets_for
from tests.cases import jittered

R2, R3 = "((x - 0.43)^2 + (y - 0.58)^2)", "((x - 0.43)^2 + (y - 0.58)^2 + (z - 0.37)^2)"
PULSE = "(t - 0.43)^2 / (2 * 0.005^2)"
PLACES = np.array([[0.0, 1.0, 0.0, 1.0, 0.2], [0.0, 0.0, 1.0, 1.0, 0.9]])


def field(text):
    return Field({1: formula_array(parse(text))}, {1: "the datum"})


def box(dimension, cells=4):
    return distribute(SERIAL, jittered([cells] * dimension))


def integral(datum, chunks):
    return sum(patches.integrals(datum(patches)).sum() for patches in chunks)


@pytest.mark.parametrize(
    "text",
    [
        "x * x - y^3 + x / y + x^-2 + abs(x)^1.5 + 2^y",
        "sin(3 * x) * cos(5 * y) + tan(x) + cosh(y) - erfc(x)",
        "atan2(y, x) + mod(x, 0.7) + floor(y) + min(x, y) + acos(x / 4)",
        "where(x < y, exp(x), -sqrt(abs(y))) + (x != y) + (x == 1) + log(x^2)",
    ],
)
def test_bounds_hold_all_values(text):
    random, expression = np.random.default_rng(0), parse(text)
    low, sizes = random.uniform(-2, 2, (2, 500)), random.uniform(0, 1, (2, 500)) ** 3
    least, most = enclose([expression], dict(zip("xy", zip(low, low + sizes))))[expression]
    values = evaluate(expression, dict(zip("xy", low[:, None] + sizes[:, None] * random.random((2, 50, 500)))))
    assert ((least - 1e-9 <= values) & (values <= most + 1e-9)).all()
    assert np.isfinite(most - least).mean() > 0.7


@pytest.mark.parametrize(
    ("dimension", "text", "exact", "tolerance"),
    [
        (2, f"exp(-{R2} / 0.004^2)", pi * 0.004**2, 1e-4),
        (2, f"exp(-{R2} / 1e-12)", pi * 1e-12, 1e-4),
        (2, f"exp(-{R2} / 0.004^2 - 30)", pi * 0.004**2 * np.exp(-30), 1e-4),
        (2, f"2^(-{R2} / 0.004^2)", pi * 0.004**2 / np.log(2), 1e-4),
        (2, "exp(-(x - 0.43)^2 / 1e-8) * exp(-(y - 0.58)^2 / 1e-8)", pi * 1e-8, 1e-4),
        (2, f"(x < 0.43) * exp(-{R2} / 0.004^2)", pi * 0.004**2 / 2, 1e-4),
        (2, "exp(-(mod(x, 0.5) - 0.2)^2 / 0.004^2)", 2 * sqrt(pi) * 0.004, 1e-4),
        (2, f"exp(-sqrt({R2}) / 0.002)", 2 * pi * 0.002**2, 1e-3),
        (2, f"1 / (1 + {R2} / 1e-6)^3", pi * 1e-6 / 2, 1e-4),
        (2, "1 / (1e-6 + (x - 0.43)^2)", 1e3 * (atan(430) + atan(570)), 1e-4),
        (2, f"1 / (1 + exp(({R2} - 1e-4) / 2e-5))", pi * 2e-5 * np.log(1 + np.exp(5)), 1e-4),
        (2, f"max(0, 1 - {R2} / 1e-4)", pi * 1e-4 / 2, 2e-3),
        (2, "atan((x - 0.5) * 1e4) + 1", 1, 1e-5),
        (2, "sin(40 * pi * x)^2", 0.5, 1e-5),
        (2, "sin(pi * x)^2000", np.prod(1 - 1 / np.arange(2, 2001, 2)), 1e-4),
        (2, "1 / sqrt(x^2 + y^2)", 2 * np.arcsinh(1), 1e-3),
        (3, f"exp(-{R3} / 0.004^2)", (pi * 0.004**2) ** 1.5, 1e-4),
        (3, f"exp(-({R3} / 0.01^2)^2)", pi * 0.01**3 * gamma(0.75), 1e-3),
        (3, "1 / cosh((x - 0.43) / 1e-4)^2", 2e-4, 1e-3),
        (3, "tanh((x - 0.43) / 1e-4)", 0.14, 1e-5),
        (3, "exp((x - 1) / 1e-4)", 1e-4, 1e-4),
    ],
)
def test_sharp_data_have_their_integral(dimension, text, exact, tolerance):
    part, datum = box(dimension, 6 - dimension), field(text)
    assert integral(datum, cells_for(datum, 0.0, part, 6)) == pytest.approx(exact, rel=tolerance, abs=0)
    assert has_peaks(datum, 0.0, part, 6)
    assert is_resolved(datum, 0.0, part, 6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_narrow_flux_has_its_integral_but_the_diffusion_keeps_its_points(dimension):
    part, datum = box(dimension), field("exp(-((x - 0.43)^2 + y^2" + " + (z - 0.3)^2" * (dimension - 2) + ") / 1e-6)")
    chunks = facets_for([datum], 0.0, part, 6, part.boundary_facets)
    assert integral(datum, chunks) == pytest.approx((pi * 1e-6) ** ((dimension - 1) / 2), rel=1e-4)
    assert is_resolved(datum, 0.0, part, 6, part.boundary_facets)
    tensor = datum.map(lambda a: [[a] * dimension] * dimension)
    assert all(p.shapes is not None for p in facets_for([tensor], 0.0, part, 6, part.boundary_facets))


def test_pieces_keep_their_order_and_polynomials_whatever_the_chunks():
    part, datum = box(2), field(f"exp(-{R2} / 1e-5) + tanh((x + y - 1.2) / 1e-3)")
    few, many = (list(cells_for(datum, 0.0, part, 4, most=most)) for most in (1000, 3))
    assert np.array_equal(*(np.concatenate([p.corners for p in chunks], axis=1) for chunks in (few, many)))
    assert (np.diff(np.concatenate([p.tiles for p in few])) >= 0).all()
    assert integral(field("x^3 * y"), few) == pytest.approx(1 / 8, rel=1e-13)
    assert all(p.are_whole for p in cells_for(datum, 0.0, part, 0))


@pytest.mark.parametrize("text", ["exp(x * y * z)", "sin(pi * x) * cos(pi * y)", "1 / (1 + x)", "max(x, 1e-12)", "x^5"])
def test_resolved_data_are_left_alone(text):
    part, datum = box(3, 6), field(text)
    assert all(p.are_whole for p in cells_for(datum, 0.0, part, 4))
    assert not has_peaks(datum, 0.0, part, 4)


def test_only_what_matters_is_unresolved_at_the_limit(monkeypatch):
    monkeypatch.setattr(peaks, "_MAX_PIECES", 10_000)
    part, front = box(2), f"(sqrt({R2}) - 0.3) / 1e-7"
    assert is_resolved(field(f"tanh({front})"), 0.0, part, 4)
    assert not is_resolved(field(f"1 - tanh({front})^2"), 0.0, part, 4)
    assert not is_resolved(field(f"exp(-({front})^2)"), 0.0, part, 4)
    assert not is_resolved(field("sin(1e5 * x * y)"), 0.0, part, 4)


def test_a_narrow_source_gives_its_total():
    problem = dg.Diffusion(source=f"exp(-{R2} / 0.004^2) / (pi * 0.004^2)", reaction=1, boundary={"all": dg.Neumann(0)})
    assert dg.solve(problem, dg.box([4, 4]), monitor=dg.Monitor()).integral() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "halvings"),
    [
        (f"exp(-{PULSE})", 6),
        (f"exp(-{PULSE}) * exp(-{R2} / 1e-6)", 6),
        (f"exp(-{PULSE} - {R2} / 1e-6)", 6),
        (f"exp(-{PULSE} - sqrt({R2}) / 1e-4)", 6),
        ("exp(-(mod(t, 0.5) - 0.43)^2 / (2 * 0.005^2))", 6),
        ("exp(-((x - 0.4 - 0.1 * t)^2 + (y - 0.5)^2) / (2 * 0.0005^2))", 6),
        ("exp(-((x - 0.5 - 0.1 * cos(t))^2 + (y - 0.5 - 0.1 * sin(t))^2) / (2 * 0.0005^2))", 6),
        ("tanh((x - 0.4 - 0.1 * t) / 0.0005)", 6),
        ("1 / (1 + (t - 0.43)^2 / 0.007^2)", 6),
        ("max(0, 1 - abs(t - 0.43) / 0.01)", 4),
        ("sin(2 * pi * t)", 0),
        ("sin(16 * pi * t - x)", 3),
        ("exp(-100 * t)", 4),
        ("exp(-t) * x + t^2 + sqrt(t) + max(t, 1e-12)", 0),
        ("exp(-(t - 2)^2 / 1e-4)", 0),
        (f"exp(-(t - 2)^2 / 1e-4 - {R2} / 1e-6)", 0),
        ("t > 0.42 and t < 0.44", 0),
        ("exp(-(t - 0.43)^2 / 1e-20)", 20),
    ],
)
def test_the_step_resolves_what_changes_in_time(text, halvings):
    assert resolving_step([field(text)], PLACES, 0.0, 1.0, 0.1) == 0.1 / 2**halvings


@pytest.mark.parametrize(
    ("text", "halvings"),
    [
        ("t > 0.42 and t < 0.44", 2),
        ("x * (abs(t - 0.43) < 0.01)", 2),
        ("t > 0.38 and t < 0.44", 0),
        ("t > 0.4 and t < 0.5", 1),
        ("t - x > 0.42 and t - x < 0.44", 2),
        ("mod(t, 0.5) > 0.42 and mod(t, 0.5) < 0.44", 2),
        ("t < 0.43", 0),
    ],
)
def test_a_level_lies_within_each_switched_pulse(text, halvings):
    assert resolving_step([field(text)], PLACES, 0.0, 1.0, 0.1, switches=True) == 0.1 / 2**halvings


def test_one_pulse_is_found_among_a_million_steps():
    datum = field(f"sin(t - x) + exp(-(t - 76543.21)^2 / (2 * 0.005^2) - {R2} / 1e-6)")
    assert resolving_step([datum], PLACES, 0.0, 1e5, 0.1, switches=True) == 0.1 / 64
