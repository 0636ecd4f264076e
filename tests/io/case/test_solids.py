"""The lines of solids, in our own spelling."""

import json

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.errors import InputError
from polydg_mpi.io.case import read_case
from polydg_mpi.io.case.tables import read_history
from tests.cases import write_case

LEFT, RIGHT, BOTTOM, TOP = 7, 5, 4, 6
STATIC = ("PROBLEM elasticity",)
WAVES = "PROBLEM waves", "STOPTIME 0.5", "ELAS all vp=2 vs=1 rho=2"
BIOT = "PROBLEM poroelasticity", "TIMESTEP 0.1", "STOPTIME 0.2", "ELAS all lambda=1 mu=1"
POINT = "POINT a at=[0.3, 0.4] force=[1, 0]"


@pytest.fixture
def run(tmp_path):
    def run(*lines, cells=(2, 2)):
        case = write_case(tmp_path, dg.box(cells), *lines, "ESTIMATE 0", "SAVEOUT 0")
        json.dumps(read_case(case).in_force, allow_nan=False)
        return dg.run(case, monitor=dg.Monitor())

    return run


@pytest.mark.parametrize(
    ("material", "strains"),
    [
        ("E=2.5 nu=0.25", [-3 / 8, 1 / 8]),
        ("Lambda = 1, MU = 1", [-3 / 8, 1 / 8]),
        ("vp=sqrt(3)/2 vs=0.5 rho=4", [-3 / 8, 1 / 8]),
        ("E=2.5 nu=0.25 plane=stress", [-0.4, 0.1]),
    ],
)
def test_a_block_on_rollers_under_pressure(run, material, strains):
    solution = run(*STATIC, f"ELAS all {material}", f"ROLL {LEFT} -0.5", f"ROLL {BOTTOM}", f"PRES {RIGHT} 1")
    np.testing.assert_allclose(solution([0.8, 0.8]), 0.8 * np.array(strains) + [0.5, 0], atol=1e-8)
    settings = solution.summary["settings"]
    assert (settings["ELAS"], settings["EXACT"]) == ({"all": material}, {})
    assert (settings["ROLL"], settings["PRES"]) == ({"7": "-0.5", "4": None}, {"5": "1"})


def test_a_column_settles_under_its_weight(run):
    solution = run(*STATIC, "ELAS 1 E=4 nu=0 rho=2", "GRAV all [0, -10]", f"DIRI {BOTTOM} [0, 0]", "DEGREE 2")
    np.testing.assert_allclose(solution([0.5, 1]), [0, -2.5], atol=1e-7)


def test_a_sealed_block_shares_its_load_with_the_fluid(run):
    rollers = [f"ROLL {tag}" for tag in (LEFT, RIGHT, BOTTOM)]
    solution = run(*BIOT, "BIOT all alpha=0.5 storage=0.25 permeability=[1, 2]", *rollers, f"PRES {TOP} 1")
    assert solution([0.5, 0.4], "p") == pytest.approx(0.5)  # α / (α² + s (λ + 2μ))


def test_a_damped_body_drifts_and_falls(run):
    solution = run(*WAVES, "DAMP all 2", "INITIAL Velocity = [1, 0]", "GRAV 1 [0, -4]", "TIMESTEP 0.005")
    np.testing.assert_allclose(solution.integral(), [0.5 / np.e, 2 / np.e - 1], rtol=1e-3)
    assert solution.summary["settings"]["INITIAL"] == {"Velocity": "[1, 0]"}


@pytest.mark.parametrize("history", ["history=6*t", "table=ramp.csv"])
def test_a_point_force_gives_a_free_body_its_momentum(run, tmp_path, history):
    (tmp_path / "ramp.csv").write_text("time,force\n0,0\n1,6\n")
    np.testing.assert_allclose(run(*WAVES, f"{POINT} {history}", "TIMESTEP 0.005").integral(), [1 / 16, 0], atol=1e-4)


def test_a_plane_wave_passes_between_absorbing_faces(run):
    sides = f"ABSO {LEFT}", f"ABSO {RIGHT}", f"ROLL {BOTTOM}", f"ROLL {TOP}"
    plane = f"PLANE {LEFT} direction=[1, 0] amplitude=[3, 0] ricker=1"
    solution = run(*WAVES, *sides, plane, "STOPTIME 1.4", "DEGREE 3", cells=(4, 1))
    np.testing.assert_allclose(solution([0.4, 0.5]), [3, 0], atol=0.02)


def test_a_case_without_loads_stays_at_rest(run):
    solution = run(*WAVES, "DIRI all", "TIMESTEP 0.01")
    assert not solution.errors and not solution([0.3, 0.4]).any()


@pytest.mark.parametrize(
    ("problem", "line", "message"),
    [
        (STATIC, "ELAS all E=1", "E and nu"),
        (STATIC, "ELAS all 1 0.3", "not name=value"),
        (STATIC, "ELAS all E=1 nu=0.5", "Poisson"),
        (STATIC, "ELAS all E=1 nu=0,3", ""),
        (STATIC, "ELAS all E=1 e=2 nu=0", "twice"),
        (STATIC, "ELAS all E= nu=0", "no value"),
        (STATIC, "ELAS all E=1 nu=0 G=1", "no option 'G'"),
        (STATIC, "ELAS all E=1 nu=0 plane=thin", "strain or stress"),
        (STATIC, "ELAS E=1 nu=0", "tag is missing"),
        (STATIC, "DAMP all 1", "PROBLEM waves"),
        (STATIC, "DIFF all 1", "ELAS"),
        (WAVES, "ELAS 1 E=1 nu=0", "density"),
        (WAVES, "ROLL 7 [0, 0]", "one value"),
        (WAVES, "PRES 7", "value is missing"),
        (WAVES, "ABSO 7 5", "no value"),
        (WAVES, "ABSO 9", "no boundary tag 9"),
        (WAVES, "DAMP all -1", "negative"),
        (WAVES, "GRAV all -9.81", "2 entries"),
        (WAVES, "INITIAL speed = [1, 0]", "velocity"),
        (WAVES, "INITIAL velocity = [1, 0, 0]", "2 entries"),
        (WAVES, POINT, "one history"),
        (WAVES, f"{POINT} ricker=1 history=t", "one history"),
        (WAVES, f"{POINT} ricker=0", "positive"),
        (WAVES, f"{POINT} history=x", "depends on x"),
        (WAVES, f"{POINT} table=none.csv", "no file"),
        (WAVES, "POINT at=[0.3, 0.4] force=[1, 0] ricker=1", "name is missing"),
        (WAVES, "POINT a force=[1, 0] ricker=1", "at is missing"),
        (WAVES, "POINT a at=[0.3, 0.4] ricker=1", "neither a force nor a moment"),
        (WAVES, "POINT a at=[3, 4] force=[1, 0] ricker=1", "outside"),
        (WAVES, "POINT a at=[0, 0] moment=[[0, 1], [0, 0]] ricker=1", "not symmetric"),
        (WAVES, "PLANE 7 direction=[1, 0] amplitude=[1, 0] ricker=1", "Add ABSO 7"),
        (WAVES, "PLANE 7 direction=[1, 0] ricker=1", "amplitude is missing"),
        (BIOT, "BIOT all alpha=1", "permeability is missing"),
        (BIOT, "BIOT all alpha=2 permeability=1", "alpha"),
    ],
)
def test_a_bad_line_is_named(run, problem, line, message):
    with pytest.raises(InputError, match=rf"Poly\.input:{len(problem) + 2}: {line.split()[0]}.*{message}"):
        run(*problem, line)


@pytest.mark.parametrize(("problem", "keyword"), [(STATIC, "ELAS"), ((*STATIC, "MATE 1 2"), "ELAS"), (BIOT, "BIOT")])
def test_a_material_is_required(run, problem, keyword):
    with pytest.raises(InputError, match=f"{keyword} is missing"):
        run(*problem)


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n0.5 -2\n",
        "# a pulse\ntime, value\n0, 0\n\n5e-1, -2.d0  % the peak",
        'Force at station 4\n;\n"t (s)";"force"\r\n"0";"0";\r\n"0.5";"−2";\r\n;;\r\n',
        "t\tf\n0\t0\n.5\t-2\n",
    ],
)
def test_a_table_may_be_saved_in_many_ways(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8-sig")
    assert read_history(tmp_path / "a.csv") == ([0, 0.5], [0, -2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0;0\n0,5;2", ":2: .*decimal points"),
        ("0\t0\n0,5\t2", ":2: .*decimal points"),
        ("0 0 1\n1 1 1", ":1: .*two numbers"),
        ("0 0\n1 nan", ":2: .*two numbers"),
        ("O 0\n1 1\n2 1", ":1: .*two numbers"),
        ("t,f\nabout 0,0\n1,1\n2,1", ":2: .*two numbers"),
        ("0,0\n#DIV/0!,1\n2,1", ":2: .*two numbers"),
        ("0 0\nend\n1 1", ":2: .*two numbers"),
        ("0 0\n1 1\n1 2", ":3: .*rising"),
        ("t f\n0 1", ": .*fewer than two"),
        ("", ": .*fewer than two"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv{message}"):
        read_history(tmp_path / "a.csv")
