"""Joining cells into polytopal elements that are connected, compact, of one material and of even volume.

Those that span a slit or a fold of the boundary are cut along it, and the others are larger to keep the count.

The root cuts each connected piece of each material into chunks, whose number depends on the mesh alone. The ranks
then share the chunks and divide each into its quota of elements, so every number of ranks gives the same elements.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, run_starts
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.faces import BOUNDARY
from polydg_mpi.mesh.graph_kernels import (
    cell_links,
    components,
    flood,
    grow_clusters,
    members,
    relax,
    separate,
)
from polydg_mpi.mesh.graphs import capped, cut_clusters, partition
from polydg_mpi.mesh.halving import FOLDED_FROM, Cells, Walls, fold_depths, halve
from polydg_mpi.mesh.model import AnyMesh, M
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import SERIAL, Comm

_CELLS_PER_CHUNK = 12_000  # a chunk stays in the processor's cache
_ELEMENTS_PER_CHUNK = 50  # at least, so that rounding a quota changes volumes little
_CLUSTERS_PER_ELEMENT = 5
_TENSIONS = np.repeat([0.0, 0.1, 0.3], [10, 3, 3])


class _Chunk(NamedTuple):
    """Connected cells, their (cell,) numbers in the mesh, their boundary, and how many elements they are to form."""

    cells: Cells
    walls: Walls
    numbers: Ints
    quota: int


def agglomerate(
    mesh: M | None,
    count: int,
    *,
    comm: Comm = SERIAL,
    monitor: Monitor | None = None,
    density: Floats | None = None,
    twins: Ints | None = None,
) -> M | None:
    """The mesh with its cells joined into `count` elements. Collective: the root passes and gets the mesh, others None.

    There are more elements only if the materials have more connected pieces, and fewer only if there are fewer cells.
    Their volumes are even, or in inverse proportion to a (cell,) `density`. They end where (tile, side) `twins`, if
    given, have a boundary that the mesh has not.
    """
    with comm.together():
        if count < 1:
            raise InputError(f"cannot agglomerate into {count} elements. Ask for at least 1")
    if mesh is None:
        _divide_on_ranks(comm, [])
        return None
    density, twins = np.ones(mesh.n_cells) if density is None else density, mesh.twins if twins is None else twins
    elements, chunks = _plan(mesh, twins, count, monitor or Monitor(), density)
    shares = _deal(chunks, comm.size)
    for share, results in zip(shares, _divide_on_ranks(comm, shares)):
        for chunk, labels in zip(share, results):
            elements[chunk.numbers] += labels
    return mesh.with_labels(elements=elements)


def _plan(mesh: AnyMesh, twins: Ints, count: int, monitor: Monitor, density: Floats) -> tuple[Ints, list[_Chunk]]:
    """The (cell,) first element of each cell's chunk, and the chunks that form more than one element."""
    if mesh.n_elements < mesh.n_cells:
        monitor.notice(f"{mesh.source}: its {mesh.n_elements:,} agglomerates are replaced by new ones")
    if count > mesh.n_cells:
        monitor.notice(
            f"{mesh.source}: {count:,} elements were asked for, but it has {mesh.n_cells:,} cells; each is an element"
        )
    if count >= mesh.n_cells:
        return np.arange(mesh.n_cells, dtype=mesh.elements.dtype), []
    volumes, centres = mesh.cell_volumes, mesh.centroids
    starts, neighbours = cell_links(twins, mesh.cell_of, mesh.materials)
    # A cell that is larger than an element should be can only stand alone.
    weights = capped(volumes * density, count)
    cells = Cells(starts, neighbours, weights, centres - centres[0])
    facets = np.flatnonzero(twins.ravel() == BOUNDARY)
    walls = Walls.of(mesh.tiling, facets, mesh.cell_of[facets // mesh.tiling.sides])
    walls = walls._replace(areas=walls.areas * (weights / volumes)[walls.cells] ** (1 - 1 / mesh.dimension))
    pieces = components(cells.starts, cells.neighbours, np.zeros(mesh.n_cells, np.int32))
    quotas = _apportion(cells, pieces, count)
    if len(quotas) > count:
        monitor.notice(
            f"{mesh.source}: {count:,} elements were asked for, but its materials have {len(quotas):,} separate "
            f"pieces{' between the faces that hold a value' * (twins is not mesh.twins)}; each is an element"
        )
    elements, chunks = offsets(quotas)[pieces].astype(mesh.elements.dtype), []
    for piece in _split(cells, walls, pieces, quotas):
        parts = min(round(len(piece.numbers) / _CELLS_PER_CHUNK), piece.quota // _ELEMENTS_PER_CHUNK)
        if parts < 2:
            chunks.append(piece)
            continue
        labels = _reconnect(piece.cells, partition(*piece.cells[:3], parts))
        quotas = _apportion(piece.cells, labels, piece.quota)
        elements[piece.numbers] += offsets(quotas)[labels]
        smaller = _split(piece.cells, piece.walls, labels, quotas)
        chunks += [each._replace(numbers=piece.numbers[each.numbers]) for each in smaller]
    return elements, chunks


def _apportion(cells: Cells, labels: Ints, count: int) -> Ints:
    """(label,) shares of `count` elements, from 1 to the label's cells, that make the largest element smallest."""
    volumes, sizes = np.bincount(labels, cells.volumes), np.bincount(labels)
    quotas = np.clip((volumes / volumes.sum() * (count - len(sizes))).astype(np.int64), 1, sizes)
    largest = [(-volumes[k] / quotas[k], k) for k in np.flatnonzero(quotas < sizes)]
    heapq.heapify(largest)
    for _ in range(count - quotas.sum()):
        _, k = heapq.heappop(largest)
        quotas[k] += 1
        if quotas[k] < sizes[k]:
            heapq.heappush(largest, (-volumes[k] / quotas[k], k))
    return quotas


def _split(cells: Cells, walls: Walls, labels: Ints, quotas: Ints) -> Iterator[_Chunk]:
    """The cells of each label whose quota is above 1."""
    if len(quotas) == 1 and quotas[0] > 1:
        yield _Chunk(cells, walls, np.arange(len(labels), dtype=np.int32), int(quotas[0]))
        return
    bounds, order = members(labels, len(quotas))
    starts, neighbours = separate(cells.starts, cells.neighbours, labels, bounds, order)
    wall_bounds, wall_order = members(labels[walls.cells], len(quotas))
    for label in np.flatnonzero(quotas > 1):
        first, last = bounds[label : label + 2]
        numbers, links = order[first:last], neighbours[starts[first] : starts[last]]
        volumes, centres = cells.volumes.take(numbers), cells.centres.take(numbers, axis=0)
        own = Cells(starts[first : last + 1] - starts[first], links, volumes, centres)
        facing = walls.take(wall_order[wall_bounds[label] : wall_bounds[label + 1]])
        yield _Chunk(own, facing._replace(cells=np.searchsorted(numbers, facing.cells)), numbers, int(quotas[label]))


def _deal(chunks: list[_Chunk], ranks: int) -> list[list[_Chunk]]:
    """Each rank's chunks: the largest first, each to the rank with the fewest cells so far."""
    shares: list[list[_Chunk]] = [[] for _ in range(ranks)]
    loads = np.zeros(ranks)
    for chunk in sorted(chunks, key=lambda chunk: -len(chunk.numbers)):
        rank = loads.argmin()
        shares[rank].append(chunk)
        loads[rank] += len(chunk.numbers)
    return shares


def _divide_on_ranks(comm: Comm, shares: list[list[_Chunk]]) -> list[list[Ints]]:
    """The labels of each rank's chunks. Collective: only the root passes shares and gets labels."""
    jobs = comm.exchange(
        {rank: [(chunk.cells, chunk.walls, chunk.quota) for chunk in share] for rank, share in enumerate(shares)}
    )
    return comm.gather([_divide(*job) for job in jobs[0]])


def _divide(cells: Cells, walls: Walls, count: int) -> Ints:
    """(cell,) labels of exactly `count` connected elements of connected cells, which span as few folds as can be.

    Some of the count are kept back for cutting elements along folds. Quickly grown clusters show how many.
    """
    reserve = _folded(cells, walls, grow_clusters(*cells[:3], cells.volumes.sum() / count), count) if count > 20 else 0
    while True:
        labels = _divide_evenly(cells, count - reserve)
        while (lacking := count - 1 - labels.max()) > 0:
            depths, banks = fold_depths(cells, walls, labels)
            depths *= (depths > FOLDED_FROM) & (np.bincount(labels) > 1)
            chosen = np.zeros(len(depths), bool)
            chosen[np.argsort(-depths * np.bincount(labels, cells.volumes), kind="stable")[:lacking]] = True
            halved = halve(cells, labels, chosen & (depths > 0), banks, walls)
            labels = (
                halved if halved.max() > labels.max() else _reconnect(cells, _halve_largest(cells, labels, lacking))
            )
        if reserve >= count // 2 or (reserve and count > 20) or not (more := _folded(cells, walls, labels, count)):
            return labels
        reserve = min(reserve + more, count // 2)


def _folded(cells: Cells, walls: Walls, labels: Ints, count: int) -> int:
    """About how many cuts it takes to unfold `count` elements like these; at most half of that count."""
    folded = fold_depths(cells, walls, labels)[0] > FOLDED_FROM
    return min(int(np.ceil(1.5 * count * folded.mean())), count // 2)


def _divide_evenly(cells: Cells, count: int) -> Ints:
    parts = min(count, len(cells.volumes) // 2)
    labels = np.zeros(len(cells.volumes), np.int32)
    if parts > 1:
        labels = cut_clusters(*cells[:3], parts, max(parts * _CLUSTERS_PER_ELEMENT, 200), niter=1)
    labels = _reconnect(cells, labels)
    while labels.max() + 1 < count:
        labels = _reconnect(cells, _halve_largest(cells, labels, count - labels.max() - 1))
    relax(*cells, labels, count, _TENSIONS)
    return _reconnect(cells, labels)


def _reconnect(cells: Cells, labels: Ints) -> Ints:
    """Keep the largest connected piece of each part, and give the rest to its neighbours. Numbers have no gaps."""
    pieces = components(cells.starts, cells.neighbours, labels)
    volumes = np.bincount(pieces, cells.volumes)
    owners = np.empty(len(volumes), np.int32)
    owners[pieces] = labels
    order = np.lexsort((-volumes, owners))
    kept = order[run_starts(owners[order])[:-1]]
    numbers = np.full(len(volumes), -1, np.int32)
    numbers[kept] = np.arange(len(kept))
    labels = numbers[pieces]
    flood(cells.starts, cells.neighbours, labels)
    return labels


def _halve_largest(cells: Cells, labels: Ints, count: int) -> Ints:
    """Cut up to `count` of the largest parts that have several cells in two, across their longest axis."""
    sizes = np.bincount(labels)
    divisible = np.flatnonzero(sizes > 1)
    chosen = divisible[np.argsort(-np.bincount(labels, cells.volumes)[divisible], kind="stable")[:count]]
    bounds, order = members(labels, len(sizes))
    centres = cells.centres[order]
    axes = (np.maximum.reduceat(centres, bounds[:-1]) - np.minimum.reduceat(centres, bounds[:-1])).argmax(axis=1)
    owners = labels[order]
    order = order[np.lexsort((centres[np.arange(len(order)), axes[owners]], owners))]
    upper = np.arange(len(order)) >= (bounds[:-1] + sizes // 2)[owners]
    halved = labels.copy()
    halved[order[upper & np.isin(owners, chosen)]] += len(sizes)
    return halved
