"""How much memory a run will take, from the counts of its arrays and a model of the factorisation's fill."""

import socket
from math import ceil, comb, log2
from typing import NamedTuple

import numpy as np

from polydg_mpi.drive.simulation import element_degrees, material_degrees
from polydg_mpi.drive.solid_solver import is_thin, prefers_factors
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.launch import engine_name
from polydg_mpi.memory import available_bytes, peak_megabytes, resident_megabytes, shared_bytes
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings
from polydg_mpi.solvers.linear import starts_direct
from polydg_mpi.solvers.multigrid import ROUNDED_MODES
from polydg_mpi.space.lattice import MOST_CELLS
from polydg_mpi.space.polynomials import basis_size, basis_sizes
from polydg_mpi.space.rules import nonlinear_degree

_MEGABYTE = 2**20
_KERNELS = 70  # megabytes of compiled code, libraries yet to be loaded, and temporaries
_PACKING = 3.0  # copies of a checkpoint that exist while it is packed


class Footprint(NamedTuple):
    """The unknowns, and megabytes: all ranks' peaks, and what is still needed and free under the tightest limit.

    Attributes:
        per_process: whether that limit is one rank's `ulimit`, and not a node's memory.
        padded: the length of the solver's vectors, in which all elements have the highest degree.
        checkpoint: what writing or reading one adds on all ranks, whether or not the others count it.
    """

    dofs: int
    total: float
    needed: float
    available: float
    per_process: bool = False
    padded: int = 0
    checkpoint: float = 0.0


def footprint(part: Part, model: Model, settings: Settings, written: bool = True, saved: bool = False) -> Footprint:
    """That of a run whose fields are `written`, or only computed, and which is `saved` in checkpoints. Collective."""
    comm, table = part.comm, material_degrees(settings, model.binder.materials)
    dofs = int(model.counted_components * comm.sum(basis_sizes(part.dimension)[element_degrees(part, table)].sum()))
    degree = settings.adapt.max_degree if settings.adapt else max(table.values())
    checkpoint = 8 * _checkpoint_numbers(part, model, degree) / _MEGABYTE if settings.time else 0.0
    growth = 8 * _numbers(part, model, settings, degree, dofs, written) / _MEGABYTE + _KERNELS + saved * checkpoint
    peak = max(peak_megabytes(), resident_megabytes() + growth)
    shared, own = shared_bytes() / _MEGABYTE, available_bytes() / _MEGABYTE
    ranks = comm.allgather((socket.gethostname(), growth, shared, own))
    nodes = {name: (sum(rank[1] for rank in ranks if rank[0] == name), room, False) for name, _, room, _ in ranks}
    # The system's figure moves between two readings, so only a clearly smaller room is a limit of the process.
    limits = [*nodes.values(), *((need, room, room < 0.9 * node) for _, need, node, room in ranks)]
    # By ratio, since callers scale the need.
    needed, available, per_process = max(limits, key=lambda limit: limit[0] / max(limit[1], 1e-9))
    padded = part.facts.n_elements * basis_size(part.dimension, degree) * len(model.components)
    total, checkpoint = comm.sum(np.array([peak, checkpoint])).tolist()
    return Footprint(dofs, total, needed, available, per_process, padded, checkpoint)


def scaled_footprint(part: Part, model: Model, settings: Settings, growth: float) -> tuple[float, float]:
    """The megabytes that are needed and free, with `growth` times as many elements. Collective."""
    found, degree = footprint(part, model, settings, written=False), int(settings.degree)
    own = 8 * _numbers(part, model, settings, degree, found.dofs, False) / _MEGABYTE
    share = float(part.comm.sum(own) / part.comm.sum(own + _KERNELS))
    return found.needed * (1 + share * (growth - 1)), found.available


def require_room(found: Footprint, settings: Settings) -> None:
    """Refuse a run that does not fit in memory."""
    if found.needed > found.available:
        place, remedy = (
            ("in one process", "Raise `ulimit -v` and `-d`, or use") if found.per_process else ("on one node", "Use")
        )
        message = (
            f"this run of {found.dofs:,} unknowns needs about {found.needed / 1024:.2f} GB more memory {place}, "
            f"which has {found.available / 1024:.2f} GB free. {remedy} more ranks on more nodes, fewer elements (NPOLY)"
            f"{', SOLVER iterative' * (settings.solver == 'direct')} or a lower degree"
        )
        raise on_all_ranks(InputError(message))


def _points(part: Part, degree: int) -> tuple[float, bool]:
    """About how many quadrature points this rank has, and whether its elements share one table of basis values."""
    d, simplicial = part.dimension, part.facts.simplicial
    shared = simplicial or np.allclose(np.prod(part.boxes[1] - part.boxes[0], axis=1), part.element_volumes, atol=0)
    each = 0.5 * (degree + 1) ** d if simplicial else (degree + 1) ** d if shared else comb(2 * degree + d, d)
    return each * part.n_elements, shared


def _checkpoint_numbers(part: Part, model: Model, degree: int) -> float:
    """A checkpoint has the rule, a few levels of each field and any states at every point."""
    columns = part.dimension + 1 + 3 * len(model.components) + 1.7 * model.extension.states_per_point
    return _PACKING * columns * _points(part, degree)[0]


def _factor_numbers(part: Part, size: float, symmetric: bool, thin: bool = False) -> float:
    """Those of a factorisation, and of its matrix, with this many unknowns in each element. A `thin` body is 2D."""
    elements, count, pairs = part.facts.n_elements, part.n_elements, part.interfaces.pairs.shape[1]
    neighbours = 2 * pairs / max(count, 1)
    fill = neighbours**1.5 * (
        0.26 * elements ** (1 / 3) if part.dimension == 3 and not thin else 0.15 * log2(elements + 1)
    )
    return size**2 * (min(fill, elements) * count * (1.5 if symmetric else 3) + 5 * (count + 2 * pairs))


def _shown_cells(part: Part, degree: int) -> int:
    most = max(part.n_tiles, MOST_CELLS // part.comm.size)
    return min(max(part.n_tiles, part.n_elements * degree**part.dimension), most)


def _numbers_of_solid(part: Part, model: Model, settings: Settings, degree: int, dofs: int, written: bool) -> float:
    """As `_numbers`."""
    assert model.solid is not None
    d, count, pairs = part.dimension, part.n_elements, part.interfaces.pairs.shape[1]
    modes, strains, has_fluid = basis_size(d, degree), basis_size(d, degree - 1), bool(model.transports)
    width, blocks = d * modes, count + pairs
    kept = blocks * (width**2 + has_fluid * modes**2) + count * (4 * width * strains + 3 * modes**2 + 40 * width)
    has_divergence = has_fluid or not model.solid.split_lame()[1].is_zero
    kept += has_divergence * 2 * width * strains * (count + 2 * pairs) + 3 * part.n_tiles + 3_000_000
    solving = 0.0
    if not (model.has_inertia and settings.time and settings.time.scheme != "newmark"):
        solving = width**2 * (count + blocks / 2 * (width >= ROUNDED_MODES))
        solving += 4 * (d * (d + 1)) ** 2 * blocks
        if prefers_factors(part, settings.solver, dofs, settings.time is not None):
            solving = _factor_numbers(part, width + strains + has_fluid * modes, True, is_thin(part))
    writing = 45 * written * _shown_cells(part, degree)
    return kept + (solving + writing if settings.time else max(solving, writing))


def _numbers(part: Part, model: Model, settings: Settings, degree: int, dofs: int, written: bool) -> float:
    """How many 8-byte numbers this rank will add, at its peak."""
    d, facts, count, pairs = part.dimension, part.facts, part.n_elements, part.interfaces.pairs.shape[1]
    modes, transports = basis_size(d, degree), list(model.transports.values())
    if model.solid:
        return _numbers_of_solid(part, model, settings, degree, dofs, written)
    symmetric = settings.method in ("auto", "SIP") and all(transport.velocity.is_zero for transport in transports)
    blocks, fields = count + pairs * (1 if symmetric else 2), len(model.components)
    copies = (3 if any(t.varies_in_time for t in transports) else 1) * (5 if model.combinations else fields)
    copies += sum(4 * len(transport.diffusion.unknowns) for transport in transports)  # Newton's corrections
    kept: float = modes**2 * (blocks * copies + (0 if facts.simplicial else 2.5 * len(part.element_ids)))
    kept += 35 * count + 3 * part.n_tiles
    solving: float = count * (
        modes**2 * fields**2 + modes * fields * (12 if symmetric and not model.is_nonlinear else 60)
    )
    solving += count * modes**2 * sum(2 * len(f.unknowns) for transport in transports for f in transport.nonlinear_data)
    solving += 45 * count if facts.simplicial else 16 * (d + 1) ** 2 * (count + 2 * pairs)
    solving += modes**2 * pairs / 2 * (symmetric and modes >= ROUNDED_MODES)
    direct = starts_direct(settings.solver, facts.n_elements, dofs * fields // model.counted_components)
    if direct or engine_name() == "scipy":
        size = modes * fields if direct else 0.3 if facts.simplicial else d + 1
        solving += _factor_numbers(part, size, symmetric)
    writing = written * _shown_cells(part, degree) * (40 if facts.simplicial and degree == 1 else 22)
    if model.is_nonlinear:
        points, shared = _points(part, ceil(nonlinear_degree(d, degree) / 2))
        kept += points * (d + 6 + 3 * fields + (0 if shared else modes))
    if model.extension.states or settings.adapt or (settings.time and not facts.simplicial):
        (points, shared), states = _points(part, degree), model.extension.states_per_point
        kept += points * (3 * states + 4 + (0 if shared else modes * (3 if settings.adapt else 2)))
    return kept + (solving + writing if settings.time else max(solving, writing))
