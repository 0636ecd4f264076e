"""Files appear under their final name only when they are whole."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from polydg_mpi.errors import InputError

_REMEDIES = {
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT], "Free some space, or write elsewhere"),
    **dict.fromkeys([errno.EACCES, errno.EPERM], "Mend the permissions, or write elsewhere"),
    errno.EFBIG: "Raise the limit on the size of files (ulimit -f), or write elsewhere",
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Blame this path for what the system refuses in the block."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Check the path, or write elsewhere")
        raise InputError(f"{path}: cannot write: {error.strerror or error}. {remedy}") from None


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A hidden name to write to, with the same suffix, which is moved to `path` if the block succeeds."""
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")
