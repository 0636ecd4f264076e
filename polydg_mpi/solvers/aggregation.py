"""The coarser levels of a solid's matrix: the linear functions on each element, then on aggregates.

Neighbours on one rank are paired three times over, along their strongest coupling (Notay, Electron. Trans. Numer. Anal.
37, 2010). The spaces are nested, and each matrix is Pᵀ A P (Antonietti, Houston, Hu, Sarti and Verani, Calcolo 54,
2017). Every level holds the rigid motions, and the constant strains too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.jit import kernel
from polydg_mpi.parallel import Halo
from polydg_mpi.solvers.assembled import global_numbers
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.coarse import LinearModes

_PAIRINGS = 3


class Level(NamedTuple):
    """A coarser matrix. P has the (finer element, mode, mode) `blocks` in the columns of the `parents`, or is I."""

    matrix: BlockMatrix
    modes: LinearModes
    parents: Ints | None = None
    blocks: Floats | None = None

    def restricted(self, residual: Floats) -> Floats:
        """Pᵀ r."""
        if self.parents is None or self.blocks is None:
            return residual
        return _sums(self.parents, (residual[:, None] @ self.blocks)[:, 0], len(self.matrix.diagonal))

    def prolonged(self, x: Floats) -> Floats:
        """P x."""
        return x if self.parents is None or self.blocks is None else (self.blocks @ x[self.parents, :, None])[:, :, 0]


def coarser_level(matrix: BlockMatrix, shift: Floats, modes: LinearModes) -> Level:
    """The next one below matrix + shift, for an (element,) shift of the diagonal. Collective."""
    width = len(modes.monomials)
    diagonal = matrix.diagonal[:, :width, :width] + shift[:, None, None] * np.eye(width)
    lower, sizes = np.ascontiguousarray(matrix.lower[:, :width, :width]), np.full(len(matrix.sizes), width)
    linear = replace(matrix, sizes=sizes, diagonal=diagonal, lower=lower, upper=lower, conforming=diagonal)
    return Level(linear, modes) if matrix.diagonal.shape[1] > width else _aggregated(linear, modes)


def _aggregated(matrix: BlockMatrix, modes: LinearModes) -> Level:
    halo, comm, width, step = matrix.halo, matrix.halo.comm, len(modes.monomials), modes.components
    parents = _aggregates(matrix, modes.monomials[0, :, 0], step)
    count = int(parents.max(initial=-1)) + 1
    blocks = np.kron(_orthonormal(modes.monomials[::step, :, ::step], parents, count), np.eye(step))
    numbers, firsts = global_numbers(comm, count)[0], offsets(np.array(comm.allgather(count)))
    ghosts, ghost_parents = np.unique(halo.ghosts(numbers[parents]), return_inverse=True)
    ends, shared = np.append(parents, count + ghost_parents)[matrix.pairs], halo.extend(blocks)
    across = shared[matrix.pairs[0]].swapaxes(1, 2) @ matrix.lower @ shared[matrix.pairs[1]]
    inside, flipped = ends[0] == ends[1], (ends[0] < ends[1]) & (ends[1] < count)
    within = _sums(ends[0, inside], across[inside], count)
    diagonal = _sums(parents, blocks.swapaxes(1, 2) @ matrix.diagonal @ blocks, count) + within + within.swapaxes(1, 2)
    ends[:, flipped], across[flipped] = ends[::-1, flipped], across[flipped].swapaxes(1, 2)
    total = count + len(ghosts)
    keys, pair_of = np.unique(ends[0, ~inside] * total + ends[1, ~inside], return_inverse=True)
    lower, pairs = _sums(pair_of, across[~inside], len(keys)), np.array(np.divmod(keys, max(total, 1)))
    coarse_halo = Halo(comm, numbers, ghosts, np.searchsorted(firsts, ghosts, "right") - 1)
    coarse = BlockMatrix(coarse_halo, np.full(total, width), pairs, diagonal, lower, lower, diagonal)

    def restricted(functions: Floats) -> Floats:
        return _sums(parents, functions.swapaxes(0, 1) @ blocks, count).swapaxes(0, 1)

    motions = None if modes.motions is None else restricted(modes.motions)
    return Level(coarse, modes._replace(monomials=restricted(modes.monomials), motions=motions), parents, blocks)


def _orthonormal(monomials: Floats, parents: Ints, count: int) -> Floats:
    """(element, mode, function) each aggregate's orthonormal basis, from (function, element, mode) 1, x, y, z."""
    basis = monomials.transpose(1, 2, 0).copy()
    for new in range(basis.shape[2]):  # Gram–Schmidt, which keeps the digits of a small aggregate far from the origin
        for old in range(new):
            overlaps = np.bincount(parents, np.einsum("ei,ei->e", basis[:, :, new], basis[:, :, old]), count)
            basis[:, :, new] -= overlaps[parents, None] * basis[:, :, old]
        basis[:, :, new] /= np.sqrt(np.bincount(parents, (basis[:, :, new] ** 2).sum(axis=1), count))[parents, None]
    return basis


def _aggregates(matrix: BlockMatrix, root_volumes: Floats, components: int) -> Ints:
    """(element,) the aggregate of each, in the order of the elements."""
    from scipy import sparse

    count = len(matrix.diagonal)
    inner, parents = matrix.pairs[1] < count, np.arange(count)
    pairs = matrix.pairs[:, inner]
    couplings = np.abs(np.einsum("pii->p", matrix.lower[inner, :components, :components])) * root_volumes[pairs].prod(
        axis=0
    )
    for _ in range(_PAIRINGS if count else 0):
        ends = parents[pairs]
        apart = ends[0] != ends[1]
        graph = sparse.csr_matrix((couplings[apart], ends[:, apart]), (parents.max() + 1,) * 2)
        graph = (graph + graph.T).tocsr()
        totals = np.asarray(graph.sum(axis=1)).ravel()
        parents = _paired(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data, totals)[parents]
    return parents


@kernel
def _paired(starts: Ints, neighbours: Ints, weights: Floats, totals: Floats) -> Ints:
    """(vertex,) groups. Each vertex takes its strongest free neighbour, or joins a group that pulls far more."""
    groups, count = np.full(len(totals), -1), 0
    for vertex in range(len(totals)):
        if groups[vertex] >= 0:
            continue
        best, partner = 0.0, -1
        for edge in range(starts[vertex], starts[vertex + 1]):
            other = neighbours[edge]
            score = weights[edge] / max(totals[vertex], totals[other]) * (1.0 if groups[other] < 0 else 0.1)
            if score > best:
                best, partner = score, other
        if partner >= 0 and groups[partner] >= 0:
            groups[vertex] = groups[partner]
        else:
            groups[vertex] = groups[vertex if partner < 0 else partner] = count
            count += 1
    return groups


def _sums(groups: Ints, values: Floats, count: int) -> Floats:
    """(group, ...) the sums of the (item, ...) values in each of this many groups."""
    from scipy import sparse

    items, width = len(groups), int(np.prod(values.shape[1:]))
    adding = sparse.csc_matrix((np.ones(items), groups, np.arange(items + 1)), (count, items))
    return (adding @ values.reshape(items, width)).reshape(count, *values.shape[1:])
