"""Sources and boundary fluxes f that depend on the unknowns u_j, and their derivatives for Newton's method:

∫ f(u) v,    and    ∫ (∂f/∂u_j) δu_j v,    over the elements or over the faces of a boundary condition.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.space.cutting import jump_surfaces
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.peaks import has_peaks
from polydg_mpi.space.rules import PointSet, nonlinear_degree
from polydg_mpi.space.sampling import cells_for, facets_for, given_by_cell
from polydg_mpi.space.space import Space
from polydg_mpi.terms.coefficients import sensitivities, slope_values
from polydg_mpi.terms.products import add_blocks, most_patches, products
from polydg_mpi.terms.state import State
from polydg_mpi.terms.transport import BoundaryCondition


class NonlinearSource:
    """f on the elements, whose small rules have these `points`; or on the faces of a `condition`. All is local."""

    def __init__(
        self, space: Space, f: Field, points: PointSet | None = None, condition: BoundaryCondition | None = None
    ) -> None:
        self.space, self.f, self._condition, self._slopes = space, f, condition, sensitivities(f)
        self._degree = nonlinear_degree(space.dimension, space.max_degree)
        smooth = not jump_surfaces(f) and (space.simplicial or not given_by_cell(space.part, f))
        self._points = points if smooth else None

    def moments(self, state: State, time: float) -> Floats:
        """(element, mode) ∫ f v."""
        f, out = self.f.at(state), self.space.zeros()
        if points := self._small_rules(time):
            return points.moments(f(points.patches, time)[:, 0], out)
        for patches in self._patches(time):
            self.space.add_moments(out, patches, f(patches, time))
        return out

    def derivatives(self, state: State, time: float) -> dict[str, Floats]:
        """(element, mode, mode) ∫ (∂f/∂u_j) φ φ, by the name of u_j."""
        space, points = self.space, self._small_rules(time)
        out: dict[str, Floats] = defaultdict(lambda: np.zeros((space.part.n_elements, space.size, space.size)))
        for patches in [points.patches] if points else self._patches(time):
            for name, slope in self._slopes.items():
                values = slope_values(slope.at(state), patches, time)
                if points:
                    points.masses(values[:, 0], out[name])
                else:
                    add_blocks(out[name], patches.groups[0], products(space, patches, values))
        return {name: out[name] for name in self._slopes}

    def _small_rules(self, time: float) -> PointSet | None:
        """They suit an f that is smooth in space within each element."""
        return None if self._points is None or has_peaks(self.f, time, self.space.part, self._degree) else self._points

    def _patches(self, time: float) -> Iterator[Patches]:
        part, most = self.space.part, most_patches(self.space)
        if self._condition is None:
            return cells_for(self.f, time, part, self._degree, most=most)
        facets = facets_for([self.f], time, part, self._degree, self._condition.facets(part), most)
        return map(self._condition.places, facets)
