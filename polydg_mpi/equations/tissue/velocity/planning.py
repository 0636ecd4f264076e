"""ACCURACY for tissue: the degree, step and elements at which patches have the wave's speed within it.

A search by whole runs would cost many times the last. Patches cost seconds, so all is chosen before the run.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from math import floor, log10

import numpy as np

from polydg_mpi.accuracy.history import History
from polydg_mpi.accuracy.plan import Plan
from polydg_mpi.accuracy.refinement import Refinement
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.memory_need import scaled_footprint
from polydg_mpi.drive.simulation import choose_method, material_degrees
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.subscales import has_subscales
from polydg_mpi.equations.tissue.velocity.patch import BOXES, POLYTOPES, SIMPLICES, Patch
from polydg_mpi.equations.tissue.velocity.shapes import conduct, diffusivities, grid_edges, spreads
from polydg_mpi.equations.tissue.velocity.trial import shortest_step, speed_error, step_error
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Settings
from polydg_mpi.problem.tags import per_material
from polydg_mpi.space.space import Space

_OF_STEP, _OF_BOTH = 0.3, 0.8  # the shares of the accuracy that the step may use, and the step and elements together
_DEGREE, _DEGREE_OF_TETRAHEDRA = 4, 3  # higher ones save few elements, and cost far more for each
_COARSEST, _RUNG, _RUNGS = 0.8, 1.2, 16  # sizes are tried downwards from this many widths of the front per degree
_MOST_CHILDREN, _MOST_ANISOTROPY = 64, 25
_ROUND = np.array([1.0, 1.25, 2.0, 2.5, 4.0, 5.0])


class Planner:
    """All methods are collective. `scheme` replaces auto; `is_grid` says that cells can be cut along their axes.

    *Sizes* are lengths over √D, in the direction in which that is largest. They are in widths of the front.
    """

    def __init__(
        self,
        part: Part,
        model: Model,
        settings: Settings,
        membranes: Mapping[int, Membrane],
        scheme: str,
        is_grid: bool,
    ) -> None:
        assert settings.time is not None and settings.accuracy is not None
        self.part, self.model, self.settings, self.accuracy = part, model, settings, settings.accuracy
        self.time, self.is_grid = replace(settings.time, scheme=scheme), is_grid
        with part.comm.together():
            self.membranes = {tag: membrane for tag, membrane in membranes.items() if membrane.wave}
        self.widths = {tag: m.wave.width for tag, m in self.membranes.items() if m.wave}
        if not self.membranes:
            message = (
                "ACCURACY is that of the wave's speed, but these cells carry no wave. Give a TIMESTEP in its place"
            )
            raise on_all_ranks(InputError(message))
        self._holds = cache(self._holds_at)

    def plan(self) -> Plan:
        part, settings = self.part, self.settings
        self.time = replace(self.time, step=self._step())
        sizes, edges = self._sizes(part)
        if not part.comm.any(sizes.any()):
            raise on_all_ranks(InputError("ACCURACY is that of the wave's speed, but no cells conduct. Check DIFF"))
        are_boxes = not (part.facts.simplicial or part.comm.any(np.isnan(edges).any()))
        self.shape = SIMPLICES if part.facts.simplicial else BOXES if are_boxes else POLYTOPES
        # A grid is cut so that the wave sees cubes.
        values = np.linalg.eigvalsh(self._slownesses[self._slownesses.any(axis=(1, 2))])
        ratio = part.comm.max((values[:, -1] / values[:, 0]).max(initial=1.0))
        self._anisotropy = 1.0 if self.is_grid else float(np.clip(np.round(ratio, 2), 1, _MOST_ANISOTROPY))
        self._given = given = max(material_degrees(settings, self.model.binder.materials).values())
        highest = max(given, _DEGREE_OF_TETRAHEDRA if (part.dimension, self.shape) == (3, SIMPLICES) else _DEGREE)
        plan, largest = Plan(highest, self.time.step, self.time.scheme), part.comm.max(sizes.max(initial=0.0))
        for degree in range(given, highest + 1):
            if largest < _COARSEST * degree and all(self._holds(degree, largest / _RUNG**k) for k in range(3)):
                return plan._replace(degree=degree)
        ladder = min(_COARSEST * highest, largest) / _RUNG ** np.arange(_RUNGS + 2)
        # Errors of both signs cancel at some sizes, so smaller ones must hold too.
        rungs = (rung for rung in range(_RUNGS) if all(self._holds(highest, s) for s in ladder[rung : rung + 3][::-1]))
        if (rung := next(rungs, None)) is None:
            return plan._replace(obstacle="no elements give the speed so exactly. Ask for 0.002 or more")
        return self._refined(plan, sizes, edges, ladder[rung])

    def _step(self) -> float:
        """The longest round one that is short enough, and no longer than the user's."""
        longest = min(min(m.cell.suggested_timestep * 2, m.wave.rise / 4) for m in self.membranes.values() if m.wave)
        longest = min(longest, self.time.actual_step)
        steps = np.outer(10.0 ** (floor(log10(longest)) - np.arange(3)), _ROUND[::-1]).ravel().round(15)
        shortest = min(shortest_step(m.wave, self.time) for m in self.membranes.values() if m.wave)
        for step in steps[steps <= longest * (1 + 1e-9)].tolist():
            time = replace(self.time, step=step)
            errors = (abs(step_error(m, time)) for m in set(self.membranes.values()))
            if step <= shortest or all(error <= _OF_STEP * self.accuracy for error in errors):
                break
        return step

    def _sizes(self, part: Part) -> tuple[Floats, Floats]:
        """The (element,) sizes, and `grid_edges`. `_slownesses` becomes (element, axis, axis) D⁻¹/width²."""
        space, elements = Space(part, np.ones(part.n_elements, int), 1), np.arange(part.n_elements)
        with part.comm.together():
            tensors = diffusivities(part, self.model, self.membranes, elements, self.time.start)
        widths = per_material(dict.fromkeys(part.facts.materials, np.inf) | self.widths, part.element_materials)
        self._slownesses = np.linalg.inv(tensors) * (conduct(tensors) / widths**2)[:, None, None]
        return _largest(12 * spreads(space, elements), self._slownesses), grid_edges(space, elements)

    def _holds_at(self, degree: int, size: float) -> bool:
        """Whether patches of this degree and size meet the accuracy, for a wave across the fibres."""
        comm, d, trials = self.part.comm, self.part.dimension, []
        method = choose_method(self.settings, self.part, self.model)
        form = degree, method, has_subscales(self.settings, self.model, self.time.scheme)
        for membrane, width in {self.membranes[tag]: width for tag, width in self.widths.items()}.items():
            cube, wave = size * width * np.eye(d), (np.diag([1.0, *[self._anisotropy] * (d - 1)]), np.eye(d)[0])
            patches = [Patch.of_spread(cube**2 / 12, self.shape, *wave, *form)]
            if self.shape == BOXES:
                patches.append(Patch.of_grid(cube, BOXES, *wave, *form))
            if self.shape == SIMPLICES:  # bisection keeps the shapes of a grid's, which may be slender
                patches.append(Patch.of_grid(cube * [1.1, *[0.25] * (d - 1)], SIMPLICES, *wave, *form))
            if self.shape == POLYTOPES:  # cut polytopes have corners; the shear gives a box a polytope's rule
                cornered = Patch.of_spread(cube**2 / 12, BOXES, *wave, *form)
                patches.append(replace(cornered, edges=cornered.edges @ (np.eye(d) + 1e-4 * np.eye(d, k=1))))
            trials += [(patch, membrane) for patch in patches]
        with comm.together():
            errors = [abs(speed_error(*trial, self.time)) for trial in trials[comm.rank :: comm.size]]
        return bool(comm.max(max(errors, default=0.0)) <= _OF_BOTH * self.accuracy)

    def _refined(self, plan: Plan, sizes: Floats, edges: Floats, allowed: float) -> Plan:
        """With the cuts or refinements that bring the sizes down to the allowed one, if they fit in memory."""
        part, comm, d = self.part, self.part.comm, self.part.dimension
        if self.is_grid:
            cuts = self._cuts(edges, allowed)
            growth = float(np.prod(cuts))
        else:
            growth = comm.sum(np.ceil(np.maximum(sizes / allowed, 1) ** d).sum()) / part.facts.n_elements
        needed, available = scaled_footprint(part, self.model, replace(self.settings, degree=plan.degree), growth)
        if needed > available:
            obstacle = (
                f"it takes about {growth * part.facts.n_elements:,.0f} elements of degree {plan.degree}, and "
                f"{needed / 1024:,.0f} GB on a node that has {available / 1024:.2g} GB free. Use more nodes, "
                "SCHEME eikonal, or a widened front"
            )
            return plan._replace(degree=self._given, obstacle=obstacle)
        if self.is_grid:
            return plan._replace(cuts=tuple(int(count) for count in cuts))
        history = History()
        # Children differ in shape, so the mean of their sizes is to be the allowed one.
        while comm.sum(np.sum(np.maximum(sizes / allowed, 1) ** 2 - 1)) > 0.15 * part.facts.n_elements:
            children = np.round((sizes / allowed) ** d).clip(1, _MOST_CHILDREN).astype(np.int64)
            refinement = Refinement(children, np.full_like(children, plan.degree))
            history, before = history.then(part, refinement), part.facts.n_elements
            part = refinement.applied(part, self.model)[0]
            if part.facts.n_elements == before:
                break
            sizes = self._sizes(part)[0]
        return plan._replace(history=history)

    def _cuts(self, edges: Floats, allowed: float) -> Floats:
        """(axis,) into how many each cell is cut. Fibres at an angle to the grid need more than each axis alone."""
        comm, metrics = self.part.comm, edges.swapaxes(1, 2) @ self._slownesses @ edges
        lengths = comm.max(np.sqrt(np.einsum("eaa->ea", metrics)).max(axis=0, initial=0.0))
        skew = comm.max(_largest(np.diag(lengths**-2.0), metrics).max(initial=0.0))
        return np.ceil(lengths * skew / allowed - 1e-6).clip(1)


def _largest(spread: Floats, slownesses: Floats) -> Floats:
    """(element,) the root of the largest eigenvalue of their product."""
    factors = np.linalg.cholesky(spread)
    return np.sqrt(np.linalg.eigvalsh(factors.swapaxes(-1, -2) @ slownesses @ factors)[:, -1].clip(0))
