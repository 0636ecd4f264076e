"""Images as meshes: their geometry, what is said of them, and what is refused."""

import gzip

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import polydg_mpi as dg
from polydg_mpi.cli.main import main
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.mesh.periodic_sides import within_periods
from polydg_mpi.mesh.quality import describe
from polydg_mpi.mesh.subdivision import subdivide
from polydg_mpi.parallel import SERIAL
from polydg_mpi.space.patches import over_cells, over_elements, over_facets, over_interfaces
from polydg_mpi.space.space import Space
from polydg_mpi.terms.products import plain_basis
from tests.images.samples import OBLIQUE, blob, centres, image_mesh, run, save
from tests.support import shared


def test_the_oblique_image_has_its_published_volumes_and_centroids():
    facts = describe(dg.read_mesh(shared("images/oblique.nii.gz")))
    assert facts["material_volumes"] == {"1": 81, "2": 27, "5": 27}
    centroids = [[9.25, -20.75, 7.625], [8.5, -17.75, 9.875], [14, -22.75, 10.875]]
    assert np.array(list(facts["material_centroids"].values())) == pytest.approx(np.array(centroids), abs=1e-13)
    assert facts["bounds"] == {"min": [5.5, -25.25, 3.625], "max": [17, -15.25, 14.125]}


def test_the_brain_has_its_published_counts():
    facts = describe(dg.read_mesh(shared("images/mni152_2mm.nii.gz")))
    assert (facts["materials"], facts["pieces"]) == ({"1": 138_147, "2": 78_912}, 1)
    assert (facts["volume"], facts["untagged_boundary_faces"]) == (1_736_472, 50_596)


@pytest.mark.parametrize("suffix", [".nii", ".mgz", ".nrrd"])
def test_all_formats_give_one_mesh(tmp_path, suffix):
    affine = np.array([[0, -2, 0, 5], [0, 0, 1.5, -3], [-1, 0, 0, 2], [0, 0, 0, 1]])
    mesh = image_mesh(tmp_path, blob((5, 6, 7)), affine)
    dg.write_mesh(mesh, tmp_path / f"copy{suffix}")
    copy = dg.read_mesh(tmp_path / f"copy{suffix}")
    assert np.array_equal(copy.materials, mesh.materials) and copy.centroids == pytest.approx(mesh.centroids)


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 4)])
def test_a_converted_image_is_the_same_body_in_hexahedra(tmp_path, shape):
    mesh = dg.tag_faces(image_mesh(tmp_path, blob(shape), OBLIQUE, refine=1), 3, lambda x, _: x[0] < x[0].mean())
    dg.write_mesh(agglomerate(mesh, 40), tmp_path / "mesh.vtu")
    ours, theirs = describe(agglomerate(mesh, 40)), describe(dg.read_mesh(tmp_path / "mesh.vtu"))
    for key in ("cells", "nodes", "elements", "pieces", "materials", "boundaries", "untagged_boundary_faces"):
        assert ours[key] == theirs[key]
    assert ours["material_volumes"] == pytest.approx(theirs["material_volumes"])


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 4)])
@pytest.mark.parametrize("periodic", [False, True])
def test_unevenly_halved_boxes_close_every_element(tmp_path, shape, periodic):
    """∮ x·n = d |K| on each element, from its boundary and its interfaces, of which many are hanging."""
    mesh = agglomerate(image_mesh(tmp_path, blob(shape), OBLIQUE), 30)
    part = distribute(SERIAL, within_periods(dg.periodic_along(mesh, "y"), dg.Monitor()) if periodic else mesh)
    volume, random = part.element_volumes.sum(), np.random.default_rng(1)
    for _ in range(3):
        part, _ = subdivide(part, np.where(random.random(part.n_elements) < 0.25, 9, 1))
    assert np.ptp(part.tiling.places[:, -1]) > 1 and part.links.hanging.size
    sums = np.zeros(part.n_elements)
    faces = [[patches] for patches in over_facets(part, 1, part.boundary_facets)]
    for sides in faces + [sides for sides, _ in over_interfaces(part, 1)]:
        for sign, side in zip((1, -1), sides):
            side.add_by_element(sums, sign * np.einsum("apq,ap->pq", side.points, side.normals))
    assert sums == pytest.approx(len(shape) * part.element_volumes) and sums.sum() == pytest.approx(len(shape) * volume)


@pytest.mark.parametrize("shape", [(14, 11), (8, 7, 6)])
def test_the_basis_from_bricks_is_orthonormal_on_the_voxels(tmp_path, shape):
    part = distribute(SERIAL, agglomerate(image_mesh(tmp_path, blob(shape), OBLIQUE), 6))
    space = Space(part, np.full(part.n_elements, 3), 3)
    assert sum(len(bricks.tiles) for bricks in over_elements(part, 0, np.arange(part.n_elements))) < part.n_tiles / 2
    grams = np.zeros((part.n_elements, space.size, space.size))
    for patches in over_cells(part, 6):
        values = plain_basis(space, patches)[0]
        np.add.at(grams, patches.elements, np.einsum("ipq,jpq,pq->pij", values, values, patches.weights))
    assert np.abs(grams - np.eye(space.size)).max() < 1e-9


def test_islands_and_edges_are_counted_and_kept_or_dropped(tmp_path):
    labels = np.zeros((6, 5, 3), np.uint8)
    labels[:3, :2], labels[3, 2, 1], labels[5, 3:, 0] = 1, 2, 1
    save(tmp_path / "a.nii", labels, np.eye(4))
    lines = "GRIDFILE a.nii", "SOURCE 1", "REAC all 1", "NEUM all 0"
    solution, notices = run(tmp_path, *lines)
    assert "2 islands share no face with the largest piece (3 voxels, 14%" in notices
    assert "in 1 place, two voxels touch only at an edge" in notices
    assert solution.summary["pieces"] == ndimage.label(labels)[1] == 3 and solution.integral() == pytest.approx(21)
    solution, notices = run(tmp_path, *lines, "DROP islands")
    assert solution.integral() == pytest.approx(18) and not notices


def test_lengths_stay_in_the_unit_of_the_image(tmp_path):
    monitor, path = dg.Monitor(), save(tmp_path / "a.nii", np.ones((2, 2, 2), np.uint8), unit="meter")
    assert dg.read_mesh(path, monitor=monitor).volumes.sum() == 1 and "SCALE 1000 gives mm" in monitor.notices[0]
    assert dg.read_mesh(path, scale=1000).volumes.sum() == pytest.approx(1e9)


@pytest.mark.parametrize("kind", [np.float32, np.uint8])
def test_a_scan_is_refused_until_it_has_a_threshold(tmp_path, kind):
    radii = np.linalg.norm(centres((20, 20, 20), np.eye(4)) - 9.5, axis=0)
    scan = (200 - 11 * radii + np.random.default_rng(0).normal(0, 3, radii.shape)).astype(kind)
    save(tmp_path / "scan.nii.gz", scan, np.eye(4))
    with pytest.raises(dg.InputError, match=r"no segmentation.*THRESHOLD level"):
        run(tmp_path, "GRIDFILE scan.nii.gz", "SOURCE 1")
    solution, _ = run(tmp_path, "GRIDFILE scan.nii.gz", "THRESHOLD 140 170", "EXACT 1", "ESTIMATE 0")
    assert [solution.integral(tag) for tag in ("all", 2)] == pytest.approx([(scan >= 140).sum(), (scan >= 170).sum()])


def test_an_atlas_of_many_labels_is_a_segmentation(tmp_path):
    atlas = 1 + np.arange(216).reshape(6, 6, 6).repeat(3, 0).repeat(3, 1).repeat(3, 2)
    assert len(np.unique(image_mesh(tmp_path, atlas).materials)) == 216
    assert image_mesh(tmp_path, atlas[::3, ::3, ::3], threshold="none").n_cells == 216


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((2, 2, 2), np.uint8), "all its voxels are 0"),
        (np.array([[[1, np.nan]]]), "1 voxels hold NaN"),
        (np.ones((2, 2, 2, 5), np.uint8), "5 values in each voxel"),
    ],
)
def test_images_without_labels_are_refused(tmp_path, values, message):
    with pytest.raises(dg.InputError, match=message):
        dg.read_mesh(save(tmp_path / "a.nii", values))


@pytest.mark.parametrize("packed", [False, True])
def test_a_truncated_image_and_a_giant_header_are_refused(tmp_path, packed):
    whole = save(tmp_path / "a.nii", blob((12, 12, 12)).astype(np.uint8)).read_bytes()
    header = nibabel.Nifti1Header(whole[:348])
    header["dim"][1:4] = 30_000
    pack, path = (gzip.compress, tmp_path / "b.nii.gz") if packed else (bytes, tmp_path / "b.nii")
    for content in (pack(whole)[:-100], pack(header.binaryblock + whole[348:])):
        path.write_bytes(content)
        with pytest.raises(dg.InputError, match=r"b\.nii.*(truncated|claims|memory)"):
            dg.read_mesh(path)


def test_the_commands_make_describe_and_convert_an_image(tmp_path, capsys):
    image, mesh = str(tmp_path / "brain.nii.gz"), str(tmp_path / "white.vtu")
    assert main(["mesh", "shape", "brain", image, "--resolution", "16"]) == 0
    assert main(["mesh", "convert", image, mesh, "--drop", "1", "islands", "--npoly", "3"]) == 0
    assert main(["mesh", "info", image]) == 0 and "voxels" in capsys.readouterr().out
    labels = np.asarray(nibabel.load(image).dataobj)
    pieces = ndimage.label(labels == 2)[0]
    assert dg.read_mesh(mesh).volumes.sum() == pytest.approx(1000 * np.bincount(pieces[pieces > 0]).max())


def test_the_command_tells_of_the_islands_that_are_left(tmp_path, capsys):
    image_mesh(tmp_path, np.array([1, 1, 0, 2]).reshape(4, 1, 1))
    for options, is_told in (((), True), (("--drop", "islands"), False)):
        assert main(["mesh", "info", str(tmp_path / "labels.nii.gz"), *options]) == 0
        assert ("1 island shares no face" in capsys.readouterr().err) == is_told
