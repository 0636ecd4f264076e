"""Tags for the cells or boundary faces that meet a condition."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh, position
from polydg_mpi.mesh.contacts import boundary_faces
from polydg_mpi.mesh.kinds import find_rows
from polydg_mpi.mesh.model import AnyMesh, M, Mesh, Tag
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings

Condition = Callable[[Floats, Ints], Bools]
"""(axis, item) centroids and (item,) materials → (item,) whether each is selected."""


def tag_cells(mesh: M, tag: Tag, inside: Condition) -> M:
    """Give a material to the cells whose centroid meets the condition. `tag` is a number, or a new or known name."""
    centroids = (
        _centroids(mesh.points, mesh.simplices, mesh.volumes, mesh.cell_of)
        if isinstance(mesh, Mesh)
        else mesh.centroids.T[: mesh.dimension]
    )
    chosen = _select(mesh, inside, centroids, mesh.materials, f"cell for the region {tag}")
    groups = dict(mesh.material_groups)
    key = _spelling(tag, groups)
    own = groups.get(key, () if isinstance(key, str) else (key,))
    number = own[0] if len(own) == 1 else None
    # A material that overlapping groups share would put the cells in those groups too.
    if number is None or any(number in group and len(group) > 1 for group in groups.values()):
        taken = [int(mesh.materials.max()), *(k for k in groups if isinstance(k, int)), *sum(groups.values(), ())]
        number = max(*taken, 0) + 1
        aliases = [name for name, group in groups.items() if group == own]
        groups |= dict.fromkeys([key, *aliases], (*own, number))
    materials = np.where(chosen, number, mesh.materials.astype(np.int64))
    return mesh.with_labels(materials=materials, material_groups=groups)


def tag_faces(mesh: M, tag: Tag, inside: Condition) -> M:
    """Give a tag, in place of their old ones, to the boundary faces whose centroid meets the condition."""
    numbers, facets, face_of = boundary_faces(mesh)
    materials = np.empty(face_of.max() + 1, mesh.materials.dtype)
    materials[face_of] = mesh.materials[mesh.cell_of[numbers // mesh.tiling.sides]]
    if isinstance(mesh, Mesh):
        centroids = _centroids(mesh.points, facets, mesh.tiling.facet_measures(numbers), face_of)
    else:
        centroids = mesh.tiling.facets(numbers).corners[:, :, [0, -1]].mean(axis=2)
    is_chosen = _select(mesh, inside, centroids, materials, f"boundary face for the tag {tag}")[face_of]
    names, key = dict(mesh.boundary_names), _spelling(tag, mesh.boundary_names)
    number = names.setdefault(key, _spare_face_tag(mesh)) if isinstance(key, str) else key
    kept = ~np.isin(mesh.tagged_numbers(), numbers[is_chosen])
    return mesh.with_labels(
        tagged_facets=np.concatenate([mesh.tagged_facets[kept], facets[is_chosen]]),
        facet_tags=np.concatenate([mesh.facet_tags[kept], np.full(is_chosen.sum(), number)]),
        boundary_names=names,
    )


def tag_listed_faces(mesh: M, listed: CellMesh, monitor: Monitor) -> M:
    """Add the tags of the faces that another file lists on the same nodes. Its faces lose their old tags."""
    from scipy.spatial import cKDTree

    assert isinstance(mesh, Mesh)
    used = np.unique(np.concatenate([faces.nodes for faces in listed.faces], axis=None))
    distances, nearest = cKDTree(mesh.points).query(listed.points[used, : mesh.dimension] * mesh.scale)
    if (far := distances > 1e-6 * np.ptp(mesh.bounds, axis=0).max()).any():
        raise InputError(
            f"{listed.source}: {far.sum():,} of its faces' nodes are no nodes of {mesh.source}, the first at "
            f"{position(listed.points[used[far][0]])}. Export both files from the same mesh"
        )
    nodes = np.full(len(listed.points), -1, np.int32)
    nodes[used] = nearest
    moved = replace(listed, points=mesh.points, faces=tuple(f._replace(nodes=nodes[f.nodes]) for f in listed.faces))
    facets, tags = moved.tagged_facets()
    if (stray := mesh.with_labels(tagged_facets=facets, facet_tags=tags).tagged_numbers() < 0).any():
        raise InputError(
            f"{listed.source}: {stray.sum():,} of its faces are no side of any cell of {mesh.source}. Export both "
            "files from the same mesh"
        )
    kept = find_rows(mesh.tagged_facets, facets) < 0
    monitor.info(f"{listed.source} gives the face tags {', '.join(map(str, np.unique(tags)[:20]))}")
    return mesh.with_labels(
        tagged_facets=np.concatenate([mesh.tagged_facets[kept], facets]),
        facet_tags=np.concatenate([mesh.facet_tags[kept], tags]),
        boundary_names=mesh.boundary_names | listed.boundary_names,
    )


def tag_node_sets(mesh: Mesh, sets: dict[str, tuple[int, Ints]], monitor: Monitor) -> Mesh:
    """Add a named tag for the boundary faces within each set: name → (a tag to take if free, (member,) nodes)."""
    _, facets, face_of = boundary_faces(mesh)
    unused = []
    for name, (tag, nodes) in sets.items():
        member = np.zeros(len(mesh.points), bool)
        member[nodes] = True
        chosen = facets[(np.bincount(face_of, ~member[facets].all(axis=1)) == 0)[face_of]]
        if len(chosen) == 0:
            unused.append(name)
        elif name not in mesh.boundary_names:
            tag = _spare_face_tag(mesh) if tag <= 0 or tag in mesh.facet_tags else tag
            mesh = mesh.with_labels(
                tagged_facets=np.concatenate([mesh.tagged_facets, chosen]),
                facet_tags=np.concatenate([mesh.facet_tags, np.full(len(chosen), tag)]),
                boundary_names=mesh.boundary_names | {name: tag},
            )
    if unused:
        monitor.notice(
            f"{mesh.source}: these node sets hold no whole boundary face, and are not used: {', '.join(unused)}"
        )
    return mesh


def _spare_face_tag(mesh: AnyMesh) -> int:
    return max([int(mesh.facet_tags.max(initial=0)), *mesh.boundary_names.values()]) + 1


def _spelling(tag: Tag, known: dict) -> Tag:
    """The known name that differs from `tag` in letter case at most, else `tag`."""
    if not isinstance(tag, str):
        return int(tag)
    if tag in known:
        return tag
    if tag.lower() == "all":
        raise InputError("'all' stands for every tag, so it cannot be given as one. Choose a number or another name")
    return next((name for name in spellings(tag, known) if isinstance(name, str)), tag)


def _centroids(points: Floats, simplices: Ints, measures: Floats, owners: Ints) -> Floats:
    """(axis, owner) centroids of groups of (simplex, corner) simplices."""
    # Offsets from one of the group's nodes keep the coordinate of an axis-parallel face exact, for tests like x == 1.
    anchors = np.empty(owners.max() + 1, np.int64)
    anchors[owners] = simplices[:, 0]
    weights = measures / np.bincount(owners, measures)[owners]
    return np.array(
        [
            axis[anchors] + np.bincount(owners, weights * (axis[simplices] - axis[anchors[owners], None]).mean(axis=1))
            for axis in np.ascontiguousarray(points.T)
        ]
    )


def _select(mesh: AnyMesh, inside: Condition, centroids: Floats, materials: Ints, what: str) -> Bools:
    chosen = np.broadcast_to(np.asarray(inside(centroids, materials), bool), materials.shape)
    if not chosen.any():
        raise InputError(
            f"the condition selects no {what}: in {mesh.source} their centroids lie between "
            f"{position(centroids.min(axis=1))} and {position(centroids.max(axis=1))}. Widen the condition"
        )
    return chosen
