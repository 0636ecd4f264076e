"""From a file's name to its listing: unpacking, and the choice of the reader."""

import gzip
import io
import zlib
from importlib import import_module
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.detection import detect
from polydg_mpi.io.formats.listing import Listing
from polydg_mpi.io.text import read_bytes
from polydg_mpi.memory import available_bytes


def read_listing(path: Path, data: bytes | None = None) -> Listing:
    """`data` is the unpacked content, if it has been read."""
    data = read_unpacked(path) if data is None else data
    return import_module(f"polydg_mpi.io.formats.{detect(path, data)}").read(path, data)


def read_unpacked(path: Path) -> bytes:
    """A file's content, which may be gzipped."""
    data = read_bytes(path)
    if not data.startswith(b"\x1f\x8b"):
        return data
    parts, room = [], available_bytes() // 8
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while part := file.read(1 << 24):
                parts.append(part)
                if (room := room - len(part)) < 0:
                    raise InputError(f"{path}: unpacked, this file is too large for the memory. Use a coarser mesh")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: this gzip file is cut short or damaged ({error}). Copy it again") from None
    return b"".join(parts)
