"""Functions at the points that a program asks for, on any ranks."""

import zlib

import numpy as np
from numpy.typing import ArrayLike

from polydg_mpi.arrays import Floats, offsets
from polydg_mpi.errors import InputError
from polydg_mpi.parallel import inside_data, out_of_step
from polydg_mpi.space.locate import Located, WholeCopy
from polydg_mpi.space.space import Space

_KEPT_COPIES = 16


class PointValues:
    """Collective, and ranks may give different points. Inside another problem's data, ranks call it on their own;
    so its first call there, which they all make, gives each a copy of the whole function."""

    def __init__(self, space: Space) -> None:
        self._space, self._comm = space, space.part.comm
        # The function is kept too, so that no other gets its id.
        self._copies: dict[tuple[int, bool], tuple[Floats, WholeCopy]] = {}

    def __call__(self, u: Floats, points: ArrayLike, gradient: bool = False) -> Floats:
        """(...,) values or (..., axis) gradients at (..., axis) points; NaN outside the mesh."""
        array, d = np.asarray(points, float), self._space.dimension
        if array.shape[-1:] != (d,):
            raise InputError(f"points have the shape {array.shape}. Give {d} coordinates for each, along the last axis")
        flat = np.ascontiguousarray(array.reshape(-1, d))
        copied = self._comm.size > 1 and inside_data()
        values = self._copy(u, gradient)(flat) if copied else self._together(u, flat, gradient)
        return values.reshape(array.shape[:-1] + values.shape[1:])[()]

    def _together(self, u: Floats, points: Floats, gradient: bool) -> Floats:
        comm = self._comm
        if len(set(comm.allgather((len(points), zlib.crc32(points))))) == 1:
            return Located(self._space, points).values(u, gradient)
        everyones = comm.allgather(points)
        first = offsets(np.array([len(own) for own in everyones]))[comm.rank]
        return Located(self._space, np.concatenate(everyones)).values(u, gradient)[first : first + len(points)]

    def _copy(self, u: Floats, gradient: bool) -> WholeCopy:
        key = id(u), gradient
        if not (out_of_step() and key in self._copies):
            copy = WholeCopy(self._space, u, gradient)
            others = [item for item in self._copies.items() if item[0] != key]
            self._copies = dict([*others[1 - _KEPT_COPIES :], (key, (u, copy))])
        return self._copies[key][1]
