"""A tissue problem's data, bound to the mesh."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import add, mul, sub
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.equations.tissue.cells.catalogue import cell_model
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.ecg import electrodes_of
from polydg_mpi.equations.tissue.extension import TissueExtension
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.pacing import prepaced, stimulus_current
from polydg_mpi.equations.tissue.statement import NO_CELLS, POTENTIALS, Tissue
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.parse import parse
from polydg_mpi.expressions.tree import ZERO, Expression, call
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.scalar_equation import ScalarEquation, rate
from polydg_mpi.problem.statement import Data, Dirichlet, Labelled, Unknown
from polydg_mpi.problem.tags import known_field, labelled
from polydg_mpi.solvers.systems import Weights
from polydg_mpi.terms.transport import Transport


class TissueData:
    """The membranes, and the exact values, sources and initial values by name, with those that follow from others.

    Materials without cells are absent from `membranes`. In a bidomain problem they are the `bath`.
    """

    def __init__(self, problem: Tissue, binder: Binder) -> None:
        self.problem, self.binder, self.membranes = problem, binder, _membranes(problem, binder)
        if problem.domains:
            raise InputError("the potentials of tissue live on all materials. Leave `domains` out")
        states = list(dict.fromkeys(name for membrane in self.membranes.values() for name in membrane.cell.state_names))
        potentials = [name for name in problem._further_fields if name in POTENTIALS]
        names = [*potentials, *states]
        self._bare = binder.facts.materials.keys() - self.membranes.keys()
        self.bath = self._bare if potentials else set()
        self.exact = exact = _fields(binder, "exact", problem.exact, problem.exact_fields, names)
        self.sources = sources = _fields(binder, "source", problem.source, problem.source_fields, names, binder.zero)
        initial = _fields(binder, "initial", problem.initial, problem.initial_fields, names)
        derives = "u" not in sources and not (potentials and sources.keys() >= set(potentials))
        if potentials:
            _complete_potentials(binder, exact, derives)
            _initial_potentials(binder, initial)
        if self.bath and exact.keys() >= {"u", "phi_e"}:
            exact["u"] = _without(exact["u"], self.bath)
            exact["phi_i"] = exact["u"].map(add, exact["phi_e"])
        self._stimulus = stimulus_current(binder, problem.stimuli, self.membranes.keys())
        self._membrane_current, self.forcing = binder.zero, {name: sources[name] for name in states if name in sources}
        if "u" in exact and exact.keys() >= set(states):
            self._membrane_current, derived = _manufactured(binder, self.membranes, exact, states)
            self.forcing = derived | self.forcing
        elif "u" in exact and derives:
            missing = [name for name in states if name not in exact]
            raise InputError(
                f"{next(iter(exact['u'].origins.values()))}: the source cannot be derived without the exact "
                f"{', '.join(missing)}. Add EXACT {missing[0]} = …, or give SOURCE"
            )
        rests = {tag: membrane.cell.initial_potential for tag, membrane in self.membranes.items()}
        resting = binder.table(dict.fromkeys(binder.facts.materials, min(rests.values())) | rests, "the cell model")
        self.initial = {"u": resting} | {name: exact[name] for name in ("u", *states) if name in exact} | initial
        self._shared = binder.conditions(problem.boundary, "boundary")
        for entry in {id(entry): entry for entry in self._shared.values()}.values():
            if potentials and "u" not in exact and isinstance(entry.value, Dirichlet):
                binder.monitor.notice(f"{entry.origin} holds for phi_i and phi_e, so u = 0 there. A ground names phi_e")

    def transport(self, name: str, conductivity: Field, sign: float = 1.0) -> Transport:
        """The operator of a potential, whose equation has the source and the membrane's current with this sign."""
        problem, binder, across = self.problem, self.binder, self.sources.get("u")
        source = self.sources.get(name, across and _without(across, self.bath))
        gains = {tag: membrane.cell.conductivity_gain for tag, membrane in self.membranes.items()}
        if set(gains.values()) != {1.0}:
            conductivity = conductivity.map(mul, binder.table(dict.fromkeys(self._bare, 1.0) | gains, "the cell model"))
        own = {
            known_field(key, problem._further_fields, "boundary_fields"): v
            for key, v in problem.boundary_fields.items()
        }
        transport = ScalarEquation(
            binder,
            name,
            conductivity,
            self._shared | binder.conditions(own.get(name, {}), f"boundary_fields[{name!r}]"),
            source and source.map(lambda f: sign * f),
            self.exact,
            self._membrane_current.map(lambda f: sign * f),
            reaction=binder.scalar(0.0, "reaction"),  # every checkpoint of tissue lists it
            suffix=f" for {name}" * (name != "u"),
        ).transport()
        if self._stimulus:
            total = _without(self._stimulus, self._bare).map(lambda pulses, f: f + sign * pulses, transport.source)
            origins = (total if transport.source.is_zero else transport.source).origins
            transport = replace(transport, source=replace(total, origins=origins))
        insulators = {tag for tag in self._bare if all(entry is ZERO for entry in conductivity.formulas[tag].flat)}
        if insulators and name == "phi_e":
            tag = min(insulators)
            raise InputError(
                f"{conductivity.origins[tag]} is 0 in the bath {tag}, so nothing lives there. Give it a conductivity, "
                f"or leave it out with DROP {tag}"
            )
        return _confined(transport, insulators) if insulators else transport

    def model(
        self, unknowns: Sequence[str], transports: Mapping[str, Transport], inside: Field, **combinations: Weights
    ) -> Model:
        """`inside` is the conductivity of the currents that make the ECG."""
        binder, domain = self.binder, next(iter(transports.values())).materials
        mass = {tag: membrane.chi * membrane.cm for tag, membrane in self.membranes.items()}
        start = _without(self.initial["u"], self._bare - domain) if domain else self.initial["u"]
        electrodes = electrodes_of(self.problem.electrodes, binder.facts.dimension)
        return Model(
            self.problem.name,
            self.binder,
            [Unknown(name) for name in unknowns],
            transports,
            self.exact,
            self.initial | {"u": start},
            {"u": dict.fromkeys(binder.facts.materials, 0.0) | mass},
            combinations,
            extension=TissueExtension(self.membranes, self.forcing, binder.monitor, self._bare, electrodes, inside),
            no_estimate=self.problem._no_estimate,
        )


def _without(field: Field, materials: Collection[int]) -> Field:
    """The scalar field, with 0 in these materials."""
    zeros = field.map(lambda _: ZERO).formulas
    return replace(field, formulas={**field.formulas, **{tag: zeros[tag] for tag in materials}}) if materials else field


def _confined(transport: Transport, outside: set[int]) -> Transport:
    """The operator without these materials, which no current enters."""
    conditions = tuple(
        replace(c, value=_without(c.value, outside), robin=_without(c.robin, outside)) for c in transport.conditions
    )
    materials = frozenset(transport.source.formulas.keys() - outside)
    return replace(transport, source=_without(transport.source, outside), conditions=conditions, materials=materials)


def _membranes(problem: Tissue, binder: Binder) -> dict[int, Membrane]:
    assigned = binder.materials.assign(problem.cell, "cell")
    if missing := binder.facts.materials.keys() - assigned.keys():
        raise InputError(
            f"material {min(missing)} of {binder.facts.source} has no cell model. Add CELL {min(missing)} …"
        )
    for entry in assigned.values():
        if not isinstance(entry.value, str | CellModel):
            raise InputError(f"{entry.origin} is no cell model. Give a name, or the result of cell_model(…)")
    bare = {tag for tag, e in assigned.items() if isinstance(e.value, str) and e.value.lower() == NO_CELLS}
    if len(bare) == len(assigned):
        raise InputError(
            f"{assigned[min(bare)].origin}: no material has cells. Give one a cell model, or use PROBLEM diffusion"
        )
    assigned = {tag: assigned[tag] for tag in binder.facts.materials if tag not in bare}
    cells = {e.value: cell_model(e.value) if isinstance(e.value, str) else e.value for e in assigned.values()}
    chi, cm = binder.constants(problem.chi, "chi", 140.0), binder.constants(problem.cm, "cm", 0.01)
    membranes = {tag: Membrane(cells[entry.value], chi[tag], cm[tag]) for tag, entry in assigned.items()}
    return prepaced(binder, membranes, problem.prepacing)


def _fields(
    binder: Binder, kind: str, main: Data, others: Mapping[str, Data], names: list[str], fill: Field | None = None
) -> dict[str, Field]:
    data: dict[str, Labelled] = {"u": labelled(main, kind)}
    for name, value in others.items():
        entry = labelled(value, f"{kind}_fields[{name!r}]")
        data[known_field(name, ["u", *names], entry.origin)] = entry
    given = {name: entry for name, entry in data.items() if entry.value is not None}
    return {name: field for name, entry in given.items() if (field := binder.scalar(entry, f"{kind} {name}", fill))}


def _complete_potentials(binder: Binder, exact: dict[str, Field], derives: bool) -> None:
    """Any two of u = phi_i − phi_e give the third."""
    given = exact.keys() & {"u", *POTENTIALS}
    if given == {"u"} and derives:
        binder.monitor.notice("There is no exact phi_e, so the sources are derived for phi_e = 0")
        exact["phi_e"] = binder.zero
    elif len(given) == 1 and "u" not in given:
        origin = next(iter(exact[given.pop()].origins.values()))
        raise InputError(f"{origin}: one potential does not determine u. Give two of u, phi_i and phi_e")
    for name, operation, first, second in (
        ("u", sub, *POTENTIALS),
        ("phi_e", sub, "phi_i", "u"),
        ("phi_i", add, "u", "phi_e"),
    ):
        if name not in exact and exact.keys() >= {first, second}:
            exact[name] = exact[first].map(operation, exact[second])


def _initial_potentials(binder: Binder, initial: dict[str, Field]) -> None:
    inside, outside = (initial.pop(name, None) for name in POTENTIALS)
    if inside and "u" not in initial:
        initial["u"] = inside.map(sub, outside or binder.zero)
    if inside or outside:
        binder.monitor.notice("Only u = phi_i − phi_e takes an initial value; the potentials follow from it")


def _manufactured(
    binder: Binder, membranes: Mapping[int, Membrane], exact: Mapping[str, Field], states: list[str]
) -> tuple[Field, dict[str, Field]]:
    """χ C_m u_t + χ f of the exact solution, and y_t − g of each state."""
    terms = dict.fromkeys(binder.facts.materials, ZERO)
    slopes = {name: rate(exact[name]).formulas for name in ("u", *states)}
    forcing = {name: dict(terms) for name in states}
    for tag, membrane in membranes.items():
        names = ("u", *membrane.cell.state_names)
        current, *rates = _cell_formulas(membrane.cell, {name: exact[name].formulas[tag].item() for name in names})
        terms[tag] = membrane.chi * membrane.cm * slopes["u"][tag][()] + membrane.gain * current
        for name, own in zip(names[1:], rates):
            forcing[name][tag] = slopes[name][tag][()] - own
    origin = next(iter(exact["u"].origins.values()))
    return binder.table(terms, origin), {name: binder.table(table, origin) for name, table in forcing.items()}


def _cell_formulas(cell: CellModel, values: dict[str, Expression]) -> list[Expression]:
    """The current, then each rate."""
    if cell.formulas is not None:
        return [parse(text, {name.lower(): value for name, value in values.items()}) for text in cell.formulas]

    def row(index: int, *arguments: Any) -> Floats:
        u, *states = arrays = np.broadcast_arrays(*arguments)
        flat = np.reshape(states, (len(states), u.size))
        return np.vstack(cell.rates(u.ravel().copy(), flat))[index].reshape(arrays[0].shape)

    return [call(partial(row, index), list(values.values())) for index in range(len(values))]
