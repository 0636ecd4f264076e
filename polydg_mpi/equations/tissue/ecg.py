"""The potential that the tissue's currents make at an electrode r, in an endless medium of conductivity σ_b:

    φ(r) = −∫ Σ_i∇u·∇Z,    Z = 1/(4π σ_b |x − r|).

It is taken as −Z·(A u), with the insulated DG operator A of Σ_i, so that the jumps of u count.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.protocols import Electrode
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, ZERO, apply, variable
from polydg_mpi.problem.statement import Labelled
from polydg_mpi.problem.tags import labelled
from polydg_mpi.space.locate import Located
from polydg_mpi.terms.loads import volume_load
from polydg_mpi.terms.operator import Operator


def electrodes_of(given: Any, dimension: int) -> dict[str, Labelled]:
    """By name, each as an `Electrode` with three coordinates."""
    if not isinstance(given, Mapping):
        raise InputError(f"electrodes is a {type(given).__name__}. Give a dictionary from names to points")
    found = {}
    for name, value in given.items():
        entry = labelled(value, f"electrodes[{name!r}]")
        try:
            electrode = entry.value if isinstance(entry.value, Electrode) else Electrode(entry.value)
        except InputError as error:
            raise InputError(f"{entry.origin}: {error}") from None
        if len(electrode.at) < dimension:
            raise InputError(f"{entry.origin}: the mesh is 3D. Give a point with 3 coordinates")
        found[str(name)] = Labelled(replace(electrode, at=(*map(float, electrode.at), 0.0)[:3]), entry.origin)
    return found


class Ecg(Observer):
    """Adds a column NAME.ecg to the probes' traces. A 2D mesh is a layer of unit thickness in the plane z = 0.

    An electrode in the mesh of a bidomain problem records φ_e instead. `inside` is Σ_i. All is collective.
    """

    def __init__(self, integrator: Integrator, probes: Probes, electrodes: Mapping[str, Labelled], inside: Field):
        simulation, space = integrator.simulation, integrator.simulation.space
        self._integrator, self._probes, self._names, self._space = integrator, probes, list(electrodes), space
        points = np.array([entry.value.at for entry in electrodes.values()])
        self._located = Located(space, points[:, : space.dimension])
        within = self._located.found & ~points[:, space.dimension :].any(axis=1)
        self._direct = within & ("phi_e" in simulation.model.components)
        for (name, entry), is_within, is_direct in zip(electrodes.items(), within, self._direct):
            message = ""
            if is_direct and entry.value.bath != Electrode.bath:
                message = f"{entry.origin}: {name} lies in the mesh and records phi_e, so its bath is not used"
            elif is_within and not is_direct:
                message = (
                    f"{entry.origin}: {name} lies in the mesh, where the formula of the ECG is singular, so its trace "
                    "depends on the nearest elements. Move it out by their size, or use PROBLEM bidomain"
                )
            if message and message not in simulation.monitor.notices:
                simulation.monitor.notice(message)
        distant = [entry for entry, is_direct in zip(electrodes.values(), self._direct) if not is_direct]
        with simulation.comm.together():
            self._leads = [volume_load(space, self._lead_field(entry)) for entry in distant]
        self._operator: Operator | None = self._insulated(inside) if distant else None
        self._degrees = space.degrees
        self._weights = self._lead_weights()
        if not (simulation.settings.adapt or inside.varies_in_time):
            self._operator, self._leads = None, []
        meanings = (" ".join(f"{x:.12g}" for x in (*e.value.at, e.value.bath)) for e in electrodes.values())
        probes.add_traces({f"{name}.ecg": f"ecg at {at}" for name, at in zip(electrodes, meanings)}, self.values)

    def values(self) -> Floats:
        """(electrode,) the potentials at the integrator's newest level."""
        integrator, operator, space = self._integrator, self._operator, self._space
        if operator and (operator.varies_in_time or self._degrees is not space.degrees):
            if self._degrees is not space.degrees and operator not in integrator.simulation.operators.values():
                operator.change_degrees(self._degrees)
            self._degrees, self._weights = space.degrees, self._lead_weights()
        out = self._located.values(integrator.result()[1]) if self._direct.any() else np.empty(len(self._names))
        if len(self._weights):
            out[~self._direct] = space.part.comm.sum(self._weights @ integrator.levels[0][0].ravel())
        return out

    def summarise(self, summary: dict[str, Any]) -> None:
        columns = self._probes.columns()
        traces = {name: columns[f"{name}.ecg"] for name in self._names}
        summary["ecg"] = {
            name: {"value": float(trace[-1]), "min": float(np.nanmin(trace)), "max": float(np.nanmax(trace))}
            for name, trace in traces.items()
        }

    def _lead_field(self, entry: Labelled) -> Field:
        """Z, kept finite at the electrode itself."""
        binder, d, electrode = self._integrator.simulation.model.binder, self._space.dimension, entry.value
        floor = (1e-9 * np.ptp(binder.facts.bounds, axis=0).max()) ** 2 + sum(z**2 for z in electrode.at[d:])
        squares = sum(((variable(axis) - at) ** 2 for axis, at in zip(AXES[:d], electrode.at)), ZERO + floor)
        formula = 1 / (4 * np.pi * electrode.bath) / apply("sqrt", squares)
        return binder.table(dict.fromkeys(binder.facts.materials, formula), entry.origin)

    def _insulated(self, inside: Field) -> Operator:
        """The run's own operator if it is that one, else a new one."""
        simulation = self._integrator.simulation
        own, method = next(iter(simulation.operators.values())), simulation.method
        is_held = any(condition.prescribes_value for condition in own.transport.conditions)
        if own.transport.diffusion is inside and not is_held and method.name not in ("IIP", "NIP"):
            return own
        transport = replace(own.transport, diffusion=inside, source=simulation.model.binder.zero, conditions=())
        method = method._replace(name="SIP") if method.name in ("IIP", "NIP") else method
        return Operator(self._space, transport, method, simulation.start)

    def _lead_weights(self) -> Floats:
        """(distant electrode, element · mode) −A Z, since A is symmetric."""
        if self._operator is None:
            return np.empty((0, 0))
        matrix = self._operator.form(self._integrator.time).matrix
        return -np.array(
            [(matrix.apply(lead * self._space.in_use) * self._space.in_use).ravel() for lead in self._leads]
        )
