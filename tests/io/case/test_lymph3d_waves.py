"""LYMPH3D's dynamic cases, against closed forms and against the same cases in our own words."""

import json

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.io.case import read_case

HEADER = "   a title\nGRIDFILE cube\nMATFILE rock\nDYNAMIC 1\nTIMESTEP 0.005\nSTOPTIME 0.2\nESTIMATE 0\nSAVEOUT 0\n"
ROCK = "     tag degree rho vs vp qs qp\nMATE 1 1 2 1 2 0 0\n"
OURS = "ELAS 1 rho=2 vs=1 vp=2\n"
WALLS = "".join(f"{kind} {tag} 1 0.0 0.0 0.0 0.0\n" for tag, kind in enumerate(["DIRI"] * 3 + ["NEUM"] * 3, 2))
PLOX = "PLOX 1 0.3 0.4 0.6 5\n"
POINTS = [[0.3, 0.35, 0.6], [0.7, 0.2, 0.4], [0.2, 0.6, 0.9]]


def sism(corner="0.3 0.4 0.6", function=1):
    return f"SISM {function} 1 {'0.3 0.4 0.6 ' * 3}{corner}  1 0 0  0 0.6 0.8  0.05 5 0.04\n"


@pytest.fixture
def write(tmp_path):
    def write(materials, header=HEADER, mesh=None):
        dg.write_mesh(mesh or dg.box([2, 2, 2]), tmp_path / "cube.mesh")
        (tmp_path / "Poly.input").write_text(header)
        (tmp_path / "rock.mate").write_text(materials)
        return tmp_path

    return write


@pytest.fixture
def read(write):
    def read(materials, *lines, header=HEADER):
        case = read_case(write(materials, header), lines, monitor=(monitor := dg.Monitor()))
        json.dumps(case.in_force, allow_nan=False)
        return case, "\n".join(monitor.notices)

    return read


@pytest.fixture
def run(write):
    return lambda materials, *lines, **files: dg.run(write(materials, **files), *lines, monitor=dg.Monitor())


def assert_alike(first, second):
    assert np.abs(first(POINTS)).max() > 1e-5
    np.testing.assert_allclose(first(POINTS), second(POINTS), rtol=1e-8, atol=1e-12)


def shape(points):
    x, y, z = np.pi * np.transpose(points)
    sin, cos = np.sin, np.cos
    return np.transpose([cos(x) * sin(y) * sin(z), sin(x) * cos(y) * sin(z), sin(x) * sin(y) * cos(z)])


@pytest.mark.parametrize(
    ("lines", "factor"),
    [(["TIMESTEP 0.002"], np.sin(0.2 * 2**0.5 * np.pi)), (["DYNAMIC 0", "PROBLEM elasticity"], 1)],
)
def test_a_case_without_loads_solves_the_built_in_problem(run, lines, factor):
    solution = run(f"MATE 1 4 2200 2000 4000 200 400\n{WALLS}", *lines)
    np.testing.assert_allclose(solution(POINTS), factor * shape(POINTS), atol=0.005)
    assert solution.errors["L2"] < 0.004
    settings = solution.summary["settings"]
    assert settings["ELAS"] == {"1": "rho=1 lambda=1 mu=1"}
    assert ("sqrt(2)" in settings["EXACT"]["u"]) == (factor != 1)


def test_the_built_in_problem_is_announced(read):
    case, notices = read(f"MATE 1 2 18 3 6 30 60\n{WALLS}", header=f"{HEADER}DEBUG\nMATFREE 1\nDAMPING 1\n")
    assert "built-in problem" in notices and "rho = lambda = mu = 1" in notices
    assert "unused keywords: DEBUG MATFREE (" in notices
    assert case.in_force["DAMP"] == {"all": "0"}


@pytest.mark.parametrize(
    "own",
    [
        OURS,
        "ELAS all E=1 nu=0 rho=1",
        "SOURCE [1, 0, 0]",
        "INITIAL velocity = [1, 0, 0]",
        "GRAV all [0, 0, -1]",
        "DIRI 2 [t, 0, 0]",
        "PRES 2 1",
        f"{PLOX}FUNC 1 0",
        "POINT a at=[0, 0, 0] force=[1, 0, 0] ricker=1",
    ],
)
def test_a_case_with_data_of_its_own_has_no_built_in_solution(read, own):
    case, _ = read(ROCK + own)
    assert case.problem.exact is None and case.in_force["EXACT"] == {}


def test_static_files_stay_diffusion_cases(read):
    case, notices = read(f"{ROCK}{WALLS}{PLOX}MATN 1 1 1 1", "DYNAMIC 0")
    assert case.problem.name == "diffusion" and "exp(xyz)" in notices and "PROBLEM waves" in notices


def test_point_loads_add_up_as_in_our_spelling_and_in_python(run):
    beta = (5 * np.pi) ** 2
    theirs = run(
        f"{ROCK}ABSO 2\nPLOX 7 0.3 0.4 0.6 2\nPLOX 7 0.3 0.4 0.6 3\nFUNC 7 1 {beta!r} 0.1\n", "PLOZ 7 .3 .4 .6 -1"
    )
    assert_alike(theirs, run(f"{OURS}ABSO 2\nPOINT a at=[0.3, 0.4, 0.6] force=[5, 0, -1] ricker=5 delay=0.1"))
    source = dg.PointSource(at=[0.3, 0.4, 0.6], force=[5, 0, -1], history=dg.ricker(5, 0.1))
    problem = dg.Waves(
        material=dg.Material(rho=2, lambda_=4, mu=2), boundary={2: dg.Absorbing()}, point_sources={1: source}
    )
    assert_alike(theirs, dg.solve(problem, dg.box([2, 2, 2]), time=dg.Time(0.005, 0.2), estimate=False))
    assert theirs.summary["settings"]["PLOX"] == ["7 0.3 0.4 0.6 2", "7 0.3 0.4 0.6 3"]
    assert theirs.summary["settings"]["ELAS"] == {"1": "rho=2.0 vs=1.0 vp=2.0"}


def test_a_tabulated_force_gives_a_free_body_its_momentum(run, tmp_path):
    (tmp_path / "ramp.txt").write_text("2\n0.0 0.0\n1.d0 3.d0\n")
    solution = run(f"{ROCK}PLOY 1 0.3 0.4 0.6 4\nFUNC 1 3 2 ramp.txt\n")
    np.testing.assert_allclose(solution.integral(), [0, 0.2**3, 0], rtol=1e-3, atol=1e-12)  # 2 u″ = 12 t


def test_volume_forces_are_bells_that_add_to_the_source(run):
    theirs = run(f"{ROCK}FORY 1 0.3 0.4 0.6 0.5\nFORY 2 0 0 0 2\nFUNC 1 9 2\nFUNC 2 0\nSOURCE [x, 0, 0]")
    bells = "exp(-4*((x - 0.3)^2 + (y - 0.4)^2 + (z - 0.6)^2)) * sin(4*pi*t) + exp(-(x^2 + y^2 + z^2)/4)"
    assert_alike(theirs, run(f"{OURS}SOURCE [x, {bells}, 0]"))


def test_a_fault_without_an_area_is_a_double_couple(run):
    point = "POINT a at=[0.3, 0.4, 0.6] moment=[[0, 3, 4], [3, 0, 0], [4, 0, 0]] history=(1 + erf(75*(t - 0.13)))/2"
    assert_alike(run(f"{ROCK}{sism()}FUNC 1 50 9 1.5"), run(OURS + point))


@pytest.mark.parametrize(
    ("function", "value"),
    [
        ("0", 1),
        ("1 2 0.5", -3 * np.exp(-2)),
        ("2 2 0.5", np.exp(-2)),
        ("4 2 0.5", 4 * np.exp(-2)),
        ("6 0.5 0.5", np.pi * np.exp(-(np.pi**2) / 2)),
        ("8 1", -1),
        ("9 0.5", -1),
        ("13 0.5 0.5", 0.9213503964748574),
        ("14 0.5 2", 2 - 8 * np.exp(-3)),
    ],
)
def test_functions_of_time(read, function, value):
    (source,) = read(f"{ROCK}{PLOX}FUNC 1 {function}")[0].problem.point_sources.values()
    assert evaluate(source.value.history, {"t": 1.5}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("quality", "lines", "rate"),
    [
        (4, [], 3 * np.pi / 4),
        (4, ["DAMPING 1", "FMAX 2"], np.pi / 2),
        (4, ["DAMPING 0"], 0),
        (0, ["FMAX 2"], 0),
        (4, ["DAMP all 1"], 1),
        (4, ["ELAS all E=1 nu=0 rho=1"], 0),
    ],
)
def test_a_drifting_body_slows_at_the_rate_of_its_quality_factor(run, quality, lines, rate):
    solution = run(f"MATE 1 1 2 1 2 {quality} 9\nINITIAL velocity = [1, 0, 0]", *lines)
    assert solution.integral()[0] == pytest.approx(0.2 * np.exp(-0.2 * rate), rel=2e-4)
    recorded = solution.summary["settings"]["DAMP"]
    assert float(recorded.get("1", recorded["all"])) == pytest.approx(rate)


def test_elas_wins_in_its_own_material_alone(run):
    mesh, load = (
        dg.tag_cells(dg.box([2, 2, 2]), 2, lambda centres, _: centres[0] > 0.5),
        f"{PLOX}FUNC 1 8 2\nELAS 2 E=3 nu=0.2 rho=1\n",
    )
    theirs = run(f"MATE 1 1 2 1 2 3 3\nMATE 2 1 0 0 0 5 5\n{load}", mesh=mesh)
    assert_alike(theirs, run(f"{OURS}DAMP 1 pi\n{load}", mesh=mesh))


def test_fortran_columns_may_have_commas_and_remarks(read):
    case, notices = read(
        "MATE 1, 2, 2.d0, 1, 2, 0, 0 granite\nDIRI 2,1,0,0,0,0\nABSO 3 bottom\nFUNC 1,0\nPLOX 1,0,0,0,5"
    )
    assert case.in_force["ELAS"] == {"1": "rho=2.0 vs=1.0 vp=2.0"} and case.in_force["DIRI"] == {"2": None}
    assert "'granite' follows" in notices and "'bottom' follows" in notices


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("FUNC 4 99 1 2", "rock.mate:3: FUNC: not used"),
        ("FPEK 2", "unused keywords: FPEK"),
        ("FMAX 2\nSOURCE [1, 0, 0]", "rock.mate:3: FMAX: not used"),
        ("DIRI 2 1 0.0 1.0 0.0 0.0", "four values are not used"),
        (OURS, "MATE gives only the degree"),
        ("DYNAMIC 0\nPROBLEM waves", "DYNAMIC 0 is not used"),
    ],
)
def test_what_has_no_effect_is_named(read, text, message):
    assert message in read(ROCK + text)[1]


def test_lines_for_tags_that_the_mesh_lacks_are_named(read):
    case, _ = read(f"{ROCK}MATE 8 1 2 1 2 0 0\n{WALLS}ABSO 9")
    case.load_mesh(monitor := dg.Monitor())
    assert [notice.count("rock.mate") for notice in monitor.notices] == [2]
    assert "MATE 8" in monitor.notices[0] and "ABSO 9" in monitor.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"{word} 1 1 1", "not supported") for word in ("MATN", "MATR", "CASE", "NHEE", "SLIP", "EXPL", "NEUN")),
        ("PLAZ 1 1 1", "ABSO and PLANE"),
        ("DAMPING 2", "type 2 is not supported"),
        ("FMAX -1", "positive"),
        ("FMAX 2,5", "decimal comma"),
        ("MATE 2 1 2,5 1 2 0 0", "decimal comma"),
        ("MATE 2 1 2 2 1 0 0", "swapped"),
        ("MATE 2 1 0 1 2 0 0", "density"),
        ("MATE 2 1 2 1 2", "seven numbers"),
        ("MATE 2 1 2 1 2 -5 0\nSOURCE [1, 0, 0]", "Qs is -5"),
        (PLOX, "no function 1"),
        ("PLOX 1 0 0 1", "has 4 numbers"),
        ("PLOX", "has 0 numbers"),
        ("FORX 1 0 0 0 0\nFUNC 1 0", "radius"),
        ("FORX 1 0 0 0 1\nFUNC 1 0\nSOURCE [1, 0]", "no vector in 3D"),
        (f"{sism('1 1 1')}FUNC 1 0", "fault with an area"),
        (f"FUNC 1 55 1 1\n{sism()}", "type 55 is not supported for SISM"),
        (f"FUNC 1 30 2 file\n{PLOX}", "type 30 is not supported for PLOX"),
        (f"FUNC 1 1 2\n{PLOX}", "a number is missing"),
        (f"FUNC 1 1 -2 1\n{PLOX}", "positive"),
        (f"FUNC 1 3 2\n{PLOX}", "needs a table"),
        (f"FUNC 1 3 2 none.txt\n{PLOX}", "no file"),
        ("DYNAMIC yes", "whole number"),
        ("DYNAMIC 1\nPROBLEM elasticity", "PROBLEM elasticity is steady"),
        (f"{PLOX}DYNAMIC 0\nPROBLEM elasticity", "PROBLEM waves"),
        ("ABSO 2\nDYNAMIC 0\nPROBLEM elasticity", "PROBLEM waves"),
    ],
)
def test_a_refusal_names_its_line(read, text, message):
    with pytest.raises(InputError, match=rf"rock\.mate:3: {text.split()[0]}: .*{message}"):
        read(ROCK + text)


def test_a_table_has_the_rows_that_it_announces(read, tmp_path):
    (tmp_path / "ramp.txt").write_text("3\n0 0\n1 3\n")
    with pytest.raises(InputError, match=r"ramp\.txt: FUNC announces 3 rows"):
        read(f"{ROCK}{PLOX}FUNC 1 3 3 ramp.txt")


@pytest.mark.parametrize("text", ["DIFF all 2", "SOURCE 1"])
def test_a_scalar_case_that_says_dynamic_is_pointed_to_heat(read, text):
    with pytest.raises(InputError, match=r"DYNAMIC asks for elastic waves.*PROBLEM heat"):
        read(text)


def test_lines_for_tags_that_the_mesh_lacks_change_nothing(run):
    case = f"MATE 1 1 2 1 2 5 5\n{WALLS}{PLOX}FUNC 1 8 2\n"
    assert_alike(run(case), run(f"{case}MATE 8 2 9 3 6 1 1\nDIRI 9 1 0 0 0 0\nNEUM 10 1 0 0 0 0\nABSO 11"))


def test_a_constant_force_accelerates_a_free_body(run):
    np.testing.assert_allclose(run(f"{ROCK}{PLOX}FUNC 1 0").integral(), [2.5 * 0.2**2 / 2, 0, 0], atol=1e-10)
