"""What tissue adds to the shared machinery."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from polydg_mpi.accuracy.plan import Plan
from polydg_mpi.arrays import Ints
from polydg_mpi.drive.observers.energy_error import EnergyError
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.drive.transient import Transient
from polydg_mpi.equations.tissue.activation import ActivationMaps, BeatsAtProbes
from polydg_mpi.equations.tissue.capture import Capture
from polydg_mpi.equations.tissue.cells.catalogue import MODEL_NAMES
from polydg_mpi.equations.tissue.cells.widening import widening_notices
from polydg_mpi.equations.tissue.ecg import Ecg
from polydg_mpi.equations.tissue.eikonal.records import eikonal_records
from polydg_mpi.equations.tissue.eikonal.steps import EikonalSteps
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.multirate.sectors import sector_owners
from polydg_mpi.equations.tissue.multirate.steps import obstacle
from polydg_mpi.equations.tissue.overshoot import Overshoot
from polydg_mpi.equations.tissue.scales import scales_of
from polydg_mpi.equations.tissue.schemes import integrator_of, require_scheme
from polydg_mpi.equations.tissue.stepping import LINEARLY_IMPLICIT
from polydg_mpi.equations.tissue.velocity.planning import Planner
from polydg_mpi.equations.tissue.velocity.watch import SpeedWatch
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Extension, Model
from polydg_mpi.problem.settings import Output, Settings, Time
from polydg_mpi.problem.statement import Labelled


class TissueExtension(Extension):
    """`membranes` is by material, and lacks the `bare` ones. `forcing` holds what is added to the rates of states.

    The `electrodes` see the currents of the conductivity `inside`.
    """

    outputs = ("activation", "apd", "repolarisation")
    method, scheme = "SIP", "cn"

    def __init__(
        self,
        membranes: Mapping[int, Membrane],
        forcing: Mapping[str, Field],
        monitor: Monitor,
        bare: Collection[int],
        electrodes: Mapping[str, Labelled],
        inside: Field,
    ) -> None:
        self._bare, self._electrodes, self._inside = bare, electrodes, inside
        self.traces = [f"{name}.ecg" for name in electrodes]
        self.membranes, self.forcing, self._monitor = membranes, forcing, monitor
        self._cells = list(dict.fromkeys(membrane.cell for membrane in membranes.values()))
        self.states = list(dict.fromkeys(name for cell in self._cells for name in cell.state_names))
        self.states_per_point = max(len(cell.state_names) for cell in self._cells)
        # Stiff cell models have far larger errors in time than this.
        self.tolerance = 1e-8 if any(cell.stiff.any() for cell in self._cells) else 1e-10

    def integrator(self, simulation: Simulation, time: Time) -> Integrator:
        return integrator_of(simulation, time, self.membranes, self.forcing)

    def observers(self, run: Transient) -> list[Any]:
        simulation, output, found = run.simulation, run.requests.output, list[Any]()
        if isinstance(run.integrator, EikonalSteps):
            return eikonal_records(run, run.integrator) + self._ecg(run)
        scales = scales_of(simulation, self.membranes, output.activation)
        if output.save_fields:
            every_beat = not {"apd", "repolarisation"}.isdisjoint(run.requests.names)
            found.append(ActivationMaps(run.lattice, output.activation, scales, every_beat, run.monitor))
        if run.probes.names:
            found.append(BeatsAtProbes(run.probes, output.activation, scales))
        found += self._ecg(run)
        if not simulation.model.exact:  # a manufactured solution need not be like a heartbeat
            capture = Capture(run.integrator, scales)
            found += [capture, Overshoot(run.lattice, self.membranes, scales, capture)]
        if "u" in simulation.model.exact:
            cubic = dict.fromkeys(self._bare, 0.0) | {
                t: m.cell.parameters["a"] / m.cm if m.cell.name == "cubic" else 0 for t, m in self.membranes.items()
            }
            found.append(EnergyError(run.tally["energy"], simulation.per_element(cubic)))
        if simulation.settings.estimate:
            found.append(SpeedWatch(simulation, self.membranes))
        return found

    def _ecg(self, run: Transient) -> list[Any]:
        return [Ecg(run.integrator, run.probes, self._electrodes, self._inside)] if self._electrodes else []

    def plan(self, part: Part, model: Model, settings: Settings, is_grid: bool) -> Plan:
        assert settings.time is not None
        if (scheme := settings.time.scheme) == "auto":
            scheme = "cn" if obstacle(model, settings, self.membranes, bool(self.forcing)) else "multirate"
        return Planner(part, model, settings, self.membranes, scheme, is_grid).plan()

    def owners(self, part: Part, model: Model, time: Time) -> Ints | None:
        return sector_owners(part, model, self.membranes, time.start) if time.scheme == "multirate" else None

    def require_fitting(self, model: Model, settings: Settings) -> None:
        require_scheme(model, settings, self.membranes, self.forcing)

    def check(self, time: Time | None, output: Output) -> None:
        assert time is not None
        if time.is_auto:
            step = min(cell.suggested_timestep for cell in self._cells)
            raise InputError(f"TIMESTEP auto is not for tissue, whose cells take equal steps. Try TIMESTEP {step:g}")
        if self._bare and time.scheme == "theta" and time.theta < 0.5:
            raise InputError(
                f"SCHEME theta {time.theta:g} is unstable in material {min(self._bare)}, which has no cells and so no "
                "capacitance. Use theta 0.5 or more"
            )
        for cell in self._cells:
            if time.scheme in LINEARLY_IMPLICIT and not cell.linearly_implicit:
                raise InputError(f"SCHEME {time.scheme} is for fhn and cubic, not {cell.name}. Use cn or strang")
        for notice in widening_notices({tag: membrane.cell for tag, membrane in self.membranes.items()}):
            self._monitor.notice(notice)
        if output.activation <= (resting := max(cell.initial_potential for cell in self._cells)):
            self._monitor.notice(
                f"The activation threshold, {output.activation:g}, is not above the resting potential, {resting:g}, "
                "so activation times mean little. Set ACTIVATION"
            )

    def descriptions(self) -> list[str]:
        return [f"Units of {cell.name}: {cell.units}" for cell in self._cells]

    def identity(self) -> dict[str, str]:
        return {
            f"cell model in material {tag}": f"{cell.name} with states {' '.join(cell.state_names)}"
            for tag, (cell, _, _) in self.membranes.items()
        }

    def fingerprints(self, sampled: bool) -> dict[str, list[float]]:
        prints: dict[str, list[float]] = {}
        for tag, (cell, _, _) in self.membranes.items():
            if not sampled:
                prints |= {f"cell parameter {name} in material {tag}": [v] for name, v in cell.parameters.items()}
            elif cell.name not in MODEL_NAMES:
                u = cell.initial_potential + np.array([0.13, 0.57, 1.1]) * (abs(cell.initial_potential) or 1.0)
                states = np.outer(cell.initial_states, [1.0, 0.9, 0.8]) + np.array([0.0, 0.01, 0.1])
                with np.errstate(all="ignore"):
                    prints[f"cell model in material {tag}"] = np.vstack(cell.rates(u, states)).ravel().tolist()
        return prints

    def imbalance(self, name: str, time: float, net: float, share: float) -> str:
        return (
            f"The currents are incompatible at t = {time:g}: I_i − I_e and the boundary currents sum to "
            f"{net:.4g} ({share:.1%} of their size), and there is no ground. The rest leaves evenly through "
            "the extracellular space. Balance the currents, or add a ground such as DIRI tag phi_e = 0"
        )
