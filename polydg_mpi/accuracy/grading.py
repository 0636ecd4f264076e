"""Smaller elements around a local source: by diffusion, u varies on the scale of the distance from it."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.expressions.calculus import is_opaque
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES
from polydg_mpi.mesh.model import AnyMesh

_LOCAL = 0.05  # a source is local if nine tenths of it lie in this share of the volume
_GRADED = 0.7  # the share of the elements that follow it
_MOST_SPOTS = 32
_TIMES = 9


class _Centres(NamedTuple):
    """The cells' (cell, 3) centroids, as the samples of a field."""

    materials: Ints
    points: Floats

    def variable(self, name: str) -> Floats:
        return self.points[:, AXES.index(name), None]


def element_density(mesh: AnyMesh, source: Field, span: tuple[float, float]) -> Floats | None:
    """(cell,) the wanted elements in a unit of volume, up to a factor; None unless the source is local in this span.

    It is a constant plus a multiple of (r + r₀)^(−d), where r is the distance from the source and r₀ its radius.
    """
    if not source.variables <= {*AXES, "t"} or any(map(is_opaque, source.expressions)):
        return None
    volumes, d = mesh.cell_volumes, mesh.dimension
    centres = mesh.centroids
    times = np.linspace(*span, _TIMES if source.varies_in_time else 1)
    samples = _Centres(mesh.materials, centres)
    strengths = np.sum([np.abs(source(samples, time, finite=False)[:, 0]) for time in times], axis=0)
    if not 0 < (whole := np.dot(strengths, volumes)) < np.inf:
        return None
    strong = np.flatnonzero(strengths * volumes.sum() > 0.1 * whole)
    strong = strong[np.argsort(-strengths[strong], kind="stable")]
    support = strong[: 1 + np.searchsorted(np.cumsum(strengths[strong] * volumes[strong]), 0.9 * whole)]
    if volumes[support].sum() > _LOCAL * volumes.sum():
        return None
    radius = volumes[support].sum() ** (1 / d) / 2
    # Spots that cover the support, each the farthest from those before.
    spots, gaps = [centres[support[0]]], np.full(len(support), np.inf)
    while len(spots) < _MOST_SPOTS:
        np.minimum(gaps, np.linalg.norm(centres[support] - spots[-1], axis=1), out=gaps)
        if gaps.max() < 2 * radius:
            break
        spots.append(centres[support[gaps.argmax()]])
    squares = np.full(len(volumes), np.inf)
    for spot in spots:
        np.minimum(squares, np.einsum("ca,ca->c", centres - spot, centres - spot), out=squares)
    graded = (np.sqrt(squares) + radius) ** -d
    return (1 - _GRADED) / volumes.sum() + _GRADED * graded / (graded @ volumes)
