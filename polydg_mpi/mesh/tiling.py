"""The small, plain shapes that elements are made of, and that integrals are taken on.

A *tile* is a simplex of a mesh file, or a box of an image. A *facet* is a side of a tile, and has the number
tile · sides + k. All that lies above this layer asks a `Tiling` for geometry, and so serves both kinds.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from polydg_mpi.arrays import Floats, Ints


class Facets(NamedTuple):
    """(axis, facet, corner) corners, (axis, facet) outward unit normals, and (facet,) areas, or lengths in 2D."""

    corners: Floats
    normals: Floats
    measures: Floats


class Links(NamedTuple):
    """Which tiles touch.

    Attributes:
        twins: (tile, side) the same facet seen from the other side; else BOUNDARY, or HANGING.
        hanging: (2, link) a facet, and the larger one that it is a part of. Both are HANGING among the twins.
    """

    twins: Ints
    hanging: Ints = np.zeros((2, 0), np.int64)

    def pairs(self) -> tuple[Ints, Ints]:
        """(2 · link,) the tiles at the hanging facets, and those across from them."""
        tiles = self.hanging // self.twins.shape[1]
        return tiles.ravel(), tiles[::-1].ravel()


class Tiling(ABC):
    """Tiles of one kind."""

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def sides(self) -> int:
        """The facets of one tile."""

    @property
    @abstractmethod
    def volumes(self) -> Floats:
        """(tile,) volumes, or areas in 2D."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def corners(self, tiles: Ints) -> Floats:
        """(axis, tile, corner)."""

    @abstractmethod
    def centres(self, tiles: Ints | slice) -> Floats:
        """(tile, axis) centroids."""

    @abstractmethod
    def centroids(self, groups: Ints, volumes: Floats) -> Floats:
        """(group, 3) those of the (tile,) groups of the leading tiles, which have these (group,) volumes."""

    @abstractmethod
    def bounds(self, starts: Ints) -> Floats:
        """(2, group, axis) the lower and upper corner of the bounding box of the tiles starts[g]:starts[g + 1]."""

    @abstractmethod
    def facets(self, facets: Ints) -> Facets: ...

    @abstractmethod
    def facet_measures(self, facets: Ints) -> Floats:
        """(facet,) the `measures` of `facets` alone."""

    def between(self, facets: Ints) -> Facets:
        """What the (side, facet) facets have in common, with the normals of the first side."""
        return self.facets(facets[0])

    @abstractmethod
    def periods(self, facets: Ints) -> Floats:
        """(axis, facet) what takes the first of (side, facet) facets to the second: 0, unless they are periodic."""

    def measures_between(self, facets: Ints) -> Floats:
        """(facet,) the `measures` of `between` alone."""
        return self.facet_measures(facets[0])

    @abstractmethod
    def links(self) -> Links: ...

    @abstractmethod
    def holders(self, points: Floats, ids: Ints, bounds: Floats) -> Ints:
        """(point,) the tile that holds each (point, axis) point, or −1.

        Only the leading tiles count, which have the (tile,) `ids`; of several, that of lowest id is taken. All lie
        within the (2, axis) `bounds`.
        """

    @abstractmethod
    def take(self, tiles: Ints) -> Self:
        """These tiles alone, in this order."""

    @abstractmethod
    def joined(self, others: Sequence[Self]) -> Self:
        """These tiles, and then those of other shares of the same mesh."""
