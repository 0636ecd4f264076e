"""Which format an image file has, or is to have."""

import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.io.images import mgz, nifti, nrrd_files
from polydg_mpi.io.images.components import TENSOR_ORDERS
from polydg_mpi.io.images.image import Image, sound_affine
from polydg_mpi.io.images.streams import AGAIN, opened
from polydg_mpi.io.text import read_bytes

_WRITERS = {".nii": nifti, ".nii.gz": nifti, ".mgz": mgz, ".mgh": mgz, ".nrrd": nrrd_files}
SUFFIXES = tuple(_WRITERS)
"""Those that `write_image` knows."""


def is_image(path: str | Path) -> bool:
    """Whether the file begins as an image does. If it is damaged further on, `read_image` says how."""
    with suppress(InputError, OSError, ValueError):
        return Path(path).is_file() and _format(Path(path)) is not None
    return False


def read_image(path: str | Path, tensor_order: str | None = None) -> Image:
    """The image in a NIfTI, MGZ or NRRD file.

    Args:
        tensor_order: the order of a tensor's six components, and the axes of tensors and vectors, in place of what
            the file says or suggests: "fsl" (upper triangle, in FSL's axes), "mrtrix" (diagonal first, in world
            axes) or "lower" (lower triangle, in the axes of the voxels).
    """
    if tensor_order not in (None, *TENSOR_ORDERS):
        raise InputError(f"{path}: the tensor order must be fsl, mrtrix or lower, not {tensor_order}")
    if found := _format(Path(path)):
        return found[0].read(found[1], tensor_order)
    with opened(Path(path)) as stream:
        if not stream.read(1):
            raise InputError(f"{path}: the file is empty. {AGAIN}")
    raise InputError(f"{path}: this is no NIfTI, MGZ or NRRD image, or its header is damaged. Export it as .nii.gz")


def write_image(image: Image, path: str | Path) -> None:
    """Write the format that the suffix names. MGZ has only single precision, and only NRRD keeps names."""
    path, values = Path(path), np.asarray(image.values)
    suffix = _suffix(path)
    if suffix is None:
        raise InputError(f"{path}: the name does not tell an image's format. End it in {', '.join(SUFFIXES)}")
    if values.ndim not in (2, 3, 4) or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(
            f"{path}: an image holds real numbers (i, j, k[, component]), not {values.dtype} {values.shape}"
        )
    kind = {"b1": "u1", "f2": "f4"}.get(values.dtype.str[1:], values.dtype.str[1:])
    values = np.atleast_3d(values[..., 0] if values.shape[3:] == (1,) else values).astype(kind, copy=False)
    affine = sound_affine(image.affine, values.shape, str(path))
    _WRITERS[suffix].write(replace(image, values=values, affine=affine), path)


def suffix_like(path: str | Path) -> str:
    """The suffix for results on this image's grid: its own, or that of its format's single file."""
    path = Path(path)
    if suffix := _suffix(path):
        return suffix
    found = _format(path) if is_image(path) else None
    if path.suffix.lower() == ".nhdr" or (found and found[0] is nrrd_files):
        return ".nrrd"
    return ".mgz" if found and found[0] is mgz else ".nii.gz"


def _suffix(path: Path) -> str | None:
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def _format(path: Path) -> tuple[ModuleType, Path] | None:
    """The format's module, and the file with the header."""
    head = read_bytes(path, 4096)
    if header := nifti.partner(path, ".img", ".hdr"):
        path, head = header, read_bytes(header, 4096)
    if nrrd_files.recognises(head):
        return nrrd_files, path
    if head.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            head = zlib.decompressobj(31).decompress(head, 64)
    if nifti.recognises(head):
        return nifti, path
    if mgz.recognises(head) or (head.startswith(b"\0\0\0\1") and path.suffix.lower() in (".mgz", ".mgh")):
        return mgz, path
    return None
