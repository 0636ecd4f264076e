"""Cases whose answer would hang on the last digits of coordinates or of the matrix."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import jittered, solve, write_case

ENDS = {7: dg.Dirichlet(1), 5: dg.Dirichlet(0)}
INSULATED = {"all": dg.Neumann(0)}


def moved(mesh, matrix=1.0, shift=0.0):
    return replace(mesh, points=np.dot(mesh.points, matrix) + shift)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("flux", "sides"),
    [
        ("x == 0.3", 1),
        ("x >= 0.3", 1),
        ("x <= 0", 1),
        ("x < 1e-16", 1),
        ("abs(x - 0.3) < 1e-15", 1),
        ("x == 0 or y == 0.3", 2),
        ("x > 0", -1),
        ("x < 0.3", -1),
        ("x != 0.3", -1),
        (lambda x: np.isin(x, [0.3]), 1),
    ],
)
def test_boundary_data_may_describe_the_boundary_itself(dimension, flux, sides):
    mesh = moved(jittered([3] * dimension), 0.3)
    u = solve(dg.Diffusion(reaction=1, boundary={"all": dg.Neumann(flux)}), mesh, degree=2)
    assert [u.integral(), u.flux()] == pytest.approx([sides % (2 * dimension) * 0.3 ** (dimension - 1)] * 2, rel=1e-9)


@pytest.mark.parametrize("shift", [0, 4e5])
@pytest.mark.parametrize(("sign", "sides"), [("==", 1), ("<=", 1), (">", 3), (">=", 4)])
def test_an_oblique_side_is_found_whole(tmp_path, sign, sides, shift):
    mesh, condition = moved(jittered([7, 7]), [[0.6, 0.8], [-0.8, 0.6]], shift), f"0.6*x + 0.8*y {sign} 1.4*{shift}"
    for lines in ([f"NEUM all {condition}"], [f"FACES 9 {condition}", "NEUM 9 1"]):
        u = dg.run(write_case(tmp_path, mesh, "REAC all 1", *lines), monitor=dg.Monitor())
        assert u.integral() == pytest.approx(sides, rel=1e-6)


def test_dirichlet_and_robin_data_on_one_side():
    lid = solve(dg.Diffusion(boundary={"all": dg.Dirichlet("y >= 1")}), dg.box([8, 8]), degree=3)
    assert lid.integral() == pytest.approx(0.25, rel=1e-6)  # the four rotations add up to 1
    cooled = solve(dg.Diffusion(source=1, boundary={"all": dg.Robin("2 * (x >= 1)", 0)}), dg.box([2, 2]), degree=2)
    assert cooled([0.2, 0.7]) == pytest.approx(1 - 0.2**2 / 2)


@pytest.mark.parametrize("wall", [dg.Dirichlet(), dg.Neumann(), dg.Robin(2)])
def test_data_from_an_exact_solution_are_its_limit_from_inside(wall):
    problem = dg.Diffusion(
        exact="where(x < 1, x*y, 7)", diffusion="where(y > 0, 2, 9)", reaction=1, boundary={"all": wall}
    )
    assert solve(problem, jittered([3, 3]), degree=2).errors["L2"] < 1e-8


@pytest.mark.parametrize("shift", [0, 5e6, 1e9])
def test_a_jump_on_faces_far_from_the_origin(shift):
    problem = dg.Diffusion(diffusion=f"where(x < {shift + 5}, 1, 1000)", boundary=ENDS)
    u = solve(problem, moved(dg.box([8, 8]), 10, shift), degree=2)
    assert u.flux(7) == pytest.approx(2 / 1.001, rel=1e-4)
    assert not [notice for notice in u.summary["notices"] if "jumps" in notice]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("weak", [1e-8, 1e-12, 1e-20])
@pytest.mark.parametrize("npoly", [None, 30])
def test_a_weak_reaction_or_wall_still_sets_the_level(solver, weak, npoly):
    mesh, options = jittered([9, 9]), {"degree": 3, "solver": solver, "npoly": npoly}
    decay = dg.Diffusion(reaction=f"{weak} * x", source=weak, boundary=INSULATED)
    leak = dg.Diffusion(source=weak, boundary={"all": dg.Robin(weak / 8, 0)})
    stirred = replace(decay, velocity=["x * (1 - x) * (1 - 2*y)", "y * (1 - y) * (2*x - 1)"])
    for problem in (decay, leak, stirred):
        assert solve(problem, mesh, **options)([[0.1, 0.2], [0.9, 0.6]]) == pytest.approx(2, rel=1e-7)


def test_a_weakly_held_solution_keeps_its_shape_when_degrees_adapt():
    problem = dg.Diffusion(exact="2 + x^2 * (3 - 2*x)", reaction=1e-6, boundary=INSULATED)
    assert solve(problem, jittered([9, 9]), adapt=dg.Adapt(4, tolerance=1e-7)).errors["L2"] < 1e-7


def with_inclusions(count, contrast, solver):
    def inside(centres, _):
        distances = np.abs(centres - 0.5)
        return (distances.max(axis=0) < 0.25) & (distances[1] > 0.1 * (count - 1))

    problem = dg.Diffusion(diffusion={1: 1, 2: contrast}, boundary=ENDS)
    return solve(problem, dg.tag_cells(dg.box([12, 12]), 2, inside), degree=2, solver=solver)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_perfect_conductor_takes_the_level_that_symmetry_gives(solver):
    u = with_inclusions(1, 1e14, solver)
    assert u([0.5, 0.3]) == pytest.approx(0.5, abs=1e-8)
    assert not [notice for notice in u.summary["notices"] if "Round-off" in notice]


def test_round_off_that_cannot_be_mended_is_reported():
    assert "Round-off may change u" in with_inclusions(2, 1e12, "iterative").summary["notices"][-1]
