"""The mesh's arrays in formulas."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field, formula_array
from polydg_mpi.expressions.parse import DEFERRED, deferred_words, unknown_name, words
from polydg_mpi.expressions.tree import AXES, ZERO, Expression, apply, array_column, array_variable, postorder, variable
from polydg_mpi.mesh.cells import position
from polydg_mpi.mesh.data import DIRECTION, TENSOR_PLACES, array_word, find_array
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.names import spellings
from polydg_mpi.problem.statement import CellArray, Labelled


class Arrays:
    """Gives an array as a scalar, a vector or a tensor of formulas. Those `as_directions` are for fibres."""

    def __init__(self, facts: MeshFacts, as_directions: bool = False) -> None:
        self._facts, self._as_directions = facts, as_directions
        self._components = {name: array.components for name, array in facts.arrays.items()}

    def named(self, name: str) -> np.ndarray:
        """The array that a `CellArray` names. Directions may be two, if no array has that whole name."""
        if len(alike := [name] if name in self._components else spellings(name, self._components)) != 1:
            if self._as_directions and not alike and len(name.split()) == 2:
                along, sheet = map(self.named, name.split())
                if along.shape != sheet.shape or along.ndim != 1:
                    raise InputError(f"'{name}' are not two vectors of one size. Name the fibres, then the sheets")
                return np.stack([along, sheet])
            known = ", ".join(self._components) or "none"
            raise InputError(
                f"{self._facts.source} has no cell array '{name}', and no point array. Its arrays: {known}. "
                "DATA name file adds one from a file"
            )
        return self._whole(alike[0])

    def expanded(self, formula: np.ndarray, known: Collection[str]) -> np.ndarray:
        """The formulas with arrays for their deferred names. One may become a vector or a tensor.

        `known` are the other names, for the message.
        """
        if not any(map(deferred_words, formula.flat)):
            return formula
        entries = [self._expanded(entry, known) for entry in formula.flat]
        if len({entry.shape for entry in entries}) > 1:
            raise InputError("some entries are vectors or tensors, and others are not. Name components, as f_x or d_xy")
        return np.stack(entries).reshape(formula.shape + entries[0].shape)

    def _expanded(self, root: Expression, known: Collection[str]) -> np.ndarray:
        found: dict[Expression, np.ndarray] = {}
        for node in postorder([root]):
            if not deferred_words(node):
                found[node] = formula_array(node)
            elif node.operation != "variable":
                found[node] = _applied(node.operation, [found[argument] for argument in node.arguments])
            elif array := find_array(word := node.value.removeprefix(DEFERRED), self._components):
                found[node] = (
                    self._whole(array[0]) if array[1] is None else formula_array(self._entry(array[0], array[1]))
                )
            else:
                raise InputError(unknown_name(word, [*known, *map(array_word, self._components)]))
        return found[root]

    def _whole(self, name: str) -> np.ndarray:
        """On a 2D mesh a tensor loses its last row and column, and a vector its last entry if that is 0."""
        array, d = self._facts.arrays[name], self._facts.dimension
        if array.components in TENSOR_PLACES:
            places = np.array(TENSOR_PLACES[array.components])[:d, :d]
        else:
            count = d if array.is_planar and not self._as_directions else array.components
            places = np.arange(count) if count > 1 else np.array(0)
        return formula_array([self._entry(name, k) for k in places.ravel().tolist()]).reshape(places.shape)

    def _entry(self, name: str, component: int) -> Expression:
        array, corner = self._facts.arrays[name], self._facts.bounds[0]
        carried = name + DIRECTION * (self._as_directions and array.has_direction)
        if not array.is_linear:
            return array_variable(carried, component)
        first = component * (1 + len(corner))
        value = array_variable(carried, first)
        for axis, start in enumerate(corner):
            value += array_variable(carried, first + 1 + axis) * (variable(AXES[axis]) - start)
        # Round-off must not take a value of 0 below it.
        return apply("max", value, 0.0) if array.components == 1 and array.is_never_negative else value

    def require_values(self, field: Field) -> None:
        """Refuse a field that uses an array in a material where that has gaps."""
        for tag, formula in field.formulas.items():
            for name in arrays_in(formula.flat):
                if gap := self._facts.arrays[name].gaps.get(tag):
                    raise InputError(
                        f"{field.origins[tag]}: the array '{name}' has no finite value in {gap[0]:,} cells of material "
                        f"{tag}, the first near {position(gap[1])}: it holds NaN there, or its image does not reach so "
                        "far. Fill the gaps, or give that material a value without the array"
                    )


def arrays_in(expressions: Iterable[Expression]) -> list[str]:
    """The names of the arrays that they use, sorted."""
    used = {array_column(name)[0].removesuffix(DIRECTION) for entry in expressions for name in entry.variables}
    return sorted(used - {""})


def _applied(operation: str, operands: list[np.ndarray]) -> np.ndarray:
    """An operation that a vector or a tensor may take part in. Beside a tensor, a scalar a stands for a I."""
    shape = max((operand.shape for operand in operands), key=len)
    if shape:
        added = {"+": (0, 1), "-": (0, 1), "where": (1, 2)}.get(operation, ())
        scaled = {"*": (int(operands[0].shape == ()),), "/": (0,)}.get(operation, ())
        for place, operand in enumerate(operands):
            if place in added and not operand.shape and (len(shape) == 2 or operand.item() is ZERO):
                operands[place] = operand = formula_array(
                    operand.item() * np.eye(shape[0], dtype=object)[(0,) * (len(shape) == 1)]
                )
            if operand.shape != (shape if place in (*added, *scaled) else ()):
                raise InputError(
                    "an array of vectors or tensors can only be scaled, added to its like, or chosen by where(). "
                    "For more, name its components, as f_x or d_xy"
                )
    entries = zip(*(np.broadcast_to(operand, shape).flat for operand in operands))
    return formula_array([apply(operation, *arguments) for arguments in entries]).reshape(shape)


def array_words(data: Any) -> Iterator[str]:
    """The words in a problem's data that may name arrays."""
    if isinstance(data, CellArray):
        yield from map(array_word, [data.name, *data.name.split()])
    elif isinstance(data, str | Expression):
        yield from words(data) if isinstance(data, str) else deferred_words(data)
    else:
        data = vars(data) if is_dataclass(data) and not isinstance(data, type) else data
        inner = data.values() if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else ()
        for item in inner:
            yield from array_words(item.value if isinstance(item, Labelled) else item)
