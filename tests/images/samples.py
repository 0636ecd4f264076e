"""Small images, written by nibabel itself."""

import nibabel
import numpy as np

import polydg_mpi as dg

# Sheared, left-handed, and of three different spacings.
OBLIQUE = np.array([[-0.5, -0.4, 0.2, 1], [-0.5, 1, -0.1, -2], [0.25, 0.1, 0.6, 0.5], [0, 0, 0, 1]])


def filling(shape, lower=0.0, upper=1.0):
    """The affine with which this many voxels fill a box."""
    affine, sizes = np.eye(4), (np.array(upper) - lower) / np.array(shape)
    affine[range(len(shape)), range(len(shape))], affine[: len(shape), 3] = sizes, lower + sizes / 2
    return affine


def save(path, values, affine=None, unit="mm"):
    values = np.asarray(values)
    image = nibabel.Nifti1Image(values, filling(values.shape[:3]) if affine is None else affine, dtype=values.dtype)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


def image_mesh(folder, labels, affine=None, **options):
    return dg.read_mesh(save(folder / "labels.nii.gz", np.asarray(labels, np.int16), affine), **options)


def centres(shape, affine):
    """(3, i, j, k) where the voxels lie."""
    return np.moveaxis(nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)


def blob(shape, seed=0):
    """Two materials with holes, folds and islands."""
    from scipy.ndimage import gaussian_filter

    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.2)
    return np.digitize(noise, np.quantile(noise, [0.25, 0.6]))


def run(folder, *lines):
    """The solution of a case with these lines, and its notices."""
    (folder / "case.input").write_text("\n".join(lines))
    monitor = dg.Monitor()
    return dg.run(folder / "case.input", monitor=monitor), "\n".join(monitor.notices)
