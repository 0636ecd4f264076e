"""SCHEME eikonal, against exact fronts, resolved runs and the full model."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.equations.tissue.eikonal.marching import Network
from polydg_mpi.io.images import Image
from polydg_mpi.io.plots.reading import read_frame, stored_frames
from polydg_mpi.io.voxels import voxel_mesh
from tests.support import polydg, shared, summary

ALONG, ACROSS = 0.133418, 0.017606
SPEED = 1.679  # of ten Tusscher's plane wave, over √σ
LAG = 1 / (1.4 * SPEED**2)
STRIP = dg.box([10, 2], upper=[20, 4])
PACED = dg.Monodomain(cell="ten-tusscher", diffusion=ALONG, source="50 * (x < 1.5) * (t < 2)")
CASE = """
PROBLEM monodomain
SCHEME eikonal
GRIDFILE mesh.vtu
DEGREE 2
CELL all ten-tusscher
FIBR all [1, 1]
DIFF all [0.133418, 0.017606]
SOURCE 50 * (hypot(x - 3, y - 1) < 1.5) * (t < 2)
TIMESTEP 0.5
STOPTIME 30
ECG lead [30, 2, 0]
PROBE near [6, 3]
PROBE far [12, 4]
OUTPUT apd Ca_i
"""


def run(problem, mesh, stop, points=(), step=None, folder=None, fields=(), **settings):
    output = dg.Output(folder, probes={f"p{n}": list(point) for n, point in enumerate(points)}, fields=fields)
    time = dg.Time(step or stop, stop, scheme="eikonal")
    return dg.solve(problem, mesh, time=time, output=output, monitor=dg.Monitor(), **settings)


def activations(solution):
    return np.array([probe["activation"] for probe in solution.summary["probes"].values()], float)


def notices(solution):
    return " ".join(notice for notice in solution.summary["notices"] if "zero flux" not in notice)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_plain_front_converges_to_the_ellipsoid(dimension):
    fibre = np.array([0.8, -0.6, 0.0])[:dimension]
    metric, errors = 7.5 * np.eye(dimension) - 6.5 * np.outer(fibre, fibre), []
    for cells in (12, 24):
        mesh = dg.box([cells] * dimension, [-1] * dimension, [1] * dimension)
        first, second = np.transpose([*combinations(range(dimension + 1), 2)])
        edges = mesh.points[mesh.simplices[:, first]] - mesh.points[mesh.simplices[:, second]]
        exact = np.sqrt(np.einsum("na,ab,nb->n", mesh.points, metric, mesh.points))
        network = Network(mesh.simplices, np.einsum("sea,ab,seb->se", edges, metric, edges))
        times = network.arrivals(np.where(exact < 0.7, exact, np.inf), np.zeros(len(exact)))
        assert (times >= exact - 1e-12).all()
        errors.append(np.abs(times - exact).mean())
    assert errors[1] < 0.65 * errors[0] and errors[1] < 0.03 * exact.mean()


def voxels():
    return voxel_mesh(Image(np.ones((20, 2, 2), np.uint8), np.eye(4), "mm", "a rod"), 1.0, "", dg.Monitor())


@pytest.mark.parametrize(
    "mesh",
    [lambda: STRIP, lambda: dg.voronoi(20, upper=[20, 2]), lambda: dg.box([7, 1, 1], None, [20, 2, 2], True), voxels],
    ids=["triangles", "polygons", "hexahedra", "voxels"],
)
def test_a_plane_wave_has_the_cables_speed(mesh):
    points = np.array([[0.5, 1, 1], [8, 1, 1], [18, 1, 1]])[:, : (mesh := mesh()).dimension]
    stimulated, near, far = activations(run(PACED, mesh, 40, points))
    assert stimulated == pytest.approx(1.23, abs=0.05)
    assert 10 / (far - near) == pytest.approx(SPEED * ALONG**0.5, rel=0.003)


def test_a_curved_front_is_an_ellipse_that_lags():
    """In lengths that are times, dr/dt = 1 − τ/r with τ = D/speed² (Keener, SIAM J. Appl. Math. 46, 1986)."""
    speeds = SPEED * np.sqrt([ALONG, ACROSS])
    source = f"50 * (hypot((0.8*x + 0.6*y) / {speeds[0]}, (0.8*y - 0.6*x) / {speeds[1]}) < 4) * (t < 2)"
    problem = replace(PACED, diffusion=[ALONG, ACROSS], fibres=[0.8, 0.6], source=source)
    turns = np.linspace(0, np.pi, 5)
    rays = np.column_stack([np.cos(turns), np.sin(turns)]) * speeds @ [[0.8, 0.6], [-0.6, 0.8]]
    found = run(problem, dg.box([12, 12], [-20, -20], [20, 20]), 40, [*(10 * rays), *(30 * rays)])
    inner, outer = activations(found).reshape(2, -1)
    assert outer - inner == pytest.approx([20 + LAG * np.log(3)] * 5, rel=0.01)
    assert abs(found.summary["time"]["eikonal"]["change"]) < 0.01


def test_the_niederer_slab_is_crossed_as_when_resolved():
    size = np.array([20, 7, 3])
    points = size * np.array([*((x, y, z) for z in (0, 1) for x in (0, 1) for y in (0, 1)), (0.5, 0.5, 0.5)])
    source = "50 * (x < 1.5 and y < 1.5 and z < 1.5 and t < 2)"
    problem = replace(PACED, diffusion=[ALONG, ACROSS, ACROSS], source=source)
    found = activations(run(problem, dg.box(size.tolist(), upper=size, keep_cells=True), 45, points))
    assert found == pytest.approx([1.23, 26.43, 31.70, 41.25, 8.25, 27.73, 32.74, 42.82, 19.49], rel=0.05)


def test_a_beat_stays_in_range_and_is_mapped(tmp_path):
    found = run(PACED, STRIP, 350, [[10, 2]], 7, tmp_path, ["apd"], degree=3)
    frames = [read_frame(frame.path) for frame in stored_frames(tmp_path / "solution.pvd")]
    shown = np.hstack([found.traces["p0"], *(frame.point_data["u"] for frame in frames)])
    assert shown.min() > -86.5 and 15 < shown.max() < 55
    maps, x = frames[-1].point_data, frames[-1].points[:, 0]
    assert maps["apd"] == pytest.approx(289, rel=0.01)
    assert np.polyfit(x[x > 3], maps["activation"][x > 3], 1)[0] == pytest.approx(1 / SPEED / ALONG**0.5, rel=0.003)
    assert np.isnan(frames[1].point_data["activation"][x > 8]).all()


def test_the_ecg_is_that_of_the_full_model():
    problem = replace(PACED, electrodes={"lead": [15, 0.25, 0]})
    full = dg.solve(
        problem, dg.box([50, 1], None, [10, 0.5], True), degree=3, time=dg.Time(0.025, 9), monitor=dg.Monitor()
    )
    fast = run(problem, dg.box([10, 2], upper=[10, 0.5]), 9, step=0.025, degree=2)
    assert fast.traces["lead.ecg"][120:].mean() == pytest.approx(full.traces["lead.ecg"][120:].mean(), rel=0.1)


def test_sites_fire_at_their_own_times():
    source = "50 * (x < 1.5) * (t < 2) + 50 * (x > 18.5) * (t > 5 and t < 7) + 2 * (abs(x - 10) < 1) * (t < 2)"
    left, right, middle = activations(run(replace(PACED, source=source), STRIP, 40, [[4, 1], [16, 1], [10, 1]]))
    assert right - left == pytest.approx(5, abs=0.02)
    assert middle - left == pytest.approx(6 / SPEED / ALONG**0.5, rel=0.01)


def test_only_recovered_tissue_fires_again():
    source = "50 * (x < 1.5) * (t < 2 or (t > 200 and t < 202) or (t > 350 and t < 352))"
    found = run(replace(PACED, source=source), STRIP, 660, [[15, 1]])
    first, second = found.summary["probes"]["p0"]["beats"]
    assert second["activation"] - first["activation"] == pytest.approx(350, abs=0.25)  # a premature upstroke is slower
    assert 180 < second["apd"] < first["apd"] - 20
    assert "t = 200 captures nothing: the tissue there is still refractory" in notices(found)


def test_a_premature_wave_is_blocked_by_refractory_tissue():
    slow = replace(PACED, diffusion=ACROSS, source="50 * (x < 1.5) * (t < 2) + 50 * (x < 12) * (t > 325 and t < 327)")
    found = run(slow, STRIP, 450, [[0.5, 1], [15, 1]])
    assert [len(probe["beats"]) for probe in found.summary["probes"].values()] == [2, 2]
    assert "meets refractory tissue" in notices(found)
    for first, second in (probe["beats"] for probe in found.summary["probes"].values()):
        assert second["activation"] > first["repolarisation"] - 0.01


def test_a_wave_goes_round_a_scar():
    mesh = dg.tag_cells(dg.box([20, 10], upper=[20, 10]), 2, lambda c, _: (abs(c[0] - 9) < 1) & (c[1] < 8))
    problem = replace(PACED, cell={1: "ten-tusscher", 2: "none"}, diffusion={1: ALONG, 2: 0})
    found = run(problem, mesh, 60, [[10, 9], [10.5, 1], [9, 4]])
    beside, behind, inside = activations(found)
    straight = np.hypot(0.5, 7) / SPEED / ALONG**0.5  # from the scar's corner, round which the front curls
    assert behind - beside == pytest.approx(straight + LAG * np.log(straight / LAG), rel=0.05)
    assert np.isnan(inside) and not notices(found)
    assert "Add DIFF 2 0" in notices(run(replace(problem, diffusion=ALONG), mesh, 1))


def test_what_starts_no_wave_is_noticed():
    assert "fires no resting cell" in notices(run(replace(PACED, source="5 * (x < 1.5) * (t < 2)"), STRIP, 5))
    assert "there is none" in notices(run(replace(PACED, source=None), STRIP, 5))
    restless = replace(PACED, cell=dg.cell_model("barreto-cressman", K_bath=8), diffusion=0.01)
    assert "would fire by themselves" in notices(run(restless, STRIP, 60))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source": "50 * exp(-t) * (x < 1)"}, "changes gradually"),
        ({"source": "50 * (x < t)"}, "or moves"),
        ({"source": "50 * (x < 1)"}, "stays on"),
        ({"initial": "where(x < 1, 0, -85)"}, "one number in each material"),
        ({"boundary": {"all": dg.Dirichlet(-85)}}, "no boundary condition"),
        ({"diffusion": "0.1 + t"}, "changes in time"),
        ({"diffusion": 1e-4, "source": "50 * (x < 2) * (t < 2) + 50 * (x > 18) * (abs(t - 300) < 1)"}, "collide"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, words):
    with pytest.raises(dg.InputError, match=words):
        run(replace(PACED, **changes), STRIP, 310)


def test_bidomain_and_adaptivity_are_refused():
    with pytest.raises(dg.InputError, match="is for PROBLEM monodomain"):
        run(dg.Bidomain(cell="ten-tusscher"), STRIP, 1)
    with pytest.raises(dg.InputError, match="takes no ADAPT"):
        run(PACED, STRIP, 1, adapt=dg.Adapt(2))


def test_ranks_and_a_restart_change_nothing(tmp_path):
    dg.write_mesh(dg.voronoi(30, upper=[12, 4]), tmp_path / "mesh.vtu")
    (case := tmp_path / "case.input").write_text(CASE)
    whole = dg.run(case, out=tmp_path / "one", monitor=dg.Monitor())
    dg.run(case, "STOPTIME 8", "RESTART 8", out=tmp_path / "two", monitor=dg.Monitor())
    assert "Reaction–eikonal" in polydg("run", case, "--out", tmp_path / "two", "--restart", ranks=2).stdout
    traces = np.loadtxt(tmp_path / "two/probes.csv", delimiter=",", skiprows=1)
    assert traces == pytest.approx(np.transpose([*whole.traces.values()]), rel=1e-7, abs=1e-9)
    for name, probe in summary(tmp_path / "two")["probes"].items():
        assert probe["activation"] == pytest.approx(whole.summary["probes"][name]["activation"], rel=1e-10)


@pytest.mark.verify
def test_human_ventricles_are_activated_in_time(tmp_path):
    case, lines = shared("faults/heart/human-ventricle/case.input"), ["SCHEME eikonal", "TIMESTEP 1"]
    fibres = ["FIBR all [0, 1, 0]", f"DIFF all [{ALONG}, {ACROSS}]", "STOPTIME 30"]
    plain, across = (dg.run(case, *lines, *more, out=tmp_path, monitor=dg.Monitor()).summary for more in ([], fibres))
    assert plain["probes"]["wall"]["activation"] == pytest.approx(10.2, rel=0.05)
    assert 23.6 < across["probes"]["wall"]["activation"] < 27
    assert plain["solution"]["min"] > -86 and plain["solution"]["max"] < 55
