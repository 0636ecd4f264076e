"""The models with a cubic current, `fhn` and `cubic`, and their linearly implicit schemes.

Both are f = c (u − r₀)(u − r₁)(u − r₂) + w with w' = ε (u − γw), where r₀ is the resting value and `cubic` has no w.
A model's `cubic_form` is (c, r₀, r₁, r₂, ε, γ).
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.integrators import checked_forcing, require_array
from polydg_mpi.equations.tissue.cells.model import UNBOUNDED, CellModel
from polydg_mpi.equations.tissue.cells.parameters import resolve_parameters
from polydg_mpi.equations.tissue.cells.workspace import CURRENT_ROW, RATE, state_row
from polydg_mpi.errors import InputError
from polydg_mpi.jit import kernel

USUAL_CAPACITANCE = 0.01

_AT_REST = 1e-300  # a slower rate has no time scale that a float can hold
_BLOCK = 4104
_CURRENT, _W, _W_RATE = CURRENT_ROW * _BLOCK, state_row(0) * _BLOCK, (state_row(0) + RATE) * _BLOCK


def fitzhugh_nagumo(given: Mapping[str, float]) -> CellModel:
    parameters = resolve_parameters("fhn", {"k": 19.5, "a": 0.013, "eps": 1.2, "gamma": 0.1}, given)
    k, a, eps, gamma = parameters.values()
    formulas = (f"({k!r}) * u * (u - ({a!r})) * (u - 1) + w", f"({eps!r}) * (u - ({gamma!r}) * w)")
    return _model("fhn", parameters, (k, 0.0, a, 1.0, eps, gamma), ("w",), formulas, "m, s, u without unit")


def cubic(given: Mapping[str, float]) -> CellModel:
    parameters = resolve_parameters("cubic", {"a": 1.4e-5, "rest": -85.0, "thres": -57.6, "depol": 30.0}, given)
    a, rest, thres, depol = parameters.values()
    formulas = (f"({a!r}) * (u - ({rest!r})) * (u - ({thres!r})) * (u - ({depol!r}))",)
    return _model("cubic", parameters, (a, rest, thres, depol, 0.0, 0.0), (), formulas, "mm, ms, mV")


def _model(
    name: str,
    parameters: dict[str, float],
    form: tuple[float, ...],
    state_names: tuple[str, ...],
    formulas: tuple[str, ...],
    units: str,
) -> CellModel:
    scale, rest, _, excited, eps, gamma = form
    low, high = min(form[1:4]), max(form[1:4])
    # A fifth of the shortest time scale, rounded down to one digit.
    fastest = max(
        abs(scale) * (high - low) ** 2 / USUAL_CAPACITANCE, abs(eps * gamma), math.sqrt(abs(eps) / USUAL_CAPACITANCE)
    )
    step = 0.2 / (fastest if fastest > _AT_REST else 1.0)
    decade = math.floor(math.log10(step))
    margin = max(10 * (high - low), 100.0)
    return CellModel(
        name=name,
        parameters=parameters,
        state_names=state_names,
        initial_potential=rest,
        initial_states=np.zeros(len(state_names)),
        bounds=np.array([UNBOUNDED] * len(state_names)),
        stiff=np.zeros(len(state_names), bool),
        potential_range=(low - margin, high + margin),
        units=units,
        suggested_timestep=float(f"{int(step / 10.0**decade)}e{decade}"),
        per_capacitance=False,
        evaluate=partial(_evaluate, np.array(form)),
        block=_BLOCK,
        spike_threshold=0.0 if rest < 0 < excited else (rest + excited) / 2,
        formulas=formulas,
        cubic_form=np.array(form),
    )


@kernel
def _evaluate(form: Floats, work: Floats, u: Floats, states: Floats, start: int, count: int) -> None:
    scale, rest, threshold, excited, eps, gamma = form
    potential = u[start : start + count]
    for i in range(count):
        work[_CURRENT + i] = scale * (potential[i] - rest) * (potential[i] - threshold) * (potential[i] - excited)
    if len(states):
        w = states[0, start : start + count]
        for i in range(count):
            work[_CURRENT + i] += w[i]
            work[_W + i] = w[i]
            work[_W_RATE + i] = eps * (potential[i] - gamma * w[i])


def linearise(
    model: CellModel, u: Floats, states: Floats, dt: float, quasi: bool, forcing: Floats | None = None
) -> tuple[Floats, Floats]:
    """Slope and offset, each (point,), of fⁿ⁺¹ = c (uⁿ − r₁)(uⁿ − r₂)(uⁿ⁺¹ − r₀) + wⁿ⁺¹ as a function of uⁿ⁺¹.

    wⁿ⁺¹ is the backward Euler step with uⁿ, or with uⁿ⁺¹ if `quasi`. `forcing` (state, point) is added to dw/dt.
    """
    form, u = _checked(model, u, states)
    slope, offset = np.empty(len(u)), np.empty(len(u))
    _linearise(form, u, states, checked_forcing(forcing, states), float(dt), bool(quasi), slope, offset)
    return slope, offset


def finish_linearised(model: CellModel, u: Floats, states: Floats, dt: float, forcing: Floats | None = None) -> None:
    """Advance states (state, point) by the step that `linearise` assumed: wⁿ⁺¹ = (wⁿ + Δt ε u)/(1 + Δt ε γ)."""
    form, u = _checked(model, u, states)
    _recover(form, u, states, checked_forcing(forcing, states), float(dt))


def _checked(model: CellModel, u: Floats, states: Floats) -> tuple[Floats, Floats]:
    if model.cubic_form is None:
        raise InputError(
            f"the semi-implicit and quasi-implicit schemes are for fhn and cubic, not {model.name}. Use cn or strang"
        )
    require_array("states", states, (len(model.state_names), len(u)))
    return model.cubic_form, np.ascontiguousarray(u, float)


@kernel
def _linearise(
    form: Floats, u: Floats, states: Floats, forcing: Floats, dt: float, quasi: bool, slope: Floats, offset: Floats
) -> None:
    scale, rest, threshold, excited, eps, gamma = form
    damping = 1 / (1 + dt * eps * gamma)
    implicit, explicit = (dt * eps * damping, 0.0) if quasi else (0.0, dt * eps * damping)
    for i in range(len(u)):
        factor = scale * (u[i] - threshold) * (u[i] - excited)
        slope[i] = factor + implicit
        offset[i] = explicit * u[i] - factor * rest
        if len(states):
            offset[i] += damping * states[0, i]
        if len(forcing):
            offset[i] += damping * dt * forcing[0, i]


@kernel
def _recover(form: Floats, u: Floats, states: Floats, forcing: Floats, dt: float) -> None:
    eps, gamma = form[4], form[5]
    for state in range(len(states)):
        for i in range(len(u)):
            source = eps * u[i] + (forcing[state, i] if len(forcing) else 0.0)
            states[state, i] = (states[state, i] + dt * source) / (1 + dt * eps * gamma)
