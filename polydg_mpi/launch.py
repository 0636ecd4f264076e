"""How this process was started, and the start of MPI and PETSc."""

import atexit
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.parallel import EVERY_RANK, SERIAL, Comm, Tally, out_of_step

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_OLDEST_PETSC = (3, 18)
_LOOK_SECONDS = 0.5
_ENDED_TAG = 2
_process = os.getpid()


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


def connected_ranks() -> Any:
    """MPI's world, if MPI is running on several ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    running = mpi and mpi.Is_initialized() and not mpi.Is_finalized() and os.getpid() == _process
    return mpi.COMM_WORLD if mpi and running and mpi.COMM_WORLD.size > 1 else None


def report_uncaught(kind: type[BaseException], error: BaseException, traceback: Any, previous: Any) -> None:
    """Print by the `previous` hook, and abort: otherwise the other ranks would wait for the one that raised."""
    ranks, collective = connected_ranks(), getattr(error, "on_all_ranks", False)
    if ranks is None or ranks.rank == 0 or not collective:
        previous(kind, error, traceback)
    if ranks is not None and not collective:
        _abort(ranks, getattr(error, "exit_status", 1))


def _abort(ranks: Any, status: int) -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    ranks.Abort(status)


def _abandoned(ranks: Any, other: str) -> None:
    message = f"error: rank {ranks.rank} waits in a call to polydg_mpi, but {other} has ended without it. {EVERY_RANK}"
    print(message, file=sys.stderr)
    _abort(ranks, InputError.exit_status)


class _PolledComm(Comm):
    """For an MPI that allows no second thread, as when PETSc has started it. Our calls begin with a reduction, so the
    ranks first meet there in a way that lets them look for ended ones."""

    check: Callable[[], None]

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size > 1 and not out_of_step():
            self._collectives += 1
            request = self.mpi.Ibarrier()
            while not request.Test():
                self.check()
        return super()._reduce(value, operation)


class _Watch:
    """Ends the job if this rank waits for one that has ended.

    A rank that ends tells the others how much it has communicated. A thread compares that with what this rank has
    begun, so it needs no clock and cannot take a slow rank for a lost one.
    """

    def __init__(self, comm: Comm) -> None:
        self._comm, self._channel = comm, comm.mpi.Dup()
        self._ended: dict[int, Tally] = {}
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._look, name="ended ranks", daemon=True)
        mpi = comm.MPI
        # MPI deletes this attribute first, if the program itself finalises it.
        self._key = mpi.Comm.Create_keyval(delete_fn=lambda *_: self._say_farewell())
        mpi.COMM_SELF.Set_attr(self._key, True)
        if isinstance(comm, _PolledComm):
            comm.check = self._check
        else:
            self._thread.start()

    def _listen(self) -> None:
        while self._channel.Iprobe(tag=_ENDED_TAG):
            rank, tally = self._channel.recv(tag=_ENDED_TAG)
            self._ended[rank] = tally

    def _look(self) -> None:
        while not self._leaving.wait(_LOOK_SECONDS):
            self._check()

    def _check(self) -> None:
        self._listen()
        for rank, tally in self._ended.items():
            if self._comm.has_outrun(rank, tally):
                _abandoned(self._channel, f"rank {rank}")

    def leave(self) -> None:
        if connected_ranks() is not None:
            self._comm.MPI.COMM_SELF.Delete_attr(self._key)

    def _say_farewell(self) -> None:
        self._leaving.set()
        if self._thread.is_alive():
            self._thread.join()
        comm = self._comm
        others = [rank for rank in range(comm.size) if rank != comm.rank]
        requests = [self._channel.isend((comm.rank, comm.tally(rank)), rank, _ENDED_TAG) for rank in others]
        # `python -m mpi4py` aborts after this if the program has failed, so that must not wait.
        while len(self._ended) < len(others) and "mpi4py.run" not in sys.modules:
            time.sleep(0.002)
            self._listen()
        comm.MPI.Request.Waitall(requests)


def _absence() -> str:
    """The name that a rank publishes if it ends without having joined the others; empty if there is no name server.

    It has no communicator of ours, and a message on MPI's world could reach a receive of the program's own.
    """
    return f"polydg-ended-{os.environ.get('PMIX_NAMESPACE', '')}" if "OMPI_COMM_WORLD_SIZE" in os.environ else ""


def _await_all_ranks(ranks: Any) -> None:
    from mpi4py import MPI

    request, looked = ranks.Ibarrier(), time.monotonic()
    while not request.Test():
        time.sleep(0.001)
        if time.monotonic() - looked > 4 * _LOOK_SECONDS:
            looked = time.monotonic()
            with suppress(MPI.Exception):  # nobody has published it
                _abandoned(ranks, MPI.Lookup_name(_absence()))


def announce_absence() -> None:
    """At the end of a program that may never have joined the ranks: see that none waits for this one."""
    if (ranks := connected_ranks()) is not None and _absence() and engine_name.cache_info().currsize == 0:
        from mpi4py import MPI

        with suppress(MPI.Exception):  # another rank has
            MPI.Publish_name(_absence(), f"rank {ranks.rank}")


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
    # PETSc ends the process on a closed pipe, where a Python program expects an exception.
    with suppress(ValueError, TypeError, AttributeError):  # not the main thread, or no such signal or handler
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))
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
    if copies > 1 and _absence() and os.environ.get("POLYDG_ENGINE", "").lower() in ("", "petsc"):
        with suppress(ImportError, RuntimeError, ValueError):  # `engine_name` deals with these
            start_mpi()
        if (ranks := connected_ranks()) is not None:
            _await_all_ranks(ranks)  # PETSc's start would wait for ever
    if engine_name() == "scipy":
        if copies > 1:
            raise InputError(
                f"{copies} processes were started, but the SciPy engine serves one. Run without mpirun, or install "
                "mpi4py and petsc4py (`make setup`) and unset POLYDG_ENGINE"
            )
        return SERIAL
    from mpi4py import MPI

    if copies > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(f"the launcher started {copies} processes, but MPI sees one: {_unjoined(MPI.get_vendor()[0])}")
    _require_usable_petsc()
    comm = (Comm if MPI.Query_thread() == MPI.THREAD_MULTIPLE else _PolledComm)(MPI.COMM_WORLD.Dup())
    if comm.size > 1:
        if getattr(sys.excepthook, "__module__", "") != __package__:  # the program has set its own since it imported us
            sys.excepthook = partial(report_uncaught, previous=sys.excepthook)
        atexit.register(_Watch(comm).leave)  # after petsc4py's handler, which communicates, so as to run before it
    return comm


def _unjoined(vendor: str) -> str:
    """The cause and the remedy."""
    if "SLURM_STEP_NUM_TASKS" in os.environ and not any(name in os.environ for name in _SIZE_VARIABLES):
        return (
            f"srun has not joined them for mpi4py's MPI ({vendor}). Use `srun --mpi=pmix`, another kind from "
            "`srun --mpi=list`, or that MPI's mpirun; in the job script, set LAUNCHER to it"
        )
    return (
        f"it belongs to another MPI than mpi4py's ({vendor}). Use that MPI's mpirun; `polydg doctor` shows which "
        "that is"
    )


def is_root() -> bool:
    """Whether this is rank 0, which is the one that should print."""
    return world().is_root
