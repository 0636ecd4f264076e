"""Linear interpolation in a table of many columns, for eight points at once.

Left to itself LLVM reads such a table number by number. Here each point's row is read as vectors, and 8 × 8 tiles
are transposed in registers into the workspace's rows. The vectors are LLVM's own, so any processor runs them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from polydg_mpi.arrays import Floats

LANES = 8

_DOUBLE, _LONG, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_DOUBLES, _SINGLES = ir.VectorType(_DOUBLE, LANES), ir.VectorType(ir.FloatType(), LANES)


def pack_table(starts: Floats, rises: Floats) -> Floats:
    """The flat table for the values at the start of each interval and the rises over it, both (interval, column).

    Single precision keeps it in cache, and is far finer than the interpolation.
    """
    table = np.zeros((len(starts), 2, _padded(starts.shape[1])), np.float32)
    table[:, 0, : starts.shape[1]], table[:, 1, : starts.shape[1]] = starts, rises
    return table.ravel()


def table_reader(position: int, gates: Sequence[tuple[int, int, int | None]], others: Sequence[int]) -> Any:
    """A function `read(table, work, i)` for kernels, which serves the points i to i + 7.

    All arguments are offsets of rows in the workspace. Row `position` holds the interval plus the fraction, and must be
    inside the table or NaN. The columns are y_∞ and 1/τ for each gate, then the others. A gate is the rows of its
    value, its rate (y_∞ − y)/τ, and its decay 1/τ if that is wanted.
    """
    width = _padded(2 * len(gates) + len(others))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, work = (context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1))
        work = builder.gep(work, [arguments[2]])

        def vector_at(pointer: Any, offset: int, kind: Any = _DOUBLES) -> Any:
            return builder.bitcast(builder.gep(pointer, [_LONG(offset)]), kind.as_pointer())

        rows, fractions = [], []
        for lane in range(LANES):
            place = builder.load(builder.gep(work, [_LONG(position + lane)]))
            known = builder.select(builder.fcmp_ordered(">=", place, _DOUBLE(0.0)), place, _DOUBLE(0.0))
            interval = builder.fptosi(known, _LONG)  # NaN reads interval 0, and stays in the fraction
            rows.append(builder.gep(table, [builder.mul(interval, _LONG(2 * width))]))
            fractions.append(_splat(builder, builder.fsub(place, builder.sitofp(interval, _DOUBLE))))

        def interpolate(row: Any, fraction: Any, first: int) -> Any:
            start, rise = (builder.load(vector_at(row, at, _SINGLES), align=4) for at in (first, width + first))
            return builder.fadd(builder.fpext(start, _DOUBLES), builder.fmul(fraction, builder.fpext(rise, _DOUBLES)))

        # Lazily, so that a tile is used up before the next one takes the registers.
        columns = (
            column
            for first in range(0, width, LANES)
            for column in _transpose(builder, [interpolate(*lane, first) for lane in zip(rows, fractions)])
        )
        for value_row, rate_row, decay_row in gates:
            steady, decay = next(columns), next(columns)
            value = builder.load(vector_at(work, value_row), align=8)
            builder.store(builder.fmul(builder.fsub(steady, value), decay), vector_at(work, rate_row), align=8)
            if decay_row is not None:
                builder.store(decay, vector_at(work, decay_row), align=8)
        for row in others:
            builder.store(next(columns), vector_at(work, row), align=8)
        return context.get_dummy_value()

    @intrinsic
    def read(typing_context: Any, table: Any, work: Any, i: Any) -> Any:
        return types.void(types.float32[::1], types.float64[::1], types.int64), generate

    return read


def _padded(columns: int) -> int:
    return -(-columns // LANES) * LANES


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, LANES), lanes))


def _splat(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(_DOUBLES(ir.Undefined), value, _INT(0))
    return _shuffle(builder, vector, vector, [0] * LANES)


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of sizes 1, 2 and 4."""
    for size in (1, 2, 4):
        low = [lane + LANES - size if lane & size else lane for lane in range(LANES)]
        high = [lane + size for lane in low]
        vectors = [
            _shuffle(builder, vectors[row & ~size], vectors[row | size], high if row & size else low)
            for row in range(LANES)
        ]
    return vectors
