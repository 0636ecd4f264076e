"""The error in space, from the same problem on a finer space: a hierarchical estimate.

The reference space has smaller elements, so it sees inside the given ones, which a higher degree alone does not on a
folded agglomerate. If it has g times the unknowns and its own error is orthogonal to the difference d, then

    ‖u − u_h‖ ≈ ‖d‖ / √(1 − g^(−0.8))

(Bank and Smith, SIAM J. Numer. Anal. 30, 1993), where the power is that of the squared error on rough domains. A
small problem gets a sequence of references instead, each refined where the last one changed most. That finds
layers, and shows whether the sequence converges at all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.accuracy.coefficients import hidden_resistances, unheld_on_walls
from polydg_mpi.accuracy.layers import layer_errors
from polydg_mpi.accuracy.refinement import Obstacle, Refinement, simulation_on, solver_for_steps, total, unchanged
from polydg_mpi.arrays import Floats
from polydg_mpi.launch import engine_name
from polydg_mpi.monitor import Monitor
from polydg_mpi.operators.norms import energies
from polydg_mpi.physics.settings import MAX_DEGREE, Settings
from polydg_mpi.physics.simulation import Simulation
from polydg_mpi.solvers.linear import Strategy
from polydg_mpi.space.space import Space
from polydg_mpi.space.transfer import Embedding

Solver = Callable[[Simulation, Floats], Floats]
"""The (element, mode) solution of a simulation, from a guess."""

BUDGET = 0.5
"""The work, as `Refinement.work` counts it, that any estimate may take."""

ROUND_OFF = 1e-11
"""Relative differences below this are not looked into."""

_MOST_LEVELS = 8
_LARGEST_FACTOR, _DECAY = 1.55, 0.8
_SETTLED = 0.2  # a further reference is made while the last one changed by this share of the whole difference
_SINGULAR = 0.01  # of the energy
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

    def scaled(self, factor: float) -> "SpaceError":
        """That of the function times this factor."""
        squares = {"squares": factor**2 * self.squares, "local": factor**2 * self.local}
        return self._replace(norm=factor * self.norm, projection=factor * self.projection, **squares)


class _Change(NamedTuple):
    """From one reference to the next: the L2 norm, that of its part far from the refinement, and the energy."""

    size: float
    spread: float
    energy: float


def space_error(simulation: Simulation, u: Floats, solve: Solver, time: float, cost: float = 1.0) -> SpaceError:
    """The error of the (element, mode) u at this time. A call of `solve` costs this many steady solves. Collective."""
    part, budget = simulation.part, BUDGET / cost
    refinement = _first_refinement(simulation, u, budget)
    sequence = _Sequence(simulation, u, time, _tolerance(simulation, refinement.work(part) > budget))
    while True:
        budget -= refinement.work(sequence.finest.part)
        sequence.extend(refinement, solve)
        if sequence.has_settled():
            break
        refinement = sequence.where_changed()
        if refinement.work(sequence.finest.part) > budget and not sequence.is_singular():
            break
    return sequence.error()


class _Sequence:
    """Ever finer references for u. The last is `best`, a function on the simulation `finest`. All is collective."""

    def __init__(self, simulation: Simulation, u: Floats, time: float, tolerance: float | None) -> None:
        self.simulation, self.time, self.tolerance = simulation, time, tolerance
        self.finest, self.best, self._given, self._ancestors = simulation, u, u, np.arange(len(u))
        self._embeddings: list[tuple[Embedding, Space]] = []
        self._changes: list[_Change] = []
        self._projection = simulation.space.zeros()

    def extend(self, refinement: Refinement, solve: Solver) -> None:
        coarse, settings = self.finest.space, self.simulation.settings
        part, parents, degrees = refinement.applied(coarse.part, self.simulation.model)
        solver = solver_for_steps(part, degrees, settings) if settings.time else "auto"
        own = Settings(time=settings.time, solver=solver, tolerance=self.tolerance)
        self.finest = finest = simulation_on(part, degrees, self.simulation.model, own)
        finest.strategy = for_estimate(finest.strategy)
        embedding = Embedding(coarse.polynomials, coarse.frames, finest.space, parents)
        self._embeddings.append((embedding, coarse))
        elements = np.arange(len(self.best))
        guess = embedding.prolong(coarse.series(self.best, elements))
        self._given = embedding.prolong(coarse.series(self._given, elements)) if self._changes else guess
        untouched = np.bincount(self._ancestors, refinement.children > 1, len(self._projection)) == 0
        self.best, self._ancestors = solve(finest, guess), self._ancestors[parents]

        self._change = spread = self.best - guess
        for embedding, coarser in reversed(self._embeddings):
            spread = embedding.project(spread, coarser)
        self._projection += spread
        functions = [self.best, self.best - self._given] + [self._change] * bool(self._changes)
        self._energies = energies(finest.operators["u"].form(self.time), functions, self.time)
        self._changes.append(
            _Change(self._norm(self._change), self._norm(spread[untouched]), total(part, self._energies[-1]))
        )

    def has_settled(self) -> bool:
        changes, size = self._changes, self._norm(self.best - self._given)
        if size <= ROUND_OFF * self._norm(self.best) or len(changes) == _MOST_LEVELS:
            return True
        # The first change is larger than its like, since it also raises the degree.
        limit = _STALLED / 4 if len(changes) == 2 else _STALLED
        return (
            len(changes) > 1 and changes[-1].size < _SETTLED * size and changes[-1].energy <= limit * changes[-2].energy
        )

    def is_singular(self) -> bool:
        """Whether a few elements hold a large change in energy, so that more references are due whatever they cost."""
        part, last = self.finest.part, self._energies[-1]
        worst = last[last > 0.1 * part.comm.max(last.max(initial=0.0))]
        count, held, whole = part.comm.sum(np.array([len(worst), worst.sum(), self._energies[0].sum()], float))
        few = count < 0.002 * part.facts.n_elements and held > 0.5 * self._changes[-1].energy
        return bool(few and held > _SINGULAR * whole and len(self._changes) < 4)

    def where_changed(self) -> Refinement:
        """Cuts the elements that hold much of the last change, in L2 or in energy."""
        part, (children, degrees) = self.finest.part, unchanged(self.finest)
        for squares in ((self._change**2).sum(axis=1), self._energies[-1]):
            marked = squares > 0.1 * part.comm.max(squares.max(initial=0.0))
            children = np.where(marked, 2**part.dimension, children)
        return Refinement(children, degrees)

    def error(self) -> SpaceError:
        finest, difference, steps = self.finest, self.best - self._given, self.simulation.settings.time
        size, norm, changes = self._norm(difference), self._norm(self.best), self._changes
        factor, duration = self._factor(size), self.time - steps.start if steps else np.inf
        form, volume = finest.operators["u"].form(self.time), finest.part.facts.volume
        if unheld_on_walls(form, self.best, self.time) > 0.01 * norm / volume**0.5:
            raise Obstacle(
                "the diffusion is 0 on a Dirichlet boundary, so its value does not hold u. Give the diffusion a small "
                "value there, or use another condition"
            )
        layers = layer_errors(form, self.best, self.time, duration)
        # A barrier takes its share of the energy from the rest, and so that share of the variation of u.
        hidden = hidden_resistances(form, self._energies[0], self.time)
        if share := total(finest.part, hidden) / max(total(finest.part, self._energies[0] + hidden), 1e-300):
            variation = max(norm**2 - total(finest.part, finest.space.integrals(self.best)) ** 2 / volume, 0)
            layers += [share**2 * variation * hidden / total(finest.part, hidden), hidden]
        squares, energy = (
            np.bincount(self._ancestors, factor**2 * seen + unseen, len(self._projection))
            for seen, unseen in zip(((difference**2).sum(axis=1), self._energies[1]), layers)
        )
        projection, whole = factor * self._projection, total(finest.part, self._energies[0] + layers[1])
        local = np.maximum(squares - (projection**2).sum(axis=1), 0)
        stalled = len(changes) > 3 and all(
            new > _STALLED**2 * old for new, old in zip(changes[-1][1:], changes[-3][1:])
        )
        # Changes also keep their size while the references close in on a thin layer.
        converges = not stalled or size <= 100 * ROUND_OFF * norm or total(finest.part, layers[1]) > changes[-1].energy
        norm = np.sqrt(norm**2 + total(finest.part, layers[0]))
        return SpaceError(norm, squares, local, energy / max(whole, 1e-300), projection, converges)

    def _factor(self, size: float) -> float:
        """The ratio of the error to the whole difference `size`, for what the last reference lacks itself."""
        if len(changes := self._changes) == 1:
            growth = max(self.finest.space.n_dofs / self.simulation.space.n_dofs, 1.01)
            return min((1 - growth**-_DECAY) ** -0.5, _LARGEST_FACTOR)
        rate = min(changes[-1].size / max(changes[-2].size, 1e-300), _STALLED)
        return min(1 + changes[-1].size / max(size, 1e-300) * rate / (1 - rate), _LARGEST_FACTOR)

    def _norm(self, u: Floats) -> float:
        return total(self.finest.part, u * u) ** 0.5


def for_estimate(strategy: Strategy) -> Strategy:
    """A copy for solves that the summary does not count, and that the user's PETSc options do not reach."""
    return replace(strategy, monitor=Monitor(), prefix="estimate_", reduction=1e-4)


def _first_refinement(simulation: Simulation, u: Floats, budget: float) -> Refinement:
    """The finest that the budget allows; else halves of agglomerates, or a higher degree on plain cells."""
    part, (ones, degrees) = simulation.part, unchanged(simulation)
    higher, agglomerated = np.minimum(degrees + 1, MAX_DEGREE), part.facts.n_cells >= 2 * part.facts.n_elements
    choices = [Refinement(ones * (4 if agglomerated else 2**part.dimension), higher)]
    if agglomerated or simulation.space.max_degree == MAX_DEGREE:
        # Stray cells in which u hardly varies are not worth refining the mesh for.
        single, detail = np.diff(part.starts) == 1, simulation.space.highest_modes(u)
        halves = 2 - single * (total(part, detail[single]) < 0.01 * total(part, detail))
        choices += [Refinement(4 * ones, degrees), Refinement(halves, degrees)]
    else:
        choices += [Refinement(ones, higher)]
    return next((choice for choice in choices if choice.work(part) <= budget), choices[-1])


def _tolerance(simulation: Simulation, large: bool) -> float | None:
    """That of a reference. A steady one is solved for its difference from the last, which needs few digits."""
    strategy = simulation.strategy
    if simulation.settings.time:
        return None
    if engine_name() != "petsc":  # only PETSc's CG tests what is like the error
        return 1e-8
    if not (large and simulation.operators["u"].form(0).matrix.symmetric):
        return 1e-4
    # A preconditioner that needs many iterations for each digit understates the error, as their square.
    digits = max(-np.log10(strategy.tolerance), 1) * max(strategy.solves, 1)
    return 0.03 / max(strategy.iterations / digits / 5, 1) ** 2
