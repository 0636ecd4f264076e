"""Leaving cells out of a mesh, and telling of the pieces that a mesh is in."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from polydg_mpi.arrays import Bools, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import position
from polydg_mpi.mesh.faces import connected_pieces, facet_nodes
from polydg_mpi.mesh.model import AnyMesh, M, Mesh, Tag, VoxelMesh
from polydg_mpi.mesh.periodic import renumbered_pairs
from polydg_mpi.mesh.periodic_sides import periodic_along, periodic_facets
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings

ISLANDS = "islands"
BARE = "bare"


def drop_cells(mesh: M, *tags: Tag) -> M:
    """The mesh without the cells of these materials. "islands" then also takes all pieces but the largest.

    The faces that this lays bare get the name "bare", and one for the material that they faced, such as "bare_3".
    """
    return without_cells(mesh, tags, ())


def without_cells(mesh: M, tags: Sequence[Tag], axes: Sequence[str]) -> M:
    """As `drop_cells`, for a mesh that is yet to be made periodic along these axes, which may join its pieces."""
    known: dict[Tag, tuple[int, ...]] = {
        tag: (tag,) for tag in np.unique(mesh.materials).tolist()
    } | mesh.material_groups
    of_islands = [tag for tag in tags if str(tag).lower() == ISLANDS and not spellings(tag, known)]
    dropped: dict[Tag, Bools] = {}
    for tag in (tag for tag in tags if tag not in of_islands):
        if len(alike := [tag] if tag in known else spellings(tag, known)) != 1:
            listed = ", ".join(map(str, list(known)[:40]))
            raise InputError(f"{mesh.source} has no material tag {tag}. Name some of {listed}, or {ISLANDS}")
        dropped[alike[0]] = np.isin(mesh.materials, known[alike[0]])
    if dropped:
        if not (kept := ~np.any(list(dropped.values()), axis=0)).any():
            raise InputError(f"no cell of {mesh.source} would be left. Keep a material")
        mesh = _with_cells(_with_bare_faces(mesh, kept, dropped), kept)
    if of_islands:
        joined = mesh
        with suppress(InputError):  # there are no axes, or an island stands in the way at the ends
            joined = periodic_along(mesh, *axes)
        pieces, largest = _pieces(joined)
        mesh = _with_cells(mesh, pieces == largest)
    return mesh


def _with_bare_faces(mesh: M, kept: Bools, dropped: dict[Tag, Bools]) -> M:
    """With tags on the facets between the (cell,) kept and each of the dropped. They are below all tags in use."""
    sides, names = mesh.tiling.sides, dict(mesh.boundary_names)
    facets = np.flatnonzero(kept[mesh.cell_of, None] & (mesh.twins >= 0) & ~kept[mesh.cell_of[mesh.twins // sides]])
    faced, rows, tags = mesh.cell_of[mesh.twins.ravel()[facets] // sides], [mesh.tagged_facets], [mesh.facet_tags]
    spare = min([int(mesh.facet_tags.min(initial=0)), *names.values()])
    for name, cells in {BARE: ~kept, **{f"{BARE}_{tag}": cells for tag, cells in dropped.items()}}.items():
        if len(own := facets[cells[faced]]):
            rows.append(facet_nodes(mesh.simplices, own) if isinstance(mesh, Mesh) else own)
            tags.append(np.full(len(own), names.setdefault(name, spare := spare - 1)))
    return mesh.with_labels(tagged_facets=np.concatenate(rows), facet_tags=np.concatenate(tags), boundary_names=names)


def _with_cells(mesh: M, kept: Bools) -> M:
    """The mesh of these (cell,) cells alone."""
    if kept.all():
        return mesh
    tiles, sides, new_cells = kept[mesh.cell_of], mesh.tiling.sides, (np.cumsum(kept) - 1).astype(np.int32)
    numbers = mesh.tagged_numbers()
    twins = mesh.twins.ravel()[numbers]
    is_left = (numbers >= 0) & (tiles[numbers // sides] | (twins >= 0) & tiles[twins // sides])
    changes = {
        "cell_of": new_cells[mesh.cell_of[tiles]],
        "materials": mesh.materials[kept],
        "elements": _elements_left(mesh, kept),
        "facet_tags": mesh.facet_tags[is_left],
        "cell_data": {name: values[kept] for name, values in mesh.cell_data.items()},
    }
    if isinstance(mesh, VoxelMesh):
        facets = np.cumsum(tiles)[numbers[is_left] // sides] * sides - sides + numbers[is_left] % sides
        return replace(mesh, **changes, tagged_facets=facets, boxes=mesh.boxes.take(np.flatnonzero(tiles)))
    assert isinstance(mesh, Mesh)
    used = np.zeros(len(mesh.points), bool)
    used[mesh.simplices[tiles]] = True
    new_nodes = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
    blocks = [block.select(kept[block.cells]) for block in mesh.blocks or () if kept[block.cells].any()]
    return replace(
        mesh,
        **changes,
        points=mesh.points[used],
        simplices=new_nodes[mesh.simplices[tiles]],
        tagged_facets=new_nodes[mesh.tagged_facets[is_left]],
        point_data={name: values[used] for name, values in mesh.point_data.items()},
        blocks=tuple(b._replace(nodes=new_nodes[b.nodes], cells=new_cells[b.cells]) for b in blocks) or None,
        periodic=renumbered_pairs(mesh.periodic, new_nodes),
        file_nodes=None,
    )


def _elements_left(mesh: AnyMesh, kept: Bools) -> Ints:
    """(kept cell,) elements. One that falls apart becomes several, since its polynomial would bridge the gap."""
    pieces = np.empty(mesh.n_cells, np.int64)
    pieces[mesh.cell_of] = connected_pieces(
        mesh.twins, np.where(kept, mesh.elements, -1)[mesh.cell_of].astype(np.int64)
    )
    keys = mesh.elements.astype(np.int64) * mesh.n_cells + pieces * np.isin(mesh.elements, mesh.elements[~kept])
    return np.unique(keys[kept], return_inverse=True)[1].astype(np.int32)


def _pieces(mesh: AnyMesh) -> tuple[Ints, int]:
    """The (cell,) piece of each, where faces join them, periodic ones too; and the piece of the largest volume."""
    pieces, twins = np.empty(mesh.n_cells, np.int64), mesh.twins
    if mesh.is_periodic:
        twins, facets = twins.copy(), np.hstack(periodic_facets(mesh))
        twins.flat[facets] = facets[::-1]
    pieces[mesh.cell_of] = connected_pieces(twins, np.zeros(len(twins), np.int64))
    return pieces, int(np.bincount(pieces, mesh.cell_volumes).argmax())


def report_pieces(mesh: AnyMesh, monitor: Monitor) -> None:
    """Say what becomes of islands, and of an image's voxels that touch at an edge alone."""
    (pieces, largest), cells = _pieces(mesh), "voxels" if isinstance(mesh, VoxelMesh) else "cells"
    if len(stray := np.flatnonzero(pieces != largest)):
        count, share = int(pieces.max()), mesh.cell_volumes[stray].sum() / mesh.volumes.sum()
        first = mesh.tiling.centres(np.searchsorted(mesh.cell_of, stray[:1]))[0]
        monitor.notice(
            f"{mesh.source}: {count:,} island{'s share' if count > 1 else ' shares'} no face with the largest piece "
            f"({len(stray):,} {cells}, {100 * share:.2g}% of the volume, the first near {position(first)}). "
            f"Islands are kept, and each is solved on its own. DROP {ISLANDS} leaves them out"
        )
    if isinstance(mesh, VoxelMesh) and (count := _edge_contacts(mesh)):
        monitor.notice(
            f"{mesh.source}: in {count:,} place{'s' * (count > 1)}, two voxels touch only at "
            f"{'an edge' if mesh.dimension == 3 else 'a corner'}. Nothing passes there, since only faces join voxels"
        )


def _edge_contacts(mesh: VoxelMesh) -> int:
    filled, count = np.zeros(mesh.boxes.grid.shape, bool), 0
    filled.flat[mesh.boxes.voxels(slice(None))] = True
    for axes in combinations(range(mesh.dimension), 2):
        plane = np.moveaxis(filled, axes, (0, 1))
        first, right, above, last = plane[:-1, :-1], plane[1:, :-1], plane[:-1, 1:], plane[1:, 1:]
        count += int(np.count_nonzero((first == last) & (right == above) & (first != right)))
    return count
