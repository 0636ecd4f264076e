"""Ranks that share every front of a wave from one stimulated spot: each has a sector of each shell around it."""

from collections.abc import Mapping

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.velocity.shapes import diffusivities
from polydg_mpi.mesh.part import Part
from polydg_mpi.problem.model import Model
from polydg_mpi.space.patches import point_patches
from polydg_mpi.terms.load_in_time import load_terms

_SPOT = 0.25  # the largest radius of a spot, as a share of the way to the farthest element
_SHELL = 2  # in elements


def sector_owners(part: Part, model: Model, membranes: Mapping[int, Membrane], time: float) -> Ints | None:
    """(element,) ranks; or None unless all sources lie in one spot. Collective."""
    comm, elements = part.comm, np.arange(part.n_elements)
    terms = load_terms(model.transports["u"].source)
    if comm.size == 1 or any(term.moving for term in terms):
        return None
    with comm.together():
        centres, is_source = point_patches(part, part.starts[:-1], part.centroids.T), np.zeros(len(elements), bool)
        strengths = [np.abs(term.datum(centres, time)[:, 0]) for term in terms]
        tensors = diffusivities(part, model, membranes, elements, time)
    for strength in strengths:
        is_source |= strength > 0.1 * comm.max(strength.max(initial=0.0))
    # In these coordinates the mean conductivity is isotropic, so fronts are about round.
    stretch = np.linalg.inv(np.linalg.cholesky(comm.sum(tensors.sum(axis=0))))
    volume = comm.sum(part.element_volumes.sum()) * np.linalg.det(stretch) / part.facts.n_elements
    gathered, replies = comm.gather((part.centroids @ stretch.T, is_source)), {}
    if comm.is_root:
        places, marked = map(np.concatenate, zip(*gathered))
        owners = _sectors(places, places[marked], _SHELL * volume ** (1 / part.dimension), comm.size)
        ends = offsets(np.array([len(own) for own, _ in gathered]))[1:-1]
        replies = dict(enumerate([None] * comm.size if owners is None else np.split(owners, ends)))
    return comm.exchange(replies)[0]


def _sectors(places: Floats, sources: Floats, thickness: float, count: int) -> Ints | None:
    """(place,) parts. Each shell is halved again and again, across the directions in which the rays spread most."""
    if not len(sources):
        return None
    rays = places - (origin := sources.mean(axis=0))
    radii = np.linalg.norm(rays, axis=1) + 1e-100
    if np.linalg.norm(sources - origin, axis=1).max() > _SPOT * radii.max():
        return None
    rays, shells = rays / radii[:, None], (radii / thickness).astype(np.int64)
    angles = rays @ np.linalg.eigh(np.cov(rays.T))[1][:, :0:-1]
    first, shares, level = np.zeros(len(rays), np.int64), np.full(len(rays), count), 0
    while shares.max() > 1:
        groups = np.unique(shells * count + first, return_inverse=True)[1]
        order, sizes = np.lexsort((angles[:, level % angles.shape[1]], groups)), np.bincount(groups)
        ranking = np.argsort(order) - offsets(sizes)[groups]
        is_upper = (ranking + 0.5) * shares >= sizes[groups] * (lower := shares // 2)
        first, shares, level = first + is_upper * lower, np.where(is_upper, shares - lower, lower), level + 1
    return first
