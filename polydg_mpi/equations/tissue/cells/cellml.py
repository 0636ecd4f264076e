"""Cell models from CellML and Myokit files, compiled like the built-in ones and checked against a stiff solver."""

import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.cellml_equations import Equations
from polydg_mpi.equations.tissue.cells.graph_model import graph_model
from polydg_mpi.equations.tissue.cells.model import CONCENTRATION, GATE, UNBOUNDED, CellModel
from polydg_mpi.equations.tissue.cells.model_files import import_myokit, read_model
from polydg_mpi.equations.tissue.cells.parameters import known_name, resolve_parameters
from polydg_mpi.equations.tissue.cells.roles import (
    find_potential,
    find_stimulus,
    has_no_unit,
    is_plainly_potential,
    sources,
)
from polydg_mpi.errors import InputError
from polydg_mpi.launch import launcher_rank

__all__ = ["ModelFile", "import_myokit", "load_cellml", "read_cellml"]

_POTENTIAL_RANGE = (-250.0, 250.0)
_POTENTIALS = np.arange(-100.0, 60.0)
_SCALED = 10.0  # a potential without a unit that starts below this size is not in mV


def load_cellml(path: Path | str, /, **parameters: float) -> CellModel:
    """The model of a CellML or Myokit (.mmt) file, in ms and mV, with its own stimulus switched off.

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
    file = ModelFile(path)
    return file.model(parameters), file.notices


class ModelFile:
    """A file that has been read: its names and notices are known, and nothing is compiled yet."""

    def __init__(self, path: Path) -> None:
        self.path, self.notices = path, list[str]()
        try:
            self._source = read_model(path)
        except RecursionError:
            raise InputError(f"{path}: an expression is nested too deeply. Split it into several variables") from None
        try:
            self._switch_off()
            self._choose_potential()
            self._equations = equations = Equations(
                self._source, self._potential, self._off, self._millivolts, shown=self._shown
            )
            self._milliseconds = self._factor(self._source.time(), "ms", "seconds")
            ordered = sorted(equations.parameters, key=lambda variable: variable.qname())
            self._names = dict(zip(ordered, _short_names(ordered, ".")))
            self.defaults = {name: _constant(variable) for variable, name in self._names.items()}
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self.state_names = _short_names(equations.states, "_")

    def model(self, given: Mapping[str, float]) -> CellModel:
        """The compiled and checked model, with these parameters changed."""
        try:
            return self._model(given)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _notice(self, message: str) -> None:
        self.notices.append(f"{self.path}: {message}")

    def _factor(self, variable: Any, unit: str, family: str) -> float:
        """How many of `unit` make one of the variable's own."""
        import myokit

        if has_no_unit(variable):
            self._notice(f"{variable.qname()} has no unit, so its numbers are used as they are, in place of {unit}")
            return 1.0
        if not myokit.Unit.can_convert(variable.unit(), getattr(myokit.units, unit)):
            raise InputError(f"{variable.qname()} has the unit {variable.unit()}. Give it a multiple of {family}")
        return float(myokit.Unit.conversion_factor(variable.unit(), getattr(myokit.units, unit)))

    def _choose_potential(self) -> None:
        """A potential that is a linear function of one state is `_shown`, and that state is solved for in its scale."""
        self._potential = self._voltage = voltage = find_potential(self._source)
        self._shown, states = [], [source for source in sources(voltage) if source.is_state()]
        if not is_plainly_potential(voltage):
            self._notice(f"{voltage.qname()} is taken for the membrane potential")
        if not voltage.is_state() and len(states) == 1:
            self._potential = state = states[0]
            trial = Equations(self._source, state, self._off, shown=[voltage])
            if trial.graph.is_linear(trial.shown[0], 0):
                self._shown = [voltage]
                self._notice(f"u is {voltage.qname()}, which takes the place of the state {state.qname()}")
            elif has_no_unit(state):
                self._voltage = state
                self._notice(f"u is the state {state.qname()}, since {voltage.qname()} is not linear in it")
            else:
                raise InputError(f"{voltage.qname()} is not linear in {state.qname()}. Give an equation for its rate")
        elif not voltage.is_state():
            if not list(voltage.refs_by()):
                raise InputError(f"{voltage.qname()} is no state, and no rate uses it. Give an equation for its rate")
            self._notice(f"{voltage.qname()} becomes a state, whose rate follows from its formula")
        self._millivolts = self._factor(self._voltage, "mV", "volts")

    def _switch_off(self) -> None:
        """Set to 0 the stimulus, and what a Myokit simulation would supply."""
        self._stimulus = stimulus = find_stimulus(self._source)
        self._off = []
        self._source.time().set_rhs(0)
        if stimulus is not None:
            stimulus.set_binding(None)
            stimulus.set_rhs(0)
            self._off.append(stimulus)
        for label in ("pace", "diffusion_current"):
            if (variable := self._source.binding(label)) is not None:
                if label == "pace" and (users := list(variable.refs_by())):
                    self._notice(f"the pacing signal, {variable.qname()}, is switched off in {_listed(users)}")
                self._off.append(variable)
        if stimulus is not None:
            self._notice(f"the model's own stimulus, {stimulus.qname()}, is switched off")

    def _require_autonomous(self, given: Mapping[str, float]) -> None:
        """Time is a parameter like any other, but one that must be given."""
        time, stimulus = self._source.time(), self._stimulus
        named = [known_name(spelling, self.defaults, "parameter", self.path.stem) for spelling in given]
        if time in self._names and self._names[time] not in named:
            users = [variable for variable in time.refs_by() if self._equations.uses(variable)]
            found = (
                "and no stimulus current is recognisable"
                if stimulus is None
                else f"beyond the stimulus, {stimulus.qname()}"
            )
            raise InputError(
                f"the equations depend on {time.qname()} {found}: see {_listed(users)}. Remove that dependence, or "
                f"give {self._names[time]}=0 to hold them at that time"
                + ". If it is the stimulus, name it i_stim"
                * (stimulus is None)
            )

    def _model(self, given: Mapping[str, float]) -> CellModel:
        parameters, equations = resolve_parameters(self.path.stem, self.defaults, given), self._equations
        self._require_autonomous(given)
        values = np.array([parameters[self._names[variable]] for variable in equations.parameters])
        if self._shown:
            ends = equations.graph.values(equations.shown, values, [np.array([0.0, self._millivolts])])[0]
            offset, scale = self._millivolts * ends[0], self._millivolts * (ends[1] - ends[0])
            if not (np.isfinite(scale) and scale):
                raise InputError(
                    f"{self._voltage.qname()} does not vary with {self._potential.qname()}. Mend its formula"
                )
            equations = Equations(self._source, self._potential, self._off, scale, offset, self._shown)
        graph = equations.graph
        initial = np.array(graph.values(equations.initial, values), float)
        start = float(graph.values([equations.initial_potential], values, [0.0, *initial])[0])
        for name, value in zip(("u", *self.state_names), (start, *initial)):
            if not np.isfinite(value):
                raise InputError(f"{name} starts at {value}. Mend its initial value")
        is_scaled = has_no_unit(self._voltage) and abs(start) < _SCALED
        per_millisecond = graph.number(1 / self._milliseconds)
        rates = [graph("mul", rate, per_millisecond) for rate in (equations.potential_rate, *equations.rates)]
        return graph_model(
            graph,
            rates,
            values,
            _poles(equations, values),
            name=self.path.stem,
            parameters=parameters,
            state_names=self.state_names,
            initial_potential=start,
            initial_states=initial,
            bounds=_bounds(equations, values, initial, start + np.linspace(0, 1, 161) if is_scaled else _POTENTIALS),
            potential_range=_POTENTIAL_RANGE,
            units="mm, ms; u has none" if is_scaled else "mm, ms, mV",
            spike_threshold=0.5 if is_scaled else 0.0,
        )


def _listed(variables: list[Any]) -> str:
    names = sorted(variable.qname() for variable in variables)
    return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)


def _constant(variable: Any) -> float:
    import myokit

    with suppress(myokit.NumericalError), np.errstate(all="ignore"):
        if not np.isnan(value := float(variable.rhs().eval())):
            return value
    raise InputError(f"{variable.qname()} is not a number. Look for a division by zero, or a root or log of a negative")


def _short_names(variables: list[Any], separator: str) -> tuple[str, ...]:
    """Each variable's own name, after that of its component where it would be ambiguous."""
    uses = Counter(["u", *(variable.name() for variable in variables)])
    return tuple(v.name() if uses[v.name()] == 1 else v.qname().replace(".", separator) for v in variables)


def _poles(equations: Equations, parameters: Floats) -> Floats:
    """The potentials (pole,) at which a denominator changes sign, as in x/(eˣ − 1)."""

    def sign_changes(values: Floats) -> Any:
        with np.errstate(all="ignore"):
            return np.flatnonzero(np.diff(values > 0) & ~np.isnan(values[1:] + values[:-1]))

    graph, denominators = equations.graph, equations.voltage_denominators()
    poles, coarse = set(), np.linspace(*_POTENTIAL_RANGE, 501)
    for denominator, values in zip(denominators, graph.values(denominators, parameters, [coarse])):
        for interval in sign_changes(values):
            grid = coarse
            for _ in range(3):
                grid = np.linspace(grid[interval], grid[interval + 1], 1001)
                interval = sign_changes(graph.values([denominator], parameters, [grid])[0])[0]
            poles.add(round(float(grid[interval]), 8))
    return np.array(sorted(poles), float)


def _bounds(equations: Equations, parameters: Floats, initial: Floats, u: Floats) -> Floats:
    """(state, 2): what initial values and projections must respect. Time steps enforce none of it.

    A gate has no unit, is linear in itself, depends on u alone besides, and has its steady value in [0, 1] at every u.
    """
    import myokit

    graph, bounds, u = equations.graph, [], u + 1e-3 / np.pi  # away from poles, which lie at round numbers
    closed, opened = (graph.values(equations.rates, parameters, [u, *np.full(len(initial), y)]) for y in (0.0, 1.0))
    for place, (state, rate, value) in enumerate(zip(equations.states, equations.rates, initial)):
        if has_no_unit(state):
            is_gate = graph.inputs[rate] <= {0, 1 + place} and graph.is_linear(rate, 1 + place) and 0 <= value <= 1
            with np.errstate(all="ignore"):  # extreme parameters make the rates infinite
                decay = closed[place] - opened[place]
                is_gate = is_gate and np.all((decay > 0) & (abs(closed[place] / decay - 0.5) <= 0.5 + 1e-9))
            bounds.append(GATE if is_gate else UNBOUNDED)
        elif myokit.Unit.can_convert(state.unit(), myokit.units.M) and value >= 0:
            bounds.append((min(CONCENTRATION[0], value), np.inf))
        else:
            bounds.append(UNBOUNDED)
    return np.array(bounds)
