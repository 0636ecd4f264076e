"""The shipped cases in shortened form, the manual's examples, and the drivers' studies."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.io.case import read_case
from polydg_mpi.mesh.faces import facet_nodes
from tests.support import ENVIRONMENT, ROOT, python, shared

CASES = sorted(ROOT.glob("inputs/*/*.input"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOT_HERE = ("make ", "git ", "pip ", "source ", "sbatch", "cd polydg-mpi", "drivers/", "paraview", "scripts/")
SOLIDS = {  # the lines that shorten each case; and a probe's figure in the whole one
    "sag": (["NPOLY 40", "DEGREE 1"], "top", "value", -2.42e-3),
    "basin": (["STOPTIME 0.5"], "S5", "pgv", 0.161),
    "footing": (["STOPTIME 15"], "footing", "value", -0.0746),
}


def driver(name):
    return runpy.run_path(str(ROOT / "drivers" / f"{name}.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
def test_a_shipped_case_runs(tmp_path, case):
    time = read_case(case).settings.time
    if case.stem in SOLIDS:
        shortened = ["ESTIMATE 0", *SOLIDS[case.stem][0]]
    else:
        shortened = [f"STOPTIME {3 * time.step}", "TMONITOR 3", "DEGREE 2"] if time and not time.is_auto else []
        shortened += ["STOPTIME 0.5", "NPOLY 200", "ESTIMATE 0"] * bool(time and time.is_auto)
    found = dg.run(case, *shortened, out=tmp_path, monitor=dg.Monitor()).summary
    assert (tmp_path / found["files"]["solution"]).exists()
    assert np.isfinite(np.hstack(list(found["solution"].values()))).all()
    assert [notice for notice in found["notices"] if "zero flux" not in notice] == []
    size = max(map(abs, [found["solution"]["min"], found["solution"]["max"]])) * found["volume"] ** 0.5
    assert found.get("errors", {"L2": 0})["L2"] <= 0.02 * size


@pytest.mark.verify
@pytest.mark.parametrize("case", [case for case in CASES if case.stem in SOLIDS], ids=lambda path: path.stem)
def test_a_shipped_solid_is_accurate(tmp_path, case):
    _, probe, key, expected = SOLIDS[case.stem]
    found = dg.run(case, out=tmp_path, monitor=dg.Monitor()).summary
    assert found["estimate"]["relative"] < 0.04 and found["notices"] == []
    assert np.ravel(found["probes"][probe][key])[-1] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("kind", ["elasticity", "waves", "poroelasticity"])
def test_a_solids_page_quotes_its_template(kind):
    quoted = re.search(r"^```\n(PROBLEM.*?)^```", (ROOT / f"docs/{kind}.md").read_text(), re.MULTILINE | re.DOTALL)[1]
    template = (ROOT / f"polydg_mpi/cli/templates/{kind}.input").read_text()
    assert {tuple(line.split()) for line in quoted.splitlines()} <= {tuple(n.split()) for n in template.splitlines()}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh") or blocks(page, "python")], ids=lambda p: p.stem
)
def test_the_manuals_examples_run(tmp_path, page):
    for name in ("inputs", "meshes"):
        subprocess.run(["cp", "-r", ROOT / name, tmp_path], check=True)
    commands = [block for block in blocks(page, "sh") if not any(word in block for word in NOT_HERE)]
    path = f"{Path(sys.executable).parent}{os.pathsep}{ENVIRONMENT['PATH']}"
    options = {"cwd": tmp_path, "env": ENVIRONMENT | {"PATH": path}, "stdin": subprocess.DEVNULL, "timeout": 400}
    result = subprocess.run(["bash", "-exc", "\n".join(commands)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_manuals_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#]+)", re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_an_equation_of_ones_own_has_the_order_of_its_scheme():
    own, errors = driver("own_equation"), []
    for step in (0.08, 0.04):
        with pytest.warns(UserWarning, match="zero flux"):
            functions, c = own["solve"](step)
        errors.append(functions.norm(c, minus=own["exact"], time=own["STOP"]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_voronoi_cells_of_given_sites_fill_the_slab():
    upper = np.array([20.0, 7.0, 3.0])
    mesh = dg.voronoi(np.random.default_rng(0).uniform(0.01, 0.99, (300, 3)) * upper, upper=upper)
    assert mesh.volumes.sum() == pytest.approx(420, rel=1e-12)
    assert len(mesh.folds) == 0
    outer = mesh.points[facet_nodes(mesh.simplices, np.flatnonzero(mesh.twins < 0))]
    assert np.linalg.norm(np.cross(*(outer[:, 1:] - outer[:, :1]).swapaxes(0, 1)), axis=1).sum() / 2 == pytest.approx(
        442
    )


@pytest.mark.verify
@pytest.mark.parametrize("name", ["cube", "front_orders"])
def test_the_drivers_show_optimal_orders(tmp_path, name):
    for line in python(ROOT / "drivers" / f"{name}.py", cwd=tmp_path, timeout=900).stdout.splitlines():
        degree, orders = int(re.search(r"p = (\d)", line)[1]), re.findall(r" (\d\.\d\d)(?: |$)", line)
        assert list(map(float, orders)) == pytest.approx([degree + 1, degree], abs=0.35), line


@pytest.mark.verify
@pytest.mark.parametrize(
    ("name", "fewer", "shift"),
    [
        ("one_front", 0.78, 0),
        ("two_fronts", 0.73, 1e-3),
        ("two_tissues", 0.5, 1e-3),
        ("grey_matter", 0.3, 0.01),
        ("brain_section", 0.4, 0.01),
        ("late_stimulus", 0.5, 0.005),
    ],
)
def test_adaptivity_saves_unknowns_and_keeps_the_answer(tmp_path, name, fewer, shift):
    figures = driver("adaptivity")["compare"](name, out=tmp_path)
    assert figures["fewer unknowns"] >= fewer
    assert figures["largest activation shift"] <= shift
    if name == "one_front":
        assert figures["uniform L2"] < 1.63e-3
        assert figures["adaptive L2"] < 1.05 * figures["uniform L2"]
    if name.startswith("two"):
        assert figures["final highest degree"] == 1


@pytest.mark.verify
def test_adaptivity_on_a_real_brain_section(tmp_path):
    study = driver("adaptivity")
    figures = study["compare"](
        "brain_section", *study["real_section"](shared("meshes/BrainCoronalHoles.vtu")), out=tmp_path
    )
    assert figures["fewer unknowns"] >= 0.4
    assert figures["largest activation shift"] <= 0.01


@pytest.mark.verify
def test_the_niederer_slab_converges_to_the_published_time():
    assert driver("niederer")["study"](0.02)["probes"]["P8"]["activation"] == pytest.approx(42.82, rel=0.03)
