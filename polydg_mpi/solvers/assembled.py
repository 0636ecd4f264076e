"""Blocks as distributed compressed sparse rows (Saad, 2003, section 3.4), for factorisations and algebraic multigrid.

On each rank, mode m of element e in field f is row (f · elements + e) · modes + m. The ranks' rows follow each other.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.parallel import Comm, Halo


class Entries(NamedTuple):
    """Blocks that couple one field to another.

    Attributes:
        rows, columns: (entry,) local numbers of elements. A column may be a ghost.
        blocks: (entry, mode, mode).
    """

    rows: Ints
    columns: Ints
    blocks: Floats
    row_field: int = 0
    column_field: int = 0


def global_numbers(comm: Comm, count: int) -> tuple[Ints, int]:
    """The global numbers (item,) of this rank's `count` items, and the total over all ranks. Collective."""
    starts = offsets(np.array(comm.allgather(count)))
    return np.arange(starts[comm.rank], starts[comm.rank + 1]), int(starts[-1])


def sparse_rows(halo: Halo, sizes: Ints, parts: Sequence[Entries], fields: int = 1) -> Any:
    """This rank's rows of the matrix, as a SciPy CSR matrix with global columns. Collective.

    `sizes` is (owned + ghost element,) degrees of freedom. Modes beyond an element's size get the rows and columns of
    the identity, which overwrite those entries in `parts`.
    """
    from scipy import sparse

    count, modes = len(sizes) - halo.n_ghosts, parts[0].blocks.shape[1]
    numbers, total = global_numbers(halo.comm, fields * count)
    numbers = halo.extend(numbers.reshape(fields, count).T)
    rows = np.concatenate([part.rows + part.row_field * count for part in parts])
    columns = np.concatenate([numbers[part.columns, part.column_field] for part in parts])
    order = np.lexsort((columns, rows))
    unused = np.arange(modes) >= sizes[:, None]
    for part in parts if unused.any() else ():
        part.blocks[unused[part.rows, :, None] | unused[part.columns, None, :]] = 0
        if part.row_field == part.column_field:
            entry, mode = np.nonzero(unused[part.rows] & (part.rows == part.columns)[:, None])
            part.blocks[entry, mode, mode] = 1
    blocks = (parts[0].blocks if len(parts) == 1 else np.concatenate([part.blocks for part in parts]))[order]
    starts = offsets(np.bincount(rows, minlength=fields * count))
    matrix = sparse.bsr_matrix((blocks, columns[order], starts), (fields * count * modes, total * modes)).tocsr()
    if unused.any():
        matrix.eliminate_zeros()
    return matrix
