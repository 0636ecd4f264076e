"""Calls meshio so that it cannot print, end the process, or wait for ever at the end of a short file."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any

from polydg_mpi.errors import InputError

_TEXT_STREAMS = ("nastran", "netgen", "su2", "permas", "tecplot", "obj", "off", "wkt")
_BYTE_STREAMS = ("ansys", "ply")


class _Ending(io.FileIO):
    """A file that fails when it is read at its end again and again, as meshio does in search of a keyword."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads = 0 if count else self.empty_reads + 1
        if self.empty_reads > 100:
            raise EOFError("it ends too early")
        return count


def read_with_meshio(path: Path, data: bytes, name: str, title: str) -> tuple[Any, list[str]]:
    """meshio's mesh and its warnings, from the content of a file in the format that it calls `name`."""
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh = _read(path, data, name)
    except (Exception, SystemExit) as error:  # meshio raises errors of every kind for damaged files
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(
            f"{path}: meshio cannot read this {title} file ({cause[:160] or type(error).__name__}). It is cut short, "
            "damaged, or of a variant that meshio lacks: export it again, or as Gmsh, Exodus or VTU"
        ) from None
    text = re.sub(r"\x1b\[[\d;]*m", "", said.getvalue())
    return mesh, list(dict.fromkeys(" ".join(part.split()) for part in text.split("Warning:") if part.strip()))


def _read(path: Path, data: bytes, name: str) -> Any:
    module = import_module(f"meshio.{name}")
    if data.startswith(b"\x89HDF"):
        return module.read(io.BytesIO(data))
    with tempfile.TemporaryDirectory(prefix="polydg-") as folder:  # NumPy reads from true files alone
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(data)
        with io.BufferedReader(_Ending(copy)) as file:
            if name == "ugrid" and b"\0" not in data:  # or it rounds text to single precision
                return module._ugrid.read_buffer(file, {"type": "ascii", "float_type": "f8", "int_type": "i8"})
            if name in _TEXT_STREAMS:
                return module.read(io.TextIOWrapper(file, "utf-8"))
            return module.read(file if name in _BYTE_STREAMS else str(copy))
