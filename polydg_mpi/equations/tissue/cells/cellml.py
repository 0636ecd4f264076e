"""Cell models from CellML files, read by myokit and compiled like the built-in ones."""

import os
import re
import tempfile
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.cellml_equations import Equations, number
from polydg_mpi.equations.tissue.cells.model import CONCENTRATION, GATE, UNBOUNDED, CellModel
from polydg_mpi.equations.tissue.cells.parameters import resolve_parameters
from polydg_mpi.equations.tissue.cells.workspace import CURRENT_ROW, DECAY, RATE, state_row
from polydg_mpi.errors import InputError
from polydg_mpi.io.generated_code import import_source
from polydg_mpi.launch import launcher_rank

_BLOCK = 520
_POTENTIAL_RANGE = (-250.0, 250.0)
_GUARD = 1e-5  # mV: the distance that is kept from a 0/0

_STIMULUS_NAME = re.compile(r".*stim.*|.*\.i_?(st|app|appl|applied|ext|inj|pulse|pace)", re.IGNORECASE)
_POTENTIAL_NAME = re.compile(r"[uve]_?m?", re.IGNORECASE)

_KERNEL = """\
import numpy as np

from polydg_mpi.jit import kernel
from polydg_mpi.equations.tissue.cells.vector_math import exp, log, power, where
from polydg_mpi.equations.tissue.cells.workspace import load_block


@kernel
def evaluate(parameters, poles, work, potentials, states, start, count):
    load_block(work, {block}, potentials, states, start, count)
    for pole in poles:
        for i in range(count):
            work[i] = where(abs(work[i] - pole) < {guard}, pole + {guard}, work[i])
    {constants}
    for i in range(count):
        {body}
"""


def load_cellml(path: Path | str, /, **parameters: float) -> CellModel:
    """The model of a CellML file, in ms and mV, with its own stimulus switched off.

    Parameters are the file's constants, and they and the states keep the file's units. The current is −dV/dt.
    A warning on rank 0 names what was guessed or switched off.
    """
    model, notices = read_cellml(Path(path), parameters)
    if launcher_rank() == 0:  # asking MPI would wait for ranks that do not load the file
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
    return model


def read_cellml(path: Path, parameters: dict[str, float]) -> tuple[CellModel, list[str]]:
    """The model as `load_cellml` gives it, and notices of what was guessed or switched off."""
    model = _read(path)
    from myokit.lib import guess

    potential, stimulus, notices = guess.membrane_potential(model), _stimulus(model), []
    try:
        converted = _convert(model, potential, stimulus, path.stem, parameters)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not (_POTENTIAL_NAME.fullmatch(potential.name()) or _is_marked(potential, "membrane_potential", "voltage")):
        notices.append(f"{path}: {potential.qname()} is taken for the membrane potential")
    if stimulus is not None:
        notices.append(f"{path}: the model's own stimulus, {stimulus.qname()}, is switched off")
    return converted, notices


def _is_marked(variable: Any, label: str, term: str) -> bool:
    return variable.label() == label or variable.meta.get("oxmeta") == f"membrane_{term}"


def _stimulus(model: Any) -> Any:
    """The variable that is annotated or named as the stimulus. myokit's guess may be any current that varies."""
    from myokit.lib import guess

    found = guess.stimulus_current(model)
    if found is None or _is_marked(found, "stimulus_current", "stimulus_current"):
        return found
    return found if _STIMULUS_NAME.fullmatch(found.qname()) else None


def import_myokit() -> Any:
    """Its first import makes a folder in the home, which may be read-only, and for which ranks race."""
    try:
        return import_module("myokit")
    except OSError:
        home = os.path.expanduser("~")
    try:
        with tempfile.TemporaryDirectory() as stand_in:
            os.environ["HOME"] = stand_in
            return import_module("myokit")
    finally:
        os.environ["HOME"] = home


def _read(path: Path) -> Any:
    try:
        import_myokit()
        import myokit.formats
    except ImportError:
        raise InputError(f"{path}: reading CellML needs myokit. Run: pip install 'polydg-mpi[cellml]'") from None
    if not path.is_file():
        raise InputError(f"{path}: there is no such CellML file. Mend the path")
    try:
        # myokit remarks on metadata and on unit mismatches inside equations, which change no number.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = myokit.formats.importer("cellml").model(str(path))
            model.validate()
    except (myokit.MyokitError, OSError, ValueError, SyntaxError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{path}: cannot read CellML: {cause}. Give a valid file without imports") from None
    return model


def _convert(model: Any, potential: Any, stimulus: Any, name: str, given: dict[str, float]) -> CellModel:
    import myokit

    if potential is None or not potential.is_state():
        raise InputError("no state is recognisable as the membrane potential. Name it membrane.V, with a voltage unit")
    millivolts = _unit_factor(potential, myokit.units.mV, "volts")
    milliseconds = _unit_factor(model.time(), myokit.units.ms, "seconds")
    if stimulus is not None:
        stimulus.set_binding(None)
        stimulus.set_rhs(0)
    equations = Equations(model, potential)
    if stimulus in equations.parameters:
        equations.parameters.remove(stimulus)
        equations.derived.insert(0, stimulus)
    if driven := [variable for variable in equations.derived if variable.is_bound()]:
        users = sorted(variable.qname() for variable in driven[0].refs_by() if variable is not stimulus)
        found = f"beyond the stimulus, {stimulus.qname()}" if stimulus else "and no stimulus current is recognisable"
        raise InputError(
            f"the equations depend on {driven[0].qname()} {found}: see {', '.join(users[:4])}. Remove that "
            "dependence, and give a source. If it is the stimulus, name it i_stim"
        )

    defaults = dict(zip(_short_names(equations.parameters, "."), map(_constant, equations.parameters)))
    parameters = resolve_parameters(name, defaults, given)
    values = np.array(list(parameters.values()))
    initial = np.array([state.initial_value(True) for state in equations.states])
    slopes = [equations.slope(state.rhs(), state) for state in equations.states]
    source = _kernel_source(equations, slopes, millivolts, milliseconds)
    poles = _poles(equations, values, initial, millivolts)
    return CellModel(
        name=name,
        parameters=parameters,
        state_names=_short_names(equations.states, "_"),
        initial_potential=float(potential.initial_value(True) * millivolts),
        initial_states=initial,
        bounds=_bounds(equations, slopes, values, initial, millivolts),
        stiff=np.array([slope is not None for slope in slopes]),
        potential_range=_POTENTIAL_RANGE,
        units="mm, ms, mV",
        suggested_timestep=0.01,
        per_capacitance=True,
        evaluate=partial(import_source(source).evaluate, values, poles),
        block=_BLOCK,
    )


def _constant(variable: Any) -> float:
    import myokit

    with suppress(myokit.NumericalError), np.errstate(all="ignore"):
        if not np.isnan(value := float(variable.rhs().eval())):
            return value
    raise InputError(f"{variable.qname()} is not a number. Look for a division by zero, or a root or log of a negative")


def _unit_factor(variable: Any, unit: Any, family: str) -> float:
    """How many of `unit` make one of the variable's own."""
    import myokit

    if variable.unit() is None or not myokit.Unit.can_convert(variable.unit(), unit):
        raise InputError(f"{variable.qname()} has the unit {variable.unit()}. Give it a multiple of {family}")
    return float(myokit.Unit.conversion_factor(variable.unit(), unit))


def _short_names(variables: list[Any], separator: str) -> tuple[str, ...]:
    """Each variable's own name, after that of its component where it would be ambiguous."""
    uses = Counter(["u", *(variable.name() for variable in variables)])
    return tuple(v.name() if uses[v.name()] == 1 else v.qname().replace(".", separator) for v in variables)


def _kernel_source(equations: Equations, slopes: list[str | None], millivolts: float, milliseconds: float) -> str:
    constants = [f"{equations.symbols[v]} = parameters[{index}]" for index, v in enumerate(equations.parameters)]
    body = [f"u = work[i] * {number(1 / millivolts)}"]
    body += [f"{equations.symbols[y]} = work[{state_row(s) * _BLOCK} + i]" for s, y in enumerate(equations.states)]
    body += equations.assignments(constant=False)
    results = [(CURRENT_ROW, -millivolts, equations.text(equations.potential.rhs()))]
    for index, (state, slope) in enumerate(zip(equations.states, slopes)):
        results.append((state_row(index) + RATE, 1.0, equations.text(state.rhs())))
        if slope is not None:
            results.append((state_row(index) + DECAY, -1.0, slope))
    body += [f"work[{row * _BLOCK} + i] = {number(factor / milliseconds)} * {text}" for row, factor, text in results]
    return _KERNEL.format(
        block=_BLOCK,
        guard=_GUARD,
        constants="\n    ".join(constants + equations.assignments(constant=True)),
        body="\n        ".join(body),
    )


def _poles(equations: Equations, parameters: Floats, states: Floats, millivolts: float) -> Floats:
    """The potentials (pole,) in mV at which a denominator changes sign, as in x/(eˣ − 1)."""
    denominators = equations.voltage_denominators()

    def sign_changes(texts: list[str], grid: Floats) -> Floats:
        """(change, 2): the text and the interval."""
        values = equations.values(texts, parameters, grid / millivolts, states)
        return np.argwhere(np.diff(values > 0, axis=1) & ~np.isnan(values[:, 1:] + values[:, :-1]))

    poles, coarse = set(), np.linspace(*_POTENTIAL_RANGE, 501)
    for denominator, interval in sign_changes(denominators, coarse):
        grid = coarse
        for _ in range(3):
            grid = np.linspace(grid[interval], grid[interval + 1], 1001)
            interval = sign_changes([denominators[denominator]], grid)[0, 1]
        poles.add(round(float(grid[interval]), 8))
    return np.array(sorted(poles), float)


def _bounds(
    equations: Equations, slopes: list[str | None], parameters: Floats, initial: Floats, millivolts: float
) -> Floats:
    """(state, 2). A gate has no unit, is linear in itself, and has its steady value in [0, 1] at every potential."""
    import myokit

    u = (np.arange(-100.0, 60.0) + 1 / np.pi) / millivolts  # away from poles, which lie at round numbers
    rates = equations.values([equations.text(state.rhs()) for state in equations.states], parameters, u, initial)
    gradients = equations.values([slope or "0.0" for slope in slopes], parameters, u, initial)
    bounds = []
    for state, value, rate, gradient in zip(equations.states, initial, rates, gradients):
        unit = state.unit() or myokit.units.dimensionless
        if unit == myokit.units.dimensionless and 0 <= value <= 1 and np.all(gradient < 0):
            with np.errstate(all="ignore"):  # extreme parameters make both infinite
                steady = value - rate / gradient
            bounds.append(GATE if np.all(abs(steady - 0.5) <= 0.5 + 1e-9) else UNBOUNDED)
        elif myokit.Unit.can_convert(unit, myokit.units.M) and value >= 0:
            bounds.append((min(CONCENTRATION[0], value), np.inf))
        else:
            bounds.append(UNBOUNDED)
    return np.array(bounds)
