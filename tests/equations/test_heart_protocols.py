"""Sheets, bath and scar, the ECG, pacing and the maps of each beat, in mm, ms and mV.

Times of ten Tusscher's cells come from finite-difference cables of the CellML model.
"""

import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from polydg_mpi.drive.time_step.integrator import Integrator, Stretch
from tests.support import polydg, summary

SIGMA = 0.133418
S1 = dg.Stimulus("x < 1", amplitude=50, duration=2)


def solve(problem, mesh, **options):
    return dg.solve(problem, mesh, monitor=dg.Monitor(), **options)


def strip(length=6, cells=24, bare=None):
    mesh = dg.box([cells, 1], upper=[length, 0.25], keep_cells=True)
    return dg.tag_cells(mesh, 2, lambda centres, _: bare(centres[0])) if bare else mesh


def case(folder, mesh, *lines):
    dg.write_mesh(mesh, folder / "mesh.vtu")
    (folder / "case.input").write_text("\n".join(["PROBLEM monodomain", "GRIDFILE mesh.vtu", *lines]))
    return folder / "case.input"


def last_frame(folder):
    return pyvista.read(max((folder / "frames").glob("*.*vtu")))


def warnings(result):
    return [notice for notice in result["notices"] if "captured nothing" in notice or "not resolved" in notice]


@pytest.mark.parametrize("directions", ["[1, 1, 0] [0, 3, 0]", "f s", "f [0, 1 + x, 0]", "[2, 2, 0] 's'"])
def test_sheets_give_each_axis_its_conductivity(tmp_path, directions):
    mesh = dg.box([1, 1, 1])
    for name, vector in (("f", [1, 1, 0]), ("s", [1, 0, 0])):
        mesh = dg.add_data(mesh, name, np.tile(np.array(vector, float), (6, 1)))
    lines = ["PROBLEM diffusion", f"FIBR all {directions}", "DIFF all [7, 3, 2]", "DIRI all x + z", "ESTIMATE 0"]
    path = case(tmp_path, mesh, *lines, "FACES 11 x > 0.999", "FACES 12 y > 0.999", "FACES 13 z > 0.999")
    solution = dg.run(path, monitor=dg.Monitor())
    assert [solution.flux(tag) for tag in (11, 12, 13)] == pytest.approx([5, 2, 2])


@pytest.mark.parametrize("sheet", [[-2, 0, 0], [0, 0, 0], ["x > 0.5", "x < 0.5", 0]])
def test_sheets_must_cross_the_fibres(sheet):
    problem = dg.Monodomain(cell="fhn", fibres=[[1, 0, 0], sheet], diffusion=[3, 2, 1])
    with pytest.raises(dg.InputError, match=r"fibres has a sheet direction that is 0 or parallel to the fibres"):
        solve(problem, dg.box([2, 1, 1]), time=dg.Time(0.1, 0.1))


@pytest.mark.parametrize(("scheme", "adapt"), [("cn", None), ("strang", None), ("bdf2", None), ("cn", dg.Adapt(4))])
def test_a_wave_crosses_a_scar_which_does_not_ring(scheme, adapt):
    problem = dg.Monodomain(cell={"all": "ten-tusscher", 2: "none"}, diffusion=SIGMA, stimuli={"s1": S1})
    output = dg.Output(probes={"far": [5, 0.1], "left": [3.1, 0.1], "scar": [3.5, 0.1], "right": [3.9, 0.1]})
    mesh = strip(cells=48, bare=lambda x: (x > 3) & (x < 4))
    solution = solve(problem, mesh, degree=4, adapt=adapt, time=dg.Time(0.02, 10, scheme=scheme), output=output)
    probes, traces = solution.summary["probes"], solution.traces
    assert probes["far"]["activation"] == pytest.approx(8.49, abs=0.04)
    assert (probes["scar"]["activation"], probes["scar"]["beats"]) == (None, [])
    assert np.abs(traces["scar"] - (traces["left"] + traces["right"]) / 2).max() < 0.02  # u is linear there


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_scar_follows_its_data_at_once(solver):
    """Between good conductors that stay at 0, −u″ = 8 gives 1 in the middle."""
    cell = {"all": dg.cell_model("fhn", k=0), 2: "none"}
    data = {"initial": "5 * (tag == 2)", "source": "8 * (tag == 2) * (t > 0.25)", "diffusion": {1: 1e4, 2: 1}}
    problem = dg.Monodomain(cell=cell, chi=1e11, **data)
    mesh, output = strip(3, 12, lambda x: (x > 1) & (x < 2)), dg.Output(probes={"p": [1.5, 0.1]})
    solution = solve(problem, mesh, degree=2, solver=solver, time=dg.Time(0.1, 0.6), output=output)
    assert solution.traces["p"] == pytest.approx([0, 0, 0, 1, 1, 1, 1], abs=1e-4)


def test_a_scar_that_touches_no_cells_is_refused():
    mesh = dg.tag_cells(strip(3, 3, lambda x: x > 2), 3, lambda centres, _: abs(centres[0] - 1.5) < 0.5)
    with pytest.raises(dg.InputError, match=r"material 2 has no capacitance and touches nothing"):
        solve(dg.Monodomain(cell={1: "fhn", 2: "none"}), dg.drop_cells(mesh, 3), time=dg.Time(0.1, 1))


def test_a_scar_keeps_the_order_of_crank_nicolson():
    exact = {
        "exact": "(x*x + y) * sin(3*t + 1)",
        "exact_fields": {"w": "x * cos(t)"},
        "boundary": {"all": dg.Neumann()},
    }
    problem = dg.Monodomain(cell={1: dg.cell_model("fhn", k=1), 2: "none"}, chi=1, cm=1, **exact)
    runs = (solve(problem, strip(1, 4, lambda x: x > 0.5), degree=2, time=dg.Time(dt, 0.5)) for dt in (0.02, 0.01))
    coarse, fine = (run.errors for run in runs)
    assert coarse["L2"] / fine["L2"] == pytest.approx(4, rel=0.1) and fine["energy"] < 1e-3


def test_a_scar_that_does_not_conduct_blocks_the_wave():
    cell, stimuli = {"all": "ten-tusscher", 2: "none"}, {"s1": S1}
    problem = dg.Monodomain(cell=cell, diffusion={"all": SIGMA, 2: 0}, stimuli=stimuli)
    solution = solve(problem, strip(bare=lambda x: (x > 2) & (x < 3)), degree=3, time=dg.Time(0.05, 10))
    assert solution([[2.5, 0.1], [3.1, 0.1]]) == pytest.approx([0, -85.3], abs=0.2)
    assert solution([1.9, 0.1]) > 0 and not warnings(solution.summary)


@pytest.mark.parametrize(("scheme", "solver"), [("bdf2", "direct"), ("cn", "iterative")])
def test_a_steady_current_through_bath_and_tissue(tmp_path, scheme, solver):
    lines = ["PROBLEM bidomain", "REGION 2 x < 2 or x > 4", "FACES 11 x < 1e-6", "FACES 12 x > 5.999", "DEGREE 4"]
    lines += ["CELL all cubic", "CELL 2 none", "DIFI 1 0.17", "DIFE all 0.62", "DIFE 2 1", "NEUM 11 phi_e = 0.1"]
    lines += ["DIRI 12 phi_e = 0", f"SCHEME {scheme}", f"SOLVER {solver}", "TIMESTEP 0.02", "STOPTIME 4"]
    lines += ["ACTIVATION -20", "TMONITOR 999", "ECG end [0, 0.1]", "PROBE edge [3.999, 0.1]", "PROBE bath [1, 0.1]"]
    result = dg.run(case(tmp_path, strip(), *lines), monitor=dg.Monitor()).summary
    assert result["ecg"]["end"]["value"] == pytest.approx(0.66337, abs=2e-5)
    assert result["probes"]["edge"]["value"] == pytest.approx(-84.9764, abs=1e-4)
    assert [result["probes"]["bath"][key] for key in ("value", "phi_i", "activation")] == [0, 0, None]
    assert not [notice for notice in result["notices"] if "intracellular" in notice]
    frame = last_frame(tmp_path / "results")
    bath = np.abs(frame.points[:, 0] - 3) > 1.001
    assert all(np.isnan(frame[name][bath]).all() for name in ("u", "phi_i", "activation"))
    assert np.isfinite(frame["phi_e"]).all()


@pytest.mark.parametrize(("scheme", "adapt"), [("cn", None), ("strang", dg.Adapt(4))])
def test_the_bidomain_needs_no_ground_in_a_bath(scheme, adapt):
    cell = {"all": "ten-tusscher", 2: "none"}
    problem = dg.Bidomain(cell=cell, intracellular=0.17, extracellular=0.62, stimuli={"s1": S1})
    output = dg.Output(probes={"far": [5, 0.1]})
    solution = solve(
        problem,
        strip(7, 28, lambda x: x > 6),
        degree=4,
        adapt=adapt,
        time=dg.Time(0.02, 9, scheme=scheme),
        output=output,
    )
    assert solution.summary["probes"]["far"]["activation"] == pytest.approx(8.22, abs=0.04)
    assert solution.integral(field="phi_e") == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"boundary": {"all": dg.Dirichlet(0)}},
        {"cell": dg.CellModel(**vars(dg.cell_model("cubic")) | {"conductivity_gain": 3.2})},
    ],
)
def test_the_ecg_of_a_plane_front_is_its_solid_angle(changes):
    electrodes = {"ahead": [15, 0.5, 0.5], "behind": dg.Electrode([-5, 0.5, 0.5], bath=0.5)}
    data = {"cell": "cubic", "initial": "-85 + 115/(1 + exp(9.856*(x - 5)))", "electrodes": electrodes} | changes
    rod = dg.box([10, 1, 1], upper=[10, 1, 1], keep_cells=True)
    traces = solve(dg.Monodomain(diffusion=SIGMA, **data), rod, degree=2, time=dg.Time(1e-3, 1e-3)).traces
    assert [traces["ahead.ecg"][0], traces["behind.ecg"][0]] == pytest.approx([0.012192, -0.024384], rel=1e-3)


@pytest.mark.parametrize("method", ["SIP", "NIP"])
def test_the_ecg_of_a_layer_follows_changing_degrees(method):
    """For a front far from the electrode, φ = σ Δu · width · cos θ / (4π r²)."""
    initial = "-85 + 115/(1 + exp(9.856*(x - 2)))"
    problem = dg.Monodomain(cell="cubic", diffusion=SIGMA, initial=initial, electrodes={"e": [43, 0.125, 30]})
    solution = solve(problem, strip(), adapt=dg.Adapt(4), method=method, time=dg.Time(0.01, 1.5))
    ahead = 43 - (solution.integral() / 0.25 + 85 * 6) / 115
    expected = SIGMA * 115 * 0.25 * ahead / np.hypot(ahead, 30) ** 3 / (4 * np.pi)
    assert solution.summary["degree"]["min"] < 4
    assert solution.summary["ecg"]["e"]["value"] == pytest.approx(expected, rel=2e-3)


def test_the_gain_of_a_cell_model_scales_the_conductivities():
    gained = dg.CellModel(**vars(dg.cell_model("cubic")) | {"conductivity_gain": 3.0})
    problems = [
        dg.Bidomain(cell=cell, intracellular=sigma, extracellular=2 * sigma, initial="-85 + 115 * (x < 1)")
        for cell, sigma in ((gained, 0.1), ("cubic", 0.3))
    ]
    first, second = (solve(problem, strip(), degree=2, time=dg.Time(0.02, 0.4)).integral() for problem in problems)
    assert first == pytest.approx(second, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "onsets"),
    [({"period": 3, "count": 2, "s2": 1.7}, [0.3, 3.3, 5]), ({"period": 3}, [0.3, 3.3, 6.3, 9.3]), ({}, [0.3])],
)
def test_each_pulse_delivers_its_charge_on_time(options, onsets):
    stimuli = {"a": dg.Stimulus("x < 0.5", amplitude=0.02, duration=0.55, start=0.3, **options)}
    passive = dg.CellModel.from_functions("passive", lambda u: 0 * u, initial_potential=0, suggested_timestep=1)
    problem = dg.Monodomain(cell=passive, diffusion=1e6, chi=1, cm=1, stimuli=stimuli, source=0.001)
    output = {"p": [0.2, 0.2]}
    traces = solve(
        problem, dg.box([2, 1]), time=dg.Time(0.25, 10, scheme="bdf1"), output=dg.Output(probes=output)
    ).traces
    charge = 0.01 * np.clip(traces["time"][:, None] - onsets, 0, 0.55).sum(axis=1)
    assert traces["p"] == pytest.approx(charge + 0.001 * traces["time"], abs=1e-5)


def test_cells_start_as_their_prepacing_ends(tmp_path):
    lines = ["CELL all ten-tusscher", "PREPACE 2 amplitude=50 duration=2 period=500 count=20", "DIFF all 0"]
    lines += ["TIMESTEP 1e-3", "STOPTIME 1e-3", "SAVEOUT 0"]
    solution = dg.run(case(tmp_path, strip(2, 2, lambda x: x > 1), *lines), monitor=dg.Monitor())
    assert solution([[0.5, 0.1], [1.5, 0.1]]) == pytest.approx([-85.23, -85.01], abs=0.006)
    assert [solution([1.5, 0.1], name) for name in ("Ca_SR", "Na_i")] == pytest.approx([3.987, 8.840], abs=1e-3)


@pytest.mark.parametrize(("potassium", "apd"), [(10, 276.2), (8, 285.4)])
def test_the_apd_is_measured_from_the_rest_before_the_upstroke(tmp_path, potassium, apd):
    problem = dg.Monodomain(cell=dg.cell_model("ten-tusscher", K_o=potassium), source="50 * (100 < t < 102)")
    output = dg.Output(tmp_path, fields=["apd"], probes={"p": [0.5, 0.5]}, every=10**6)
    result = solve(problem, dg.box([1, 1], keep_cells=True), time=dg.Time(0.05, 395), output=output).summary
    assert [beat["apd"] for beat in result["probes"]["p"]["beats"]] == pytest.approx([apd], abs=0.15)
    assert last_frame(tmp_path)["apd"] == pytest.approx(apd, abs=0.15)
    assert result["stimuli"] == [{"time": 100, "captured": True, "spread": True}]


def test_both_beats_of_s1_s2_are_mapped(tmp_path):
    stimuli = {"s": dg.Stimulus("x < 1", amplitude=50, duration=2, s2=340)}
    stimuli["early"] = dg.Stimulus("x < 1", amplitude=50, duration=2, start=535)
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, stimuli=stimuli)
    output = dg.Output(tmp_path, fields=["apd"], probes={"far": [5, 0.1]}, every=10**6)
    result = solve(problem, strip(), degree=4, time=dg.Time(0.05, 555), output=output).summary
    frame, beats = last_frame(tmp_path), result["probes"]["far"]["beats"]
    expected = {"activation": 8.23, "apd": 289.1, "repolarisation": 297.3, "activation_2": 353.1, "apd_2": 193.4}
    for name, value in expected.items():
        assert frame[name][np.isclose(frame.points[:, 0], 5)] == pytest.approx(value, abs=0.3)
        assert beats[name.endswith("_2")][name.removesuffix("_2")] == pytest.approx(value, abs=0.3)
    assert len(beats) == 2 and result["probes"]["far"]["activation"] == beats[0]["activation"]
    assert [stimulus["captured"] for stimulus in result["stimuli"]] == [True, True, False]
    (warning,) = warnings(result)
    assert "t = 535 captured nothing" in warning and "refractory" in warning


def test_stretches_on_some_elements_give_the_same_beats(monkeypatch):
    def in_parts(integrator):
        ((start, length, _, old, new),) = whole(integrator)
        odd, middle = np.arange(len(old))[1::2], (old + new) / 2
        yield Stretch(start, length, odd - 1, old[odd - 1], new[odd - 1])
        yield Stretch(start, length / 2, odd, old[odd], middle[odd])
        yield Stretch(start + length / 2, length / 2, odd, middle[odd], new[odd])

    def run():
        problem = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, stimuli={"s1": S1})
        output = dg.Output(probes={"odd": [2.9, 0.1], "even": [2.1, 0.1]})
        return solve(problem, strip(), degree=3, time=dg.Time(0.05, 6), output=output).summary["probes"]

    whole, plain = Integrator.stretches, run()
    monkeypatch.setattr(Integrator, "stretches", in_parts)
    assert [p["activation"] for p in run().values()] == pytest.approx([p["activation"] for p in plain.values()])


@pytest.mark.parametrize(
    "source", ["10 * (x < 1) * (3 < t < 5)", "150 * (x < 0.05) * (3 < t < 5)", "5 * (x < 1 + t/99) * (3 < t < 5)"]
)
def test_a_weak_or_small_stimulus_gets_a_warning(source):
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, source=source)
    (warning,) = warnings(solve(problem, strip(), degree=3, time=dg.Time(0.05, 16)).summary)
    assert "t = 3 captured nothing" in warning and "too weak" in warning


def test_a_stimulus_that_misses_the_cells_gets_a_warning():
    stimuli = {"s1": S1, "far": dg.Stimulus("x > 60", amplitude=50, duration=2, start=0.1)}
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, stimuli=stimuli)
    (warning,) = warnings(solve(problem, strip(), time=dg.Time(0.05, 3)).summary)
    assert "t = 0.1 captured nothing: its region holds no cells" in warning


def test_a_stimulus_has_captured_even_if_its_wave_dies():
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=1e-5, stimuli={"s1": S1})
    result = solve(problem, strip(), time=dg.Time(0.05, 20)).summary
    assert result["stimuli"] == [{"time": 0, "captured": True, "spread": False}]


def test_impossible_potentials_get_a_warning():
    problem = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, source="50 * (x + y < 5) * (t < 2)")
    result = solve(problem, dg.box([3, 3], upper=[12, 12]), degree=2, time=dg.Time(0.05, 10)).summary
    assert [warning[:25] for warning in warnings(result)] == ["The front is not resolved"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("CELL all none", "CELL: no material has cells"),
        ("CELL 2 none a=1", "has no parameters"),
        ("SCHEME theta 0.2", "unstable in material 2"),
        ("STIMULUS x < 1 amplitude=1 duration=1", "needs a name"),
        ("STIMULUS s x < 1 amplitude=1", "duration= is missing"),
        ("STIMULUS s x < t amplitude=1 duration=1", "region depends on t"),
        ("STIMULUS s 1 amplitude=1 duration=1 count=2", "Give a period"),
        ("STIMULUS s 1 amplitude=1 duration=1 period=5 s2=3", "Give a count"),
        ("STIMULUS s 1 amplitude=1 duration=2 period=1", "pulses overlap"),
        ("PREPACE all amplitude=1 duration=1 period=5", "count= is missing"),
        ("ECG e [1, 2] bath=0", "conductivity is 0"),
        ("FIBR all [1, 0] [0, 1] [0, 0]", "more than two directions"),
    ],
)
def test_bad_lines_are_refused(tmp_path, line, message):
    path = case(tmp_path, strip(2, 2, lambda x: x > 1), "CELL all fhn", "CELL 2 none", "TIMESTEP 0.1", "STOPTIME 1")
    with pytest.raises(dg.InputError, match=message):
        dg.run(path, line, monitor=dg.Monitor())


def test_a_run_continues_on_other_ranks(tmp_path):
    lines = ["CELL all ten-tusscher g_Kr=3 g_Ks=8", "CELL 2 none", f"DIFF all {SIGMA}", "ADAPT 3", "OUTPUT apd"]
    lines += ["STIMULUS s x < 1 amplitude=50 duration=2 period=25 count=2 s2=115", "TIMESTEP 0.1", "STOPTIME 155"]
    lines += ["PROBE far [2.6, 0.1]", "ECG e [9, 0, 1]", "TMONITOR 9999", "RESTART 28"]
    path = case(tmp_path, strip(3, 12, lambda x: (x > 2) & (x < 2.25)), *lines)
    whole = dg.run(path, out=tmp_path / "whole", monitor=dg.Monitor())
    dg.run(path, "STOPTIME 28", monitor=dg.Monitor())
    polydg("run", path, "--restart", ranks=2)
    continued = summary(tmp_path / "results")
    assert [stimulus["captured"] for stimulus in continued["stimuli"]] == [True, False, True]
    assert warnings(continued) == warnings(whole.summary)
    assert continued["ecg"]["e"] == pytest.approx(whole.summary["ecg"]["e"], rel=1e-2, abs=1e-6)
    for ours, theirs in zip(continued["probes"]["far"]["beats"], whole.summary["probes"]["far"]["beats"], strict=True):
        assert ours == pytest.approx(theirs, abs=0.05)
    for name in ("apd", "activation_2"):
        maps = [np.sort(last_frame(tmp_path / folder)[name]) for folder in ("results", "whole")]
        assert maps[0] == pytest.approx(maps[1], abs=0.1, nan_ok=True)
