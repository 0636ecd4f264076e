"""Refinements across ranks and runs: sharing out their work, and making them again for a restart."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.accuracy.refinement import Refinement
from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.distribute import balanced_owners, carry, migrate
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.space.polynomials import basis_sizes

_TOLERATED_IMBALANCE = 1.15


def rebalanced(part: Part, refinement: Refinement, rows: list[Floats]) -> tuple[Part, list[Floats]]:
    """The part and these (element, ...) arrays, shared so that the work is even after the refinement. Collective."""
    modes = basis_sizes(part.dimension)[refinement.degrees]
    work = (refinement.children * modes**2 + 0.2 * modes * np.diff(part.starts)).astype(float)
    if max(shares := part.comm.allgather(work.sum())) <= _TOLERATED_IMBALANCE * np.mean(shares):
        return part, rows
    owners = balanced_owners(part, work)
    moved = migrate(part, owners)
    arrived, order = carry(part, moved, owners, lambda chosen: [array[chosen] for array in rows])
    return moved, [np.concatenate(arrays)[order] for arrays in zip(*arrived)]


class History(NamedTuple):
    """Each refinement so far as (2, element) children and degrees, by the elements' global numbers, on all ranks."""

    tables: tuple[Ints, ...] = ()

    def then(self, part: Part, refinement: Refinement) -> "History":
        table = np.zeros((2, part.facts.n_elements), np.int8)
        table[:, part.element_ids[: part.n_elements]] = refinement
        return History((*self.tables, part.comm.max(table)))

    def replayed(self, part: Part, model: Model) -> tuple[Part, Ints | None]:
        """The refined part, and its (element,) degrees if there was any refinement. Collective."""
        degrees = None
        for table in self.tables:
            if table.shape[1] != part.facts.n_elements:  # another mesh's, which loading the checkpoint reports
                break
            rows = [*table[:, part.element_ids[: part.n_elements]].astype(np.int64)]
            part, rows = rebalanced(part, Refinement(*rows), rows)
            part, _, degrees = Refinement(*rows).applied(part, model)
        return part, degrees
