from dataclasses import replace

import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from polydg_mpi.api.entry import _prepare
from polydg_mpi.api.preparation import Job
from polydg_mpi.drive.observers.degree_adaptivity import Adapter, two_means
from polydg_mpi.drive.transient import Transient
from polydg_mpi.mesh.distribute import partition_along_rays
from polydg_mpi.parallel import SERIAL
from polydg_mpi.problem.settings import Settings
from tests.cases import front, order, solve

STRIP = dg.voronoi(150, [-1, 0], [4, 0.25])


def transient(problem, mesh, **settings):
    job, monitor = Job(problem, lambda _: mesh, Settings(**settings), dg.Output()), dg.Monitor()
    job, part, model, requests, *_ = _prepare(job, monitor, thorough=False)
    return Transient(part, model, job.settings, requests, monitor)


def test_two_means_finds_the_clusters():
    assert two_means(SERIAL, np.array([0.0, 1, 2, 10, 12, 14])) == (1, 12)


def test_a_front_keeps_its_error_with_far_fewer_unknowns_and_the_indicator_tracks_it(tmp_path):
    problem, time = (
        dg.Monodomain(cell="cubic", diffusion=0.0081, exact=front(0.0081, 0)[0], source=0),
        dg.Time(0.004, 2),
    )
    uniform = solve(problem, STRIP, degree=4, time=time)
    adaptive = solve(problem, STRIP, time=time, adapt=dg.Adapt(4), output=dg.Output(tmp_path, every=1000))
    for norm in ("L2", "energy"):
        assert adaptive.errors[norm] == pytest.approx(uniform.errors[norm], rel=0.05)
    assert adaptive.summary["time"]["dofs_mean"] < 0.35 * uniform.summary["dofs"]
    last = pyvista.read(sorted(tmp_path.glob("frames/*"))[-1])
    large = last["error_H1"] > 1e-4 * last["error_H1"].max()
    assert np.corrcoef(np.log(last["indicator"][large]), np.log(last["error_H1"][large]))[0, 1] > 0.9
    history = np.loadtxt(tmp_path / "adaptivity.csv", delimiter=",", skiprows=1)
    assert (history[:, 4:] @ [3, 6, 10, 15] == history[:, 2]).all()


def test_a_slow_front_is_adapted_as_often_as_it_moves_and_not_as_often_as_it_steps(monkeypatch):
    times, adapt_degrees = [], Adapter.adapt_degrees
    monkeypatch.setattr(
        Adapter, "adapt_degrees", lambda self: (times.append(self.integrator.time), adapt_degrees(self))
    )
    problem = dg.Monodomain(cell="cubic", diffusion=0.0081, exact=front(0.0081, 0)[0], source=0)
    counts, errors = [], []
    for step in (0.004, 0.002):
        times.clear()
        errors.append(solve(problem, STRIP, time=dg.Time(step, 1), adapt=dg.Adapt(4)).errors["L2"])
        counts.append(len(times))
    assert counts[1] < 1.5 * counts[0] and counts[1] < 100 / 3
    assert errors == pytest.approx([solve(problem, STRIP, degree=4, time=dg.Time(0.004, 1)).errors["L2"]] * 2, rel=0.05)


def test_a_pulse_on_a_steep_background_is_followed():
    problem = dg.Heat(exact="1000 * x + exp(-100 * (x - t)**2)", diffusion=0.01, boundary={"all": dg.Dirichlet()})
    adaptive, uniform = (
        solve(problem, STRIP, time=dg.Time(0.005, 0.8), **o) for o in ({"adapt": dg.Adapt(4)}, {"degree": 4})
    )
    assert adaptive.errors["L2"] == pytest.approx(uniform.errors["L2"], rel=0.05)


def test_ranks_share_a_front_wherever_it_moves():
    numbers = np.arange(40 * 12).reshape(40, 12)
    pairs = np.hstack([[numbers[1:].ravel(), numbers[:-1].ravel()], [numbers[:, 1:].ravel(), numbers[:, :-1].ravel()]])
    edges, bands = np.hstack([pairs, pairs[::-1]]), [np.abs(numbers.ravel() // 12 - at) <= 1 for at in (5, 20, 35)]
    labels = partition_along_rays(edges, 1.0 + 30 * bands[0], bands[0], 2)
    for band in bands:
        assert np.bincount(labels[band]) == pytest.approx([18, 18], abs=3)
    # One element of the front is nearest to almost all others, and its ray cannot be cut.
    corner = np.isin(numbers.ravel(), [0, 1, 12, 13])
    assert partition_along_rays(edges, np.ones(480), corner, 2) is None


@pytest.mark.parametrize("kind", [dg.Monodomain, dg.Bidomain])
def test_a_late_wave_in_tissue_at_rest_is_caught(kind):
    conductivities = {"diffusion": 0.05} if kind is dg.Monodomain else {"intracellular": 0.1, "extracellular": 0.1}
    problem = kind(cell="cubic", source="300 * (x < -0.53) * (1 <= t < 1.5)", **conductivities)
    options = {"time": dg.Time(0.02, 5), "output": dg.Output(probes={"p": [0.3, 0.1]}, activation=-20)}
    uniform = solve(problem, STRIP, degree=4, **options).summary
    adaptive = solve(problem, STRIP, adapt=dg.Adapt(4), **options).summary
    assert adaptive["probes"]["p"]["activation"] == pytest.approx(uniform["probes"]["p"]["activation"], rel=1e-3)
    assert adaptive["time"]["dofs_mean"] < 0.45 * uniform["dofs"]


def test_heat_is_conserved_while_degrees_change():
    problem = dg.Heat(initial="exp(-80 * x*x)", diffusion=0.05, boundary={"all": dg.Neumann(0)})
    solution = solve(problem, STRIP, time=dg.Time(0.01, 0.5, scheme="bdf2"), adapt=dg.Adapt(4, every=2))
    start = solve(problem, STRIP, degree=4, time=dg.Time(1e-6, 1e-6))
    assert solution.summary["degree"]["min"] == 1
    assert solution.integral() == pytest.approx(start.integral(), rel=1e-12)


def test_a_change_of_degree_keeps_means_and_valid_states():
    initial = {"m": "x < 0.47", "h": "1 - (y < 0.3)", "k": "1e-3 + 8 * (x + y > 0.9)"}
    problem = dg.Monodomain(cell="barreto-cressman", initial="-60 + 10 * sin(9*x)", initial_fields=initial)
    run = transient(problem, dg.voronoi(30), time=dg.Time(1e-4, 1), adapt=dg.Adapt(4))
    run.advance()
    (population,), random = run.integrator.membranes.populations, np.random.default_rng(0)

    def means():
        return np.vstack([population.points.integrals(population.states), run.integrator.levels[0][0, :, 0]])

    before = means()
    for _ in range(6):
        run.integrator.change_degrees(np.clip(run.space.degrees + random.integers(-1, 2, 30), 1, 4))
        assert means() == pytest.approx(before, rel=1e-10, abs=1e-14)
        low, high = population.cell.bounds.T[:, :, None]
        assert (low <= population.states).all() and (population.states <= high).all()
    run.advance()
    run.integrator.check()


@pytest.mark.parametrize(("scheme", "expected"), [("cn", 2), ("bdf2", 2), ("bdf3", 3)])
def test_multistep_schemes_keep_their_order_when_degrees_change_at_every_step(scheme, expected):
    problem = dg.Monodomain(cell=dg.cell_model("fhn", k=0), chi=1, cm=1, boundary={"all": dg.Dirichlet()})
    problem = replace(problem, exact="(x + y) * sin(3*t + 1)", exact_fields={"w": "x * cos(2*t)"})
    errors, random = [], np.random.default_rng(0)
    for step in (0.02, 0.01):
        run = transient(problem, dg.voronoi(6), time=dg.Time(step, 0.6, scheme=scheme), adapt=dg.Adapt(3))
        for _ in range(run.integrator.span.steps):
            run.integrator.advance()
            run.integrator.change_degrees(random.integers(2, 4, 6))
        squares = run.simulation.errors("u", run.integrator.result(), run.integrator.time).square
        errors.append([np.sqrt(squares.sum()), run.integrator.state_errors()["w"]])
    assert order([2, 1], errors) == pytest.approx(expected, abs=0.25)
