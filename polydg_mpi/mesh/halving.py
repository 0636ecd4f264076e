"""Cutting elements in two: along a slit or fold that they span, else across their longest axis.

One polynomial cannot take unrelated values on both banks of a slit, so an element that holds both lets u leak across.
"""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, run_starts
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.graph_kernels import components, flood, members
from polydg_mpi.mesh.tiling import Tiling

FOLDED_FROM = 0.5
"""An element spans a fold if its `fold_depths` are above this."""

_MOST_PARTNERS = 200  # of the boundary facets of a large element, about this many are tried as the opposite bank


class Cells(NamedTuple):
    """A set of cells as a graph (see `graph_kernels`), with (cell,) volumes and (cell, 3) centroids."""

    starts: Ints
    neighbours: Ints
    volumes: Floats
    centres: Floats


class Walls(NamedTuple):
    """Boundary facets: (facet,) cells, areas and widths, and (facet, 3) centres and outward unit normals."""

    cells: Ints
    areas: Floats
    widths: Floats
    centres: Floats
    normals: Floats
    dimension: int

    @classmethod
    def of(cls, tiling: Tiling, facets: Ints, cells: Ints) -> "Walls":
        d, (corners, normals, areas) = tiling.dimension, tiling.facets(facets)
        centres, normals = (
            np.pad(vectors.T, ((0, 0), (0, 3 - d))).copy() for vectors in (corners.mean(axis=2), normals)
        )
        return cls(cells, areas, areas ** (1 / (d - 1)), centres, normals, d)

    def take(self, rows: Ints) -> "Walls":
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[:-1]})


def fold_depths(cells: Cells, walls: Walls, labels: Ints) -> tuple[Floats, Ints]:
    """How much of each element's boundary faces more of it across a gap, and which bank each facet is on.

    Returns that (element,) area over |K|^(1 − 1/d), and (facet,) 0 or 1 on the banks of the chief fold, else −1.
    """
    volumes, d = np.bincount(labels, cells.volumes), walls.dimension
    bounds, order = members(labels[walls.cells], len(volumes))
    areas, banks = _facing(bounds, order, walls.areas, walls.centres, walls.normals, walls.widths)
    return areas / volumes ** (1 - 1 / d), banks


def halve(cells: Cells, labels: Ints, chosen: Bools, banks: Ints, walls: Walls) -> Ints:
    """(cell,) labels, in which the second halves of the (element,) chosen follow the other elements.

    Elements with (facet,) `banks` are cut between them. Halves are connected, and an element of one cell stays.
    """
    count = len(chosen)
    sides = _sides_of_planes(cells.centres, labels, chosen, _longest_axes(cells, labels, count))
    seeds = np.flatnonzero((banks >= 0) & chosen[labels[walls.cells]])
    if len(seeds):
        grown = np.full(len(labels), -1, np.int32)
        grown[walls.cells[seeds]] = banks[seeds]
        both = np.all([np.bincount(labels[grown == bank], minlength=count) for bank in (0, 1)], axis=0)
        grown = np.where(both[labels], grown, sides)
        flood(*_inside(cells, labels), grown)
        sides = np.maximum(grown, 0)
    pieces = components(cells.starts, cells.neighbours, 2 * labels + sides)
    volumes, halves = np.bincount(pieces, cells.volumes), np.empty(pieces.max() + 1, np.int32)
    halves[pieces] = 2 * labels + sides
    order = np.lexsort((-volumes, halves))
    kept = np.full(len(halves), -1, np.int32)
    kept[order[run_starts(halves[order])[:-1]]] = 0
    final = np.where(kept[pieces] == 0, sides, -1).astype(np.int32)
    flood(*_inside(cells, labels), final)
    sides = np.where(final < 0, sides, final)  # a file's element may be in pieces
    divided = np.all([np.bincount(labels[sides == side], minlength=count) for side in (0, 1)], axis=0)
    return np.where(divided[labels] & (sides == 1), count - 1 + np.cumsum(divided)[labels], labels).astype(np.int32)


def _longest_axes(cells: Cells, labels: Ints, count: int) -> Floats:
    """(element, 2, 3) the centroid, and the principal axis."""
    means, spreads = _moments(cells.volumes, cells.centres, labels, count)
    # In a square or a cube all axes are principal, and round-off must not choose among them.
    spreads += 1e-6 * np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.diag([2.0, 1.0, 0.0])
    axes = np.linalg.eigh(spreads)[1][:, :, -1]
    return np.stack([means, axes * np.where(axes @ [1, 0.7, 0.4] < 0, -1, 1)[:, None]], axis=1)


@kernel
def _moments(volumes: Floats, centres: Floats, labels: Ints, count: int) -> tuple[Floats, Floats]:
    totals, means, spreads = np.zeros(count), np.zeros((count, 3)), np.zeros((count, 3, 3))
    for cell, label in enumerate(labels):
        totals[label] += volumes[cell]
        for a in range(3):
            means[label, a] += volumes[cell] * centres[cell, a]
    for label in range(count):
        for a in range(3):
            means[label, a] /= totals[label]
    for cell, label in enumerate(labels):
        for a in range(3):
            weighted = volumes[cell] * (centres[cell, a] - means[label, a])
            for b in range(3):
                spreads[label, a, b] += weighted * (centres[cell, b] - means[label, b])
    return means, spreads


@kernel
def _sides_of_planes(centres: Floats, labels: Ints, chosen: Bools, planes: Floats) -> Ints:
    """(cell,) 1 beyond the plane of a chosen element, else 0."""
    sides = np.zeros(len(labels), np.int32)
    for cell, label in enumerate(labels):
        height = reach = 0.0
        for a in range(3 * chosen[label]):
            height += (centres[cell, a] - planes[label, 0, a]) * planes[label, 1, a]
            reach += abs(centres[cell, a] - planes[label, 0, a])
        sides[cell] = height > 1e-9 * reach
    return sides


def _inside(cells: Cells, labels: Ints) -> tuple[Ints, Ints]:
    """The graph, with each edge between two elements turned into a loop."""
    return cells.starts, _looped(cells.starts, cells.neighbours, labels)


@kernel
def _looped(starts: Ints, neighbours: Ints, labels: Ints) -> Ints:
    out = np.empty_like(neighbours)
    for v in range(len(labels)):
        for edge in range(starts[v], starts[v + 1]):
            out[edge] = neighbours[edge] if labels[neighbours[edge]] == labels[v] else v
    return out


@kernel
def _facing(
    bounds: Ints, order: Ints, areas: Floats, centres: Floats, normals: Floats, widths: Floats
) -> tuple[Floats, Ints]:
    totals, banks = np.zeros(len(bounds) - 1), np.full(len(areas), -1, np.int32)
    faced = np.zeros(len(areas), np.bool_)
    for element in range(len(totals)):
        own = order[bounds[element] : bounds[element + 1]]
        stride = 1 + len(own) // _MOST_PARTNERS
        for i in own:
            for j in own[::stride]:
                cosine = ahead = behind = square = 0.0
                for a in range(3):
                    cosine += normals[i, a] * normals[j, a]
                if cosine < -0.6:
                    for a in range(3):
                        step = centres[j, a] - centres[i, a]
                        ahead, behind = ahead + step * normals[i, a], behind - step * normals[j, a]
                        square += step * step
                    near = stride * (widths[i] + widths[j])
                    if min(ahead, behind) > -1e-6 * near and square < 2 * ahead * behind + near**2:
                        faced[i] = True
                        totals[element] += areas[i]
                        break
        # The chief fold's normal is that of the facet with which most of the facing area is aligned.
        best, most = -1, 0.0
        for i in own[::stride] if totals[element] > 0 else own[:0]:
            aligned = 0.0
            for j in own if faced[i] else own[:0]:
                cosine = normals[i, 0] * normals[j, 0] + normals[i, 1] * normals[j, 1] + normals[i, 2] * normals[j, 2]
                aligned += faced[j] * areas[j] * cosine**2
            if aligned > (1 + 1e-9) * most:
                best, most = i, aligned
        for j in own if best >= 0 else own[:0]:
            cosine = 0.0
            for a in range(3):
                cosine += normals[best, a] * normals[j, a]
            if faced[j] and abs(cosine) > 0.5:
                banks[j] = cosine < 0
    return totals, banks
