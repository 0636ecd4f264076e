"""High-order discontinuous Galerkin methods on polygonal and polyhedral meshes. See docs/api.md.

Names are imported when first used, so that the command line starts fast.
"""

import atexit
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from polydg_mpi.version import __version__ as __version__

if TYPE_CHECKING:
    from polydg_mpi.api.entry import run as run
    from polydg_mpi.api.entry import solve as solve
    from polydg_mpi.api.solution import Solution as Solution
    from polydg_mpi.api.toolbox import Discretisation as Discretisation
    from polydg_mpi.errors import InputError as InputError
    from polydg_mpi.errors import PolyDGError as PolyDGError
    from polydg_mpi.errors import SolverError as SolverError
    from polydg_mpi.io.cellml import load_cellml as load_cellml
    from polydg_mpi.io.meshes import read_mesh as read_mesh
    from polydg_mpi.io.meshes import write_mesh as write_mesh
    from polydg_mpi.launch import is_root as is_root
    from polydg_mpi.mesh.generators import box as box
    from polydg_mpi.mesh.generators import voronoi as voronoi
    from polydg_mpi.mesh.model import Mesh as Mesh
    from polydg_mpi.mesh.tagging import tag_cells as tag_cells
    from polydg_mpi.mesh.tagging import tag_faces as tag_faces
    from polydg_mpi.monitor import Monitor as Monitor
    from polydg_mpi.physics.cells import CellModel as CellModel
    from polydg_mpi.physics.cells import cell_model as cell_model
    from polydg_mpi.physics.problems import Bidomain as Bidomain
    from polydg_mpi.physics.problems import CellArray as CellArray
    from polydg_mpi.physics.problems import Diffusion as Diffusion
    from polydg_mpi.physics.problems import Dirichlet as Dirichlet
    from polydg_mpi.physics.problems import Heat as Heat
    from polydg_mpi.physics.problems import Monodomain as Monodomain
    from polydg_mpi.physics.problems import Neumann as Neumann
    from polydg_mpi.physics.problems import Robin as Robin
    from polydg_mpi.physics.settings import Adapt as Adapt
    from polydg_mpi.physics.settings import Output as Output
    from polydg_mpi.physics.settings import Time as Time
    from polydg_mpi.space.bases import SimplexBasis as SimplexBasis

_HOMES = {
    "api.entry": "run solve",
    "api.solution": "Solution",
    "api.toolbox": "Discretisation",
    "errors": "InputError PolyDGError SolverError",
    "io.cellml": "load_cellml",
    "io.meshes": "read_mesh write_mesh",
    "launch": "is_root",
    "mesh.generators": "box voronoi",
    "mesh.model": "Mesh",
    "mesh.tagging": "tag_cells tag_faces",
    "monitor": "Monitor",
    "physics.cells": "CellModel cell_model",
    "physics.problems": "Bidomain CellArray Diffusion Dirichlet Heat Monodomain Neumann Robin",
    "physics.settings": "Adapt Output Time",
    "space.bases": "SimplexBasis",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'polydg_mpi' has no attribute {name!r}")
    return getattr(import_module(f"polydg_mpi.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__


# A rank may raise or end before its first call to us, so these two are set on import. Without MPI they do nothing.
def _uncaught(kind: type[BaseException], error: BaseException, traceback: Any, previous: Any = sys.excepthook) -> None:
    if "mpi4py.MPI" in sys.modules:
        import_module("polydg_mpi.launch").report_uncaught(kind, error, traceback, previous)
    else:
        previous(kind, error, traceback)


@atexit.register
def _at_exit() -> None:
    if "mpi4py.MPI" in sys.modules:
        import_module("polydg_mpi.launch").announce_absence()


sys.excepthook = _uncaught
