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
        """(piece, ...) from (element, ...). Collective."""
        columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
        totals = np.column_stack([np.bincount(self.labels, column, self.total) for column in columns]).astype(float)
        return self.part.comm.sum(totals.reshape(self.total, *values.shape[1:]))

    def anchors(self, stiffness: Floats, share: float) -> Ints:
        """This rank's elements among one for each piece, which is the same on any number of ranks. Collective.

        It has the lowest global number of those whose (element,) stiffness is at least this share of the piece's most.
        """
        part, ids = self.part, self.part.element_ids[: self.part.n_elements]
        highest, lowest = np.zeros(self.total), np.full(self.total, part.facts.n_elements)
        np.maximum.at(highest, self.labels, stiffness)
        stiff = stiffness >= share * part.comm.max(highest)[self.labels]
        np.minimum.at(lowest, self.labels[stiff], ids[stiff])
        return np.flatnonzero(ids == part.comm.min(lowest)[self.labels])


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
