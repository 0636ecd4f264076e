"""Matrices with a dense block for each element and each pair of neighbours."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.parallel import Halo
from polydg_mpi.solvers import kernels


class Stored(NamedTuple):
    """A matrix as the kernels take it."""

    pattern: kernels.Pattern
    diagonal: Floats
    lower: Floats
    upper: Floats


@dataclass(eq=False)
class BlockMatrix:
    """A rank's rows. Vectors are (element, mode), and 0 beyond each element's size; blocks are cut to that size.

    Attributes:
        sizes: (owned + ghost element,).
        pairs: (2, pair) elements i and j, ascending; j is below i, or a ghost.
        diagonal: (element, mode, mode).
        lower: (pair, mode, mode) the block of row i and column j.
        upper: the transposed block of row j and column i. In a symmetric matrix it is the same array as `lower`.
        conforming: (element, d + 1, d + 1) the linear modes of `diagonal` without the terms of interfaces, which is
            all that continuous functions see.
        peclet: the mean ratio of advection to diffusion on the scale of an element.
        growth: the fastest rate of a negative reaction. Unless it is 0, the matrix may be indefinite.
    """

    halo: Halo
    sizes: Ints
    pairs: Ints
    diagonal: Floats
    lower: Floats
    upper: Floats
    conforming: Floats
    peclet: float = 0.0
    growth: float = 0.0

    @classmethod
    def zeros(cls, halo: Halo, sizes: Ints, pairs: Ints, modes: int, dimension: int, symmetric: bool) -> "BlockMatrix":
        count, lower = len(sizes) - halo.n_ghosts, np.zeros((pairs.shape[1], modes, modes))
        diagonal, conforming = np.zeros((count, modes, modes)), np.zeros((count, dimension + 1, dimension + 1))
        upper = lower if symmetric else np.zeros(lower.shape)
        return cls(halo, sizes, np.ascontiguousarray(pairs), diagonal, lower, upper, conforming)

    @property
    def symmetric(self) -> bool:
        return self.upper is self.lower

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        lower = self.lower + other.lower
        return replace(
            self,
            diagonal=self.diagonal + other.diagonal,
            lower=lower,
            upper=lower if self.symmetric and other.symmetric else self.upper + other.upper,
            conforming=self.conforming + other.conforming,
        )

    def times(self, factor: float) -> "BlockMatrix":
        """The matrix times a number; itself, for 1."""
        if factor == 1:
            return self
        lower = factor * self.lower
        upper = lower if self.symmetric else factor * self.upper
        return replace(
            self, diagonal=factor * self.diagonal, lower=lower, upper=upper, conforming=factor * self.conforming
        )

    @cached_property
    def _rows(self) -> tuple[Ints, Ints, Ints]:
        """Each row's first pair, the end of its pairs with owned elements, and the pairs with ghosts."""
        count, (rows, columns) = len(self.diagonal), self.pairs
        starts = offsets(np.bincount(rows, minlength=count))[:-1]
        return starts, starts + np.bincount(rows[columns < count], minlength=count), np.flatnonzero(columns >= count)

    def resize(self, sizes: Ints) -> None:
        """Call this also after changing the blocks of a matrix that has been applied."""
        self.sizes = sizes
        vars(self).pop("stored", None)

    @cached_property
    def stored(self) -> Stored:
        """Where most elements use few of the modes, the kernels read a packed copy of the blocks."""
        modes, own = self.diagonal.shape[1], self.sizes[: len(self.diagonal)]
        rows = self._rows[0], self._rows[1], self.pairs[1], self.sizes
        if 2 * (own @ own) < self.diagonal.size:
            shapes = self.sizes[self.pairs]
            own_places, places = offsets(own**2), offsets(shapes[0] * shapes[1])
            lower = kernels.pack(self.lower, *shapes, places)
            upper = lower if self.symmetric else kernels.pack(self.upper, *shapes, places)
            return Stored(
                (*rows, own_places, places, ()), kernels.pack(self.diagonal, own, own, own_places), lower, upper
            )
        # For small blocks a kernel for one size is faster, and worth its compilation if the matrix is large.
        fixed = self.lower.size > 300_000 and modes <= 10 and self.sizes.min() == modes
        return Stored((*rows, own[:0], own[:0], (0,) * (modes * bool(fixed))), self.diagonal, self.lower, self.upper)

    def like_diagonal(self, blocks: Floats) -> Floats:
        """(element, mode, mode) blocks, stored as the diagonal is."""
        own, places = self.sizes[: len(blocks)], self.stored.pattern[4]
        return kernels.pack(blocks, own, own, places) if len(places) else blocks

    def apply(self, x: Floats, shift: Floats | None = None, out: Floats | None = None) -> Floats:
        """(A + shift) x, with an (element,) shift of the diagonal. Collective."""
        out = np.empty_like(x) if out is None else out
        shift = np.empty(0) if shift is None else shift
        kernels.multiply(*self.stored, shift, x, out)
        self.add_ghost_terms(x, 1.0, out)
        return out

    def add_ghost_terms(self, x: Floats, factor: float, out: Floats) -> None:
        """Add factor · A x for the columns of other ranks alone. Collective."""
        if self.halo.comm.size > 1:
            kernels.couple(self._rows[2], self.pairs, self.sizes, self.lower, self.halo.ghosts(x), factor, out)

    def entries(self, modes: int | None = None) -> tuple[Ints, Ints, Floats]:
        """The row, the column and the leading (mode, mode) part of every block, the diagonal first."""
        own, inner = np.arange(len(self.diagonal)), self.pairs[1] < len(self.diagonal)
        lead = np.s_[:, :modes, :modes]
        blocks = np.concatenate([self.diagonal[lead], self.lower[lead], self.upper[lead][inner].swapaxes(1, 2)])
        rows, columns = self.pairs
        return np.concatenate([own, rows, columns[inner]]), np.concatenate([own, columns, rows[inner]]), blocks
