"""Matrices that couple no two elements, such as mass matrices. Most of their blocks are multiples of the identity."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.repeated import RepeatedBlocks, repeated_blocks


def times_blocks(blocks: Floats, x: Floats) -> Floats:
    """(element, row) the products of (element, row, column) blocks with an (element, column) vector."""
    return np.einsum("eij,ej->ei", blocks, x)


@dataclass(frozen=True)
class LocalBlocks:
    """(element,) `scalars` times I, plus (group, mode, mode) `blocks` on (group,) `elements`, ascending."""

    scalars: Floats
    elements: Ints
    blocks: Floats

    def apply(self, x: Floats) -> Floats:
        """The image of an (element, mode) vector."""
        out = self.scalars[:, None] * x
        if self._repeated:
            self._repeated.add_image(x, out)
        elif len(self.elements):
            out[self.elements] += (self.blocks @ x[self.elements, :, None])[:, :, 0]
        return out

    @cached_property
    def _repeated(self) -> RepeatedBlocks | None:
        return repeated_blocks(self.blocks, np.arange(len(self.blocks)), np.array([self.elements] * 2), False)

    def __add__(self, other: "LocalBlocks") -> "LocalBlocks":
        elements = np.union1d(self.elements, other.elements)
        blocks = np.zeros((len(elements), *self.blocks.shape[1:]))
        for term in (self, other):
            blocks[np.searchsorted(elements, term.elements)] += term.blocks
        return LocalBlocks(self.scalars + other.scalars, elements, blocks)

    def times(self, factor: float) -> "LocalBlocks":
        return LocalBlocks(factor * self.scalars, self.elements, factor * self.blocks)

    def inverse(self) -> "LocalBlocks":
        """All scalars must be positive."""
        units, scalars = np.eye(self.blocks.shape[1]), self.scalars[self.elements, None, None]
        return LocalBlocks(
            1 / self.scalars, self.elements, np.linalg.inv(self.blocks + scalars * units) - units / scalars
        )

    def cut(self, in_use: Bools) -> "LocalBlocks":
        """Without the blocks' entries in modes that are not (element, mode) `in_use`."""
        kept = in_use[self.elements]
        return replace(self, blocks=self.blocks * (kept[:, :, None] & kept[:, None]))

    def interleaved(self, count: int) -> "LocalBlocks":
        """The same on each of this many interleaved components."""
        return replace(self, blocks=np.kron(self.blocks, np.eye(count)))

    def dense(self, modes: int) -> Floats:
        """(element, mode, mode) the blocks of the leading modes."""
        out = self.scalars[:, None, None] * np.eye(modes)
        out[self.elements] += self.blocks[:, :modes, :modes]
        return out

    def added_to(self, matrix: BlockMatrix) -> BlockMatrix:
        """The matrix plus the `blocks` alone, since solvers take the scalars as a shift."""
        diagonal = matrix.diagonal.copy()
        diagonal[self.elements] += self.blocks
        return replace(matrix, diagonal=diagonal)
