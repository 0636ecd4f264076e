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
    from polydg_mpi.api.fibres import add_fibres as add_fibres
    from polydg_mpi.api.solution import Solution as Solution
    from polydg_mpi.api.toolbox import Discretisation as Discretisation
    from polydg_mpi.equations.bidomain import Bidomain as Bidomain
    from polydg_mpi.equations.diffusion import Diffusion as Diffusion
    from polydg_mpi.equations.elasticity import Elasticity as Elasticity
    from polydg_mpi.equations.heat import Heat as Heat
    from polydg_mpi.equations.monodomain import Monodomain as Monodomain
    from polydg_mpi.equations.poroelasticity import Poroelasticity as Poroelasticity
    from polydg_mpi.equations.tissue.cells import CellModel as CellModel
    from polydg_mpi.equations.tissue.cells import cell_model as cell_model
    from polydg_mpi.equations.tissue.cells.cellml import load_cellml as load_cellml
    from polydg_mpi.equations.tissue.protocols import Electrode as Electrode
    from polydg_mpi.equations.tissue.protocols import Stimulus as Stimulus
    from polydg_mpi.equations.waves import Waves as Waves
    from polydg_mpi.errors import InputError as InputError
    from polydg_mpi.errors import PolyDGError as PolyDGError
    from polydg_mpi.errors import SolverError as SolverError
    from polydg_mpi.io.data import add_data as add_data
    from polydg_mpi.io.meshes import read_mesh as read_mesh
    from polydg_mpi.io.meshes import write_mesh as write_mesh
    from polydg_mpi.launch import is_root as is_root
    from polydg_mpi.mesh.dropping import drop_cells as drop_cells
    from polydg_mpi.mesh.generators import box as box
    from polydg_mpi.mesh.generators import voronoi as voronoi
    from polydg_mpi.mesh.model import Mesh as Mesh
    from polydg_mpi.mesh.periodic_sides import periodic_along as periodic_along
    from polydg_mpi.mesh.tagging import tag_cells as tag_cells
    from polydg_mpi.mesh.tagging import tag_faces as tag_faces
    from polydg_mpi.monitor import Monitor as Monitor
    from polydg_mpi.problem.settings import Adapt as Adapt
    from polydg_mpi.problem.settings import Output as Output
    from polydg_mpi.problem.settings import Time as Time
    from polydg_mpi.problem.solid_statement import Absorbing as Absorbing
    from polydg_mpi.problem.solid_statement import Fluid as Fluid
    from polydg_mpi.problem.solid_statement import Material as Material
    from polydg_mpi.problem.solid_statement import PlaneWave as PlaneWave
    from polydg_mpi.problem.solid_statement import PointSource as PointSource
    from polydg_mpi.problem.solid_statement import Pressure as Pressure
    from polydg_mpi.problem.solid_statement import Roller as Roller
    from polydg_mpi.problem.solid_statement import ricker as ricker
    from polydg_mpi.problem.statement import CellArray as CellArray
    from polydg_mpi.problem.statement import Dirichlet as Dirichlet
    from polydg_mpi.problem.statement import Neumann as Neumann
    from polydg_mpi.problem.statement import Problem as Problem
    from polydg_mpi.problem.statement import Robin as Robin
    from polydg_mpi.problem.statement import Unknown as Unknown
    from polydg_mpi.problem.statement import coefficient as coefficient
    from polydg_mpi.problem.weak_form import WeakForm as WeakForm
    from polydg_mpi.space.bases import SimplexBasis as SimplexBasis

_HOMES = {
    "api.entry": "run solve",
    "api.fibres": "add_fibres",
    "api.solution": "Solution",
    "api.toolbox": "Discretisation",
    "equations.bidomain": "Bidomain",
    "equations.diffusion": "Diffusion",
    "equations.elasticity": "Elasticity",
    "equations.heat": "Heat",
    "equations.monodomain": "Monodomain",
    "equations.poroelasticity": "Poroelasticity",
    "equations.tissue.cells": "CellModel cell_model",
    "equations.tissue.cells.cellml": "load_cellml",
    "equations.tissue.protocols": "Electrode Stimulus",
    "equations.waves": "Waves",
    "errors": "InputError PolyDGError SolverError",
    "io.data": "add_data",
    "io.meshes": "read_mesh write_mesh",
    "launch": "is_root",
    "mesh.dropping": "drop_cells",
    "mesh.generators": "box voronoi",
    "mesh.model": "Mesh",
    "mesh.periodic_sides": "periodic_along",
    "mesh.tagging": "tag_cells tag_faces",
    "monitor": "Monitor",
    "problem.settings": "Adapt Output Time",
    "problem.solid_statement": "Absorbing Fluid Material PlaneWave PointSource Pressure Roller ricker",
    "problem.statement": "CellArray Dirichlet Neumann Problem Robin Unknown coefficient",
    "problem.weak_form": "WeakForm",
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
