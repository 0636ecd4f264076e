"""Legacy FEniCS's stored functions: DG0 ones become cell arrays, and CG1 ones point arrays."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.components import as_rows, from_upper_rows
from polydg_mpi.io.formats.listing import Listing

_CONTINUOUS = ("cg", "lagrange", "p", "q")
_DISCONTINUOUS = ("dg", "dq", "dp", "discontinuous lagrange")


class Function(NamedTuple):
    """Cell k has the (unknown,) `values` at `unknowns[starts[k]:starts[k + 1]]`, one component after the other."""

    name: str
    family: str
    degree: str
    is_tensor: bool
    unknowns: Ints
    values: Floats
    starts: Ints


def add_function(grid: Listing, function: Function, rows: Ints | None = None) -> None:
    """Add a function to a grid of one kind of cell. `rows` are the (cell,) places of its cells, if not in order."""
    element = function.family.lower(), function.degree
    constant = element[0] in _DISCONTINUOUS and element[1] == "0"
    if not constant and not (element[0] in _CONTINUOUS and element[1] == "1"):
        cause = f"its element is {function.family} of degree {function.degree}. Project it to DG0 or CG1"
    elif (table := _table(grid, function, rows)) is None:
        cause = "its unknowns do not fit the mesh's cells. Write it again with its mesh"
    elif (unknowns := table if constant else _at_nodes(grid, table)) is None:
        cause = "its unknowns do not fit the mesh's nodes. Project it to DG0"
    else:
        values = np.where(unknowns < 0, np.nan, function.values[unknowns])
        values = from_upper_rows(values) if function.is_tensor and values.shape[1] == 6 else values
        (grid.arrays if constant else grid.point_arrays)[function.name] = as_rows(values, len(values))
        return
    grid.notices.append(f"the function {function.name!r} is not read: {cause}")


def _table(grid: Listing, function: Function, rows: Ints | None) -> Ints | None:
    """(cell, unknown of the cell) places among the values."""
    unknowns, count = function.unknowns, grid.count
    if len(grid.blocks) != 1 or count == 0 or len(unknowns) == 0 or len(unknowns) % count:
        return None
    even = np.array_equal(function.starts[:count], np.arange(count) * (len(unknowns) // count))
    if not even or not 0 <= unknowns.min() <= unknowns.max() < len(function.values):
        return None
    if rows is not None and not np.array_equal(np.sort(rows), np.arange(count)):
        return None
    return unknowns.reshape(count, -1)[slice(None) if rows is None else np.argsort(rows)]


def _at_nodes(grid: Listing, table: Ints) -> Ints | None:
    """(node, component) places among the values, or -1 at unused nodes."""
    nodes = grid.blocks[0].nodes - grid.node_ids
    if nodes.ndim != 2 or table.shape[1] % nodes.shape[1] or not 0 <= nodes.min() <= nodes.max() < len(grid.points):
        return None
    size = nodes.shape[1]
    table = table.reshape(len(nodes), -1, size).transpose(0, 2, 1)
    # DOLFIN numbers a simplex's corners in ascending order, and a box's along the axes. In the right order, all
    # cells give a node the same unknown.
    for corners in (nodes, np.sort(nodes, axis=1), nodes[:, [k for k in (0, 1, 3, 2, 4, 5, 7, 6) if k < size]]):
        if corners.shape == nodes.shape:
            unknowns = np.full((len(grid.points), table.shape[2]), -1)
            unknowns[corners] = table
            if np.array_equal(unknowns[corners], table):
                return unknowns
    return None
