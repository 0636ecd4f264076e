"""Faces inside a mesh that hold a value. Elements end at them, since u has a kink there."""

from collections.abc import Collection

import numpy as np

from polydg_mpi.arrays import Ints
from polydg_mpi.mesh.faces import BOUNDARY
from polydg_mpi.mesh.graph_kernels import cell_links, components
from polydg_mpi.mesh.model import AnyMesh, Tag
from polydg_mpi.monitor import Monitor
from polydg_mpi.names import spellings


def facets_with(mesh: AnyMesh, tags: Collection[Tag]) -> Ints:
    """The facets that have any of these numbers or names, from one side."""
    numbers = [tag for tag in tags if not isinstance(tag, str)]
    numbers += [mesh.boundary_names[name] for tag in tags for name in spellings(tag, mesh.boundary_names)]
    if not (wanted := np.isin(mesh.facet_tags, numbers)).any():
        return np.zeros(0, np.int64)
    facets = mesh.tagged_numbers()[wanted]
    return facets[facets >= 0]


def cut_twins(mesh: AnyMesh, facets: Ints) -> Ints:
    """(tile, side) the mesh's twins, with these facets as boundary from both sides."""
    if len(facets := facets[mesh.twins.ravel()[facets] >= 0]) == 0:
        return mesh.twins
    twins = mesh.twins.copy()
    twins.flat[np.append(facets, twins.flat[facets])] = BOUNDARY
    return twins


def ending_at(mesh: AnyMesh, twins: Ints, monitor: Monitor) -> AnyMesh:
    """The mesh with its elements cut into the pieces that these (tile, side) twins leave of them."""
    starts, neighbours = cell_links(twins, mesh.cell_of, mesh.elements.astype(np.int64))
    elements = components(starts, neighbours, mesh.elements.astype(np.int32))
    if (added := int(elements.max()) + 1 - mesh.n_elements) == 0:
        return mesh
    monitor.notice(f"{mesh.source}: its elements are cut at the faces inside that hold a value, which adds {added:,}")
    return mesh.with_labels(elements=elements)
