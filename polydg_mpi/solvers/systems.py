"""Linear systems on vectors (field, element, mode)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.solvers.assembled import Entries
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.multigrid import Multigrid


@dataclass(eq=False)
class System:
    """(matrix + shift + extra) x = b. The shift and the extra blocks may change after a solver was made for it.

    Attributes:
        shift: (element,) multiples of the identity, which is the mass matrix.
        extra: (element, mode, mode) further diagonal blocks, which preconditioners leave out.
    """

    matrix: BlockMatrix
    shift: Floats
    extra: Floats | None = field(default=None, kw_only=True)
    fields = 1

    def apply(self, x: Floats, out: Floats) -> None:
        self.matrix.apply(x[0], self.shift, out[0])
        self._add_extra(x[0], out[0])

    def _add_extra(self, x: Floats, out: Floats) -> None:
        if self.extra is not None:
            out += np.einsum("eij,ej->ei", self.extra, x)

    def entries(self) -> list[Entries]:
        entries = Entries(*self.matrix.entries())
        np.einsum("eii->ei", entries.blocks[: len(self.shift)])[...] += self.shift[:, None]
        return [entries]

    def multigrids(self, modes: Callable[[], LinearModes]) -> list[Multigrid]:
        """One for each field."""
        return [Multigrid(self.matrix, self.shift, modes)]

    def refresh(self, multigrids: list[Multigrid], elements: Ints) -> None:
        """The sizes or blocks of these elements have changed."""
        multigrids[0].refresh(elements)


@dataclass(eq=False)
class CoupledSystem(System):
    """[A + shift + extra, A; A, A + B], with A = `matrix` and B = `second`.

    Its block diagonal is spectrally equivalent to it, with constants that depend on the ratio of A to B alone.
    """

    second: BlockMatrix
    fields = 2

    def apply(self, x: Floats, out: Floats) -> None:
        self.matrix.apply(x[0] + x[1], out=out[0])
        self.second.apply(x[1], out=out[1])
        out[1] += out[0]
        out[0] += self.shift[:, None] * x[0]
        self._add_extra(x[0], out[0])

    def entries(self) -> list[Entries]:
        coupling = [Entries(*self.matrix.entries(), row, 1 - row) for row in (0, 1)]
        return [*super().entries(), *coupling, Entries(*(self.matrix + self.second).entries(), 1, 1)]

    def multigrids(self, modes: Callable[[], LinearModes]) -> list[Multigrid]:
        return [*super().multigrids(modes), Multigrid(self.matrix + self.second, 0 * self.shift, modes)]

    def refresh(self, multigrids: list[Multigrid], elements: Ints) -> None:
        multigrids[1].matrix = self.matrix + self.second
        for multigrid in multigrids:
            multigrid.refresh(elements)
