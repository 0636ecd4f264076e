"""One rank's share of a mesh: whole elements, and the tiles that touch them from outside."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, offsets, ranges, run_starts
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.faces import BOUNDARY
from polydg_mpi.mesh.facts import INTERIOR, PERIODIC, MeshFacts
from polydg_mpi.mesh.simplices import Simplices
from polydg_mpi.mesh.tiling import Links, Tiling
from polydg_mpi.parallel import Comm, Halo

_LONGEST_BRICK = 4  # in boxes; a rule for data must still see the element in several pieces


class Interfaces(NamedTuple):
    """The facets between elements, in runs with one pair of elements.

    The first side is an owned element. The second is a ghost, or an owned element with a lower number.

    Attributes:
        facets: (side, facet) their numbers. Where one is a part of the other, that part is meant.
        pair_of: (facet,) ascending.
        pairs: (side, pair) elements, ascending in the first and then in the second.
    """

    facets: Ints
    pair_of: Ints
    pairs: Ints


@dataclass(frozen=True, eq=False)
class Part:
    """Owned elements are numbered first, then ghosts; tiles are in order of element.

    The boxes of one element have one size, so a facet lies either within an element or on its surface.

    Attributes:
        tile_ids, element_of, materials: (tile,) global number, local element and tag.
        links: which tiles touch. The twins are those of the owned tiles.
        boundary: (tile, side) the class of each facet; see `MeshFacts`.
        arrays: name → (tile, column) what the tiles carry of the mesh's arrays; see data.py.
        element_ids, owners, pieces: (owned + ghost element,) global number, rank and connected piece.
        n_elements: how many are owned.
    """

    comm: Comm
    facts: MeshFacts
    tiling: Tiling
    tile_ids: Ints
    element_of: Ints
    materials: Ints
    links: Links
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
    def simplices(self) -> Simplices:
        """The tiling, where it is known to be no image's."""
        assert isinstance(self.tiling, Simplices)
        return self.tiling

    @property
    def twins(self) -> Ints:
        return self.links.twins

    @property
    def n_tiles(self) -> int:
        """How many are owned."""
        return len(self.twins)

    @cached_property
    def starts(self) -> Ints:
        """(element + 1,) the first tile of each owned element."""
        return offsets(np.bincount(self.element_of[: self.n_tiles], minlength=self.n_elements))

    def tiles_of(self, elements: Ints) -> Ints:
        return ranges(self.starts[elements], self.starts[elements + 1] - self.starts[elements])

    @property
    def volumes(self) -> Floats:
        """(tile,) volumes."""
        return self.tiling.volumes

    @cached_property
    def element_volumes(self) -> Floats:
        return self.reduce(np.add, self.volumes)

    @cached_property
    def centroids(self) -> Floats:
        """(element, axis) those of the owned elements."""
        moments = self.tiling.centres(slice(None)) * self.volumes[:, None]
        return self.reduce(np.add, moments) / self.element_volumes[:, None]

    @cached_property
    def element_materials(self) -> Ints:
        """(element,) the material of each owned element's first tile."""
        return self.materials[self.starts[:-1]]

    @cached_property
    def boxes(self) -> Floats:
        """(2, element, axis) the lower and upper corner of each owned element's bounding box."""
        return self.tiling.bounds(self.starts)

    @cached_property
    def bricks(self) -> tuple[Ints, Ints, Ints]:
        """For an image: each element's first brick, as (element + 1,), and the `Boxes.bricks` of the owned tiles.

        Each is of one material.
        """
        assert isinstance(self.tiling, Boxes)
        tiles, lengths = self.tiling.bricks(self.twins, self.element_of, _LONGEST_BRICK if self.facts.unmixed else 1)
        return np.searchsorted(tiles, self.starts), tiles, lengths

    @cached_property
    def diameters(self) -> Floats:
        """(element,) h: the diagonal of each owned element's bounding box."""
        return np.linalg.norm(self.boxes[1] - self.boxes[0], axis=1)

    @cached_property
    def boundary_facets(self) -> Ints:
        return np.flatnonzero(self.twins.ravel() == BOUNDARY)

    @cached_property
    def classified_facets(self) -> Ints:
        """The facets of owned tiles that a condition can lie on: those of the boundary, and tagged ones inside."""
        if not self.facts.inner_classes:
            return self.boundary_facets
        return np.flatnonzero(~np.isin(self.boundary[: self.n_tiles].ravel(), [INTERIOR, PERIODIC]))

    @cached_property
    def surface_facets(self) -> Ints:
        """The facets of owned tiles that are not inside an element, ascending."""
        return np.flatnonzero((self._across != self.element_of[: self.n_tiles, None]).ravel())

    @cached_property
    def interfaces(self) -> Interfaces:
        across, own, count = self._across, self.element_of[: self.n_tiles, None], self.n_elements
        facets = np.flatnonzero(((across >= 0) & (across < own) | (across >= count)).ravel())
        hanging = np.hstack([self.links.hanging, self.links.hanging[::-1]])
        first, second = self.elements_of(hanging)
        hanging = hanging[:, (first < count) & ((second < first) | (second >= count))]
        sides = np.hstack([[facets, self.twins.ravel()[facets]], hanging])
        keys = self.elements_of(sides[0]).astype(np.int64) * len(self.element_ids) + self.elements_of(sides[1])
        order = np.argsort(keys, kind="stable")
        starts, sides = run_starts(keys[order]), sides.take(order, axis=1)
        pair_of = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return Interfaces(sides, pair_of, self.elements_of(sides[:, starts[:-1]]))

    @property
    def _across(self) -> Ints:
        """(tile, side) the element of the twin, or −1."""
        return np.where(self.twins < 0, -1, self.elements_of(self.twins))

    def facet_measures(self, facets: Ints) -> Floats:
        """(facet,) areas, or lengths in 2D."""
        return self.tiling.facet_measures(facets)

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
        return np.bincount(pair_of, self.tiling.measures_between(facets), pairs.shape[1])

    def in_materials(self, materials: Collection[int]) -> Bools:
        """(owned + ghost element,) whether each is of one of these materials. Collective."""
        return self.halo.extend(np.isin(self.element_materials, list(materials)))

    def elements_of(self, facets: Ints) -> Ints:
        return self.element_of[facets // self.tiling.sides]

    def reduce(self, operation: np.ufunc, values: Floats) -> Floats:
        """Combine (tile, ...) values over each owned element."""
        values = values[: self.n_tiles]
        return values if self.n_tiles == self.n_elements else operation.reduceat(values, self.starts[:-1])
