"""One rank's share of a mesh: whole elements, and the simplices that touch them from outside."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges, run_starts
from polydg_mpi.mesh.faces import BOUNDARY, facet_nodes
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.mesh.model import signed_volumes
from polydg_mpi.parallel import Comm, Halo


class Interfaces(NamedTuple):
    """The facets between elements, in runs with one pair of elements.

    The first side is an owned element. The second is a ghost, or an owned element with a lower number.

    Attributes:
        facets: (side, facet) as simplex · (d + 1) + k.
        pair_of: (facet,) ascending.
        pairs: (side, pair) elements, ascending in the first and then in the second.
    """

    facets: Ints
    pair_of: Ints
    pairs: Ints


@dataclass(frozen=True, eq=False)
class Part:
    """Owned elements are numbered first, then ghosts; simplices are in order of element.

    Attributes:
        points: (node, axis); nodes are in the order of their global numbers, `node_ids`.
        simplices: (simplex, corner) nodes, ascending in each row.
        simplex_ids, element_of, materials: (simplex,) global number, local element and tag.
        twins: (simplex, facet) as in `match_facets`, for owned simplices.
        boundary: (simplex, facet) the class of each boundary facet; see `MeshFacts`.
        arrays: name → (simplex, component) cell arrays.
        element_ids, owners, pieces: (owned + ghost element,) global number, rank and connected piece.
        n_elements: how many are owned.
    """

    comm: Comm
    facts: MeshFacts
    points: Floats
    node_ids: Ints
    simplices: Ints
    simplex_ids: Ints
    element_of: Ints
    materials: Ints
    twins: Ints
    boundary: Ints
    arrays: dict[str, Floats]
    element_ids: Ints
    owners: Ints
    pieces: Ints
    n_elements: int
    halo: Halo

    @property
    def dimension(self) -> int:
        return self.facts.dimension

    @property
    def n_simplices(self) -> int:
        """How many are owned."""
        return len(self.twins)

    @cached_property
    def starts(self) -> Ints:
        """(element + 1,) the first simplex of each owned element."""
        return offsets(np.bincount(self.element_of[: self.n_simplices], minlength=self.n_elements))

    @cached_property
    def coordinates(self) -> Floats:
        """(axis, node)."""
        return np.ascontiguousarray(self.points.T)

    def simplices_of(self, elements: Ints) -> Ints:
        return ranges(self.starts[elements], self.starts[elements + 1] - self.starts[elements])

    @cached_property
    def volumes(self) -> Floats:
        """(simplex,) volumes."""
        return np.abs(signed_volumes(self.points, self.simplices))

    @cached_property
    def element_volumes(self) -> Floats:
        return self.reduce(np.add, self.volumes)

    @cached_property
    def centroids(self) -> Floats:
        """(element, axis) those of the owned elements."""
        moments = self.points.take(self.simplices.T, axis=0).mean(axis=0) * self.volumes[:, None]
        return self.reduce(np.add, moments) / self.element_volumes[:, None]

    @cached_property
    def element_materials(self) -> Ints:
        """(element,) the material of each owned element's first simplex."""
        return self.materials[self.starts[:-1]]

    @cached_property
    def boxes(self) -> Floats:
        """(2, element, axis) the lower and upper corner of each owned element's bounding box."""
        corners = self.points.take(self.simplices[: self.n_simplices].T, axis=0)
        return np.array([self.reduce(np.minimum, corners.min(axis=0)), self.reduce(np.maximum, corners.max(axis=0))])

    @cached_property
    def diameters(self) -> Floats:
        """(element,) h: the diagonal of each owned element's bounding box."""
        return np.linalg.norm(self.boxes[1] - self.boxes[0], axis=1)

    @cached_property
    def boundary_facets(self) -> Ints:
        return np.flatnonzero(self.twins.ravel() == BOUNDARY)

    @cached_property
    def surface_facets(self) -> Ints:
        """The facets of owned simplices that are not inside an element, ascending."""
        return np.flatnonzero((self._across != self.element_of[: self.n_simplices, None]).ravel())

    @cached_property
    def interfaces(self) -> Interfaces:
        across, own = self._across, self.element_of[: self.n_simplices, None]
        facets = np.flatnonzero(((across >= 0) & (across < own) | (across >= self.n_elements)).ravel())
        keys = self.elements_of(facets).astype(np.int64) * len(self.element_ids) + across.ravel()[facets]
        order = np.argsort(keys, kind="stable")
        starts = run_starts(keys[order])
        sides = np.array([facets[order], self.twins.ravel()[facets[order]]])
        pair_of = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return Interfaces(sides, pair_of, self.elements_of(sides[:, starts[:-1]]))

    @property
    def _across(self) -> Ints:
        """(simplex, facet) the element on the other side, or −1."""
        return np.where(self.twins == BOUNDARY, -1, self.elements_of(self.twins))

    def facet_measures(self, facets: Ints) -> Floats:
        """(facet,) areas, or lengths in 2D."""
        corners = self.coordinates.take(facet_nodes(self.simplices, facets).T, axis=1)
        u, v = corners[:, 1] - corners[:, 0], corners[:, -1] - corners[:, 0]
        sides = (
            u if self.dimension == 2 else np.array([u[k - 2] * v[k - 1] - u[k - 1] * v[k - 2] for k in range(3)]) / 2
        )
        return np.sqrt(np.einsum("af,af->f", sides, sides))

    @cached_property
    def widths(self) -> Floats:
        """(element,) 2d |K| / |∂K|: a cube's edge, a ball's diameter, and d times the thickness of a sheet."""
        elements = np.append(self.interfaces.pairs, self.elements_of(self.boundary_facets))
        areas = np.r_[self.interface_measures, self.interface_measures, self.facet_measures(self.boundary_facets)]
        return 2 * self.dimension * self.element_volumes / np.bincount(elements, areas)[: self.n_elements]

    @cached_property
    def interface_measures(self) -> Floats:
        """(pair,) the area between each of the `interfaces`' pairs of elements."""
        facets, pair_of, pairs = self.interfaces
        return np.bincount(pair_of, self.facet_measures(facets[0]), pairs.shape[1])

    def in_materials(self, materials: Collection[int]) -> Bools:
        """(owned + ghost element,) whether each is of one of these materials. Collective."""
        return self.halo.extend(np.isin(self.element_materials, list(materials)))

    def elements_of(self, facets: Ints) -> Ints:
        return self.element_of[facets // (self.dimension + 1)]

    def reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        """Combine (simplex, ...) values over each owned element."""
        values = values[: self.n_simplices]
        return values if self.n_simplices == self.n_elements else operation.reduceat(values, self.starts[:-1])
