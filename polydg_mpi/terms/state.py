"""The values of the unknowns, for the data that depend on them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Samples
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.rules import PointSet
from polydg_mpi.space.space import Space


class State:
    """A copy of the (component, element, mode) unknowns x, whose components have these `names`.

    Making it is collective if it is `shared`, which lets it be sampled in ghost elements too. At the `points` of the
    elements' small rules it is sampled once, from tables.
    """

    def __init__(
        self, space: Space, names: Sequence[str], x: Floats, shared: bool = False, points: PointSet | None = None
    ) -> None:
        self.space, self._points = space, points
        self.functions = {name: space.part.halo.extend(u.copy()) if shared else u.copy() for name, u in zip(names, x)}

    def __call__(self, name: str, samples: Samples) -> Floats:
        """(patch, point) the values of one component."""
        if self._points is not None and samples is self._points.patches:
            return self._at_points[name]
        assert isinstance(samples, Patches)
        return self.space.values(self.functions[name], samples)

    def typical_values(self) -> dict[str, float]:
        """The root mean square of each component, with the sign of its mean. Collective."""
        part = self.space.part
        own = [u[: part.n_elements] for u in self.functions.values()]
        squares, means = part.comm.sum(np.array([[np.vdot(u, u), self.space.integrals(u).sum()] for u in own])).T
        return dict(zip(self.functions, np.copysign(np.sqrt(squares / part.facts.volume), means).tolist()))

    @cached_property
    def _at_points(self) -> dict[str, Floats]:
        assert self._points is not None
        return {name: self._points.values(u)[:, None] for name, u in self.functions.items()}
