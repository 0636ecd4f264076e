"""Arrays on a mesh's cells and nodes, and what each tile carries of them.

A cell array is constant on each tile. A point array is linear on each, and travels as its value at the mesh's lower
corner and its slopes. So it needs no nodes, and outlives any refinement.

An array may have a companion, whose name ends as below, and which users do not name.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, slices
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.model import AnyMesh, Mesh

DIRECTION = " (direction)"
"""The same vectors as directions. A fibre and its opposite are one direction, so they must not cancel in a mean."""
LINEAR = " (linear)"
"""(cell, 1 + axis) a scalar's value at the origin and its slopes, where it is known better than by its mean."""

TENSOR_PLACES = {4: [[0, 1], [2, 3]], 6: [[0, 3, 5], [3, 1, 4], [5, 4, 2]], 9: [[0, 1, 2], [3, 4, 5], [6, 7, 8]]}
"""By the count of components, which of them each entry of a tensor is. Six are xx, yy, zz, xy, yz and xz, as in VTK."""
_SUFFIXES = {count: dict(zip("xyz", range(count))) for count in (2, 3)} | {
    count: {a + b: place for a, row in zip("xyz", places) for b, place in zip("xyz", row)}
    for count, places in TENSOR_PLACES.items()
}


class ArrayFacts(NamedTuple):
    """Attributes:
    is_linear: whether it varies within tiles.
    has_direction: whether the tiles carry its DIRECTION too.
    is_planar: whether it is a vector whose third component is 0.
    is_never_negative: whether no value is below 0.
    gaps: material → how many of its cells have no finite value, and the (axis,) centre of the first.
    fingerprint: a weighted mean of each component, which changes with the values and their order.
    """

    components: int
    is_linear: bool
    has_direction: bool
    is_planar: bool
    is_never_negative: bool
    gaps: dict[int, tuple[int, Floats]]
    fingerprint: list[float]


def array_names(arrays: Collection[str]) -> list[str]:
    """Without the companions."""
    return [name for name in arrays if not name.endswith((DIRECTION, LINEAR))]


def array_word(name: str) -> str:
    """How formulas spell an array's name: in any letter case, and with _ for what no name can hold."""
    return re.sub(r"\W+", "_", name.strip()).lower()


def find_array(word: str, components: Mapping[str, int]) -> tuple[str, int | None] | None:
    """The array that a lower-case word names, and its component if it names one, as f_x, d_xy and a_0 do."""
    stem, _, suffix = word.rpartition("_")
    for wanted, part in ((word, None), (stem, suffix)):
        if len(alike := [name for name in components if array_word(name) == wanted]) > 1:
            raise InputError(f"'{wanted}' may be the array '{alike[0]}' or '{alike[1]}'. Rename one of them")
        if alike and part is None:
            return alike[0], None
        if alike and part is not None:
            count = components[alike[0]]
            suffixes = {str(k): k for k in range(count)} | _SUFFIXES.get(count, {})
            return (alike[0], suffixes[part]) if part in suffixes else None
    return None


def shadowed(word: str, name: str, winner: str) -> str:
    """The notice that a word in a formula does not mean the array of that name."""
    return f"In formulas '{word}' is {winner}, and not the array '{name}'. To use the array, give it another name"


def scaled(cell_data: dict[str, Floats], scale: float) -> dict[str, Floats]:
    """The cell arrays of a mesh whose coordinates are multiplied by this factor."""
    slopes = {name: values for name, values in cell_data.items() if name.endswith(LINEAR)}
    return cell_data | {name: np.column_stack([v[:, 0], v[:, 1:] / scale]) for name, v in slopes.items()}


def component_counts(mesh: AnyMesh) -> dict[str, int]:
    """By name, for `find_array`."""
    arrays = mesh.point_data | mesh.cell_data
    return {name: arrays[name][0].size for name in array_names(arrays)}


def cell_values(mesh: AnyMesh, name: str) -> Floats:
    """(cell, component) an array's means."""
    if name in mesh.cell_data or not isinstance(mesh, Mesh):
        return _rows(mesh, name)
    sums = _rows(mesh, name)[mesh.simplices].mean(axis=1).T * mesh.volumes
    return np.transpose([np.bincount(mesh.cell_of, column) / mesh.cell_volumes for column in sums])


def array_facts(mesh: AnyMesh) -> dict[str, ArrayFacts]:
    """By name. Where a cell array and a point array share one, the cell array holds."""
    found = {}
    for name in array_names(mesh.cell_data | mesh.point_data):
        on_nodes, values = name not in mesh.cell_data, _rows(mesh, name)
        is_finite, gaps = np.isfinite(values).all(axis=1), {}
        if not is_finite.all():
            lacking = (
                ~is_finite[mesh.simplices].all(axis=1)
                if on_nodes and isinstance(mesh, Mesh)
                else ~is_finite[mesh.cell_of]
            )
            tiles = np.flatnonzero(lacking)
            tiles = tiles[np.unique(mesh.cell_of[tiles], return_index=True)[1]]
            tags, first, counts = np.unique(mesh.materials[mesh.cell_of[tiles]], return_index=True, return_counts=True)
            gaps = dict(zip(tags.tolist(), zip(counts.tolist(), mesh.tiling.centres(tiles[first]))))
            values = values[is_finite]
        is_vector, weights = values.shape[1] in (2, 3), 2 + np.sin(np.arange(len(values)))
        found[name] = ArrayFacts(
            components=values.shape[1],
            is_linear=on_nodes or name + LINEAR in mesh.cell_data,
            has_direction=is_vector and (on_nodes or name + DIRECTION in mesh.cell_data),
            is_planar=values.shape[1] == 3 and not values[:, 2].any(),
            is_never_negative=bool((values >= 0).all()),
            gaps=gaps,
            fingerprint=(weights / weights.sum() @ values).tolist(),
        )
    return found


def _rows(mesh: AnyMesh, name: str) -> Floats:
    """(cell or node, component)."""
    values = mesh.cell_data[name] if name in mesh.cell_data else mesh.point_data[name]
    return np.asarray(values, float).reshape(len(values), -1)


def tile_arrays(mesh: AnyMesh, name: str) -> dict[str, Floats]:
    """What the tiles carry of an array and its direction: (tile, component), or (tile, component · (1 + axis))."""
    if name + LINEAR in mesh.cell_data:
        linear = _rows(mesh, name + LINEAR)[mesh.cell_of]
        linear[:, 0] += linear[:, 1:] @ mesh.bounds[0]
        return {name: linear}
    if name in mesh.cell_data:
        return {own: _rows(mesh, own)[mesh.cell_of] for own in (name, name + DIRECTION) if own in mesh.cell_data}
    assert isinstance(mesh, Mesh)
    values = _rows(mesh, name)
    found = {name: _linear(mesh, values, False)}
    if values.shape[1] in (2, 3):
        found[name + DIRECTION] = _linear(mesh, mesh.point_data.get(name + DIRECTION, values), True)
    return found


def _linear(mesh: Mesh, values: Floats, are_directions: bool) -> Floats:
    """(simplex, component · (1 + axis)) the interpolants of (node, component) values."""
    points, out = mesh.points - mesh.bounds[0], np.empty((len(mesh.simplices), values.shape[1], 1 + mesh.dimension))
    for rows in slices(len(out), 65536):
        corners, own = points[mesh.simplices[rows]], np.nan_to_num(values[mesh.simplices[rows]], posinf=0, neginf=0)
        own = aligned(own) if are_directions else own
        slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], own[:, 1:] - own[:, :1])
        out[rows, :, 0], out[rows, :, 1:] = own[:, 0] - (corners[:, :1] @ slopes)[:, 0], slopes.swapaxes(1, 2)
    return out.reshape(len(out), -1)


def aligned(vectors: Floats) -> Floats:
    """The (group, member, axis) vectors, turned round where they point away from the longest of their group."""
    longest = np.einsum("gma,gma->gm", vectors, vectors).argmax(axis=1)
    leaders = vectors[np.arange(len(vectors)), longest]
    return np.where(np.einsum("gma,ga->gm", vectors, leaders)[:, :, None] < 0, -vectors, vectors)


def with_new_nodes(point_data: dict[str, Floats], parents: Ints, weights: Floats) -> dict[str, Floats]:
    """The arrays on further nodes too, as means of their `parents`. Those and the `weights` are (node, parent)."""
    longer = {}
    for name in array_names(point_data):
        values = np.asarray(point_data[name], float)
        longer[name] = np.concatenate([values, np.einsum("np,np...->n...", weights, values[parents])])
        if values.shape[1:] in ((2,), (3,)):
            directions = point_data.get(name + DIRECTION, values)
            means = np.einsum("np,npa->na", weights, aligned(directions[parents]))
            if not np.array_equal(directions := np.vstack([directions, means]), longer[name], equal_nan=True):
                longer[name + DIRECTION] = directions
    return longer
