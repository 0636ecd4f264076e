"""The estimate against independent references, and what a run says of it."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from drivers.accuracy_suite import CASES
from polydg_mpi.drive import memory_need as footprint
from tests.cases import solve

DECLINED = {"checkerboard": "does not converge", "curved-interface": "not joined"}
LONG = [name for name in CASES if name.startswith(("wall", "free")) and not name.endswith("2000-2")]


def estimated(*arguments, **options):
    return solve(*arguments, estimate=True, **options)


def notices(solution):
    return " ".join(solution.summary["notices"])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.verify] * (name in LONG)) for name in CASES if name not in DECLINED]
)
def test_the_estimate_is_within_a_factor_of_two_and_warns_above_five_percent(name):
    if not CASES[name].available:
        pytest.skip("needs ../shared/meshes/brain_gm_wm.vtu, a public file that is not part of this project")
    solution = CASES[name].solve()
    assert 0.5 < solution.estimate / CASES[name].true_error(solution) < 2
    assert ("Add the line ACCURACY 0.05, or" in notices(solution)) == (solution.estimate > 0.05)


@pytest.mark.parametrize("name", DECLINED)
def test_no_number_is_given_that_cannot_be_backed(name):
    solution = CASES[name].solve()
    assert solution.estimate is None
    assert DECLINED[name] in solution.summary["estimate"]["reason"] and DECLINED[name] in notices(solution)


@pytest.mark.parametrize("width", [1e-3, 1e-5])
@pytest.mark.parametrize("cells", [6, 60])
@pytest.mark.parametrize("kind", ["flow", "reaction"])
def test_a_layer_far_thinner_than_the_cells_is_counted(kind, cells, width):
    """u = 1 − exp((x − 1)/δ), whose layer the discrete solution all but ignores."""
    walls = {7: dg.Dirichlet(1), 5: dg.Dirichlet(0), "all": dg.Neumann(0)}
    terms = {"velocity": [1 / width, 0]} if kind == "flow" else {"reaction": width**-2, "source": width**-2}
    solution = estimated(dg.Diffusion(boundary=walls, **terms), dg.box([cells, cells]), degree=1)
    distances = np.geomspace(width / 100, 1, 2000)
    values = solution(np.stack(np.broadcast_arrays(1 - distances[:, None], np.linspace(0.013, 0.987, 23)), axis=-1))
    squares = ((values - 1 + np.exp(-distances / width)[:, None]) ** 2).mean(axis=1)
    assert 0.5 < solution.estimate / np.sqrt(np.diff(distances) @ (squares[1:] + squares[:-1]) / 2) < 2


def test_the_exact_solution_is_not_read():
    problem = dg.Diffusion(source="sin(9*x)", boundary={"all": dg.Dirichlet(0)})
    without, wrong = (estimated(p, dg.voronoi(12)) for p in (problem, replace(problem, exact="5 + x")))
    assert wrong.estimate == without.estimate


@pytest.mark.parametrize("exact", ["0", "7", "1 + x*y"])
@pytest.mark.parametrize("time", [None, dg.Time(0.1, 0.5)], ids=["steady", "heat"])
def test_an_exact_answer_raises_no_alarm(exact, time):
    problem = (dg.Heat if time else dg.Diffusion)(exact=exact)
    solution = estimated(problem, dg.box([4, 4]), npoly=5, degree=2, time=time)
    assert solution.estimate < 1e-10 and notices(solution) == ""


def test_a_loose_solver_shows_in_the_estimate():
    options = {"degree": 4, "solver": "iterative", "petsc_options": "-ksp_rtol 0.1"}
    solution = estimated(dg.Diffusion(exact="1 + x*y"), dg.box([8, 8]), **options)
    assert solution.estimate == pytest.approx(solution.errors["L2"] / np.sqrt(29 / 18), rel=0.1)


def test_a_flux_that_is_far_off_is_warned_of_though_u_is_not():
    solution = CASES["dirichlet-step"].solve()  # its flux is infinite
    assert solution.estimate < 0.05 and "fluxes may be far off" in notices(solution)


def test_the_warning_says_where_the_error_lies():
    problem = dg.Diffusion(source="exp(-900 * ((x - 0.8)^2 + (y - 0.3)^2))", reaction=3000)
    place = notices(estimated(problem, dg.box([10, 10]))).split("around (")[1].split(")")[0]
    assert [float(x) for x in place.split(",")] == pytest.approx([0.8, 0.3], abs=0.1)


@pytest.mark.parametrize("scheme", ["auto", "cn", "bdf1", "bdf2", "bdf3"])
@pytest.mark.parametrize("steps", [10, 400])
def test_the_error_of_the_step_is_told_from_that_in_space(scheme, steps):
    problem, time = dg.Heat(exact="(1 + x*y) * cos(3*t)", diffusion=0.1), dg.Time(1 / steps, 1, scheme=scheme)
    solution = estimated(problem, dg.box([2, 2]), degree=2, time=time)
    true, found = solution.errors["L2"] / np.sqrt(29 / 18) / abs(np.cos(3)), solution.summary["estimate"]
    assert found["time"] == pytest.approx(true, rel=0.3)
    assert found["relative"] == pytest.approx(true, rel=0.5)


def test_the_estimate_changes_nothing_else():
    options = {"degree": 2, "time": dg.Time(0.1, 0.5), "solver": "iterative"}
    problem = dg.Heat(source="x * t", diffusion="1 + t")
    with_it, without = (solve(problem, dg.voronoi(9), estimate=wanted, **options) for wanted in (True, False))
    assert without.estimate is None and "estimate" not in without.summary
    assert (with_it.summary["solver"], with_it.flux()) == (without.summary["solver"], without.flux())


@pytest.mark.parametrize(("exact", "name"), [(None, "error"), ("sin(5*x)", "error_estimate")])
def test_each_elements_estimate_is_written(tmp_path, exact, name):
    output = dg.Output(tmp_path, fields=["error"])
    solution = estimated(dg.Diffusion(source=None if exact else 1, exact=exact), dg.voronoi(10), output=output)
    cells = pyvista.read(tmp_path / "solution.vtu").cell_data
    shares = cells[name][np.unique(cells["element"], return_index=True)[1]]
    assert np.linalg.norm(shares) == pytest.approx(solution.estimate, rel=1e-5)


def test_without_memory_for_the_estimate_the_result_is_kept(monkeypatch):
    rooms = iter([2**40])
    monkeypatch.setattr(footprint, "available_bytes", lambda: next(rooms, 0))
    solution = estimated(dg.Diffusion(exact="x"), dg.box([3, 3]))
    assert solution.estimate is None and "memory" in notices(solution)
    assert solution([0.3, 0.6]) == pytest.approx(0.3)


def test_tissue_says_that_it_has_none():
    solution = estimated(dg.Monodomain(cell="cubic"), dg.box([2, 2]), time=dg.Time(0.1, 0.2))
    assert solution.estimate is None and "tissue" in solution.summary["estimate"]["reason"]
