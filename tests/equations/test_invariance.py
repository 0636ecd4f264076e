"""Properties that need no reference: the answer is the same however the problem is written down."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polydg_mpi as dg
from polydg_mpi.mesh.agglomerate import agglomerate
from tests.cases import jittered, solve, write_case

few = settings(max_examples=6)
seeds, dimensions, joined, timed = st.integers(0, 10**6), st.sampled_from([2, 3]), st.booleans(), st.booleans()


def specimen(seed, d, agglomerated):
    """A mesh, (point, axis) points in it, a diffusion tensor and a velocity."""
    random, mesh = np.random.default_rng(seed), jittered([4, 4] if d == 2 else [2, 2, 2], seed)
    root = random.normal(size=(d, d))
    mesh = agglomerate(mesh, 5) if agglomerated else mesh
    return mesh, random.uniform(0.05, 0.95, (12, d)), root @ root.T + np.eye(d), random.normal(size=d)


def answer(mesh, points, in_time, a, b, c=1.0, f=1.0, g=0.5, k=2.0, duration=0.3):
    walls = {"all": dg.Dirichlet(g), 5: dg.Robin(k, 0), 6: dg.Neumann(0)}
    data = {"diffusion": a, "velocity": b, "reaction": c, "source": f, "boundary": walls}
    time = dg.Time(duration / 6, duration, scheme="bdf2") if in_time else None
    return solve((dg.Heat if in_time else dg.Diffusion)(**data), mesh, degree=2, time=time)(points)


def outwards(b):
    """A velocity that leaves through the sides with a flux condition, which are the upper ones in x and y."""
    return np.abs(b)


@few
@given(seeds, dimensions, joined, timed)
def test_renumbering(seed, d, agglomerated, in_time):
    mesh, points, a, b = specimen(seed, d, agglomerated)
    random = np.random.default_rng(seed)
    nodes, cells, elements = (random.permutation(n) for n in (len(mesh.points), mesh.n_cells, mesh.n_elements))
    other = replace(
        mesh,
        points=mesh.points[np.argsort(nodes)],
        simplices=nodes[mesh.simplices[cells]].astype(np.int32),
        tagged_facets=nodes[mesh.tagged_facets].astype(np.int32),
        elements=elements[mesh.elements[cells]],
    )
    first, second = (answer(m, points, in_time, a, outwards(b)) for m in (mesh, other))
    assert second == pytest.approx(first, abs=1e-9)


@few
@given(seeds, dimensions, joined, timed)
def test_rotation_reflection_and_shift(seed, d, agglomerated, in_time):
    mesh, points, a, b = specimen(seed, d, agglomerated)
    turn, b = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0], outwards(b)
    moved = answer(
        replace(mesh, points=mesh.points @ turn.T + 7), points @ turn.T + 7, in_time, turn @ a @ turn.T, turn @ b
    )
    assert moved == pytest.approx(answer(mesh, points, in_time, a, b), abs=1e-9)


@few
@given(seeds, dimensions, joined, timed, st.integers(-6, 6), st.integers(-6, 6), st.integers(-9, 9))
def test_a_change_of_units(seed, d, agglomerated, in_time, length, time, amount):
    mesh, points, a, b = specimen(seed, d, agglomerated)
    x, t, u, b = 10.0**length, 10.0**time, 10.0**amount, outwards(b)
    data = a * x**2 / t, b * x / t, 1 / t, u / t, 0.5 * u, 2 * x / t, 0.3 * t
    scaled = answer(replace(mesh, points=mesh.points * x), points * x, in_time, *data)
    assert scaled / u == pytest.approx(answer(mesh, points, in_time, a, b), abs=1e-9)


@few
@given(seeds, dimensions, joined, timed)
def test_sources_superpose(seed, d, agglomerated, in_time):
    mesh, points, a, b = specimen(seed, d, agglomerated)
    data = [("x * y^2", 0), ("x < 0.4", "y"), ("x * y^2 - 3 * (x < 0.4)", "-3 * y")]
    first, second, both = (answer(mesh, points, in_time, a, outwards(b), f=f, g=g) for f, g in data)
    assert both == pytest.approx(first - 3 * second, abs=1e-9)


@pytest.mark.parametrize("accuracy", [None, 0.003])
def test_a_case_file_and_a_program_agree(tmp_path, accuracy):
    mesh, source = jittered([10, 10]), "exp(-300 * ((x - 0.3)^2 + (y - 0.6)^2))"
    lines = "NPOLY 12", "DEGREE 2", f"SOURCE {source}", "DIFF all [1, 3]", "ROBI 5 2 y", "DIRI 7 0"
    written = dg.run(write_case(tmp_path, mesh, *lines, f"ACCURACY {accuracy}" * bool(accuracy)), monitor=dg.Monitor())
    problem = dg.Diffusion(
        source=lambda x, y: np.exp(-300 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)),
        diffusion=[1, 3],
        boundary={5: dg.Robin(2, "y"), 7: dg.Dirichlet(0)},
    )
    called = solve(problem, mesh, npoly=12, degree=2, accuracy=accuracy, estimate=True)
    assert (called.integral(), called.estimate) == pytest.approx((written.integral(), written.estimate), rel=1e-8)
