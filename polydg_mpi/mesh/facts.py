"""What every rank knows of the whole mesh."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.faces import BOUNDARY, connected_pieces, facet_nodes
from polydg_mpi.mesh.kinds import find_rows
from polydg_mpi.mesh.model import Mesh, Tag

INTERIOR, FOLDED = -1, -2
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
        boundary_classes: the different sets of tags that boundary facets have; the first is the empty set.
        boundary_counts: the number of facets in each class.
        folded: whether there are facets of the class FOLDED, which is no part of the boundary that users name.
        interior_tags: tags that lie on some interior facets.
        arrays: name → number of components of each cell array.
        fingerprint: changes with the geometry, the materials and the elements.
        unjoined: whether parts meet at facets that do not match, and so are solved apart.
    """

    source: str
    dimension: int
    n_cells: int
    n_simplices: int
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
    folded: bool
    interior_tags: list[int]
    arrays: dict[str, int]
    fingerprint: str
    unjoined: bool = False

    @cached_property
    def places(self) -> Floats:
        """(axis, point) where data are watched in time: the samples, and the corners of the bounding box."""
        return np.hstack([self.samples, np.transpose([*product(*self.bounds.T)])])


def survey(mesh: Mesh) -> tuple[MeshFacts, Ints, Ints]:
    """The facts, the (simplex, facet) class of each facet, and the (element,) connected pieces."""
    classes, facet_classes, counts, interior_tags = _boundary_classes(mesh)
    pieces = _element_pieces(
        mesh, np.where(facet_classes == FOLDED, BOUNDARY, mesh.twins) if len(mesh.folds) else mesh.twins
    )
    checksum = 0
    for array, kind in ((mesh.points, "<f4"), (mesh.simplices, "<i4"), (mesh.elements, "<i4"), (mesh.materials, "<i8")):
        checksum = zlib.crc32(np.ascontiguousarray(array, kind).data, checksum)
    tags, cell_counts = np.unique(mesh.materials, return_counts=True)
    of_element = np.empty(len(pieces), mesh.materials.dtype)
    of_element[mesh.elements] = mesh.materials
    facts = MeshFacts(
        source=mesh.source,
        dimension=mesh.dimension,
        n_cells=mesh.n_cells,
        n_simplices=len(mesh.simplices),
        n_elements=len(pieces),
        n_pieces=int(pieces.max()) + 1,
        volume=float(mesh.volumes.sum()),
        bounds=np.array([[axis.min(), axis.max()] for axis in mesh.points.T]).T,
        samples=mesh.samples,
        simplicial=len(pieces) == len(mesh.simplices),
        unmixed=np.array_equal(of_element[mesh.elements], mesh.materials),
        materials=dict(zip(tags.tolist(), cell_counts.tolist())),
        material_groups=mesh.material_groups,
        boundary_classes=classes,
        boundary_counts=counts,
        boundary_names=mesh.boundary_names,
        folded=len(mesh.folds) > 0,
        interior_tags=interior_tags,
        arrays={name: values[0].size for name, values in mesh.cell_data.items()},
        fingerprint=f"{mesh.n_cells} cells in {len(pieces)} elements, checksum {checksum:08x}",
        unjoined=mesh.unjoined,
    )
    return facts, facet_classes, pieces


def _boundary_classes(mesh: Mesh) -> tuple[list[tuple[int, ...]], Ints, list[int], list[int]]:
    outer = np.flatnonzero(mesh.twins.ravel() == BOUNDARY)
    rows = find_rows(mesh.tagged_facets, facet_nodes(mesh.simplices, outer))
    classes: list[tuple[int, ...]] = [()]
    class_of = np.zeros(len(outer), np.int32)
    for tag in np.unique(mesh.facet_tags[rows >= 0]).tolist():
        members = rows[(mesh.facet_tags == tag) & (rows >= 0)]
        before, inverse = np.unique(class_of[members], return_inverse=True)
        class_of[members] = len(classes) + inverse
        classes += [(*classes[old], tag) for old in before]
    facet_classes = np.full(mesh.twins.shape, INTERIOR, np.int32)
    facet_classes.flat[outer], facet_classes.flat[mesh.folds] = class_of, FOLDED
    counts = np.bincount(class_of, minlength=len(classes))
    return classes, facet_classes, counts.tolist(), np.unique(mesh.facet_tags[rows < 0]).tolist()


def _element_pieces(mesh: Mesh, twins: Ints) -> Ints:
    of_simplex = connected_pieces(twins, np.zeros(len(mesh.simplices), np.int64))
    elements = mesh.elements[mesh.cell_of]
    pieces = np.empty(mesh.n_elements, np.int32)
    pieces[elements] = of_simplex
    bridges = np.flatnonzero(pieces[elements] != of_simplex)
    if len(bridges) == 0:
        return pieces
    # A file's element may lie in several pieces, which its polynomial then joins.
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    count = int(of_simplex.max()) + 1
    links = coo_matrix((np.ones(len(bridges)), (pieces[elements[bridges]], of_simplex[bridges])), (count, count))
    return connected_components(links, directed=False)[1][pieces]
