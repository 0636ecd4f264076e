"""The null space of an operator: the constants on each connected piece that nothing holds, which are called floating.

A singular system is solved in three moves (Bochev and Lehoucq, SIAM Rev. 47, 2005): `balance` projects the load onto
the operator's range, `pin` makes the matrix regular, and `set_totals` chooses among the solutions.
"""

from collections.abc import Sequence

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.mesh.pieces import Pieces
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.space import Space

NOTICEABLE = 1e-3  # a smaller imbalance of the data can come from quadrature alone


class NullSpace:
    """`pieces` marks the pieces with no Dirichlet or Robin face, reaction or outflow in any matrix. All is collective.

    With a `share`, also those where these terms are below that share of the diagonal. `anchors` lists this rank's
    elements that are pinned, one on each such piece.
    """

    def __init__(self, space: Space, pieces: Pieces, matrices: Sequence[BlockMatrix], share: float = 0.0) -> None:
        self.space, part = space, space.part
        self._piece, self.sum_by_piece = pieces.labels, pieces.sums
        self.volumes = self.sum_by_piece(part.element_volumes)
        self.pieces = np.ones(len(self.volumes), bool)
        for matrix in matrices:
            losses = matrix.conforming[:, 0, 0]  # of a constant
            losses = (np.abs(losses) if matrix.growth else losses) - share * matrix.diagonal[:, 0, 0]
            self.pieces &= self.sum_by_piece(losses * part.element_volumes) <= 0
        self.any = bool(self.pieces.any())
        # An anchor in a poor conductor would hold the rest too loosely.
        anchors = pieces.anchors(matrices[-1].diagonal[:, 0, 0] * part.element_volumes, 1e-3)
        self.anchors = anchors[self.pieces[self._piece[anchors]]]

    def pin(self, matrix: BlockMatrix) -> Floats:
        """Make the matrix regular, and return the (anchor,) terms that were added to its diagonal.

        For balanced data its solution is the old one with mean 0 on each anchor.
        """
        stiffness = np.where(
            matrix.diagonal[self.anchors, 0, 0] > 0, *matrix.diagonal[self.anchors][:, [0, 1], [0, 1]].T
        )
        matrix.diagonal[self.anchors, 0, 0] += stiffness
        matrix.conforming[self.anchors, 0, 0] += stiffness
        return stiffness

    def totals(self, u: Floats) -> Floats:
        """(piece,) ∫ u on the floating pieces, and 0 on the others."""
        return self.sum_by_piece(self.space.integrals(u)) * self.pieces

    def spread(self, values: Floats) -> Floats:
        """(element,) from (piece,)."""
        return values[self._piece]

    def add_constants(self, u: Floats, constants: Floats) -> None:
        """Add these (piece,) constants to the (element, mode) u."""
        u[:, 0] += self.spread(constants) * self.space.root_volumes

    def set_totals(self, u: Floats, totals: Floats | float = 0.0, density: Floats | None = None) -> Floats:
        """Add to u the constants that make ∫ density · u equal to the (piece,) totals, and return them."""
        weighted = u if density is None else density[:, None] * u[:, :1]
        sizes = self.volumes if density is None else self.sum_by_piece(density * self.space.part.element_volumes)
        self.add_constants(u, constants := (totals - self.totals(weighted)) / sizes)
        return constants

    def balance(self, load: Floats, *parts: Floats) -> tuple[float, float]:
        """Take each piece's mean out of the load, which is the sum of the `parts` if any are given.

        Returns the worst piece's net load, and its ratio to the size of the data there.
        """
        sizes = sum(np.linalg.norm(part, axis=1) for part in parts or [load]) * self.space.root_volumes
        nets = -self.set_totals(load) * self.volumes
        shares = np.abs(nets) / np.maximum(self.sum_by_piece(sizes), 1e-300)
        return float(nets[shares.argmax()]), float(shares.max())
