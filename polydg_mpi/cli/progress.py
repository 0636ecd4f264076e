"""What a run shows: phases and a bar on a terminal, plain lines in a batch log, and those lines in run.log."""

import math
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from polydg_mpi.launch import launcher_size
from polydg_mpi.monitor import Monitor

_BAR_WIDTH = 20
_REDRAW_SECONDS = 0.1
_LINE_SECONDS = (1.0, 60.0)
"""A plain line marks each tenth of a phase, but no more often than the first time, and no less than the second."""


def duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.{2 if seconds < 1 else 1 if seconds < 10 else 0}f} s"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes} min {seconds:02} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02} min"


def labelled(label: str, text: str) -> str:
    return f"{label:<12} {text}"


def on_terminal() -> bool:
    """Whether somebody watches standard output."""
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if launcher_size() == 1 and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    # Open MPI gives each rank a pseudo-terminal even in a batch job. What counts is the launcher's own output.
    with suppress(OSError):
        ours, process = os.readlink("/proc/self/fd/1"), os.getppid()
        while (theirs := os.readlink(f"/proc/{process}/fd/1")) == ours:
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
        return bool(re.match("/dev/(pts|tty)", theirs))
    return False


class Console(Monitor):
    """The monitor of the command line.

    Args:
        speaks: whether this is the one rank that prints and logs.
        quiet: print only notices and results. The log has everything still.
        append: add to an existing log, as a restart does.
        clock: seconds from any origin.
    """

    def __init__(
        self, speaks: bool, quiet: bool = False, append: bool = False, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__()
        self._speaks, self._quiet, self._clock = speaks, quiet, clock
        self._live = speaks and not quiet and on_terminal()
        self._log_mode = "a" if append else "w"
        self._log: Path | None = None
        self._unlogged: list[str] = []
        self._phases: list[str] = []
        self._shown: set[str] = set()
        self._status = ""
        self._fraction, self._drawn_at = math.inf, 0.0
        # The time and the fraction at a task's first report, and at its last plain line.
        self._first = self._last_line = (0.0, 0.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        outermost, repeated, start = not self._phases, name in self._shown, self._clock()
        self._phases.append(name)
        if outermost and not repeated:
            self._shown.add(name)
            self._draw(labelled(name, "..."))
        try:
            with super().phase(name):
                yield
        finally:
            self._phases.pop()
        elapsed = self._clock() - start
        if outermost and (not repeated or elapsed > _LINE_SECONDS[0]):
            self._draw("")
            self.info(labelled(name, duration(elapsed)))

    def info(self, message: str) -> None:
        self._line(message, None if self._quiet else sys.stdout)

    def result(self, message: str) -> None:
        self._line(message, sys.stdout)

    def notice(self, message: str) -> None:
        if message not in self.notices:
            super().notice(message)
            # A launcher forwards the two streams apart, which would tear the bar.
            self._line(f"notice: {message}", sys.stdout if self._live else sys.stderr)

    def progress(self, fraction: float, detail: str = "") -> None:
        if not self._speaks or len(self._phases) > 1:
            return
        now, fraction = self._clock(), min(1.0, max(0.0, fraction))
        if fraction < self._fraction:  # a new task, which after a restart does not begin at 0
            self._first = self._last_line = (now, fraction)
        self._fraction = fraction
        waited, new_tenth = now - self._last_line[0], int(10 * fraction) > int(10 * self._last_line[1])
        if waited >= _LINE_SECONDS[0 if new_tenth else 1]:
            self._last_line = (now, fraction)
            self._line(self._progress_text(now, "", detail), None if self._live or self._quiet else sys.stdout)
        if self._live and now - self._drawn_at >= _REDRAW_SECONDS:
            self._drawn_at = now
            bar = ("#" * int(_BAR_WIDTH * fraction)).ljust(_BAR_WIDTH, "-")
            self._draw(self._progress_text(now, f"[{bar}] ", detail))

    def _progress_text(self, now: float, bar: str, detail: str) -> str:
        start, first = self._first
        parts = [f"{bar}{int(100 * self._fraction):3}%"]
        if first < self._fraction < 1:
            parts.append(f"{duration((now - start) * (1 - self._fraction) / (self._fraction - first))} left")
        return labelled(self._phases[0] if self._phases else "progress", "  ".join([*parts, detail]).rstrip())

    def log_to(self, path: Path) -> None:
        self._log = path
        self._write_log()

    def close(self, failure: str = "") -> None:
        """Clear the bar. A failure is only logged, since the command line prints it."""
        self._draw("")
        if failure:
            self._line(failure, None)

    def _line(self, text: str, stream: TextIO | None) -> None:
        if not self._speaks:
            return
        if stream is not None:
            status = self._status
            self._draw("")
            _show(text + "\n", stream)
            self._draw(status)
        self._unlogged.append(text + "\n")
        self._write_log()

    def _draw(self, status: str) -> None:
        if self._live and status != self._status:
            self._status = status
            _show(f"\r{status[: shutil.get_terminal_size().columns - 1]}\x1b[K", sys.stdout)

    def _write_log(self) -> None:
        if self._log is None or not self._speaks:
            return
        try:
            with self._log.open(self._log_mode, encoding="utf-8", errors="backslashreplace") as log:
                log.writelines(self._unlogged)
            self._log_mode, self._unlogged = "a", []
        except OSError as error:
            path, self._log = self._log, None
            self.notice(f"{path}: cannot write: {error.strerror}. The run goes on without its log")


def _show(text: str, stream: TextIO) -> None:
    """A reader that has gone, such as `head` or a closed terminal, does not end a run."""
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
