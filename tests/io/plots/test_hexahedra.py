import numpy as np
import pytest

from polydg_mpi.io.plots.reading import read_frame
from polydg_mpi.io.plots.surfaces import cross_section, skin
from tests.io.plots.samples import CORNERS, linear, write_cells

BLOCK = [(12, 0.1 * (CORNERS + shift)) for shift in np.ndindex(3, 2, 2)]
TETRAHEDRON = (10, 0.1 * CORNERS[[0, 1, 3, 4]] + [1, 0, 0])


def area(frame, surface):
    corners = surface.sample(frame.points)
    first, second, third = np.pad(corners, ((0, 0), (0, 0), (0, 3 - corners.shape[2]))).transpose(1, 0, 2)
    return 100 * np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2


@pytest.mark.parametrize("mixed", [False, True])
def test_skin_and_slices(tmp_path, mixed):
    frame = read_frame(write_cells(tmp_path / "a.vtu", [TETRAHEDRON] * mixed + BLOCK))
    assert area(frame, skin(frame)) == pytest.approx(32 + mixed * (3 + np.sqrt(3)) / 2)
    assert area(frame, skin(frame, frame.cell_data["element"] == 5)) == pytest.approx(6)
    for position, tip in ((0.05, 1 / 8), (0.1, 0), (0.2, 0)):
        surface = cross_section(frame, 2, position)
        assert area(frame, surface) == pytest.approx(6 + mixed * tip, abs=1e-5)
        assert surface.sample(frame.point_data["u"]) == pytest.approx(linear(surface.sample(frame.points)))
        assert set(surface.cells) <= set(range(mixed + 12))


def test_quadrilaterals_among_triangles(tmp_path):
    cells = [(9, 0.1 * CORNERS[:4]), (5, 0.1 * CORNERS[:3] + [1, 0, 0]), (9, 0.2 * CORNERS[:4] + [2, 0, 0])]
    frame = read_frame(write_cells(tmp_path / "a.vtu", cells))
    assert frame.points.shape[1] == 2
    assert [area(frame, skin(frame, frame.cell_data["element"] == n)) for n in range(3)] == pytest.approx([1, 0.5, 4])
