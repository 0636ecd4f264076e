"""The widened front: a slower upstroke, and conductivities that are raised until a plane wave has its old speed.

The speed grows as √σ, so σ is multiplied by (speed of the plain model / speed of the widened one)².
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from polydg_mpi.equations.tissue.cells.cable import plane_wave
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.parameters import resolve_parameters
from polydg_mpi.errors import InputError

WIDEN = "widen"


def split_factor(model: str, given: Mapping[str, float]) -> tuple[float, dict[str, float]]:
    """The factor among the given parameters, or 1; and the other parameters."""
    own = {name: value for name, value in given.items() if name.lower() == WIDEN}
    factor = resolve_parameters(model, {WIDEN: 1.0}, own)[WIDEN]
    if factor < 1:
        raise InputError(f"cell model {model}: {WIDEN} = {factor:g} would narrow the front. Give a value of 1 or more")
    return factor, {name: value for name, value in given.items() if name not in own}


def widened(plain: CellModel, slowed: Callable[[CellModel, float], CellModel], factor: float) -> CellModel:
    """The model that is `slowed` by the factor, with its `conductivity_gain`, and the factor among its parameters."""
    slow = replace(slowed(plain, factor), parameters=plain.parameters | {WIDEN: factor})
    if (wanted := plane_wave(plain, 1.0)) is None:
        raise InputError(
            f"cell model {plain.name}: with these parameters the cells carry no wave, so {WIDEN} has no speed to keep. "
            f"Leave {WIDEN} out for them"
        )
    if (found := plane_wave(slow, 1.0)) is None:
        raise InputError(
            f"cell model {plain.name}: with {WIDEN} = {factor:g} the cells carry no wave. Give a smaller value"
        )
    return replace(slow, conductivity_gain=(wanted.speed / found.speed) ** 2)


def widening_notices(cells: Mapping[int, CellModel]) -> list[str]:
    """What a run must say of the cell models of its materials: one notice for each that is widened."""
    notices = []
    for cell in dict.fromkeys(
        cell for cell in cells.values() if WIDEN in cell.parameters and cell.conductivity_gain != 1
    ):
        tags = [str(tag) for tag, own in cells.items() if own is cell]
        place = "" if len(tags) == len(cells) else f" in material{'s' * (len(tags) > 1)} {', '.join(tags)}"
        notices.append(
            f"The front of {cell.name}{place} is widened by {WIDEN}={cell.parameters[WIDEN]:g}, and the "
            f"conductivities are multiplied by {cell.conductivity_gain:.3g}, so that a plane wave keeps its speed. "
            "This changes the model: curved fronts are slower, block occurs elsewhere, and stimuli must be larger"
        )
    return notices
