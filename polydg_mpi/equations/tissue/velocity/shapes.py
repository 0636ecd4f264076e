"""The size and shape of elements, as a wave sees them."""

from collections.abc import Mapping
from math import factorial

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.tags import per_material
from polydg_mpi.space.patches import point_patches
from polydg_mpi.space.space import Space

_LEAST_SHARE = 1e-6  # of the largest diffusivity, which stands in for none


def spreads(space: Space, elements: Ints) -> Floats:
    """(group, axis, axis) the covariance of each element's points.

    The linear modes G (x − centroid) are orthonormal, so it is G⁻¹G⁻ᵀ/|K|.
    """
    d, rows = space.dimension, np.zeros(len(elements), int) if space.simplicial else elements
    series = np.zeros((len(elements), d, space.size))
    series[:, :, : d + 1] = space.transforms[rows, 1 : d + 1, : d + 1]
    inverses = np.linalg.inv(space.differentiate(series, elements)[..., 0] / space.transforms[rows, :1, :1])
    return inverses @ inverses.swapaxes(1, 2)


def diffusivities(part: Part, model: Model, membranes: Mapping[int, Membrane], elements: Ints, time: float) -> Floats:
    """(group, axis, axis) Σ/(χ C_m) at the centroids; for the bidomain, with Σ = Σ_i (Σ_i + Σ_e)⁻¹ Σ_e."""
    patches, d = point_patches(part, part.starts[elements], part.centroids[elements].T), part.dimension
    resistances = np.zeros((len(elements), d, d))
    for transport in model.transports.values():
        tensors = transport.diffusion(patches, time)[..., 0].transpose(2, 0, 1)
        floors = _LEAST_SHARE * np.trace(tensors, axis1=1, axis2=2) + 1e-100
        resistances += np.linalg.inv(tensors + floors[:, None, None] * np.eye(d))
    capacities = dict.fromkeys(part.facts.materials, 1.0) | {tag: m.chi * m.cm for tag, m in membranes.items()}
    return np.linalg.inv(resistances) / per_material(capacities, part.element_materials[elements])[:, None, None]


def conduct(tensors: Floats) -> Bools:
    """(group,) whether `diffusivities` are more than what stands in for none."""
    return np.trace(tensors, axis1=1, axis2=2) > 1e-50


def grid_edges(space: Space, elements: Ints) -> Floats:
    """(group, axis, edge) the edges of the grid's cell that each element is, or is a simplex of; else NaN."""
    part, d, volumes = space.part, space.dimension, space.part.element_volumes[elements]
    if space.simplicial:
        corners = part.simplices.points[part.simplices.nodes[elements]]
        chords = (corners[:, :, None] - corners[:, None]).reshape(len(elements), (d + 1) ** 2, d)
        diagonals = chords[np.arange(len(elements)), (chords**2).sum(axis=2).argmax(axis=1)]
        diagonals *= np.sign(diagonals[:, :1])
        edges, volumes = diagonals[:, None] * np.eye(d), volumes * factorial(d)
        fills = np.isclose(np.ptp(corners, axis=1).prod(axis=1), volumes, 1e-9, 0)
    else:
        edges, fills = 2 * np.linalg.inv(space.frames[elements, :d]), True
    fills = fills & np.isclose(np.abs(np.linalg.det(edges)), volumes, 1e-9, 0)
    return np.where(fills[:, None, None], edges, np.nan)
