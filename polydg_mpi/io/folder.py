"""The result folder: one run at a time, and its small text files."""

import csv
import errno
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path, write_text, writing
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm

PARTIAL = ".partial-*"
"""What a killed run may leave behind; see `atomic_path`."""


@contextmanager
def result_folder(comm: Comm, path: str | Path, monitor: Monitor | None = None) -> Iterator[Path]:
    """Create the folder and keep other runs out of it. Entering is collective.

    The lock is the operating system's, so it ends with the process however that ends.
    """
    folder = Path(path)
    with ExitStack() as held:
        with comm.together():
            if comm.is_root:
                if os.path.isfile(folder):
                    raise InputError(f"{folder}: this is a file, not a folder. Choose another with --out")
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    tempfile.TemporaryFile(dir=folder).close()
                    lock = held.enter_context((folder / ".lock").open("ab"))
                if not _take_lock(lock.fileno(), folder) and monitor is not None:
                    monitor.notice(f"{folder}: this file system has no locks, so see that no other run writes there")
                remove(*folder.glob(PARTIAL))
        yield folder


def _take_lock(descriptor: int, folder: Path) -> bool:
    """False where locks do not exist."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                f"{folder}: another run is writing to this folder. Wait for it to end, or choose another with --out"
            ) from None
        return False
    return True


def remove(*paths: Path) -> None:
    """Delete those of these files and folders that exist."""
    for path in paths:
        with writing(path):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif os.path.lexists(path):
                path.unlink()


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write CSV from the calling rank. Numbers keep all their digits, and None is an empty field."""
    with atomic_path(Path(path)) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_field, header))
        writer.writerows(map(_field, row) for row in rows)


def _field(value: Any) -> Any:
    if isinstance(value, str):
        text = "".join(letter if letter.isprintable() else " " for letter in value)
        # A spreadsheet would run such a name as a formula.
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return value.item() if isinstance(value, np.generic) else value


def write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    """Write strict JSON from the calling rank. NumPy values become plain ones, and non-finite numbers null."""
    write_text(Path(path), json.dumps(_plain(summary), indent=2, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
