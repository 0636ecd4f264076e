"""FreeSurfer's MGH, and MGZ, which is the same in gzip."""

from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.images.components import in_world_axes
from polydg_mpi.io.images.image import Header, Image, sound_affine, spacing
from polydg_mpi.io.images.streams import AGAIN, opened, read_values, write_values

_DATA_OFFSET = 284
_TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}
_GRID = ("goodRASFlag", "delta", "Mdc", "Pxyz_c")
_CORONAL = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


def recognises(head: bytes) -> bool:
    """The format has no mark but its version, 1, so the sizes and the type must be likely too."""
    if len(head) < 30:
        return False
    version, *sizes, kind = np.frombuffer(head, ">i4", 6).tolist()
    return version == 1 and all(0 < n < 2**24 for n in sizes) and kind in _TYPES and head[28:30] == b"\0\1"


def read(path: Path, tensor_order: str | None) -> Image:
    from nibabel.freesurfer.mghformat import header_dtype

    source, notices = str(path), []
    with opened(path) as stream:
        head = stream.read(_DATA_OFFSET)
        if len(head) < _DATA_OFFSET:
            raise InputError(f"{source}: the file is truncated: it ends within its header. {AGAIN}")
        header = np.frombuffer(head, header_dtype, 1)[0]
        if header["type"] not in _TYPES:
            raise InputError(f"{source}: its data type {header['type']} is not read. Convert it with mri_convert")
        shape = tuple(header["dims"].tolist())
        values = read_values(stream, _DATA_OFFSET, shape, np.dtype(_TYPES[header["type"]]), source)
    affine = np.eye(4)
    with np.errstate(all="ignore"):
        if header["goodRASFlag"] > 0:
            affine[:3, :3], affine[:3, 3] = header["Mdc"].T.astype(np.float64) * header["delta"], header["Pxyz_c"]
        else:
            affine[:3, :3] = _CORONAL
            notices.append(f"{source}: it has no orientation. Coronal slices of 1 mm about the origin are assumed")
        affine[:3, 3] -= affine[:3, :3] @ shape[:3] / 2
    affine = sound_affine(affine, shape, source)
    values, more = (values[..., 0], []) if shape[3] == 1 else in_world_axes(values, affine, tensor_order, source)
    fields = {name: header[name].tolist() for name in _GRID}
    record = Header("mgh", fields, shape[:3], affine.copy(), fields["goodRASFlag"] > 0)
    return Image(values, affine, "mm", source, (*notices, *more), record)


def write(image: Image, path: Path) -> None:
    from nibabel.freesurfer.mghformat import header_dtype

    if image.unit not in ("mm", None):
        raise InputError(f"{path}: this format is always in mm, but the image is in {image.unit}. Write a .nii.gz file")
    values, affine = image.values, image.affine
    header: Any = np.zeros((), header_dtype)
    code = _type_code(values, path)
    header["version"], header["dims"], header["type"] = 1, (*values.shape, 1)[:4], code
    centre = affine[:3, :3] @ values.shape[:3] / 2 + affine[:3, 3]
    fresh = dict(zip(_GRID, (1, spacing(affine), (affine[:3, :3] / spacing(affine)).T, centre)))
    for name, value in (image.stated_grid("mgh") or fresh).items():
        header[name] = value
    head = header.tobytes().ljust(_DATA_OFFSET, b"\0")
    write_values(path, head, values.astype(_TYPES[code], order="F"), packed=path.suffix.lower() == ".mgz")


def _type_code(values: Floats, path: Path) -> int:
    """The nearest of the types that every FreeSurfer reads."""
    if values.dtype.kind == "f":
        return 3
    if not -(2**31) <= int(values.min()) <= int(values.max()) < 2**31:
        raise InputError(f"{path}: this format holds no integers beyond 32 bits. Write a .nii.gz file")
    return {"uint8": 0, "int16": 4}.get(values.dtype.name, 1)
