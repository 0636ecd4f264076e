"""Smaller elements inside the present ones, on the ranks that own them. They do not depend on the number of ranks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polydg_mpi.arrays import Bools, Ints, offsets
from polydg_mpi.mesh.bisection import bisect
from polydg_mpi.mesh.distribute import parcel_of, unpack
from polydg_mpi.mesh.faces import BOUNDARY, connected_pieces
from polydg_mpi.mesh.graph_kernels import cell_centres, cell_links, components
from polydg_mpi.mesh.halving import FOLDED_FROM, Cells, Walls, fold_depths, halve
from polydg_mpi.mesh.part import Part
from polydg_mpi.parallel import Halo, positions, rank_among


def subdivide(part: Part, children: Ints) -> tuple[Part, Ints]:
    """The part in which each element is cut into about (element,) `children`, and each new element's parent.

    An element with too few simplices has them bisected first. Simplices stay simplices, so where they are the elements
    some neighbours are cut too. Collective.
    """
    comm, simplicial, wanted = part.comm, part.facts.simplicial, children
    while comm.any((lacking := np.diff(part.starts) < wanted).any()):
        far = lacking & (wanted > 2 * np.diff(part.starts))
        every_edge = comm.any(far.any())
        part = bisect(part, part.simplices_of(np.flatnonzero(far if every_edge else lacking)), every_edge)
    labels = np.arange(part.n_simplices) if simplicial else _halved(part, children)
    return _regrouped(part, labels)


def separate(part: Part, apart: Callable[[Ints, Ints], Bools]) -> tuple[Part, Ints]:
    """The part whose elements also end between any neighbours that are `apart`, and their parents. Collective.

    `apart` takes two (facet,) arrays of simplices.
    """
    twins, width = _own_twins(part), part.dimension + 1
    facets = np.flatnonzero(twins >= 0)
    twins.flat[facets[apart(facets // width, twins.flat[facets] // width)]] = BOUNDARY
    return _regrouped(part, connected_pieces(twins, part.element_of[: part.n_simplices].astype(np.int64)))


def _own_twins(part: Part) -> Ints:
    """(simplex, facet) as `twins`, with ghosts left out."""
    return np.where(part.twins < part.twins.size, part.twins, BOUNDARY).astype(np.int32)


def _halved(part: Part, children: Ints) -> Ints:
    """(simplex,) new elements. In each round, an element whose volume is over its share is cut in two."""
    count = part.n_simplices
    own, parents = np.arange(count), part.element_of[:count]
    centres = cell_centres(part.points, part.simplices[:count], part.volumes[:count], own, part.volumes[:count])
    starts, neighbours = cell_links(_own_twins(part), own, parents.astype(np.int64))
    cells = Cells(starts, neighbours, part.volumes[:count], centres - np.append(part.facts.bounds[0], 0)[:3])
    facets = part.boundary_facets[children[part.elements_of(part.boundary_facets)] > 1]
    walls = Walls.of(part.points, part.simplices, facets, facets // (part.dimension + 1))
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
    """With the (simplex,) labels as elements, which are numbered by their first simplex."""
    comm, count = part.comm, part.n_simplices
    firsts = np.full(labels.max(initial=-1) + 1, part.facts.n_simplices, np.int64)
    np.minimum.at(firsts, labels, part.simplex_ids[:count])
    numbers, total = rank_among(comm, firsts, firsts)
    parcel = parcel_of(part)
    halo = Halo(comm, part.simplex_ids[:count], part.simplex_ids[count:], parcel.columns["owner"][count:])
    parcel.columns["element"] = halo.extend(numbers[labels].astype(np.int32))
    facts = replace(part.facts, n_elements=total, simplicial=total == part.facts.n_simplices)
    finer = unpack(comm, facts, [parcel])
    return finer, part.element_of[positions(part.simplex_ids[:count], finer.simplex_ids[finer.starts[:-1]])]
