"""A run in time: an integrator and its observers."""

from functools import cached_property
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, Ragged
from polydg_mpi.drive.data_checks import notice_idle_data
from polydg_mpi.drive.observers.degree_adaptivity import Adapter
from polydg_mpi.drive.observers.energy_error import EnergyError
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.observers.peak_motion import PeakMaps, PeaksAtProbes
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.drive.records import Archive, Archived, Saved
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.marching import integrator_for
from polydg_mpi.mesh.distribute import balanced_owners, carry, migrate
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import PEAKS, Model
from polydg_mpi.problem.requests import Requests
from polydg_mpi.problem.settings import Settings
from polydg_mpi.space.lattice import Lattice


class Transient:
    """Starts from the initial data, at any (element,) `degrees`, or from what `save` returned. All is collective.

    `tally` holds sums over the steps: "dofs"; "energy", the samples of `EnergyError`; and "history", as for `Steady`.
    """

    def __init__(
        self,
        part: Part,
        model: Model,
        settings: Settings,
        requests: Requests,
        monitor: Monitor,
        saved: Saved | None = None,
        degrees: Ints | None = None,
    ) -> None:
        assert settings.time is not None
        self.requests, self.monitor = requests, monitor
        degrees = degrees if saved is None else saved[1]["degree"].values.astype(np.int64)
        self.simulation = simulation = Simulation(part, model, settings, monitor, degrees)
        self.space, self.integrator = simulation.space, integrator_for(simulation, settings.time)
        self.tally: dict[str, Any] = saved[0]["tally"] if saved else {"dofs": 0, "energy": [], "history": []}
        self.adapter = Adapter(self.integrator, settings.adapt, self.tally["history"]) if settings.adapt else None
        self.probes = Probes(self.space, model.main, requests.output.probes, self.fields, requests.output.activation)
        self.observers: list[Observer] = [self.probes, *filter(None, [self.adapter]), *model.extension.observers(self)]
        if model.has_inertia:
            self.observers += (
                [PeaksAtProbes(self.space, self.probes.names, self.probes.points)] if self.probes.names else []
            )
            self.observers += (
                [PeakMaps(self.lattice, maps)] if (maps := [n for n in PEAKS if n in requests.names]) else []
            )
        if self.adapter and model.has_exact(model.main) and not any(isinstance(o, EnergyError) for o in self.observers):
            self.observers.append(EnergyError(self.tally["energy"]))
        if saved is None:
            self.integrator.start()
            simulation.couplings(self.integrator.time)
            notice_idle_data(simulation)
            self._observe()
        else:
            self._restore(Archived(simulation, saved))

    @cached_property
    def lattice(self) -> Lattice:
        return self.simulation.lattice()

    def fields(self) -> dict[str, Floats]:
        """The unknowns, their combinations and the chosen states, as in `Model.fields`."""
        model = self.simulation.model
        states = [name for name in self.requests.names if name in model.states]
        fields = model.fields(self.integrator.result())
        for name in model.combinations:
            if materials := model.domain(name):
                fields[name][~np.isin(self.simulation.part.element_materials, list(materials))] = 0
        return fields | {name: self.integrator.state(name) for name in states}

    def advance(self, until: float = np.inf) -> None:
        """Take one step; see `Integrator.advance`."""
        for observer in self.observers:
            observer.before_step(self.integrator)
        self.integrator.advance(until)
        self.tally["dofs"] += self.integrator.unknowns_stepped()
        self._observe()

    def _observe(self) -> None:
        for observer in self.observers:
            observer.observe(self.integrator)

    def save(self) -> Saved:
        """All that is needed to continue, on any ranks."""
        archive, strategy = Archive(self.simulation), self.simulation.strategy
        archive.header |= {"tally": self.tally, "solver": [strategy.solves, strategy.iterations, strategy.residual]}
        archive.header["newton"] = [strategy.newton_iterations, strategy.newton]
        self.integrator.save(archive)
        for observer in self.observers:
            observer.save(archive)
        return archive.saved()

    def _restore(self, archived: Archived) -> None:
        strategy = self.simulation.strategy
        strategy.solves, strategy.iterations, strategy.residual = archived.header["solver"]
        strategy.newton_iterations, strategy.newton = archived.header.get("newton", (0, []))  # from format version 4 on
        self.integrator.restore(archived)
        archived.time = self.integrator.time
        for observer in self.observers:
            observer.restore(archived)

    def rebalanced(self) -> "Transient":
        """The same run, with the elements shared anew by their present work."""
        assert self.adapter
        simulation, old = self.simulation, self.simulation.part
        front = self.space.degrees[: old.n_elements] > 1
        (header, saved), owners = self.save(), balanced_owners(old, self.adapter.work(), front)
        part = migrate(old, owners)
        arrived, order = carry(old, part, owners, lambda rows: {n: r.take(rows) for n, r in saved.items()})
        saved = {n: Ragged(*map(np.concatenate, zip(*(parcel[n] for parcel in arrived)))).take(order) for n in saved}
        return Transient(part, simulation.model, simulation.settings, self.requests, self.monitor, (header, saved))
