"""The error in space, from the same problem on a finer space: a hierarchical estimate.

The reference space has smaller elements, so it sees inside the given ones, which a higher degree alone does not on a
folded agglomerate. If it has g times the unknowns and its own error is orthogonal to the difference d, then

    ‖u − u_h‖ ≈ ‖d‖ / √(1 − 1/g)

for errors that fall as the root of the unknowns, as they do on rough domains (Bank and Smith, SIAM J. Numer. Anal. 30,
1993). A small problem gets a sequence of references instead, each refined where the last one changed most. That finds
layers, and shows whether the sequence converges at all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from polydg_mpi.accuracy.refinement import Refinement, simulation_on, total, unchanged
from polydg_mpi.arrays import Floats
from polydg_mpi.launch import engine_name
from polydg_mpi.operators.norms import energies
from polydg_mpi.physics.settings import MAX_DEGREE, Settings
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.space.space import Space
from polydg_mpi.space.transfer import Embedding

Solver = Callable[[Simulation, Floats], Floats]
"""The (element, mode) solution of a simulation, from a guess."""

BUDGET = 0.7
"""The work, as `Refinement.work` counts it, that any estimate may take."""

ROUND_OFF = 1e-11
"""Relative differences below this are not looked into."""

_MOST_LEVELS = 8
_LARGEST_FACTOR = 1.4
_SETTLED = 0.2  # a further reference is made while the last one changed by this share of the whole difference
_STALLED = 0.8  # changes that fall more slowly than by this factor do not converge


class SpaceError(NamedTuple):
    """The estimated error of a function, and where it lies.

    Attributes:
        norm: the L2 norm of the best reference.
        squares: (element,) ‖e‖².
        local: (element,) the part of `squares` that the element's polynomials cannot hold. The rest has spread there
            from wherever the energy's error lies.
        energies: (element,) ∫ a∇e·∇e + c e², over that of u on the whole domain.
        projection: (element, mode) the L2 projection of e.
        converges: False if refinement shows no limit, so that these are too small by any factor.
    """

    norm: float
    squares: Floats
    local: Floats
    energies: Floats
    projection: Floats
    converges: bool


class _Change(NamedTuple):
    """From one reference to the next: the L2 norm, that of its projection on the given space, and the energy."""

    size: float
    spread: float
    energy: float


def space_error(simulation: Simulation, u: Floats, solve: Solver, time: float, solves: float = 1.0) -> SpaceError:
    """The error of the (element, mode) u. One call of `solve` costs as much as this many steady `solves`. Collective."""
    space, part, budget = simulation.space, simulation.part, BUDGET / solves
    refinement = _first_refinement(simulation, budget)
    settings = _reference_settings(simulation, refinement.work(part) > budget)
    level, best, given, ancestors = simulation, u, u, np.arange(len(u))
    steps: list[tuple[Embedding, Space]] = []
    changes: list[_Change] = []
    projection = space.zeros()
    while True:
        budget -= refinement.work(level.part)
        finer_part, parents, degrees = refinement.applied(level.part)
        finer = simulation_on(finer_part, degrees, simulation.model, settings)
        finer.strategy.prefix = "estimate_"
        steps.append((Embedding.between(level.space, finer.space, parents), level.space))
        guess = steps[-1][0].prolong_from(level.space, best)
        given = steps[-1][0].prolong_from(level.space, given) if changes else guess
        level, best, ancestors = finer, solve(finer, guess), ancestors[parents]

        change = spread = best - guess
        for embedding, coarser in reversed(steps):
            spread = embedding.project(spread, coarser)
        projection += spread
        whole, of_error, of_change = energies(
            level.operators["u"].form(time), [best, best - given, change][: 2 + bool(changes)], time
        )[[0, 1, -1]]
        changes.append(_Change(_norm(level, change), _norm(level, spread), total(part, of_change)))
        size, norm = _norm(level, best - given), _norm(level, best)
        settled = len(changes) > 1 and changes[-1].size < _SETTLED * size and not _stalls(changes, "energy", 1)
        if settled or size <= ROUND_OFF * norm or len(changes) == _MOST_LEVELS:
            break
        refinement = _where_changed(level, change, of_change)
        if refinement.work(level.part) > budget:
            break

    factor = _factor(changes, size, level.space.n_dofs / space.n_dofs) ** 2
    squares = np.bincount(ancestors, ((best - given) ** 2).sum(axis=1), len(u))
    local = np.maximum(squares - (projection**2).sum(axis=1), 0)
    shares = np.bincount(ancestors, of_error, len(u)) / max(total(part, whole), 1e-300)
    converges = not (_stalls(changes, "energy", 2) and _stalls(changes, "spread", 2) and size > 100 * ROUND_OFF * norm)
    return SpaceError(norm, factor * squares, factor * local, factor * shares, np.sqrt(factor) * projection, converges)


def _first_refinement(simulation: Simulation, budget: float) -> Refinement:
    """The finest that the budget allows; else halves of agglomerates, or a higher degree on plain cells."""
    part, (ones, degrees) = simulation.part, unchanged(simulation)
    higher, agglomerated = np.minimum(degrees + 1, MAX_DEGREE), part.facts.n_cells >= 2 * part.facts.n_elements
    choices = [Refinement(ones * (4 if agglomerated else 2**part.dimension), higher)]
    if agglomerated or simulation.space.max_degree == MAX_DEGREE:
        choices += [Refinement(4 * ones, degrees), Refinement(2 * ones, degrees)]
    else:
        choices += [Refinement(ones, higher)]
    return next((choice for choice in choices if choice.work(part) <= budget), choices[-1])


def _reference_settings(simulation: Simulation, large: bool) -> Settings:
    """A steady reference is solved for its difference from the last solution, which needs few digits."""
    settings, strategy = simulation.settings, simulation.strategy
    tolerance = 1e-8
    if settings.time is None and engine_name() == "petsc":  # whose CG tests what is like the error
        tolerance = 1e-4
        if large and simulation.operators["u"].form(0).matrix.symmetric:
            # A preconditioner that needs many iterations for each digit understates the error as their square.
            digits = max(-np.log10(strategy.tolerance), 1) * max(strategy.solves, 1)
            tolerance = 0.03 / max(strategy.iterations / digits / 4, 1) ** 2
    solver = "direct" if settings.time and settings.solver == "direct" else "auto"
    return Settings(time=settings.time, solver=solver, tolerance=None if settings.time else tolerance)


def _where_changed(level: Simulation, change: Floats, energy: Floats) -> Refinement:
    """Cuts the elements that hold much of the (element, mode) change, or of its (element,) energy."""
    comm, (children, degrees) = level.comm, unchanged(level)
    for squares in ((change**2).sum(axis=1), energy):
        marked = squares > 0.1 * comm.max(squares.max(initial=0.0))
        children = np.where(marked, 2**level.part.dimension, children)
    return Refinement(children, degrees)


def _stalls(changes: list[_Change], measure: str, count: int) -> bool:
    """Whether the last `count` changes have hardly fallen. The first, which also raises the degree, is left out."""
    sizes = [getattr(change, measure) for change in changes]
    if len(sizes) == 2 and count == 1:
        return bool(sizes[1] > _STALLED / 4 * sizes[0])
    return len(sizes) > count + 1 and bool(sizes[-1] > _STALLED**count * sizes[-1 - count])


def _factor(changes: list[_Change], size: float, growth: float) -> float:
    """The ratio of the error to the whole difference `size`, for what the last reference lacks itself."""
    if len(changes) == 1:
        return min((1 - 1 / max(growth, 1.01)) ** -0.5, _LARGEST_FACTOR)
    rate = min(changes[-1].size / max(changes[-2].size, 1e-300), _STALLED)
    return min(1 + changes[-1].size / max(size, 1e-300) * rate / (1 - rate), _LARGEST_FACTOR)


def _norm(simulation: Simulation, u: Floats) -> float:
    return total(simulation.part, u * u) ** 0.5
