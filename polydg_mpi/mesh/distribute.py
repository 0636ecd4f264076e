"""Whole elements go to ranks: from the root at the start, and between ranks to restore the balance."""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets, ranges, run_starts
from polydg_mpi.mesh.faces import BOUNDARY, match_facets
from polydg_mpi.mesh.facts import FOLDED, MeshFacts, survey
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.mesh.part import Part
from polydg_mpi.parallel import Comm, Halo, by_rank, positions

T = TypeVar("T")


class Parcel(NamedTuple):
    """Simplices in transit. `columns` has a row for each; "nodes" are positions in `node_ids` and `points`."""

    node_ids: Ints
    points: Floats
    columns: dict[str, Ints]


_ARRAY = "array "


def distribute(
    comm: Comm, mesh: Mesh | None, sizes: Callable[[Ints], Ints] = np.ones_like, arrays: Collection[str] = ()
) -> Part:
    """Share the root's mesh. `sizes` gives the unknowns of elements from their materials; `arrays` names cell data."""
    facts = comm.broadcast(None if mesh is None else (surveyed := survey(mesh))[0])
    assert facts is not None
    if mesh is None:
        return unpack(comm, facts, [comm.receive(0)])
    _, boundary, pieces = surveyed
    elements, materials = mesh.elements[mesh.cell_of].astype(np.int32), mesh.materials[mesh.cell_of]
    owners = np.zeros(facts.n_elements, np.int32)
    if comm.size > 1:
        unknowns = np.empty(facts.n_elements)
        unknowns[elements] = sizes(materials)
        starts, neighbours = _element_graph(mesh.twins, elements, facts)
        work = unknowns**2 * (2 + np.diff(starts)) + 4 * unknowns * np.bincount(elements)
        owners = _partition(starts, neighbours, work, comm.size)
    columns = {
        "id": np.arange(facts.n_simplices, dtype=np.int32),
        "nodes": mesh.simplices,
        "element": elements,
        "owner": owners[elements],
        "piece": pieces[elements],
        "material": materials,
        "boundary": boundary,
    }
    for name in set(arrays) & mesh.cell_data.keys():
        columns[_ARRAY + name] = mesh.cell_data[name].reshape(mesh.n_cells, -1)[mesh.cell_of].astype(float)
    whole = Parcel(np.arange(len(mesh.points)), mesh.points, columns)
    if comm.size == 1:
        return unpack(comm, facts, [whole])
    shares, nothing = by_rank(columns["owner"]), np.zeros(0, np.int64)
    for rank in range(1, comm.size):  # one at a time, so that the root never holds the mesh twice
        comm.send(_cut(whole, mesh.twins, shares.get(rank, nothing)), rank)
    return unpack(comm, facts, [_cut(whole, mesh.twins, shares.get(0, nothing))])


def balanced_owners(part: Part, work: Floats) -> Ints:
    """(element,) ranks that even out the (element,) work, each keeping as much of what it has as it can."""
    comm, ids = part.comm, part.element_ids
    gathered = comm.gather((ids[: part.n_elements], work, ids[part.interfaces.pairs]))
    replies = {}
    if comm.is_root:
        held, weights, pairs = (np.concatenate(column, axis=-1) for column in zip(*gathered))
        graph = _graph(np.concatenate(pairs), np.concatenate(pairs[::-1]), len(held))
        labels = _partition(*graph, weights[np.argsort(held)], comm.size)
        overlap = np.array([np.bincount(labels[own], minlength=comm.size) for own, _, _ in gathered])
        from scipy.optimize import linear_sum_assignment

        ranks = linear_sum_assignment(overlap.T, maximize=True)[1]
        replies = {rank: ranks[labels[own]] for rank, (own, _, _) in enumerate(gathered)}
    return comm.exchange(replies)[0]


def parcel_of(part: Part) -> Parcel:
    """The part's simplices, ghosts included."""
    columns = {
        "id": part.simplex_ids,
        "nodes": part.simplices,
        "element": part.element_ids[part.element_of],
        "owner": part.owners[part.element_of],
        "piece": part.pieces[part.element_of],
        "material": part.materials,
        "boundary": part.boundary,
    }
    return Parcel(part.node_ids, part.points, columns | {_ARRAY + name: a for name, a in part.arrays.items()})


def migrate(part: Part, owners: Ints) -> Part:
    """The part that results when each owned element goes to its rank in `owners`."""
    whole = parcel_of(part)
    whole.columns["owner"] = part.halo.extend(owners)[part.element_of]
    shares = {part.comm.rank: np.zeros(0, np.int64)} | by_rank(whole.columns["owner"][: part.n_simplices])
    parcels = part.comm.exchange({rank: _cut(whole, part.twins, rows) for rank, rows in shares.items()})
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


def _cut(whole: Parcel, twins: Ints, rows: Ints) -> Parcel:
    """The given simplices, which have one owner, and their neighbours with other owners."""
    owner, across = whole.columns["owner"], twins[rows]
    across = across[across >= 0] // twins.shape[1]
    rows = np.concatenate([rows, np.unique(across[owner[across] != owner[rows[:1]]])])
    columns = {name: column.take(rows, axis=0) for name, column in whole.columns.items()}
    used = np.zeros(len(whole.points), bool)
    used[columns["nodes"]] = True
    columns["nodes"] = (np.cumsum(used, dtype=np.int32) - 1)[columns["nodes"]]
    return Parcel(whole.node_ids[used], whole.points[used], columns)


def _merge(parcels: list[Parcel]) -> Parcel:
    if len(parcels) == 1:
        return parcels[0]
    node_ids, first = np.unique(np.concatenate([parcel.node_ids for parcel in parcels]), return_index=True)
    for parcel in parcels:
        parcel.columns["nodes"] = np.searchsorted(node_ids, parcel.node_ids).astype(np.int32)[parcel.columns["nodes"]]
    columns = {name: np.concatenate([parcel.columns[name] for parcel in parcels]) for name in parcels[0].columns}
    once = np.unique(columns["id"], return_index=True)[1]
    points = np.concatenate([parcel.points for parcel in parcels])[first]
    return Parcel(node_ids, points, {name: column[once] for name, column in columns.items()})


def unpack(comm: Comm, facts: MeshFacts, parcels: list[Parcel], in_order: bool = False) -> Part:
    """The part that these simplices form. If `in_order`, its elements keep the order in which they come. Collective."""
    node_ids, points, columns = _merge(parcels)
    grouped = np.argsort(columns["element"], kind="stable")
    starts = run_starts(columns["element"][grouped])
    leaders = grouped[starts[:-1]]
    owned = columns["owner"][leaders] == comm.rank
    # Owned elements follow a space-filling curve, so that neighbours are near in memory; ghosts go by owner.
    curve = leaders if in_order else _morton(points[columns["nodes"][leaders].T].mean(axis=0), facts.bounds)
    order = np.argsort(np.where(owned, curve, 2**62 + columns["owner"][leaders].astype(np.int64)), kind="stable")
    counts, leaders, n_elements = np.diff(starts)[order], leaders[order], int(owned.sum())
    rows = grouped[ranges(starts[order], counts)]
    simplices, ids, owners = columns["nodes"].take(rows, axis=0), columns["element"][leaders], columns["owner"][leaders]
    twins, boundary = match_facets(simplices, len(points)), columns["boundary"].take(rows, axis=0)
    if facts.folded:
        twins[boundary == FOLDED] = BOUNDARY
    return Part(
        comm=comm,
        facts=facts,
        points=points,
        node_ids=node_ids,
        simplices=simplices,
        simplex_ids=columns["id"][rows],
        element_of=np.repeat(np.arange(len(order), dtype=np.int32), counts),
        materials=columns["material"][rows],
        twins=twins[: counts[:n_elements].sum()],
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
