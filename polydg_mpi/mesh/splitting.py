"""Simplices of cells. Faces are cut first, so that neighbours agree; a solid is then a cone over its surface."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges, slices
from polydg_mpi.mesh.kinds import AnyBlock, Block, Polyhedra, as_polyhedra, next_corners, row_ids, without_repeats
from polydg_mpi.mesh.polygons import split_polygons

# A cone must have this share of the volume that its base has of the surface, or a better apex is sought.
_THIN = 1e-3


class BrokenCell(Exception):
    """A cell that cannot be split. The caller knows how the file names it."""

    def __init__(self, cell: int, cause: str) -> None:
        super().__init__(cause)
        self.cell, self.cause = int(cell), cause


def split_cells(points: Floats, blocks: tuple[AnyBlock, ...]) -> tuple[Floats, Ints, Ints]:
    """The (node, axis) points with any new inner ones last, (simplex, corner) nodes, and (simplex,) ascending cells."""
    all_points, simplices, cells = [points], [], []
    n_nodes = len(points)
    for block in blocks:
        if block.is_simplex:
            simplices.append(block.nodes)
            cells.append(block.cells)
        elif block.kind == "polygon":
            sizes = np.full(len(block.cells), block.nodes.shape[1])
            triangles, rows, broken = split_polygons(points, sizes, block.nodes.ravel())
            broken |= np.bincount(rows, minlength=len(sizes)) == 0
            _refuse(block.cells, broken, "has zero area, or its sides cross")
            simplices.append(triangles)
            cells.append(block.cells[rows])
        else:
            for part in slices(len(block.cells), 8192):
                solids = block.select(part)
                inner, tetrahedra, rows = _split_solids(points, solids)
                _require_all_corners(solids, tetrahedra, rows)
                simplices.append(np.where(tetrahedra < 0, n_nodes - 1 - tetrahedra, tetrahedra).astype(np.int32))
                cells.append(solids.cells[rows])
                all_points.append(inner)
                n_nodes += len(inner)
    joined, cell_of = np.concatenate(simplices, dtype=np.int32), np.concatenate(cells, dtype=np.int32)
    if (cell_of[1:] < cell_of[:-1]).any():
        order = np.argsort(cell_of, kind="stable")
        joined, cell_of = joined[order], cell_of[order]
    if n_nodes > len(points):
        # Number the inner points by cell, so that the order of the blocks leaves no trace.
        inner_nodes = joined >= len(points)
        used = joined[inner_nodes]
        order = np.argsort(np.unique(used, return_index=True)[1])
        joined[inner_nodes] = len(points) + np.argsort(order)[used - len(points)]
        points = np.concatenate([points, np.concatenate(all_points[1:])[order]])
    return points, sort_rows(joined), cell_of


def sort_rows(rows: Ints) -> Ints:
    """Sort each of a few columns' rows in place. An exchange network is several times faster than `sort` here."""
    network = {2: [(0, 1)], 3: [(0, 1), (1, 2), (0, 1)], 4: [(0, 1), (2, 3), (0, 2), (1, 3), (1, 2)]}
    for part in slices(len(rows), 16384):
        columns = rows[part].T.copy()
        for i, j in network[rows.shape[1]]:
            columns[i], columns[j] = np.minimum(columns[i], columns[j]), np.maximum(columns[i], columns[j])
        rows[part] = columns.T
    return rows


def surface_triangles(points: Floats, block: AnyBlock) -> tuple[Ints, Ints]:
    """(triangle, corner) nodes on the surfaces of solids, in one sense per solid, and their (triangle,) rows."""
    solids = as_polyhedra(block)
    triangles, faces, broken = split_polygons(points, solids.face_sizes, solids.nodes)
    face_rows = solids.face_rows
    _refuse(solids.cells[face_rows], broken, "has zero volume, or a face with zero area or whose sides cross")
    if not isinstance(block, Block):
        turned = turned_faces(solids)[faces]
        triangles[turned] = triangles[turned, ::-1]
    order = np.argsort(face_rows[faces], kind="stable")
    return triangles[order], face_rows[faces[order]]


def turned_faces(solids: Polyhedra) -> Bools:
    """(face,) the faces to reverse so that all of a polyhedron's run in one sense; files list them either way."""
    sizes, tails = without_repeats(solids.face_sizes, solids.nodes)
    heads, face_rows = tails[next_corners(sizes)], solids.face_rows
    faces = np.repeat(np.arange(len(sizes)), sizes)
    proper = sizes[faces] > 2
    tails, heads, faces = tails[proper], heads[proper], faces[proper]
    edges = row_ids(np.column_stack([face_rows[faces], np.minimum(tails, heads), np.maximum(tails, heads)]))
    senses = np.where(tails < heads, 1, -1)
    signs = np.ones(len(sizes), np.int64)
    mixed = np.zeros(len(solids.cells), bool)
    mixed[face_rows[faces[np.bincount(edges, senses)[edges] != 0]]] = True
    if mixed.any():
        signs[mixed[face_rows]] = 0
        signs[faces[np.unique(face_rows[faces], return_index=True)[1]]] = 1
        order = np.argsort(edges, kind="stable")
        pairs = order[np.bincount(edges)[edges[order]] == 2].reshape(-1, 2)
        pairs = np.concatenate([pairs, pairs[:, ::-1]])
        while len(front := pairs[(signs[faces[pairs[:, 0]]] != 0) & (signs[faces[pairs[:, 1]]] == 0)]):
            known, new = front.T
            signs[faces[new]] = -signs[faces[known]] * senses[known] * senses[new]
        unmatched = (np.bincount(edges, senses * signs[faces])[edges] != 0) | (signs[faces] == 0)
        _refuse(solids.cells[face_rows[faces]], unmatched, "is not closed: its faces do not meet edge to edge")
    return signs < 0


def _split_solids(points: Floats, block: AnyBlock) -> tuple[Floats, Ints, Ints]:
    """New (point, axis) inner points, (tetrahedron, corner) nodes in which −1 − k is inner point k, and their rows."""
    triangles, rows = surface_triangles(points, block)
    counts = np.bincount(rows, minlength=len(block.cells))
    _refuse(block.cells, counts < 4, "has zero volume")
    starts = offsets(counts)[:-1]
    lowest = np.minimum.reduceat(triangles.ravel(), 3 * starts)
    origins = points[lowest]
    base, second, third = (points[triangles[:, k]] - origins[rows] for k in range(3))
    normals = np.cross(second - base, third - base)
    heights = np.einsum("ta,ta->t", normals, base)
    volumes, areas = np.add.reduceat(heights, starts), np.sqrt(np.einsum("ta,ta->t", normals, normals))
    surfaces = np.add.reduceat(areas, starts)
    _refuse(block.cells, np.abs(volumes) <= 1e-14 * surfaces**1.5, "has zero volume")
    signs = np.sign(volumes)
    least = _THIN * areas * (np.abs(volumes) / surfaces)[rows]

    def cones(cells: Ints, apexes: Ints, positions: Floats) -> tuple[Bools, Ints, Ints]:
        """Which cells are cones from their apex, and those cones' tetrahedra and rows."""
        bases, owner = ranges(starts[cells], counts[cells]), np.repeat(np.arange(len(cells)), counts[cells])
        far = (triangles[bases] != apexes[owner, None]).all(axis=1)
        bases, owner = bases[far], owner[far]
        sizes = heights[bases] - np.einsum("ta,ta->t", normals[bases], (positions - origins[cells])[owner])
        good = np.bincount(owner[sizes * signs[rows[bases]] <= least[bases]], minlength=len(cells)) == 0
        bases, owner = bases[good[owner]], owner[good[owner]]
        return good, np.column_stack([triangles[bases], apexes[owner]]), cells[owner]

    tetrahedra, owners = [], []
    pending, apexes, exhausted = np.arange(len(counts)), lowest, []
    while len(pending):
        good, found, found_rows = cones(pending, apexes, points[apexes])
        tetrahedra.append(found)
        owners.append(found_rows)
        pending, apexes = pending[~good], apexes[~good]
        if len(pending):
            nodes = triangles[ranges(starts[pending], counts[pending])].ravel()
            later = np.where(nodes > np.repeat(apexes, 3 * counts[pending]), nodes, len(points))
            apexes = np.minimum.reduceat(later, 3 * offsets(counts[pending])[:-1])
            exhausted += pending[apexes == len(points)].tolist()
            pending, apexes = pending[apexes < len(points)], apexes[apexes < len(points)]
    inner = [np.empty((0, 3))]
    if exhausted:
        pending = np.array(exhausted)
        # Sorted corners make the centre the same, to the last bit, however the cell is listed.
        centres = np.array(
            [points[np.unique(triangles[s : s + n])].mean(axis=0) for s, n in np.c_[starts, counts][pending]]
        )
        good, found, found_rows = cones(pending, -1 - np.arange(len(pending)), centres)
        found[:, 3] = -np.cumsum(good)[-1 - found[:, 3]]
        tetrahedra.append(found)
        owners.append(found_rows)
        inner.append(centres[good])
        n_inner = int(good.sum())
        for row in pending[~good]:
            from polydg_mpi.mesh.carving import carve

            carved = carve(points, triangles[starts[row] : starts[row] + counts[row], :: int(signs[row])])
            if carved is None:
                raise BrokenCell(block.cells[row], "cannot be cut into tetrahedra: its faces cross or fold over")
            inner.append(carved[0])
            tetrahedra.append(np.where(carved[1] < 0, carved[1] - n_inner, carved[1]))
            owners.append(np.full(len(carved[1]), row))
            n_inner += len(carved[0])
    return np.concatenate(inner), np.concatenate(tetrahedra), np.concatenate(owners)


def _require_all_corners(block: AnyBlock, tetrahedra: Ints, rows: Ints) -> None:
    """A corner that repeats across a cell can flatten a part of it, which the (tetrahedron,) rows then leave out."""
    suspects = np.ones(len(block.cells), bool)
    if isinstance(block, Block):
        suspects = (np.diff(np.sort(block.nodes, axis=1)) == 0).any(axis=1)
    solids, kept = as_polyhedra(block.select(suspects)), suspects[rows]
    cells, span = np.repeat(solids.cells[solids.face_rows], solids.face_sizes), np.int64(block.nodes.max()) + 1
    used = (span * block.cells[rows[kept], None].astype(np.int64) + tetrahedra[kept])[tetrahedra[kept] >= 0]
    lost = ~np.isin(span * cells.astype(np.int64) + solids.nodes, used)
    _refuse(cells, lost, "is twisted or folded, so that one of its corners bounds no volume")


def _refuse(cells: Ints, broken: Bools, cause: str) -> None:
    if broken.any():
        raise BrokenCell(cells[broken].min(), cause)
