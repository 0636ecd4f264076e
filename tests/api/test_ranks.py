"""Real ranks: the same answers on any number, and clean endings."""

import json

import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import halves, write_case
from tests.support import ROOT, polydg, python, summary

PROGRAM = """
import json
import numpy as np
import polydg_mpi as dg
from polydg_mpi.api import timed
from tests.cases import front, halves, jittered, solve, two_squares

def rebalance_twice(self, seconds):
    if self.comm.size > 1 and self.run.adapter and self.run.integrator.count in (13, 22):
        self.run = self.run.rebalanced()

timed.TimedRun._balance = rebalance_twice
cube, square, strip = halves(jittered([6, 6, 6])), jittered([8, 8]), dg.voronoi(80, [0, 0], [3, 1])
walls = {"all": dg.Dirichlet(), 5: dg.Robin(2), 6: dg.Neumann()}
full = dg.Diffusion(exact="exp(x*y + z)", diffusion={1: "1 + y", 2: "1 + y"}, velocity=[1, 2, 0], boundary=walls)
plain, many = dg.Diffusion(exact="exp(x*y)"), {"solver": "iterative", "tolerance": 1e-12}
neuron = dg.Monodomain(cell="barreto-cressman", diffusion=0.05, initial="-67 + 40 * exp(-9*x*x)")
bidomain = dg.Bidomain(cell="cubic", extracellular=[2, 1], source="90 * (x + y < 0.5)")
floating = dg.Diffusion(source="cos(pi*x)", boundary={"all": dg.Neumann()})
loose = dg.Diffusion(source="1e-12 * x", reaction={2: "1e-12 * (y < 0.3)"}, boundary={"all": dg.Neumann()})
heat = dg.Heat(exact="sin(x + t*y)")
runs = {
    "polyhedra": solve(full, cube, degree={1: 2, 2: 3}, npoly=40, **many),
    "tetrahedra": solve(plain, cube, degree=2, penalty=30, **many),
    "direct": solve(full, cube, npoly=30, method="NIP", solver="direct"),
    "idle ranks": solve(plain, square, degree=3, npoly=2, **many),
    "idle ranks, simplices": solve(plain, dg.box([1, 1]), degree=3, **many),
    "idle ranks, direct": solve(plain, square, degree=3, npoly=1),
    "idle in time": solve(neuron, square, npoly=1, time=dg.Time(0.01, 0.3), adapt=dg.Adapt(2), **many),
    "floating": solve(floating, two_squares(), degree=2, **many),
    "loose": solve(loose, two_squares(), degree=2, **many),
    "steady adaptivity": solve(plain, square, npoly=20, adapt=dg.Adapt(5, tolerance=1e-4), **many),
    "heat": solve(heat, square, degree=2, npoly=9, time=dg.Time(0.1, 1, scheme="bdf3"), **many),
    "bidomain": solve(bidomain, square, degree=2, time=dg.Time(0.05, 0.5), **many),
    "adaptive": solve(neuron, strip, time=dg.Time(0.01, 0.4), adapt=dg.Adapt(3, every=2), **many),
}
found = {}
for name, run in runs.items():
    summary, points = run.summary, np.random.default_rng(0).random((9, run.summary["dimension"]))
    flux = run.flux(7, "phi_e" if name == "bidomain" else "u")
    found[name] = [summary["dofs"], summary["h_max"], run.integral(1), flux, *run.errors.values(), *run(points)]
if dg.is_root():
    print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def on_one_rank():
    return json.loads(python("-c", PROGRAM, cwd=ROOT).stdout)


@pytest.mark.parametrize(("ranks", "engine"), [(2, "petsc"), (3, "petsc"), (4, "petsc"), (0, "scipy")])
def test_every_problem_has_one_answer(on_one_rank, ranks, engine):
    found = json.loads(python("-c", PROGRAM, ranks=ranks, cwd=ROOT, env={"POLYDG_ENGINE": engine}).stdout)
    for name, expected in on_one_rank.items():
        assert found[name] == pytest.approx(expected, rel=1e-7, abs=2e-8), name


@pytest.mark.verify
@pytest.mark.parametrize("ranks", [8, 16])
def test_many_ranks_have_that_answer_too(on_one_rank, ranks):
    found = json.loads(python("-c", PROGRAM, ranks=ranks, cwd=ROOT, timeout=900).stdout)
    for name, expected in on_one_rank.items():
        assert found[name] == pytest.approx(expected, rel=1e-7, abs=2e-8), name


def test_the_elements_do_not_depend_on_the_ranks(tmp_path):
    import pyvista

    write_case(tmp_path, halves(dg.box([10, 10, 10])), "NPOLY 50")
    labels = []
    for ranks in (1, 3):
        polydg("run", ranks=ranks, cwd=tmp_path)
        grid = pyvista.read(tmp_path / "results" / summary(tmp_path / "results")["files"]["solution"])
        assert len(set(grid["rank"])) == ranks
        labels.append(grid["element"][np.lexsort(grid.cell_centers().points.round(9).T)])
    assert np.array_equal(*labels)


@pytest.mark.parametrize(
    ("lines", "options", "status", "message"),
    [
        (["DIFF all where(x + y > 1.8, -1, 1)"], [], 2, "Poly.input:2: DIFF"),
        (["SOURCE sqrt(x + y - 0.2)"], [], 2, "not finite"),
        (["DIRI all log(1.9 - x - y)"], [], 2, "not finite"),
        (["DIRI 12"], [], 2, "tags are 4, 5, 6, 7"),
        (["SOLVER iterative"], ["-ksp_max_it", "2"], 3, "did not converge"),
        (
            ["PROBLEM monodomain", "CELL all cubic", "INITIAL 900 * (x + y > 1.8)", "TIMESTEP 1", "STOPTIME 9"],
            [],
            3,
            "blew up",
        ),
    ],
)
def test_a_fault_on_one_rank_gives_one_message(tmp_path, lines, options, status, message):
    write_case(tmp_path, dg.box([12, 12]), *lines)
    result = polydg("run", *options, ranks=3, cwd=tmp_path, status=status, timeout=120)
    assert result.stderr.count(message) == 1
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "results/summary.json").exists()


CHAINED = """
import numpy as np
import pytest
import polydg_mpi as dg
from polydg_mpi.launch import world
from tests.cases import jittered, solve

first = solve(dg.Diffusion(exact="x*y + x*x"), jittered([6, 6]), degree=2, npoly=7)
own = np.random.default_rng(world().rank).random((2 * world().rank, 2))
assert first(own) == pytest.approx(own[:, 0] * own.sum(axis=1))

def data(x, y):
    points = np.stack([x, y], axis=-1)
    return first(points) + first.gradient(points)[:, 1]

second = solve(dg.Diffusion(diffusion=0, reaction=1, source=data, exact="x*y + x*x + x"), dg.voronoi(11), degree=2)
assert second.errors["L2"] < 1e-10

space = dg.Discretisation(dg.box([5, 5]))
u = space.project("x")
for factor in (2, 4):
    u *= 2
    assert space.norm(space.project(lambda x, y: space.evaluate(u, np.stack([y, x], -1))), f"{factor} * y") < 1e-12

with pytest.raises(dg.InputError, match="needs all ranks"):
    space.project(lambda x: np.interp(x, [0, 1], [0, first.integral()]))
"""


def test_ranks_may_ask_for_their_own_points_and_a_solution_may_be_data():
    python("-c", CHAINED, ranks=3, cwd=ROOT, timeout=120)
