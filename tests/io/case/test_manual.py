import re

from polydg_mpi.equations.tissue.cells.catalogue import MODEL_NAMES
from polydg_mpi.expressions.parse import FUNCTIONS, MAX_LENGTH, MAX_NESTING
from polydg_mpi.io.case import read_case
from polydg_mpi.io.case.keywords import LYMPH3D_ONLY, built_in_keywords
from polydg_mpi.problem.catalogue import built_in
from polydg_mpi.problem.settings import BASES, INDICATORS, METHODS, SCHEMES, SOLVERS
from tests.support import ROOT

PAGE = (ROOT / "docs/keywords.md").read_text(encoding="utf-8")


def test_each_keyword_has_one_row():
    assert sorted(re.findall(r"^\| `([A-Z]+) ", PAGE, re.MULTILINE)) == sorted(built_in_keywords())


def test_every_choice_function_and_limit_is_named():
    functions = {name for name in FUNCTIONS if not name.startswith("arc")}
    names = {*built_in(), *METHODS, *BASES, *SOLVERS, *INDICATORS, *SCHEMES, *MODEL_NAMES, *functions}
    assert names <= set(re.findall(r"`([\w-]+)", PAGE))
    assert f"{MAX_LENGTH:,} characters and {MAX_NESTING} levels" in PAGE


def test_the_example_is_a_case(tmp_path):
    (tmp_path / "Poly.input").write_text(PAGE.split("```")[1])
    (tmp_path / "cube.mesh").touch()
    assert read_case(tmp_path).settings.npoly == 100


def test_the_unused_keywords_of_lymph3d_are_listed():
    assert set(re.findall(r"`([A-Z]+)`", (ROOT / "docs/lymph3d.md").read_text(encoding="utf-8"))) >= LYMPH3D_ONLY
