"""Reads legacy FEniCS's HDF5File: a mesh, with the mesh functions and the functions that are stored beside it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.io.formats import hdf
from polydg_mpi.io.formats.dolfin_xml import is_marked
from polydg_mpi.io.formats.fenics_functions import Function, add_function
from polydg_mpi.io.formats.grids import merge_grids
from polydg_mpi.io.formats.listing import Listing, Shape, shape

_KINDS = {
    **{"point": "point", "interval": "line", "triangle": "triangle", "quadrilateral": "quad"},
    **{"tetrahedron": "tetra", "hexahedron": "hexahedron"},
}
_ELEMENT = re.compile(r"(?:(Vector|Tensor)Element\()?(?:Finite|Vector|Tensor)Element\('([^']*)', .*?, (\d+)[,)]")


def read(path: Path, data: bytes) -> Listing:
    source = str(path)
    with hdf.opened(data, source) as file:
        groups = hdf.groups(file)
        meshes = [group for group in groups if "topology" in group and "coordinates" in group]
        meshes.sort(key=lambda group: ("values" in group, -group["topology"].shape[1], _name(group) != "mesh"))
        main = _grid(source, meshes[0], None)
        main.points = hdf.numbers(meshes[0]["coordinates"]).reshape(len(meshes[0]["coordinates"]), -1)
        others = []
        for group in (group for group in groups if group != meshes[0]):
            if "cell_dofs" in group:
                _add_function(main, meshes[0], group)
            elif "coordinates" in group and not np.array_equal(hdf.numbers(group["coordinates"]), main.points):
                main.notices.append(f"{group.name} is left out: it is on other nodes than the mesh {meshes[0].name}")
            elif "topology" in group and "values" in group:
                others.append(_grid(source, group, main))
            elif "values" in group:
                main.notices.append(f"{group.name} is not read: it lists no nodes. Write it as a MeshFunction")
    merge_grids(main, others)
    return main


def _name(group: Any) -> str:
    return group.name.rpartition("/")[2]


def _grid(source: str, group: Any, main: Listing | None) -> Listing:
    """The cells of a mesh, or the entities of a function on the mesh `main` with its values."""
    grid, nodes = Listing(source), hdf.indices(group["topology"], source)
    values = hdf.numbers(group["values"]).ravel() if "values" in group else None
    if values is not None and len(values) == 0:
        return grid
    nodes = nodes.reshape(len(nodes if values is None else values), -1)
    layout = _layout(grid, hdf.attribute(group["topology"], "celltype"), nodes.shape[1], main)
    if values is not None and main and layout.kind == "point":
        if is_marked(values).any():
            grid.point_arrays[_name(group)] = np.full(len(main.points), np.nan)
            grid.point_arrays[_name(group)][nodes[:, 0]] = values
        return grid
    if values is not None and main and layout.size < main.blocks[0].nodes.shape[1]:
        nodes, values = nodes[is_marked(values)], values[is_marked(values)]
    if len(nodes):
        grid.add(layout, nodes, numbers=0)
        grid.arrays = {} if values is None else {_name(group): values}
    return grid


def _layout(grid: Listing, name: str, size: int, main: Listing | None) -> Shape:
    """Mesh functions do not name their kind of entity, or name that of the mesh's cells."""
    boxes = main.blocks[0].name in ("quadrilateral", "hexahedron") if main else name in ("quadrilateral", "hexahedron")
    kind = {1: "point", 2: "line", 3: "triangle", 4: "quad" if boxes else "tetra", 8: "hexahedron"}.get(size)
    if kind is None or (name and name not in _KINDS):
        raise grid.error(f"cells of the type {name[:40]!r} with {size} nodes are not supported. Export linear cells")
    return shape(kind)


def _add_function(main: Listing, mesh: Any, group: Any) -> None:
    signature = hdf.attribute(group, "signature")
    vectors = [name for name in group if re.fullmatch(r"vector(_\d+)?", name)]
    if not vectors or not (element := _ELEMENT.match(signature)):
        main.notices.append(
            f"the function {_name(group)!r} is not read: it has no values, or an element other than DG0 and CG1"
        )
        return
    if len(vectors) > 1:
        main.notices.append(f"of {len(vectors)} time steps of {_name(group)!r}, the first is read")
    unknowns, starts, rows = (
        hdf.indices(group[name], main.source).ravel() for name in ("cell_dofs", "x_cell_dofs", "cells")
    )
    if "cell_indices" in mesh:  # a mesh that was written by several ranks is not in the order of its cells' numbers
        rows = _places(hdf.indices(mesh["cell_indices"], main.source).ravel(), rows)
    values, is_tensor = hdf.numbers(group[min(vectors)]).ravel(), signature.startswith("Tensor")
    add_function(main, Function(_name(group), element[2], element[3], is_tensor, unknowns, values, starts), rows)


def _places(numbers: Ints, wanted: Ints) -> Ints:
    """(wanted,) places among the (cell,) numbers, or -1."""
    order = np.argsort(numbers)
    places = order.take(np.searchsorted(numbers[order], wanted), mode="clip")
    return np.where(numbers[places] == wanted, places, -1)
