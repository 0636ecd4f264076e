"""A graph of formulas as a cell model's kernel.

The instructions are handed to LLVM directly: as Python text, thousands of them would keep Numba's type inference busy
many times longer. The generated module holds our own operations and whole numbers, and nothing of the model's file.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.graph import Graph
from polydg_mpi.equations.tissue.cells.vector_math import emit_call, emit_exp, emit_log, emit_power
from polydg_mpi.equations.tissue.cells.workspace import state_row
from polydg_mpi.io.generated_code import import_source

_GUARD = 1e-5  # the distance that u keeps from a 0/0
_DOUBLE = ir.DoubleType()
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_COMPARISONS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {"and": "and_", "or": "or_", "not": "not_"}
_INSTRUCTIONS = {"sqrt": "llvm.sqrt", "abs": "llvm.fabs", "floor": "llvm.floor", "ceil": "llvm.ceil"}
_SERIES: dict[str, Callable[..., Any]] = {"exp": emit_exp, "log": emit_log, "power": emit_power}

_MODULE = """\
from polydg_mpi.jit import kernel
from polydg_mpi.equations.tissue.cells.graph_kernel import loop_of
from polydg_mpi.equations.tissue.cells.vector_math import where
from polydg_mpi.equations.tissue.cells.workspace import load_block

loop = loop_of('''
{tape}
''')


@kernel
def evaluate(constants, poles, work, potentials, states, start, count):
    load_block(work, {block}, potentials, states, start, count)
    for pole in poles:
        for i in range(count):
            work[i] = where(abs(work[i] - pole) < {guard}, pole + {guard}, work[i])
    loop(constants, work, count)
"""


def compiled(
    graph: Graph, results: Mapping[int, int], parameters: Floats, poles: Floats, block: int
) -> Callable[[Floats, Floats, Floats, int, int], None]:
    """A `CellModel.evaluate` that writes each node of `results` to the row that is its key.

    Variable 0 is u, which is kept off the poles (pole,), and variable 1 + s is state s. What depends on no variable
    is computed here, once, so other parameters need no new compilation.
    """
    varying = [node for node in graph.needed(results.values()) if graph.inputs[node]]
    used = {operand for node in varying for operand in graph.operands(node)} | set(results.values())
    constants = sorted(node for node in used if not graph.inputs[node])
    lines = [f"constant {node} {place}" for place, node in enumerate(constants)]
    rows: dict[int, list[int]] = {}
    for row, node in results.items():
        rows.setdefault(node, []).append(row)
    for node in (*constants, *varying):
        operation, *operands = graph.nodes[node]
        if operation == "variable":
            lines.append(f"load {node} {block * (state_row(operands[0] - 1) if operands[0] else 0)}")
        elif graph.inputs[node]:
            lines.append(" ".join(map(str, (operation, node, *operands))))
        lines += [f"store {node} {block * row}" for row in rows.get(node, ())]
    module = import_source(_MODULE.format(tape="\n".join(lines), block=block, guard=_GUARD))
    return partial(module.evaluate, np.array(graph.values(constants, parameters), float), poles)


def loop_of(tape: str) -> Any:
    """The intrinsic loop(constants, work, count). Each line of the tape is an operation, its node and its operands."""
    lines: list[Any] = [(words[0], *map(int, words[1:])) for words in map(str.split, tape.strip().splitlines())]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        constants, work = (context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (0, 1))
        whole = arguments[2].type
        values = {
            line[1]: builder.load(builder.gep(constants, [whole(line[2])])) for line in lines if line[0] == "constant"
        }
        with cgutils.for_range(builder, arguments[2]) as loop:
            point = builder.gep(work, [loop.index], inbounds=True)
            for operation, node, *operands in lines:
                if operation == "load":
                    values[node] = builder.load(builder.gep(point, [whole(operands[0])], inbounds=True))
                elif operation == "store":
                    builder.store(values[node], builder.gep(point, [whole(operands[0])], inbounds=True))
                elif operation != "constant":
                    values[node] = _emit(builder, operation, [values[operand] for operand in operands])
        return context.get_dummy_value()

    @intrinsic
    def loop(typing_context: Any, constants: Any, work: Any, count: Any) -> Any:
        return types.void(constants, work, types.intp), generate

    return loop


def _emit(builder: Any, operation: str, operands: list[Any]) -> Any:
    """One operation on numbers. Truth is 1 and falsehood 0, which LLVM turns back into bits."""

    def truth(value: Any) -> Any:
        return builder.fcmp_unordered("!=", value, _DOUBLE(0.0))

    if operation in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[operation])(*operands)
    if operation in _SERIES:
        return _SERIES[operation](builder, *operands)
    if operation in _INSTRUCTIONS:
        return emit_call(builder, _INSTRUCTIONS[operation], *operands)
    if operation == "where":
        return builder.select(truth(operands[0]), *operands[1:])
    if operation in _COMPARISONS:
        bit = builder.fcmp_ordered(_COMPARISONS[operation], *operands)
    elif operation == "ne":
        bit = builder.fcmp_unordered("!=", *operands)
    elif operation in _LOGIC:
        bit = getattr(builder, _LOGIC[operation])(*map(truth, operands))
    else:
        name = operation.replace("arc", "a")
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_DOUBLE, [_DOUBLE]), name)
        return builder.call(function, operands)
    return builder.select(bit, _DOUBLE(1.0), _DOUBLE(0.0))
