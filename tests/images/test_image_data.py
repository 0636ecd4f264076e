"""DATA from images, on meshes of voxels and of simplices."""

import nibabel
import numpy as np
import pytest

import polydg_mpi as dg
from tests.cases import jittered, solve
from tests.images.samples import OBLIQUE, centres, filling, image_mesh, run, save
from tests.support import ROOT

BAR = "FACES 11 x == 0", "FACES 12 x == 1", "DIRI 11 0", "NEUM 12 1", "PROBE a [1, 0.5, 0.5]"
AROUND = OBLIQUE @ filling((21, 22, 23), -9.0, 9.0)


def probe(folder, *lines):
    solution, notices = run(folder, *lines, *BAR)
    return solution.summary["probes"]["a"]["value"], notices


@pytest.fixture(params=["labels.nii.gz", "mesh.vtu"])
def gridfile(request, tmp_path):
    image_mesh(tmp_path, np.ones((4, 2, 2)))
    dg.write_mesh(dg.box([2, 1, 1]), tmp_path / "mesh.vtu")
    return f"GRIDFILE {request.param}"


@pytest.mark.parametrize("shape", [(2, 1, 1), (4, 2, 2), (12, 5, 3)])
def test_a_jump_that_cells_and_voxels_share_stays_sharp(tmp_path, gridfile, shape):
    save(tmp_path / "k.nii", np.where(centres(shape, filling(shape))[0] < 0.5, 2.5, 0.5))
    value, notices = probe(tmp_path, gridfile, "DATA k k.nii", "DIFF all k")
    assert value == pytest.approx(0.5 / 2.5 + 0.5 / 0.5) and "detail" not in notices


def test_a_linear_scalar_on_an_oblique_grid_is_reproduced(tmp_path):
    path = save(tmp_path / "k.nii", np.tensordot([1, 2, 3], centres((21, 22, 23), AROUND), 1) + 40, AROUND)
    voxels = dg.add_data(image_mesh(tmp_path, np.ones((3, 4, 5))), "k", path)
    assert voxels.cell_data["k"] == pytest.approx(voxels.centroids @ [1, 2, 3] + 40)
    problem = dg.Diffusion(
        source="k", reaction=1, diffusion=0, exact="x + 2*y + 3*z + 40", boundary={"all": dg.Neumann()}
    )
    assert solve(problem, dg.add_data(jittered([2, 2, 2]), "k", path)).errors["L2"] < 1e-5


def test_units_and_scale_place_the_data(tmp_path, gridfile):
    is_image = "labels" in gridfile
    affine = np.diag([1e-3 if is_image else 1] * 3 + [1]) @ filling((2, 1, 1))
    save(tmp_path / "f.nii", np.array([3, 5], np.uint8).reshape(2, 1, 1), affine, "meter" if is_image else "mm")
    solution, _ = run(tmp_path, gridfile, "SCALE 10", "DATA f f.nii", "SOURCE f", "REAC all 1", "NEUM all 0")
    assert solution.integral() == pytest.approx(4000)


def test_fibres_of_either_sign_and_tensors(tmp_path, gridfile):
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, 4, 4, 1))
    is_left = centres((8, 4, 4), filling((8, 4, 4)))[0, ..., None] < 0.5
    save(tmp_path / "f.nii", signs * np.where(is_left, [1, 0, 0], [0, 0.6, 0.8]))
    assert probe(tmp_path, gridfile, "DATA f f.nii", "FIBR all f", "DIFF all [4, 1]")[0] == pytest.approx(0.625)
    save(tmp_path / "d.nii", np.where(is_left, [4.0, 0, 0, 1, 0.5, 2], [1, 0, 0, 3, 0, 3]))
    lines = gridfile, "DATA D d.nii tensor=fsl", "DEGREE 2"
    assert probe(tmp_path, *lines, "DIFF all 2*D")[0] == pytest.approx(0.625 / 2)
    assert probe(tmp_path, *lines, "DIFF all D_zz")[0] == pytest.approx(0.5 / 2 + 0.5 / 3)


def test_gaps_are_refused_only_where_they_are_used(tmp_path):
    image_mesh(tmp_path, np.array([1, 1, 2, 2]).reshape(4, 1, 1))
    save(tmp_path / "nan.nii", np.array([2, 2, np.nan, 2]).reshape(4, 1, 1))
    save(tmp_path / "short.nii", np.full((2, 1, 1), 2.0), filling((4, 1, 1)))
    for name, count in (("nan.nii", 1), ("short.nii", 2)):
        lines = "GRIDFILE labels.nii.gz", f"DATA k {name}", "DIFF 1 k"
        assert probe(tmp_path, *lines, "DIFF 2 1")[0] == pytest.approx(0.75)
        with pytest.raises(dg.InputError, match=f"input:4: DIFF: the array 'k' has no finite value in {count} cells"):
            probe(tmp_path, *lines, "DIFF 2 where(k > 1, 1, 2)")
    save(tmp_path / "far.nii", np.ones((2, 2, 2)), filling((2, 2, 2), 5.0, 6.0))
    with pytest.raises(dg.InputError, match=r"input:2: DATA: .*far.nii has no value in any cell.*\(5, 5, 5\)"):
        probe(tmp_path, "GRIDFILE labels.nii.gz", "DATA k far.nii", "DIFF all k")


def test_detail_that_the_cells_cannot_hold_gets_a_notice(tmp_path, gridfile):
    save(tmp_path / "k.nii", np.tile([1.0, 9.0], 4)[:, None, None] * np.ones((8, 2, 2)))
    assert "has detail that the cells cannot hold" in probe(tmp_path, gridfile, "DATA k k.nii", "DIFF all k")[1]
    value, notices = probe(tmp_path, gridfile, "DATA k k.nii", "DIFF all k", "REFINE 2")
    assert "detail" not in notices and value == pytest.approx(0.5 / 1 + 0.5 / 9)


def test_cell_data_of_a_mesh_file_find_their_voxels_by_position(tmp_path):
    cells = dg.box([3, 4, 2], keep_cells=True)
    dg.write_mesh(dg.add_data(cells, "k", cells.centroids @ [1, 2, 3]), tmp_path / "k.vtu")
    mirrored = filling((3, 4, 2), np.array([0, 1, 0]), [1, 0, 1])
    voxels = dg.add_data(image_mesh(tmp_path, np.ones((3, 4, 2)), mirrored, scale=2), "k", tmp_path / "k.vtu")
    assert voxels.cell_data["k"] == pytest.approx(voxels.centroids @ [1, 2, 3] / 2)


@pytest.mark.parametrize("plane", [[[0, 1, 0], [0, 0, 1]], [[0.6, 0.8, 0], [-0.48, 0.36, 0.8]]])
def test_vectors_and_tensors_of_a_flat_image_that_is_not_axial(tmp_path, plane):
    affine, along = np.eye(4), np.array(plane[0])
    affine[:3, :3] = np.transpose([*plane, np.cross(*plane)])
    image_mesh(tmp_path, np.ones((3, 2)), affine)
    save(tmp_path / "f.nii", np.tile(along, (3, 2, 1, 1)).astype(np.float32), affine)
    save(tmp_path / "d.nii", np.tile((np.eye(3) + 3 * np.outer(along, along)).ravel(), (3, 2, 1, 1)), affine)
    bar = "GRIDFILE labels.nii.gz", "FACES 1 x < -0.4", "FACES 2 x > 2.4", "DIRI 1 0", "NEUM 2 1", "OUTPUT gradient"
    for lines, slope in (
        (("DATA f f.nii", "FIBR all f", "DIFF all [4, 1]", "ADVE all 1e-9*f"), 0.25),
        (("DATA D d.nii", "DIFF all D/2"), 0.5),
    ):
        solution = run(tmp_path, *bar, *lines)[0]
        assert solution([2.5, 0]) == pytest.approx(3 * slope, 1e-5)
        (name,) = (name for key, name in solution.summary["files"].items() if "grad" in key)
        assert nibabel.load(tmp_path / "results" / name).get_fdata()[1, 1].ravel() == pytest.approx(
            slope * along, abs=1e-5
        )


def test_slopes_take_no_positive_image_below_zero(tmp_path):
    save(tmp_path / "k.nii", np.array([0.01, 1, 2, 3]).reshape(4, 1, 1))
    means = dg.add_data(dg.box([12, 1, 1], keep_cells=True), "k", tmp_path / "k.nii").cell_data["k"]
    assert means[:3] == pytest.approx(0.01) and means.mean() == pytest.approx(6.01 / 4)
    save(tmp_path / "f.nii", centres((16, 1, 1), filling((16, 1, 1)))[0] ** 1.5)
    mesh = dg.add_data(dg.box([2, 1, 1], keep_cells=True), "f", tmp_path / "f.nii", monitor=dg.Monitor())
    solution = solve(dg.Diffusion(source="f", reaction=1, boundary={"all": dg.Neumann()}), mesh)
    assert solution.integral() == pytest.approx(mesh.cell_data["f"].mean(), 1e-9)


def test_a_large_cell_misses_no_voxel(tmp_path):
    spot = np.zeros((40, 40, 20), np.uint8)
    spot[7, 22, 12] = 1
    mesh = dg.add_data(
        image_mesh(tmp_path, np.ones((2, 2, 1))), "f", save(tmp_path / "f.nii", spot), monitor=dg.Monitor()
    )
    assert mesh.cell_data["f"] == pytest.approx([0, 1 / 8000, 0, 0])
    monitor = dg.Monitor()
    dg.add_data(
        image_mesh(tmp_path, [[[1]]]), "f", save(tmp_path / "f.nii", np.ones((90, 90, 90), np.uint8)), monitor=monitor
    )
    assert "one in 4 of their voxels" in monitor.notices[0]


def test_spoilt_tensors_are_counted_and_can_be_replaced(tmp_path):
    image_mesh(tmp_path, np.ones((4, 1, 1)))
    tensors = np.array([[2.0, 0, 0, 2, 0, 2], [0] * 6, [2, 0, 0, 2, 3, 2], [2, 0, 0, 2, 0, 2]])
    save(tmp_path / "d.nii", tensors.reshape(4, 1, 1, 6) / 1000)
    remedy = (ROOT / "docs/data.md").read_text().split("```")[-2].splitlines()
    value, notices = probe(tmp_path, "GRIDFILE labels.nii.gz", "DATA D d.nii tensor=fsl", *remedy)
    assert value == pytest.approx(0.5 / 2 + 0.5 / 0.7)
    assert "not positive definite in 2 cells (it is 0 in 1), the first near (0.375, 0.5, 0.5)" in notices


def test_means_over_voxels_of_a_shifted_or_unequally_finer_grid(tmp_path):
    values = np.random.default_rng(0).integers(0, 99, (6, 6, 1)).astype(np.uint8)
    mesh, shifted = image_mesh(tmp_path, np.ones((5, 6, 1)), np.eye(4)), np.eye(4)
    shifted[0, 3] = -0.5
    found = dg.add_data(mesh, "k", save(tmp_path / "k.nii", values, shifted), monitor=dg.Monitor()).cell_data["k"]
    assert found == pytest.approx((values[1:] / 2 + values[:-1] / 2).ravel())
    mesh = image_mesh(tmp_path, np.ones((3, 2, 1)))
    found = dg.add_data(mesh, "k", save(tmp_path / "k.nii", values), monitor=dg.Monitor()).cell_data["k"]
    assert found == pytest.approx(values.reshape(3, 2, 2, 3).mean(axis=(1, 3)).ravel())
