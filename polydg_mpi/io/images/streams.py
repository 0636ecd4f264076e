"""The bytes of an image, compressed or not. A header's claims are checked before any memory is taken."""

import bz2
import gzip
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, slices
from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.io.text import read_bytes
from polydg_mpi.memory import available_bytes

AGAIN = "Copy or export the image again"
_BEST_RATIOS: dict[type, int] = {gzip.GzipFile: 1032, bz2.BZ2File: 2**26}  # of unpacked to packed size
_CHUNK = 2**24


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A stream of the file's content, unpacked if it is gzip. Failures to read in the block become InputError."""
    packed = read_bytes(path, 2) == b"\x1f\x8b"
    with blaming(str(path)), gzip.open(path) if packed else open(path, "rb") as stream:
        yield stream


@contextmanager
def blaming(source: str) -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise InputError(f"{source}: the file is truncated: its compressed data end early. {AGAIN}") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"{source}: the file is damaged: {error}. {AGAIN}") from None


def require_memory(shape: Sequence[int], bytes_each: int, source: str) -> None:
    needed, free = math.prod(shape) * bytes_each, available_bytes()
    if needed > free:
        raise InputError(
            f"{source}: its header claims {_product(shape)} values, which need {needed / 1e9:,.1f} GB of memory, but "
            f"{free / 1e9:.1f} GB are free. If that size is right, crop or downsample the image; else export it again"
        )


def require_extent(shape: Sequence[int], source: str) -> None:
    if min(shape, default=0) < 1:
        raise InputError(f"{source}: its header gives the size {_product(shape) or 0}, which holds no voxel. {AGAIN}")


def read_values(stream: Any, offset: int, shape: Sequence[int], dtype: np.dtype, source: str) -> Floats:
    """The array of this shape that begins at `offset`, first axis fastest, in this machine's byte order."""
    require_extent(shape, source)
    require_memory(shape, dtype.itemsize, source)
    needed, stored = math.prod(shape) * dtype.itemsize, os.fstat(stream.fileno()).st_size
    truncated = InputError(
        f"{source}: the file is truncated: its header claims {_product(shape)} values in {needed:,} bytes, "
        f"more than it holds. {AGAIN}"
    )
    ratio = _BEST_RATIOS.get(type(stream), 1)
    if not 0 <= offset <= ratio * stored - needed:
        raise truncated
    stream.seek(offset)
    data = np.empty(needed, np.uint8)
    for part in slices(needed, _CHUNK):
        if stream.readinto(data[part]) < part.stop - part.start:
            raise truncated
    if ratio > 1:
        stream.read(_CHUNK)  # the checksum is compared at the end
    values = data.view(dtype)
    if not dtype.isnative:
        values = values.byteswap(inplace=True).view(dtype.newbyteorder("="))
    return values.reshape(shape, order="F")


def write_values(path: Path, head: bytes, values: Floats, *, packed: bool, plain_head: bytes = b"") -> None:
    """Write `plain_head`, then `head` and the values with their first axis fastest, as gzip if `packed`."""
    with atomic_path(path) as partial, open(partial, "wb") as file:
        file.write(plain_head)
        stream: Any = gzip.GzipFile("", "wb", 1, file, mtime=0) if packed else file
        with stream:
            stream.write(head)
            stream.write(values.ravel(order="F").view(np.uint8))


def _product(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
