"""The signals by which a batch system asks a run to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
    try:
        yield lambda: signal.Signals(min(arrived)).name if arrived else ""
    finally:
        for number, handler in previous.items():
            # None stands for a handler that a C library set, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
