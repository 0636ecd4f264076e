"""The built-in cell models, by name."""

from polydg_mpi.equations.tissue.cells.barreto_cressman import barreto_cressman
from polydg_mpi.equations.tissue.cells.excitable import cubic, fitzhugh_nagumo
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.ten_tusscher import slowed_upstroke, ten_tusscher
from polydg_mpi.equations.tissue.cells.widening import WIDEN, split_factor, widened
from polydg_mpi.errors import InputError

_BUILDERS = {"fhn": fitzhugh_nagumo, "cubic": cubic, "barreto-cressman": barreto_cressman, "ten-tusscher": ten_tusscher}
_SLOWED = {"ten-tusscher": slowed_upstroke}
MODEL_NAMES = tuple(_BUILDERS)


def parameter_names(model: CellModel) -> list[str]:
    """All that `cell_model` takes for this built-in model."""
    return list(dict.fromkeys([*model.parameters, *[WIDEN] * (model.name in _SLOWED)]))


def cell_model(name: str, /, **parameters: float) -> CellModel:
    """A built-in model. Names are in any letter case; nothing is compiled until the model is evaluated.

    `widen=F` widens the front of ten-tusscher about F times; see docs/cell-models.md.
    """
    builder = _BUILDERS.get(name.lower().replace("_", "-"))
    if builder is None:
        raise InputError(
            f"there is no cell model '{name}'. Choose {', '.join(MODEL_NAMES)}, or give a .cellml or .mmt file"
        )
    factor, others = split_factor(name, parameters)
    plain = builder(others)
    if factor == 1:
        return plain
    if plain.name not in _SLOWED:
        remedy = "Leave it out"
        if plain.name == "cubic":
            remedy += f": dividing a by {factor:g} and multiplying the conductivities by {factor:g} does the same"
        raise InputError(f"cell model {plain.name}: {WIDEN} is for {', '.join(_SLOWED)} only. {remedy}")
    return widened(plain, _SLOWED[plain.name], factor)
