"""Writes Gmsh's .msh, version 2.2 as text, which the most programs read."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.io.formats.labels import names_text
from polydg_mpi.io.formats.writing import face_blocks, in_space, ordered_text, padded, table_text
from polydg_mpi.mesh.cells import CellMesh

TYPES = {"line": 1, "triangle": 2, "quadrilateral": 3, "tetra": 4, "hexahedron": 5, "prism": 6, "pyramid": 7}


def write(cells: CellMesh, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(_text(cells))


def _quoted(name: str) -> str:
    return '"' + re.sub(r'["\x00-\x1f]', "_", name) + '"'


def _view_text(section: str, name: str, table: Floats) -> Iterator[str]:
    yield f"${section}\n1\n{_quoted(name)}\n1\n0.0\n3\n0\n{table.shape[1]}\n{len(table)}\n"
    yield from table_text("%d" + " %.17g" * table.shape[1], np.arange(1, len(table) + 1), table)
    yield f"$End{section}\n"


def _periodic_text(cells: CellMesh, spare: int) -> Iterator[str]:
    """The sides are no entities of their own here, so their links get numbers from `spare` on."""
    yield f"$Periodic\n{len(cells.periodic)}\n"
    for k, pairs in enumerate(cells.periodic):
        yield f"{cells.dimension - 1} {spare + 2 * k} {spare + 2 * k + 1}\n{len(pairs)}\n"
        yield from table_text("%d %d", pairs + 1)
    yield "$EndPeriodic\n"


def _text(cells: CellMesh) -> Iterator[str]:
    faces, tags = face_blocks(cells)
    yield "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    names = {(cells.dimension - 1, tag): name for name, tag in cells.boundary_names.items()}
    for name, group in cells.material_groups.items():
        if isinstance(name, str) and len(group) == 1:
            names.setdefault((cells.dimension, group[0]), name)
    if names:
        yield f"$PhysicalNames\n{len(names)}\n"
        yield from (f"{dimension} {tag} {_quoted(name)}\n" for (dimension, tag), name in names.items())
        yield "$EndPhysicalNames\n"
    yield f"$Nodes\n{len(cells.points)}\n"
    yield from table_text("%d %.17g %.17g %.17g", np.arange(1, len(cells.points) + 1), in_space(cells.points))
    yield f"$EndNodes\n$Elements\n{len(tags)}\n"
    entities, tables = np.unique(tags, return_inverse=True)[1] + 1, []
    for block in (*cells.blocks, *faces):
        template, rows = f"%d {TYPES[block.name]} 2 %d %d" + " %d" * block.nodes.shape[1], block.cells
        tables.append((rows, table_text(template, rows + 1, tags[rows], entities[rows], block.nodes + 1)))
    yield from ordered_text(tables)
    yield "$EndElements\n"
    if cells.periodic:
        yield from _periodic_text(cells, int(entities.max()) + 1)
    for name, values in cells.point_data.items():
        yield from _view_text("NodeData", name, padded(values, len(cells.points)))
    arrays = cells.cell_data | ({} if cells.elements is None else {"element": cells.elements})
    for name, values in arrays.items():
        yield from _view_text("ElementData", name, padded(values, len(tags)))
    # Gmsh's data are all reals, and it passes over sections that it does not know.
    if integers := [_quoted(name) for name, values in arrays.items() if values.dtype.kind != "f"]:
        yield "\n".join(["$PolydgIntegers", str(len(integers)), *integers, "$EndPolydgIntegers\n"])
    yield f"$PolydgNames\n{names_text(cells.material_groups, cells.boundary_names)}\n$EndPolydgNames\n"
