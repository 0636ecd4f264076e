"""What the writers share: orientation, and fast tables of text."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, slices
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.kinds import MIRRORED, AnyBlock, Block, Polyhedra
from polydg_mpi.mesh.simplices import signed_volumes
from polydg_mpi.mesh.splitting import surface_triangles, turned_faces


def oriented(cells: CellMesh) -> CellMesh:
    """The same cells with positive volumes and outward faces, as other programs want them."""
    return replace(cells, blocks=tuple(_oriented(cells.points, block) for block in cells.blocks))


def _oriented(points: Floats, block: AnyBlock) -> AnyBlock:
    if block.is_simplex:
        volumes = signed_volumes(points, block.nodes)
    elif block.kind == "polygon":
        fan = range(1, block.nodes.shape[1] - 1)
        volumes = np.sum([signed_volumes(points, block.nodes[:, [0, k, k + 1]]) for k in fan], axis=0)
    else:
        triangles, rows = surface_triangles(points, block)
        apexes = triangles[np.searchsorted(rows, rows), 0]
        volumes = np.bincount(rows, signed_volumes(points, np.column_stack([apexes, triangles])))
    if isinstance(block, Polyhedra):
        turned = np.repeat(turned_faces(block) ^ (volumes < 0)[block.face_rows], block.face_sizes)
        starts, places = offsets(block.face_sizes), np.arange(len(block.nodes))
        mirrored = np.repeat(starts[:-1] + starts[1:] - 1, block.face_sizes) - places
        return block._replace(nodes=block.nodes[np.where(turned, mirrored, places)])
    order = MIRRORED.get(block.kind) or (0, *range(block.nodes.shape[1] - 1, 0, -1))
    return block._replace(nodes=np.where(volumes[:, None] < 0, block.nodes[:, order], block.nodes))


def face_blocks(cells: CellMesh) -> tuple[list[Block], Ints]:
    """The tagged faces as records that follow the cells, and the (record,) tags of cells and faces."""
    starts = cells.n_cells + offsets(np.array([len(group.tags) for group in cells.faces], int))
    kind = "line" if cells.dimension == 2 else "polygon"
    blocks = [Block(kind, group.nodes, np.arange(*starts[k : k + 2])) for k, group in enumerate(cells.faces)]
    return blocks, np.concatenate([cells.materials, *(group.tags for group in cells.faces)])


def in_space(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def padded(values: Floats, count: int) -> Floats:
    """A (cell, ...) array as (record, component), with zeros for the records past the cells."""
    return np.pad(values.reshape(len(values), -1), ((0, count - len(values)), (0, 0)))


def table_text(template: str, *columns: Floats) -> Iterator[str]:
    """Lines from a % template for one line and (row,) or (row, column) arrays."""
    for part in slices(len(columns[0]), 16384):
        rows = np.column_stack([column[part] for column in columns])
        yield (template + "\n") * len(rows) % tuple(rows.ravel().tolist())


def ordered_text(tables: Sequence[tuple[Ints, Iterator[str]]]) -> Iterator[str]:
    """The lines of several tables, merged in the order of their (row,) places."""
    places = np.concatenate([places for places, _ in tables])
    if (np.diff(places) > 0).all():
        for _, text in tables:
            yield from text
    else:
        lines = [line for _, text in tables for part in text for line in part.splitlines(keepends=True)]
        yield from (lines[k] for k in np.argsort(places))
