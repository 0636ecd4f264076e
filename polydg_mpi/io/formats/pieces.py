"""Joins the pieces of a partitioned mesh, each of which has its own copy of the points between them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.listing import Listing
from polydg_mpi.mesh.kinds import Polyhedra


def join_arrays(listing: Listing, pieces: Sequence[dict[str, Floats]], what: str) -> dict[str, Floats]:
    """The "cell" or "point" arrays that all pieces have, piece after piece."""
    joined = {}
    for name in dict.fromkeys(name for piece in pieces for name in piece):
        if all(name in piece and piece[name].shape[1:] == pieces[0][name].shape[1:] for piece in pieces):
            joined[name] = np.concatenate([piece[name] for piece in pieces])
        else:
            listing.notices.append(f"the {what} array {name!r} is left out, as not all pieces have it")
    return joined


def join_pieces(listing: Listing, sizes: Sequence[int], ids: Floats | None = None) -> None:
    """Let the records use one node where different pieces have one in the same place. A crack in a piece stays.

    Args:
        sizes: (piece,) numbers of points, which are listed piece after piece.
        ids: (node,) numbers in the whole mesh. Nodes whose numbers differ stay apart.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count, used = len(listing.points), np.zeros(len(listing.points), bool)
    blocks = [block._replace(nodes=block.nodes - listing.node_ids) for block in listing.blocks]
    for block in blocks:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < count:
            return  # the cell is named when the nodes are looked up
        used[block.nodes] = True
    listing.blocks, listing.node_ids = blocks, 0
    nodes, piece = np.flatnonzero(used), np.repeat(np.arange(len(sizes)), sizes)
    if len(nodes) < 2:
        return
    keys = listing.points[nodes] if ids is None else np.column_stack([listing.points[nodes], ids[nodes]])
    order = np.lexsort(keys.T)  # stable, so the nodes of one place stay in the order of their pieces
    nodes, keys = nodes[order], keys[order]
    same = (keys[1:] == keys[:-1]).all(axis=1)
    place = np.full(count, -1)
    place[nodes] = np.append(0, np.cumsum(~same))
    pairs = np.column_stack([nodes[:-1], nodes[1:]])[same]
    inside = piece[pairs[:, 0]] == piece[pairs[:, 1]]
    cracked = np.isin(place[pairs[:, 0]], place[pairs[inside, 0]])
    pairs = np.vstack([pairs[~cracked], _across_facets(listing, place, piece, place[pairs[cracked & ~inside, 0]])])
    labels = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (count, count)), directed=False)[1]
    first = np.unique(labels, return_index=True)[1][labels]
    listing.blocks = [block._replace(nodes=first[block.nodes]) for block in listing.blocks]


def _across_facets(listing: Listing, place: Ints, piece: Ints, doubtful: Ints) -> Ints:
    """(pair, 2) nodes to join at the places where a crack meets another piece: those of cells that share a facet."""
    wanted = np.isin(place, doubtful)
    cells: list[dict[int, int]] = []  # for each cell there, place → node
    for block in listing.blocks if len(doubtful) else ():
        if isinstance(block, Polyhedra):
            owners = np.repeat(block.face_rows, block.face_sizes)
            rows = np.unique(owners[wanted[block.nodes]])
            corners = [block.nodes[slice(*np.searchsorted(owners, [row, row + 1]))] for row in rows]
        else:
            corners = list(block.nodes[wanted[block.nodes].any(axis=1)])
        cells += [dict(zip(place[nodes].tolist(), nodes.tolist())) for nodes in corners]
    around: dict[int, list[int]] = {}
    for index, cell in enumerate(cells):
        for spot in cell:
            around.setdefault(spot, []).append(index)
    pairs, dimension = [], listing.dimension
    for cell in cells:
        for other, shared in Counter(index for spot in cell for index in around[spot]).items():
            if shared >= dimension:
                found = [(node, cells[other][spot]) for spot, node in cell.items() if spot in cells[other]]
                pairs += [(a, b) for a, b in found if piece[a] != piece[b]]
    return np.array(pairs, np.int64).reshape(-1, 2)
