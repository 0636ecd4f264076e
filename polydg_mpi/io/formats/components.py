"""Vectors and tensors from formats that store them in another order, or one component at a time."""

import numpy as np

from polydg_mpi.arrays import Floats

# Tensors come first, since NAME_xx, NAME_xy and NAME_xz would pass for a vector.
_ENDINGS = (
    "xx xy xz yx yy yz zx zy zz",
    "xx yy zz xy yz zx",
    "xx yy zz xy yz xz",
    "xx xy yx yy",
    "xx xy xy yy",
    "x y z",
    "x y",
)


def from_upper_rows(values: Floats) -> Floats:
    """(row, 6) in VTK's order xx yy zz xy yz xz, from xx xy xz yy yz zz."""
    return values[:, [0, 3, 5, 1, 4, 2]]


def join_components(arrays: dict[str, Floats]) -> None:
    """Make one (row, component) array NAME of NAME_x, NAME_y, … or NAME_xx, NAME_xy, …"""
    for endings in (case(text).split() for text in _ENDINGS for case in (str.lower, str.upper)):
        for stem in [name.removesuffix(endings[0]) for name in arrays if name.endswith(endings[0])]:
            names, whole = [stem + ending for ending in endings], stem.rstrip("_")
            if whole and whole not in arrays and all(name in arrays and arrays[name].ndim == 1 for name in names):
                arrays[whole] = np.column_stack([arrays[name] for name in names])
                for name in set(names):
                    del arrays[name]


def as_rows(values: Floats, count: int) -> Floats:
    """(row,) or (row, component) values, from any shape that has `count` rows."""
    return values.ravel() if values.size == count else values.reshape(count, -1)
