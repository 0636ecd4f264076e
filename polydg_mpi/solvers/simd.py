"""Products with one small dense block B, in vector instructions: y += B x, y += Bᵀ x and B += x yᵀ.

LLVM vectorises loops of 4 to 50 entries poorly. These intrinsics treat a row of B as one vector, with code for each
length in `WIDTHS`. A block of any other width is cut into strips of columns, each the widest that still fits.

Arrays are C-contiguous float64, though the `entries` of blocks may be float32. Indices are not checked.
Numba notices changes to kernels.py alone: touch it after changing this file.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from polydg_mpi.jit import emit_prefetch

Block = tuple[int, int, int]
"""In an array of entries: where a block starts, the distance between its rows, and how far ahead to prefetch."""

WIDTHS = (1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 21, 28, 35, 36, 45, 56)
"""The sizes of the scalar bases, as far as a row fits in the registers, and a few that complete other sizes."""
_SMALL = (3, 4, 6, 10)  # these skip the loop over strips, and square ones get straight code
_FAST = ("reassoc", "contract", "nsz")
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)


class _Code:
    """The arguments of an intrinsic as LLVM values, and methods that emit instructions on them."""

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

    def row(self, entries: Any, block: Any, index: Any, first: Any, size: int) -> Any:
        """Load block[index, first:first + size] as doubles, and prefetch the entries that lie `ahead` of them."""
        builder, (start, stride, ahead) = self.builder, cgutils.unpack_tuple(self.builder, block)
        place = builder.gep(entries.data, [builder.add(builder.add(start, first), builder.mul(index, stride))])
        single = entries.data.type.pointee != _DOUBLE
        for line in range(0, size, 16 if single else 8):
            emit_prefetch(builder, builder.gep(place, [builder.add(ahead, _INDEX(line))]), 1)
        if not single:
            return self.load(place, size)
        vector = builder.load(builder.bitcast(place, ir.VectorType(ir.FloatType(), size).as_pointer()), align=4)
        return builder.fpext(vector, ir.VectorType(_DOUBLE, size))

    def add_multiple(self, total: Any, factor: Any, vector: Any) -> Any:
        """total + factor · vector, for a scalar factor."""
        builder, lanes = self.builder, ir.VectorType(ir.IntType(32), vector.type.count)
        first = builder.insert_element(ir.Constant(vector.type, ir.Undefined), factor, _INDEX(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(lanes, None))
        return builder.fadd(total, builder.fmul(spread, vector, flags=_FAST), flags=_FAST)

    def add_dot(self, total: Any, left: Any, right: Any) -> Any:
        """total + left · right, a scalar."""
        kind, name = ir.FunctionType(_DOUBLE, [_DOUBLE, left.type]), f"llvm.vector.reduce.fadd.v{left.type.count}f64"
        reduce = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(reduce, [total, self.builder.fmul(left, right, flags=_FAST)], fastmath=_FAST)

    def for_each_strip(self, rows: Any, columns: Any, emit: Callable[[Any, Any, int], None]) -> None:
        """Emit a loop over strips of columns. `emit(rows, first column, width)` makes the code for one width."""
        builder = self.builder
        cursor = cgutils.alloca_once_value(builder, _INDEX(0))
        loop, done = builder.append_basic_block(), builder.append_basic_block()
        small = builder.switch(columns, loop)
        for width in _SMALL:
            small.add_case(width, case := builder.append_basic_block())
            builder.position_at_end(case)
            with builder.if_then(builder.icmp_signed("==", rows, _INDEX(width))):
                emit(_INDEX(width), _INDEX(0), width)
                builder.branch(done)
            emit(rows, _INDEX(0), width)
            builder.branch(done)
        builder.position_at_end(loop)
        first = builder.load(cursor)
        remaining = builder.sub(columns, first)
        cases = {width: builder.append_basic_block() for width in WIDTHS}
        widest = builder.switch(remaining, cases[WIDTHS[-1]])
        widest.add_case(0, done)
        for count in range(1, WIDTHS[-1]):
            widest.add_case(count, cases[max(width for width in WIDTHS if width <= count)])
        for width, case in cases.items():
            builder.position_at_end(case)
            builder.store(builder.add(first, _INDEX(width)), cursor)
            emit(rows, first, width)
            builder.cbranch(builder.icmp_signed("==", remaining, _INDEX(width)), done, loop)
        builder.position_at_end(done)


def _procedure(body: Callable[..., None], *kinds: Any) -> tuple[Any, Any]:
    """The signature and the code generator of an intrinsic that returns nothing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Code(context, builder, signature, arguments)
        body(code, *code.arguments)
        return context.get_dummy_value()

    return types.void(*kinds), generate


@intrinsic
def gather(_: Any, entries: Any, block: Any, rows: Any, columns: Any, x: Any, source: Any, out: Any) -> Any:
    """out[:rows] += block @ x[source, :columns]."""

    def body(code: _Code, entries: Any, block: Any, rows: Any, columns: Any, x: Any, source: Any, out: Any) -> None:
        def emit(count: Any, first: Any, width: int) -> None:
            vector = code.load(code.place(x, source, first), width)
            with cgutils.for_range(code.builder, count) as loop:
                row, target = code.row(entries, block, loop.index, first, width), code.place(out, loop.index)
                code.builder.store(code.add_dot(code.builder.load(target), row, vector), target)

        code.for_each_strip(rows, columns, emit)

    return _procedure(body, entries, block, rows, columns, x, source, out)


@intrinsic
def scatter(_: Any, entries: Any, block: Any, rows: Any, columns: Any, x: Any, out: Any, target: Any) -> Any:
    """out[target, :columns] += x[:rows] @ block."""

    def body(code: _Code, entries: Any, block: Any, rows: Any, columns: Any, x: Any, out: Any, target: Any) -> None:
        def emit(count: Any, first: Any, width: int) -> None:
            builder = code.builder
            total = cgutils.alloca_once(builder, ir.VectorType(_DOUBLE, width))
            builder.store(code.load(code.place(out, target, first), width), total)
            with cgutils.for_range(builder, count) as loop:
                factor, row = (
                    builder.load(code.place(x, loop.index)),
                    code.row(entries, block, loop.index, first, width),
                )
                builder.store(code.add_multiple(builder.load(total), factor, row), total)
            code.store(builder.load(total), code.place(out, target, first))

        code.for_each_strip(rows, columns, emit)

    return _procedure(body, entries, block, rows, columns, x, out, target)


@intrinsic
def add_outer(_: Any, blocks: Any, block: Any, size: Any, left: Any, right: Any) -> Any:
    """blocks[block, :size, :size] += outer(left, right)."""

    def body(code: _Code, blocks: Any, block: Any, size: Any, left: Any, right: Any) -> None:
        def emit(count: Any, first: Any, width: int) -> None:
            vector = code.load(code.place(right, first), width)
            with cgutils.for_range(code.builder, count) as loop:
                factor = code.builder.load(code.place(left, loop.index))
                row = code.place(blocks, block, loop.index, first)
                code.store(code.add_multiple(code.load(row, width), factor, vector), row)

        code.for_each_strip(size, size, emit)

    return _procedure(body, blocks, block, size, left, right)
