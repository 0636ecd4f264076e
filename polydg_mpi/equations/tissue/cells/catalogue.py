"""The built-in cell models, by name."""

from polydg_mpi.equations.tissue.cells.barreto_cressman import barreto_cressman
from polydg_mpi.equations.tissue.cells.excitable import cubic, fitzhugh_nagumo
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.ten_tusscher import ten_tusscher
from polydg_mpi.errors import InputError

_BUILDERS = {"fhn": fitzhugh_nagumo, "cubic": cubic, "barreto-cressman": barreto_cressman, "ten-tusscher": ten_tusscher}
MODEL_NAMES = tuple(_BUILDERS)


def cell_model(name: str, /, **parameters: float) -> CellModel:
    """A built-in model. Names are in any letter case; nothing is compiled until the model is evaluated."""
    builder = _BUILDERS.get(name.lower().replace("_", "-"))
    if builder is None:
        raise InputError(
            f"there is no cell model '{name}'. Choose {', '.join(MODEL_NAMES)}, or give a .cellml or .mmt file"
        )
    return builder(parameters)
