"""The connected pieces of a distributed mesh, or of some of its materials."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.part import Part
from polydg_mpi.parallel import rank_among


class Pieces(NamedTuple):
    """`labels` is the piece of each (element,) of the part, out of a `total` on all ranks."""

    part: Part
    labels: Ints
    total: int

    def sums(self, values: Floats) -> Floats:
        """(piece,) from (element,). Collective."""
        return self.part.comm.sum(np.bincount(self.labels, values, self.total).astype(float))


def pieces_of(part: Part, materials: Collection[int] | None = None) -> Pieces:
    """Those of the mesh; or those of these materials, after a first that holds all other elements. Collective."""
    count, pairs = part.n_elements, part.interfaces.pairs
    if materials is None:
        return Pieces(part, part.pieces[:count], part.facts.n_pieces)
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    present = part.in_materials(materials)
    joined = pairs[:, present[pairs].all(axis=0)]
    local = connected_components(coo_matrix((np.ones(joined.shape[1]), joined), (len(present),) * 2), directed=False)[1]
    # Each piece takes the least number of its elements, which spreads by one rank in each round.
    names = np.where(present, part.element_ids.astype(np.int64) + 1, 0)
    while True:
        least = np.full(len(names), part.facts.n_elements)
        np.minimum.at(least, local, names)
        before, names = names, part.halo.extend(least[local][:count])
        if not part.comm.any((names != before).any()):
            return Pieces(part, *rank_among(part.comm, np.append(names[:count], 0), names[:count]))
