import numpy as np
import pytest
from scipy import ndimage

from polydg_mpi.errors import InputError
from polydg_mpi.mesh.shapes import brain_image, folded_brain


@pytest.mark.parametrize("resolution", [4, 17, 40])
def test_one_piece_of_two_materials_with_an_empty_rim(resolution):
    labels, _ = brain_image(resolution)
    assert labels.dtype == np.uint8 and np.unique(labels).tolist() == [0, 1, 2]
    assert ndimage.label(labels)[1] == 1 and labels[1:-1, 1:-1, 1:-1].sum() == labels.sum()


def test_it_fills_the_tetrahedral_brain():
    labels, affine = brain_image(40)
    mesh = folded_brain(12)
    corners = mesh.points[mesh.simplices]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    assert np.count_nonzero(labels) * np.linalg.det(affine) == pytest.approx(volumes.sum(), rel=0.03)
    centre = affine @ [*np.argwhere(labels).mean(axis=0), 1]
    assert centre[:3] == pytest.approx(volumes @ corners.mean(axis=1) / volumes.sum(), abs=1)


def test_bad_resolutions():
    for resolution in (3, 10**5):
        with pytest.raises(InputError, match="resolution"):
            brain_image(resolution)
