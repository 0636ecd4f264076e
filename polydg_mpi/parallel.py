"""The ranks of a run: MPI where it is installed, else one process behind the same interface."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts
from polydg_mpi.errors import InputError, PolyDGError

T = TypeVar("T")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launcher_size() -> int:
    """How many copies mpirun or srun says that it started."""
    return _from_launcher(_SIZE_VARIABLES, 1)


def launcher_rank() -> int:
    return _from_launcher(_RANK_VARIABLES, 0) if launcher_size() > 1 else 0


class Comm:
    """The collective operations that the package needs. `mpi` is the mpi4py communicator, or None without MPI."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self.MPI = MPI
            self._large = pkl5.Intracomm(mpi)  # sends arrays out of band, also above 2 GB

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def broadcast(self, value: T) -> T:
        return value if self.size == 1 else self._large.bcast(value)

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.mpi.allgather(value)

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        array = np.array(value, order="C")
        array = array.astype(np.int64) if array.dtype == bool else array
        self.mpi.Allreduce(self.MPI.IN_PLACE, array, getattr(self.MPI, operation))
        return array[()]

    def sum(self, value: Any) -> Any:
        """Entry by entry over the ranks; all must pass one shape and type."""
        return self._reduce(value, "SUM")

    def max(self, value: Any) -> Any:
        return self._reduce(value, "MAX")

    def min(self, value: Any) -> Any:
        return self._reduce(value, "MIN")

    def any(self, value: Any) -> bool:
        return bool(self.max(int(bool(value))))

    def exchange(self, outgoing: Mapping[int, T]) -> dict[int, T]:
        """Send each value to the rank that is its key. Returns what arrives, by ascending sender."""
        if self.size == 1:
            return dict(outgoing)
        sending = np.zeros(self.size, np.int32)
        sending[list(outgoing)] = 1
        senders = np.empty_like(sending)
        self.mpi.Alltoall(sending, senders)
        requests = [self._large.isend(value, rank) for rank, value in outgoing.items() if rank != self.rank]
        incoming = {
            rank: outgoing[rank] if rank == self.rank else self._large.recv(source=rank)
            for rank in np.flatnonzero(senders).tolist()
        }
        for request in requests:
            request.wait()
        return incoming

    def send(self, value: Any, rank: int) -> None:
        self._large.send(value, rank)

    def receive(self, rank: int) -> Any:
        return self._large.recv(source=rank)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and nothing elsewhere."""
        return list(self.exchange({0: value}).values())

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that does not communicate. If it raises one of our errors on any rank, it does on all."""
        failure = None
        try:
            yield
        except PolyDGError as error:
            failure = error
        if self.any(failure is not None):
            first = next(error for error in self.allgather(failure) if error is not None)
            first.on_all_ranks = True
            raise first

    def on_root(self, function: Callable[[], T]) -> T:
        """Call on the root alone, and give every rank the result or the error."""
        result: Any = None
        with self.together():
            if self.is_root:
                result = function()
        return self.broadcast(result)


SERIAL = Comm()


def by_rank(ranks: Ints) -> dict[int, Ints]:
    """rank → the positions that hold it, in order."""
    order = np.argsort(ranks, kind="stable")
    starts = run_starts(ranks[order])
    return {int(ranks[order[start]]): order[start:stop] for start, stop in pairwise(starts)}


def positions(ids: Ints, wanted: Ints) -> Ints:
    """Where each wanted id first stands in `ids`."""
    order = np.argsort(ids, kind="stable")
    return order[np.searchsorted(ids, wanted, sorter=order)]


def find_owners(comm: Comm, held: Ints, wanted: Ints) -> Ints:
    """The lowest rank that holds each wanted global id. Rank id mod size answers, so no rank knows all ids."""
    claims = comm.exchange({rank: held[rows] for rank, rows in by_rank(held % comm.size).items()})
    ids = np.concatenate([held[:0], *claims.values()])
    holders = np.repeat(np.array(list(claims), np.int64), [len(claim) for claim in claims.values()])
    asked = by_rank(wanted % comm.size)
    questions = comm.exchange({rank: wanted[rows] for rank, rows in asked.items()})
    order = np.argsort(ids, kind="stable")
    replies = {rank: holders[order[np.searchsorted(ids[order], question)]] for rank, question in questions.items()}
    owners = np.empty(len(wanted), np.int64)
    for rank, reply in comm.exchange(replies).items():
        owners[asked[rank]] = reply
    return owners


class Halo:
    """Copies rows from the ranks that own them to those that keep them as ghosts. Ghosts are in order of owner."""

    def __init__(self, comm: Comm, owned_ids: Ints, ghost_ids: Ints, ghost_owners: Ints) -> None:
        self.comm, self.n_ghosts = comm, len(ghost_ids)
        self._ghosts = {rank: slice(rows[0], rows[-1] + 1) for rank, rows in by_rank(ghost_owners).items()}
        requests = comm.exchange({rank: ghost_ids[rows] for rank, rows in self._ghosts.items()})
        self._shared = {rank: positions(owned_ids, ids) for rank, ids in requests.items()}

    @property
    def n_neighbours(self) -> int:
        return len(self._ghosts)

    def _swap(self, outgoing: dict[int, Floats], incoming: dict[int, Floats]) -> None:
        requests = [self.comm.mpi.Irecv(buffer, rank, tag=1) for rank, buffer in incoming.items()]
        requests += [self.comm.mpi.Isend(buffer, rank, tag=1) for rank, buffer in outgoing.items()]
        if requests:
            self.comm.MPI.Request.Waitall(requests)

    def ghosts(self, owned: Floats) -> Floats:
        """(ghost, ...) rows, from the owners' (owned, ...) rows."""
        ghosts = np.empty((self.n_ghosts, *owned.shape[1:]), owned.dtype)
        outgoing = {rank: np.ascontiguousarray(owned[rows]) for rank, rows in self._shared.items()}
        self._swap(outgoing, {rank: ghosts[rows] for rank, rows in self._ghosts.items()})
        return ghosts

    def extend(self, owned: Floats) -> Floats:
        """The owned rows, then the ghosts'."""
        return np.concatenate([owned, self.ghosts(owned)]) if self._shared or self._ghosts else owned

    def accumulate(self, extended: Floats) -> Floats:
        """Add the ghost rows of (owned + ghost, ...) to their owners' rows, in place. Returns the owned rows."""
        owned, ghosts = np.split(extended, [len(extended) - self.n_ghosts])
        incoming = {rank: np.empty((len(rows), *owned.shape[1:]), owned.dtype) for rank, rows in self._shared.items()}
        self._swap({rank: ghosts[rows] for rank, rows in self._ghosts.items()}, incoming)
        for rank, values in incoming.items():
            owned[self._shared[rank]] += values
        return owned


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
    """ "petsc" where mpi4py and petsc4py import, else "scipy"; POLYDG_ENGINE overrides."""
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
    return Comm(MPI.COMM_WORLD.Dup())


def is_root() -> bool:
    """Whether this is rank 0, which is the one that should print."""
    return world().is_root
