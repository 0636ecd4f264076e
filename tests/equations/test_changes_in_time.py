"""Grounds, insulation and stability are judged at each time, not once."""

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import solve

FADING = "500 * max(0, 1 - t)"


@pytest.mark.parametrize("scheme", ["auto", "bdf2", "strang"])
@pytest.mark.parametrize(
    ("conductance", "potential"), [("100 * t", -2), ("100 * (t > 0.1)", -2), ("max(0, 1 - 9*t)", 0)]
)
def test_a_ground_that_comes_or_goes(scheme, conductance, potential):
    """Without a ground, the mean of phi_e is 0."""
    electrode = {"phi_e": {7: dg.Robin(conductance, f"-2 * {conductance}")}}
    problem = dg.Bidomain(cell="cubic", boundary_fields=electrode)
    solution = solve(problem, dg.box([3, 3]), degree=2, time=dg.Time(0.02, 0.2, scheme=scheme))
    assert [solution([0.9, 0.4], name) for name in ("u", "phi_e")] == pytest.approx([-85, potential], abs=1e-6)


@pytest.mark.parametrize("scheme", ["auto", "cn", "bdf2"])
@pytest.mark.parametrize(
    "data",
    [
        *({"boundary": {"all": dg.Robin(k, k)}} for k in (FADING, "500 * (t > 1)", "500 * (t < 0.05)")),
        {"reaction": FADING, "source": FADING, "boundary": {"all": dg.Neumann(0)}},
    ],
)
def test_a_contact_that_comes_or_goes_makes_no_heat(scheme, data):
    solution = solve(dg.Heat(initial=1, **data), dg.box([3, 3]), degree=2, time=dg.Time(0.1, 2, scheme=scheme))
    assert solution([0.4, 0.3]) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("data", [{"diffusion": "0.01 + t"}, {"diffusion": 0.01, "reaction": "900 * (t > 0.2)"}])
def test_an_explicit_step_that_becomes_unstable_is_refused(data):
    with pytest.raises(dg.SolverError, match=r"at t = 0\.\d+\. Try TIMESTEP"):
        solve(dg.Heat(initial="sin(pi*x) * sin(pi*y)", **data), dg.box([4, 4]), time=dg.Time(0.01, 0.5, theta=0))


@pytest.mark.parametrize("npoly", [None, 5])
@pytest.mark.parametrize("wall", [dg.Dirichlet(0), dg.Neumann(0)])
def test_a_closed_flow_without_diffusion_is_refused(npoly, wall):
    vortex = ["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"]
    with pytest.raises(dg.SolverError, match="nothing determines u"):
        solve(dg.Diffusion(diffusion=0, velocity=vortex, source=1, boundary={"all": wall}), dg.box([4, 4]), npoly=npoly)


def test_an_operators_coefficients_belong_to_one_time():
    space = dg.Discretisation(dg.box([3, 3]), degree=2, npoly=4)
    with pytest.warns(UserWarning, match="taken at t = 0"):
        operator = space.operator(diffusion="1 + t", boundary={"all": dg.Dirichlet("1 + t")})
    values = [space.evaluate(operator.solve(operator.boundary_load(time)), [0.4, 0.3]) for time in (0, 1)]
    assert np.array(values) == pytest.approx([1, 2])
