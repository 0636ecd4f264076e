"""The load of a solid at any time: body forces, tractions and held values. What does not move is integrated once."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import Expression
from polydg_mpi.space.sampling import facets_for
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.boundary import HeldFaces
from polydg_mpi.terms.elasticity.solid import Solid, Support
from polydg_mpi.terms.load_in_time import LoadTerm, load_terms
from polydg_mpi.terms.loads import volume_load

Moments = tuple[Floats, Floats | float]
"""The `force` and the `lifted` values of a `Load`."""


class Load(NamedTuple):
    """(element, mode · axis) the right-hand side; R[g] of `HeldFaces`; (element, strain mode) what g adds to D(u)."""

    force: Floats
    lifted: Floats
    dilatation: Floats


class Loads:
    """`at` is collective."""

    def __init__(self, space: Space, solid: Solid, held: HeldFaces) -> None:
        self._space, self._held = space, held
        self._terms = [(term, moments) for datum, moments in self._data(solid) for term in load_terms(datum)]
        self._kept: dict[Expression, tuple[LoadTerm, Moments]] | None = None
        self._last: tuple[float, Load] | None = None

    @property
    def is_zero(self) -> bool:
        return not self._terms

    def at(self, time: float) -> Load:
        """The load at this time. Do not change its arrays."""
        if self._last is None or self._last[0] != time:
            with self._space.part.comm.together():
                self._last = time, self._summed(time)
        return self._last[1]

    def _summed(self, time: float) -> Load:
        space, held, d = self._space, self._held, self._space.dimension
        if self._kept is None:
            self._kept = {}
            for term, moments in (entry for entry in self._terms if not entry[0].moving):
                before, (force, lifted) = self._kept.get(term.factor, (term, (0.0, 0.0)))[1], moments(term.datum, time)
                self._kept[term.factor] = term, (force + before[0], lifted + before[1])
        parts = [(float(term.factors(time)), kept) for term, kept in self._kept.values()]
        parts += [(1.0, moments(term.datum, time)) for term, moments in self._terms if term.moving]
        load = Load(
            np.zeros((space.part.n_elements, space.size * d)),
            np.zeros(held.responses.shape[:4]),
            np.zeros((space.part.n_elements, held.moduli.size)),
        )
        for factor, (force, lifted) in parts:
            load.force[:] += factor * force
            load.lifted[:] += factor * lifted
        load.force.reshape(-1, space.size, d)[~space.in_use] = 0
        load.dilatation[held.elements] = np.einsum("eaak->ek", load.lifted)
        return load

    def _data(self, solid: Solid) -> Iterator[tuple[Field, Callable[[Field, float], Moments]]]:
        # Bound methods would make a cycle, which keeps the matrices alive after their run.
        for axis, datum in enumerate(solid.source):
            yield datum, partial(_force, self._space, None, axis)
        for support in solid.supports:
            for axis, (value, traction) in enumerate(zip(support.displacement, support.traction)):
                yield value, partial(self._held.load, support, axis)
                yield traction, partial(_force, self._space, support, axis)


def _force(space: Space, support: Support | None, axis: int, datum: Field, time: float) -> Moments:
    """∫ f v for one component, over the elements or over a support's faces."""
    out = np.zeros((*space.in_use.shape, space.dimension))
    if support is None:
        moments = volume_load(space, datum, time)
    else:
        moments = space.zeros()
        for patches in facets_for([datum], time, space.part, 2 * space.max_degree + 2, support.facets(space.part)):
            space.add_moments(moments, patches, datum(support.places(patches), time))
    out[:, :, axis] = moments
    return out.reshape(len(out), space.size * space.dimension), 0.0
