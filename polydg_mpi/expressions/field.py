"""A scalar, vector or tensor that has a formula in each material."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.evaluate import evaluate_all
from polydg_mpi.expressions.tree import AXES, ZERO, Expression, Operand, is_unknown, number, substitute


class Samples(Protocol):
    """Points in groups, one for each tile."""

    @property
    def materials(self) -> Ints:
        """(tile,) tags."""

    def variable(self, name: str) -> Floats:
        """A coordinate, a component of the normal or of a cell array: (tile, point), or (tile, 1)."""


@dataclass(frozen=True, eq=False)
class Field:
    """`formulas` maps each material tag to an object array of expressions; `origins` says where each was given.

    If they depend on unknowns, `state` gives the (tile, point) values of one of these, by name, at some samples.
    """

    formulas: Mapping[int, np.ndarray]
    origins: Mapping[int, str]
    state: Callable[[str, Samples], Floats] | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.formulas.values())).shape

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(entry for formula in self.formulas.values() for entry in formula.flat))

    @cached_property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(expression.variables for expression in self.expressions))

    @cached_property
    def unknowns(self) -> frozenset[str]:
        return frozenset(filter(is_unknown, self.variables))

    @cached_property
    def same_everywhere(self) -> bool:
        return len({tuple(formula.flat) for formula in self.formulas.values()}) == 1

    @property
    def is_zero(self) -> bool:
        return self.expressions == [ZERO]

    @property
    def varies_in_time(self) -> bool:
        return "t" in self.variables

    @property
    def varies_in_cells(self) -> bool:
        return bool(self.unknowns) or not self.variables.isdisjoint(AXES)

    def origin_of(self, variables: Collection[str]) -> str:
        """Where the first formula was given that has any of these variables."""
        uses = (tag for tag, f in self.formulas.items() if any(not e.variables.isdisjoint(variables) for e in f.flat))
        return self.origins[next(uses)]

    def map(self, function: Callable[..., Any], *others: "Field") -> "Field":
        """Combine formulas material by material. Scalars are passed as expressions, the rest as object arrays."""
        formulas = {
            tag: formula_array(function(*(f.formulas[tag][()] for f in (self, *others)))) for tag in self.formulas
        }
        return Field(formulas, self.origins, self.state)

    def map_entries(self, function: Callable[[Expression], Operand]) -> "Field":
        """With this function applied to each entry of each formula."""
        each = np.frompyfunc(function, 1, 1)
        return self.map(lambda formula: each(np.array(formula, object)[None])[0])

    def substituted(self, values: Mapping[str, "Operand | Field"]) -> "Field":
        """With numbers, expressions or scalar fields in place of these variables."""
        formulas = {}
        for tag, formula in self.formulas.items():
            local = {name: v.formulas[tag].item() if isinstance(v, Field) else v for name, v in values.items()}
            formulas[tag] = formula_array([substitute(entry, local) for entry in formula.flat]).reshape(formula.shape)
        return Field(formulas, self.origins, self.state)

    def at(self, state: Callable[[str, Samples], Floats]) -> "Field":
        """The field for these values of the unknowns."""
        return replace(self, state=state)

    def __call__(self, samples: Samples, time: float = 0.0, finite: bool = True) -> Floats:
        """Finite values: (component..., tile, point), with one point where they do not vary within tiles."""
        variables: dict[str, Any] = {name: self._variable(name, samples) for name in self.variables - {"t"}}
        materials = samples.materials
        width = max((value.shape[1] for value in variables.values()), default=1)
        values = np.empty((int(np.prod(self.shape)), len(materials), width))
        if len(materials) and (self.same_everywhere or materials.min() == materials.max()):
            self._fill(values, slice(None), int(materials[0]), variables, time)
        else:
            for tag in self.formulas if len(self.formulas) <= 8 else np.unique(materials).tolist():
                if len(rows := np.flatnonzero(materials == tag)):
                    self._fill(values, rows, tag, variables, time)
        if finite and not np.isfinite(values.sum()):
            remedy = "Look for a division by zero, an overflow, or a root or log of a negative number"
            self.refuse(samples, ~np.isfinite(values).all(axis=0), time, "is not finite", remedy)
        return values.reshape(*self.shape, len(materials), width)

    def _variable(self, name: str, samples: Samples) -> Floats:
        if name not in self.unknowns:
            return samples.variable(name)
        assert self.state is not None
        return self.state(name, samples)

    def _fill(self, values: Floats, rows: Any, tag: int, variables: dict[str, Any], time: float) -> None:
        chosen = {name: value[rows] for name, value in variables.items()} | {"t": time}
        for target, value in zip(values, evaluate_all(list(self.formulas[tag].flat), chosen)):
            target[rows] = value

    def refuse(self, samples: Samples, wrong: Any, time: float, cause: str, remedy: str) -> None:
        """Raise an error that names the first of the (tile, point) samples that are `wrong`, if any is."""
        if not wrong.any():
            return
        tile, point = np.argwhere(wrong)[0]
        tag = int(samples.materials[tile])
        names = [*(axis for axis in AXES if axis in self.variables), *sorted(self.unknowns)]
        place = [f"{name} = {self._variable(name, samples)[tile, point]:.6g}" for name in names]
        place += [f"t = {time:.6g}"] * self.varies_in_time
        where = f" at {', '.join(place)}" if place else ""
        raise InputError(f"{self.origins[tag]} {cause}{where} in material {tag}. {remedy}")


def formula_array(nested: Any) -> np.ndarray:
    """An object array of expressions, from nested sequences of expressions and numbers."""
    array = np.array(nested, dtype=object)
    for index in np.ndindex(array.shape):
        array[index] = number(array.item(index))
    return array
