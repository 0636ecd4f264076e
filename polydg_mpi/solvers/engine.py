"""What the PETSc engine and the SciPy engine both provide."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any, NamedTuple, Protocol, cast

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.launch import engine_name
from polydg_mpi.parallel import Comm

Map = Callable[[Floats, Floats], None]
"""Writes the image of its first argument into its second. Both are flat, and this rank's part of a vector."""


class Assembled(NamedTuple):
    """This rank's rows as a SciPy CSR matrix with global columns; `near_null` (vector, row) is for multigrid.

    A `hasty` multigrid has a cheaper set-up and a weaker cycle, which pays if it is used for few iterations.
    If the rows of a block are strongly `coupled`, they must be smoothed together.
    A coarse level is factorised if it has at most `direct_rows` rows on all ranks.
    """

    rows: Any
    block_size: int = 1
    near_null: Floats | None = None
    hasty: bool = False
    coupled: bool = False
    direct_rows: int = 3000


class Outcome(NamedTuple):
    """`residual` is relative to the start, or NaN if unknown. `failure` is empty if the solver converged.

    `share` is the first residual over the one that the absolute tolerance is relative to, if that is the larger.
    """

    iterations: int
    residual: float
    failure: str = ""
    share: float = 1.0


def share_of(start: float, relative: float, absolute: float) -> float:
    return start * relative / absolute if absolute > start * relative else 1.0


class Krylov(Protocol):
    def solve(self, b: Floats, x: Floats, relative: float, absolute: float) -> Outcome:
        """From x = 0, until the residual meets either tolerance."""

    def precondition(self, b: Floats, x: Floats) -> None: ...


class Engine(Protocol):
    MAX_INDEX: int

    def options(self, words: Sequence[str]) -> AbstractContextManager[None]:
        """The user's options hold inside the block, and not in a block nested in it."""

    def unused_options(self) -> list[str]: ...

    def user_chose(self, option: str) -> bool:
        """Whether the user gave this option, such as pc_type, to the main solver."""

    def user_factorises(self) -> bool:
        """Whether the user's own preconditioner for the main solver is a factorisation."""

    def krylov(
        self,
        comm: Comm,
        size: int,
        apply: Map,
        preconditioner: Map | Assembled,
        definite: bool,
        plain: bool,
        prefix: str,
        saddle: bool = False,
    ) -> Krylov:
        """CG if the matrix is symmetric and definite, else GMRES. An assembled preconditioner is factorised.

        CG tests the preconditioned residual, which is like the error, unless `plain`. GMRES tests the plain one.
        A `saddle` point is symmetric, and may get MINRES if its preconditioner is a map, which is then positive.
        The user's options reach it by this prefix.
        """

    def coarse_solver(self, comm: Comm, matrix: Assembled, symmetric: bool) -> Map:
        """A fixed, linear, approximate inverse."""


MAX_ITERATIONS = 2000
GMRES_RESTART = 80


def require_indices(unknowns: int) -> None:
    """Every rank passes the count over all ranks."""
    if unknowns > (most := engine().MAX_INDEX):
        message = (
            f"this run has vectors of {unknowns:,} unknowns, and this PETSc can index {most:,}. Use a PETSc built "
            "--with-64-bit-indices, fewer elements (NPOLY) or a lower degree"
        )
        raise on_all_ranks(InputError(message))


def engine() -> Engine:
    return cast(Engine, import_module(f"polydg_mpi.solvers.{engine_name()}_engine"))
