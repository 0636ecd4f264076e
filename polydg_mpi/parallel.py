"""The ranks of a run: MPI where it is installed, else one process behind the same interface."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from polydg_mpi.arrays import Floats, Ints, ranges, run_starts
from polydg_mpi.errors import InputError, PolyDGError, on_all_ranks

T = TypeVar("T")
_OBJECT_TAG, _HALO_TAG = 0, 1
EVERY_RANK = "Every rank must make each call, in the same order: compute on all ranks, and print under is_root()"


_own_points: ContextVar[bool | None] = ContextVar("own_points", default=None)


@contextmanager
def calling_data(in_step: bool) -> Iterator[None]:
    """Around a call of a user's function. Unless the ranks make it `in_step`, each has its own points and its own
    number of calls, so nothing in it may communicate."""
    token = _own_points.set(not in_step)
    try:
        yield
    finally:
        _own_points.reset(token)


def inside_data() -> bool:
    return _own_points.get() is not None


def out_of_step() -> bool:
    return bool(_own_points.get())


def _require_in_step() -> None:
    if out_of_step():
        raise InputError(
            "a function that was given as data makes a call that needs all ranks, such as integral or solve, but each "
            "rank calls it on its own. Compute that beforehand; and evaluate a solution in every call, or in none"
        )


class Tally(NamedTuple):
    """The collective operations that a rank has begun, and its swaps of ghosts with one other rank."""

    collectives: int
    swaps: int


class Comm:
    """The collective operations that the package needs. `mpi` is the mpi4py communicator, or None without MPI."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size
        self._collectives, self._swaps = 0, [0] * self.size
        if self.size > 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            self.MPI = MPI
            self._large = pkl5.Intracomm(mpi)  # sends arrays out of band, also above 2 GB

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def tally(self, other: int) -> Tally:
        return Tally(self._collectives, self._swaps[other])

    def has_outrun(self, other: int, final: Tally) -> bool:
        """Whether this rank has begun something that the other, which has ended with this tally, never joined."""
        return self._collectives > final.collectives or self._swaps[other] > final.swaps

    def require_same_call(self, name: str) -> None:
        """At the start of a public call: refuse to go on if another rank has begun a different one."""
        code = zlib.crc32(name.encode())
        if self.size > 1 and self.max(np.array([code, -code], np.int64)).tolist() != [code, -code]:
            # Not marked as raised on all ranks, since another may be in a call that does not ask.
            raise InputError(f"rank {self.rank} calls {name}, while another rank makes a different call. {EVERY_RANK}")

    def broadcast(self, value: T) -> T:
        self._collectives += 1
        return value if self.size == 1 else self._large.bcast(value)

    def allgather(self, value: T) -> list[T]:
        self._collectives += 1
        return [value] if self.size == 1 else self.mpi.allgather(value)

    def _reduce(self, value: Any, operation: str) -> Any:
        if self.size == 1:
            return value
        _require_in_step()
        array = np.array(value, order="C")
        array = array.astype(np.int64) if array.dtype == bool else array
        self._collectives += 1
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
        _require_in_step()
        sending = np.zeros(self.size, np.int32)
        sending[list(outgoing)] = 1
        senders = np.empty_like(sending)
        self._collectives += 1
        self.mpi.Alltoall(sending, senders)
        requests = [self._large.isend(value, to, _OBJECT_TAG) for to, value in outgoing.items() if to != self.rank]
        incoming = {
            rank: outgoing[rank] if rank == self.rank else self.receive(rank)
            for rank in np.flatnonzero(senders).tolist()
        }
        for request in requests:
            request.wait()
        return incoming

    def send(self, value: Any, rank: int) -> None:
        self._large.send(value, rank, _OBJECT_TAG)

    def receive(self, rank: int) -> Any:
        return self._large.recv(source=rank, tag=_OBJECT_TAG)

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
            raise on_all_ranks(next(error for error in self.allgather(failure) if error is not None))

    def all_have(self, error: PolyDGError) -> bool:
        """Whether every rank is known to have raised this error, so that they may all go on after it."""
        return self.size == 1 or error.on_all_ranks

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


def rank_among(comm: Comm, held: Ints, wanted: Ints) -> tuple[Ints, int]:
    """The place of each wanted key among the distinct keys that any rank holds, or −1; and how many those are.

    Keys are 0 or more. Each rank answers for a range of them, so no rank knows all.
    """
    span, asked = int(comm.max(np.int64(held.max(initial=0)))) // comm.size + 1, wanted.ravel()
    if comm.size == 1:
        keys = np.unique(held)
        return _places(keys, asked, 0).reshape(wanted.shape), len(keys)
    claims = comm.exchange({rank: held[rows] for rank, rows in by_rank(held // span).items()})
    keys = np.unique(np.concatenate([held[:0], *claims.values()]))
    counts, shares = comm.allgather(len(keys)), by_rank(np.minimum(asked // span, comm.size - 1))
    questions = comm.exchange({rank: asked[rows] for rank, rows in shares.items()})
    replies = {rank: _places(keys, question, sum(counts[: comm.rank])) for rank, question in questions.items()}
    places = np.empty(len(asked), np.int64)
    for rank, reply in comm.exchange(replies).items():
        places[shares[rank]] = reply
    return places.reshape(wanted.shape), sum(counts)


def _places(keys: Ints, wanted: Ints, first: int) -> Ints:
    found = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[found] == wanted, first + found, -1)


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
        if self.comm.size > 1:
            _require_in_step()
        for rank in incoming.keys() | outgoing.keys():
            self.comm._swaps[rank] += 1
        requests = [self.comm.mpi.Irecv(buffer, rank, tag=_HALO_TAG) for rank, buffer in incoming.items()]
        requests += [self.comm.mpi.Isend(buffer, rank, tag=_HALO_TAG) for rank, buffer in outgoing.items()]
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

    def of_runs(self, starts: Ints) -> "Halo":
        """The halo of a flat array, in which each owned and then each ghost row is a run between two `starts`."""
        halo, owned = copy(self), len(starts) - 1 - self.n_ghosts
        ghosts, sizes = starts[owned:] - starts[owned], np.diff(starts)
        halo.n_ghosts = int(ghosts[-1])
        halo._ghosts = {rank: slice(ghosts[rows.start], ghosts[rows.stop]) for rank, rows in self._ghosts.items()}
        halo._shared = {rank: ranges(starts[rows], sizes[rows]) for rank, rows in self._shared.items()}
        return halo

    def accumulate(self, extended: Floats) -> Floats:
        """Add the ghost rows of (owned + ghost, ...) to their owners' rows, in place. Returns the owned rows."""
        owned, ghosts = np.split(extended, [len(extended) - self.n_ghosts])
        incoming = {rank: np.empty((len(rows), *owned.shape[1:]), owned.dtype) for rank, rows in self._shared.items()}
        self._swap({rank: ghosts[rows] for rank, rows in self._ghosts.items()}, incoming)
        for rank, values in incoming.items():
            owned[self._shared[rank]] += values
        return owned
