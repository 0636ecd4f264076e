"""Which sides of a mesh are periodic: those that its file pairs or the user names, unless they have conditions."""

from collections.abc import Collection
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.cells import listed_cells, position
from polydg_mpi.mesh.faces import BOUNDARY, facet_nodes
from polydg_mpi.mesh.held_faces import facets_with
from polydg_mpi.mesh.kinds import find_rows, row_ids
from polydg_mpi.mesh.model import AnyMesh, M, Mesh, Tag, VoxelMesh
from polydg_mpi.mesh.periodic import COPIES, join_periodic, periodic_order
from polydg_mpi.mesh.tiling import Tiling
from polydg_mpi.monitor import Monitor

_AXES = "xyz"
_TOO_COARSE = "is too coarse to be periodic: its cells reach from one side to the other. Add REFINE 1"


def periodic_along(mesh: M, *axes: str) -> M:
    """A copy in which the two ends of the mesh are joined along each of these axes, "x", "y" or "z".

    They take the place of any pairs of its file. For an image, each stands for the nearest axis of its grid.
    """
    known = list(_AXES[: mesh.dimension])
    if not axes or any(str(axis).lower() not in known for axis in axes):
        raise InputError(f"the periodic axes are '{' '.join(map(str, axes))}'. Name some of {', '.join(known)}")
    numbers = sorted({known.index(axis.lower()) for axis in axes})
    joined: Any
    if isinstance(mesh, VoxelMesh):
        joined = mesh.with_labels(periodic_axes=tuple(_nearest_axes(mesh.boxes.grid.edges)[k] for k in numbers))
    else:
        assert isinstance(mesh, Mesh)
        cells = replace(listed_cells(mesh), periodic=tuple(matching_ends(mesh, axis) for axis in numbers))
        order, new_nodes = periodic_order(len(cells.points), cells.periodic)
        file_nodes = new_nodes if mesh.file_nodes is None else np.append(new_nodes, -1)[mesh.file_nodes]
        joined = cells.renumbered(order, new_nodes).to_mesh()
        joined = joined.with_labels(periodic_axes=tuple(numbers), scale=mesh.scale, file_nodes=file_nodes)
    sides = periodic_facets(joined)
    for place, axis in enumerate(numbers):
        if (
            len(sides) < len(numbers)
            or sides[place].size == 0
            or (isinstance(mesh, Mesh) and not _fill_ends(joined, axis, sides[place]))
        ):
            raise InputError(
                f"the faces at the two ends of {mesh.source} along {_AXES[axis]} do not match. Mesh them alike, "
                "as with Gmsh's Periodic Surface"
            )
    return joined


def _nearest_axes(edges: Floats) -> tuple[int, ...]:
    """For each axis of space, a different one of the grid with these (grid axis, axis) edges."""
    cosines = np.abs(edges / np.linalg.norm(edges, axis=1)[:, None])
    return max(permutations(range(len(edges))), key=lambda rows: cosines[list(rows)].trace())


def matching_ends(mesh: Mesh, axis: int) -> Ints:
    """(pair, 2) the nodes at the upper end along an axis, and those that lie across from them at the lower end."""
    from scipy.spatial import cKDTree

    low, high = (np.flatnonzero(is_there) for is_there in _at_ends(mesh, axis))
    across = np.delete(mesh.points, axis, axis=1)
    distances, nearest = cKDTree(across[low]).query(across[high])
    return np.column_stack([high, low[nearest]])[distances <= _reach(mesh)]


def _reach(mesh: Mesh) -> float:
    return 1e-6 * np.ptp(mesh.bounds, axis=0).max()


def _at_ends(mesh: Mesh, axis: int) -> Ints:
    """(end, node) whether it lies there."""
    return np.abs(mesh.points[:, axis] - mesh.bounds[:, axis, None]) <= _reach(mesh)


def _fill_ends(mesh: Mesh, axis: int, facets: Ints) -> bool:
    """Whether these are all the facets at the two ends."""
    nodes = facet_nodes(mesh.simplices, np.flatnonzero(mesh.twins.ravel() == BOUNDARY))
    return bool(_at_ends(mesh, axis)[:, nodes].all(axis=2).sum() == facets.size)


def untagged_matches(mesh: Mesh) -> list[str]:
    """The axes along which the mesh's two ends match, and have no tags."""
    found, tagged = [], mesh.tagged_numbers()
    for axis in range(mesh.dimension):
        facets = _side_pairs(mesh, matching_ends(mesh, axis))
        found += [_AXES[axis]] * bool(
            facets.size and not np.isin(facets, tagged).any() and _fill_ends(mesh, axis, facets)
        )
    return found


def _side_pairs(mesh: Mesh, pairs: Ints) -> Ints:
    """(2, facet) the boundary facets that these (pair, 2) nodes match."""
    outer, match = np.flatnonzero(mesh.twins.ravel() == BOUNDARY), np.full(len(mesh.points), -1)
    match[pairs[:, 0]] = pairs[:, 1]
    nodes = facet_nodes(mesh.simplices, outer)
    near = np.flatnonzero((match[nodes] >= 0).all(axis=1))
    found = find_rows(np.sort(match[nodes[near]], axis=1), nodes)
    return outer[np.array([near[found >= 0], found[found >= 0]])]


def periodic_facets(mesh: AnyMesh) -> list[Ints]:
    """For each two periodic sides, their (2, facet) facets."""
    if isinstance(mesh, Mesh):
        return [_side_pairs(mesh, pairs) for pairs in mesh.periodic]
    twins = joined_tiling(mesh)[1].ravel()
    facets = np.flatnonzero(twins != mesh.twins.ravel())
    uppers = (facets[facets % mesh.tiling.sides == 2 * axis + 1] for axis in mesh.periodic_axes)
    return [np.array([upper, twins[upper]]) for upper in uppers]


def with_free_sides_joined(mesh: AnyMesh, conditions: Collection[Tag], monitor: Monitor) -> AnyMesh:
    """The mesh with those of its periodic sides alone that none of these tags lies on.

    "all" lies on those that the file pairs, but not on those that the user has named.
    """
    sides, named = periodic_facets(mesh), facets_with(mesh, conditions)
    has_all = not mesh.periodic_axes and any(str(tag).lower() == "all" for tag in conditions)
    is_free = [not has_all and not np.isin(facets, named).any() for facets in sides]
    if taken := sum(facets.size for facets, free in zip(sides, is_free) if not free):
        remedy = "name the other sides in place of `all`, or add PERIODIC and the axes" if has_all else "remove it"
        monitor.notice(
            f"{mesh.source}: {taken:,} periodic faces have a boundary condition, so they are not joined. "
            f"To make them periodic, {remedy}"
        )
    kept = [place for place, facets in enumerate(sides) if is_free[place] and facets.size]
    for facets in (sides[place] for place in kept):
        periods = np.diff([mesh.tiling.facets(side).corners.mean(axis=2) for side in facets[::-1]], axis=0)[0]
        if np.ptp(periods, axis=1).max() > 1e-5 * np.abs(periods).max() or _are_turned(mesh.tiling, facets):
            raise InputError(
                f"{mesh.source}: its periodic sides are turned against each other, and only sides that are moved along "
                "a line can be joined. Give them a boundary condition, or mesh the whole body"
            )
        period = np.where(abs(periods[:, 0]) < 1e-9 * abs(periods).max(), 0, periods[:, 0])
        monitor.info(f"{facets.shape[1]:,} pairs of faces are periodic, with the period {position(period)}")
    if not isinstance(mesh, Mesh):
        return mesh.with_labels(periodic_axes=tuple(mesh.periodic_axes[place] for place in kept))
    if not kept:
        return mesh.with_labels(periodic=(), periodic_axes=())
    order, numbers = periodic_order(len(mesh.points), [mesh.periodic[place] for place in kept])
    return replace(
        mesh,
        points=mesh.points[order],
        simplices=numbers[mesh.simplices],
        tagged_facets=numbers[mesh.tagged_facets],
        point_data={name: values[order] for name, values in mesh.point_data.items()},
        periodic=tuple(numbers[mesh.periodic[place]] for place in kept),
        blocks=None,
        file_nodes=None,
    )


def _are_turned(tiling: Tiling, facets: Ints) -> bool:
    return bool(np.abs(sum(tiling.facets(side).normals for side in facets)).max() > 1e-3)


def joined_tiling(mesh: AnyMesh) -> tuple[Tiling, Ints]:
    """The mesh's tiling with its periodic sides joined, and its (tile, side) twins."""
    if not mesh.is_periodic:
        return mesh.tiling, mesh.twins
    if isinstance(mesh, VoxelMesh):
        ends = mesh.boxes.extents(np.array([0, mesh.n_cells]), np.eye(mesh.dimension))[:, 0].astype(np.int64)
        grid = replace(mesh.boxes.grid, ends=ends * np.isin(range(mesh.dimension), mesh.periodic_axes))
        boxes = Boxes(grid, mesh.boxes.places)
        return boxes, boxes.links().twins
    assert isinstance(mesh, Mesh)
    twins, ids = mesh.twins.copy(), mesh.tiling.node_ids
    # Refinement tells edges apart by one end and the class of the other.
    near = ids[mesh.simplices[(ids[mesh.simplices] % COPIES > 0).sum(axis=1) > 1]]
    edges = np.column_stack([near.repeat(near.shape[1], axis=1).ravel(), np.tile(near, near.shape[1]).ravel()])
    edges = edges[(edges % COPIES > 0).all(axis=1) & (edges[:, 0] // COPIES <= edges[:, 1] // COPIES)]
    are_distinct = row_ids(edges).max(initial=0) == row_ids(edges // [1, COPIES]).max(initial=0)
    if not (are_distinct and join_periodic(mesh.tiling, twins, np.unique(np.hstack(periodic_facets(mesh))))):
        raise InputError(f"{mesh.source} {_TOO_COARSE}")
    return mesh.tiling, twins


def within_periods(mesh: AnyMesh, monitor: Monitor) -> AnyMesh:
    """The mesh with each element cut in two that would be its own neighbour across a periodic side."""
    before, centroids = mesh.n_elements, mesh.centroids[:, : mesh.dimension]
    for facets in periodic_facets(mesh):
        cells = mesh.cell_of[facets // mesh.tiling.sides]
        if (spanning := mesh.elements[cells[0]] == mesh.elements[cells[1]]).any():
            middles, heights = np.full(mesh.n_elements, np.inf), centroids @ mesh.tiling.periods(facets[:, :1])[:, 0]
            middles[mesh.elements[cells[0, spanning]]] = heights[cells[:, spanning]].mean(axis=0)
            halves = 2 * mesh.elements + (heights > middles[mesh.elements])
            mesh = mesh.with_labels(elements=np.unique(halves, return_inverse=True)[1].astype(np.int32))
        if (mesh.elements[cells[0]] == mesh.elements[cells[1]]).any():
            raise InputError(f"{mesh.source} {_TOO_COARSE}")
    if added := mesh.n_elements - before:
        monitor.notice(
            f"{mesh.source}: elements that reach from one periodic side to the other are halved, which adds {added:,}"
        )
    return mesh
