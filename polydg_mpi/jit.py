"""How kernels are compiled: by Numba, for one thread, cached on disk."""

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any

import numba
from llvmlite import ir
from numba.core.caching import IndexDataCacheFile
from numba.extending import intrinsic

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning, so that blow-ups show.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


class _SharedCacheFile(IndexDataCacheFile):
    """Numba numbers a function's compiled versions, so two ranks that compile different ones at once can file one
    under the other's name. Here the name comes from the signature, and a race costs at most a second compilation."""

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything; it is compiled and written again
            return super().load(key)
        return None

    def _load_index(self) -> Any:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(sha256(repr(key).encode()).hexdigest()[:12], 16))
        with suppress(OSError):  # a full disk must not end the run
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use. Numba caches beside the source, else in the user's cache folder, by atomic renames."""
    options = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in each run
        return numba.njit(**options)(function)
    with suppress(AttributeError):  # NUMBA_DISABLE_JIT, or a Numba that is built otherwise
        if all(
            hasattr(IndexDataCacheFile, name) for name in ("_data_name", "_save_data", "_save_index", "_load_index")
        ):
            compiled._cache._cache_file.__class__ = _SharedCacheFile
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into its callers. Keep it in their file, whose changes refresh the cache."""
    return numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function)


def emit_prefetch(builder: Any, address: Any, level: int) -> None:
    """The instruction that starts to bring an address, which need not exist, into the cache of this level."""
    pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    instruction = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    to_read, of_data = flag(0), flag(1)
    builder.call(instruction, [builder.bitcast(address, pointer), to_read, flag(4 - level), of_data])


@intrinsic
def prefetch(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Start to bring array[row, column] of a C-contiguous array into the second-level cache. Any index is safe.

    A flat array has the one row 0.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        index = builder.add(builder.mul(arguments[1], builder.extract_value(view.shape, array.ndim - 1)), arguments[2])
        emit_prefetch(builder, builder.gep(view.data, [index]), 2)
        return context.get_dummy_value()

    return numba.void(array, numba.int64, numba.int64), generate
