"""VTK's cell types, which its XML and legacy formats share."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Ints, offsets, ranges
from polydg_mpi.io.formats.listing import Listing, Shape, shape, windows

POLY_VERTEX, POLY_LINE, STRIP, POLYGON, POLYHEDRON = 2, 4, 6, 7, 42
_QUADRATIC_POLYGON = 36
_SHAPES = {
    **{1: shape("point"), 3: shape("line"), 5: shape("triangle"), 9: shape("quad"), 10: shape("tetra")},
    **{12: shape("hexahedron"), 13: shape("prism"), 14: shape("pyramid")},
    **{8: shape("quad", corners=(0, 1, 3, 2)), 11: shape("hexahedron", corners=(0, 1, 3, 2, 4, 5, 7, 6))},
    **{21: shape("line", 3), 22: shape("triangle", 6), 23: shape("quad", 8), 24: shape("tetra", 10)},
    **{25: shape("hexahedron", 20), 26: shape("prism", 15), 27: shape("pyramid", 13), 28: shape("quad", 9)},
    **{29: shape("hexahedron", 27), 30: shape("quad", 6), 31: shape("prism", 12), 32: shape("prism", 18)},
    **{33: shape("hexahedron", 24), 34: shape("triangle", 7), 35: shape("line", 4), 37: shape("pyramid", 19)},
}
# Lagrange and Bézier cells of any order.
_ANY_ORDER = {
    first + k: name
    for first in (68, 75)
    for k, name in enumerate(("line", "triangle", "quad", "tetra", "hexahedron", "prism", "pyramid"))
}
_PRISM_SIDES = {15: 5, 16: 6}
# The bits that mark a cell as duplicate, refined or hidden; before VTK 6.3, any level above 0 marked a duplicate.
_GHOST_BITS = {"vtkGhostType": 1 | 8 | 32, "vtkGhostLevels": -1}


def add_cells(listing: Listing, types: Ints, sizes: Ints, nodes: Ints, first_node: int = 0) -> Ints:
    """Add (cell,) cells whose nodes are joined. Returns their records; those of polyhedra are left to be placed."""
    if len(types) != len(sizes) or (sizes < 0).any() or (sizes > len(nodes)).any() or sizes.sum() != len(nodes):
        raise listing.error("the cells' types, offsets and connectivity do not fit together. Export the mesh again")
    records, starts = listing.reserve(len(types), numbers=0), offsets(sizes)[:-1]
    nodes = nodes.astype(np.int64) + first_node if first_node else nodes
    varying = np.isin(types, [0, POLY_VERTEX, POLY_LINE, STRIP, POLYGON, POLYHEDRON, _QUADRATIC_POLYGON])
    varying |= np.isin(types, [*_ANY_ORDER, *_PRISM_SIDES])
    fixed: Any = ~varying if varying.any() else slice(None)
    listing.place_mixed(_SHAPES, types[fixed], nodes, starts[fixed], sizes[fixed], records[fixed])
    varying &= ~np.isin(types, [0, POLY_VERTEX, POLYHEDRON])
    for code, size in np.unique(np.column_stack([types[varying], sizes[varying]]).astype(np.int64), axis=0).tolist():
        rows = np.flatnonzero((types == code) & (sizes == size))
        layout = _varying_shape(code, size)
        if layout is None:
            raise listing.error(f"cell {records[rows[0]]} of VTK's type {code} cannot have {size} nodes. Mend it")
        table = windows(nodes, starts[rows], size)
        if code in _PRISM_SIDES:
            _place_prisms(listing, table, records[rows])
        elif code == POLY_LINE:
            segments = np.stack([table[:, :-1], table[:, 1:]], axis=2).reshape(-1, 2)
            listing.place(shape("line"), segments, np.repeat(records[rows], size - 1))
        else:
            listing.place(layout, table, records[rows])
    return records


def drop_ghosts(listing: Listing) -> None:
    """Leave out the cells that VTK does not show: the copies of other pieces' cells, and blanked ones."""
    for name in _GHOST_BITS:
        listing.point_arrays.pop(name, None)
    for name in _GHOST_BITS.keys() & listing.arrays.keys():
        ghosts = listing.arrays.pop(name).astype(np.int64).reshape(listing.count, -1)[:, 0] & _GHOST_BITS[name]
        listing.blocks = [block.select(ghosts[block.cells] == 0) for block in listing.blocks]


def _varying_shape(code: int, size: int) -> Shape | None:
    if code in _ANY_ORDER:
        layout = shape(_ANY_ORDER[code], size)
        return layout if size >= len(layout.corners) else None
    if code in _PRISM_SIDES:
        return Shape("polyhedron", size, ()) if size == 2 * _PRISM_SIDES[code] else None
    if code == POLY_LINE:
        return shape("line") if size >= 2 else None
    corners = tuple(range(size // 2 if code == _QUADRATIC_POLYGON else size))
    if code == STRIP:  # its outline
        corners = corners[0::2] + corners[1::2][::-1]
    return Shape("polygon", size, corners) if len(corners) >= 3 else None


def _place_prisms(listing: Listing, nodes: Ints, records: Ints) -> None:
    n = nodes.shape[1] // 2
    faces = [range(n)[::-1], range(n, 2 * n), *([k, (k + 1) % n, (k + 1) % n + n, k + n] for k in range(n))]
    sizes = np.tile([len(face) for face in faces], len(nodes))
    listing.place_polyhedra(np.full(len(nodes), n + 2), sizes, nodes[:, np.concatenate(faces)].ravel(), records)


def place_shared_faces(listing: Listing, counts: Ints, faces: Ints, sizes: Ints, nodes: Ints, records: Ints) -> None:
    """Place polyhedra that each name (row,) `counts` of the joined `faces`, which have (face,) `sizes` of `nodes`."""
    consistent = counts.sum() == len(faces) and sizes.sum() == len(nodes) and (sizes >= 0).all()
    if not consistent or ((faces < 0) | (faces >= len(sizes))).any():
        raise listing.error("the face arrays of the polyhedra do not fit together. Export the mesh again")
    listing.place_polyhedra(counts, sizes[faces], nodes[ranges(offsets(sizes)[faces], sizes[faces])], records)


def place_face_streams(listing: Listing, stream: Ints, starts: Ints, records: Ints, first_node: int = 0) -> None:
    """Place polyhedra that are stored from (row,) starts as: face count, then each face's size and nodes."""
    damaged = listing.error("the faces of the polyhedra are missing or cut short. Export the mesh again")
    stream = stream.astype(np.int64)
    if ((starts < 0) | (starts >= len(stream))).any():
        raise damaged
    counts, places = stream[starts], starts.astype(np.int64) + 1
    if ((counts < 0) | (counts > len(stream))).any() or counts.sum() > len(stream):
        raise damaged
    heads, first_faces, rows = np.empty(counts.sum(), np.int64), offsets(counts), np.arange(len(counts))
    for face in range(counts.max(initial=0)):
        rows = rows[counts[rows] > face]
        sizes = stream.take(places[rows], mode="clip")
        if ((sizes < 0) | (sizes >= len(stream) - places[rows])).any():
            raise damaged
        heads[first_faces[rows] + face] = places[rows]
        places[rows] += sizes + 1
    if stream[heads].sum() > len(stream):
        raise damaged
    listing.place_polyhedra(counts, stream[heads], stream[ranges(heads + 1, stream[heads])] + first_node, records)
