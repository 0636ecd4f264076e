"""Case files: keyword lines in, and the objects that a Python program would build out."""

from polydg_mpi.io.case.reader import Case, read_case

__all__ = ["Case", "read_case"]
