"""The coarse correction of the two-level preconditioner: e = P (Pᵀ A P)⁻¹ Pᵀ r for a residual r.

P embeds the coarse space in the discontinuous one. On simplices that space is the continuous linear functions
(Dobrev, Lazarov, Vassilevski and Zikatanov, 2006), and on polytopes the discontinuous linear ones. Either way P
reaches only the first d + 1 modes of each element. The engine's coarse solver stands in for the inverse.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.parallel import Comm, Halo, by_rank, find_owners
from polydg_mpi.solvers.assembled import Entries, global_numbers, sparse_rows
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.engine import Assembled, engine

Correction = Callable[[Floats], Floats]
"""Returns the correction for a residual. Both are (element, d + 1): the first modes alone."""

SOLIDS_DIRECT_ROWS = {2: 30_000, 3: 6000}
"""By dimension, the rows of a solid's coarsest level. Larger aggregates would be too stiff for a slender body."""


class LinearModes(NamedTuple):
    """The coefficients of linear functions in the first d + 1 modes of each element.

    Attributes:
        monomials: (d + 1, element, mode) the coefficients of 1, x, y and z; on simplices (1, element, 1), of 1 alone.
        nodes: on simplices, (element, corner) global numbers of the vertices.
        hats: on simplices, (corner, mode) the coefficients of the hat functions, divided by √|K|.
        hasty: whether the level is wanted for a few iterations only; see `Assembled`.
        components: how many are interleaved, each of which has all these.
        motions: for a solid, (motion, element, mode) the coefficients of its rigid motions. It has no `nodes`.
    """

    monomials: Floats
    nodes: Ints | None = None
    hats: Floats | None = None
    hasty: bool = False
    components: int = 1
    motions: Floats | None = None


def coarse_correction(matrix: BlockMatrix, shift: Floats, modes: LinearModes) -> Correction:
    """The map r → P (Pᵀ (A + shift) P)⁻¹ Pᵀ r, for an (element,) shift of the diagonal. Collective."""
    if modes.nodes is not None and modes.hats is not None:
        return _continuous(matrix, shift, modes.nodes, modes.hats, modes.monomials[0, :, :1], modes.components)
    width = len(modes.monomials)
    entries = Entries(*matrix.entries(width))
    entries.blocks[: len(shift)] += shift[:, None, None] * np.eye(width)
    rows = sparse_rows(matrix.halo, matrix.sizes, [entries])
    near_null = modes.monomials if modes.motions is None else modes.motions
    coupled = modes.components > 1 and modes.motions is None
    assembled = Assembled(rows, width, near_null.reshape(len(near_null), len(shift) * width), modes.hasty, coupled)
    if modes.motions is not None:
        assembled = assembled._replace(direct_rows=SOLIDS_DIRECT_ROWS[modes.components])
    solve = engine().coarse_solver(matrix.halo.comm, assembled, matrix.symmetric)

    def correct(residual: Floats) -> Floats:
        solve(residual.ravel(), correction := np.empty(residual.size))
        return correction.reshape(residual.shape)

    return correct


def _number_nodes(comm: Comm, nodes: Ints) -> tuple[Ints, Ints, Halo]:
    """Local numbers (element, corner) of the nodes, owned ones first; the (ghost,) nodes' owners; and their halo."""
    ids, first, local = np.unique(nodes, return_index=True, return_inverse=True)
    owners = find_owners(comm, ids, ids) if comm.size > 1 else np.zeros(len(ids), np.int64)
    order = np.lexsort((first, np.where(owners == comm.rank, -1, owners)))
    count = np.count_nonzero(owners == comm.rank)
    halo = Halo(comm, ids[order[:count]], ids[order[count:]], owners[order[count:]])
    return np.argsort(order).astype(np.int32)[local].reshape(nodes.shape), owners[order[count:]], halo


def _continuous(
    matrix: BlockMatrix, shift: Floats, nodes: Ints, hats: Floats, units: Floats, components: int
) -> Correction:
    """The correction in the continuous linear functions, with P_K = √|K| hatsᵀ; `units` is √|K|, as (element, 1).

    Continuous functions have no jumps, so interior faces drop out, and Pᵀ A P = Σ_K P_Kᵀ A_K P_K with the blocks A_K of
    `matrix.conforming`. The rows of ghost nodes are sent to their owners.
    """
    from scipy import sparse

    comm, width = matrix.halo.comm, len(hats)
    local, ghost_owners, halo = _number_nodes(comm, nodes)
    known = int(local.max(initial=-1)) + 1
    count = known - halo.n_ghosts
    numbers, total = global_numbers(comm, count)
    numbers = halo.extend(numbers)
    blocks = (matrix.conforming.reshape(-1, width**2) + np.outer(shift, np.eye(width))) @ np.kron(hats, hats).T
    places = np.repeat(local, width, axis=1).ravel(), np.tile(numbers[local], width).ravel()
    rows = sparse.csr_matrix(((blocks * units**2).ravel(), places), (known, total))
    sent = {rank: (numbers[count + ghosts], rows[count + ghosts]) for rank, ghosts in by_rank(ghost_owners).items()}
    rows = rows[:count]
    for targets, shared in comm.exchange(sent).values():
        shared = shared.tocoo()
        rows = rows + sparse.csr_matrix((shared.data, (targets[shared.row] - numbers[0], shared.col)), rows.shape)
    solve = engine().coarse_solver(comm, Assembled(rows, components, coupled=components > 1), matrix.symmetric)
    flat = local.ravel().astype(np.intp)

    def correct(residual: Floats) -> Floats:
        gathered = np.bincount(flat, ((residual * units) @ hats.T).ravel(), known).astype(float, copy=False)
        solve(halo.accumulate(gathered), correction := np.empty(count))
        return (halo.extend(correction)[flat].reshape(-1, width) @ hats) * units

    return correct
