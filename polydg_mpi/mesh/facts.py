"""What every rank knows of the whole mesh."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.boxes import Grid
from polydg_mpi.mesh.data import ArrayFacts, array_facts
from polydg_mpi.mesh.faces import BOUNDARY, connected_pieces
from polydg_mpi.mesh.model import AnyMesh, Mesh, Tag, VoxelMesh
from polydg_mpi.mesh.periodic_sides import joined_tiling
from polydg_mpi.mesh.tiling import Tiling

INTERIOR, FOLDED, PERIODIC = -1, -2, -3
"""The classes of facets that are not on the boundary. No flux is consistent across a fold, so it is cut open."""


@dataclass(frozen=True)
class MeshFacts:
    """Sizes, tags and names.

    Attributes:
        bounds: (2, axis) the lower and upper corner.
        samples: (axis, point) a few points inside the domain.
        simplicial: whether each element is one simplex.
        unmixed: whether each element is of one material.
        materials: tag → number of cells.
        boundary_classes: the different sets of tags that boundary facets have; the first is the empty set. After them
            come the `inner_classes`, those of tagged facets between two tiles.
        boundary_counts: the number of boundary facets in each class.
        folded, periodic: whether there are facets of the classes FOLDED and PERIODIC, which are not on the boundary.
        arrays: the cell and point arrays, by name.
        fingerprint: changes with the geometry, the materials, the elements and the periodic sides.
        unjoined: whether parts meet at facets that do not match, and so are solved apart.
        grid: that of an image, whose tiles are boxes.
    """

    source: str
    dimension: int
    n_cells: int
    n_tiles: int
    n_elements: int
    n_pieces: int
    volume: float
    bounds: Floats
    samples: Floats
    simplicial: bool
    unmixed: bool
    materials: dict[int, int]
    material_groups: dict[Tag, tuple[int, ...]]
    boundary_classes: list[tuple[int, ...]]
    boundary_counts: list[int]
    boundary_names: dict[str, int]
    inner_classes: list[int]
    folded: bool
    periodic: bool
    arrays: dict[str, ArrayFacts]
    fingerprint: str
    unjoined: bool = False
    grid: Grid | None = None

    @property
    def is_image(self) -> bool:
        """Whether results can be written as an image on its grid."""
        return bool(self.grid and self.grid.image)

    @cached_property
    def places(self) -> Floats:
        """(axis, point) where data are watched in time: the samples, and the corners of the bounding box."""
        return np.hstack([self.samples, np.transpose([*product(*self.bounds.T)])])


class Survey(NamedTuple):
    """The facts; the tiling and its (tile, side) `classes` and `twins`, periodic sides joined; (element,) `pieces`."""

    facts: MeshFacts
    tiling: Tiling
    classes: Ints
    twins: Ints
    pieces: Ints


def survey(mesh: AnyMesh) -> Survey:
    tiling, twins = joined_tiling(mesh)
    classes, facet_classes, counts, inner = _boundary_classes(mesh, twins)
    pieces = _element_pieces(mesh, np.where(facet_classes == FOLDED, BOUNDARY, twins) if len(mesh.folds) else twins)
    tags, cell_counts = np.unique(mesh.materials, return_counts=True)
    of_element = np.empty(len(pieces), mesh.materials.dtype)
    of_element[mesh.elements] = mesh.materials
    joined = np.flatnonzero(facet_classes == PERIODIC).astype("<i8")
    periodic = f"{len(joined)} periodic facets ({zlib.crc32(joined.data):08x}), " * bool(len(joined))
    facts = MeshFacts(
        source=mesh.source,
        dimension=mesh.dimension,
        n_cells=mesh.n_cells,
        n_tiles=len(twins),
        n_elements=len(pieces),
        n_pieces=int(pieces.max()) + 1,
        volume=float(mesh.volumes.sum()),
        bounds=mesh.bounds,
        samples=mesh.samples,
        simplicial=len(pieces) == len(twins) and isinstance(mesh, Mesh),
        unmixed=np.array_equal(of_element[mesh.elements], mesh.materials),
        materials=dict(zip(tags.tolist(), cell_counts.tolist())),
        material_groups=mesh.material_groups,
        boundary_classes=classes,
        boundary_counts=counts,
        boundary_names=mesh.boundary_names,
        inner_classes=inner,
        folded=len(mesh.folds) > 0,
        periodic=twins is not mesh.twins,
        arrays=array_facts(mesh),
        fingerprint=f"{mesh.n_cells} cells in {len(pieces)} elements, {periodic}checksum {_checksum(mesh):08x}",
        unjoined=mesh.unjoined,
        grid=mesh.boxes.grid if isinstance(mesh, VoxelMesh) else None,
    )
    return Survey(facts, tiling, facet_classes, twins, pieces)


def _checksum(mesh: AnyMesh) -> int:
    if isinstance(mesh, VoxelMesh):
        points, tiles = np.vstack([mesh.boxes.grid.origin, mesh.boxes.grid.edges]), mesh.boxes.places
    else:
        assert isinstance(mesh, Mesh)
        points, tiles = mesh.points, mesh.simplices
    checksum = 0
    for array, kind in ((points, "<f4"), (tiles, "<i4"), (mesh.elements, "<i4"), (mesh.materials, "<i8")):
        checksum = zlib.crc32(np.ascontiguousarray(array, kind).data, checksum)
    return checksum


def _boundary_classes(mesh: AnyMesh, twins: Ints) -> tuple[list[tuple[int, ...]], Ints, list[int], list[int]]:
    """The classes' tags, the (tile, side) class of each facet, the classes' boundary facets, and the inner classes."""
    outer, numbers = twins.ravel() == BOUNDARY, mesh.tagged_numbers()
    facet_classes = np.where(outer, np.int32(0), np.int32(INTERIOR))
    classes: list[tuple[int, ...]] = [()]

    def add_classes(facets: Ints, tags: Ints) -> None:
        for tag in np.unique(tags).tolist():
            members = facets[tags == tag]
            before, inverse = np.unique(facet_classes[members].clip(0), return_inverse=True)
            facet_classes[members] = len(classes) + inverse
            classes.extend([(*classes[old], tag) for old in before])

    numbers, tags = numbers[numbers >= 0], mesh.facet_tags[numbers >= 0]
    add_classes(numbers[outer[numbers]], tags[outer[numbers]])
    first_inner, inner = len(classes), mesh.twins.ravel()[numbers] >= 0
    add_classes(np.append(numbers[inner], twins.ravel()[numbers[inner]]), np.tile(tags[inner], 2))
    counts = np.bincount(facet_classes[outer], minlength=len(classes))
    facet_classes[mesh.folds] = FOLDED
    if twins is not mesh.twins:
        facet_classes[(twins != mesh.twins).ravel()] = PERIODIC
    present = np.unique(facet_classes[numbers[inner]])
    return classes, facet_classes.reshape(twins.shape), counts.tolist(), present[present >= first_inner].tolist()


def _element_pieces(mesh: AnyMesh, twins: Ints) -> Ints:
    of_tile = connected_pieces(twins, np.zeros(len(twins), np.int64))
    elements = mesh.elements[mesh.cell_of]
    pieces = np.empty(mesh.n_elements, np.int32)
    pieces[elements] = of_tile
    bridges = np.flatnonzero(pieces[elements] != of_tile)
    if len(bridges) == 0:
        return pieces
    # A file's element may lie in several pieces, which its polynomial then joins.
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    count = int(of_tile.max()) + 1
    links = coo_matrix((np.ones(len(bridges)), (pieces[elements[bridges]], of_tile[bridges])), (count, count))
    return connected_components(links, directed=False)[1][pieces]
