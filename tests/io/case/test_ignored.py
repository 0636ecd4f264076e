"""No line of a case is dropped in silence."""

import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.case import read_case
from polydg_mpi.monitor import Monitor

HEAT = "PROBLEM heat\nTIMESTEP 0.1\nSTOPTIME 1\n"
TISSUE = "PROBLEM monodomain\nTIMESTEP 0.1\nSTOPTIME 1\n"


@pytest.fixture
def notices(tmp_path):
    def notices(text, *overrides, materials=""):
        (tmp_path / "m.mesh").touch()
        (tmp_path / "b.mate").write_text(materials)
        (tmp_path / "a.input").write_text(f"{text}\nGRIDFILE m\nEXACT x\nCONST k 2\n")
        read_case(tmp_path / "a.input", overrides, monitor=(monitor := Monitor()))
        return "\n".join(monitor.notices)

    return notices


@pytest.mark.parametrize(
    "text",
    [
        "SOURCE 1\n   + 20 * pi^2 * sin(pi*x) * sin(pi*y)",
        "SOURCE 1  # the mean\n\n  the varying part\n# in W\n\t- K*x  # falls",
        "SOURCE 1 +\n  x",
        "DIFF all 2\n  * (1 + x)",
        "DIFF all [[1, 0],\n  [0, 1]]",
        "CONST a 1\n  / 3",
        "REGION 2 x > 0\n  and y > 0",
        "DIRI 2\n  1 + x",
        f"{TISSUE.replace('mono', 'bi')}CELL all fhn\nDIRI 7\n  phi_e = 1",
        "ROBI 2 1\n  5",
        "ADAPT 4\n  indicator=jump threshold=mean",
        "ADAPT 4\n  tol=1e-3",
        f"{TISSUE}CELL all cubic\n  a=2e-5, rest = -80",
    ],
)
def test_a_continued_line_is_refused(notices, text):
    last = text.count("\n") + 1
    with pytest.raises(InputError, match=rf"a\.input:{last}: .* goes on from .*a\.input:\d: .*Join the two lines"):
        notices(text)


@pytest.mark.parametrize("text", ["SOURCE 1\n  + q*x", "SOURCE 1\n  2*x", "OUTPUT error\n  gradient"])
def test_a_line_that_may_be_continued_is_named(notices, text):
    assert "a.input:2: " in notices(text)


@pytest.mark.parametrize(
    "text",
    [
        "MATE 1 2 18 3 6 30 60\n   label degree rho vs vp qs qp\n   mat_id\n   2 1 2200 2000 4000 200 400",
        "DIRI 2 1 0.0 0.0 0.0 0.0\n   mat_id\n   3 2 0.0 0.0 0.0 0.0",
        "SOURCE 1\n  -----\n  *** 2 ***\n  - a uniform source\n  and no sink\n  (in W/m^3)\n  # + x",
        "DEGREE 2\n# SOURCE 1\n   + x",
        "DIRI 2\n   x = 0",
        "MONFILE out\n  /2",
    ],
)
def test_indented_comments_stay_comments(notices, text):
    assert notices(text) == ""


def test_a_line_that_is_not_in_force_may_be_continued(notices):
    assert "a.input:2 SOURCE" in notices("DEGREE 2\n SOURCE 1\n   + x")
    assert notices("SOURCE 1\n   + x", "SOURCE 2") == ""


@pytest.mark.parametrize("value", ["1", "-1", "2", "01", "yes", ""])
def test_dynamic_is_refused_in_a_steady_problem(notices, value):
    with pytest.raises(InputError, match=r"a\.input:1: DYNAMIC: .*PROBLEM heat"):
        notices(f"DYNAMIC {value}\nPROBLEM diffusion\nTIMESTEP 0.1\nSTOPTIME 1")


def test_dynamic_that_agrees_with_the_problem_runs(notices):
    notices("DYNAMIC 0")
    notices("DYNAMIC 1", "DYNAMIC 0")
    notices(f"{HEAT}DYNAMIC 1")


@pytest.mark.parametrize("materials", ["", "\n\n", "# DIFF all 2\n", "  DIFF all 2\n", "\0\0\0\0"])
def test_a_material_file_without_lines_is_named(notices, materials):
    assert "b.mate is empty" in notices("MATFILE b", materials=materials)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DEBUG\nFORZ 1 0 0 0 1", "a.input:2: FORZ. Give loads with SOURCE"),
        ("DEGREE 3\nMATE all 2", "a.input:1: DEGREE is not used"),
        ("ADAPT 3 every=2", "every is not used"),
        (f"{HEAT}ADAPT 3 tol=1", "tol is not used"),
        (f"{HEAT}ACTIVATION 1", "ACTIVATION is not used"),
    ],
)
def test_what_has_no_effect_is_named(notices, text, message):
    assert message in notices(text)


def test_an_option_is_given_once_in_any_letter_case(notices):
    with pytest.raises(InputError, match="given twice"):
        notices("ADAPT 3 tol=1 TOL=2")
