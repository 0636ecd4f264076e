"""How a command ends when it cannot finish: with one message, from one rank, and with no rank left waiting."""

import os
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any

from polydg_mpi.errors import InputError, PolyDGError

SIGNALLED = 128
"""A process that a signal ends has this status plus the signal's number."""

_FAILED_TAG = 32767
_CLAIM_SECONDS = 0.5
_PATIENCE_SECONDS = 3.0


def _for_the_user(error: Exception) -> Exception:
    if isinstance(error, MemoryError):
        return InputError("out of memory. Use more ranks on more nodes, fewer elements (NPOLY), or a lower degree")
    if isinstance(error, ImportError) and not (error.name or "polydg_mpi").startswith("polydg_mpi"):
        return InputError(f"{error.name} does not import: {error}. `polydg doctor` tells how to mend it")
    return error


def describe(error: Exception) -> str:
    """What is printed about an error. Only a bug has a traceback."""
    error = _for_the_user(error)
    if isinstance(error, PolyDGError):
        return f"error: {error}"
    trace = "".join(traceback.format_exception(error))
    return f"{trace}error: this is a bug in polydg. Please report it with the lines above and those of `polydg doctor`"


def end_with(error: Exception) -> int:
    """Report the error and return the exit status; or abort all ranks, if some may know nothing of it."""
    from polydg_mpi.launch import connected_ranks, launcher_rank

    if isinstance(error, BrokenPipeError):  # as in `polydg mesh info FILE | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return SIGNALLED + signal.SIGPIPE
    status = getattr(_for_the_user(error), "exit_status", 1)
    ranks = connected_ranks()
    if ranks is None and launcher_rank() > 0:
        # Copies without MPI fail alike. The launcher kills all when one leaves, so the first must have time to speak.
        time.sleep(_PATIENCE_SECONDS)
    elif ranks is not None and not getattr(error, "on_all_ranks", False):
        _wait_for_lower_ranks(ranks)
        print(describe(error), file=sys.stderr, flush=True)
        ranks.Abort(status)
    elif ranks is None or ranks.rank == 0:
        print(describe(error), file=sys.stderr, flush=True)
    return status


def _wait_for_lower_ranks(ranks: Any) -> None:
    """Several ranks may have failed. Each tells those above it, and one that is told waits to be aborted."""
    claims = [ranks.Isend(b"", rank, _FAILED_TAG) for rank in range(ranks.rank + 1, ranks.size)]
    start, told = time.monotonic(), False
    while ranks.rank > 0 and time.monotonic() - start < (3 * _PATIENCE_SECONDS if told else _CLAIM_SECONDS):
        told = ranks.Iprobe(tag=_FAILED_TAG) or told
        time.sleep(0.01)
    for claim in claims:
        claim.Test()


def end_on_interrupt() -> None:
    """Make Ctrl-C end the process at once.

    KeyboardInterrupt would wait for a kernel or a message, and is lost in callbacks from C, so a thread listens
    instead. Files are moved into place whole and locks end with the process, so nothing needs unwinding.
    """
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # a background job
        return
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    signal.set_wakeup_fd(speaker.detach())
    signal.signal(signal.SIGINT, lambda number, frame: None)

    def listen() -> None:
        while signal.SIGINT not in listener.recv(64):
            pass
        with suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"interrupted: the command did not finish\n")
        os._exit(SIGNALLED + signal.SIGINT)

    threading.Thread(target=listen, name="interrupt", daemon=True).start()
