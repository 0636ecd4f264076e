import csv
import math

import pytest

from polydg_mpi.cli.converge import orders
from polydg_mpi.cli.main import main
from polydg_mpi.io.meshes import write_mesh
from polydg_mpi.mesh.generators import box
from tests.support import polydg

STEADY = "EXACT exp(x + y)"
HEAT = "PROBLEM heat\nEXACT (1 + x) * exp(-t)\nTIMESTEP 1\nSTOPTIME 1\nSCHEME bdf1"


def _case(folder, text):
    for cells in (4, 8):
        write_mesh(box((cells, cells)), folder / f"square {cells}.vtu")
    (folder / "Poly.input").write_text(f"GRIDFILE square 4.vtu\n{text}")
    return str(folder)


def _column(folder, name):
    with (folder / "results/convergence.csv").open() as file:
        return [float(row[name]) if row[name] else None for row in csv.DictReader(file)]


def test_orders_of_known_errors():
    before = {"h": 0.3, "degree": 1, "L2": 27.0, "H1": 9.0, "DG": 1.0, "Linf": None}
    after = {"h": 0.1, "degree": 3, "L2": 1.0, "H1": 1.0, "DG": 0.0, "Linf": None}
    assert list(orders(before, after, "h").values()) == [pytest.approx(3), pytest.approx(2), None, None]
    assert orders(before, after, "degree")["order_H1"] == pytest.approx(math.log(3))
    assert set(orders(before, before, "h").values()) == {None}


def test_refinement_at_two_degrees_on_two_ranks(tmp_path):
    output = polydg("converge", _case(tmp_path, STEADY), "--refine", 1, 2, "--degrees", 1, 2, ranks=2).stdout
    for norm, first in (("L2", 2), ("H1", 1)):
        expected = [None, pytest.approx(first, abs=0.15), None, pytest.approx(first + 1, abs=0.15)]
        assert _column(tmp_path, f"order_{norm}") == expected
    header, *rows, _ = output.splitlines()
    assert [row.split()[header.split().index("dofs")] for row in rows] == ["384", "1536", "768", "3072"]
    assert {path.name for path in (tmp_path / "results").iterdir()} == {"convergence.csv", "convergence.png"}


@pytest.mark.parametrize(
    ("text", "words", "column", "values"),
    [
        (STEADY, ["--meshes", "square 4.vtu", "square 8.vtu"], "elements", [32, 128]),
        (STEADY, ["--npoly", "8", "64", "--set", "REFINE 2"], "elements", [8, 64]),
        (f"{STEADY}\nMATE 1 5", ["--degrees", "1", "2"], "dofs", [96, 192]),
        (HEAT, ["--timesteps", "0.05", "0.025"], "order_L2", [None, pytest.approx(1, abs=0.05)]),
    ],
)
def test_each_thing_that_can_be_varied(tmp_path, text, words, column, values):
    assert main(["converge", _case(tmp_path, text), *words]) == 0
    assert _column(tmp_path, column) == values
    coarse, fine = _column(tmp_path, "L2")
    assert fine < 0.55 * coarse


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (STEADY, "", "nothing is varied"),
        (STEADY, "--npoly 4 4", "all different"),
        (STEADY, "--npoly 4 8 --refine 0 1", "not allowed with"),
        (STEADY, "--degrees 1 9", "from 1 to 8"),
        (STEADY, "--timesteps 1 0.5", "steady"),
        (f"{STEADY}\nADAPT 3", "--degrees 1 2", "ADAPT"),
        ("SOURCE 1", "--degrees 1 2", "EXACT is missing"),
    ],
)
def test_a_study_that_cannot_work_is_refused_before_any_run(tmp_path, capsys, text, words, message):
    assert main(["converge", _case(tmp_path, text), *words.split()]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "results").exists()
