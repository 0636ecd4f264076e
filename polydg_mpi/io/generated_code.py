"""Generated kernels are kept as modules in the user's cache folder, so that Numba can cache their machine code."""

import hashlib
import os
import sys
from pathlib import Path
from types import ModuleType

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.version import __version__


def cache_folder() -> Path:
    if folder := os.environ.get("POLYDG_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "polydg-mpi"


def import_source(source: str) -> ModuleType:
    """The module with this text. Where the cache cannot be written it is compiled anew in each run."""
    name = "polydg_generated_" + hashlib.sha256((__version__ + source).encode()).hexdigest()[:24]
    if name not in sys.modules:
        path = cache_folder() / f"{name}.py"
        origin = str(path) if _store(path, source.encode()) else f"<{name}>"
        module = ModuleType(name)
        # What runs is the text in hand, whatever has become of the file.
        exec(compile(source, origin, "exec"), module.__dict__)
        sys.modules[name] = module
    return sys.modules[name]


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
