"""Ionic cell models and the integrators of their states."""

from polydg_mpi.equations.tissue.cells.catalogue import MODEL_NAMES, cell_model
from polydg_mpi.equations.tissue.cells.excitable import finish_linearised, linearise
from polydg_mpi.equations.tissue.cells.integrators import advance, history_rows, multistep, prime
from polydg_mpi.equations.tissue.cells.model import CellModel

__all__ = [
    "MODEL_NAMES",
    "CellModel",
    "advance",
    "cell_model",
    "finish_linearised",
    "history_rows",
    "linearise",
    "multistep",
    "prime",
]
