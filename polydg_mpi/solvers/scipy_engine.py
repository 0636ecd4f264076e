"""The engine for one process without PETSc. It is small and untuned."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import linalg

from polydg_mpi.arrays import Floats
from polydg_mpi.parallel import Comm
from polydg_mpi.solvers.engine import GMRES_RESTART, MAX_ITERATIONS, Assembled, Map, Outcome, share_of

MAX_INDEX = 2**63 - 1
_ignored: list[str] = []


@contextmanager
def options(words: Sequence[str]) -> Iterator[None]:
    outer = _ignored[:]
    _ignored[:] = [word for word in words if word[:1] == "-" and word[1:2].isalpha()]
    try:
        yield
    finally:
        _ignored[:] = outer


def unused_options() -> list[str]:
    return _ignored


def user_chose(option: str) -> bool:
    return False


def user_factorises() -> bool:
    return False


def coarse_solver(comm: Comm, matrix: Assembled, symmetric: bool) -> Map:
    options = {"SymmetricMode": True}
    try:
        solve = linalg.splu(matrix.rows.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
    except RuntimeError:  # singular: the Krylov solver reports the result
        return lambda b, x: x.fill(np.nan)
    return lambda b, x: np.copyto(x, solve(b))


class _NotFinite(Exception):
    pass


class _Krylov:
    def __init__(self, size: int, apply: Map, precondition: Map, definite: bool, plain: bool, saddle: bool) -> None:
        self.size, self.apply, self.precondition, self.definite = size, apply, precondition, definite
        self.plain, self.saddle = plain, saddle

    def _operator(self, *maps: Map) -> Any:
        def image(x: Floats) -> Floats:
            for function in maps:
                function(np.ascontiguousarray(x, float).ravel(), x := np.empty(self.size))
            if not np.isfinite(x.sum()):
                raise _NotFinite
            return x

        return linalg.LinearOperator((self.size, self.size), image, dtype=float)

    def solve(self, b: Floats, x: Floats, relative: float, absolute: float) -> Outcome:
        steps: list[None] = []
        matrix, preconditioner = self._operator(self.apply), self._operator(self.precondition)
        common = {"rtol": relative, "callback": lambda _: steps.append(None)}
        try:
            if self.definite:
                if absolute and not self.plain:  # SciPy tests the plain residual in any case
                    absolute *= float(np.linalg.norm(b) / (np.linalg.norm(preconditioner @ b) or 1))
                x[:], status = linalg.cg(matrix, b, M=preconditioner, atol=absolute, maxiter=MAX_ITERATIONS, **common)
            elif self.saddle:
                # SciPy's test is relative to ‖A‖ ‖x‖, and so is looser. A second round makes up for that.
                x[:], status = linalg.minres(matrix, b, M=preconditioner, maxiter=MAX_ITERATIONS, **common)
                change, again = linalg.minres(
                    matrix, b - matrix @ x, M=preconditioner, maxiter=MAX_ITERATIONS, **common
                )
                x[:], status = x + change, status or again
            else:
                # Preconditioned from the right. The residual that round-off leaves is not asked to shrink further.
                y, status = linalg.gmres(
                    self._operator(self.precondition, self.apply),
                    b,
                    atol=max(absolute, 1e-12 * float(np.linalg.norm(b))),
                    restart=GMRES_RESTART,
                    maxiter=MAX_ITERATIONS // GMRES_RESTART,
                    callback_type="pr_norm",
                    **common,
                )
                x[:] = preconditioner @ y
            residual = float(np.linalg.norm(b - matrix @ x) / (np.linalg.norm(b) or 1))
        except _NotFinite:
            return Outcome(len(steps), np.nan, "not a number")
        share = share_of(float(np.linalg.norm(b)), relative, absolute)
        return Outcome(len(steps), residual, "too many iterations" if status else "", share)


def krylov(
    comm: Comm,
    size: int,
    apply: Map,
    preconditioner: Map | Assembled,
    definite: bool,
    plain: bool,
    prefix: str,
    saddle: bool = False,
) -> _Krylov:
    if isinstance(preconditioner, Assembled):
        preconditioner, saddle = coarse_solver(comm, preconditioner, definite), False
    return _Krylov(size, apply, preconditioner, definite, plain, saddle)
