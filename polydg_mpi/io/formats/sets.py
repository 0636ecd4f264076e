"""Named sets of records, and tags for the sides of cells, as Abaqus, Exodus and MFEM give them."""

from collections.abc import Mapping, Sequence

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.io.formats.listing import Listing, Shape, dimension_of
from polydg_mpi.mesh.kinds import FACES, Block, join_blocks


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

    A polygon's side k starts at its corner k. A solid's is `FACES[kind][orders[kind][k]]`, by default the k-th.
    """
    done = np.zeros(len(records), bool)
    for block in join_blocks(listing.blocks):
        if not isinstance(block, Block) or dimension_of(block) < 2:
            continue
        size, row_of = block.nodes.shape[1], np.full(listing.count, -1, np.int32)
        row_of[block.cells] = np.arange(len(block.cells))
        faces = FACES.get(block.kind) or tuple((k, (k + 1) % size) for k in range(size))
        for side, face in enumerate(orders.get(block.kind, range(len(faces)))):
            chosen = (row_of[records] >= 0) & (sides == side)
            if chosen.any():
                corners, members = faces[face], records[chosen]
                layout = Shape("line" if len(corners) == 2 else "polygon", len(corners), tuple(range(len(corners))))
                listing.add(layout, block.nodes[row_of[members]][:, corners], tag, listing.numbers[members])
                done |= chosen
    if not done.all():
        first = done.argmin()
        raise listing.error(
            f"{name} names a side that cell {listing.numbers[records[first]]} does not have. Export the mesh again"
        )
