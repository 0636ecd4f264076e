"""How large a mesh may become. Sizes are refused before any memory is taken."""

from polydg_mpi.errors import InputError
from polydg_mpi.memory import available_bytes

MAX_SIMPLICES = (2**31 - 1) // 4
"""Facets are numbered in 32 bits."""

_BYTES_PER_SIMPLEX = 200  # at the peak of building and checking a mesh


def require_room(n_simplices: int, what: str, remedy: str) -> None:
    if n_simplices > MAX_SIMPLICES:
        raise InputError(f"{what} would have more than {MAX_SIMPLICES:,} simplices, the limit of 32 bits. {remedy}")
    needed, memory = n_simplices * _BYTES_PER_SIMPLEX, available_bytes()
    if needed > memory:
        raise InputError(
            f"{what} would have {n_simplices:,} simplices and need about {needed / 1e9:.1f} GB of memory, "
            f"but {memory / 1e9:.1f} GB are free. {remedy}"
        )
