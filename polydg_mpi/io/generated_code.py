"""Generated kernels are kept as modules in the user's cache folder, so that Numba can cache their machine code.

What has been found out about them is kept there too.
"""

import hashlib
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.version import __version__

_PATIENCE = 300.0  # seconds that a process waits for another's result


def cache_folder() -> Path:
    if folder := os.environ.get("POLYDG_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "polydg-mpi"


def import_source(source: str) -> ModuleType:
    """The module with this text. Where the cache cannot be written it is compiled anew in each run."""
    name = f"polydg_generated_{_digest(source)}"
    if name not in sys.modules:
        path = cache_folder() / f"{name}.py"
        origin = str(path) if _store(path, source.encode()) else f"<{name}>"
        module = ModuleType(name)
        # What runs is the text in hand, whatever has become of the file.
        exec(compile(source, origin, "exec"), module.__dict__)
        sys.modules[name] = module
    return sys.modules[name]


def remembered(key: str, compute: Callable[[], Any]) -> Any:
    """The value, which JSON can hold, that was first computed under this key.

    Of several processes that ask at once, one computes and the others wait. None depends on another: where the cache
    cannot be written or locked, or the wait is too long, each computes for itself.
    """
    path = cache_folder() / f"polydg_checked_{_digest(key)}.json"
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    with _turn(path.with_suffix(".lock")):
        with suppress(OSError, ValueError):
            return json.loads(path.read_bytes())
        value = compute()
        _store(path, json.dumps(value).encode())
        return value


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Hold the lock on this file if it can be had. The system frees it when its holder dies."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            path.parent.mkdir(parents=True, exist_ok=True)
            file, deadline = stack.enter_context(path.open("a")), time.monotonic() + _PATIENCE
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield
        with suppress(OSError):
            path.unlink()


def _digest(text: str) -> str:
    return hashlib.sha256((__version__ + text).encode()).hexdigest()[:24]


def _store(path: Path, content: bytes) -> bool:
    try:
        if not path.is_file() or path.read_bytes() != content:
            with atomic_path(path) as partial:
                partial.write_bytes(content)
                # Numba's cache is tied to this time, which must not depend on which rank wrote last.
                os.utime(partial, (1e9, 1e9))
    except (OSError, InputError):
        return False
    return True
