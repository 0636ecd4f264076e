"""Every kind of problem on voxels, and its result as an image."""

import json

import nibabel
import numpy as np
import pytest
import pyvista

import polydg_mpi as dg
from tests.cases import order, solve
from tests.images.samples import OBLIQUE, blob, centres, image_mesh, run, save
from tests.support import ROOT, polydg, python, shared, summary

QUADRATIC = "1 + x - 2*y + z + x*y - y^2 + z*x"
SHAPES = [(12, 10), (7, 6, 5)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("npoly", "method"), [(None, "auto"), (25, "auto"), (25, "SIP"), (25, "NIP")])
def test_polynomials_are_reproduced(tmp_path, shape, npoly, method):
    mesh = dg.tag_faces(image_mesh(tmp_path, blob(shape), OBLIQUE), 2, lambda x, _: x[1] > x[1].mean())
    boundary, flow = {"all": dg.Dirichlet(), 2: dg.Robin(2)}, [1, "x", 0.5][: len(shape)]
    problem = dg.Diffusion(exact=QUADRATIC, diffusion="20 + x", reaction=1, velocity=flow, boundary=boundary)
    assert solve(problem, mesh, degree=2, npoly=npoly, method=method, solver="direct").errors["H1"] < 1e-8


@pytest.mark.parametrize(("dimension", "degree", "sizes"), [(2, 1, (16, 32)), (2, 3, (16, 32)), (3, 2, (8, 16))])
def test_the_order_on_agglomerated_voxels(tmp_path, dimension, degree, sizes):
    problem, errors = dg.Diffusion(exact="sin(3*x + y) * exp(y - z)"), []
    for size in sizes:
        mesh = image_mesh(tmp_path, np.ones((size,) * dimension))
        errors.append(solve(problem, mesh, degree=degree, npoly=mesh.n_cells // 10).errors["L2"])
    assert order(1 / np.array(sizes), errors) == pytest.approx(degree + 1, abs=0.4)


@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("x + y + z < 1.1", (1.1**3 - 3e-3) / 6),
        ("exp(-2000*((x-0.4)^2 + (y-0.5)^2 + (z-0.6)^2))", (np.pi / 2000) ** 1.5),
    ],
)
def test_jumps_and_peaks_within_voxels_are_integrated(tmp_path, source, total):
    problem = dg.Diffusion(source=source, reaction=1, boundary={"all": dg.Neumann()})
    assert solve(problem, image_mesh(tmp_path, np.ones((6, 5, 7))), npoly=3).integral() == pytest.approx(
        total, rel=1e-4
    )


def test_accuracy_cuts_voxels_at_a_reentrant_corner(tmp_path):
    """The L-shaped domain in three voxels. ∫u = 0.2140758 is the energy of this much-used problem."""
    mesh = image_mesh(tmp_path, [[1, 1], [0, 1]], np.eye(4))
    solution = solve(dg.Diffusion(source=1, boundary={"all": dg.Dirichlet()}), mesh, accuracy=1e-4)
    assert solution.summary["estimate"]["reached"] and solution.integral() == pytest.approx(0.2140758, rel=1e-4)
    assert solution.summary["elements"] < 1000


def test_the_estimate_is_near_the_true_error(tmp_path):
    solution = solve(
        dg.Diffusion(exact="sin(x + y) * cos(z)"),
        image_mesh(tmp_path, blob((9, 8, 7)), OBLIQUE),
        npoly=40,
        estimate=True,
    )
    size = solve(
        dg.Diffusion(exact="sin(x + y) * cos(z)", source=0, boundary={"all": dg.Dirichlet(0)}),
        image_mesh(tmp_path, blob((9, 8, 7)), OBLIQUE),
    ).errors["L2"]
    assert 0.6 < solution.estimate / (solution.errors["L2"] / size) < 1.6


def test_solids_time_and_tissue_run_on_voxels(tmp_path):
    mesh = image_mesh(tmp_path, blob((7, 6, 5)), OBLIQUE)
    solid = dg.Elasticity(
        material=dg.Material(E=1, nu=0.49), exact=["x*y", "z^2 - x", "y*z"], boundary={"all": dg.Dirichlet()}
    )
    assert solve(solid, mesh, degree=2, npoly=25, solver="direct").errors["L2"] < 1e-8
    heat = dg.Heat(exact="(1 + t) * (1 + x/10)", reaction="u")
    assert solve(heat, mesh, npoly=25, time=dg.Time(0.1, 0.2, scheme="bdf1")).errors["L2"] < 1e-5
    rest = solve(dg.Monodomain(cell="fhn", diffusion=1, initial=0.4), mesh, npoly=25, time=dg.Time(1e-4, 1e-3)).summary
    assert rest["solution"]["max"] == pytest.approx(rest["solution"]["min"], abs=1e-6) != 0.4


@pytest.mark.parametrize("refine", [0, 1])
def test_a_written_image_lies_on_its_input(tmp_path, refine):
    labels = blob((7, 6, 5)).astype(np.uint8)
    given = nibabel.load(save(tmp_path / "a.nii.gz", labels, OBLIQUE))
    lines = "GRIDFILE a.nii.gz", "SCALE 2", "EXACT x + 2*y + 3*z", "NPOLY 30", "OUTPUT gradient", f"REFINE {refine}"
    solution, _ = run(tmp_path, *lines)
    images = {
        name: nibabel.load(tmp_path / "results" / solution.summary["files"][f"image_{name}"])
        for name in ("u", "material", "element", "gradient")
    }
    for image in images.values():
        assert image.shape[:3] == given.shape and np.array_equal(image.affine, given.affine)
        assert image.header.get_xyzt_units()[0] == "mm" and image.header["sform_code"] == given.header["sform_code"]
    exact = 2 * np.tensordot([1, 2, 3], centres(labels.shape, given.affine), 1)
    assert images["u"].get_fdata() == pytest.approx(exact * (labels > 0), abs=1e-4)
    assert np.array_equal(images["material"].dataobj, labels)
    assert np.array_equal(images["element"].get_fdata() > 0, labels > 0)
    assert images["gradient"].get_fdata()[labels > 0].reshape(-1, 3) == pytest.approx(
        np.tile([1, 2, 3], ((labels > 0).sum(), 1))
    )
    assert np.array_equal(nibabel.load(solution.write(tmp_path / "u.nii")).dataobj, images["u"].dataobj)
    grid = pyvista.read(tmp_path / "results/solution.vtu")
    volumes = grid.compute_cell_sizes()["Volume"]
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(solution.summary["volume"])
    assert grid["u"] == pytest.approx(grid.points @ [1, 2, 3])


def test_a_series_of_images_is_restarted_replaced_and_drawn(tmp_path):
    save(tmp_path / "a.nii.gz", blob((6, 5, 4)).astype(np.uint8))
    lines = "GRIDFILE a.nii.gz", "PROBLEM heat", "EXACT t + x", "NPOLY 20", "TIMESTEP 0.5", "TMONITOR 1", "RESTART 1"
    run(tmp_path, *lines, "STOPTIME 1", "MPIFILE views")
    (tmp_path / "results/images/mine.nii.gz").write_text("")
    dg.run(tmp_path / "case.input", "STOPTIME 2", restart=True, monitor=dg.Monitor())
    frames = [nibabel.load(path).get_fdata().max() for path in sorted(tmp_path.glob("results/images/u_*"))]
    assert frames == pytest.approx(11 / 12 + np.arange(5) / 2)
    polydg("plot", "results", "--film", "--renderer", "matplotlib", cwd=tmp_path)
    assert list(tmp_path.glob("results/*.gif"))
    run(tmp_path, "GRIDFILE a.nii.gz", "SAVEOUT 0")
    assert [path.name for path in tmp_path.glob("results/images/*")] == ["mine.nii.gz"]
    assert not list(tmp_path.glob("results/*.gif"))


PROGRAM = """
import json, sys
from pathlib import Path
import nibabel, numpy as np
import polydg_mpi as dg
from tests.cases import solve

folder, found = Path(sys.argv[1]), {}
for name in ("flat", "solid"):
    mesh = dg.read_mesh(folder / f"{name}.nii.gz")
    mesh = dg.add_data(mesh, "k", 1 + mesh.centroids[:, 0] / 3)
    problem = dg.Diffusion(source=1, diffusion="k", boundary={"all": dg.Dirichlet()})
    point, accuracy = mesh.centroids[5, : mesh.dimension], 0.01 if name == "flat" else 0.05
    for key, body in ((name, mesh), (f"periodic {name}", dg.periodic_along(mesh, "x"))):
        run = solve(problem, body, accuracy=accuracy, npoly=12, output=folder / "out", tolerance=1e-10)
        image = nibabel.load(folder / "out/images/u.nii.gz").get_fdata()
        assert run.summary["estimate"]["reached"]
        added = run.summary["cells"] - mesh.n_cells
        found[key] = [added, run.summary["dofs"], run.integral(), run(point), (image**2).sum()]
if dg.is_root():
    print(json.dumps(found))
"""


def test_refined_voxels_give_the_same_on_any_ranks(tmp_path):
    save(tmp_path / "flat.nii.gz", blob((9, 8)).astype(np.uint8))
    save(tmp_path / "solid.nii.gz", blob((5, 4, 4)).astype(np.uint8))
    one, three = (json.loads(python("-c", PROGRAM, tmp_path, ranks=n, cwd=ROOT).stdout) for n in (1, 3))
    for name, values in three.items():
        assert values == pytest.approx(one[name], rel=1e-5) and values[0] > 0, name


def test_four_lines_solve_the_brain(tmp_path):
    lines = f"GRIDFILE {shared('images/mni152_2mm.nii.gz')}", "SOURCE 1", "DIRI all 0", "ACCURACY 0.05"
    (tmp_path / "Poly.input").write_text("\n".join(lines))
    polydg("run", ranks=2, cwd=tmp_path)
    assert summary(tmp_path / "results")["solution"]["integral"] == pytest.approx(1.238e8, rel=0.05)
