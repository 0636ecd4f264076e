"""How this process was started, and the start of MPI and PETSc."""

import os
import sys
from functools import cache
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.parallel import SERIAL, Comm

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_OLDEST_PETSC = (3, 18)


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def _in_slurms_shell() -> bool:
    """`srun -n 8 --pty bash` is a step of 8 tasks, but what is typed into that shell runs once."""
    task = os.environ.get("SLURM_PROCID"), os.environ.get("SLURM_TASK_PID")
    return "SLURM_PTY_PORT" in os.environ and task[0] == "0" and task[1] != str(os.getpid())


def launcher_size() -> int:
    """How many copies mpirun or srun says that it started."""
    return _from_launcher(_SIZE_VARIABLES + (() if _in_slurms_shell() else ("SLURM_STEP_NUM_TASKS",)), 1)


def launcher_rank() -> int:
    return _from_launcher(_RANK_VARIABLES, 0) if launcher_size() > 1 else 0


def _abort_on_uncaught_errors(mpi: Any) -> None:
    """Otherwise the other ranks would wait for ever for the one that raised."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        collective = getattr(error, "on_all_ranks", False)
        if mpi.rank == 0 or not collective:
            previous(kind, error, traceback)
        sys.stderr.flush()
        if not collective:
            mpi.Abort(getattr(error, "exit_status", 1))

    sys.excepthook = hook


def start_mpi() -> None:
    """Import and start mpi4py. Under Open MPI's launcher another MPI would abort in its start, so that is refused."""
    import mpi4py

    if "OMPI_COMM_WORLD_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and MPI.get_vendor()[0] != "Open MPI":
            raise InputError(
                f"this launcher is Open MPI's, and so belongs to another MPI than mpi4py's ({MPI.get_vendor()[0]}). "
                "Use that MPI's mpirun; `polydg doctor`, without a launcher, shows which that is"
            )
        MPI.Init_thread()


@cache
def engine_name() -> str:
    """The engine is "petsc" where mpi4py and petsc4py import, else "scipy"; POLYDG_ENGINE overrides."""
    wanted = os.environ.get("POLYDG_ENGINE", "").lower()
    if wanted not in ("", "petsc", "scipy"):
        raise InputError(f"POLYDG_ENGINE is '{wanted}'. Set it to petsc or scipy, or unset it")
    if wanted == "scipy":
        return "scipy"
    try:
        import petsc4py  # noqa: F401

        start_mpi()
        from petsc4py import PETSc  # noqa: F401
    except (ImportError, RuntimeError, ValueError) as error:
        if wanted:
            raise InputError(f"POLYDG_ENGINE is petsc, but: {error}. Run `make setup`, or `polydg doctor`") from None
        return "scipy"
    return "petsc"


def _require_usable_petsc() -> None:
    from petsc4py import PETSc

    scalar, release = np.dtype(PETSc.ScalarType), PETSc.Sys.getVersion()
    if scalar != np.float64:
        cause = f"this PETSc computes in {scalar}. Point PETSC_DIR to a real, double-precision build"
    elif release < _OLDEST_PETSC:
        cause = "PETSc {}.{} is too old. Install {}.{} or newer".format(*release[:2], *_OLDEST_PETSC)
    else:
        return
    raise on_all_ranks(InputError(f"{cause}, or set POLYDG_ENGINE=scipy to run on one process"))


@cache
def world() -> Comm:
    """All ranks. Refuses to go on where they would be unconnected copies that overwrite one another's results."""
    copies = launcher_size()
    if engine_name() == "scipy":
        if copies > 1:
            raise InputError(
                f"{copies} processes were started, but the SciPy engine serves one. Run without mpirun, or install "
                "mpi4py and petsc4py (`make setup`) and unset POLYDG_ENGINE"
            )
        return SERIAL
    from mpi4py import MPI

    if copies > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {copies} processes, but MPI sees one: it belongs to another MPI than mpi4py's "
            f"({MPI.get_vendor()[0]}). Use that MPI's mpirun; `polydg doctor` shows which that is"
        )
    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_errors(MPI.COMM_WORLD)
    _require_usable_petsc()
    return Comm(MPI.COMM_WORLD.Dup())


def is_root() -> bool:
    """Whether this is rank 0, which is the one that should print."""
    return world().is_root
