"""Where a problem's conditions decide what is joined: periodic sides, and faces inside that hold a value."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.faces import BOUNDARY, facet_nodes
from polydg_mpi.mesh.graph_kernels import cell_links, components
from polydg_mpi.mesh.kinds import find_rows, row_ids
from polydg_mpi.mesh.model import AnyMesh, Mesh, Tag
from polydg_mpi.mesh.periodic import COPIES, join_periodic, periodic_order
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings

_TOO_COARSE = "is too coarse to be periodic: its cells reach from one side to the other. Add REFINE 1"


def facets_with(mesh: AnyMesh, tags: Collection[Tag]) -> Ints:
    """The facets that have any of these numbers or names, from one side."""
    numbers = [tag for tag in tags if not isinstance(tag, str)]
    numbers += [mesh.boundary_names[name] for tag in tags for name in spellings(tag, mesh.boundary_names)]
    if not (wanted := np.isin(mesh.facet_tags, numbers)).any():
        return np.zeros(0, np.int64)
    facets = mesh.tagged_numbers()[wanted]
    return facets[facets >= 0]


def _side_pairs(mesh: Mesh, pairs: Ints) -> Ints:
    """(2, facet) the boundary facets that these (pair, 2) nodes match."""
    outer, match = np.flatnonzero(mesh.twins.ravel() == BOUNDARY), np.full(len(mesh.points), -1)
    match[pairs[:, 0]] = pairs[:, 1]
    nodes = facet_nodes(mesh.simplices, outer)
    near = np.flatnonzero((match[nodes] >= 0).all(axis=1))
    found = find_rows(np.sort(match[nodes[near]], axis=1), nodes)
    return outer[np.array([near[found >= 0], found[found >= 0]])]


def with_free_sides_joined(mesh: Mesh, conditions: Collection[Tag], monitor: Monitor) -> Mesh:
    """The mesh with those of its periodic sides alone that none of these tags lies on."""
    sides = [_side_pairs(mesh, pairs) for pairs in mesh.periodic]
    named, has_all = facets_with(mesh, conditions), any(str(tag).lower() == "all" for tag in conditions)
    is_free = [not has_all and not np.isin(facets, named).any() for facets in sides]
    if taken := sum(facets.size for facets, free in zip(sides, is_free) if not free):
        remedy = "name the other sides in place of `all`" if has_all else "remove their conditions"
        monitor.notice(
            f"{mesh.source}: {taken:,} periodic faces have a boundary condition, so they are not joined. "
            f"To make them periodic, {remedy}"
        )
    kept = [(pairs, facets) for pairs, facets, free in zip(mesh.periodic, sides, is_free) if free and facets.size]
    for pairs, facets in kept:
        shifts = mesh.points[pairs[:, 0]] - mesh.points[pairs[:, 1]]
        if np.ptp(shifts, axis=0).max() > 1e-6 * np.abs(shifts).max():
            raise InputError(
                f"{mesh.source}: its periodic sides are turned against each other, and only sides that are moved along "
                "a line can be joined. Give them a boundary condition, or mesh the whole body"
            )
        period = ", ".join(
            f"{length:.6g}" for length in np.where(abs(shifts[0]) < 1e-9 * abs(shifts).max(), 0, shifts[0])
        )
        monitor.info(f"{facets.shape[1]:,} pairs of faces are periodic, with the period [{period}]")
    if not kept:
        return mesh.with_labels(periodic=())
    order, numbers = periodic_order(len(mesh.points), [pairs for pairs, _ in kept])
    return replace(
        mesh,
        points=mesh.points[order],
        simplices=numbers[mesh.simplices],
        tagged_facets=numbers[mesh.tagged_facets],
        point_data={name: values[order] for name, values in mesh.point_data.items()},
        periodic=tuple(numbers[pairs] for pairs, _ in kept),
        blocks=None,
        file_nodes=None,
    )


def periodic_twins(mesh: Mesh) -> Ints:
    """(simplex, side) the mesh's twins, and those across its periodic sides."""
    twins, ids = mesh.twins.copy(), mesh.tiling.node_ids
    facets = np.unique(np.concatenate([_side_pairs(mesh, pairs) for pairs in mesh.periodic], axis=None))
    # Refinement tells edges apart by one end and the class of the other.
    near = ids[mesh.simplices[(ids[mesh.simplices] % COPIES > 0).sum(axis=1) > 1]]
    edges = np.column_stack([near.repeat(near.shape[1], axis=1).ravel(), np.tile(near, near.shape[1]).ravel()])
    edges = edges[(edges % COPIES > 0).all(axis=1)]
    edges = edges[edges[:, 0] // COPIES <= edges[:, 1] // COPIES]
    are_distinct = row_ids(edges).max(initial=0) == row_ids(edges // [1, COPIES]).max(initial=0)
    if not (are_distinct and join_periodic(mesh.tiling, twins, facets)):
        raise InputError(f"{mesh.source} {_TOO_COARSE}")
    return twins


def within_periods(mesh: Mesh, monitor: Monitor) -> Mesh:
    """The mesh with each element cut in two that would be its own neighbour across a periodic side."""
    before, centroids = mesh.n_elements, mesh.centroids[:, : mesh.dimension]
    for pairs in mesh.periodic:
        cells = mesh.cell_of[_side_pairs(mesh, pairs) // mesh.tiling.sides]
        ends = mesh.points[pairs[0]]
        if (spanning := mesh.elements[cells[0]] == mesh.elements[cells[1]]).any():
            middles = np.full(mesh.n_elements, np.inf)
            heights = centroids @ (ends[0] - ends[1])
            middles[mesh.elements[cells[0, spanning]]] = heights[cells[:, spanning]].mean(axis=0)
            halves = 2 * mesh.elements + (heights > middles[mesh.elements])
            mesh = mesh.with_labels(elements=np.unique(halves, return_inverse=True)[1].astype(np.int32))
        if (mesh.elements[cells[0]] == mesh.elements[cells[1]]).any():
            raise InputError(f"{mesh.source} {_TOO_COARSE}")
    if added := mesh.n_elements - before:
        monitor.notice(f"{mesh.source}: {added:,} elements reach from one periodic side to the other, and are halved")
    return mesh


def cut_twins(mesh: AnyMesh, facets: Ints) -> Ints:
    """(tile, side) the mesh's twins, with these facets as boundary from both sides."""
    if len(facets := facets[mesh.twins.ravel()[facets] >= 0]) == 0:
        return mesh.twins
    twins = mesh.twins.copy()
    twins.flat[np.append(facets, twins.flat[facets])] = BOUNDARY
    return twins


def ending_at(mesh: AnyMesh, twins: Ints, monitor: Monitor) -> AnyMesh:
    """The mesh with its elements cut into the pieces that these (tile, side) twins leave of them."""
    starts, neighbours = cell_links(twins, mesh.cell_of, mesh.elements.astype(np.int64))
    elements = components(starts, neighbours, mesh.elements.astype(np.int32))
    if (added := int(elements.max()) + 1 - mesh.n_elements) == 0:
        return mesh
    monitor.notice(f"{mesh.source}: its elements are cut at the faces inside that hold a value, which adds {added:,}")
    return mesh.with_labels(elements=elements)
