"""Matplotlib figures made without pyplot, so that no window opens and the caller's back end stays as it is."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.io.atomic import atomic_path
from polydg_mpi.io.folder import is_our_picture, picture_mark

DOTS_PER_INCH = 150


@contextmanager
def saved_figure(path: Path, width: float = 7.5, height: float = 5.0, of_result: bool = False) -> Iterator[Any]:
    """A figure of this size in inches, which is written to `path` when the block ends.

    A picture `of_result` is marked as such, so that the next run in its folder removes it.
    """
    figure = new_figure(width, height)
    yield figure
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=DOTS_PER_INCH, metadata={"Comment": picture_mark(path)} if of_result else None)


def new_figure(width: float, height: float, dots_per_inch: int = DOTS_PER_INCH) -> Any:
    with warnings.catch_warnings():  # beside a system Matplotlib it misses its 3D axes, which we do not use
        warnings.filterwarnings("ignore", "Unable to import Axes3D")
        from matplotlib.figure import Figure

    return Figure((width, height), dpi=dots_per_inch, layout="constrained")


def replaceable(path: Path) -> Path:
    """The path of a result's picture, unless a file of the user's has it."""
    if path.exists() and not is_our_picture(path):
        raise InputError(
            f"{path}: `polydg plot` would replace this file, which it did not draw. Move it away, or use --out"
        )
    return path


def plain(name: str) -> str:
    """A user's name as a label: Matplotlib takes $ for a formula, and may hide a legend entry that starts with _."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")
