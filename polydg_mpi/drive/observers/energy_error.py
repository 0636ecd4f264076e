"""The error of the main unknown over a whole run, in the energy norm of parabolic problems:

‖e(T)‖² + ∫ (2/m) ‖e‖²_DG + q ‖e‖⁴_L4 dt.
"""

from math import ceil
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.time_step.integrator import Integrator

_SAMPLES = 16


class EnergyError(Observer):
    """`samples` is the list of [time, integrand] that it appends to, and `quartic` is the (element,) q."""

    def __init__(self, samples: list[list[float]], quartic: Floats | float = 0.0) -> None:
        self.samples, self.quartic = samples, quartic

    def observe(self, integrator: Integrator) -> None:
        simulation, span, main = integrator.simulation, integrator.span, integrator.simulation.model.main
        if integrator.has_finished or integrator.count % (4 if span.is_auto else ceil(span.steps / _SAMPLES)) == 0:
            with simulation.monitor.phase("errors"):
                parts = simulation.errors(main, integrator.levels[0], integrator.time)
                mass = integrator.equations.mass[0]
                total = 2 * parts.energy / np.where(mass > 0, mass, np.inf) + self.quartic * parts.fourth
                self.samples.append([integrator.time, float(simulation.comm.sum(total.sum()))])

    def summarise(self, summary: dict[str, Any]) -> None:
        times, values = np.transpose(self.samples)
        integral = np.diff(times) @ (values[1:] + values[:-1]) / 2
        summary["errors"]["energy"] = float(np.sqrt(summary["errors"]["L2"] ** 2 + integral))
