"""NRRD, with its data attached or in one file beside it."""

import bz2
import gzip
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.images.components import in_world_axes, turned
from polydg_mpi.io.images.image import Header, Image, sound_affine
from polydg_mpi.io.images.segments import flattened, segment_fields, segment_numbers
from polydg_mpi.io.images.streams import AGAIN, blaming, read_values, require_extent, require_memory, write_values
from polydg_mpi.io.text import decode, read_named

_RAS, _LAS, _LPS = "right-anterior-superior", "left-anterior-superior", "left-posterior-superior"
_SIGNS = {_RAS: (1.0, 1.0, 1.0), _LAS: (-1.0, 1.0, 1.0), _LPS: (-1.0, -1.0, 1.0)}
_SHORT = {"ras": _RAS, "las": _LAS, "lps": _LPS}
_UNITS = {"mm": "mm", "m": "m", "um": "µm", "µm": "µm", "μm": "µm", "micron": "µm", "microns": "µm"}
_TYPES = {
    "i1": ("int8", "int8_t", "signed char"),
    "u1": ("uint8", "uint8_t", "uchar", "unsigned char"),
    "i2": ("int16", "int16_t", "short", "short int", "signed short", "signed short int"),
    "u2": ("uint16", "uint16_t", "ushort", "unsigned short", "unsigned short int"),
    "i4": ("int32", "int32_t", "int", "signed int"),
    "u4": ("uint32", "uint32_t", "uint", "unsigned int"),
    "i8": ("int64", "int64_t", "longlong", "long long", "long long int", "signed long long", "signed long long int"),
    "u8": ("uint64", "uint64_t", "ulonglong", "unsigned long long", "unsigned long long int"),
    "f4": ("float",),
    "f8": ("double",),
}
_SPATIAL = ("domain", "space", "???", "none")
_LONGEST_HEADER = 2**24


def recognises(head: bytes) -> bool:
    return head.startswith(b"NRRD000")


def read(path: Path, tensor_order: str | None) -> Image:
    source = str(path)
    header, length = _header(path)
    axes = _spatial_axes(header, source)
    values = np.moveaxis(_values(header, path, length), axes, range(len(axes)))
    values = values.reshape(*(*values.shape[: len(axes)], 1, 1)[:3], -1)
    space = header.get("space", "").lower().removesuffix("-time")
    space = _SHORT.get(space, space)
    signs = np.array(_SIGNS.get(space, _SIGNS[_RAS]))
    affine, notices = _affine(header, axes, source)
    affine[:3] = affine[:3] * signs[:, None] + 0.0
    affine = sound_affine(affine, values.shape, source)
    if space in (_LAS, _LPS):
        change = "x and y change" if space == _LPS else "x changes"
        notices.append(f"{source}: its space, {space}, is turned to RAS: {change} sign, in vectors and tensors too")
    elif space != _RAS and "space directions" in header:
        notices.append(f"{source}: its space does not tell left from right. Its coordinates are taken as they are")
    names: dict[str, int] = {}
    if segment_numbers(header):
        values, names, more = flattened(values, header, source)
    elif values.shape[3] == 1:
        values, more = values[..., 0], []
    else:
        values, more = _components(values, header, axes, signs, affine, tensor_order, source)
    units = {unit.lower() for unit in header.get("space units", header.get("units", [])) if unit not in ("", "???")}
    unit = _UNITS.get(min(units)) if len(units) == 1 else None
    if units and not unit:
        notices.append(f"{source}: its lengths are in {' and '.join(sorted(units))}, and are taken as they are")
    record = Header("nrrd", {"space": space}, values.shape[:3], affine.copy(), space in _SIGNS)
    return Image(values, affine, unit, source, (*notices, *more), record, names, is_flat=len(axes) == 2)


def write(image: Image, path: Path) -> None:
    space = image.header.fields.get("space", _LPS)
    signs = np.array(_SIGNS.get(space, _SIGNS[_RAS]))
    values, (*directions, origin) = image.values, map(_vector, image.affine[:3].T * signs)
    fields: dict[str, Any] = {"space": space} if space in _SIGNS else {"space dimension": 3}
    kinds = ["domain"] * 3
    if values.ndim == 4:
        kind = {3: "vector", 9: "3D-matrix"}.get(values.shape[3], "list")
        if kind != "list":
            values = turned(values, np.diag(signs), image.source)
            fields["measurement frame"] = " ".join(map(_vector, np.eye(3)))
        values, kinds, directions = np.moveaxis(values, 3, 0), [kind, *kinds], ["none", *directions]
    if image.unit:
        fields["space units"] = " ".join([f'"{image.unit}"'.replace("µ", "u")] * 3)
    fields = {"type": _TYPES[values.dtype.str[1:]][0], "dimension": values.ndim, **fields}
    fields |= {"sizes": " ".join(map(str, values.shape)), "kinds": " ".join(kinds), "endian": "little"}
    fields |= {"space directions": " ".join(directions), "space origin": origin, "encoding": "gzip"}
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items())]
    lines += [f"{key}:={value}" for key, value in segment_fields(image.names).items()]
    values = values.astype(values.dtype.newbyteorder("<"), copy=False)
    write_values(path, b"", values, packed=True, plain_head="\n".join([*lines, "", ""]).encode())


def _vector(entries: Floats) -> str:
    return f"({','.join(map(repr, (entries + 0.0).tolist()))})"


def _header(path: Path) -> tuple[dict[str, Any], int]:
    """The fields, and the number of bytes that they take."""
    import nrrd

    lines = []
    with blaming(str(path)), open(path, "rb") as file:
        while file.tell() < _LONGEST_HEADER and (line := file.readline(_LONGEST_HEADER)).strip():
            lines.append(line)
        length = file.tell()
    text = decode(b"".join(lines), str(path)).splitlines()
    if any(line.startswith(("data file: LIST", "datafile: LIST")) for line in text):
        raise InputError(f"{path}: its data are in a list of files. Save it as one .nrrd file")
    try:
        with warnings.catch_warnings(action="ignore"):
            header = dict(nrrd.read_header(text))
    except (nrrd.NRRDError, ValueError, IndexError, TypeError, OverflowError) as error:
        raise InputError(f"{path}: the header is damaged or truncated: {error}. {AGAIN}") from None
    for name in ("type", "sizes", "encoding"):
        if name not in header:
            raise InputError(f"{path}: the header is damaged or truncated: it has no `{name}`. {AGAIN}")
    for name in ("kinds", "spacings", "space directions"):
        if len(header.get(name, header["sizes"])) != len(header["sizes"]):
            raise InputError(f"{path}: the header is damaged: `{name}` has not one entry for each axis. {AGAIN}")
    return header, length


def _spatial_axes(header: dict[str, Any], source: str) -> list[int]:
    sizes = header["sizes"].tolist()
    require_extent(sizes, source)
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
    if "complex" in kinds:
        raise InputError(f"{source}: its values are complex. Save their magnitude or their real part as an image")
    if any(kind.endswith("color") for kind in kinds):
        raise InputError(f"{source}: its values are RGB colours. Save one number for each voxel, such as a label")
    axes = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL]
    if "space directions" in header:
        rows = header["space directions"]
        axes = [axis for axis, row in enumerate(rows) if row is not None and not np.isnan(row).all()]
    while len(axes) > 3 and sizes[axes[-1]] == 1:
        axes.pop()
    if not 1 <= len(axes) <= 3 or sum(n > 1 for axis, n in enumerate(sizes) if axis not in axes) > 1:
        raise InputError(
            f"{source}: {len(axes)} of its {len(sizes)} axes are in space. Save it with two or three in space, "
            "and at most one of components"
        )
    return axes


def _values(header: dict[str, Any], path: Path, start: int) -> Floats:
    """The array with the file's own axes."""
    shape, encoding = header["sizes"].tolist(), header["encoding"].lower()
    code = next((code for code, names in _TYPES.items() if header["type"].lower() in names), None)
    if code is None:
        raise InputError(f"{path}: its data type {header['type']} is not read. Save it with integers or floats")
    as_text = encoding in ("ascii", "text", "txt")
    if not as_text and encoding not in ("raw", "gzip", "gz", "bzip2", "bz2"):
        raise InputError(f"{path}: its encoding {encoding} is not read. Save it as raw or gzip")
    if not as_text and code[1] != "1" and header.get("endian") not in ("little", "big"):
        raise InputError(f"{path}: the header does not give the byte order. Add `endian: little` or `endian: big`")
    dtype = np.dtype((">" if header.get("endian") == "big" else "<") + code)
    if name := header.get("data file", header.get("datafile")):
        if "%" in name and len(name.split()) > 3:
            raise InputError(f"{path}: its data are in a series of files. Save it as one .nrrd file")
        read_named(path.parent / name, str(path), 1)
        path, start = path.parent / name, 0
    source, skip = str(path), header.get("byte skip", header.get("byteskip", 0))
    with blaming(source), open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        file.seek(start)
        for _ in range(header.get("line skip", header.get("lineskip", 0))):
            if not file.readline():
                break
        if as_text:
            return _typed_values(file.read()[max(skip, 0) :], shape, np.dtype(code), source)
        if encoding == "raw":
            offset = size - math.prod(shape) * dtype.itemsize if skip == -1 else file.tell() + skip
            return read_values(file, offset if offset >= file.tell() else -1, shape, dtype, source)
        with gzip.GzipFile(fileobj=file) if encoding[0] == "g" else bz2.BZ2File(file) as stream:
            if skip < 0:
                raise InputError(f"{source}: `byte skip: -1` is read only with raw data. Save it as one .nrrd file")
            return read_values(stream, skip, shape, dtype, source)


def _typed_values(data: bytes, shape: list[int], dtype: np.dtype, source: str) -> Floats:
    require_memory(shape, 64, source)
    words = decode(data, source).replace(",", " ").split()
    if len(words) != math.prod(shape):
        raise InputError(
            f"{source}: it holds {len(words):,} values, but its header claims {math.prod(shape):,}. {AGAIN}"
        )
    try:
        return np.array(words, dtype).reshape(shape, order="F")
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source}: a value is no {dtype.name}: {error}. Mend it, or the header's type") from None


def _affine(header: dict[str, Any], axes: list[int], source: str) -> tuple[Floats, list[str]]:
    """The (4, 4) affine in the file's own space, and notices."""
    affine = np.eye(4)
    if "space directions" not in header:
        sizes = np.asarray(header.get("spacings", np.full(len(header["sizes"]), np.nan)))[axes]
        affine[range(len(axes)), range(len(axes))] = np.where(np.isnan(sizes), 1, sizes)
        what = "its spacings" if np.isfinite(sizes).all() else "its spacings, or 1 where it has none"
        return affine, [f"{source}: it has no space directions. x, y and z are taken as the indices times {what}"]
    affine[:3, 2] *= len(axes) != 2
    for column, axis in enumerate(axes):
        affine[:3, column] = [*header["space directions"][axis], 0, 0][:3]
    affine[:3, 3] = [*header.get("space origin", [0]), 0, 0][:3]
    return affine, [] if "space origin" in header else [f"{source}: it has no origin. The first voxel is put at 0"]


def _components(
    values: Floats,
    header: dict[str, Any],
    axes: list[int],
    signs: Floats,
    affine: Floats,
    order: str | None,
    source: str,
) -> tuple[Floats, list[str]]:
    """(i, j, k, component) values in RAS, and notices."""
    kinds = header.get("kinds", ["list"] * len(header["sizes"]))
    kind = next(kinds[axis].lower() for axis, n in enumerate(header["sizes"]) if axis not in axes and n > 1)
    notices = []
    if kind.startswith("3d-masked") and values.shape[3] in (7, 10):
        masked = values[..., :1] < 0.5
        values = np.where(masked, 0, values[..., 1:])
        if masked.any():
            notices.append(f"{source}: the tensors of {masked.sum():,} voxels, whose confidence is below 0.5, are 0")
    count = values.shape[3]
    if count not in (3, 6, 9):
        return values, notices
    if order or (count == 6 and "symmetric" not in kind):
        values, more = in_world_axes(values, affine, order, source)
        return values, notices + more
    frame = np.asarray(header.get("measurement frame", np.eye(3)), np.float64).T  # it lists the columns
    if frame.shape != (3, 3) or not np.isfinite(frame).all() or not abs(np.linalg.det(frame)) > 1e-6:
        raise InputError(f"{source}: its measurement frame is not three independent vectors. Mend it in the header")
    if not np.array_equal(frame, np.eye(3)):
        notices.append(f"{source}: its components are turned from its measurement frame to world axes")
    return turned(values, signs[:, None] * frame, source), notices
