"""Measures of the elements' shapes, and a description of a whole mesh."""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts
from polydg_mpi.mesh.cells import listed_cells
from polydg_mpi.mesh.contacts import boundary_faces
from polydg_mpi.mesh.data import array_names
from polydg_mpi.mesh.faces import connected_pieces
from polydg_mpi.mesh.model import AnyMesh, Mesh, VoxelMesh


def element_quality(mesh: AnyMesh) -> dict[str, Floats]:
    """Name → (element,) values.

    `size` is the diagonal of the bounding box and `fill` the volume over that box's. `faces` counts one for each
    neighbouring element and one for each cell's face on the boundary.
    """
    count, width = mesh.n_elements, mesh.tiling.sides
    owners = mesh.elements[mesh.cell_of].astype(np.int64)
    order = np.argsort(owners, kind="stable")
    extents = np.ptp(mesh.tiling.take(order).bounds(run_starts(owners[order])), axis=0).T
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


def describe(mesh: AnyMesh) -> dict[str, Any]:
    """What `polydg mesh info` shows, ready for JSON. Tags map to their numbers of cells or faces."""
    cells, quality = listed_cells(mesh), element_quality(mesh)
    kinds: dict[str, int] = {}
    for block in cells.blocks:
        kinds[block.name] = kinds.get(block.name, 0) + len(block.cells)
    (numbers, _, face_of), tagged = boundary_faces(mesh), mesh.tagged_numbers()
    moments = mesh.centroids[:, : mesh.dimension] * mesh.cell_volumes[:, None]
    tags, material_of = np.unique(mesh.materials, return_inverse=True)
    volumes = np.bincount(material_of, mesh.cell_volumes)
    centroids = np.transpose([np.bincount(material_of, moment) / volumes for moment in moments.T])
    return {
        "dimension": mesh.dimension,
        "nodes": len(cells.points),
        "cells": mesh.n_cells,
        "kinds": kinds,
        "elements": mesh.n_elements,
        "volume": float(mesh.volumes.sum()),
        "pieces": int(connected_pieces(mesh.twins, np.zeros(len(mesh.twins), np.int64)).max()) + 1,
        "bounds": dict(zip(("min", "max"), mesh.bounds.tolist())),
        "materials": _counts(mesh.materials),
        "material_volumes": dict(zip(map(str, tags), volumes.tolist())),
        "material_centroids": dict(zip(map(str, tags), centroids.tolist())),
        "material_names": {str(name): [int(tag) for tag in tags] for name, tags in mesh.material_groups.items()},
        "boundaries": _counts(np.concatenate([mesh.facet_tags[:0], *(group.tags for group in cells.faces)])),
        "boundary_names": {name: int(tag) for name, tag in mesh.boundary_names.items()},
        "untagged_boundary_faces": len(np.unique(face_of[~np.isin(numbers, tagged)])),
        "interior_tags": np.unique(mesh.facet_tags[~np.isin(tagged, numbers)]).tolist(),
        "cell_arrays": array_names(mesh.cell_data),
        "point_arrays": array_names(mesh.point_data),
        "periodic_sides": len(mesh.periodic) if isinstance(mesh, Mesh) else len(mesh.periodic_axes),
        **({"image_shape": list(mesh.boxes.grid.shape)} if isinstance(mesh, VoxelMesh) else {}),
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
