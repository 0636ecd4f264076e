"""How much memory a run will take, from the counts of its arrays and a model of the factorisation's fill."""

import socket
from math import comb, log2
from typing import NamedTuple

import numpy as np

from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.launch import engine_name
from polydg_mpi.memory import available_bytes, peak_megabytes, resident_megabytes
from polydg_mpi.mesh.part import Part
from polydg_mpi.physics.model import Model
from polydg_mpi.physics.settings import Settings
from polydg_mpi.physics.simulation import element_degrees, material_degrees
from polydg_mpi.solvers.linear import starts_direct
from polydg_mpi.solvers.multigrid import ROUNDED_MODES
from polydg_mpi.space.lattice import MOST_CELLS
from polydg_mpi.space.polynomials import basis_size, basis_sizes

_MEGABYTE = 2**20
_KERNELS = 70  # megabytes of compiled code, libraries yet to be loaded, and temporaries


class Footprint(NamedTuple):
    """The unknowns, and megabytes: all ranks' peaks, and what the fullest node still needs and has."""

    dofs: int
    total: float
    needed: float
    available: float


def footprint(part: Part, model: Model, settings: Settings, written: bool = True) -> Footprint:
    """That of a run whose fields are `written`, or only computed. Collective."""
    comm, table = part.comm, material_degrees(settings, model.binder.materials)
    dofs = int(comm.sum(basis_sizes(part.dimension)[element_degrees(part, table)].sum()))
    degree = settings.adapt.max_degree if settings.adapt else max(table.values())
    growth = 8 * _numbers(part, model, settings, degree, dofs, written) / _MEGABYTE + _KERNELS
    peak = max(peak_megabytes(), resident_megabytes() + growth)
    ranks = comm.allgather((socket.gethostname(), growth, available_bytes() / _MEGABYTE))
    nodes = {name: (sum(need for other, need, _ in ranks if other == name), room) for name, _, room in ranks}
    return Footprint(dofs, float(comm.sum(peak)), *max(nodes.values(), key=lambda node: node[0] - node[1]))


def require_room(found: Footprint, settings: Settings) -> None:
    if found.needed > found.available:
        message = (
            f"this run of {found.dofs:,} unknowns needs about {found.needed / 1024:.1f} GB more memory on one node, "
            f"which has {found.available / 1024:.1f} GB free. Use more ranks on more nodes, fewer elements (NPOLY)"
            f"{', SOLVER iterative' * (settings.solver == 'direct')} or a lower degree"
        )
        raise on_all_ranks(InputError(message))


def _numbers(part: Part, model: Model, settings: Settings, degree: int, dofs: int, written: bool) -> float:
    """How many 8-byte numbers this rank will add, at its peak."""
    d, facts, count, pairs = part.dimension, part.facts, part.n_elements, part.interfaces.pairs.shape[1]
    modes, equations = basis_size(d, degree), list(model.equations.values())
    symmetric = settings.method in ("auto", "SIP") and all(equation.velocity.is_zero for equation in equations)
    blocks, fields = count + pairs * (1 if symmetric else 2), len(equations)
    copies = (3 if any(equation.varies_in_time for equation in equations) else 1) * (5 if fields == 2 else 1)
    kept: float = modes**2 * (blocks * copies + (0 if facts.simplicial else 2.5 * len(part.element_ids)))
    kept += 35 * count + 3 * part.n_simplices
    solving: float = count * (modes**2 * fields**2 + modes * fields * (12 if symmetric else 60))
    solving += 45 * count if facts.simplicial else 16 * (d + 1) ** 2 * (count + 2 * pairs)
    solving += modes**2 * pairs / 2 * (symmetric and modes >= ROUNDED_MODES)
    direct = starts_direct(settings.solver, facts.n_elements, dofs * fields)
    if direct or engine_name() == "scipy":
        size = modes * fields if direct else 0.3 if facts.simplicial else d + 1
        neighbours = 2 * pairs / max(count, 1)
        fill = neighbours**1.5 * (0.26 * facts.n_elements ** (1 / 3) if d == 3 else 0.15 * log2(facts.n_elements + 1))
        solving += size**2 * (min(fill, facts.n_elements) * count * (1.5 if symmetric else 3) + 5 * (count + 2 * pairs))
    cells = min(max(part.n_simplices, count * degree**d), max(part.n_simplices, MOST_CELLS // part.comm.size))
    writing = written * cells * (40 if facts.simplicial and degree == 1 else 22)
    if model.membranes or settings.adapt or (settings.time and not facts.simplicial):
        shared = facts.simplicial or np.allclose(
            np.prod(part.boxes[1] - part.boxes[0], axis=1), part.element_volumes, atol=0
        )
        points = (
            0.5 * (degree + 1) ** d if facts.simplicial else (degree + 1) ** d if shared else comb(2 * degree + d, d)
        ) * count
        states = max((len(membrane.cell.state_names) for membrane in model.membranes.values()), default=0)
        kept += points * (3 * states + 4 + (0 if shared else modes * (3 if settings.adapt else 2)))
    return kept + (solving + writing if settings.time else max(solving, writing))
