"""Runs on the public meshes, cases and reference errors of ../shared."""

import json
import shutil

import pytest

import polydg_mpi as dg
from tests.cases import solve
from tests.support import SHARED, polydg, python, shared, summary

VOLUMES = json.loads((SHARED / "meshes/volumes.json").read_text()) if SHARED.exists() else {"absent": 0}
REFERENCES = """
import json, pathlib, sys
import polydg_mpi as dg
shared, case = pathlib.Path(sys.argv[1]), pathlib.Path("Poly.input")
for reference in json.loads((shared / "reference.json").read_text()):
    case.write_text("\\n".join([f'GRIDFILE "{shared / reference["mesh"]}"', "SAVEOUT 0", *reference["lines"]]))
    print(json.dumps(dg.run(case, sys.argv[2], monitor=dg.Monitor()).summary))
"""


@pytest.mark.parametrize("engine", ["petsc", "scipy"])
@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_reference_errors(tmp_path, engine, solver):
    references = json.loads(shared("reference.json").read_text())
    lines = python("-c", REFERENCES, SHARED, f"SOLVER {solver}", cwd=tmp_path, env={"POLYDG_ENGINE": engine}).stdout
    for reference, found in zip(references, map(json.loads, lines.splitlines()), strict=True):
        assert (found["engine"], found["dofs"]) == (engine, reference["dofs"])
        assert found["h_max"] == pytest.approx(reference["h_max"], rel=1e-6)
        for norm in ("L2", "H1", "DG"):
            assert found["errors"][norm] == pytest.approx(reference[norm], rel=0.01), reference


@pytest.mark.parametrize("case", [[], ["cubit.input"]])
def test_a_lymph3d_folder_runs_unchanged(tmp_path, case):
    folder = shutil.copytree(shared("lymph3d"), tmp_path / "case")
    assert "exp(xyz)" in str(polydg("run", *case, ranks=2, cwd=folder))
    (found,) = (summary(path.parent) for path in folder.glob("*/summary.json"))
    assert found["ranks"] == 2
    assert found["errors"]["L2"] < 0.1


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.verify] * ("brain_gm" in n)) for n in VOLUMES])
def test_every_public_mesh_reproduces_a_quadratic(name):
    mesh = dg.read_mesh(shared(f"meshes/{name}"))
    size = abs(mesh.points[mesh.simplices]).max()
    found = solve(dg.Diffusion(exact=f"1 + (x*x + x*y - 2*z*z + y*z) / {size**2}"), mesh, degree=2).summary
    assert found["volume"] == pytest.approx(VOLUMES[name], rel=1e-6)
    assert found["errors"]["L2"] < 1e-8 * found["volume"] ** 0.5


@pytest.mark.parametrize(("degree", "bound"), [(1, 5e-5), (3, 5e-8), pytest.param(4, 1e-9, marks=pytest.mark.verify)])
def test_the_brain_in_2000_polyhedra(tmp_path, degree, bound):
    lines = [f'GRIDFILE "{shared("meshes/brain_gm_wm.vtu")}"', "SCALE 0.005", "NPOLY 2000", "EXACT exp(x*y*z)"]
    (tmp_path / "Poly.input").write_text("\n".join([*lines, f"DEGREE {degree}"]))
    polydg("run", ranks=2, cwd=tmp_path)
    found = summary(tmp_path / "results")
    assert (found["elements"], found["pieces"]) == (2000, 34)
    assert found["errors"]["L2"] < bound
    assert found["solver"]["iterations"] <= 50


@pytest.mark.parametrize(
    ("name", "scale", "bound"), [("brain_gm_wm.vtu", 0.005, 3e-5), ("biv_mesh115.msh", 0.005, 1e-5)]
)
def test_raw_tetrahedra_need_the_computed_penalty(name, scale, bound):
    problem, mesh = dg.Diffusion(exact="exp(x*y*z)"), dg.read_mesh(shared(f"meshes/{name}"), scale=scale)
    assert solve(problem, mesh).errors["L2"] < bound
    with pytest.raises(dg.SolverError, match="PENALTY 10"):
        solve(problem, mesh, penalty=10)
