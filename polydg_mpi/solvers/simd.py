"""Small dense products in vector instructions, for the kernels.

LLVM vectorises loops of 4 to 50 entries poorly. These intrinsics switch on the length of a row, which is always the
size of a basis, and treat the row as one vector. Arrays are C-contiguous float64, though the `entries` of blocks
may be float32. Indices are not checked.
Numba notices changes to kernels.py alone: touch it after changing this file.
"""

from collections.abc import Callable
from math import comb
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from polydg_mpi.jit import emit_prefetch

Block = tuple[int, int, int]
"""In an array of entries: where a block starts, the distance between its rows, and how far ahead to prefetch."""

SIZES = sorted({comb(degree + dimension, dimension) for dimension in (2, 3) for degree in range(1, 9)})
_UNROLLED = 10  # square blocks up to this size get straight code
_FAST = ("reassoc", "contract", "nsz")
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)


class _Code:
    """The arguments of an intrinsic, and the few operations that all of them use."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64 if isinstance(kind, types.Integer) else kind)
            for kind, value in zip(signature.args, arguments)
        ]

    def place(self, array: Any, *indices: Any) -> Any:
        """The address of array[indices…, 0…]."""
        builder, offset = self.builder, _INDEX(0)
        for axis, length in enumerate(cgutils.unpack_tuple(builder, array.shape)):
            offset = builder.add(builder.mul(offset, length), indices[axis] if axis < len(indices) else _INDEX(0))
        return builder.gep(array.data, [offset])

    def load(self, place: Any, size: int) -> Any:
        return self.builder.load(self.builder.bitcast(place, ir.VectorType(_DOUBLE, size).as_pointer()), align=8)

    def store(self, vector: Any, place: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(place, vector.type.as_pointer()), align=8)

    def row(self, entries: Any, block: Any, index: Any, size: int) -> Any:
        """Load a row of a `Block`, and ask for the entries that will be wanted in its place a little later."""
        builder, (start, stride, ahead) = self.builder, cgutils.unpack_tuple(self.builder, block)
        place = builder.gep(entries.data, [builder.add(start, builder.mul(index, stride))])
        single = entries.data.type.pointee != _DOUBLE
        for line in range(0, size, 16 if single else 8):
            emit_prefetch(builder, builder.gep(place, [builder.add(ahead, _INDEX(line))]), 1)
        if not single:
            return self.load(place, size)
        vector = builder.load(builder.bitcast(place, ir.VectorType(ir.FloatType(), size).as_pointer()), align=4)
        return builder.fpext(vector, ir.VectorType(_DOUBLE, size))

    def add_multiple(self, total: Any, factor: Any, vector: Any) -> Any:
        builder, lanes = self.builder, ir.VectorType(ir.IntType(32), vector.type.count)
        first = builder.insert_element(ir.Constant(vector.type, ir.Undefined), factor, _INDEX(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(lanes, None))
        return builder.fadd(total, builder.fmul(spread, vector, flags=_FAST), flags=_FAST)

    def add_dot(self, total: Any, left: Any, right: Any) -> Any:
        kind, name = ir.FunctionType(_DOUBLE, [_DOUBLE, left.type]), f"llvm.vector.reduce.fadd.v{left.type.count}f64"
        reduce = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(reduce, [total, self.builder.fmul(left, right, flags=_FAST)], fastmath=_FAST)

    def for_each_size(self, rows: Any, columns: Any, emit: Callable[[Any, int], None]) -> None:
        """Emit the code for each number of columns, and a jump to the right one."""
        builder = self.builder
        done = builder.append_basic_block()
        switch = builder.switch(columns, done)
        for size in SIZES:
            switch.add_case(size, case := builder.append_basic_block())
            builder.position_at_end(case)
            if size <= _UNROLLED:
                with builder.if_then(builder.icmp_signed("==", rows, _INDEX(size))):
                    emit(_INDEX(size), size)
                    builder.branch(done)
            emit(rows, size)
            builder.branch(done)
        builder.position_at_end(done)


def _procedure(body: Callable[..., None], *kinds: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder, signature, arguments)
        body(code, *code.arguments)
        return context.get_dummy_value()

    return types.void(*kinds), generate


@intrinsic
def gather(_: Any, entries: Any, block: Any, rows: Any, columns: Any, x: Any, source: Any, out: Any) -> Any:
    """out[:rows] += block @ x[source, :columns]."""

    def body(code: _Code, entries: Any, block: Any, rows: Any, columns: Any, x: Any, source: Any, out: Any) -> None:
        def emit(count: Any, size: int) -> None:
            vector = code.load(code.place(x, source), size)
            with cgutils.for_range(code.builder, count) as loop:
                row, target = code.row(entries, block, loop.index, size), code.place(out, loop.index)
                code.builder.store(code.add_dot(code.builder.load(target), row, vector), target)

        code.for_each_size(rows, columns, emit)

    return _procedure(body, entries, block, rows, columns, x, source, out)


@intrinsic
def scatter(_: Any, entries: Any, block: Any, rows: Any, columns: Any, x: Any, out: Any, target: Any) -> Any:
    """out[target, :columns] += x[:rows] @ block."""

    def body(code: _Code, entries: Any, block: Any, rows: Any, columns: Any, x: Any, out: Any, target: Any) -> None:
        def emit(count: Any, size: int) -> None:
            builder = code.builder
            total = cgutils.alloca_once(builder, ir.VectorType(_DOUBLE, size))
            builder.store(code.load(code.place(out, target), size), total)
            with cgutils.for_range(builder, count) as loop:
                factor, row = builder.load(code.place(x, loop.index)), code.row(entries, block, loop.index, size)
                builder.store(code.add_multiple(builder.load(total), factor, row), total)
            code.store(builder.load(total), code.place(out, target))

        code.for_each_size(rows, columns, emit)

    return _procedure(body, entries, block, rows, columns, x, out, target)


@intrinsic
def add_outer(_: Any, blocks: Any, block: Any, size: Any, left: Any, right: Any) -> Any:
    """blocks[block, :size, :size] += outer(left, right)."""

    def body(code: _Code, blocks: Any, block: Any, size: Any, left: Any, right: Any) -> None:
        def emit(count: Any, columns: int) -> None:
            vector = code.load(right.data, columns)
            with cgutils.for_range(code.builder, count) as loop:
                factor, row = code.builder.load(code.place(left, loop.index)), code.place(blocks, block, loop.index)
                code.store(code.add_multiple(code.load(row, columns), factor, vector), row)

        code.for_each_size(size, size, emit)

    return _procedure(body, blocks, block, size, left, right)
