"""Elastic waves against exact solutions, their energy, and the limit of the explicit step."""

import re

import numpy as np
import pytest
from scipy.integrate import quad

import polydg_mpi as dg
from tests.cases import halves, solve
from tests.support import shared

ROCK = dg.Material(vp=2, vs=1, rho=1)
PULSE = "exp(-60 * ((x - 0.4)^2 + (y - 0.55)^2))"


def wavelet(t, frequency=1.0):
    square = (np.pi * frequency * (t - 1.2 / frequency)) ** 2
    return (1 - 2 * square) * np.exp(-square)


def strip(length, count):
    return dg.box([count, 1], upper=(length, length / count), keep_cells=True)


def order_errors(dimension, degree):
    """The L2 errors on two meshes, of a damped wave that every kind of boundary meets."""
    exact = {2: "[sin(x + 2*y), cos(2*x - y)]", 3: "[sin(x + 2*y - z), cos(2*x - y + z), exp(x*y/2 - z)]"}[dimension]
    exact = re.sub(r"(sin|cos|exp)", r"cos(1 + t) * \1", exact)
    boundary = {"all": dg.Neumann(), 7: dg.Dirichlet(), 4: dg.Roller(), 5: dg.Absorbing()}
    problem = dg.Waves(material=dg.Material(lambda_=5, mu=1, rho="2 + x"), damping=0.3, exact=exact, boundary=boundary)
    meshes = (
        [dg.voronoi(count) for count in (20, 80)]
        if dimension == 2
        else [dg.box([n] * 3, keep_cells=True) for n in (2, 4)]
    )
    return [solve(problem, mesh, degree=degree, time=dg.Time(2e-4, 0.1)).errors["L2"] for mesh in meshes]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_orders_in_space_are_optimal(dimension, degree):
    assert np.log2(np.divide(*order_errors(dimension, degree))) > degree + 0.7


@pytest.mark.parametrize("ratio", [1, 30])
@pytest.mark.parametrize(("scheme", "step"), [("leapfrog", 0.004), ("newmark", 0.05)])
def test_the_steps_are_of_second_order(scheme, step, ratio):
    boundary = {"all": dg.Neumann(), 7: dg.Dirichlet(), 5: dg.Absorbing()}
    problem = dg.Waves(
        material=dg.Material(lambda_=ratio, mu=1, rho=2),
        damping="x",
        exact="[sin(3*t) * x, cos(2*t) * (x - y)]",
        boundary=boundary,
    )
    runs = [solve(problem, dg.voronoi(4), time=dg.Time(step / k, 0.8, scheme=scheme), estimate=True) for k in (1, 2)]
    assert np.log2(runs[0].errors["L2"] / runs[1].errors["L2"]) == pytest.approx(2, abs=0.15)
    size = np.sqrt(np.sin(2.4) ** 2 / 3 + np.cos(1.6) ** 2 / 6)
    assert 0.5 < runs[1].estimate * size / runs[1].errors["L2"] < 2


@pytest.mark.parametrize("material", [ROCK, dg.Material(lambda_=50, mu="1 + x", rho="1 + y")])
@pytest.mark.parametrize("scheme", ["leapfrog", "newmark"])
def test_a_closed_body_keeps_its_energy(scheme, material):
    problem = dg.Waves(
        material=material,
        initial=[PULSE, 0],
        initial_fields={"velocity": [0, PULSE]},
        boundary={7: dg.Dirichlet(), 4: dg.Roller()},
    )
    limit = solve(problem, dg.voronoi(10), degree=2, time=dg.Time(stop=0.01)).summary["time"]["stable_step"]
    step = limit * (0.97 if scheme == "leapfrog" else 10)
    time = solve(problem, dg.voronoi(10), degree=2, time=dg.Time(step, 10_000 * step, scheme=scheme)).summary["time"]
    assert time["steps"] == 10_000
    assert time["energy"]["end"] == pytest.approx(time["energy"]["start"], rel=1e-8)


def test_the_energy_is_that_of_the_body():
    problem = dg.Waves(
        material=dg.Material(lambda_=7, mu=1, rho=3), initial="[x, 0]", initial_fields={"velocity": [0, 2]}
    )
    energy = solve(problem, dg.voronoi(6), time=dg.Time(1e-5, 1e-4)).summary["time"]["energy"]
    assert energy["start"] == pytest.approx((7 + 2) / 2 + 3 * 4 / 2, rel=1e-5)


@pytest.mark.parametrize("scheme", ["leapfrog", "newmark"])
def test_a_wave_that_meets_an_absorbing_boundary_head_on_leaves(scheme):
    pulse = "exp(-16 * (x - 1.5)^2)"
    problem = dg.Waves(
        material=ROCK,
        initial=[pulse, 0],
        initial_fields={"velocity": [f"64 * (x - 1.5) * {pulse}", 0]},
        boundary={"all": dg.Roller(), 5: dg.Absorbing()},
    )
    run = solve(
        problem, dg.voronoi(60, (0, 0), (3, 0.5)), degree=4, time=dg.Time(0.002, 1.5, scheme=scheme), estimate=True
    )
    assert run.summary["solution"]["max"] < 1e-3
    assert 0.5 < run.summary["estimate"]["at"] < 1 and run.estimate < 0.01


@pytest.mark.parametrize(("vp", "speed"), [(3**0.5, 0.919402), (2, 0.932526)])
def test_rayleighs_wave_has_its_speed(vp, speed):
    """The modes of a surface between two rollers are standing Rayleigh waves. The start is only near one."""
    problem = dg.Waves(
        material=dg.Material(vp=vp, vs=1, rho=1),
        initial="[-sin(pi*x) * (exp(2.7*y) - 0.6*exp(1.2*y)), cos(pi*x) * (0.85*exp(2.7*y) - 1.47*exp(1.2*y))]",
        boundary={7: dg.Roller(), 5: dg.Roller(), 4: dg.Absorbing()},
    )
    output = dg.Output(probes={"top": [0, 0]})
    run = solve(problem, dg.voronoi(30, (0, -6), (1, 0)), degree=3, time=dg.Time(0.005, 20), output=output)
    times, heights = run.traces["time"], run.traces["top.u_y"]
    crossings = times[:-1][(heights[:-1] * heights[1:] < 0) & (times[:-1] > 4)]
    assert 1 / np.polyfit(np.arange(len(crossings)), crossings, 1)[0] == pytest.approx(speed, rel=0.002)


def stokes(point, time):
    """u_x of the force wavelet · [1, 0, 0] at the origin."""
    r = np.linalg.norm(point)
    g, near = (point[0] / r) ** 2, quad(lambda delay: delay * wavelet(time - delay), r / 2, r)[0]
    return ((3 * g - 1) * near / r**3 + g * wavelet(time - r / 2) / (4 * r) - (g - 1) * wavelet(time - r) / r) / (
        4 * np.pi
    )


def test_a_point_force_gives_stokes_solution():
    """A quarter of the space, between two planes of symmetry, takes a quarter of the force."""
    assert [stokes([1, 0, 0], 1.7), stokes([0, 1, 0], 2.2)] == pytest.approx([0.019264, 0.074201], rel=1e-4)
    source = dg.PointSource(at=[0, 0, 0], force=[0.25, 0, 0], history=dg.ricker(1))
    problem = dg.Waves(
        material=ROCK, point_sources={"shot": source}, boundary={"all": dg.Absorbing(), 4: dg.Roller(), 3: dg.Roller()}
    )
    mesh = dg.box([15, 8, 8], (-2.2, 0, 0), (2.2, 2.2, 2.2), keep_cells=True)
    output = dg.Output(probes={"along": [1, 0, 0], "across": [0, 1, 0]})
    run = solve(problem, mesh, degree=4, time=dg.Time(stop=2.2), output=output)
    assert np.interp(1.7, run.traces["time"], run.traces["along.u_x"]) == pytest.approx(0.019264, rel=0.01)
    assert run.traces["across.u_x"][-1] == pytest.approx(0.074201, rel=0.01)


def test_a_moment_is_a_pair_of_couples():
    history, (x, y), arm = dg.ricker(2), (0.43, 0.56), 1e-5
    moment = {"m": dg.PointSource(at=[x, y], moment=[[3, 1], [1, 0]], history=history)}
    arms = {(1, 0): [3, 1], (0, 1): [1, 0]}
    forces = {
        f"{a} {b} {sign}": dg.PointSource(
            at=[x + sign * a * arm, y + sign * b * arm], force=np.multiply(f, sign / 2 / arm), history=history
        )
        for (a, b), f in arms.items()
        for sign in (1, -1)
    }
    runs = [
        solve(dg.Waves(material=ROCK, point_sources=own), dg.voronoi(16), degree=3, time=dg.Time(0.005, 1))
        for own in (moment, forces)
    ]
    assert runs[0]([0.9, 0.2]) == pytest.approx(runs[1]([0.9, 0.2]), rel=1e-5)


@pytest.mark.parametrize("at", [[0.5, 0.5], [0.25, 0.4], [1, 1]])
def test_a_force_on_a_face_or_a_corner_counts_once(at):
    source = dg.PointSource(at=at, force=[2, 0], history=([0, 0.5, 9], [0, 1, 1]))
    run = solve(dg.Waves(material=ROCK, point_sources={"push": source}), dg.box([4, 4]), time=dg.Time(0.01, 1))
    assert run.integral(field="velocity") == pytest.approx([2 * 0.75, 0], abs=1e-9)


def test_a_plane_wave_is_amplified_by_a_soft_layer():
    """It is transmitted with 2Z/(Z + Z′), and doubled at the free end."""
    materials = {1: dg.Material(vp=4, vs=2, rho=2), 2: ROCK}
    wave = dg.PlaneWave(direction=[1, 0], amplitude=[0.5, 0], history=dg.ricker(2))
    problem = dg.Waves(
        material=materials, plane_waves={7: wave}, boundary={7: dg.Absorbing(), 4: dg.Roller(), 6: dg.Roller()}
    )
    mesh, output = (
        dg.tag_cells(strip(4, 24), 2, lambda c, _: c[0] > 2),
        dg.Output(probes={"end": [4, 0]}, fields=["pgv"]),
    )
    run = solve(problem, mesh, degree=4, time=dg.Time("auto", 3), output=output)
    times, probe = run.traces["time"], run.summary["probes"]["end"]
    expected = 0.5 * 1.6 * 2 * wavelet(times - 1.5, 2)
    assert run.traces["end.u_x"] == pytest.approx(expected, abs=0.005)
    speeds = np.gradient(expected, times)
    assert [probe["pgd"], probe["pgv"], probe["pga"]] == pytest.approx(
        [1.6, speeds.max(), 1.6 * 6 * (2 * np.pi) ** 2], rel=0.01
    )
    assert run._view.point_data["pgv"].max() == pytest.approx(probe["pgv"], rel=0.01)


def test_an_oblique_plane_wave_crosses_a_block_as_if_it_were_not_there():
    direction, amplitude = np.array([0.6, 0.8]), np.array([1.0, 0.5])
    wave = dg.PlaneWave(direction=3 * direction, amplitude=amplitude, history=dg.ricker(1))
    problem = dg.Waves(material=ROCK, plane_waves={"all": wave}, boundary={"all": dg.Absorbing()})
    run = solve(problem, dg.voronoi(25), degree=4, time=dg.Time("auto", 1.7))
    point, along = np.array([0.7, 0.4]), direction * (direction @ amplitude)
    expected = along * wavelet(1.7 - direction @ point / 2) + (amplitude - along) * wavelet(1.7 - direction @ point)
    assert run(point) == pytest.approx(expected, abs=0.003)


def test_damping_makes_every_wave_decay_at_its_rate():
    problem = dg.Waves(
        material=ROCK,
        damping=0.4,
        initial="[sin(pi*x), 0]",
        initial_fields={"velocity": "[-0.4*sin(pi*x), 0]"},
        boundary={"all": dg.Roller()},
    )
    assert solve(problem, strip(1, 4), degree=4, time=dg.Time("auto", 2))([0.5, 0.1])[0] == pytest.approx(
        np.exp(-0.8), rel=1e-3
    )


def test_the_stable_step_is_sharp_and_a_longer_one_loses_nothing(tmp_path, monkeypatch):
    problem, mesh = dg.Waves(material=ROCK, initial=[PULSE, 0]), dg.voronoi(30)
    limit = solve(problem, mesh, degree=2, time=dg.Time(stop=0.1), output=tmp_path).summary["time"]["stable_step"]
    before = (tmp_path / "summary.json").read_text()
    with pytest.raises(dg.InputError, match=r"unstable: the elements near \(.*\) allow 0.0.*SCHEME newmark"):
        solve(problem, mesh, degree=2, time=dg.Time(1.01 * limit, 1010 * limit), output=tmp_path)
    assert (tmp_path / "summary.json").read_text() == before
    monkeypatch.setattr("polydg_mpi.drive.time_step.oscillator.Oscillator.require_stable", lambda *_: None)
    runs = [solve(problem, mesh, degree=2, time=dg.Time(k * limit, 400 * k * limit)) for k in (0.995, 1.005)]
    assert runs[0].summary["solution"]["max"] < 2 and runs[1].summary["solution"]["max"] > 1e6


@pytest.mark.parametrize("scheme", ["auto", "newmark"])
def test_an_accuracy_is_met(scheme):
    problem = dg.Waves(material=ROCK, exact="[sin(3*pi*x) * cos(6*pi*t), 0]", source=0, boundary={"all": dg.Roller(0)})
    run = solve(problem, dg.voronoi(12), accuracy=0.01, time=dg.Time(0.1, 0.7, scheme=scheme))
    error = run.errors["L2"] / abs(np.cos(4.2 * np.pi)) * np.sqrt(2)
    assert run.summary["estimate"]["reached"] and error < 0.01 and 0.5 < run.estimate / error < 2.5


@pytest.mark.parametrize(("step", "scheme"), [(None, "auto"), (0.004, "leapfrog"), (0.02, "newmark")])
def test_a_restart_goes_on_as_the_whole_run(tmp_path, step, scheme):
    source = dg.PointSource(at=[0.3, 0.3], force=[1, 1], history=dg.ricker(4))
    problem = dg.Waves(
        material={1: ROCK, 2: dg.Material(vp=3, vs=1, rho=2)},
        point_sources={"shot": source},
        boundary={4: dg.Absorbing()},
    )

    def run(folder, stop, own=problem, **options):
        output = dg.Output(
            tmp_path / folder, probes={"a": [0.8, 0.9]}, fields=["pga"], checkpoint_interval=0.4, **options
        )
        return solve(
            own,
            halves(dg.box([4, 4])),
            degree=2,
            time=dg.Time(step, stop, scheme=scheme),
            output=output,
        )

    whole, _, rest = run("whole", 0.8), run("parts", 0.4), run("parts", 0.8, restart=True)
    tolerance = 1e-9 if step else 0.05  # automatic steps depend on the stop time
    assert rest.summary["time"]["restarted_from"] == pytest.approx(0.4)
    for name in ("value", "pgv"):
        assert rest.summary["probes"]["a"][name] == pytest.approx(whole.summary["probes"]["a"][name], rel=tolerance)
    assert rest._view.point_data["pga"] == pytest.approx(whole._view.point_data["pga"], rel=tolerance)
    moved = dg.Waves(
        material=problem.material,
        point_sources={"shot": dg.PointSource(at=[0.3, 0.4], force=[1, 1], history=dg.ricker(4))},
        boundary=problem.boundary,
    )
    with pytest.raises(dg.InputError, match="another case: its source shot"):
        run("parts", 1.2, moved, restart=True)


def test_the_emilia_basin_shakes_and_keeps_its_energy_from_growing():
    speeds = dict(zip(range(1, 8), [294, 450, 600, 1515, 1600, 2000, 2600]))
    materials = {tag: dg.Material(vs=vs, vp=2 * vs, rho=2000) for tag, vs in speeds.items()}
    mesh = dg.read_mesh(shared("meshes/MeshEmilia.mat"), monitor=dg.Monitor())
    top, middle = mesh.points[:, 1].max(), mesh.points[:, 0].mean()
    source = dg.PointSource(at=[middle, top - 2000], moment=[[0, 1e13], [1e13, 0]], history=dg.ricker(1))
    problem = dg.Waves(
        material=materials, point_sources={"fault": source}, boundary={"all": dg.Absorbing(), 10: dg.Neumann(0)}
    )
    output = dg.Output(probes={"town": [middle + 1000, top - 100]})
    runs = [solve(problem, mesh, degree=1, time=dg.Time(stop=stop), output=output) for stop in (2.5, 4)]
    earlier, later = (run.summary["time"]["energy"]["end"] for run in runs)
    assert 0.3 * earlier < later < earlier and runs[1].summary["probes"]["town"]["pgd"] > 1e-3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"material": dg.Material(E=1, nu=0.3)}, "waves need a density"),
        ({"material": dg.Material(E="1 + t", nu=0.3, rho=1)}, "depends on t"),
        ({"damping": -1}, "is negative"),
        ({"initial_fields": {"velocity": [1, 2, 3]}}, "Give 2 entries"),
        ({"point_sources": {"s": dg.PointSource(at=[2, 0], force=[1, 0], history=1)}}, "outside the mesh"),
        ({"point_sources": {"s": dg.PointSource(at=[0, 0], force=[1, 0, 0], history=1)}}, "force is not 2 numbers"),
        ({"point_sources": {"s": dg.PointSource(at=[0, 0], moment=[[0, 1], [0, 0]], history=1)}}, "not symmetric"),
        ({"point_sources": {"s": dg.PointSource(at=[0, 0], force=[1, 0], history="x")}}, "t alone"),
        ({"point_sources": {"s": dg.PointSource(at=[0, 0], force=[1, 0], history=([1, 0], [0, 1]))}}, "rising times"),
        ({"point_sources": {"s": dg.PointSource(at=[0, 0], force=[1, 0], history="1/t")}}, "not finite at t = 0"),
        ({"plane_waves": {7: dg.PlaneWave(direction=[1, 0], amplitude=[1, 0], history="t")}}, "Add ABSO 7"),
        (
            {
                "plane_waves": {7: dg.PlaneWave(direction=[-1, 0], amplitude=[1, 0], history="t")},
                "boundary": {7: dg.Absorbing()},
            },
            "into the body",
        ),
    ],
)
def test_bad_input_gets_one_error(data, message):
    with pytest.raises(dg.InputError, match=message):
        solve(dg.Waves(**{"material": ROCK} | data), dg.box([2, 2]), time=dg.Time(stop=1))


@pytest.mark.parametrize("history", ["t > 0.3", 1])
def test_a_plane_wave_may_be_a_step(history):
    wave = dg.PlaneWave(direction=[1, 0], amplitude=[2, 0], history=history)
    boundary = {"all": dg.Absorbing(), 4: dg.Roller(), 6: dg.Roller()}
    run = solve(
        dg.Waves(material=ROCK, plane_waves={7: wave}, boundary=boundary), strip(1, 4), degree=2, time=dg.Time(stop=6)
    )
    assert run.integral()[0] == pytest.approx(2 / 4, rel=1e-3)


@pytest.mark.parametrize(
    ("data", "notice"),
    [
        ({"boundary": {7: dg.Dirichlet("[sin(t - 5), 0]")}}, "jolt"),
        ({"boundary": {7: dg.Roller(1)}}, "jolt"),
        ({"boundary": {7: dg.Dirichlet("[sin(t - 5)^3, 0]")}}, None),
        ({"boundary": {7: dg.Dirichlet("[sin(t - 5), 0]")}, "initial_fields": {"velocity": [1, 0]}}, None),
        ({"point_sources": {"s": dg.PointSource(at=[0, 0], force=[1, 0], history=dg.ricker(2))}}, "is 0 from t = 5"),
    ],
)
def test_data_that_are_unlikely_to_be_meant_get_a_notice(data, notice):
    notices = solve(dg.Waves(material=ROCK, **data), dg.box([2, 2]), time=dg.Time(stop=6, start=5)).summary["notices"]
    assert [notice in text for text in notices] == [True] * bool(notice)


def test_a_penalty_that_is_too_small_is_named():
    with pytest.raises(dg.SolverError, match=r"PENALTY 0\.1 is too small"):
        solve(dg.Waves(material=ROCK, initial=[PULSE, 0]), dg.voronoi(9), degree=2, penalty=0.1, time=dg.Time(stop=3))


def test_a_station_just_above_the_ground_is_told_where_that_is():
    with pytest.raises(dg.InputError, match=r"outside the mesh.*as to \[0.3, 1\]"):
        solve(
            dg.Waves(material=ROCK), dg.box([2, 2]), time=dg.Time(stop=1), output=dg.Output(probes={"s": [0.3, 1.01]})
        )
