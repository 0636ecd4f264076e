"""NIfTI-1 and -2, as one file or a pair, and their forerunner Analyze."""

import struct
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.images.components import in_world_axes
from polydg_mpi.io.images.image import Header, Image, is_sheared, sound_affine, spacing
from polydg_mpi.io.images.streams import AGAIN, opened, read_values, require_memory, write_values

_UNITS = {1: "m", 2: "mm", 3: "µm"}
_MATRIX, _SYMMETRIC_MATRIX, _DISPLACEMENT, _VECTOR = 1004, 1005, 1006, 1007
_WORLD_AXES = b"RAS"  # as the intent's name: the standard has no field for the axes of components
_GRID = (
    *("sform_code", "srow_x", "srow_y", "srow_z", "qform_code", "pixdim"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def recognises(head: bytes) -> bool:
    return _layout(head) is not None


def partner(path: Path, old: str, new: str) -> Path | None:
    """The other file of a .hdr and .img pair, if it is there. Either may be compressed."""
    name = path.name.removesuffix(".gz")
    if not name.lower().endswith(old):
        return None
    others = (path.with_name(name[:-4] + suffix) for suffix in (new, new + ".gz", new.upper()))
    return next((other for other in others if other.is_file()), None)


def read(path: Path, tensor_order: str | None) -> Image:
    source = str(path)
    header, version, single = _header(path)
    if not 1 <= header["dim"][0] <= 7:
        raise InputError(f"{source}: the header is damaged: it gives {header['dim'][0]} axes. {AGAIN}")
    shape = (*header["dim"][1 : header["dim"][0] + 1].tolist(), 1, 1)[: max(3, header["dim"][0])]
    data = path if single else partner(path, ".hdr", ".img")
    if data is None:
        raise InputError(f"{source}: this is only a header. Put its .img file beside it, under the same name")
    offset = int(np.nan_to_num(header["vox_offset"], nan=-1))
    if single and offset == 0:
        offset = header.single_vox_offset
    fields = {name: header[name].tolist() for name in _GRID}
    affine, notices = _affine(header, shape, source)
    with opened(data) as stream:
        values = _scaled(read_values(stream, offset, shape, _dtype(header, source), str(data)), header, source)
    values, more = _components(values, header, affine, tensor_order, source)
    oriented = max(fields["sform_code"], fields["qform_code"]) > 0
    record = Header(f"nifti{version}", fields, shape[:3], affine.copy(), oriented)
    unit = _UNITS.get(int(header["xyzt_units"]) & 7)
    return Image(values, affine, unit, source, (*notices, *more), record, is_flat=bool(header["dim"][0] == 2))


def write(image: Image, path: Path) -> None:
    import nibabel

    values = image.values
    second = image.header.format == "nifti2" or max(values.shape) >= 2**15
    header: Any = (nibabel.Nifti2Header if second else nibabel.Nifti1Header)()
    if values.ndim == 4:
        values = values[:, :, :, None]  # the fourth axis is time
        header["intent_code"], header["intent_name"] = _VECTOR, _WORLD_AXES
        if values.shape[4] == 9:
            header["intent_code"], header["intent_p1"], header["intent_p2"] = _MATRIX, 3, 3
    header.set_data_shape(values.shape)
    header.set_data_dtype(values.dtype)
    if fields := image.stated_grid("nifti1", "nifti2"):
        for name, value in fields.items():
            header[name] = value
    else:
        header.set_sform(image.affine, "scanner")
        header.set_qform(image.affine, "unknown" if is_sheared(image.affine) else "scanner")
    header["xyzt_units"] = {unit: code for code, unit in _UNITS.items()}.get(image.unit or "", 0)
    header["vox_offset"], header["scl_slope"], header["scl_inter"] = header.single_vox_offset, 1, 0
    write_values(path, header.binaryblock + bytes(4), values, packed=path.suffix.lower() == ".gz")


def _layout(head: bytes) -> tuple[int, str] | None:
    """The version and the byte order, from the header's own length, with which it begins."""
    for version, size in ((1, 348), (2, 540)):
        for mark in "<>":
            if head[:4] == struct.pack(f"{mark}i", size) and (version == 1 or head[4:8] in (b"n+2\0", b"ni2\0")):
                return version, mark
    return None


def _header(path: Path) -> tuple[Any, int, bool]:
    """nibabel's header without its repairs, which it would print; the version; and whether the voxels follow."""
    import nibabel

    with opened(path) as stream:
        head = stream.read(540)
    version, order = _layout(head) or (1, "<")
    kind: Any = nibabel.Nifti2Header if version == 2 else nibabel.Nifti1Header
    if len(head) < kind.sizeof_hdr:
        raise InputError(f"{path}: the file is truncated: it ends within its header. {AGAIN}")
    header = kind(head[: kind.sizeof_hdr], order, check=False)
    magic = header["magic"].item()
    if magic not in (kind.single_magic, kind.pair_magic):
        if ".hdr" not in path.name.lower():
            raise InputError(f"{path}: the header is damaged: it lacks NIfTI's mark. {AGAIN}")
        for name in ("sform_code", "qform_code", "intent_code", "xyzt_units"):
            header[name] = 0  # Analyze keeps other things there
    return header, version, magic == kind.single_magic


def _dtype(header: Any, source: str) -> np.dtype:
    code = int(header["datatype"])
    if code in (32, 1792, 2048):
        raise InputError(f"{source}: its values are complex. Save their magnitude or their real part as an image")
    if code in (128, 2304):
        raise InputError(f"{source}: its values are RGB colours. Save one number for each voxel, such as a label")
    if code not in (2, 4, 8, 16, 64, 256, 512, 768, 1024, 1280):
        raise InputError(f"{source}: its data type {code} is not read. Save it with integers or 32-bit floats")
    return header.get_data_dtype()


def _scaled(values: Floats, header: Any, source: str) -> Floats:
    slope, shift = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not np.isfinite(slope) or (slope, shift) == (1, 0):
        return values
    if not np.isfinite(shift):
        raise InputError(f"{source}: the header is damaged: it adds {shift} to every value (scl_inter). {AGAIN}")
    require_memory(values.shape, 8, source)
    small = values.dtype.kind in "iu" and values.itemsize <= 4 and max(abs(slope), abs(shift)) < 2**30
    kind = np.int64 if small and slope.is_integer() and shift.is_integer() else np.float64
    values = values.astype(kind)
    with np.errstate(all="ignore"):
        values *= kind(slope)
        values += kind(shift)
    return values


def _affine(header: Any, shape: tuple[int, ...], source: str) -> tuple[Floats, list[str]]:
    """The sform, else the qform, else the voxel sizes alone; and notices."""
    with np.errstate(all="ignore"):
        qform = _qform(header)
        if header["sform_code"] > 0:
            affine = sound_affine(header.get_sform(), shape, source)
            corners = np.array([*product(*[(0, n - 1) for n in shape[:3]], [1])])
            gap = np.linalg.norm(corners @ (affine - qform).T, axis=1).max()
            if header["qform_code"] > 0 and not gap <= 0.1 * spacing(affine).min():
                return affine, [
                    f"{source}: its sform and its qform place voxels up to {gap:.3g} apart. The sform is used; "
                    "a viewer that prefers the qform shows the image elsewhere"
                ]
            return affine, []
    if header["qform_code"] > 0:
        return sound_affine(qform, shape, source), []
    affine = sound_affine(np.diag([*header["pixdim"][1:4], 1]), shape, source)
    return affine, [
        f"{source}: it has neither an sform nor a qform, so left and right are not known. x, y and z are taken as "
        "the indices times the voxel sizes"
    ]


def _qform(header: Any) -> Floats:
    from nibabel.quaternions import quat2mat

    turn = np.array([header[f"quatern_{name}"] for name in "bcd"], np.float64)
    rest = 1 - turn @ turn
    sizes = np.abs(header["pixdim"][1:4]) * [1, 1, -1 if header["pixdim"][0] < 0 else 1]
    affine = np.eye(4)
    # Half a turn leaves a rest that is only round-off, and its root would tilt the image.
    rounding = 3 * np.finfo(header["quatern_b"].dtype).eps
    affine[:3, :3] = quat2mat([np.sqrt(rest) if rest > rounding else 0, *turn]) * sizes
    affine[:3, 3] = [header[f"qoffset_{axis}"] for axis in "xyz"]
    return affine


def _components(
    values: Floats, header: Any, affine: Floats, order: str | None, source: str
) -> tuple[Floats, list[str]]:
    """(i, j, k) or (i, j, k, component) values in world axes, and notices."""
    further = [n for n in values.shape[3:] if n > 1]
    if len(further) > 1 and further != [3, 3]:
        raise InputError(
            f"{source}: it has {' × '.join(map(str, further))} values in each voxel, such as vectors at several "
            "times. Save one time as an image of its own"
        )
    if not further:
        return values.reshape(values.shape[:3], order="F"), []
    values = values.reshape(*values.shape[:3], -1)
    intent = int(header["intent_code"])
    if intent == _SYMMETRIC_MATRIX and values.shape[3] != 6:
        raise InputError(f"{source}: its symmetric matrices are not 3 × 3. Save them with six components")
    if order is None and (header["intent_name"].item() == _WORLD_AXES or intent == _DISPLACEMENT):
        return values, []
    stated = "lower" if intent == _SYMMETRIC_MATRIX else None
    return in_world_axes(
        values, affine, order, source, stated=stated, writer=header["descrip"].item().decode("latin-1")
    )
