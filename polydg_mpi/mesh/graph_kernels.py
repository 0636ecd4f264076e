"""Compiled passes over a graph. Vertex v has the neighbours `neighbours[starts[v]:starts[v + 1]]`.

Starts are int64; neighbours and labels are int32. An edge is listed from both ends, once per unit of its strength.
"""

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.jit import kernel


@kernel
def cell_links(twins: Ints, cell_of: Ints, materials: Ints) -> tuple[Ints, Ints]:
    """Starts and neighbours of the cells, with an edge for each facet between two cells of one material."""
    count, width = twins.shape
    starts = np.zeros(len(materials) + 1, np.int64)
    neighbours = np.empty(count * width, np.int32)
    found = 0
    for s in range(count):
        cell = cell_of[s]
        for k in range(width):
            if twins[s, k] >= 0:
                other = cell_of[twins[s, k] // 4 if width == 4 else twins[s, k] // width]
                if other != cell and materials[other] == materials[cell]:
                    neighbours[found] = other
                    found += 1
        starts[cell + 1] = found
    return starts, neighbours[:found]


@kernel
def members(labels: Ints, count: int) -> tuple[Ints, Ints]:
    """The (label + 1,) start of each label's run in the (vertex,) vertices, sorted by label."""
    bounds = np.zeros(count + 2, np.int64)
    for label in labels:
        bounds[label + 2] += 1
    for label in range(count):
        bounds[label + 2] += bounds[label + 1]
    order = np.empty(len(labels), np.int32)
    for v in range(len(labels)):
        order[bounds[labels[v] + 1]] = v
        bounds[labels[v] + 1] += 1
    return bounds[:-1], order


@kernel
def separate(starts: Ints, neighbours: Ints, labels: Ints, bounds: Ints, order: Ints) -> tuple[Ints, Ints]:
    """The graph in the order of `members`, without edges between labels. Each label numbers its vertices from 0."""
    local = np.empty(len(order), np.int32)
    for place in range(len(order)):
        local[order[place]] = place - bounds[labels[order[place]]]
    new_starts = np.zeros(len(order) + 1, np.int64)
    kept = np.empty(len(neighbours), np.int32)
    found = 0
    for place in range(len(order)):
        v = order[place]
        for edge in range(starts[v], starts[v + 1]):
            if labels[neighbours[edge]] == labels[v]:
                kept[found] = local[neighbours[edge]]
                found += 1
        new_starts[place + 1] = found
    return new_starts, kept


@kernel
def contract(starts: Ints, neighbours: Ints, labels: Ints, bounds: Ints, order: Ints) -> tuple[Ints, Ints, Ints]:
    """Starts, distinct neighbours and edge strengths, all int64, of the graph whose vertices are the labels."""
    count = len(bounds) - 1
    new_starts = np.zeros(count + 1, np.int64)
    others, strengths = np.empty(len(neighbours), np.int64), np.empty(len(neighbours), np.int64)
    slots = np.zeros(count, np.int64)  # one past where each label was last listed
    found = 0
    for label in range(count):
        for v in order[bounds[label] : bounds[label + 1]]:
            for edge in range(starts[v], starts[v + 1]):
                other = labels[neighbours[edge]]
                if other == label:
                    continue
                if slots[other] > new_starts[label]:
                    strengths[slots[other] - 1] += 1
                else:
                    others[found], strengths[found] = other, 1
                    found += 1
                    slots[other] = found
        new_starts[label + 1] = found
    return new_starts, others[:found], strengths[:found]


@kernel
def grow_clusters(starts: Ints, neighbours: Ints, weights: Floats, target: float) -> Ints:
    """(vertex,) labels of connected clusters, grown breadth first up to the target weight.

    A cluster that is hemmed in below half of that joins a neighbour, if they stay below twice the target together.
    """
    count = len(weights)
    labels, queue, totals = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    labels[:] = -1
    found = 0
    for seed in range(count):
        if labels[seed] >= 0:
            continue
        labels[seed], queue[0] = found, seed
        head, tail, total, lightest = 0, 1, weights[seed], -1
        while head < tail:
            for edge in range(starts[queue[head]], starts[queue[head] + 1]):
                other = neighbours[edge]
                label = labels[other]
                if label < 0:
                    if total + weights[other] <= target:
                        labels[other], queue[tail] = found, other
                        tail += 1
                        total += weights[other]
                elif label != found and (lightest < 0 or totals[label] < totals[lightest]):
                    lightest = label
            head += 1
        if 2 * total < target and lightest >= 0 and totals[lightest] + total < 2 * target:
            totals[lightest] += total
            for v in queue[:tail]:
                labels[v] = lightest
        else:
            totals[found] = total
            found += 1
    return labels


@kernel
def components(starts: Ints, neighbours: Ints, labels: Ints) -> Ints:
    """(vertex,) numbers of the connected sets of vertices that share a label, in order of their first vertex."""
    count = len(labels)
    pieces, stack = np.empty(count, np.int32), np.empty(count, np.int32)
    pieces[:] = -1
    found = 0
    for seed in range(count):
        if pieces[seed] >= 0:
            continue
        pieces[seed], stack[0], size = found, seed, 1
        while size:
            size -= 1
            v = stack[size]
            for edge in range(starts[v], starts[v + 1]):
                other = neighbours[edge]
                if pieces[other] < 0 and labels[other] == labels[seed]:
                    pieces[other], stack[size] = found, other
                    size += 1
        found += 1
    return pieces


@kernel
def flood(starts: Ints, neighbours: Ints, labels: Ints) -> None:
    """Give each vertex whose label is -1 that of the nearest labelled vertex, in place."""
    queue, tail = np.empty(len(labels), np.int32), 0
    for v in range(len(labels)):
        if labels[v] < 0:
            for edge in range(starts[v], starts[v + 1]):
                if labels[neighbours[edge]] >= 0:
                    queue[tail] = v
                    tail += 1
                    break
    for v in queue[:tail]:
        labels[v] = -2  # queued
    head = 0
    while head < tail:
        v = queue[head]
        head += 1
        for edge in range(starts[v], starts[v + 1]):
            other = neighbours[edge]
            if labels[other] >= 0:
                labels[v] = labels[other]
            elif labels[other] == -1:
                labels[other], queue[tail] = -2, other
                tail += 1


@kernel
def smooth(starts: Ints, neighbours: Ints, weights: Floats, labels: Ints, totals: Floats, limit: float) -> None:
    """One sweep, in place, that moves vertices where fewer edges are cut. No (part,) total weight passes the limit."""
    links = np.zeros(len(totals), np.int32)
    for v in range(len(labels)):
        own = best = labels[v]
        for edge in range(starts[v], starts[v + 1]):
            links[labels[neighbours[edge]]] += 1
        for edge in range(starts[v], starts[v + 1]):
            label = labels[neighbours[edge]]
            if links[label] > links[best] and totals[label] + weights[v] <= limit:
                best = label
        for edge in range(starts[v], starts[v + 1]):
            links[labels[neighbours[edge]]] = 0
        if best != own and totals[own] > 2 * weights[v]:
            labels[v] = best
            totals[own] -= weights[v]
            totals[best] += weights[v]


@kernel
def relax(
    starts: Ints, neighbours: Ints, weights: Floats, centres: Floats, labels: Ints, count: int, tensions: Floats
) -> None:
    """Make the parts round and even, in place, by Lloyd's iteration across their borders. None is emptied.

    A vertex joins the neighbouring part that has the nearest centroid. In each sweep, an edge to a part counts as
    (sweep,) `tensions` times the mean squared radius of the parts, which keeps the borders smooth.
    """
    sums, sizes, means = np.zeros((count, 4)), np.zeros(count, np.int64), np.empty((count, 3))
    for v in range(len(labels)):
        sizes[labels[v]] += 1
        sums[labels[v], 3] += weights[v]
        for axis in range(3):
            sums[labels[v], axis] += weights[v] * centres[v, axis]
    spread = total = 0.0
    for v in range(len(labels)):
        total += weights[v]
        for axis in range(3):
            spread += weights[v] * (centres[v, axis] - sums[labels[v], axis] / sums[labels[v], 3]) ** 2
    for tension in tensions:
        pull = tension * spread / total
        for part in range(count):
            for axis in range(3):
                means[part, axis] = sums[part, axis] / sums[part, 3]
        for v in range(len(labels)):
            own, first, last = labels[v], starts[v], starts[v + 1]
            inside = 0
            for edge in range(first, last):
                inside += labels[neighbours[edge]] == own
            if inside == last - first or sizes[own] == 1:
                continue
            x, y, z = centres[v, 0], centres[v, 1], centres[v, 2]
            best = own
            least = (x - means[own, 0]) ** 2 + (y - means[own, 1]) ** 2 + (z - means[own, 2]) ** 2 - pull * inside
            for edge in range(first, last):
                part = labels[neighbours[edge]]
                if part != own:
                    cost = (x - means[part, 0]) ** 2 + (y - means[part, 1]) ** 2 + (z - means[part, 2]) ** 2
                    for again in range(edge, last):
                        cost -= pull * (labels[neighbours[again]] == part)
                    if cost < least:
                        best, least = part, cost
            if best != own:
                labels[v] = best
                for part, sign in ((own, -1), (best, 1)):
                    sizes[part] += sign
                    sums[part, 3] += sign * weights[v]
                    for axis in range(3):
                        sums[part, axis] += sign * weights[v] * centres[v, axis]
