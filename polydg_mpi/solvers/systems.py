"""Linear systems for several components, on vectors (component, element, mode):

    (shift + Σ_k w_k A_k v_kᵀ + blocks) x = b.

Each matrix A_k acts on a combination v_k of the components, and adds to the equations with the weights w_k.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.solvers.assembled import Entries
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.interleaving import interleaved_matrix, interleaved_modes
from polydg_mpi.solvers.multigrid import Multigrid, NotPositive

_STRONG, _MOST_INTERLEAVED = 0.9, 6  # interleaved blocks take the square of the components in memory

Weights = Mapping[int, float]
"""component → its weight in a combination. Absent ones have the weight 0."""


def combined(weights: Weights, x: Floats) -> Floats:
    """Σ_j weights[j] x[j]. It may be a view of x."""
    return reduce(add, (x[row] if weight == 1 else weight * x[row] for row, weight in weights.items()))


def add_weighted(out: Floats, weights: Weights, values: Floats) -> None:
    """out[i] += weights[i] · values."""
    for row, weight in weights.items():
        out[row] += values if weight == 1 else weight * values


class Coupling(NamedTuple):
    """One term w A vᵀ: the matrix A, the `test` weights w, and the `trial` weights v."""

    matrix: BlockMatrix
    test: Weights
    trial: Weights

    def among(self, rows: Sequence[int]) -> "Coupling":
        """Its part between these components, which are numbered anew."""
        test, trial = ({new: own[row] for new, row in enumerate(rows) if row in own} for own in self[1:])
        return Coupling(self.matrix, test, trial)


def add_images(out: Floats, couplings: Sequence[Coupling], x: Floats) -> None:
    """out += Σ w A vᵀ x, for (component, element, mode) arrays. Collective."""
    for matrix, test, trial in couplings:
        add_weighted(out, test, matrix.apply(combined(trial, x)))


@dataclass(eq=False)
class System:
    """The shift, the blocks and the corrections may change after a solver was made, which keeps its preconditioner.

    The multigrid is usually block diagonal in the components. For the bidomain's [A, A; A, A + B] that is spectrally
    equivalent, with constants that depend on the ratio of A to B alone.

    Attributes:
        shift: (component, element) multiples of the identity, which is the mass matrix.
        blocks: (test, trial) component → (element, mode, mode) terms within elements.
        corrections: further couplings, which the multigrid leaves out.
        general: whether the blocks or corrections may make it unsymmetric or indefinite. If not, they are taken to be
            small, and no preconditioner has them.
        regular: whether it is known not to be singular. A large residual is then round-off, as in a slender beam.
        units: (component,) x and b are given in these units, so that all components weigh alike in a norm.
    """

    couplings: Sequence[Coupling]
    shift: Floats
    blocks: Mapping[tuple[int, int], Floats] = field(default_factory=dict)
    corrections: Sequence[Coupling] = ()
    general: bool = False
    units: Floats | None = None
    regular: bool = False

    @classmethod
    def scalar(cls, matrix: BlockMatrix, shift: float = 0.0) -> "System":
        """(matrix + shift) x = b, for one component."""
        return cls([Coupling(matrix, {0: 1.0}, {0: 1.0})], np.full((1, len(matrix.diagonal)), shift))

    @property
    def matrix(self) -> BlockMatrix:
        """The first, whose elements and sizes are those of all."""
        return self.couplings[0].matrix

    @property
    def symmetric(self) -> bool:
        return not self.general and all(c.matrix.symmetric and c.test == c.trial for c in self.couplings)

    @property
    def definite(self) -> bool:
        """Whether it is known to be symmetric and positive definite."""
        return self.symmetric and not any(coupling.matrix.growth for coupling in self.couplings)

    def apply(self, x: Floats, out: Floats) -> None:
        """Write the system's image of x into `out`. Collective."""
        x = x if self.units is None else x * self.units[:, None, None]
        couplings = [*self.couplings, *self.corrections]
        if len(x) == 1 and couplings[0][1:] == ({0: 1}, {0: 1}):
            couplings.pop(0).matrix.apply(x[0], self.shift[0], out[0])
        else:
            np.multiply(self.shift[:, :, None], x, out=out)
        add_images(out, couplings, x)
        for (row, column), blocks in self.blocks.items():
            out[row] += (blocks @ x[column, :, :, None])[:, :, 0]
        if self.units is not None:
            out /= self.units[:, None, None]

    def entries(self) -> list[Entries]:
        """The blocks that a factorisation gets."""
        couplings, count = [*self.couplings, *(self.corrections if self.general else ())], len(self.shift)
        own, units, parts = np.arange(self.shift.shape[1]), np.ones(count) if self.units is None else self.units, []
        for row, column in np.ndindex(count, count):
            matrix, local = _sum(couplings, row, column), self.blocks.get((row, column)) if self.general else None
            if matrix is not None:
                part = Entries(*matrix.entries(), row, column)
                part.blocks[: len(own)] += 0.0 if local is None else local
            elif local is not None:
                part = Entries(own, own, local.copy(), row, column)
            else:
                continue
            if row == column:
                np.einsum("eii->ei", part.blocks[: len(own)])[...] += self.shift[row, :, None]
            else:
                part.blocks[:] *= units[column] / units[row]
            parts.append(part)
        return parts

    def diagonal_matrix(self, row: int) -> BlockMatrix:
        """The sum of the couplings of a component with itself."""
        matrix = _sum(self.couplings, row, row)
        assert matrix is not None
        return matrix

    def multigrid_shifts(self) -> Floats:
        """(component, element) the shift plus the mean of a general system's blocks, but kept positive."""
        shifts = self.shift.copy()
        for (row, column), blocks in self.blocks.items() if self.general else ():
            if row == column:
                shifts[row] = np.maximum(np.abs(shifts[row] + blocks[:, 0, 0]), shifts[row] / 4)
        return shifts

    def multigrids(self, modes: Callable[[], LinearModes]) -> list[Multigrid]:
        """One for each component; or one for all, interleaved, if the blocks couple them too strongly for that."""
        if self._is_strongly_coupled():
            count, least = len(self.shift), self.shift.min(axis=0)
            units = np.ones(count) if self.units is None else self.units
            blocks = {(i, j): values * (units[j] / units[i]) for (i, j), values in self.blocks.items()}
            matrix = interleaved_matrix([*map(self.diagonal_matrix, range(count))], blocks, self.shift - least)
            with suppress(NotPositive):  # growth
                return [Multigrid(matrix, least, lambda: interleaved_modes(modes(), count))]
        return [Multigrid(self.diagonal_matrix(row), shift, modes) for row, shift in enumerate(self.multigrid_shifts())]

    def _is_strongly_coupled(self) -> bool:
        """Whether Jacobi's iteration between the components would be slow for constants, on many elements."""
        count, elements = self.shift.shape
        if not (self.general and 1 < count <= _MOST_INTERLEAVED) or any(c.matrix.peclet for c in self.couplings):
            return False
        ratios, diagonal = np.zeros((elements, count, count)), self.multigrid_shifts()
        for (row, column), blocks in self.blocks.items():
            np.divide(
                blocks[:, 0, 0], diagonal[row], out=ratios[:, row, column], where=(diagonal[row] > 0) & (row != column)
            )
        strong = np.abs(np.linalg.eigvals(ratios)).max(axis=1) > _STRONG
        counts = self.matrix.halo.comm.sum(np.array([strong.sum(), elements]))
        return bool(counts[0] > 0.02 * counts[1])

    def refresh(self, multigrids: list[Multigrid], elements: Ints) -> None:
        """The sizes or blocks of these elements have changed."""
        for row, multigrid in enumerate(multigrids):
            multigrid.matrix = self.diagonal_matrix(row)
            multigrid.refresh(elements)


def _sum(couplings: Sequence[Coupling], row: int, column: int) -> BlockMatrix | None:
    terms = [c.matrix.times(c.test[row] * c.trial[column]) for c in couplings if row in c.test and column in c.trial]
    return reduce(add, terms) if terms else None
