"""The engine on PETSc: KSP for the iteration, GAMG for the coarse level, and its factorisations."""

import ctypes
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError, SolverError, on_all_ranks
from polydg_mpi.parallel import Comm
from polydg_mpi.solvers.engine import GMRES_RESTART, MAX_ITERATIONS, Assembled, Map, Outcome, require_indices, share_of

MAX_INDEX = int(np.iinfo(PETSc.IntType).max)
_UNSMOOTHED_ROWS = 100_000  # in 3D, plain aggregation is the cheapest to set up, but weakens with each level
_OUT_OF_MEMORY = 55
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}
_REFUSED_EVERYWHERE = (56, 86, 92)  # not supported, an unknown type, no such factorisation: no rank's data matter
_READ_AT_EXIT = ("log_", "options_", "memory_view", "malloc_")
_given: list[str] = []
_found: list[dict[str, str | None]] = []  # the database as each open `options` block found it

PETSc.Sys.pushErrorHandler("python")


@contextmanager
def options(words: Sequence[str]) -> Iterator[None]:
    """They win over PETSC_OPTIONS, which wins over our defaults."""
    database, outer = PETSc.Options(), _given[:]
    _found.append(database.getAll())
    try:
        _restore(_found[0])
        _given[:] = [word for word in words if word[:1] == "-" and word[1:2].isalpha()]
        with _explained(everywhere=True):
            database.insertString(os.environ.get("PETSC_OPTIONS", ""))
            database.insertString(shlex.join(words).replace("'", '"'))
        yield
    finally:
        _restore(_found.pop())
        _given[:] = outer


def _restore(wanted: Mapping[str, str | None]) -> None:
    """The whole database is compared, since -options_file adds names that the caller never gave."""
    database = PETSc.Options()
    present = database.getAll()
    for name in present.keys() - wanted.keys():
        if not name.startswith(_READ_AT_EXIT):
            database.delValue(name)
    for name, value in wanted.items():
        if name not in present or present[name] != value:
            database.setValue(name, value)


def unused_options() -> list[str]:
    return [name for name in _given if not name[1:].startswith(_READ_AT_EXIT) and not _was_used(name[1:])]


def _was_used(name: str) -> bool:
    database = PETSc.Options()
    if hasattr(database, "used"):  # from petsc4py 3.20
        return bool(database.used(name))
    used = ctypes.c_int(1)
    with suppress(OSError, AttributeError):
        ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def user_factorises() -> bool:
    return PETSc.Options().getString("pc_type", "") in ("lu", "cholesky")


def user_chose(option: str) -> bool:
    return bool(PETSc.Options().hasName(option))


@contextmanager
def _explained(everywhere: bool = False) -> Iterator[None]:
    """PETSc's own refusals, which come from the user's options, become our errors; `everywhere` on all ranks."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == _OUT_OF_MEMORY:
            raise SolverError("PETSc ran out of memory. Use SOLVER iterative, or more ranks on more nodes") from None
        if error.ierr < 0 or not (_given or os.environ.get("PETSC_OPTIONS")):
            raise
        cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        refusal = InputError(f"PETSc refused its options: {cause}. Mend or remove them")
        raise (on_all_ranks(refusal) if everywhere or error.ierr in _REFUSED_EVERYWHERE else refusal) from None


def _configure(target: Any, prefix: str, defaults: Mapping[str, Any]) -> None:
    """Set up from the options, with defaults that hold for this call alone."""
    database = PETSc.Options(prefix)
    ours = [name for name in defaults if not database.hasName(name)]
    for name in ours:
        database[name] = defaults[name]
    try:
        with _explained(everywhere=True):
            target.setOptionsPrefix(prefix or None)
            target.setFromOptions()
        with _explained():
            target.setUp()
    finally:
        for name in ours:
            database.delValue(name)


def _aij(comm: Comm, matrix: Assembled) -> Any:
    rows, block = matrix.rows, matrix.block_size
    if comm.max(max(rows.nnz, rows.shape[1])) > MAX_INDEX:
        message = (
            f"the assembled matrix has more entries on one rank than the {MAX_INDEX:,} that this PETSc can index. "
            "Use more ranks, SOLVER iterative without -pc_type, or a PETSc built --with-64-bit-indices"
        )
        raise on_all_ranks(InputError(message))
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    result = PETSc.Mat().createAIJ((rows.shape, rows.shape), bsize=block, csr=csr, comm=comm.mpi)
    if matrix.near_null is not None:
        vectors = [result.createVecRight() for _ in matrix.near_null]
        for count, (vector, values) in enumerate(zip(vectors, matrix.near_null)):
            vector.setArray(values)
            for earlier in vectors[:count]:
                vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
        result.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm.mpi))
    return result


def _factorisation(comm: Comm, definite: bool, symmetric: bool = False) -> dict[str, Any]:
    if PETSc.Sys.hasExternalPackage("mumps"):
        kind = "cholesky" if definite or symmetric else "lu"  # MUMPS pivots in both
        return {"pc_type": kind, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    # PETSc's own LU does not pivot, which pure advection needs. It shifts instead, and the iteration makes up for that.
    own = {"pc_type": "lu"} | ({} if definite else {"pc_factor_shift_type": "nonzero", "pc_factor_shift_amount": 1e-8})
    return own if comm.size == 1 else {"pc_type": "redundant"} | {f"redundant_{name}": own[name] for name in own}


class _Shell:
    """A Map as a PETSc matrix or preconditioner."""

    def __init__(self, function: Map) -> None:
        self.function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        source = x.getArray(readonly=True).view()
        if not source.flags.writeable:  # Numba would compile each kernel again for a read-only array
            source = source.copy()
        with y as target:
            self.function(source, target)

    apply = mult


def _on_arrays(comm: Comm, size: int, function: Any) -> Map:
    """A function of two PETSc vectors, as one of two arrays."""
    source = PETSc.Vec().createMPI((size, None), comm=comm.mpi)
    target = source.duplicate()

    def call(b: Floats, x: Floats) -> None:
        source.setArray(b)
        with _explained():
            function(source, target)
        x[:] = target.getArray(readonly=True)

    return call


def coarse_solver(comm: Comm, matrix: Assembled, symmetric: bool) -> Map:
    """Options with the prefix -coarse_ reach it."""
    operator, preconditioner = _aij(comm, matrix), PETSc.PC().create(comm.mpi)
    operator.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    preconditioner.setOperators(operator)
    plain = matrix.hasty and matrix.block_size == 4 and operator.getSize()[0] <= _UNSMOOTHED_ROWS
    defaults: dict[str, Any] = {
        "pc_type": "gamg",
        "pc_gamg_agg_nsmooths": int(not plain),
        "pc_gamg_threshold": 0.0,
        "pc_gamg_coarse_eq_limit": 200,
        "pc_gamg_aggressive_coarsening": int(matrix.hasty and not plain),
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    if matrix.coupled:
        defaults |= {"mg_levels_pc_type": "pbjacobi", "mg_levels_ksp_max_it": 3, "mg_levels_ksp_richardson_scale": 0.6}
        defaults["pc_gamg_agg_nsmooths"] = 0  # it would smooth with the diagonal alone
    small = operator.getSize()[0] <= matrix.direct_rows and not user_chose("coarse_pc_type")
    _configure(preconditioner, "coarse_", _factorisation(comm, symmetric) if small else defaults)
    return _on_arrays(comm, matrix.rows.shape[0], preconditioner.apply)


class _Krylov:
    def __init__(
        self,
        comm: Comm,
        size: int,
        apply: Map,
        preconditioner: Map | Assembled,
        definite: bool,
        plain: bool,
        prefix: str = "",
        saddle: bool = False,
    ) -> None:
        require_indices(int(comm.sum(size)))
        PETSc.garbage_cleanup(comm.mpi)  # on several ranks, PETSc frees earlier solvers only when asked
        self.ksp = ksp = PETSc.KSP().create(comm.mpi)
        operator = PETSc.Mat().createPython(((size, None), (size, None)), _Shell(apply), comm=comm.mpi)
        operator.setUp()
        defaults: dict[str, Any] = {"ksp_max_it": MAX_ITERATIONS, "ksp_type": "cg"}
        if definite and plain and not user_chose(f"{prefix}ksp_type"):
            defaults["ksp_norm_type"] = "unpreconditioned"
        if saddle and not isinstance(preconditioner, Assembled):
            defaults["ksp_type"] = "minres"
        elif not definite and not user_chose(f"{prefix}ksp_type"):
            defaults |= {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": GMRES_RESTART}
            owner = "gmres" if PETSc.Sys.getVersion() < (3, 26) else "orthogonalization"
            defaults[f"ksp_{owner}_cgs_refinement_type"] = "refine_ifneeded"
        if isinstance(preconditioner, Assembled):
            assembled = _aij(comm, preconditioner)
            own_choice = user_chose(f"{prefix}pc_type")
            ksp.setOperators(operator, assembled)
            defaults |= {"pc_use_amat": False} if own_choice else _factorisation(comm, definite, saddle)
        else:
            ksp.setOperators(operator)
            ksp.getPC().setType(PETSc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(_Shell(preconditioner))
        _configure(ksp, prefix, defaults)
        self._users_relative, self._users_absolute = user_chose(f"{prefix}ksp_rtol"), user_chose(f"{prefix}ksp_atol")
        self._solve, self.precondition = _on_arrays(comm, size, ksp.solve), _on_arrays(comm, size, ksp.getPC().apply)

    def solve(self, b: Floats, x: Floats, relative: float, absolute: float) -> Outcome:
        ksp = self.ksp
        if not self._users_relative:  # else our absolute tolerance could stop short of theirs
            ksp.setTolerances(rtol=relative, atol=None if self._users_absolute else max(absolute, 1e-300))
        ksp.setConvergenceHistory(1, reset=True)
        self._solve(b, x)
        reason, start = ksp.getConvergedReason(), float(ksp.getConvergenceHistory()[:1].sum())
        residual = ksp.getResidualNorm() / start if start else 0.0
        if ksp.getType() == PETSc.KSP.Type.PREONLY or ksp.getNormType() == PETSc.KSP.NormType.NONE:
            residual = np.nan
        failure = _REASONS.get(reason, str(reason)) if reason < 0 else ""
        return Outcome(ksp.getIterationNumber(), residual, failure, share_of(start, relative, absolute))


krylov = _Krylov
