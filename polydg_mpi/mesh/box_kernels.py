"""Compiled passes over the (box, d + 1) places of boxes.py. A hash table finds the box at a place."""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import inline, kernel
from polydg_mpi.mesh.faces import BOUNDARY, HANGING


@kernel
def extents(places: Ints, sizes: Floats, starts: Ints, directions: Floats) -> Floats:
    """See `Boxes.extents`."""
    out = np.empty((2, len(starts) - 1, len(directions)))
    for j, direction in enumerate(directions):
        behind, ahead = np.minimum(direction, 0).sum(), np.maximum(direction, 0).sum()
        for group in range(len(starts) - 1):
            low, high = np.inf, -np.inf
            for box in range(starts[group], starts[group + 1]):
                corner = 0.0
                for axis in range(len(direction)):
                    corner += direction[axis] * places[box, axis]
                low, high = min(low, sizes[box] * (corner + behind)), max(high, sizes[box] * (corner + ahead))
            out[0, group, j], out[1, group, j] = low, high
    return out


@kernel
def lattice(places: Ints, starts: Ints, cuts: Ints) -> tuple[Floats, Ints, Ints]:
    """See `Boxes.lattice`. The positions are (node, grid axis) places in the grid."""
    d, total, room = places.shape[1] - 1, 0, 0
    for group, cut in enumerate(cuts):
        total += (starts[group + 1] - starts[group]) * cut**d
        room += (starts[group + 1] - starts[group]) * (cut + 1) ** d
    cells, nodes, holders = (
        np.empty((total, 2**d), np.int32),
        np.empty((room, d + 1), np.int32),
        np.empty(room, np.int64),
    )
    wanted, count, cell = np.zeros(d + 1, np.int32), 0, 0
    for group, cut in enumerate(cuts):
        table = _free_table((starts[group + 1] - starts[group]) * (cut + 1) ** d // 2)
        for box in range(starts[group], starts[group + 1]):
            for small in range(cut**d):
                for corner in range(2**d):
                    rest = small
                    for axis in range(d - 1, -1, -1):
                        step = rest % cut + (corner >> (d - 1 - axis) & 1) if cut > 1 else corner >> (d - 1 - axis) & 1
                        wanted[axis] = (places[box, axis] - places[starts[group], axis]) * cut + step
                        rest = rest // cut if cut > 1 else 0
                    slot = _slot(nodes, table, wanted)
                    if table[slot] < 0:
                        table[slot], holders[count] = count, box
                        for column in range(d + 1):
                            nodes[count, column] = wanted[column]
                        count += 1
                    cells[cell, corner] = table[slot]
                cell += 1
    in_grid, group = np.empty((count, d)), 0
    for node in range(count):
        while holders[node] >= starts[group + 1]:
            group += 1
        size = 0.5 ** places[starts[group], d]
        for axis in range(d):
            in_grid[node, axis] = (places[starts[group], axis] + nodes[node, axis] / cuts[group]) * size
    return in_grid, holders[:count], cells


@kernel
def bricks(twins: Ints, labels: Ints, longest: int) -> tuple[Ints, Ints]:
    """See `Boxes.bricks`. Each grows from the first free box, along the last axis first, by whole layers."""
    count, d = len(twins), twins.shape[1] // 2
    firsts, lengths, found = np.empty(count, np.int64), np.ones((count, d), np.int32), 0
    is_free, members = np.ones(count, np.bool_), np.empty(longest**d, np.int64)
    for seed in range(count):
        if not is_free[seed]:
            continue
        firsts[found], members[0], size = seed, seed, 1
        for axis in range(d - 1, -1, -1):
            layer, fits = size, True
            while fits and lengths[found, axis] < longest:
                for member in range(size - layer, size):
                    other = twins[members[member], 2 * axis + 1] // (2 * d)
                    fits = 0 <= other < count and is_free[other] and labels[other] == labels[seed]
                    if not fits:
                        break
                    members[member + layer] = other
                size += layer * fits
                lengths[found, axis] += fits
        for member in range(size):
            is_free[members[member]] = False
        found += 1
    return firsts[:found].copy(), lengths[:found].copy()


@inline
def _free_table(count: int) -> Ints:
    size = 16
    while size < 3 * count:
        size *= 2
    return np.full(size, -1, np.int32)


@inline
def _slot(places: Ints, table: Ints, wanted: Ints) -> int:
    """Where a place stands in the hash table, or would stand. Eight boxes in a row share a line of the cache."""
    row, mask = len(wanted) - 2, len(table) - 1
    key = np.int64(wanted[row] >> 3)
    for column in range(len(wanted)):
        if column != row:
            key = key * 0x2545F4914F6CDD1D + wanted[column]
    slot = (((key * 0x2545F4914F6CDD1D) >> 30 << 3) + (wanted[row] & 7)) & mask
    while table[slot] >= 0:
        is_same = True
        for column in range(len(wanted)):
            is_same &= places[table[slot], column] == wanted[column]
        if is_same:
            break
        slot = (slot + 9) & mask
    return slot


@kernel
def hash_table(places: Ints) -> Ints:
    """A hash table of the boxes, with −1 in its free slots."""
    table = _free_table(len(places))
    for box in range(len(places)):
        table[_slot(places, table, places[box])] = box
    return table


@kernel
def find_all(places: Ints, table: Ints, wanted: Ints) -> Ints:
    """(row,) the box at each of the (row, d + 1) places, or −1."""
    found = np.empty(len(wanted), np.int64)
    for row in range(len(wanted)):
        found[row] = table[_slot(places, table, wanted[row])]
    return found


@inline
def _next(places: Ints, ends: Ints, box: int, axis: int, step: int) -> int:
    """The place a step along an axis, which goes round if the axis is periodic; see `Grid.ends`."""
    place, low, high = places[box, axis] + step, ends[0, axis] << places[box, -1], ends[1, axis] << places[box, -1]
    return place + (high - low) * (int(place < low) - int(place >= high))


@kernel
def match(places: Ints, table: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """(box, side) twins, and the (box · side,) larger facet that each is a part of, or −1; none if all are voxels."""
    count, d = len(places), places.shape[1] - 1
    twins, wanted = np.full((count, 2 * d), BOUNDARY, np.int32), np.empty(d + 1, np.int32)
    is_plain = True
    for box in range(count):
        is_plain &= places[box, d] == 0
        for axis in range(d):
            for column in range(d + 1):
                wanted[column] = places[box, column]
            wanted[axis] = _next(places, ends, box, axis, 1)
            other = table[_slot(places, table, wanted)]
            if other >= 0:
                twins[box, 2 * axis + 1], twins[other, 2 * axis] = 2 * (d * other + axis), 2 * (d * box + axis) + 1
    larger = np.full(0 if is_plain else twins.size, -1, np.int32)
    for box in range(0 if is_plain else count):
        for side in range(2 * d):
            for up in range(1, places[box, d] + 1 if twins[box, side] == BOUNDARY else 0):
                for axis in range(d):
                    wanted[axis] = _next(places, ends, box, axis, (axis == side // 2) * (2 * (side % 2) - 1)) >> up
                wanted[d] = places[box, d] - up
                other = table[_slot(places, table, wanted)]
                if other >= 0:
                    twins[box, side] = twins[other, side ^ 1] = HANGING
                    larger[2 * d * box + side] = 2 * d * other + (side ^ 1)
                    break
    return twins, larger
