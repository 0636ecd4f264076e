"""Smaller elements inside the present ones, on the ranks that own them. They do not depend on the number of ranks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Bools, Ints, offsets
from polydg_mpi.mesh.bisection import bisect, halve_boxes
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.distribute import parcel_of, unpack
from polydg_mpi.mesh.faces import BOUNDARY, connected_pieces
from polydg_mpi.mesh.graph_kernels import cell_links, components
from polydg_mpi.mesh.halving import FOLDED_FROM, Cells, Walls, fold_depths, halve
from polydg_mpi.mesh.part import Part
from polydg_mpi.parallel import Halo, positions, rank_among


def subdivide(part: Part, children: Ints) -> tuple[Part, Ints]:
    """The part in which each element is cut into about (element,) `children`, and each new element's parent.

    An element with too few tiles has them cut first. Simplices stay simplices, so where they are the elements some
    neighbours are cut too. Collective.
    """
    comm, simplicial, wanted = part.comm, part.facts.simplicial, children
    if isinstance(part.tiling, Boxes):
        levels = part.tiling.places[part.starts[:-1], -1]
        wanted = np.where(levels < part.tiling.grid.deepest - 1, wanted, 1)
    while comm.any((lacking := np.diff(part.starts) < wanted).any()):
        if isinstance(part.tiling, Boxes):
            part = halve_boxes(part, part.tiling, lacking)
            continue
        far = lacking & (wanted > 2 * np.diff(part.starts))
        every_edge = comm.any(far.any())
        part = bisect(part, part.tiles_of(np.flatnonzero(far if every_edge else lacking)), every_edge)
    labels = np.arange(part.n_tiles) if simplicial else _halved(part, children)
    return _regrouped(part, labels)


def separate(part: Part, apart: Callable[[Ints, Ints], Bools]) -> tuple[Part, Ints]:
    """The part whose elements also end between any neighbours that are `apart`, and their parents. Collective.

    `apart` takes two (facet,) arrays of tiles.
    """
    twins, width = _own_twins(part), part.tiling.sides
    facets = np.flatnonzero(twins >= 0)
    twins.flat[facets[apart(facets // width, twins.flat[facets] // width)]] = BOUNDARY
    return _regrouped(part, connected_pieces(twins, part.element_of[: part.n_tiles].astype(np.int64)))


def _own_twins(part: Part) -> Ints:
    """(tile, side) as `twins`, with ghosts left out."""
    return np.where(part.twins < part.twins.size, part.twins, BOUNDARY).astype(np.int32)


def _halved(part: Part, children: Ints) -> Ints:
    """(tile,) new elements. In each round, an element whose volume is over its share is cut in two."""
    count = part.n_tiles
    own, parents = np.arange(count), part.element_of[:count]
    centres = part.tiling.centroids(own, part.volumes[:count])
    starts, neighbours = cell_links(_own_twins(part), own, parents.astype(np.int64))
    cells = Cells(starts, neighbours, part.volumes[:count], centres - np.append(part.facts.bounds[0], 0)[:3])
    facets = part.boundary_facets[children[part.elements_of(part.boundary_facets)] > 1]
    walls = Walls.of(part.tiling, facets, facets // part.tiling.sides)
    labels = components(cells.starts, cells.neighbours, parents)
    for _ in range(int(np.ceil(np.log2(children.max(initial=1)))) + 1 if count else 0):
        volumes, parent = np.bincount(labels, cells.volumes), np.empty(labels.max() + 1, np.int64)
        parent[labels] = parents
        # The largest go first, as far as each parent still lacks children.
        order = np.lexsort((-np.float32(volumes * (np.bincount(labels) > 1)), parent))
        siblings, place = np.bincount(parent), np.empty(len(order), np.int64)
        place[order] = np.arange(len(order)) - offsets(siblings)[parent[order]]
        chosen = place < (children - siblings)[parent]
        if not chosen.any():
            break
        depths, banks = fold_depths(cells, walls, labels)
        labels = halve(cells, labels, chosen, np.where(depths[labels[walls.cells]] > FOLDED_FROM, banks, -1), walls)
    return labels


def _regrouped(part: Part, labels: Ints) -> tuple[Part, Ints]:
    """With the (tile,) labels as elements, which are numbered by their first tile."""
    comm, count = part.comm, part.n_tiles
    firsts = np.full(labels.max(initial=-1) + 1, part.facts.n_tiles, np.int64)
    np.minimum.at(firsts, labels, part.tile_ids[:count])
    numbers, total = rank_among(comm, firsts, firsts)
    parcel = parcel_of(part)
    halo = Halo(comm, part.tile_ids[:count], part.tile_ids[count:], parcel.columns["owner"][count:])
    parcel.columns["element"] = halo.extend(numbers[labels].astype(np.int32))
    facts = replace(part.facts, n_elements=total, simplicial=total == part.facts.n_tiles and not part.facts.grid)
    finer = unpack(comm, facts, [parcel])
    return finer, part.element_of[positions(part.tile_ids[:count], finer.tile_ids[finer.starts[:-1]])]
