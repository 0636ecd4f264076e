"""The human epicardial myocyte of ten Tusscher and Panfilov (2006). Currents are in A/F = mV/ms, concentrations in mM.

An applied current acts on the potential only, not on the potassium balance.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.model import CONCENTRATION, GATE, CellModel
from polydg_mpi.equations.tissue.cells.parameters import resolve_parameters
from polydg_mpi.equations.tissue.cells.table_lookup import LANES, table_reader
from polydg_mpi.equations.tissue.cells.ten_tusscher_table import (
    FARADAY,
    HIGHEST,
    INTERVALS_PER_MV,
    LOWEST,
    THERMAL_VOLTAGE,
    VOLTAGE_GATES,
    voltage_table,
)
from polydg_mpi.equations.tissue.cells.vector_math import exp, log, where
from polydg_mpi.equations.tissue.cells.workspace import CURRENT_ROW, DECAY, RATE, load_block, state_row
from polydg_mpi.jit import kernel, prefetch

_NAME = "ten-tusscher"
_DEFAULTS = {
    "g_Na": 14.838,
    "g_K1": 5.405,
    "g_to": 0.294,
    "g_Kr": 0.153,
    "g_Ks": 0.392,
    "g_CaL": 3.98e-5,
    "g_bna": 0.00029,
    "g_bca": 0.000592,
    "g_pK": 0.0146,
    "g_pCa": 0.1238,
    "P_NaK": 2.724,
    "K_NaCa": 1000.0,
    "K_o": 5.4,
    "Na_o": 140.0,
    "Ca_o": 2.0,
    "Vmax_up": 0.006375,
    "V_rel": 0.102,
    "V_leak": 0.00036,
    "V_xfer": 0.0038,
}
_GATES = dict(
    zip(VOLTAGE_GATES, (0.00172, 0.7444, 0.7045, 3.373e-5, 0.00621, 0.4712, 0.0095, 0.7888, 0.9755, 0.999998, 2.42e-8))
) | {"fCass": 0.9953, "R_prime": 0.9073}
_CONCENTRATIONS = {"Ca_i": 1.26e-4, "Ca_SR": 3.64, "Ca_ss": 3.6e-4, "Na_i": 8.604, "K_i": 136.89}
_INITIAL = _GATES | _CONCENTRATIONS
# The other gates have τ ≥ 0.8 ms at every potential, where Adams–Bashforth is as good and needs half the history.
_STIFF = ("m", "h", "j", "d", "Xr1", "Xr2")

_CYTOPLASM, _RETICULUM, _SUBSPACE = 0.016404, 0.001094, 5.468e-5  # volumes
_FLUX = 0.185 / (_CYTOPLASM * FARADAY)  # mM/ms in the cytoplasm for 1 A/F of a monovalent ion

_BLOCK = 129 * LANES  # an odd number of cache lines, so that the rows fall in different sets of the cache
_STATE_COUNT = len(_INITIAL)
_ROWS = [state_row(state) * _BLOCK for state in range(_STATE_COUNT)]
_M, _H, _J, _D, _XR1, _XR2, _XS, _F, _F2, _S, _R, _FCASS, _R_PRIME, _CA_I, _CA_SR, _CA_SS, _NA_I, _K_I = _ROWS
_CURRENT, _RATE, _DECAY = CURRENT_ROW * _BLOCK, RATE * _BLOCK, DECAY * _BLOCK
_SCRATCH = [(state_row(_STATE_COUNT) + row) * _BLOCK for row in range(12)]
_CAL_INSIDE, _CAL_OUTSIDE, _NACA_IN, _NACA_OUT, _NAK, _PK, _E_K, _E_NA, _E_KS, _E_CA, _K1, _POSITION = _SCRATCH
_read_table = table_reader(
    _POSITION,
    gates=[(row, row + _RATE, row + _DECAY if name in _STIFF else None) for name, row in zip(VOLTAGE_GATES, _ROWS)],
    others=[_CAL_INSIDE, _CAL_OUTSIDE, _NACA_IN, _NACA_OUT, _NAK, _PK],
)


def ten_tusscher(given: Mapping[str, float]) -> CellModel:
    parameters = resolve_parameters(_NAME, _DEFAULTS, given, positive=("K_o", "Na_o", "Ca_o"), signed=False)
    return CellModel(
        name=_NAME,
        parameters=parameters,
        state_names=tuple(_INITIAL),
        initial_potential=-85.23,
        initial_states=np.array(list(_INITIAL.values())),
        bounds=np.array([GATE if name in _GATES else CONCENTRATION for name in _INITIAL]),
        stiff=np.array([name in _STIFF for name in _INITIAL]),
        potential_range=(-250.0, 250.0),
        units="mm, ms, mV",
        suggested_timestep=0.02,
        per_capacitance=True,
        evaluate=partial(_evaluate, np.array(list(parameters.values())), voltage_table()),
        block=_BLOCK,
        scratch_rows=len(_SCRATCH),
    )


def slowed_upstroke(plain: CellModel, factor: float) -> CellModel:
    """The same cell, with a sodium current that is weaker and slower by this factor, and so carries the same charge."""
    values = plain.parameters | {"g_Na": plain.parameters["g_Na"] / factor}
    return replace(plain, evaluate=partial(_evaluate, np.array(list(values.values())), voltage_table(factor)))


@kernel
def _evaluate(
    parameters: Floats, table: Floats, work: Floats, u: Floats, states: Floats, start: int, count: int
) -> None:
    # Several short loops, not one long one: the processor then overlaps their iterations.
    load_block(work, _BLOCK, u, states, start, count)
    _look_up(table, work, count, states, start + count)
    _reversal_potentials(parameters, work, count)
    _calcium_stores(parameters, work, count)
    _membrane_currents(parameters, work, count)


@kernel
def _look_up(table: Floats, work: Floats, count: int, states: Floats, next_start: int) -> None:
    """The rates and decays of the voltage gates, and the voltage factors. Beyond the table, its ends hold."""
    last = (HIGHEST - LOWEST) * INTERVALS_PER_MV - 1e-9
    groups = (count + LANES - 1) // LANES
    for i in range(groups * LANES):
        position = (work[i] - LOWEST) * INTERVALS_PER_MV
        work[_POSITION + i] = where(position < 0, 0.0, where(position > last, last, position))
    for group in range(groups):
        _read_table(table, work, group * LANES)
        for state in range(_STATE_COUNT):  # the next block arrives from memory while this one is computed
            prefetch(states, state, next_start + group * LANES)


@kernel
def _reversal_potentials(parameters: Floats, work: Floats, count: int) -> None:
    """The four Nernst potentials, and the open fraction of the inward rectifier, which depends on u − E_K."""
    k_o, na_o, ca_o = parameters[12], parameters[13], parameters[14]
    log_k, log_na, log_ca, log_mixed = log(k_o), log(na_o), log(ca_o), log(k_o + 0.03 * na_o)
    for i in range(count):
        work[_E_K + i] = THERMAL_VOLTAGE * (log_k - log(work[_K_I + i]))
        work[_E_NA + i] = THERMAL_VOLTAGE * (log_na - log(work[_NA_I + i]))
    for i in range(count):
        work[_E_KS + i] = THERMAL_VOLTAGE * (log_mixed - log(work[_K_I + i] + 0.03 * work[_NA_I + i]))
        work[_E_CA + i] = 0.5 * THERMAL_VOLTAGE * (log_ca - log(work[_CA_I + i]))
    for i in range(count):
        drive = work[i] - work[_E_K + i]
        # e_n is exp(0.02 n drive). The fraction α/(α + β) is brought over one denominator.
        e_1 = exp(0.02 * drive)
        e_3 = e_1 * e_1 * e_1
        e_5 = e_3 * e_1 * e_1
        e_25 = (e_5 * e_5) * (e_5 * e_5) * e_5
        opening = 0.1 * (1 + e_25)
        closing = (3 * exp(0.0002 * (drive + 100)) + e_5 * math.exp(-1.0)) * e_25 * (1 + e_3 * math.exp(-12.0))
        work[_K1 + i] = opening / (opening + closing)


@kernel
def _calcium_stores(parameters: Floats, work: Floats, count: int) -> None:
    """The calcium gates, and the fluxes between the three stores; those of Ca_i and Ca_ss are not yet buffered."""
    vmax_up, v_rel, v_leak, v_xfer = parameters[15], parameters[16], parameters[17], parameters[18]
    for i in range(count):
        ca_i, ca_sr, ca_ss, ready = work[_CA_I + i], work[_CA_SR + i], work[_CA_SS + i], work[_R_PRIME + i]
        load = 2.5 - 1.5 * ca_sr * ca_sr / (ca_sr * ca_sr + 1.5**2)
        trigger = 0.15 * ca_ss * ca_ss
        release = v_rel * trigger * ready / (0.06 * load + trigger) * (ca_sr - ca_ss)
        uptake = vmax_up * ca_i * ca_i / (ca_i * ca_i + 0.00025**2) - v_leak * (ca_sr - ca_i)
        transfer = v_xfer * (ca_ss - ca_i)
        bound = (ca_sr + 0.3) * (ca_sr + 0.3)
        work[_CA_SR + _RATE + i] = (uptake - release) * bound / (bound + 10 * 0.3)
        work[_CA_I + _RATE + i] = transfer - uptake * (_RETICULUM / _CYTOPLASM)
        work[_CA_SS + _RATE + i] = release * (_RETICULUM / _SUBSPACE) - transfer * (_CYTOPLASM / _SUBSPACE)
        work[_R_PRIME + _RATE + i] = 0.005 * (1 - ready) - 0.045 * load * ca_ss * ready
        inhibition = 1 + (ca_ss / 0.05) * (ca_ss / 0.05)
        work[_FCASS + _RATE + i] = (0.6 + (0.4 - work[_FCASS + i]) * inhibition) / (80 + 2 * inhibition)


@kernel
def _membrane_currents(parameters: Floats, work: Floats, count: int) -> None:
    """The total current, and what it adds to the balances of the ions."""
    g_na, g_k1, g_to, g_kr, g_ks, g_cal, g_bna, g_bca, g_pk, g_pca, p_nak, k_naca, k_o, na_o, ca_o = parameters[:15]
    root_k = math.sqrt(k_o / 5.4)
    pump, exchanger = p_nak * k_o / (k_o + 1), k_naca / ((87.5**3 + na_o**3) * (1.38 + ca_o))
    for i in range(count):
        u, m, xs = work[i], work[_M + i], work[_XS + i]
        ca_i, ca_ss, na_i = work[_CA_I + i], work[_CA_SS + i], work[_NA_I + i]
        rectifiers = root_k * (g_k1 * work[_K1 + i] + g_kr * work[_XR1 + i] * work[_XR2 + i])
        i_k = (rectifiers + g_to * work[_R + i] * work[_S + i] + g_pk * work[_PK + i]) * (u - work[_E_K + i])
        i_k += g_ks * xs * xs * (u - work[_E_KS + i])
        i_na = (g_na * m * m * m * work[_H + i] * work[_J + i] + g_bna) * (u - work[_E_NA + i])
        i_cal = g_cal * work[_D + i] * work[_F + i] * work[_F2 + i] * work[_FCASS + i]
        i_cal *= work[_CAL_INSIDE + i] * ca_ss - work[_CAL_OUTSIDE + i] * ca_o
        i_ca = g_bca * (u - work[_E_CA + i]) + g_pca * ca_i / (ca_i + 0.0005)
        i_nak = pump * work[_NAK + i] * na_i / (na_i + 40)
        i_naca = exchanger * (work[_NACA_IN + i] * na_i * na_i * na_i * ca_o - work[_NACA_OUT + i] * na_o**3 * ca_i)
        work[_CURRENT + i] = i_k + i_na + i_cal + i_ca + i_nak + i_naca
        work[_NA_I + _RATE + i] = -_FLUX * (i_na + 3 * (i_nak + i_naca))
        work[_K_I + _RATE + i] = -_FLUX * (i_k - 2 * i_nak)
        bound = (ca_i + 0.001) * (ca_i + 0.001)
        influx = work[_CA_I + _RATE + i] - _FLUX / 2 * (i_ca - 2 * i_naca)
        work[_CA_I + _RATE + i] = influx * bound / (bound + 0.2 * 0.001)
        bound = (ca_ss + 0.00025) * (ca_ss + 0.00025)
        influx = work[_CA_SS + _RATE + i] - _FLUX / 2 * (_CYTOPLASM / _SUBSPACE) * i_cal
        work[_CA_SS + _RATE + i] = influx * bound / (bound + 0.4 * 0.00025)
