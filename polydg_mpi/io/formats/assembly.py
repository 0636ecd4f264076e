"""From a file's listing to cells: the records of the highest dimension, and the tagged ones just below it."""

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets
from polydg_mpi.io.formats import periodic
from polydg_mpi.io.formats.labels import drop_empty_names, materials_of, parse_names, take_elements, take_tags
from polydg_mpi.io.formats.listing import UNTAGGED, Listing, dimension_of
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.kinds import AnyBlock, Polyhedra, TaggedFaces, join_blocks


class NodeIndex:
    """Finds nodes by the numbers that the file gives them."""

    def __init__(self, listing: Listing) -> None:
        ids, self.count = listing.node_ids, len(listing.points)
        self.first = ids if isinstance(ids, int) else int(ids[0])
        self.order: Ints | None = None
        if not isinstance(ids, int) and (np.diff(ids) != 1).any():
            self.order = np.argsort(ids)
            self.ids = ids[self.order]
            if (repeated := self.ids[1:][np.diff(self.ids) == 0]).size:
                raise listing.error(f"node {repeated[0]} is defined twice. Give each node a number of its own")

    def __call__(self, ids: Ints) -> Ints:
        """int32 places of the same shape, with -1 for unknown nodes."""
        if self.order is None:
            if ids.size and self.first <= int(ids.min()) and int(ids.max()) < min(self.first + self.count, 2**31):
                return np.subtract(ids, self.first, dtype=np.int32, casting="unsafe")
            places = ids.astype(np.int64) - self.first
            return np.where((places >= 0) & (places < self.count), places, -1).astype(np.int32)
        low, high = int(self.ids[0]) - 1, int(self.ids[-1]) + 1
        if high - low < 8 * self.count:
            table = np.full(high - low + 1, -1, np.int32)
            table[self.ids - low] = self.order
            return table.take(ids.astype(np.int64, copy=False) - low, mode="clip")
        places = np.minimum(np.searchsorted(self.ids, ids), self.count - 1)
        return np.where(self.ids[places] == ids, self.order[places], -1).astype(np.int32)


def assemble(listing: Listing, tag_field: str | None = None) -> CellMesh:
    """Cells on all the file's nodes. What is assumed or left out is added to the listing's notices."""
    dimension = listing.dimension
    if dimension < 2 or len(listing.points) == 0:
        raise listing.error(
            "there are no 2D or 3D cells, or no nodes. Mesh the domain first; in Gmsh, put it in a physical group too"
        )
    index = NodeIndex(listing)
    blocks = join_blocks([_indexed(listing, b, index) for b in listing.blocks if dimension_of(b) == dimension])
    cell_of_record = np.full(listing.count, -1, np.int32)
    for block in blocks:
        cell_of_record[block.cells] = 0
    records = np.flatnonzero(cell_of_record == 0)
    cell_of_record[records] = np.arange(len(records))
    saved, empty = listing.saved_names, drop_empty_names(listing)
    elements = take_elements(listing, records)
    tags, groups = take_tags(listing, records, tag_field)
    materials, named_groups = materials_of(listing, tags[records], cell_of_record, empty)
    faces, boundary_names = faces_of(listing, tags, index, dimension)
    groups |= named_groups
    if listing.saved_names is not None:
        groups, boundary_names = parse_names(listing)
    if listing.curved:
        listing.notices.append("cells of second or higher order are read by their corners, so their sides are straight")
    points = _coordinates(listing, blocks)
    if listing.links:
        links = [link._replace(pairs=index(link.pairs)) for link in listing.links]
        sides = periodic.from_links(listing, links, _used_nodes(len(points), blocks))
    else:
        sides = periodic.from_saved(listing, saved, points)
    return CellMesh(
        points=points,
        blocks=tuple(block._replace(cells=cell_of_record[block.cells]) for block in blocks),
        materials=materials,
        faces=faces,
        elements=elements,
        material_groups=groups,
        boundary_names=boundary_names,
        cell_data=_cell_data(listing, records),
        source=listing.source,
        numbers=listing.numbers[records],
        point_data=_point_data(listing),
        periodic=sides,
    )


def faces_of(
    listing: Listing, tags: Ints, index: NodeIndex, dimension: int
) -> tuple[tuple[TaggedFaces, ...], dict[str, int]]:
    """The faces that (record,) tags and the groups mark in a mesh of this dimension, and name → tag."""
    return _named_faces(listing, _tagged_faces(listing, tags, index, dimension), dimension)


def _cell_data(listing: Listing, records: Ints) -> dict[str, Floats]:
    for name, values in listing.arrays.items():
        if len(values) <= records[-1]:
            listing.notices.append(f"the cell array {name!r} is left out, as not all cells have it")
    return {name: values[records] for name, values in listing.arrays.items() if len(values) > records[-1]}


def _point_data(listing: Listing) -> dict[str, Floats]:
    arrays, count = {}, len(listing.points)
    for name, values in listing.point_arrays.items():
        if len(values) == count:
            arrays[name] = np.asarray(values, np.float64)
        else:
            listing.notices.append(f"{name!r} is left out: it has {len(values):,} values for {count:,} nodes")
    return arrays


def _used_nodes(count: int, blocks: tuple[AnyBlock, ...]) -> Bools:
    used = np.zeros(count, bool)
    for block in blocks:
        used[block.nodes] = True
    return used


def _indexed(listing: Listing, block: AnyBlock, index: NodeIndex) -> AnyBlock:
    nodes = index(block.nodes)
    if nodes.size and nodes.min() < 0:
        place = int(nodes.argmin())
        if isinstance(block, Polyhedra):
            row = block.face_rows[np.searchsorted(offsets(block.face_sizes), place, "right") - 1]
        else:
            row = place // nodes.shape[1]
        what = "cell" if dimension_of(block) == listing.dimension else "face"
        raise listing.error(
            f"{what} {listing.numbers[block.cells[row]]} ({block.name}) uses node {block.nodes.flat[place]}, which is "
            f"not among the {index.count} nodes, whose first is {index.first}. Check the numbering"
        )
    return block._replace(nodes=nodes)


def _tagged_faces(listing: Listing, tags: Ints, index: NodeIndex, dimension: int) -> tuple[TaggedFaces, ...]:
    faces, unused = [], 0
    for block in join_blocks([block for block in listing.blocks if dimension_of(block) < dimension]):
        row_of = np.full(listing.count, -1, np.int32)
        row_of[block.cells] = np.arange(len(block.cells))
        rows = [np.flatnonzero(tags[block.cells] != UNTAGGED)]
        row_tags = [tags[block.cells[rows[0]]]]
        for tag, records in listing.groups:
            rows.append(row_of[records][row_of[records] >= 0])
            row_tags.append(np.full(len(rows[-1]), tag))
        tagged = block.select(np.concatenate(rows))
        if dimension_of(block) < dimension - 1:
            unused += len(np.unique(tagged.cells))
        elif len(tagged.cells):
            faces.append(TaggedFaces(_indexed(listing, tagged, index).nodes, np.concatenate(row_tags)))
    if unused:
        what = "points" if dimension == 2 else "points and lines"
        listing.notices.append(f"{unused} tagged {what} are not used: conditions are set on the cells' sides")
    return tuple(faces)


def _named_faces(
    listing: Listing, faces: tuple[TaggedFaces, ...], dimension: int
) -> tuple[tuple[TaggedFaces, ...], dict[str, int]]:
    """The faces, and name → tag. Where several tags share a name, their faces get one further tag for it."""
    present = {tag for group in faces for tag in np.unique(group.tags).tolist()}
    tags_of: dict[str, list[int]] = {}
    for (own, tag), name in listing.names.items():
        if own == dimension - 1 and tag in present:
            tags_of.setdefault(name, []).append(tag)
    names = {name: tags[0] for name, tags in tags_of.items()}
    repeated = [name for name, tags in tags_of.items() if len(tags) > 1]
    for spare, name in enumerate(repeated, max(present, default=0) + 1):
        members = [nodes[np.isin(tags, tags_of[name])] for nodes, tags in faces]
        faces += tuple(TaggedFaces(nodes, np.full(len(nodes), spare)) for nodes in members if len(nodes))
        names[name] = spare
    return faces, names


def _coordinates(listing: Listing, blocks: tuple[AnyBlock, ...]) -> Floats:
    """(node, axis) coordinates, less the constant one of a plane mesh. Unused nodes may hold anything."""
    points = np.asarray(listing.points, np.float64)
    dimension, sound = listing.dimension, (np.abs(points) < 1e50).all(axis=1)
    if points.shape[1] < dimension or points.shape[1] > 3:
        raise listing.error(
            f"the cells are {dimension}D, but nodes have {points.shape[1]} coordinates. Export it again"
        )
    if sound.all() and points.shape[1] == dimension:
        return points
    used = _used_nodes(len(points), blocks)
    if (bad := np.flatnonzero(used & ~sound)).size:
        ids = listing.node_ids
        number = ids + bad[0] if isinstance(ids, int) else ids[bad[0]]
        raise listing.error(f"node {number} has the coordinates {points[bad[0]].tolist()}. Give it finite ones")
    points = np.where(sound[:, None], points, 0.0)
    if points.shape[1] == dimension:
        return points
    extents = np.ptp(points[used], axis=0)
    flat = np.flatnonzero(extents <= 1e-7 * extents.max())
    if len(flat) == 0:
        raise listing.error(
            "this is a surface in space, with no volume cells. Mesh the volume (in Gmsh, put it in a physical group "
            "too), or give a 2D mesh in the plane z = 0"
        )
    axis, level = flat[-1], points[used][0, flat[-1]]
    if axis != 2 or abs(level) > 1e-7 * extents.max():
        kept = " and ".join("xyz".replace("xyz"[axis], ""))
        listing.notices.append(f"the mesh lies in the plane {'xyz'[axis]} = {level:g}; its {kept} serve as x and y")
    return np.delete(points, axis, axis=1)
