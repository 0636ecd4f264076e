"""How kernels are compiled: by Numba, for one thread, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning, so that blow-ups show.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use. Numba caches beside the source, else in the user's cache folder, by atomic renames."""
    options = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in each run
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into its callers. Keep it in their file, whose changes refresh the cache."""
    return numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function)
