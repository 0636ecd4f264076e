"""Uniform refinement: every edge is halved, and each cell gives cells of its own kind."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh, listed_cells
from polydg_mpi.mesh.data import with_new_nodes
from polydg_mpi.mesh.kinds import FACES, AnyBlock, Block, TaggedFaces, find_rows, first_rows, join_blocks, row_ids
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.mesh.model import AnyMesh, VoxelMesh
from polydg_mpi.mesh.periodic import periodic_order
from polydg_mpi.mesh.simplices import signed_volumes
from polydg_mpi.mesh.splitting import sort_rows
from polydg_mpi.monitor import Monitor

# The children of each kind of cell. A word is a node: the mean of the parent's corners whose digits it lists.
_CHILDREN = {
    "line": ["0 01", "01 1"],
    "triangle": ["0 01 02", "01 1 12", "02 12 2", "01 12 02"],
    "quadrilateral": ["0 01 0123 03", "01 1 12 0123", "0123 12 2 23", "03 0123 23 3"],
    "tetra": [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
    "pyramid": [
        *("0 01 0123 03 04", "01 1 12 0123 14", "0123 12 2 23 24", "03 0123 23 3 34"),
        *("04 14 24 34 4", "04 34 24 14 0123"),
        *("01 0123 04 14", "12 0123 14 24", "23 0123 24 34", "03 0123 34 04"),
    ],
    "prism": [
        *("0 01 02 03 0134 0235", "01 1 12 0134 14 1245", "02 12 2 0235 1245 25", "01 12 02 0134 1245 0235"),
        *("03 0134 0235 3 34 35", "0134 14 1245 34 4 45", "0235 1245 25 35 45 5", "0134 1245 0235 34 45 35"),
    ],
    "hexahedron": [
        *("0 01 0123 03 04 0145 01234567 0347", "01 1 12 0123 0145 15 1256 01234567"),
        *("0123 12 2 23 01234567 1256 26 2367", "03 0123 23 3 0347 01234567 2367 37"),
        *("04 0145 01234567 0347 4 45 4567 47", "0145 15 1256 01234567 45 5 56 4567"),
        *("01234567 1256 26 2367 4567 56 6 67", "0347 01234567 2367 37 47 4567 67 7"),
    ],
}
# Each corner with its neighbours. In a cell that is neither dented nor collapsed, they all turn the same way.
_CORNER_FRAMES = {
    "quadrilateral": "013 120 231 302",
    "pyramid": "0134 1204 2314 3024",
    "prism": "0123 1204 2015 3540 4351 5432",
    "hexahedron": "0134 1205 2316 3027 4750 5461 6572 7643",
}
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "prism", 8: "hexahedron"}
_FACE_NAMES = {2: "line", 3: "triangle", 4: "quadrilateral"}


def refine(mesh: AnyMesh, times: int, monitor: Monitor | None = None) -> AnyMesh:
    """Halve all edges `times` times. The new cells inherit tags and arrays.

    Each new cell is an element, unless the mesh groups its cells: those elements are kept.
    """
    monitor = monitor or Monitor()
    if times < 0 or times != int(times):
        raise InputError(f"the number of refinements must be a whole number from 0 up, not {times}")
    if times == 0:
        return mesh
    count = len(mesh.tiling) << mesh.dimension * min(int(times), 32)
    require_room(count, f"{mesh.source}, refined {times} times,", "Refine fewer times")
    if isinstance(mesh, VoxelMesh):
        return _refined_voxels(mesh, int(times))
    cells = listed_cells(mesh)
    if not all(_is_regular(cells.points, block) for block in cells.blocks) or _has_cut_faces(cells):
        cells = listed_cells(mesh, split=True)
        monitor.notice(
            f"{mesh.source}: general polytopes, dented cells and halved faces have no regular subdivision, so "
            f"the cells are cut into {len(mesh.tiling)} simplices, and those are refined"
        )
    if mesh.n_elements < mesh.n_cells:
        cells = replace(cells, elements=mesh.elements[mesh.cell_of] if cells.n_cells > mesh.n_cells else mesh.elements)
        monitor.notice(
            f"{mesh.source}: its {mesh.n_elements} elements are kept, so refining adds cells but no unknowns. "
            "For smaller elements, agglomerate again with NPOLY"
        )
    else:
        cells = replace(cells, elements=None)
    for _ in range(int(times)):
        cells = _subdivide(cells)
    if cells.periodic:
        cells = cells.renumbered(*periodic_order(len(cells.points), cells.periodic))
    return cells.to_mesh().with_labels(scale=mesh.scale)


def _refined_voxels(mesh: VoxelMesh, times: int) -> VoxelMesh:
    """An image has no tagged facets and no agglomerates yet when it is refined."""
    boxes = mesh.boxes
    for _ in range(times):
        boxes = boxes.halved(np.arange(len(boxes)))[0]
    cells, children = np.arange(len(boxes), dtype=np.int32), len(boxes) // mesh.n_cells
    data = {name: values.repeat(children, axis=0) for name, values in mesh.cell_data.items()}
    materials = mesh.materials.repeat(children)
    return replace(mesh, boxes=boxes, cell_of=cells, elements=cells, materials=materials, cell_data=data)


def _digits(word: str) -> list[int]:
    return [int(digit) for digit in word]


def _is_regular(points: Floats, block: AnyBlock) -> bool:
    if block.name not in _CORNER_FRAMES:
        return block.is_simplex
    frames = _CORNER_FRAMES[block.name].split()
    turns = np.array([signed_volumes(points, block.nodes[:, _digits(frame)]) for frame in frames])
    total = turns.sum(axis=0)
    return bool((turns * total > 1e-6 * total**2).all())


def _has_cut_faces(cells: CellMesh) -> bool:
    """Whether a tagged triangle, or a cell's, is one half of a quadrilateral face."""
    if cells.dimension == 2 or all(block.is_simplex for block in cells.blocks):
        return False
    sides = [block.nodes[:, face] for block in cells.blocks for face in FACES[block.kind] if len(face) == 3]
    tagged = [nodes for nodes, _ in cells.faces if nodes.shape[1] == 3]
    triangles = sort_rows(np.concatenate([np.empty((0, 3), np.int32), *sides, *tagged]))
    touched = np.zeros(len(cells.points), bool)
    touched[triangles] = True
    halves = np.concatenate(
        [
            (nodes := block.nodes[:, half])[touched[nodes].all(axis=1)]
            for block in cells.blocks
            for face in FACES[block.kind]
            if len(face) == 4
            for half in combinations(face, 3)
        ]
    )
    return bool((find_rows(sort_rows(halves), triangles) >= 0).any())


def _subdivide(cells: CellMesh) -> CellMesh:
    parents = [
        (block.name, _shortest_diagonal_first(cells.points, block.nodes) if block.name == "tetra" else block.nodes)
        for block in cells.blocks
    ]
    parents += [(_FACE_NAMES[nodes.shape[1]], nodes) for nodes, _ in cells.faces]
    nodes_of, new_nodes = _new_nodes(len(cells.points), parents)
    for rows in new_nodes:
        cells = _with_means(cells, rows)
    children = [
        [np.column_stack([nodes[word] for word in child.split()]) for child in _CHILDREN[name]]
        for (name, _), nodes in zip(parents, nodes_of)
    ]
    counts = np.empty(cells.n_cells, np.int64)
    for block in cells.blocks:
        counts[block.cells] = len(_CHILDREN[block.name])
    starts, parent = offsets(counts), np.repeat(np.arange(cells.n_cells), counts)
    blocks = [
        Block("polygon" if cells.dimension == 2 else _SOLIDS[nodes.shape[1]], nodes, starts[block.cells] + k)
        for block, tables in zip(cells.blocks, children)
        for k, nodes in enumerate(tables)
    ]
    faces = tuple(
        TaggedFaces(np.concatenate(tables), np.tile(group.tags, len(tables)))
        for group, tables in zip(cells.faces, children[len(cells.blocks) :])
    )
    return replace(
        cells,
        blocks=tuple(block.select(np.argsort(block.cells, kind="stable")) for block in join_blocks(blocks)),
        materials=cells.materials[parent],
        faces=faces,
        elements=None if cells.elements is None else cells.elements[parent],
        cell_data={name: values[parent] for name, values in cells.cell_data.items()},
    )


def _shortest_diagonal_first(points: Floats, tetrahedra: Ints) -> Ints:
    """Corners in an order that cuts each inner octahedron along its shortest diagonal, so shapes do not degrade."""
    orders = np.array([(0, 1, 2, 3), (0, 1, 3, 2), (0, 2, 1, 3)])
    corners = [points[column] for column in tetrahedra.T]
    lengths = np.array([((corners[a] + corners[c] - corners[b] - corners[d]) ** 2).sum(1) for a, b, c, d in orders])
    shortest = (lengths <= (1 + 1e-9) * lengths.min(axis=0)).argmax(axis=0)  # rounding must not break ties
    return np.take_along_axis(tetrahedra, orders[shortest], axis=1)


def _with_means(cells: CellMesh, parents: Ints) -> CellMesh:
    """With further nodes, at the means of (node, parent) parents."""
    count, periodic = len(cells.points), []
    for pairs in cells.periodic:
        match = np.full(count, -1)
        match[pairs[:, 0]] = pairs[:, 1]
        near = np.flatnonzero((match[parents] >= 0).all(axis=1))
        found = find_rows(np.sort(match[parents[near]], axis=1), parents)
        periodic.append(np.vstack([pairs, count + np.column_stack([near, found])[found >= 0]]))
    return replace(
        cells,
        points=np.concatenate([cells.points, cells.points[parents].mean(axis=1)]),
        point_data=with_new_nodes(cells.point_data, parents, np.broadcast_to(1 / parents.shape[1], parents.shape)),
        periodic=tuple(periodic),
    )


def _new_nodes(count: int, parents: Sequence[tuple[str, Ints]]) -> tuple[list[dict[str, Ints]], list[Ints]]:
    """For each (name, (row, corner) nodes) of the parents: word → (row,) nodes. And for each count of corners, the
    (node, corner) nodes that the new ones are the means of; they follow the `count` old ones."""
    new_nodes = []
    words = [sorted(set(" ".join(_CHILDREN[name]).split())) for name, _ in parents]
    nodes_of = [{str(k): column for k, column in enumerate(nodes.T)} for _, nodes in parents]
    for size in (2, 4, 8):
        wanted = [(k, word) for k, own in enumerate(words) for word in own if len(word) == size]
        if not wanted:
            continue
        sets = [parents[k][1][:, _digits(word)] for k, word in wanted]
        rows = np.concatenate(sets) if size == 8 else sort_rows(np.concatenate(sets))
        ids = row_ids(rows[:, 0::2].astype(np.int64) * count + rows[:, 1::2])
        numbers = np.split((count + ids).astype(np.int32), np.cumsum([len(part) for part in sets]))
        for (k, word), part in zip(wanted, numbers):
            nodes_of[k][word] = part
        new_nodes.append(rows[first_rows(ids)])
        count += len(new_nodes[-1])
    return nodes_of, new_nodes
