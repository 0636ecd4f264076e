"""HDF5 as the mesh formats use it."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.listing import whole_numbers
from polydg_mpi.memory import available_bytes

_FAULTS = (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError, IndexError, OverflowError)


def check_heaps(data: bytes) -> None:
    """HDF5 loops for ever on a global heap with an object of no length, and has no checksum there."""
    for heap in re.finditer(b"GCOL\1...(.{8})", data, re.DOTALL):
        at, end = heap.end(), heap.start() + int.from_bytes(heap[1], "little")
        while at + 16 <= end <= len(data):
            index, size = struct.unpack_from("<H6xQ", data, at)
            step = 16 + size + -size % 8 if index else size  # object 0 is the free space, with its header
            if not 0 < step <= len(data):
                raise ValueError(f"the heap at byte {heap.start()} has an object of {size:,} bytes")
            at += step


@contextmanager
def opened(data: bytes, source: str) -> Iterator[Any]:
    """The file's root group. What the library raises inside the block becomes an InputError."""
    import h5py

    try:
        check_heaps(data)
        with h5py.File(io.BytesIO(data), "r") as file:
            yield file
    except (*_FAULTS, MemoryError) as error:
        raise InputError(f"{source}: this HDF5 file is cut short or damaged ({error}). Export it again") from None


def numbers(dataset: Any) -> Floats:
    if 8 * dataset.size > available_bytes() or dataset.dtype.kind not in "iuf":
        raise ValueError(f"{dataset.name} holds no numbers, or more than the memory")
    return np.asarray(dataset).astype(dataset.dtype.newbyteorder("="), copy=False)


def indices(dataset: Any, source: str) -> Ints:
    return whole_numbers(numbers(dataset), f"the values of {dataset.name}", source)


def attribute(item: Any, name: str) -> str:
    """A text attribute, or ""."""
    if name not in item.attrs or item.attrs.get_id(name).dtype.kind not in "SO":
        return ""
    value = np.ravel(item.attrs[name])[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def groups(file: Any) -> list[Any]:
    """All groups, from the root on."""
    found = [file]
    file.visititems(lambda _, item: found.append(item) if hasattr(item, "keys") else None)
    return found
