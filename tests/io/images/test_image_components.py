"""One fibre, stored as each program stores it, must come back along the same line in the world."""

import nibabel
import nrrd
import numpy as np
import pytest

from polydg_mpi.errors import InputError
from polydg_mpi.io.images import read_image

FIBRE = np.array([2.0, -3, 6]) / 7
TURN = np.array([[2.0, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3
UPPER, LOWER = np.triu_indices(3), np.tril_indices(3)


def tensor(fibre):
    return 3e-4 * np.eye(3) + 1.4e-3 * np.outer(fibre, fibre)


def saved(path, entries, axes, intent=None, isotropic=None):
    values = np.zeros((3, 3, 3, len(entries)), np.float32)
    values[1:] = entries
    if isotropic is not None:
        values[:, :, 1:] = isotropic
    image = nibabel.Nifti1Image(
        values[:, :, :, None] if intent else values, nibabel.affines.from_matvec(axes * [1, 2, 3])
    )
    if intent:
        image.header.set_intent(*intent)
    image.to_filename(path)
    return path


@pytest.mark.parametrize("handed", [1, -1])
def test_each_programs_tensors(tmp_path, handed):
    axes, path = TURN * [handed, 1, 1], tmp_path / "dti.nii"
    in_voxels, world = axes.T @ FIBRE, tensor(FIBRE)
    # FSL's components are the same whichever way the first axis is stored.
    in_fsl = TURN.T @ FIBRE * [-1, 1, 1]
    for order, entries, intent, words in [
        ("fsl", tensor(in_fsl)[UPPER], None, "FSL's axes"),
        ("mrtrix", [*np.diag(world), world[0, 1], world[0, 2], world[1, 2]], None, "MRtrix"),
        ("lower", tensor(in_voxels)[LOWER], None, "positive definite"),
        ("lower", tensor(in_voxels)[LOWER], ("symmetric matrix", (3,)), "header says"),
    ]:
        fluid = {"fsl": np.eye(3)[UPPER], "mrtrix": [1, 1, 1, 0, 0, 0], "lower": np.eye(3)[LOWER]}[order]
        image = read_image(saved(path, entries, axes, intent, 3e-3 * np.array(fluid)))
        assert image.values[2, 1, 0] == pytest.approx(world.ravel(), abs=1e-9) and words in image.notices[0]
        told = read_image(path, order)
        assert np.array_equal(told.values, image.values) and not told.notices
    image = read_image(saved(tmp_path / "dti_V1.nii", in_fsl, axes))
    assert image.values[2, 1, 0] == pytest.approx(FIBRE, abs=1e-6) and "FSL" in image.notices[0]
    image = read_image(saved(path, FIBRE, axes))
    assert image.values[2, 1, 0] == pytest.approx(FIBRE, abs=1e-6) and "RAS" in image.notices[0]


@pytest.mark.parametrize("entries", [[0] * 6, [-1] * 6, [9, 1, 2, 2, 1, 9]])
def test_an_order_that_cannot_be_told(tmp_path, entries):
    with pytest.raises(InputError, match="fsl, mrtrix or lower"):
        read_image(saved(tmp_path / "a.nii", entries, TURN))


@pytest.mark.parametrize("kind", ["3-vector", "3D-symmetric-matrix", "3D-masked-symmetric-matrix", "3D-matrix"])
def test_nrrds_measurement_frame(tmp_path, kind):
    measured = TURN.T @ (FIBRE * [-1, -1, 1])
    entries = {"3-vector": measured, "3D-matrix": tensor(measured).ravel()}.get(kind, tensor(measured)[UPPER])
    entries = np.append([1] * ("masked" in kind), entries)
    values = np.tile(entries[:, None, None, None], (1, 2, 2, 2))
    values[0, 0] = 0
    header = {"space": "LPS", "space directions": np.vstack([[np.nan] * 3, np.eye(3)]), "measurement frame": TURN.T}
    nrrd.write(str(tmp_path / "a.nrrd"), values, header | {"kinds": [kind, "space", "space", "space"]})
    image = read_image(tmp_path / "a.nrrd")
    assert image.values[1, 1, 1] == pytest.approx(FIBRE if kind == "3-vector" else tensor(FIBRE).ravel())
    assert image.values[0].any() == ("masked" not in kind)
