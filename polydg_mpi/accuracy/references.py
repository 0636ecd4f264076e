"""The error in space, from the same problem on a finer space: a hierarchical estimate.

The reference space has smaller elements, so it sees inside the given ones, which a higher degree alone does not on a
folded agglomerate. If it has g times the unknowns and its own error is orthogonal to the difference d, then

    ‖u − u_h‖ ≈ ‖d‖ / √(1 − g^(−0.8))

(Bank and Smith, SIAM J. Numer. Anal. 30, 1993), where the power is that of the squared error on rough domains. A
small problem gets a sequence of references instead, each refined where the last one changed most. That finds
layers, and shows whether the sequence converges at all.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.accuracy.coefficients import hidden_resistances, unheld_on_boundary
from polydg_mpi.accuracy.layers import layer_errors
from polydg_mpi.accuracy.refinement import Obstacle, Refinement, simulation_on, solver_for_steps, total, unchanged
from polydg_mpi.arrays import Bools, Floats
from polydg_mpi.drive.simulation import Simulation, default_tolerance
from polydg_mpi.expressions.field import Field
from polydg_mpi.launch import engine_name
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.settings import MAX_DEGREE, Settings
from polydg_mpi.solvers.linear import Strategy
from polydg_mpi.space.space import Space
from polydg_mpi.space.transfer import Embedding
from polydg_mpi.terms.form import Form

Solver = Callable[[Simulation, Floats], Floats]
"""The (component, element, mode) solution of a simulation, from a guess."""

BUDGET = 0.5
"""The work, as `Refinement.work` counts it, that any estimate may take."""

ROUND_OFF = 1e-11
"""Relative differences below this are not looked into."""

_MOST_LEVELS = 8
_LARGEST_FACTOR, _DECAY = 1.55, 0.8
_EDGE_ORDER = 1.6  # in h, of the squared error in energy where a clamped face meets a free one
_SETTLED = 0.2  # a further reference is made while the last one changed by this share of the whole difference
_SINGULAR = 0.01  # of the energy
_STALLED = 0.8  # changes that fall more slowly than by this factor do not converge


class SpaceError(NamedTuple):
    """The estimated error of one unknown, and where it lies.

    Attributes:
        norm: the L2 norm of the best reference.
        squares: (element,) ‖e‖².
        local: (element,) the part of `squares` that the element's polynomials cannot hold. The rest has spread there
            from wherever the energy's error lies.
        energies: (element,) ∫ a∇e·∇e + c e², over that of u on the whole domain.
        projection: (component, element, mode) the L2 projection of e.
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


def space_errors(
    simulation: Simulation, x: Floats, solve: Solver, time: float, cost: float = 1.0, once: bool = False
) -> dict[str, SpaceError]:
    """The error of each unknown in the (component, element, mode) x at this time, by name. Collective.

    A call of `solve` costs this many steady solves of one component. It is called only `once` if that is set, since
    local refinement would tell nothing.
    """
    part, budget = simulation.part, BUDGET / cost
    refinement = _first_refinement(simulation, x, budget)
    sequence = _Sequence(simulation, x, time, _tolerance(simulation, refinement.work(part) > budget))
    tracks = {unknown.name: _Track(sequence, unknown.name) for unknown in simulation.model.unknowns}
    while True:
        budget -= refinement.work(sequence.finest.part)
        spread = sequence.extend(refinement, solve)
        for track in tracks.values():
            track.record(spread[track.rows])
        if once or not (unsettled := [track for track in tracks.values() if not track.has_settled()]):
            break
        marked = np.any([track.where_changed() for track in unsettled], axis=0)
        refinement = Refinement(np.where(marked, 2**part.dimension, 1), unchanged(sequence.finest).degrees)
        if refinement.work(sequence.finest.part) > budget and not any(track.is_singular() for track in unsettled):
            break
    return {name: track.error() for name, track in tracks.items()}


class _Sequence:
    """Ever finer references for x. All is collective.

    Attributes:
        best, given, change: the last reference, x, and the last difference of two, on the simulation `finest`.
        ancestors: (element,) the element of x's simulation that each of the finest lies in.
        projection: the L2 projection of best − given onto x's own space.
    """

    def __init__(self, simulation: Simulation, x: Floats, time: float, tolerance: float | None) -> None:
        self.simulation, self.time, self.tolerance = simulation, time, tolerance
        self.finest, self.best, self.given, self.change = simulation, x, x, x
        self.ancestors, self.projection = np.arange(x.shape[1]), np.zeros_like(x)
        self._embeddings: list[tuple[Embedding, Space]] = []

    def extend(self, refinement: Refinement, solve: Solver) -> Floats:
        """Solve on this refinement of the finest space. Returns the change in x's elements that were not refined."""
        coarse, settings, model = self.finest.space, self.simulation.settings, self.simulation.model
        part, parents, degrees = refinement.applied(coarse.part, model)
        solver = solver_for_steps(part, degrees, settings, model) if settings.time else "auto"
        own = Settings(time=settings.time, solver=solver, tolerance=self.tolerance)
        self.finest = finest = simulation_on(part, degrees, model, own)
        finest.strategy = for_estimate(finest.strategy)
        embedding, elements = (
            Embedding(coarse.polynomials, coarse.frames, finest.space, parents),
            np.arange(self.best.shape[1]),
        )

        def prolonged(x: Floats) -> Floats:
            return np.array([embedding.prolong(coarse.series(u, elements)) for u in x])

        guess = prolonged(self.best)
        self.given = prolonged(self.given) if self._embeddings else guess
        self._embeddings.append((embedding, coarse))
        untouched = np.bincount(self.ancestors, refinement.children > 1, self.projection.shape[1]) == 0
        self.best, self.ancestors = solve(finest, guess), self.ancestors[parents]
        self.change = spread = self.best - guess
        for step, coarser in reversed(self._embeddings):
            spread = np.array([step.project(u, coarser) for u in spread])
        self.projection += spread
        return spread[:, untouched]


class _Track:
    """How one unknown changes along a sequence of references. All is collective."""

    def __init__(self, sequence: _Sequence, name: str) -> None:
        self.sequence, model = sequence, sequence.simulation.model
        self.rows, self._name = model.rows(name), name
        self._changes: list[_Change] = []

    @property
    def _forms(self) -> list[Form]:
        return self.sequence.finest.forms(self._name, self.sequence.time)

    @property
    def _stiffness(self) -> Field:
        solid = self.sequence.simulation.model.solid
        return solid.stiffnesses()[0] if solid and not self._forms else self._forms[0].transport.diffusion

    def record(self, spread: Floats) -> None:
        """After each new reference. `spread` is the unknown's part of what `extend` returned."""
        sequence, rows = self.sequence, self.rows
        functions = [sequence.best[rows], sequence.best[rows] - sequence.given[rows]]
        functions += [sequence.change[rows]] * bool(self._changes)
        self._energies = sequence.finest.energies(self._name, functions, sequence.time)
        energy = total(sequence.finest.part, self._energies[-1])
        self._changes.append(_Change(self._norm(sequence.change[rows]), self._norm(spread), energy))

    def has_settled(self) -> bool:
        """Whether a further reference would add little."""
        best = self.sequence.best[self.rows]
        changes, size = self._changes, self._norm(best - self.sequence.given[self.rows])
        if size <= ROUND_OFF * self._norm(best) or len(changes) == _MOST_LEVELS:
            return True
        # The first change is larger than its like, since it also raises the degree.
        limit = _STALLED / 4 if len(changes) == 2 else _STALLED
        return (
            len(changes) > 1 and changes[-1].size < _SETTLED * size and changes[-1].energy <= limit * changes[-2].energy
        )

    def is_singular(self) -> bool:
        """Whether a few elements hold a large change in energy, so that more references are due whatever they cost."""
        part, last = self.sequence.finest.part, self._energies[-1]
        worst = last[last > 0.1 * part.comm.max(last.max(initial=0.0))]
        count, held, whole = part.comm.sum(np.array([len(worst), worst.sum(), self._energies[0].sum()], float))
        few = count < 0.002 * part.facts.n_elements and held > 0.5 * self._changes[-1].energy
        return bool(few and held > _SINGULAR * whole and len(self._changes) < 4)

    def where_changed(self) -> Bools:
        """(element,) whether it holds much of the last change, in L2 or in energy."""
        comm, measures = self.sequence.finest.comm, (squares_of(self.sequence.change[self.rows]), self._energies[-1])
        return np.any([squares > 0.1 * comm.max(squares.max(initial=0.0)) for squares in measures], axis=0)

    def error(self) -> SpaceError:
        """The unknown's error: its difference from the best reference, and what even that cannot resolve."""
        sequence, changes, best = self.sequence, self._changes, self.sequence.best[self.rows]
        finest, time, steps = sequence.finest, sequence.time, sequence.simulation.settings.time
        difference = best - sequence.given[self.rows]
        size, norm, volume = self._norm(difference), self._norm(best), finest.part.facts.volume
        factor, duration = self._factor(size), time - steps.start if steps else np.inf
        if any(unheld_on_boundary(f, u, time) > 0.01 * norm / volume**0.5 for f, u in zip(self._forms, best)):
            raise Obstacle(
                "the diffusion is 0 on a Dirichlet boundary, so its value does not hold u. Give the diffusion a small "
                "value there, or use another condition"
            )
        layers = np.zeros((2, best.shape[1]))
        layers += sum(layer_errors(form, u, time, duration) for form, u in zip(self._forms, best))
        # A barrier takes its share of the energy from the rest, and so that share of the variation of u.
        hidden = hidden_resistances(finest.part, self._stiffness, self._energies[0], time)
        if share := total(finest.part, hidden) / max(total(finest.part, self._energies[0] + hidden), 1e-300):
            variation = max(norm**2 - sum(total(finest.part, finest.space.integrals(u)) ** 2 for u in best) / volume, 0)
            layers += [share**2 * variation * hidden / total(finest.part, hidden), hidden]
        means = self._aligned_factor(factor) * sequence.projection[self.rows, :, :1]
        squares, energy = (
            np.bincount(sequence.ancestors, factor**2 * seen + unseen, sequence.projection.shape[1])
            for seen, unseen in zip((squares_of(difference), self._energies[1]), layers)
        )
        projection, whole = factor * sequence.projection[self.rows], total(finest.part, self._energies[0] + layers[1])
        squares = squares + squares_of(means) - squares_of(projection[:, :, :1])
        projection[:, :, :1] = means
        local = np.maximum(squares - squares_of(projection), 0)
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
            growth = max(self.sequence.finest.space.n_dofs / self.sequence.simulation.space.n_dofs, 1.01)
            return min((1 - growth**-_DECAY) ** -0.5, _LARGEST_FACTOR)
        rate = min(changes[-1].size / max(changes[-2].size, 1e-300), _STALLED)
        return min(1 + changes[-1].size / max(size, 1e-300) * rate / (1 - rate), _LARGEST_FACTOR)

    def _aligned_factor(self, factor: float) -> float:
        """The same for the elements' means, which in a solid carry the sag that its edges and folds fail to give.

        That error has one shape on all meshes, so it is not orthogonal to the difference. It falls slowly, as the
        squared error in energy does at an edge between a clamped and a free face.
        """
        given, finest = self.sequence.simulation, self.sequence.finest
        if self._forms or given.model.has_inertia or len(self._changes) > 1:
            return factor
        children = finest.part.facts.n_elements / given.part.facts.n_elements
        left = children ** (-_EDGE_ORDER / given.part.dimension)
        if finest.space.max_degree > given.space.max_degree:
            left *= ((given.space.max_degree + 1) / (given.space.max_degree + 2)) ** (1.5 * _EDGE_ORDER)
        return max(1 / (1 - min(left, _STALLED)), factor)

    def _norm(self, u: Floats) -> float:
        return total(self.sequence.finest.part, u * u) ** 0.5


def squares_of(x: Floats) -> Floats:
    """(element,) the squared L2 norm of (component, element, mode) functions."""
    return np.einsum("cei,cei->e", x, x)


def for_estimate(strategy: Strategy) -> Strategy:
    """A copy for solves that the summary does not count, and that the user's PETSc options do not reach."""
    return replace(strategy, monitor=Monitor(), prefix="estimate_", reduction=1e-4)


@contextmanager
def quietly(simulation: Simulation) -> Iterator[None]:
    """Around further runs on the same operators, which get back their solver and their frozen state."""
    strategy, frozen = simulation.strategy, {operator: operator.frozen for operator in simulation.operators.values()}
    tolerance = min(strategy.tolerance, default_tolerance(0, simulation.settings.time))
    simulation.strategy = for_estimate(replace(strategy, tolerance=tolerance))
    try:
        yield
    finally:
        simulation.strategy = strategy
    for operator, state in frozen.items():
        if state:
            operator.freeze(state)


def _first_refinement(simulation: Simulation, x: Floats, budget: float) -> Refinement:
    """The finest that the budget allows; else halves of agglomerates, or a higher degree on plain cells."""
    part, (ones, degrees) = simulation.part, unchanged(simulation)
    higher, agglomerated = np.minimum(degrees + 1, MAX_DEGREE), part.facts.n_cells >= 2 * part.facts.n_elements
    choices = [Refinement(ones * (4 if agglomerated else 2**part.dimension), higher)]
    if agglomerated or simulation.space.max_degree == MAX_DEGREE:
        # Stray cells in which u hardly varies are not worth refining the mesh for.
        single, details = np.diff(part.starts) == 1, map(simulation.space.highest_modes, x)
        halves = 2 - single * all(total(part, detail[single]) < 0.01 * total(part, detail) for detail in details)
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
    if not (large and simulation.is_definite()):
        return 1e-4
    # A preconditioner that needs many iterations for each digit understates the error, as their square.
    digits = max(-np.log10(strategy.tolerance), 1) * max(strategy.solves, 1)
    return 0.03 / max(strategy.iterations / digits / 5, 1) ** 2
