"""A run in time: the stepper, with adaptivity and everything that is observed on the way."""

from collections.abc import Mapping
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, Ragged
from polydg_mpi.mesh.distribute import balanced_owners, carry, migrate
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.operators.norms import Errors, errors
from polydg_mpi.physics import records
from polydg_mpi.physics.activation import Activation
from polydg_mpi.physics.adaptivity import Adapter
from polydg_mpi.physics.cautions import notice_idle_data
from polydg_mpi.physics.model import Model
from polydg_mpi.physics.outputs import Requests
from polydg_mpi.physics.probes import Probes
from polydg_mpi.physics.settings import Settings
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.physics.stepping import Stepper
from polydg_mpi.space.lattice import Lattice

_ENERGY_SAMPLES = 16
Saved = tuple[dict[str, Any], records.Records]
"""What all ranks know, fit for JSON, and what each knows of its elements."""


class Transient:
    """Starts from the initial data, at any (element,) `degrees`, or from what `save` returned. All is collective.

    `tally` holds sums over the steps: "dofs"; "energy", a list of [time, integrand]; and "history", as for `Steady`.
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
        self.requests, self.steps, self.monitor = requests, settings.time.steps, monitor
        degrees = degrees if saved is None else saved[1]["degree"].values.astype(np.int64)
        self.simulation = simulation = Simulation(part, model, settings, monitor, degrees)
        self.space, self.stepper = simulation.space, Stepper(simulation, settings.time)
        self.adapter = Adapter(self.stepper, settings.adapt, settings.time.stop) if settings.adapt else None
        self.probes, self.activation = Probes(self.space, requests.probes), None
        if model.membranes and requests.maps:
            resting = simulation.per_element({tag: m.cell.initial_potential for tag, m in model.membranes.items()})
            self.activation = Activation(self.lattice, requests.threshold, resting if requests.apd else None)
        self.tally: dict[str, Any] = {"dofs": 0, "energy": [], "history": []}
        self.imbalance = 1.0
        if saved is None:
            notice_idle_data(simulation)
            self.stepper.start()
            self._observe(0.0)
        else:
            self._restore(*saved)

    @cached_property
    def lattice(self) -> Lattice:
        degrees = self.space.degrees[: self.space.part.n_elements]
        return Lattice(self.space, np.full_like(degrees, self.space.max_degree) if self.adapter else degrees)

    def fields(self) -> dict[str, Floats]:
        """The potentials and the chosen states, as (element, mode) functions."""
        membranes, named = (
            self.stepper.membranes,
            self.stepper.evolution.named(self.stepper.levels[0], self.stepper.time),
        )
        return named | {name: membranes.projections(name) for name in self.requests.states if membranes}

    def advance(self) -> None:
        stepper = self.stepper
        if self.adapter and stepper.count and self.adapter.is_due:
            with self.monitor.phase("adapt"):
                self.adapter.adapt_degrees()
                work = self.simulation.comm.allgather(self.adapter.work().sum())
                self.imbalance = float(max(work) / np.mean(work))
                self.tally["history"].append([stepper.count, stepper.time, *self.simulation.census(self.imbalance)])
        stepper.advance()
        self.tally["dofs"] += self.space.n_dofs
        self._observe(stepper.length)

    def energy_error(self, final: float) -> float | None:
        """√(‖e‖² + ∫ 2‖e‖²_DG/(χC_m) + (a/C_m)‖e‖⁴_L4 dt), from the final ‖e‖; the last term is for `cubic`."""
        if not self.tally["energy"]:
            return None
        times, values = np.transpose(self.tally["energy"])
        return float(np.sqrt(final**2 + np.diff(times) @ (values[1:] + values[:-1]) / 2))

    def element_errors(self) -> dict[str, Floats]:
        return self._errors().by_element()

    def state_errors(self) -> dict[str, float]:
        """The L2 errors of the states that have an exact solution."""
        membranes, model, found = self.stepper.membranes, self.simulation.model, {}
        for name in model.state_names:
            if membranes and name in model.exact:
                total = 0.0
                for population, row in membranes.with_state(name):
                    exact = model.exact[name](population.points.patches, self.stepper.time, finite=False)[:, 0]
                    total += population.points.integrals((row - exact) ** 2).sum()
                found[name] = float(np.sqrt(self.simulation.comm.sum(total)))
        return found

    def _errors(self) -> Errors:
        stepper = self.stepper
        form = stepper.evolution.operators[0].form(stepper.time)
        return errors(form, stepper.levels[0][0], self.simulation.model.exact["u"], stepper.time)

    def _observe(self, length: float) -> None:
        stepper, model = self.stepper, self.simulation.model
        if self.probes.names:
            self.probes.record(stepper.time, self.fields())
        if self.activation:
            self.activation.record(stepper.time - length, length, stepper.levels[bool(length)][0], stepper.levels[0][0])
        if self.adapter and not length:
            self.tally["history"].append([0, stepper.time, *self.simulation.census()])
        sampled = stepper.count % ceil(self.steps / _ENERGY_SAMPLES) == 0 or stepper.count == self.steps
        if sampled and "u" in model.exact and (model.membranes or self.adapter):
            with self.monitor.phase("errors"):
                parts = self._errors()
                total = (2 * parts.energy / stepper.evolution.mass).sum()
                if model.membranes:
                    cubic = {
                        t: m.cell.parameters["a"] / m.cm if m.cell.name == "cubic" else 0
                        for t, m in model.membranes.items()
                    }
                    total += parts.fourth @ self.simulation.per_element(cubic)
                self.tally["energy"].append([stepper.time, float(self.simulation.comm.sum(total))])

    def save(self) -> Saved:
        stepper, points, strategy = self.stepper, self.simulation.rules.on(), self.simulation.strategy
        ones = np.ones(len(points.elements), np.int64)
        functions = [*(field for level in stepper.levels for field in level), *stepper.currents]
        header = {
            "step": stepper.count,
            "levels": len(stepper.levels),
            "currents": len(stepper.currents),
            "tally": self.tally,
            "probes": {"columns": self.probes.meanings, "rows": self.probes.rows},
            "solver": [strategy.solves, strategy.iterations, strategy.residual],
        }
        saved = {
            "degree": records.pack(ones, self.space.degrees[None, : len(ones)]),
            "rule": records.pack_rule(points),
            "functions": records.pack(points.counts, points.values(np.array(functions))),
        }
        if stepper.membranes:
            saved["cells"] = records.pack_cells(stepper.membranes)
        if self.activation:
            saved["activation"] = records.pack(np.diff(self.lattice.starts), self.activation.maps)
            header["activation"] = [self.requests.threshold, self.requests.apd]
        if self.adapter:
            header["threshold"] = self.adapter.threshold
            saved["indicator"] = records.pack(ones, np.array([self.adapter.indicator, self.adapter.changed]))
            saved["seen"] = records.pack(points.counts, points.values(self.adapter.seen[None]))
        return header, saved

    def _restore(self, header: Mapping[str, Any], saved: records.Records) -> None:
        stepper, stored, strategy = self.stepper, records.StoredRule(self.space, saved), self.simulation.strategy
        count = header["levels"] * stepper.evolution.fields
        functions = stored.polynomials("functions", count + header["currents"])
        stepper.levels, stepper.currents = np.split(functions[:count], header["levels"]), list(functions[count:])
        stepper.count, self.tally = header["step"], header["tally"]
        strategy.solves, strategy.iterations, strategy.residual = header["solver"]
        if stepper.membranes:
            stored.restore_cells(stepper.membranes)
        if self.adapter:
            self.adapter.threshold, self.adapter.seen = header["threshold"], stored.polynomials("seen", 1)[0]
            self.adapter.indicator, changed = records.unpack(saved["indicator"], 2)
            self.adapter.changed = changed > 0
        self.probes.record(stepper.time, self.fields())
        if new := self.probes.resume(header["probes"]["columns"], header["probes"]["rows"]):
            self.monitor.notice(f"The traces of {', '.join(new)} are new, so they start at t = {stepper.time:g}")
        if self.activation and header.get("activation") == [self.requests.threshold, self.requests.apd]:
            self.activation.maps = records.unpack(saved["activation"], 3)
            self.activation.recount()
        elif self.activation:
            self.monitor.notice(f"The checkpoint lacks these activation maps, so they start at t = {stepper.time:g}")

    def rebalanced(self) -> "Transient":
        """The same run, with the elements shared anew by their present work."""
        assert self.adapter
        simulation, old = self.simulation, self.simulation.part
        (header, saved), owners = self.save(), balanced_owners(old, self.adapter.work())
        part = migrate(old, owners)
        arrived, order = carry(old, part, owners, lambda rows: {n: r.take(rows) for n, r in saved.items()})
        saved = {n: Ragged(*map(np.concatenate, zip(*(parcel[n] for parcel in arrived)))).take(order) for n in saved}
        return Transient(part, simulation.model, simulation.settings, self.requests, self.monitor, (header, saved))
