"""Connected pieces on which an operator fixes its solution only up to a constant."""

from collections.abc import Sequence

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.space import Space

NOTICEABLE = 1e-3  # a smaller imbalance of the data can come from quadrature alone


class Floating:
    """The pieces with no Dirichlet or Robin face, reaction or outflow in any of the matrices. All is collective."""

    def __init__(self, space: Space, matrices: Sequence[BlockMatrix]) -> None:
        self.space, part = space, space.part
        self._piece = part.pieces[: part.n_elements]
        self.volumes = part.sum_by_piece(part.element_volumes)
        self.pieces = np.ones(len(self.volumes), bool)
        for matrix in matrices:
            # What a constant loses; round-off in b·n along a wall is no outflow.
            losses = matrix.conforming[:, 0, 0] - (1e-13 * matrix.diagonal[:, 0, 0] if matrix.peclet else 0)
            self.pieces &= part.sum_by_piece(losses * part.element_volumes) <= 0
        self.any = bool(self.pieces.any())
        lowest = np.full(len(self.volumes), part.facts.n_elements)
        np.minimum.at(lowest, self._piece, part.element_ids[: part.n_elements])
        leads = part.element_ids[: part.n_elements] == part.comm.min(lowest)[self._piece]
        self.anchors = np.flatnonzero(leads & self.pieces[self._piece])

    def pin(self, matrix: BlockMatrix) -> None:
        """Make the matrix regular. For balanced data its solution is the old one with mean 0 on each anchor."""
        stiffness = np.where(
            matrix.diagonal[self.anchors, 0, 0] > 0, *matrix.diagonal[self.anchors][:, [0, 1], [0, 1]].T
        )
        matrix.diagonal[self.anchors, 0, 0] += stiffness
        matrix.conforming[self.anchors, 0, 0] += stiffness

    def totals(self, u: Floats) -> Floats:
        """(piece,) ∫ u on the floating pieces, and 0 on the others."""
        return self.space.part.sum_by_piece(self.space.integrals(u)) * self.pieces

    def spread(self, values: Floats) -> Floats:
        """(element,) from (piece,)."""
        return values[self._piece]

    def add_constants(self, u: Floats, constants: Floats) -> None:
        u[:, 0] += self.spread(constants) * self.space.root_volumes

    def balance(self, load: Floats, *parts: Floats) -> tuple[float, float]:
        """Take each piece's mean out of the load, which is the sum of the `parts` if any are given.

        Returns the worst piece's net load, and its ratio to the size of the data there.
        """
        nets = self.totals(load)
        sizes = sum(np.linalg.norm(part, axis=1) for part in parts or [load]) * self.space.root_volumes
        shares = np.abs(nets) / np.maximum(self.space.part.sum_by_piece(sizes), 1e-300)
        self.add_constants(load, -nets / self.volumes)
        return float(nets[shares.argmax()]), float(shares.max())
