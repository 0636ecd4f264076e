"""Whole runs, from a problem or a case file to a solution and its files."""

from polydg_mpi.api.entry import check_case, run, run_case, solve
from polydg_mpi.api.solution import Solution

__all__ = ["Solution", "check_case", "run", "run_case", "solve"]
