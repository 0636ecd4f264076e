"""PETSc reads some options, such as -log_view and -options_file, only when it starts. A plain import gives it none."""

import os
from collections.abc import Sequence
from itertools import pairwise

from polydg_mpi.errors import InputError
from polydg_mpi.io.text import read_bytes
from polydg_mpi.launch import start_mpi


def petsc_loads() -> bool:
    """Start MPI and load PETSc's library, if they are wanted and there. After True, `start_petsc` must follow."""
    if os.environ.get("POLYDG_ENGINE", "").lower() not in ("", "petsc"):
        return False
    try:
        import petsc4py.lib

        start_mpi()
        petsc4py.lib.ImportPETSc()
    except (ImportError, RuntimeError, ValueError):
        return False
    return True


def start_petsc(options: Sequence[str] = ()) -> None:
    """It may fail on one rank while the others wait inside it, so its errors are of the kind that aborts them."""
    import petsc4py

    for name, value in pairwise(options):
        if name in ("-options_file", "-options_file_yaml"):
            read_bytes(value, limit=0)
    try:
        # PETSc's handler would report a batch system's SIGTERM, or a closed pipe, as a crash.
        petsc4py.init(["polydg", "-no_signal_handler", *options])
    except RuntimeError:
        raise InputError(
            "PETSc did not start. Mend or remove the options with a single dash, and PETSC_OPTIONS"
        ) from None
