"""The wave's speed: its estimate, its warnings, and ACCURACY. Ten Tusscher's is 1.679 √σ, from an independent cable."""

import json

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.equations.tissue.cells.cable import plane_wave
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.multirate.sectors import _sectors
from polydg_mpi.equations.tissue.velocity.patch import BOXES, POLYTOPES, Patch
from polydg_mpi.equations.tissue.velocity.trial import speed_error, step_error
from polydg_mpi.mesh.gridding import cut_grid, is_grid
from polydg_mpi.monitor import Monitor
from polydg_mpi.terms.form import Method
from tests.support import polydg

ALONG, ACROSS = 0.133418, 0.017606
MEMBRANE = Membrane(dg.cell_model("ten-tusscher"), 140, 0.01)
DIFFUSIVITY = np.diag([ALONG, ACROSS]) / 1.4


def strip(mesh, stop, step=0.04, sigma=ACROSS, scheme="auto", output=None, **settings):
    """The true error of a wave along x, whose conductivity is sigma, and the summary."""
    length, width = mesh.bounds[1, :2]
    probes = {
        f"p{i}{j}": [x * length, width * (j + 0.4) / 3, *mesh.bounds[1, 2:] / 2]
        for i, x in enumerate((0.4, 0.85))
        for j in range(3)
    }
    diffusion = [sigma, *[ALONG] * (mesh.dimension - 1)]
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=diffusion, source="50 * (x < 1) * (t < 2)")
    time, output = dg.Time(step, stop, scheme=scheme), dg.Output(probes=probes, **output or {})
    found = dg.solve(problem, mesh, time=time, output=output, monitor=Monitor(), **settings).summary
    near, far = np.reshape([p["activation"] or np.nan for p in found["probes"].values()], (2, 3)).mean(axis=1)
    return 0.45 * length / (far - near) / (1.679 * np.sqrt(sigma)) - 1, found


def test_the_cable_has_the_known_speeds():
    assert MEMBRANE.wave.speed / np.sqrt(1.4) == pytest.approx(1.679, rel=2e-3)
    assert plane_wave(dg.cell_model("cubic"), 0.01).speed == pytest.approx(np.sqrt(1.4e-3 / 2) * 60.2, rel=2e-3)


@pytest.mark.parametrize(
    ("scheme", "step", "known"), [("cn", 0.1, -6.6), ("strang", 0.1, -2.1), ("godunov", 0.05, -10)]
)
def test_patches_have_the_errors_of_whole_runs_in_time(scheme, step, known):
    assert 100 * step_error(MEMBRANE, dg.Time(step, 1, scheme=scheme)) == pytest.approx(known, abs=0.3)


@pytest.mark.parametrize(("size", "degree", "squares", "polygons"), [(1, 2, -33, 86), (1, 3, -17, 87), (0.5, 4, 2, 25)])
def test_patches_have_the_errors_of_whole_runs_in_space(size, degree, squares, polygons):
    wave, time = (DIFFUSIVITY, np.array([0.0, 1.0]), degree, Method(), False), dg.Time(0.02, 1)
    aligned = speed_error(Patch.of_grid(size * np.eye(2), BOXES, *wave), MEMBRANE, time)
    irregular = speed_error(Patch.of_spread(size**2 / 12.4 * np.eye(2), POLYTOPES, *wave), MEMBRANE, time)
    assert 100 * aligned == pytest.approx(squares, abs=1)
    assert 100 * irregular == pytest.approx(polygons, rel=0.15)


def test_subscales_mend_a_fast_front_and_the_plain_form_is_warned_of():
    mesh = dg.voronoi(72, upper=[9, 2])
    plain, warned = strip(mesh, 32, degree=3, method="SIP")
    mended, found = strip(mesh, 40, degree=3)
    assert plain > 0.3 and abs(mended) < 0.06
    assert warned["estimate"]["velocity"] == pytest.approx(plain, abs=0.05)
    assert found["estimate"]["velocity"] == pytest.approx(mended, abs=0.02)
    assert any("too fast" in notice and "ACCURACY" in notice for notice in warned["notices"])


def test_a_long_step_is_named_as_the_cause():
    true, found = strip(dg.box([40, 1], upper=[8, 0.2], keep_cells=True), 15, 0.1, ALONG, degree=4)
    assert found["estimate"]["velocity"] == pytest.approx(true, abs=0.005) == pytest.approx(-0.066, abs=0.005)
    assert any("too slow: the step of 0.1 is too long" in notice for notice in found["notices"])


def test_a_round_wave_has_the_estimate_of_its_patches():
    """Nothing is plane here. A front on squares of 0.5 is 43% fast along the diagonal, and right along the axes."""
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=ACROSS, source="50 * (x < 1) * (y < 1) * (t < 2)")
    mesh, probes = dg.box([10, 10], upper=[5, 5], keep_cells=True), {"near": [2.1, 2.1], "far": [4.1, 4.1]}
    time, output = dg.Time(0.04, 24), dg.Output(probes=probes)
    found = dg.solve(problem, mesh, degree=3, method="SIP", time=time, output=output, monitor=Monitor()).summary
    near, far = (found["probes"][name]["activation"] for name in probes)
    true = 2 * np.sqrt(2) / (far - near) / (1.679 * np.sqrt(ACROSS)) - 1
    assert 0.5 < found["estimate"]["velocity"] / true < 2


def test_a_wave_that_dies_on_coarse_elements_is_told_from_one_that_is_blocked():
    def notices(cells, degree, cell):
        mesh = dg.tag_cells(dg.box([cells, 1], upper=[6, 0.3], keep_cells=True), 2, lambda centres, _: centres[0] > 3)
        problem = dg.Monodomain(cell=cell, diffusion=ACROSS, source="60 * (x < 1.5) * (t < 2)")
        found = dg.solve(problem, mesh, degree=degree, time=dg.Time(0.05, 90), monitor=Monitor()).summary
        return "".join(found["notices"])

    assert "dies for lack of resolution" in notices(4, 1, "cubic")
    assert "resolution" not in notices(40, 4, {1: "cubic", 2: dg.cell_model("cubic", thres=10)})


@pytest.mark.parametrize(
    "mesh",
    [dg.box([5, 1], upper=[5, 1], keep_cells=True), dg.box([5, 1], upper=[5, 1]), dg.voronoi(6, upper=[5, 1])],
    ids=["squares", "triangles", "polygons"],
)
def test_an_accuracy_is_met_from_any_coarse_mesh(mesh):
    true, found = strip(mesh, 21, None, accuracy=0.02)
    assert abs(true) < 0.02 and found["estimate"]["reached"] and found["elements"] > mesh.n_elements


def test_a_mesh_that_is_fine_enough_is_kept():
    mesh = dg.box([60, 1], upper=[6, 0.1], keep_cells=True)
    true, found = strip(mesh, 11, None, ALONG, accuracy=0.02)
    assert abs(true) < 0.02 and found["dofs"] == 60 * 6


def test_an_accuracy_beyond_the_memory_says_so():
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=ACROSS)
    mesh = dg.box([2, 2], upper=[4000, 4000], keep_cells=True)
    found = dg.solve(problem, mesh, time=dg.Time(stop=0.2), accuracy=0.05, monitor=Monitor()).summary["estimate"]
    assert not found["reached"] and "GB" in found["reason"] and "eikonal" in found["reason"]


def test_cells_without_a_wave_refuse_an_accuracy():
    with pytest.raises(dg.InputError, match="carry no wave"):
        dg.solve(dg.Monodomain(cell=dg.cell_model("cubic", a=0)), dg.box([2, 2]), time=dg.Time(stop=1), accuracy=0.05)


@pytest.mark.parametrize("cuts", [(2, 3), (1, 2, 3)])
def test_a_cut_grid_keeps_its_materials_and_sides(cuts):
    d = len(cuts)
    mesh = dg.tag_cells(
        dg.box([4, 2, 2][:d], upper=[2, 1, 3][:d], keep_cells=True), 2, lambda centres, _: centres[0] > 1
    )
    assert is_grid(mesh) and not is_grid(dg.box([2] * d)) and not is_grid(dg.voronoi(9, upper=[1] * d))
    problem = dg.Diffusion(
        diffusion={1: 1, 2: 3}, boundary={7: dg.Dirichlet(0), 5: dg.Neumann(3), "all": dg.Neumann(0)}
    )
    u = dg.solve(problem, cut_grid(mesh, cuts), estimate=False)
    assert u.summary["elements"] == mesh.n_cells * np.prod(cuts)
    assert u.summary["solution"]["max"] == pytest.approx(4)


@pytest.mark.parametrize(
    "mesh",
    [
        dg.voronoi(60, upper=[6, 1]),
        dg.box([14, 2], upper=[6, 1]),
        dg.box([12, 2, 1], upper=[6, 1, 0.5], keep_cells=True),
    ],
    ids=["polygons", "triangles", "boxes"],
)
def test_multirate_steps_follow_those_of_cn_with_fewer_unknowns(mesh):
    plain, quick = (strip(mesh, 14, sigma=ALONG, scheme=s, degree=3, estimate=False)[1] for s in ("cn", "multirate"))
    for name, probe in plain["probes"].items():
        assert quick["probes"][name]["activation"] == pytest.approx(probe["activation"], abs=0.02)
        assert quick["probes"][name]["value"] == pytest.approx(probe["value"], abs=0.5)
    assert quick["time"]["steps"] == 350 and quick["time"]["dofs_mean"] < 0.65 * plain["dofs"]


def test_multirate_steps_give_two_beats_as_a_cable_does():
    """S1 arrives at 8.23 ms and lasts 289.1 ms; S2 arrives at 353.1 ms."""
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=ALONG, source="50 * (x < 1) * (t < 2 or 340 < t < 342)")
    mesh, output = dg.box([24, 1], upper=[6, 0.2], keep_cells=True), dg.Output(probes={"far": [5, 0.1]})
    time = dg.Time(0.05, 356, scheme="multirate")
    first, second = dg.solve(problem, mesh, degree=3, time=time, output=output).summary["probes"]["far"]["beats"]
    assert (first["activation"], second["activation"]) == pytest.approx((8.23, 353.1), abs=0.15)
    assert first["apd"] == pytest.approx(289.1, abs=0.7)


def test_multirate_steps_refuse_what_they_cannot_take():
    time = dg.Time(0.05, 1, scheme="multirate")
    with pytest.raises(dg.InputError, match="not for the bidomain equations"):
        dg.solve(dg.Bidomain(cell="ten-tusscher"), dg.box([2, 2]), time=time)


@pytest.mark.parametrize(("dimension", "ranks"), [(2, 2), (2, 5), (3, 2), (3, 7)])
def test_sectors_share_every_front_evenly(dimension, ranks):
    places = np.random.default_rng(0).uniform(0, [20, 19, 8][:dimension], (20_000, dimension))
    radii = np.linalg.norm(places, axis=1)
    owners = _sectors(places, places[radii < 2], 1.0, ranks)
    for radius in range(7, 24, 2):
        counts = np.bincount(owners[np.abs(radii - radius) < 1], minlength=ranks)
        assert counts.max() < 1.15 * counts.mean()
    assert _sectors(places, places[(radii < 2) | (radii > 26)], 1.0, ranks) is None


@pytest.mark.parametrize("line", ["ACCURACY 0.05", "TIMESTEP 0.05\nDEGREE 3"])
def test_other_ranks_continue_a_run_to_the_same_result(tmp_path, line):
    polydg("mesh", "box", "sheet.vtu", "--cells", 12, 8, "--max", 6, 4, "--keep-cells", cwd=tmp_path)
    (tmp_path / "Poly.input").write_text(
        "PROBLEM monodomain\nGRIDFILE sheet.vtu\nCELL all ten-tusscher\nDIFF all [0.133418, 0.017606]\nSAVEOUT 0\n"
        f"SOURCE 50 * (x < 1.5) * (y < 1.5) * (t < 2)\nPROBE far [4.1, 2.1]\nSTOPTIME 8\nRESTART 4\n{line}\n"
    )
    polydg("run", "--out", "whole", cwd=tmp_path)
    polydg("run", "--set", "STOPTIME 4", cwd=tmp_path, ranks=2)
    polydg("run", "--restart", cwd=tmp_path, ranks=3)
    whole, continued = (json.loads((tmp_path / name / "summary.json").read_text()) for name in ("whole", "results"))
    assert continued["time"]["restarted_from"] == pytest.approx(4)
    assert continued["probes"]["far"]["activation"] == pytest.approx(whole["probes"]["far"]["activation"], abs=1e-4)
    assert continued["estimate"]["velocity"] == pytest.approx(whole["estimate"]["velocity"], abs=1e-4)
