"""Measures of the elements' shapes, and a description of a whole mesh."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts
from polydg_mpi.mesh.cells import listed_cells
from polydg_mpi.mesh.contacts import boundary_faces
from polydg_mpi.mesh.faces import connected_pieces
from polydg_mpi.mesh.kinds import find_rows
from polydg_mpi.mesh.model import Mesh


def element_quality(mesh: Mesh) -> dict[str, Floats]:
    """Name → (element,) values.

    `size` is the diagonal of the bounding box and `fill` the volume over that box's. `faces` counts one for each
    neighbouring element and one for each cell's face on the boundary.
    """
    count, width = mesh.n_elements, mesh.dimension + 1
    owners = mesh.elements[mesh.cell_of].astype(np.int64)
    order = np.argsort(owners, kind="stable")
    nodes, starts = mesh.simplices[order].ravel(), width * run_starts(owners[order])[:-1]
    extents = np.array(
        [np.maximum.reduceat(x := axis[nodes], starts) - np.minimum.reduceat(x, starts) for axis in mesh.points.T]
    )
    volumes = np.bincount(owners, mesh.volumes)
    others = np.where(mesh.twins >= 0, owners[mesh.twins // width], owners[:, None])
    pairs = np.unique((owners[:, None] * count + others)[others != owners[:, None]])
    numbers, _, face_of = boundary_faces(mesh)
    outer = numbers[np.unique(face_of, return_index=True)[1]] // width
    return {
        "size": np.linalg.norm(extents, axis=0),
        "volume": volumes,
        "fill": volumes / extents.prod(axis=0),
        "faces": np.bincount(np.append(pairs // count, owners[outer]), minlength=count),
        "cells": np.bincount(mesh.elements),
    }


def describe(mesh: Mesh) -> dict[str, Any]:
    """What `polydg mesh info` shows, ready for JSON. Tags map to their numbers of cells or faces."""
    cells, quality = listed_cells(mesh), element_quality(mesh)
    kinds: dict[str, int] = {}
    for block in cells.blocks:
        kinds[block.name] = kinds.get(block.name, 0) + len(block.cells)
    _, facets, face_of = boundary_faces(mesh)
    return {
        "dimension": mesh.dimension,
        "nodes": len(cells.points),
        "cells": mesh.n_cells,
        "kinds": kinds,
        "elements": mesh.n_elements,
        "volume": float(mesh.volumes.sum()),
        "pieces": int(connected_pieces(mesh.twins, np.zeros(len(mesh.simplices), np.int64)).max()) + 1,
        "bounds": {"min": mesh.points.min(axis=0).tolist(), "max": mesh.points.max(axis=0).tolist()},
        "materials": _counts(mesh.materials),
        "material_names": {str(name): [int(tag) for tag in tags] for name, tags in mesh.material_groups.items()},
        "boundaries": _counts(np.concatenate([mesh.facet_tags[:0], *(group.tags for group in cells.faces)])),
        "boundary_names": {name: int(tag) for name, tag in mesh.boundary_names.items()},
        "untagged_boundary_faces": len(np.unique(face_of[find_rows(facets, mesh.tagged_facets) < 0])),
        "interior_tags": np.unique(mesh.facet_tags[find_rows(mesh.tagged_facets, facets) < 0]).tolist(),
        "cell_arrays": list(mesh.cell_data),
        "quality": {
            "size_spread": float(quality["size"].max() / quality["size"].min()),
            **{
                name: {"min": values.min().item(), "median": float(np.median(values)), "max": values.max().item()}
                for name, values in quality.items()
            },
        },
    }


def _counts(tags: Ints) -> dict[str, int]:
    return {str(tag): int(count) for tag, count in zip(*np.unique(tags, return_counts=True))}
