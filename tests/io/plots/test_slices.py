import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.images import Image, write_image
from polydg_mpi.io.plots.anatomy import read_anatomy
from polydg_mpi.io.plots.planes import Plane
from polydg_mpi.io.plots.reading import read_frame
from polydg_mpi.io.plots.slices import mesh_cut
from polydg_mpi.io.plots.views import Views
from polydg_mpi.io.plots.voxel_views import ImageFolder, VoxelViews
from polydg_mpi.monitor import Monitor
from tests.io.plots.samples import OBLIQUE, linear, write_voxel_result


def pixels(plane, width, height):
    """(row, column, axis) world coordinates."""
    (left, bottom), (right, top) = plane.bounds
    across, up = np.linspace(left, right, 2 * width + 1)[1::2], np.linspace(bottom, top, 2 * height + 1)[1::2]
    return np.insert(np.stack(np.meshgrid(across, up), axis=-1), plane.axis, plane.position, axis=2)


@pytest.mark.parametrize("suffix", [".nii.gz", ".mgz", ".nrrd"])
def test_slices_of_an_oblique_image_agree_with_those_of_its_hexahedra(tmp_path, suffix):
    folder, centre = ImageFolder.of(write_voxel_result(tmp_path, suffix=suffix)), (9.13, -21.07, 11.21)
    voxels = VoxelViews(folder, folder.stage(centre), None, last=True)
    views = Views(read_frame(tmp_path / "solution.vtu"), (0, 0), centre)
    assert folder.stage(None).box == pytest.approx(views.box, abs=1e-4)
    assert [view.title for view in voxels.slices("u")][::2] == ["axial, z = 11.21 mm", "sagittal, x = 9.13 mm"]
    for view, component, panel in zip(voxels.slices("u"), voxels.slices("w_y"), views.slices("u")):
        cut, exact = view.cut(view.plane, 50, 40), mesh_cut(panel, None)(view.plane, 50, 40)
        inside, points = exact.elements > 0, pixels(view.plane, 50, 40)
        assert inside.mean() > 0.1 and np.array_equal(cut.elements, exact.elements)
        assert exact.values[inside] == pytest.approx(linear(points[inside]), abs=1e-4)
        middles = views.frame.points[views.frame.cells].mean(axis=1)[exact.elements[inside] - 1]
        assert cut.values[inside] == pytest.approx(linear(middles), abs=1e-4)
        assert component.cut(view.plane, 50, 40).values[inside] == pytest.approx(middles[:, 1])
    assert voxels.whole("rank").tolist() == [0, 1] and voxels.whole("error").tolist() == [1, 7]


@pytest.fixture
def scan(tmp_path):
    values = linear(np.moveaxis(np.indices((30, 20, 10)), 0, -1) @ OBLIQUE[:3, :3].T + OBLIQUE[:3, 3])
    write_image(Image(values, OBLIQUE, "mm"), tmp_path / "t1.nii")
    return read_anatomy(tmp_path / "t1.nii", 0.5, Monitor())


def test_a_scan_is_interpolated_in_world_axes(scan):
    plane, (low, high) = Plane(1, -22.0, np.array([[5.0, 24], [9, 29]])), scan.window
    assert scan.greys(plane, 7, 5) == pytest.approx(255 * (linear(pixels(plane, 7, 5)) - low) / (high - low), abs=1)
    assert not scan.greys(plane._replace(position=500), 7, 5).any()


def test_a_scan_follows_the_units_and_the_scale_of_the_result(scan):
    box, monitor = np.array([[0.0, -30, 15], [15, -15, 35]]), Monitor()
    assert scan.under(box, None, 1000, monitor).image.affine == pytest.approx(OBLIQUE)
    assert scan.under(box / 1000, "m", 1, monitor).image.affine[:3] == pytest.approx(OBLIQUE[:3] / 1000)
    assert not monitor.notices
    assert scan.under(box / 10, None, 0.1, monitor).image.affine[:3] == pytest.approx(OBLIQUE[:3] / 10)
    assert len(monitor.notices) == 1
    for elsewhere in (box + 500, box / 1000 + box[0]):
        with pytest.raises(InputError, match="in the result's coordinates"):
            scan.under(elsewhere, None, 1, monitor)
