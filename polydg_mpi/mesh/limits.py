"""How large a mesh may become. Sizes are refused before any memory is taken."""

import os
from contextlib import suppress
from pathlib import Path

from polydg_mpi.errors import InputError

MAX_SIMPLICES = (2**31 - 1) // 4
"""Facets are numbered in 32 bits."""

_BYTES_PER_SIMPLEX = 200  # at the peak of building and checking a mesh


def memory_bytes() -> int:
    """The machine's memory, or the container's limit where that is lower."""
    limits = [2**62]
    with suppress(ValueError, OSError, AttributeError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_room(n_simplices: int, what: str, remedy: str) -> None:
    if n_simplices > MAX_SIMPLICES:
        raise InputError(f"{what} would have more than {MAX_SIMPLICES:,} simplices, the limit of 32 bits. {remedy}")
    needed, memory = n_simplices * _BYTES_PER_SIMPLEX, memory_bytes()
    if needed > memory:
        raise InputError(
            f"{what} would have {n_simplices:,} simplices and need about {needed / 1e9:.1f} GB of memory, "
            f"but there are {memory / 1e9:.1f} GB. {remedy}"
        )
