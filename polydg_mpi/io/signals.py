"""The signals by which a batch system asks a run to stop."""

import atexit
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NoReturn

_WARNING = getattr(signal, "SIGUSR1", None)
_warned: set[int] = set()
_unfinished: dict[Path, int] = {}  # checkpoint folder → the signal that stopped its run


def _note_warning(number: int, _: object) -> None:
    _warned.add(number)


def hold_warning() -> bool:
    """From now on SIGUSR1 ends nothing, but is kept for `stop_signals`. False if it is handled already."""
    main = threading.current_thread() is threading.main_thread()
    if _WARNING is None or not main or signal.getsignal(_WARNING) is not signal.SIG_DFL:
        return False
    signal.signal(_WARNING, _note_warning)
    return True


def hold_warning_for_good() -> None:
    """For a process that is one run. Python drops its handlers as it ends, which under MPI can take a while."""
    if hold_warning():
        atexit.register(signal.signal, signal.SIGUSR1, signal.SIG_IGN)


@contextmanager
def warning_held() -> Iterator[None]:
    """Around a run: SIGUSR1 only says that time is short, so work that cannot be saved goes on."""
    held = hold_warning()
    try:
        yield
    finally:
        if held:
            signal.signal(signal.SIGUSR1, signal.SIG_DFL)
        _warned.clear()


@contextmanager
def stop_signals() -> Iterator[Callable[[], str]]:
    """Inside the block SIGTERM and SIGUSR1 end nothing; the callable names one that has reached this process, if any.

    Ranks get a signal at different moments, so they must agree on the answer with `Comm.any`. Python has handlers
    only in the main thread: elsewhere the signals keep their effect, and the answer is always empty.
    """
    arrived: set[int] = set()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]
        previous = {number: signal.signal(number, lambda number, _: arrived.add(number)) for number in numbers}
        arrived |= _warned
    try:
        yield lambda: signal.Signals(min(arrived)).name if arrived else ""
    finally:
        for number, handler in previous.items():
            # None stands for a handler that a C library set, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def note_ending(checkpoints: Path, stopped: str | None) -> None:
    """A program ends with a signal's status if that has `stopped` one of its runs, and no later run has finished it."""
    if stopped:
        _unfinished[checkpoints.resolve()] = signal.Signals[stopped]
        _watch_exit()
    else:
        _unfinished.pop(checkpoints.resolve(), None)


@cache
def _watch_exit() -> None:
    leave, process, chosen = sys.exit, os.getpid(), 0

    def leave_with(status: str | int | None = None) -> NoReturn:
        nonlocal chosen
        if threading.current_thread() is threading.main_thread():
            # No exit handler sees the program's own status, nor whether it catches this exit and goes on.
            chosen = status % 256 if isinstance(status, int) else int(status is not None)
        leave(status)

    def set_status() -> None:
        if _unfinished and os.getpid() == process and not hasattr(sys, "last_value"):
            # By C's handlers, which run last first, so that Python still closes its files and MPI is finalised.
            with suppress(OSError, AttributeError, TypeError):
                libc = ctypes.CDLL(None)
                libc["__cxa_atexit"](libc["_exit"], ctypes.c_void_p(chosen or 128 + max(_unfinished.values())), None)
                libc["__cxa_atexit"](libc["fflush"], None, None)

    sys.exit = leave_with
    atexit.register(set_status)
