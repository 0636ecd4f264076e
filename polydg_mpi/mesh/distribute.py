"""Whole elements go to ranks: from the root at the start, and between ranks to restore the balance."""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges, run_starts
from polydg_mpi.mesh.data import tile_arrays
from polydg_mpi.mesh.faces import BOUNDARY
from polydg_mpi.mesh.facts import FOLDED, PERIODIC, MeshFacts, survey
from polydg_mpi.mesh.model import AnyMesh
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.periodic import join_periodic
from polydg_mpi.mesh.simplices import Simplices
from polydg_mpi.mesh.tiling import Links, Tiling
from polydg_mpi.parallel import Comm, Halo, by_rank, positions

T = TypeVar("T")


class Parcel(NamedTuple):
    """Tiles in transit. `columns` has a row for each."""

    tiling: Tiling
    columns: dict[str, Ints]

    def take(self, rows: Ints) -> "Parcel":
        return Parcel(
            self.tiling.take(rows), {name: column.take(rows, axis=0) for name, column in self.columns.items()}
        )


_ARRAY = "array "
_RAY_IMBALANCE = 1.07  # below that at which a run shares its elements anew
_SMALLEST_PIECE, _MOST_PIECES = 200, 64  # in elements, and for each rank


def distribute(
    comm: Comm,
    mesh: AnyMesh | None,
    sizes: Callable[[Ints], Ints] = np.ones_like,
    arrays: Collection[str] = (),
    scattered: bool = False,
) -> Part:
    """Share the root's mesh. `sizes` gives the unknowns of elements from their materials; `arrays` names its data.

    If they are `scattered`, each rank gets many small pieces, so that all share the work of a front wherever it is.
    """
    with comm.together():
        surveyed = None if mesh is None else survey(mesh)
    facts = comm.broadcast(surveyed and surveyed.facts)
    assert facts is not None
    if mesh is None or surveyed is None:
        return unpack(comm, facts, [comm.receive(0)])
    elements, materials = mesh.elements[mesh.cell_of].astype(np.int32), mesh.materials[mesh.cell_of]
    owners = np.zeros(facts.n_elements, np.int32)
    if comm.size > 1:
        unknowns = np.empty(facts.n_elements)
        unknowns[elements] = sizes(materials)
        starts, neighbours = _element_graph(surveyed.twins, elements, facts)
        work = unknowns**2 * (2 + np.diff(starts)) + 4 * unknowns * np.bincount(elements)
        pieces = np.clip(facts.n_elements // (_SMALLEST_PIECE * comm.size), 1, _MOST_PIECES) if scattered else 1
        owners = _partition(starts, neighbours, work, int(pieces) * comm.size) % comm.size
    columns = {
        "id": np.arange(facts.n_tiles, dtype=np.int32),
        "element": elements,
        "owner": owners[elements],
        "piece": surveyed.pieces[elements],
        "material": materials,
        "boundary": surveyed.classes,
    }
    for name in set(arrays) & facts.arrays.keys():
        columns |= {_ARRAY + own: values for own, values in tile_arrays(mesh, name).items()}
    whole, links = Parcel(surveyed.tiling, columns), Links(surveyed.twins)
    if comm.size == 1:
        return unpack(comm, facts, [whole])
    shares, nothing = by_rank(columns["owner"]), np.zeros(0, np.int64)
    for rank in range(1, comm.size):  # one at a time, so that the root never holds the mesh twice
        comm.send(_cut(whole, links, shares.get(rank, nothing)), rank)
    return unpack(comm, facts, [_cut(whole, links, shares.get(0, nothing))])


def balanced_owners(part: Part, work: Floats, front: Bools | None = None) -> Ints:
    """(element,) ranks that even out the (element,) work, each keeping as much of what it has as it can.

    If the (element,) `front` marks work that will move on, the cuts follow its direction of travel where they can.
    """
    front = np.zeros(len(work), bool) if front is None else front
    comm, ids = part.comm, part.element_ids
    gathered = comm.gather((ids[: part.n_elements], work, front, ids[part.interfaces.pairs]))
    replies = {}
    if comm.is_root:
        held, weights, marked, pairs = (np.concatenate(column, axis=-1) for column in zip(*gathered))
        order, edges = np.argsort(held), np.hstack([pairs, pairs[::-1]])
        labels = partition_along_rays(edges, weights[order], marked[order], comm.size)
        if labels is None:
            labels = _partition(*_graph(edges[0], edges[1], len(held)), weights[order], comm.size)
        overlap = np.array([np.bincount(labels[own], minlength=comm.size) for own, *_ in gathered])
        from scipy.optimize import linear_sum_assignment

        ranks = linear_sum_assignment(overlap.T, maximize=True)[1]
        replies = {rank: ranks[labels[own]] for rank, (own, *_) in enumerate(gathered)}
    return comm.exchange(replies)[0]


def partition_along_rays(edges: Ints, work: Floats, front: Bools, count: int) -> Ints | None:
    """(element,) parts in which each element lies with the nearest one of the front; or None if they are uneven.

    The cuts then cross the front, so that it stays shared as it moves. The (2, edge) edges are listed from both ends.
    """
    if not 2 * count <= np.count_nonzero(front) < len(front):
        return None
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    graph = csr_matrix((np.ones(edges.shape[1], bool), tuple(edges)), shape=(len(work), len(work)))
    nearest = dijkstra(graph, indices=np.flatnonzero(front), return_predecessors=True, min_only=True)[2]
    rays = np.unique(np.where(nearest < 0, np.arange(len(work)), nearest), return_inverse=True)[1]
    first, second = rays[edges[:, rays[edges[0]] != rays[edges[1]]]]
    labels = _partition(*_graph(first, second, rays.max() + 1), np.bincount(rays, work), count)[rays]
    return labels if np.bincount(labels, work).max() * count <= _RAY_IMBALANCE * work.sum() else None


def parcel_of(part: Part) -> Parcel:
    """The part's tiles, ghosts included."""
    columns = {
        "id": part.tile_ids,
        "element": part.element_ids[part.element_of],
        "owner": part.owners[part.element_of],
        "piece": part.pieces[part.element_of],
        "material": part.materials,
        "boundary": part.boundary,
    }
    return Parcel(part.tiling, columns | {_ARRAY + name: a for name, a in part.arrays.items()})


def migrate(part: Part, owners: Ints) -> Part:
    """The part that results when each owned element goes to its rank in `owners`."""
    whole = parcel_of(part)
    whole.columns["owner"] = part.halo.extend(owners)[part.element_of]
    shares = {part.comm.rank: np.zeros(0, np.int64)} | by_rank(whole.columns["owner"][: part.n_tiles])
    parcels = part.comm.exchange({rank: _cut(whole, part.links, rows) for rank, rows in shares.items()})
    return unpack(part.comm, part.facts, list(parcels.values()))


def carry(old: Part, new: Part, owners: Ints, take: Callable[[Ints], T]) -> tuple[list[T], Ints]:
    """Send `take(elements)` after the elements that `migrate` moved. Collective.

    Returns what arrives, and the (element,) place of each new element in that, once it is joined.
    """
    shares = {old.comm.rank: np.zeros(0, np.int64)} | by_rank(owners)
    parcels = old.comm.exchange({rank: (old.element_ids[rows], take(rows)) for rank, rows in shares.items()})
    ids, arrived = zip(*parcels.values())
    return list(arrived), positions(np.concatenate(ids), new.element_ids[: new.n_elements])


def _partition(starts: Ints, neighbours: Ints, work: Floats, count: int) -> Ints:
    from polydg_mpi.mesh.graphs import partition

    return partition(starts, neighbours, work, count).astype(np.int32)


def _element_graph(twins: Ints, elements: Ints, facts: MeshFacts) -> tuple[Ints, Ints]:
    across = elements[twins // twins.shape[1]]
    joined = (twins >= 0) & (across != elements[:, None])
    if facts.simplicial and np.array_equal(elements, np.arange(len(elements))):
        return offsets(joined.sum(axis=1)), across[joined]
    return _graph(elements[np.nonzero(joined)[0]], across[joined], facts.n_elements)


def _graph(first: Ints, second: Ints, count: int) -> tuple[Ints, Ints]:
    """Compressed rows of the edges, each once."""
    rows, columns = np.divmod(np.unique(first.astype(np.int64) * count + second), count)
    return offsets(np.bincount(rows, minlength=count)), columns


def _cut(whole: Parcel, links: Links, rows: Ints) -> Parcel:
    """The given tiles, which have one owner, and their neighbours with other owners."""
    owner, across, (hanging, facing) = whole.columns["owner"], links.twins[rows], links.pairs()
    across = np.append(across[across >= 0] // links.twins.shape[1], facing[np.isin(hanging, rows)])
    return whole.take(np.concatenate([rows, np.unique(across[owner[across] != owner[rows[:1]]])]))


def _merge(parcels: list[Parcel]) -> Parcel:
    if len(parcels) == 1:
        return parcels[0]
    columns = {name: np.concatenate([parcel.columns[name] for parcel in parcels]) for name in parcels[0].columns}
    joined = Parcel(parcels[0].tiling.joined([parcel.tiling for parcel in parcels[1:]]), columns)
    return joined.take(np.unique(columns["id"], return_index=True)[1])


def unpack(comm: Comm, facts: MeshFacts, parcels: list[Parcel], in_order: bool = False) -> Part:
    """The part that these tiles form. If `in_order`, its elements keep the order in which they come. Collective."""
    tiling, columns = _merge(parcels)
    grouped = np.argsort(columns["element"], kind="stable")
    starts = run_starts(columns["element"][grouped])
    leaders = grouped[starts[:-1]]
    owned = columns["owner"][leaders] == comm.rank
    # Owned elements follow a space-filling curve, so that neighbours are near in memory; ghosts go by owner.
    curve = leaders if in_order else _morton(tiling.centres(leaders), facts.bounds)
    order = np.argsort(np.where(owned, curve, 2**62 + columns["owner"][leaders].astype(np.int64)), kind="stable")
    counts, leaders, n_elements = np.diff(starts)[order], leaders[order], int(owned.sum())
    rows = grouped[ranges(starts[order], counts)]
    tiling, ids, owners = tiling.take(rows), columns["element"][leaders], columns["owner"][leaders]
    (twins, hanging), boundary = tiling.links(), columns["boundary"].take(rows, axis=0)
    if facts.folded:
        twins[boundary == FOLDED] = BOUNDARY
    if facts.periodic and isinstance(tiling, Simplices):
        join_periodic(tiling, twins, np.flatnonzero(boundary.ravel() == PERIODIC))
    return Part(
        comm=comm,
        facts=facts,
        tiling=tiling,
        tile_ids=columns["id"][rows],
        element_of=np.repeat(np.arange(len(order), dtype=np.int32), counts),
        materials=columns["material"][rows],
        links=Links(twins[: counts[:n_elements].sum()], hanging),
        boundary=boundary,
        arrays={name.removeprefix(_ARRAY): a[rows] for name, a in columns.items() if name.startswith(_ARRAY)},
        element_ids=ids,
        owners=owners,
        pieces=columns["piece"][leaders],
        n_elements=n_elements,
        halo=Halo(comm, ids[:n_elements], ids[n_elements:], owners[n_elements:]),
    )


def _morton(points: Floats, bounds: Floats) -> Ints:
    """(point,) positions on the Z-order curve, with 10 bits for each axis."""
    dimension = points.shape[1]
    cells = ((points - bounds[0]) * (1023 / (bounds[1] - bounds[0]).max())).astype(np.int64)
    spread = sum(((np.arange(1024) >> bit) & 1) << (dimension * bit) for bit in range(10))
    return np.asarray(spread)[cells] @ (1 << np.arange(dimension))
