"""How numerical code reports progress without printing."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class Monitor:
    """Times the phases of a run and keeps its notices. It shows nothing; the command line has a subclass that does."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.notices: list[str] = []
        self._nested = [0.0]

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time inside the block, less that of nested phases, to `seconds[name]`."""
        start = time.perf_counter()
        self._nested.append(0.0)
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] = self.seconds.get(name, 0.0) + elapsed - self._nested.pop()
            self._nested[-1] += elapsed

    def info(self, message: str) -> None:
        """A fact about the run."""

    def notice(self, message: str) -> None:
        """Something was assumed, changed or left unused, and the user should know."""
        self.notices.append(message)

    def progress(self, fraction: float, detail: str = "") -> None:
        """The current phase is this far along, from 0 to 1."""

    def log_to(self, path: Path) -> None:
        """The result folder is ours: keep in this file what has been shown, and what will be. Any rank may call."""


class Warner(Monitor):
    """The monitor of a Python program that gives none: notices become warnings, on rank 0."""

    def notice(self, message: str) -> None:
        from polydg_mpi.launch import world

        super().notice(message)
        if world().is_root:
            warnings.warn(message, stacklevel=2)
