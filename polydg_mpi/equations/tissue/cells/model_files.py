"""A CellML or Myokit file, read by myokit."""

import os
import re
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from polydg_mpi.errors import InputError

_MMT_HEADER = re.compile(rb"^\[\[model\]\]", re.MULTILINE)


def import_myokit() -> Any:
    """Its first import makes a folder in the home, which may be read-only, and for which ranks race."""
    try:
        return import_module("myokit")
    except OSError:
        home = os.path.expanduser("~")
    try:
        with tempfile.TemporaryDirectory() as stand_in:
            os.environ["HOME"] = stand_in
            return import_module("myokit")
    finally:
        os.environ["HOME"] = home


def read_model(path: Path) -> Any:
    """The valid myokit model of a file. Its content tells the format, or else its suffix."""
    try:
        myokit = import_myokit()
    except ImportError:
        raise InputError(f"{path}: reading it needs myokit. Run: pip install 'polydg-mpi[cellml]'") from None
    from myokit.formats.cellml import v1, v2

    kind = "Myokit" if path.suffix.lower() == ".mmt" else "CellML"
    if not path.is_file():
        raise InputError(f"{path}: there is no such {kind} file. Mend the path")
    try:
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        if content.lstrip().startswith(b"<"):
            kind = "CellML"
        elif _MMT_HEADER.search(content):
            kind = "Myokit"
        # myokit remarks on metadata and on unit mismatches inside equations, which change no number.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = _from_mmt(content) if kind == "Myokit" else _from_cellml(path)
            model.validate()
    except (myokit.MyokitError, v1.CellMLError, v2.CellMLError, OSError, ValueError, SyntaxError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{path}: cannot read {kind}: {cause}. Give a valid file") from None
    return model


def _from_mmt(content: bytes) -> Any:
    """The protocol and the script are cut off unread."""
    import myokit

    text = "\n".join(content.decode(errors="replace").splitlines())
    return myokit.parse_model(re.split(r"(?m)^\[\[(?:protocol|script)\]\]", text)[0] + "\n")


def _from_cellml(path: Path) -> Any:
    from myokit.formats.cellml import v1, v2

    from polydg_mpi.equations.tissue.cells.cellml_imports import flattened, is_version_2

    root = flattened(path)
    model = (v2 if is_version_2(root) else v1).CellMLParser().parse(root)
    model.validate()
    return model.myokit_model()
