"""Named sets of records, and tags for the sides of cells, as Abaqus, Exodus and MFEM give them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from polydg_mpi.arrays import Ints, Ragged, offsets
from polydg_mpi.io.formats.listing import Listing, dimension_of, ring
from polydg_mpi.mesh.kinds import FACES, Block, Polyhedra, by_size, join_blocks


def record_dimensions(listing: Listing) -> Ints:
    """(record,) dimensions."""
    dimensions = np.zeros(listing.count, np.int8)
    for block in listing.blocks:
        dimensions[block.cells] = dimension_of(block)
    return dimensions


def spare_tag(listing: Listing, dimension: int) -> int:
    """One more than the highest tag of this dimension so far."""
    own = listing.tags[record_dimensions(listing) == dimension].max(initial=0)
    return max([int(own), *(tag for d, tag in listing.names if d == dimension)]) + 1


def add_set(listing: Listing, name: str, records: Ints, tag: int | None = None) -> None:
    """Make a named group of the (member,) records of each dimension, by default under a spare tag."""
    dimensions = record_dimensions(listing)[records]
    for dimension in np.unique(dimensions).tolist():
        number = spare_tag(listing, dimension) if tag is None or (dimension, tag) in listing.names else tag
        listing.names[dimension, number] = name
        listing.groups.append((number, records[dimensions == dimension]))


def add_sides(
    listing: Listing, name: str, records: Ints, sides: Ints, tag: int, orders: Mapping[str, Sequence[int]]
) -> None:
    """Add a tagged record for one side, counted from 0, of each of the (member,) records.

    A polygon's side k starts at its corner k. A solid's is `FACES[kind][orders[kind][k]]`, by default the k-th;
    a general polyhedron's is the k-th that it lists.
    """
    done = np.zeros(len(records), bool)
    for block in join_blocks(listing.blocks):
        if dimension_of(block) < 2:
            continue
        row_of = np.full(listing.count, -1, np.int32)
        row_of[block.cells] = np.arange(len(block.cells))
        own = np.flatnonzero(row_of[records] >= 0)
        rows = row_of[records[own]]
        if isinstance(block, Polyhedra):
            found = _listed_sides(block, rows, sides[own])
        else:
            found = _numbered_sides(block, rows, sides[own], orders)
        for members, nodes in found:
            listing.add(ring(nodes.shape[1]), nodes, tag, listing.numbers[records[own[members]]])
            done[own[members]] = True
    if not done.all():
        first = done.argmin()
        raise listing.error(
            f"{name} names a side that cell {listing.numbers[records[first]]} does not have. Export the mesh again"
        )


def _numbered_sides(
    block: Block, rows: Ints, sides: Ints, orders: Mapping[str, Sequence[int]]
) -> Iterator[tuple[Ints, Ints]]:
    """For each side: the (member,) places in `rows` that name it, and their (member, corner) nodes."""
    size = block.nodes.shape[1]
    faces = FACES.get(block.kind) or tuple((k, (k + 1) % size) for k in range(size))
    for side, face in enumerate(orders.get(block.kind, range(len(faces)))):
        if len(members := np.flatnonzero(sides == side)):
            yield members, block.nodes[rows[members]][:, faces[face]]


def _listed_sides(solids: Polyhedra, rows: Ints, sides: Ints) -> Iterator[tuple[Ints, Ints]]:
    """As `_numbered_sides`, for each size of face."""
    members = np.flatnonzero((sides >= 0) & (sides < solids.face_counts[rows]))
    faces = Ragged(solids.face_sizes, solids.nodes).take(offsets(solids.face_counts)[rows[members]] + sides[members])
    for chosen, nodes in by_size(*faces):
        yield members[chosen], nodes
