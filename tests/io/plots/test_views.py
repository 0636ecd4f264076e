import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.plots.colours import scale_for
from polydg_mpi.io.plots.surfaces import cross_section, far_elements, skin
from polydg_mpi.io.plots.views import Views
from tests.io.plots.samples import sample_frame


def area(frame, surface):
    first, second, third = surface.sample(frame.points).transpose(1, 0, 2)
    return np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2


def test_skin_has_no_inner_faces():
    frame = sample_frame(3)
    assert area(frame, skin(frame)) == pytest.approx(10)
    far = far_elements(frame, np.array([1.0, 0, 0]))
    np.testing.assert_equal(far, frame.cell_data["element"] == 0)
    assert area(frame, skin(frame, far)) == pytest.approx(6)


@pytest.mark.parametrize("position", [0, 0.3, 0.5, 1])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slices_are_whole_and_keep_jumps_even_along_faces(axis, position):
    frame = sample_frame(3)
    frame.points[:] += np.random.default_rng(0).normal(0, 1e-16, frame.points.shape)
    surface = cross_section(frame, axis, position)
    x, y, _ = corners = np.moveaxis(surface.sample(frame.points), -1, 0)
    assert area(frame, surface) == pytest.approx(2 if axis else 1)
    np.testing.assert_allclose(corners[axis], position, atol=1e-6)
    jumps = 10 * frame.cell_data["element"][surface.cells, None]
    np.testing.assert_allclose(surface.sample(frame.point_data["u"]), x + 2 * y + jumps, atol=1e-12)


def test_views_are_not_mirrored_and_share_the_range_of_the_frame():
    views = Views(sample_frame(3), (-90, 0), None)
    front, back = views.outside("u")
    np.testing.assert_allclose(front.camera, [[1, 0, 0], [0, 0, 1], [0, -1, 0]], atol=1e-15)
    np.testing.assert_allclose(back.camera, [[-1, 0, 0], [0, 0, 1], [0, 1, 0]], atol=1e-15)
    assert [panel.title for panel in views.slices("u")] == ["z = 0.5", "y = 0.5", "x = 1"]
    assert all(list(panel.whole) == [0, 14] for panel in [front, *views.slices("u")])
    np.testing.assert_allclose(views.front("gradient").values, np.sqrt(27))


@pytest.mark.parametrize(
    ("dimension", "angles", "centre", "message"),
    [
        (2, (0, 0), (0, 0, 0), "is 2D"),
        (3, (0, 0), (1, 3, 0), "y = 3 misses the mesh. Give 0 to 1"),
        (3, (np.nan, 0), None, "no direction"),
    ],
)
def test_bad_views(dimension, angles, centre, message):
    with pytest.raises(InputError, match=message):
        Views(sample_frame(dimension), angles, centre)


def test_scales():
    assert list(scale_for("degree", np.array([1.0, 7, 2, 7])).levels(np.array([1, 2, 7])) * 6) == [1, 3, 5]
    assert scale_for("error", np.array([-1e-9, 4e-9])).levels(np.array(0.0)) == 0.5
    for constant in (0.0, -85.0):
        assert scale_for("u", np.array([constant, np.nan])).levels(np.array(constant)) == pytest.approx(0.5)
    bands = scale_for("activation", np.array([1.2, 29.1]))
    assert (bands.low, bands.high, len(bands.palette)) == (0, 30, 15)
