"""A user's numbers, texts, functions and tables, as fields on a mesh."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.parse import RESERVED, VARIABLES, Tensor, parse_tensor, words
from polydg_mpi.expressions.rounding import tolerant
from polydg_mpi.expressions.tracing import from_callable
from polydg_mpi.expressions.tree import AXES, ZERO, Expression, number, substitute
from polydg_mpi.mesh.data import array_word, shadowed
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings
from polydg_mpi.problem.arrays import Arrays
from polydg_mpi.problem.statement import CellArray, Data, Dirichlet, Labelled, Layered, Unknown
from polydg_mpi.problem.tags import Tags

Shaper = Callable[[np.ndarray, int], Any]
"""From a formula as it was given, and its material, to the one that is used. Raises InputError if it does not fit."""

_PARALLEL = 1e-8  # the squared sine of an angle that the digits of a file cannot tell from 0


class Binder:
    """Makes fields, and keeps them by name in `given`. A steady problem has no `start` time, and t = 0."""

    def __init__(self, facts: MeshFacts, monitor: Monitor, start: float | None = None) -> None:
        self.facts, self.monitor, self.start = facts, monitor, start
        self._fixed = ({"z": 0.0} if facts.dimension == 2 else {}) | ({"t": 0.0} if start is None else {})
        self._unknowns: list[str] = []
        self._coefficients: Mapping[str, Data] = {}
        self.materials = Tags.of_materials(facts.source, facts.materials, facts.material_groups)
        self.boundary = self.with_held = Tags.of_boundary(facts)
        """The second also has the faces inside that some unknown holds a value on."""
        self.given: dict[str, Field] = {}
        self.along_fibres: set[int] = set()
        """The materials whose conductivity uses their fibres."""
        self.along_sheets: set[int] = set()
        self._arrays, self._shadowed = Arrays(facts), set[str]()
        self.zero = self.table(dict.fromkeys(facts.materials, 0.0), "the default 0")
        self.samples: dict[str, Any] = {"z": 0.0, "t": start or 0.0, "tag": float(next(iter(facts.materials)))}
        self.samples |= dict(zip(AXES, facts.samples))

    def declare(self, unknowns: Sequence[Unknown]) -> None:
        """Let formulas use the components of these unknowns."""
        self._unknowns = [name for unknown in unknowns for name in unknown.components()]
        present = [name for unknown in unknowns for name in unknown.components(self.facts.dimension)]
        self._fixed |= {name: 0.0 for name in self._unknowns if name not in present}
        self.samples |= {name: 0.37 + 0.11 * place for place, name in enumerate(self._unknowns)}

    @contextmanager
    def using(self, coefficients: Mapping[str, Data], data: Data) -> Iterator[None]:
        """Within the block, formulas may use these scalars by name; unless the data are a user's, and so labelled."""
        outer, self._coefficients = self._coefficients, {} if isinstance(data, Labelled) else coefficients
        try:
            yield
        finally:
            self._coefficients = outer

    @staticmethod
    def table(values: Mapping[int, Any], origin: str) -> Field:
        return Field({tag: formula_array(value) for tag, value in values.items()}, dict.fromkeys(values, origin))

    def scalar(self, data: Data, name: str, default: Field | None = None, axis: int | None = None) -> Field | None:
        """A scalar, or the entry of a vector on this `axis`. None if there is no value, nor a `default`."""
        if axis is None:
            return self._field(data, name, default, self._shaped(()))
        whole = self._shaped((self.facts.dimension,))

        def entry(formula: np.ndarray, tag: int) -> Any:
            return formula if formula.shape == () and formula.item() is ZERO else whole(formula, tag)[axis]

        return self._field(data, name, default, entry, f"{name} along {AXES[axis]}")

    def on_boundary(self, data: Data, name: str, default: Field | None = None, axis: int | None = None) -> Field | None:
        """A scalar whose conditions may describe the boundary itself. None if it is not given."""
        if not self.materials.assign(data, name):
            return None
        field = self.scalar(data, name, default or self.zero, axis) or self.zero
        return field.map(lambda formula: tolerant(formula, self.facts.samples, self.start or 0.0))

    def conditions(self, data: Any, name: str) -> dict[int, Labelled]:
        """The condition of each class of facets that has one. Faces inside the mesh can hold a value alone."""
        held = [tag for tag, condition in tagged_conditions(data) if isinstance(condition, Dirichlet)]
        assigned, self.with_held = self.boundary.holding(held).assign(data, name), self.with_held.holding(held)
        for tag, _ in tagged_conditions(data):
            if tag not in held and spellings(tag, self.boundary.inner):
                self.monitor.notice(
                    f"Some faces with the tag {tag} lie inside the mesh, and take no condition but a value (DIRI)"
                )
        return assigned

    def vector(self, data: Data, name: str) -> Field:
        d = self.facts.dimension
        zero = self.zero.map(lambda zero: [zero] * d)
        return self._field(data, name, zero, self._shaped((d,))) or zero

    def constants(self, data: Data, name: str, default: float) -> dict[int, float]:
        """A positive number for each material."""
        field = self.scalar(data, name, self.zero.map(lambda _: default)) or self.zero
        for tag, formula in field.formulas.items():
            if not (formula.item().is_number and formula.item().value > 0):
                raise InputError(f"{field.origins[tag]}: not a positive number in material {tag}. Give one constant")
        return {tag: float(formula.item().value) for tag, formula in field.formulas.items()}

    def conductivity(self, data: Data, name: str, fibres: Data, absent: Collection[int] = ()) -> Field:
        """From a scalar, a diagonal, a tensor, or [along, across] where there are fibres; 0 in the `absent` materials.

        Where there are sheets too, it may be [along, sheet, normal]: Σ = σf ffᵀ + σs ssᵀ + σn (I − ffᵀ − ssᵀ).
        """
        d, unit = self.facts.dimension, np.eye(self.facts.dimension)
        directions, anisotropic = self._directions(fibres), set()

        def projector(direction: np.ndarray) -> np.ndarray:
            return np.outer(direction[:d], direction[:d]) / formula_array(sum(direction**2))

        def tensor(formula: np.ndarray, tag: int) -> Any:
            if tag in absent:
                return 0 * unit
            if tag in directions and formula.shape in ((2,), (1 + len(directions[tag]),)):
                anisotropic.add(tag)
                self.along_fibres.add(tag)
                along, sheet, least = directions[tag][0], directions[tag][-1], formula[-1:]
                total = least * unit + (formula[:1] - least) * projector(along)
                if len(formula) == 2:
                    if len(directions[tag]) == 2:
                        self.monitor.notice(
                            f"The {name} of material {tag} is [along, across], so it ignores the sheets"
                        )
                    return total
                self.along_sheets.add(tag)
                sheet = sheet - along * formula_array(sum(along * sheet) / sum(along**2))
                return total + (formula[1:2] - least) * projector(sheet)
            if formula.shape not in ((), (d,), (d, d)):
                need = ", which as [along, across] need fibres" * (formula.shape == (2,))
                other = "; or fibres and sheets, for [along, sheet, normal]" * (formula.shape == (3,))
                raise InputError(
                    f"there are {_described(formula.shape)}{need}, and the mesh is {d}D. "
                    f"Give one value, a diagonal of {d}, or a {d} × {d} tensor{other}"
                )
            if tag in directions and formula.shape:
                anisotropic.add(tag)
                hint = ". For [along, sheet, normal], give a sheet direction after the fibres'" * (
                    formula.shape == (3,)
                )
                self.monitor.notice(
                    f"The {name} of material {tag} is not [along, across], so it ignores the fibres{hint}"
                )
            return formula if formula.ndim == 2 else formula * unit

        default = self.table({tag: unit * (tag not in absent) for tag in self.facts.materials}, "the default 1")
        assigned = self.materials.assign(data, name)
        if assigned and (missing := sorted(self.facts.materials.keys() - assigned.keys() - {*absent})):
            self.monitor.notice(f"No {name} is given for material {', '.join(map(str, missing))}, so it is 1 there")
        field = self._field(data, name, default, tensor) or default
        if directions and not anisotropic:
            self.monitor.notice(f"The {name} is nowhere [along, across], so it ignores the fibres")
        return field

    def _shaped(self, shape: tuple[int, ...]) -> Shaper:
        def check(formula: np.ndarray, tag: int) -> Any:
            if not formula.shape and formula.item() is ZERO:  # 0*f has lost its shape
                return np.zeros(shape)
            if formula.shape != shape:
                mesh = f", since the mesh is {self.facts.dimension}D" * bool(shape)
                raise InputError(f"got {_described(formula.shape)}. Give {_described(shape)}{mesh}")
            return formula

        return check

    def _directions(self, fibres: Data) -> dict[int, np.ndarray]:
        """By material, (1, axis) the fibres, or (2, axis) the fibres and the sheets."""

        def check(formula: np.ndarray, tag: int) -> Any:
            rows = formula if formula.ndim == 2 and len(formula) == 2 else formula[None]
            if rows.shape[1:] != (3,):
                self._shaped((self.facts.dimension,))(rows[0, ...], tag)
            return rows

        def spread(along: np.ndarray, sheet: np.ndarray) -> Any:
            """Positive where the two span a plane."""
            return (1 - _PARALLEL) * sum(along**2) * sum(sheet**2) - sum(along * sheet) ** 2

        directions = self._formulas(self.materials.assign(fibres, "fibres"), check, Arrays(self.facts, True))
        if directions:
            ones = dict.fromkeys(self.facts.materials, formula_array(1.0))
            lengths = ones | {tag: formula_array(sum(rows[0] ** 2)) for tag, rows in directions.items()}
            origins = {tag: entry.origin for tag, entry in self.materials.assign(fibres, "fibres").items()}
            self.given["fibres"] = require_given(Field(lengths, dict.fromkeys(lengths, "fibres") | origins))
            if spreads := {tag: formula_array(spread(*rows)) for tag, rows in directions.items() if len(rows) == 2}:
                self.given["sheets"] = require_given(Field(ones | spreads, self.given["fibres"].origins))
        return directions

    def _field(self, data: Data, name: str, default: Field | None, shaper: Shaper, key: str = "") -> Field | None:
        assigned = self.materials.assign(data, name)
        if not assigned:
            return default
        if default is None and (missing := self.facts.materials.keys() - assigned.keys()):
            raise InputError(f"{name} has no value in material {min(missing)}. Give one there, or one for 'all'")
        formulas, origins = ({}, {}) if default is None else (dict(default.formulas), dict(default.origins))
        formulas |= self._formulas(assigned, shaper, self._arrays)
        field = self.given[key or name] = Field(
            formulas, origins | {tag: entry.origin for tag, entry in assigned.items()}
        )
        self._arrays.require_values(field)
        return field

    def _formulas(self, assigned: Mapping[int, Labelled], shaper: Shaper, arrays: Arrays) -> dict[int, np.ndarray]:
        formulas, parsed = {}, {}
        for tag, entry in assigned.items():
            try:
                if id(entry) not in parsed:
                    formula = _regular(self._expressions(entry.value, arrays))
                    parsed[id(entry)] = formula = arrays.expanded(formula, [*self._names, "pi"])
                    formula.flat = [self.materials.expand(e, entry.origin, self.monitor) for e in formula.flat]
                given = parsed[id(entry)]
                used = {name for expression in given.flat for name in expression.variables} & self._coefficients.keys()
                values = self._fixed | {"tag": tag} | {name: self._coefficient(name, tag) for name in used}
                local = [substitute(expression, values) for expression in given.flat]
                formulas[tag] = formula_array(shaper(formula_array(local).reshape(given.shape), tag))
            except InputError as error:
                raise InputError(f"{entry.origin}: {error}") from None
        return formulas

    def _coefficient(self, name: str, tag: int) -> Expression:
        data, key = self._coefficients[name], f"coefficient {name}"
        with self.using({}, data):
            if not (field := self.given.get(key) or self._field(data, name, None, self._shaped(()), key)):
                raise InputError(f"{name} has no value. Give one")
        return field.formulas[tag].item()

    @property
    def _names(self) -> list[str]:
        return [*VARIABLES, *self._coefficients, *self._unknowns]

    def _parsed(self, text: str) -> Tensor:
        taken, arrays = (
            {*RESERVED, *map(str.lower, self._names)},
            {array_word(name): name for name in self.facts.arrays},
        )
        for word in sorted(taken.intersection(words(text), arrays) - self._shadowed):
            self._shadowed.add(word)
            self.monitor.notice(
                shadowed(word, arrays[word], "the built-in name" if word in RESERVED else "the problem's own")
            )
        return parse_tensor(text, variables=self._names, defers=bool(arrays))

    def _expressions(self, value: Any, arrays: Arrays) -> Any:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if isinstance(value, Expression):
            return value
        if isinstance(value, Real):
            return number(float(value))
        if isinstance(value, str):
            return self._parsed(value)
        if isinstance(value, list | tuple):
            return [self._expressions(item, arrays) for item in value]
        if isinstance(value, CellArray):
            return arrays.named(value.name).tolist()
        if callable(value):
            names, count = [*self._coefficients, *self._unknowns], self.facts.samples.shape[1]
            further = {name: np.linspace(0.2, 0.9, count) ** (1 + place / 3) for place, name in enumerate(names)}
            return from_callable(value, self.samples | further, self.facts.dimension)
        raise InputError(f"a {type(value).__name__} is no value. Give a number, an expression as text, or a function")


def require_given(field: Field) -> Field:
    """The field, which must not depend on an unknown."""
    for tag, formula in field.formulas.items() if field.unknowns else ():
        if used := sorted(field.unknowns.intersection(set().union(*(entry.variables for entry in formula.flat)))):
            raise InputError(
                f"{field.origins[tag]} depends on {used[0]}, which only a source, a diffusion, a reaction, and Neumann "
                "and Robin data may. Give a formula of position and time"
            )
    return field


def tagged_conditions(data: Any) -> list[tuple[Any, Any]]:
    """The tags and conditions in a table of boundary conditions."""
    data = data.value if isinstance(data, Labelled) else data
    if isinstance(data, Layered):
        return [entry for layer in data for entry in tagged_conditions(layer)]
    entries = data.items() if isinstance(data, Mapping) else ()
    return [(tag, entry.value if isinstance(entry, Labelled) else entry) for tag, entry in entries]


def _regular(nested: Any) -> np.ndarray:
    array = np.array(nested, dtype=object)
    if not all(isinstance(entry, Expression) for entry in array.flat):
        raise InputError("the rows differ in length. Give each the same number of entries")
    return array


def _described(shape: tuple[int, ...]) -> str:
    return f"{' × '.join(map(str, shape))} entries" if shape else "one value"
