"""The terms of the ten Tusscher–Panfilov (2006) epicardial model that depend on the potential alone, as a table."""

from functools import lru_cache

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.table_lookup import pack_table

FARADAY = 96485.3415
THERMAL_VOLTAGE = 8314.472 * 310 / FARADAY

VOLTAGE_GATES = ("m", "h", "j", "d", "Xr1", "Xr2", "Xs", "f", "f2", "s", "r")
# With a power of two, the jump of the rates of h and j at −40 mV falls exactly between two intervals.
LOWEST, HIGHEST, INTERVALS_PER_MV = -256.0, 256.0, 8


@lru_cache(maxsize=8)
def voltage_table(slowing: float = 1.0) -> Floats:
    """`voltage_terms` as a line on each interval, packed for table_lookup.py.

    The line passes through the interval's two Gauss points, so its error has no mean, and the formulas are never
    evaluated at a jump or at their 0/0 at 15 mV.
    """
    starts = np.arange(LOWEST, HIGHEST, 1 / INTERVALS_PER_MV)
    near, far = 0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)
    first, second = (voltage_terms(starts + fraction / INTERVALS_PER_MV, slowing).T for fraction in (near, far))
    rise = (second - first) / (far - near)
    return pack_table(first - near * rise, rise)


def voltage_terms(v: Floats, slowing: float = 1.0) -> Floats:
    """(column, point): y_∞ and 1/τ of each gate, then the six factors of `_factors`.

    `slowing` multiplies τ of m; and of h and j from −40 mV up, which leaves their recovery as it is.
    """
    gates, above = _gates(v), np.where(v < -40, 1.0, slowing)
    for name, factor in (("m", slowing), ("h", above), ("j", above)):
        gates[name] = gates[name][0], gates[name][1] * factor
    return np.array([term for name in VOLTAGE_GATES for term in (gates[name][0], 1 / gates[name][1])] + _factors(v))


def _gates(v: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Steady value and time constant in ms."""

    def rising(half: float, width: float) -> Floats:
        return 1 / (1 + np.exp((half - v) / width))

    def falling(half: float, width: float) -> Floats:
        return rising(half, -width)

    def bell(centre: float, spread: float) -> Floats:
        return np.exp(-((v - centre) ** 2) / spread)

    h_rate = np.where(
        v < -40,
        0.057 * np.exp(-(v + 80) / 6.8) + 2.7 * np.exp(0.079 * v) + 3.1e5 * np.exp(0.3485 * v),
        0.77 / 0.13 * rising(-10.66, 11.1),
    )
    j_opening = -(25428 * np.exp(0.2444 * v) + 6.948e-6 * np.exp(-0.04391 * v)) * (v + 37.78)
    j_rate = np.where(
        v < -40,
        j_opening * falling(-79.23, 1 / 0.311) + 0.02424 * np.exp(-0.01052 * v) * rising(-40.14, 1 / 0.1378),
        0.6 * np.exp(0.057 * v) * rising(-32, 10),
    )
    available = falling(-71.55, 7.43) ** 2
    return {
        "m": (rising(-56.86, 9.03) ** 2, rising(-60, 5) * 0.1 * (falling(-35, 5) + falling(50, 200))),
        "h": (available, 1 / h_rate),
        "j": (available, 1 / j_rate),
        "d": (rising(-8, 7.5), (1.4 * rising(-35, 13) + 0.25) * 1.4 * falling(-5, 5) + rising(50, 20)),
        "Xr1": (rising(-26, 7), 450 * rising(-45, 10) * 6 * falling(-30, 11.5)),
        "Xr2": (falling(-88, 24), 3 * rising(-60, 20) * 1.12 * falling(60, 20)),
        "Xs": (rising(-5, 14), 1400 * np.sqrt(rising(5, 6)) * falling(35, 15) + 80),
        "f": (falling(-20, 7), 1102.5 * bell(-27, 225) + 200 * rising(13, 10) + 180 * falling(-30, 10) + 20),
        "f2": (0.67 * falling(-35, 7) + 0.33, 562 * bell(-27, 240) + 31 * rising(25, 10) + 80 * falling(-30, 10)),
        "s": (falling(-20, 5), 85 * bell(-45, 320) + 5 * falling(20, 5) + 3),
        "r": (rising(20, 6), 9.5 * bell(-40, 1800) + 0.8),
    }


def _factors(v: Floats) -> list[Floats]:
    """What multiplies Ca_ss and Ca_o in I_CaL, the inward and outward terms of I_NaCa, and I_NaK and I_pK."""
    reduced, shifted = v / THERMAL_VOLTAGE, 2 * (v - 15) / THERMAL_VOLTAGE
    flux = 2 * FARADAY * shifted / np.expm1(shifted)
    saturation = 1 + 0.1 * np.exp(-0.65 * reduced)
    return [
        0.25 * flux * np.exp(shifted),
        flux,
        np.exp(0.35 * reduced) / saturation,
        2.5 * np.exp(-0.65 * reduced) / saturation,
        1 / (1 + 0.1245 * np.exp(-0.1 * reduced) + 0.0353 * np.exp(-reduced)),
        1 / (1 + np.exp((25 - v) / 5.98)),
    ]
