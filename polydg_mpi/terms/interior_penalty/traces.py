"""Jumps and averages on a face whose normal n points from side 0 to side 1:

    [v] = v₀ − v₁,    {a∇v}·n = w₀ a₀∇v₀·n + w₁ a₁∇v₁·n,    w₀ + w₁ = 1.

A boundary face has side 0 alone, with w₀ = 1.
"""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.space import Space
from polydg_mpi.terms.products import plain_basis


class Traces(NamedTuple):
    """The coefficients on facets. The last axes of each are (patch, point or 1).

    Attributes:
        tensors: a, (side, axis, axis, ·, ·).
        conormals: a n, (side, axis, ·, ·).
        penalty: σ, (·, ·).
        weights: w, (side, ·, ·).
    """

    tensors: Floats
    conormals: Floats
    penalty: Floats
    weights: Floats

    @property
    def weighted_conormals(self) -> Floats:
        """w a n, (side, axis, ·, ·), so that {a∇v}·n is the sum over the sides of this times ∇v."""
        return self.weights[:, None] * self.conormals


def normals(patches: Patches) -> Floats:
    """(axis, patch) the unit normals of facets."""
    assert patches.normals is not None
    return patches.normals


def plain_jumps(space: Space, sides: list[Patches]) -> Floats:
    """(side, mode, patch, point) [φ] for each basis function φ of each side."""
    return np.array([sign * plain_basis(space, side)[0] for sign, side in zip((1, -1), sides)])


def plain_mean_fluxes(space: Space, sides: list[Patches], traces: Traces) -> Floats:
    """(side, mode, patch, point) {a∇φ}·n for each basis function φ of each side."""
    gradients = np.array([plain_basis(space, side)[1] for side in sides])
    return (traces.weighted_conormals[:, :, None] * gradients).sum(axis=1)


def plain_face_blocks(weights: Floats, tests: Floats, trials: Floats) -> Floats:
    """(patch, test side, test mode, trial side, trial mode) Σ weight · test · trial, over each patch's points."""
    return np.einsum("pq,sipq,tjpq->psitj", weights, tests, trials)
