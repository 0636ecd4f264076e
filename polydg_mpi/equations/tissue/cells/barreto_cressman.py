"""The neuron of Barreto and Cressman (2011), with the calcium terms of Cressman et al. (2009).

States: s = [Na]ᵢ, k = [K]ₒ and c = [Ca]ᵢ in mM, and the gates h, n and m. With `instant_m`, m = m_∞(u) is no state.
The membrane capacitance is 1 µF/cm², so a current in µA/cm² is a rate in mV/ms.
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.model import CONCENTRATION, GATE, CellModel
from polydg_mpi.equations.tissue.cells.parameters import resolve_parameters
from polydg_mpi.equations.tissue.cells.vector_math import exp, log, where
from polydg_mpi.equations.tissue.cells.workspace import CURRENT_ROW, DECAY, RATE, load_block, state_row
from polydg_mpi.errors import InputError
from polydg_mpi.jit import inline, kernel

_NAME = "barreto-cressman"
_DEFAULTS = {
    "K_bath": 8.0,
    "G_Na": 100.0,
    "G_NaL": 0.0175,
    "G_K": 40.0,
    "G_KL": 0.05,
    "G_AHP": 0.01,
    "G_ClL": 0.05,
    "G_Ca": 0.1,
    "G_glia": 200 / 3,
    "rho": 1.25,
    "eps": 4 / 3,
    "gamma": 0.044494542,
    "beta": 7.0,
    "tau": 1000.0,
    "phi": 3.0,
    "instant_m": 0.0,
}
# m is last, so that both variants share one kernel.
_STATES = {
    "s": (15.5, CONCENTRATION),
    "k": (7.8, CONCENTRATION),
    "c": (0.0, (0.0, math.inf)),
    "h": (0.96859, GATE),
    "n": (0.08553, GATE),
    "m": (0.0936, GATE),
}
_THERMAL_VOLTAGE = 26.64
_E_CL, _E_CA = _THERMAL_VOLTAGE * math.log(6 / 130), 120.0

_BLOCK = 1032
_S, _K, _C, _H, _N, _M = (state_row(state) * _BLOCK for state in range(len(_STATES)))
_CURRENT, _RATE, _DECAY = CURRENT_ROW * _BLOCK, RATE * _BLOCK, DECAY * _BLOCK


def barreto_cressman(given: Mapping[str, float]) -> CellModel:
    parameters = resolve_parameters(_NAME, _DEFAULTS, given, positive=("K_bath", "beta", "tau", "phi"), signed=False)
    if parameters["instant_m"] not in (0, 1):
        raise InputError(f"cell model {_NAME}: instant_m = {parameters['instant_m']:g} is a switch. Give 0 or 1")
    names = tuple(name for name in _STATES if name != "m" or not parameters["instant_m"])
    return CellModel(
        name=_NAME,
        parameters=parameters,
        state_names=names,
        initial_potential=-67.0,
        initial_states=np.array([_STATES[name][0] for name in names]),
        bounds=np.array([_STATES[name][1] for name in names]),
        stiff=np.array([_STATES[name][1] == GATE for name in names]),
        potential_range=(-250.0, 250.0),
        units="mm, ms, mV",
        suggested_timestep=0.005 if parameters["instant_m"] else 0.01,
        per_capacitance=True,
        evaluate=partial(_evaluate, np.array(list(parameters.values()))),
        block=_BLOCK,
        scratch_rows=state_row(len(_STATES)) - state_row(len(names)),
    )


@inline
def _ramp(x: float, exp_minus_x: float) -> float:
    """x/(1 − e⁻ˣ), which is 0/0 at x = 0."""
    return where(abs(x) < 1e-3, 1 + x * (1 / 2 + x / 12), x / (1 - exp_minus_x))


@kernel
def _evaluate(parameters: Floats, work: Floats, potentials: Floats, states: Floats, start: int, count: int) -> None:
    k_bath, g_na, g_nal, g_k, g_kl, g_ahp, g_cll, g_ca, g_glia, rho, eps, gamma, beta, tau, phi, instant_m = parameters
    load_block(work, _BLOCK, potentials, states, start, count)
    # Several short loops, not one long one: the processor then overlaps their iterations.
    for i in range(count):
        u = work[i]
        # e_x is exp(−u/x); squaring gives all but one from the first.
        e_80 = exp(-u / 80)
        e_20 = (e_80 * e_80) * (e_80 * e_80)
        e_10 = e_20 * e_20
        open_m, close_m = _ramp((u + 30) / 10, e_10 * math.exp(-3.0)), 4 * exp(-(u + 55) / 18)
        open_h, close_h = 0.07 * math.exp(-2.2) * e_20, 1 / (1 + e_10 * math.exp(-1.4))
        open_n, close_n = 0.1 * _ramp((u + 34) / 10, e_10 * math.exp(-3.4)), 0.125 * math.exp(-0.55) * e_80
        if instant_m:
            work[_M + i] = open_m / (open_m + close_m)
        work[_M + _DECAY + i] = phi * (open_m + close_m)
        work[_H + _DECAY + i] = phi * (open_h + close_h)
        work[_N + _DECAY + i] = phi * (open_n + close_n)
        work[_M + _RATE + i] = phi * (open_m - (open_m + close_m) * work[_M + i])
        work[_H + _RATE + i] = phi * (open_h - (open_h + close_h) * work[_H + i])
        work[_N + _RATE + i] = phi * (open_n - (open_n + close_n) * work[_N + i])
        influx = 0.002 * g_ca * (_E_CA - u) / (1 + (e_10 * e_10) * (e_10 * e_10) * math.exp(-10.0))
        work[_C + _RATE + i] = influx - work[_C + i] / 80
    for i in range(count):
        s, k = work[_S + i], work[_K + i]
        pump = rho / ((1 + exp((25 - s) / 3)) * (1 + exp(5.5 - k)))
        glia = g_glia / (1 + exp((18 - k) / 2.5))
        work[_S + _RATE + i] = -3 * pump
        work[_K + _RATE + i] = -2 * beta * pump - glia - eps * (k - k_bath)
    for i in range(count):
        u, s, k, c, m, n = work[i], work[_S + i], work[_K + i], work[_C + i], work[_M + i], work[_N + i]
        e_na, e_k = _THERMAL_VOLTAGE * log((144 - beta * (s - 18)) / s), _THERMAL_VOLTAGE * log(k / (158 - s))
        i_na = (g_nal + g_na * m * m * m * work[_H + i]) * (u - e_na)
        i_k = (g_kl + g_k * (n * n) * (n * n) + g_ahp * c / (1 + c)) * (u - e_k)
        work[_CURRENT + i] = i_na + i_k + g_cll * (u - _E_CL)
        work[_S + _RATE + i] = (work[_S + _RATE + i] - gamma * i_na) / tau
        work[_K + _RATE + i] = (work[_K + _RATE + i] + beta * gamma * i_k) / tau
