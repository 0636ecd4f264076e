"""Equations that are defined outside the package."""

import re
import shutil
from dataclasses import dataclass

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.io.plots.reading import read_frame, stored_frames
from tests.cases import halves, order, solve, write_case
from tests.support import ROOT, polydg, summary

EQUATION, CASE = re.findall(r"write_text\(['\"]{3}(.*?)['\"]{3}\)", (ROOT / "docs/equations.md").read_text(), re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Spin(dg.Problem):
    """A vector that turns at the rate of a scalar, which has no time of its own."""

    name = "spin"
    unknowns = (dg.Unknown("w", vector=True), "s")
    timed = True
    stiffness: object = dg.coefficient("STIFFNESS", 2.0)

    def define(self, form):
        form.rate("w", 3)
        form.diffusion("w", "stiffness / 4")
        form.source("w", ["-s * w_y", "s * w_x", 0][: form.dimension])
        form.diffusion("s", 1)
        form.reaction("s", self.stiffness)
        form.source("s", lambda w_x, w_y: w_x**2 + w_y**2)


@pytest.fixture
def tumour(tmp_path):
    (tmp_path / "tumour.py").write_text(EQUATION)
    (tmp_path / "Poly.input").write_text(CASE)
    dg.write_mesh(dg.voronoi(16), tmp_path / "square.vtu")
    return tmp_path


def test_the_manuals_equation_gets_ranks_multigrid_accuracy_probes_frames_and_restart(tumour):
    assert len(EQUATION.splitlines()) < 60
    polydg("run", "--set", "SOLVER iterative", ranks=2, cwd=tumour)
    whole = summary(tumour / "results")
    assert (whole["problem"], whole["field"], whole["solver"]["kind"]) == ("tumour", "cells", "iterative")
    assert whole["estimate"]["reached"] and whole["settings"]["UPTAKE"] == {"all": "20"} and whole["notices"] == []
    frames = stored_frames(tumour / "results/solution.pvd")
    assert len(frames) == 21 and {"cells", "oxygen"} <= read_frame(frames[-1].path).point_data.keys()
    shutil.rmtree(max((tumour / "results/checkpoints").iterdir()))
    continued = dg.run(tumour, "SOLVER iterative", restart=True, monitor=dg.Monitor()).summary
    assert continued["time"]["restarted_from"] == pytest.approx(0.5)
    assert continued["probes"]["core"] == pytest.approx(whole["probes"]["core"], rel=1e-5)


def test_the_manuals_equation_is_verified_by_a_manufactured_solution(tumour):
    lines = ["PROBLEM tumour.py", "UPTAKE all 3", "DEGREE 2", "TIMESTEP auto 1e-6", "STOPTIME 0.2", "ESTIMATE 0"]
    lines += ["EXACT cos(x + t)*cos(y)/2", "EXACT oxygen = 1 + sin(2*x*y - t)/2", "DIRI all", "ROBI all oxygen = 1"]
    runs = [dg.run(write_case(tumour, dg.box([n, n]), *lines), monitor=dg.Monitor()).summary for n in (3, 6)]
    assert order([2, 1], [run["errors"]["L2"] for run in runs]) == pytest.approx(3, abs=0.35)
    assert order([2, 1], [run["field_errors"]["oxygen"]["L2"] for run in runs]) == pytest.approx(3, abs=0.35)


@pytest.mark.parametrize("step", [0.01, "auto"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_vector_unknown_reaches_every_result(tmp_path, dimension, step):
    """|w| stays 2, so s = 2, and w turns by 2t/3."""
    start, point = [2, 0, 0][:dimension], [0.5, 0.4, 0.3][:dimension]
    lines = [
        "PROBLEM spin",
        f"INITIAL {start}",
        f"PROBE p {point}",
        f"TIMESTEP {step}",
        "STOPTIME 0.6",
        "OUTPUT gradient",
    ]
    found = dg.run(write_case(tmp_path, dg.box([1] * dimension), *lines), monitor=dg.Monitor())
    turned = pytest.approx([2 * np.cos(0.4), 2 * np.sin(0.4), 0][:dimension], abs=1e-4)
    assert found(point) == turned and found.integral() == turned
    assert found.summary["probes"]["p"]["value"] == turned and found.summary["solution"]["integral"] == turned
    assert [found.traces["p.w_y"][-1], found(point, "w_y"), found(point, "s")] == pytest.approx(
        [2 * np.sin(0.4)] * 2 + [2], abs=1e-4
    )
    assert found.gradient([point] * 5).shape == (5, dimension, dimension) and found.estimate < 1e-4
    shown = read_frame(stored_frames(tmp_path / "results/solution.pvd")[-1].path).point_data
    assert shown["w"][0, :dimension] == turned


def test_a_vector_has_errors_and_boundary_values_by_component():
    boundary = {"all": dg.Dirichlet(), 5: dg.Neumann(), 7: dg.Dirichlet(["y + t", "0"])}
    problem = Spin(
        exact=["x + y + t", "x*y"],
        exact_fields={"s": "1 + x"},
        boundary=boundary,
        boundary_fields={"s": {"all": dg.Neumann()}},
    )
    found = solve(problem, dg.voronoi(6), degree=2, time=dg.Time(0.1, 0.3, scheme="bdf2"))
    assert found.errors["L2"] < 1e-9 and found.summary["field_errors"]["s"]["L2"] < 1e-9


def test_materials_without_a_line_keep_the_default(tmp_path):
    case = write_case(
        tmp_path, halves(dg.box([2, 2])), "PROBLEM spin", "INITIAL [1, 1]", "TIMESTEP 0.1", "STOPTIME 0.1", "ESTIMATE 0"
    )
    assert dg.run(case, "STIFFNESS 2 2", monitor=dg.Monitor()).integral(field="s") == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import polydg_mpi as dg", "import nothing_of_the_kind", r"PROBLEM: .*tumour.py:4: ModuleNotFoundError"),
        ("def define(self, form):", "def define(self, form)", "SyntaxError"),
        ("@dataclass(frozen=True, kw_only=True)", "", "Put @dataclass"),
        ("(dg.Problem)", "", "defines no problem"),
        ('"DEATH"', '"DEGREE"', "cannot have the keyword 'DEGREE'"),
        ('"UPTAKE")', '"UPTAKE")\n    more: object = dg.coefficient("MORE")', "MORE is missing"),
        ('form.rate("cells")', 'form.rate("cell")', r"tumour.py:\d+: capacity: this problem has no field 'cell'"),
        ('form.rate("cells")', "", "no unknown has a rate"),
        ("growth * oxygen", "grwoth * oxygen", r"tumour.py:\d+: .*Did you mean 'growth'"),
        ("def define", "def defein", "Tumour has no method define"),
        ("death: object", "cells: object", "Tumour.cells has the name of an unknown"),
        ('"oxygen")', '"oxygen", "acid")', "gives acid no term"),
        ("self.death", "self.deaht", r"tumour.py:\d+: AttributeError"),
    ],
)
def test_a_fault_in_the_users_file_is_one_clear_error(tumour, old, new, message):
    (tumour / "tumour.py").write_text(EQUATION.replace(old, new))
    with pytest.raises(dg.InputError, match=message):
        dg.run(tumour, monitor=dg.Monitor())


@dataclass(frozen=True, kw_only=True)
class Follower(dg.Problem):
    name = "follower"
    unknowns = ("a", "b")
    timed = True

    def define(self, form):
        form.rate("a")
        form.diffusion("a", 1)
        form.source("a", "b")
        form.reaction("b", 1)
        form.source("b", "t")


def test_damped_steps_follow_the_moving_load_of_a_constraint():
    assert solve(Follower(), dg.box([1, 1]), time=dg.Time(0.25, 0.5)).integral() == pytest.approx(0.5**2 / 2)
