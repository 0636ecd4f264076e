"""Synthetic anatomy in millimetres, for examples and tests. It is made from formulas, and from no one's scan.

`resolution` is the number of cells across the middle of a shape; doubling it halves their size.
"""

from dataclasses import replace
from math import factorial

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh, listed_cells
from polydg_mpi.mesh.contacts import boundary_facets
from polydg_mpi.mesh.generators import grid_cells
from polydg_mpi.mesh.kinds import Block
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.mesh.model import Mesh

GREY, WHITE = 1, 2
BRAIN_BOUNDARIES = {"pial": 3, "base": 4}
VENTRICLE_BOUNDARIES = {"base": 2, "endocardium": 3, "epicardium": 4}

_BRAIN_RADII = np.array([68.0, 84.0, 58.0])  # left to right, back to front, bottom to top
_CORE, _SULCUS, _FISSURE = 0.58, 0.15, 0.24  # the smooth core and the depths of the folds, as shares of the radius
_CORTEX = 4.5
_ENDOCARDIUM, _EPICARDIUM = np.array([21.0, 51.0]), np.array([30.0, 60.0])  # short and long radius
_BASE_HEIGHT = 15.0
_HELIX = np.radians(60)


def folded_brain(resolution: int = 16) -> Mesh:
    """Tetrahedra of a folded cortex (`GREY`) round white matter (`WHITE`), with `BRAIN_BOUNDARIES`."""
    return _brain(resolution, [0, 1, 2], "the synthetic brain")


def brain_section(resolution: int = 48) -> Mesh:
    """Triangles of the coronal section through the middle of `folded_brain`, with its tags."""
    return _brain(resolution, [0, 2], "the synthetic brain section")


def brain_image(resolution: int = 80) -> tuple[Ints, Floats]:
    """`folded_brain` as (i, j, k) labels, 0 outside, and the (4, 4) affine from an index to its voxel's centre.

    The voxels are cubes of 160 mm / `resolution`, and are joined by their faces into one piece.
    """
    from scipy import ndimage

    if resolution < 4 or resolution != int(resolution):
        raise InputError(f"the resolution of an image must be a whole number from 4 up, not {resolution}")
    require_room(int(resolution) ** 3 // 10, "the synthetic brain's image", "Lower the resolution")
    size = 160 / resolution
    halves = np.ceil(_BRAIN_RADII / size).astype(int) + 1
    x, y, z = (size * np.arange(-half, half + 1) for half in halves)
    labels = np.zeros((len(x), len(y), len(z)), np.uint8)
    for i, plane in enumerate(labels):
        points = np.stack(np.broadcast_arrays(x[i], y[:, None], z), axis=-1).reshape(-1, 3) / _BRAIN_RADII
        plane[:] = (np.linalg.norm(points, axis=1) < _pial_radius(_unit(points))).reshape(plane.shape)
    pieces = ndimage.label(labels)[0]
    inside = pieces == pieces[tuple(halves)]
    # Depth is measured from the nearest wall, so that the cortex lines the sulci too.
    depth = size * (ndimage.distance_transform_edt(inside) - 0.5)
    labels[:] = inside * np.where(depth > max(_CORTEX, size / 2), WHITE, GREY)
    affine = np.diag([size, size, size, 1.0])
    affine[:3, 3] = -size * halves
    return labels, affine


def ventricle(resolution: int = 24) -> Mesh:
    """Tetrahedra of a left ventricle between two cut ellipsoids, apex down, with `VENTRICLE_BOUNDARIES`.

    The cell array `fibres` holds unit vectors that turn from +60° at the endocardium to −60° at the epicardium.
    """
    source = "the synthetic ventricle"
    disc, triangles = _ball(resolution, 2, source, density=6 * resolution // 8 + 12)
    n_layers = max(2, round(resolution / 8))
    distance = np.linalg.norm(disc, axis=1)
    outward = disc / distance.clip(1e-300)[:, None]
    sheets = []
    for short, long in np.linspace(_ENDOCARDIUM, _EPICARDIUM, n_layers + 1):
        angle = distance * np.arccos(-_BASE_HEIGHT / long)
        height = np.where(distance > 1 - 1e-9, _BASE_HEIGHT, -long * np.cos(angle))
        sheets.append(np.column_stack([short * np.sin(angle)[:, None] * outward, height]))
    wall = _layers(triangles, np.arange((n_layers + 1) * len(disc)).reshape(n_layers + 1, -1), 0)
    mesh = _simplicial(CellMesh(np.concatenate(sheets), (wall,), np.ones(len(wall.cells), np.int64), source=source))
    facets = boundary_facets(mesh)[1]
    inner, outer = ((facets // len(disc) == sheet).all(axis=1) for sheet in (0, n_layers))
    base, endocardium, epicardium = VENTRICLE_BOUNDARIES.values()
    depths = (mesh.simplices // len(disc)).mean(axis=1) / n_layers
    return mesh.with_labels(
        tagged_facets=facets,
        facet_tags=np.select([inner, outer], [endocardium, epicardium], base),
        material_groups={"myocardium": (1,)},
        boundary_names=dict(VENTRICLE_BOUNDARIES),
        cell_data={"fibres": _fibres(mesh.points[mesh.simplices].mean(axis=1), depths)},
    )


SHAPES = {"brain": folded_brain, "brain-section": brain_section, "ventricle": ventricle}


def _fibres(centres: Floats, depths: Floats) -> Floats:
    """(cell, axis) unit vectors in the wall, at (cell,) depths from 0 (inside) to 1."""
    radii = _ENDOCARDIUM + depths[:, None] * (_EPICARDIUM - _ENDOCARDIUM)
    normals = _unit(centres / radii[:, [0, 0, 1]] ** 2)
    around = _unit(np.cross([0, 0, 1], normals))
    helix = _HELIX * (1 - 2 * depths[:, None])
    return np.cos(helix) * around + np.sin(helix) * np.cross(normals, around)


def _brain(resolution: int, axes: list[int], source: str) -> Mesh:
    """A smooth core, and layers along rays from its centre: however deep the folds, no cell turns over."""
    dimension = len(axes)
    ball, simplices = _ball(resolution, dimension, source, density=4 * factorial(dimension))
    radii = _BRAIN_RADII[axes]
    core = Block("tetra" if dimension == 3 else "polygon", simplices, np.arange(len(simplices)))
    skin = boundary_facets(CellMesh(ball, (core,), np.ones(len(simplices), np.int64)).to_mesh())[1]
    rim, facets = np.unique(skin, return_inverse=True)
    rays = ball[rim] * radii
    pial = _pial_radius(ball[rim] @ np.eye(3)[axes])
    interface = pial - _CORTEX / np.linalg.norm(rays, axis=1)
    n_white, n_grey = max(1, round(resolution / 6)), max(1, round(resolution / 16))
    shares = [*np.linspace(_CORE, interface, n_white + 1)[1:], *np.linspace(interface, pial, n_grey + 1)[1:]]
    points = np.concatenate([_CORE * ball * radii, *(share[:, None] * rays for share in shares)])
    sheets = np.append(rim, np.arange(len(ball), len(points))).reshape(-1, len(rim))
    shell = _layers(facets.reshape(skin.shape), sheets, len(simplices))
    materials = np.repeat([WHITE, GREY], [len(simplices) + n_white * len(skin), n_grey * len(skin)])
    mesh = _simplicial(CellMesh(points, (core, shell), materials, source=source))
    outer = boundary_facets(mesh)[1]
    underside = _unit(mesh.points[outer].mean(axis=1))[:, -1] < -0.8
    return mesh.with_labels(
        tagged_facets=outer,
        facet_tags=np.where(underside, BRAIN_BOUNDARIES["base"], BRAIN_BOUNDARIES["pial"]),
        material_groups={"grey": (GREY,), "white": (WHITE,)},
        boundary_names=dict(BRAIN_BOUNDARIES),
    )


def _pial_radius(directions: Floats) -> Floats:
    """The surface's share of the ellipsoid's radius along (ray, 3) unit vectors.

    Sulci follow the zero lines of a sum of waves of one length, which wind like a maze.
    """
    k = np.arange(24)
    heights, turns = (k + 0.5) / len(k), k * np.pi * (3 - np.sqrt(5))
    waves = np.column_stack([np.sqrt(1 - heights**2) * np.cos(turns), np.sqrt(1 - heights**2) * np.sin(turns), heights])
    maze = np.cos(10 * directions @ waves.T + k**2).sum(axis=1) / np.sqrt(len(k) / 2)
    fissure = np.exp(-((directions[:, 0] / 0.07) ** 2)) * (1 + np.tanh(4 * directions[:, 2] + 1)) / 2
    return 1 - np.maximum(_SULCUS * np.exp(-((maze / 0.5) ** 2)), _FISSURE * fissure)


def _ball(resolution: int, dimension: int, source: str, density: int) -> tuple[Floats, Ints]:
    """(node, axis) points and (simplex, corner) nodes of the unit ball: a cube whose shells are blown into spheres.

    `density` bounds the simplices of the finished shape for each cell of the cube.
    """
    if resolution < 2 or resolution != int(resolution):
        raise InputError(f"the resolution must be a whole number from 2 up, not {resolution}")
    half = (int(resolution) + 1) // 2
    require_room(density * (2 * half) ** dimension, source, "Lower the resolution")
    cube = np.stack(np.meshgrid(*[np.arange(-half, half + 1) / half] * dimension, indexing="ij"), axis=-1)
    grid = np.arange(cube[..., 0].size, dtype=np.int32).reshape(cube.shape[:-1])
    # All diagonals point away from the centre, so that no simplex lies flat within one shell.
    simplices = [
        grid_cells(grid[tuple(slice(half, None, 2 * end - 1) for end in ends)], keep_cells=False)
        for ends in np.ndindex((2,) * dimension)
    ]
    cube = cube.reshape(-1, dimension)
    shells = np.abs(cube).max(axis=1, keepdims=True)
    return shells * _unit(np.tan(np.pi / 4 * cube / shells.clip(1e-300))), np.concatenate(simplices)


def _layers(facets: Ints, sheets: Ints, first_cell: int) -> Block:
    """Prisms or quadrilaterals between (sheet, node) copies of a surface of (facet, corner) nodes, layer by layer."""
    solid = facets.shape[1] == 3
    nodes = np.concatenate([sheets[:-1, facets], sheets[1:, facets if solid else facets[:, ::-1]]], axis=2)
    nodes = nodes.reshape(-1, nodes.shape[2])
    return Block("prism" if solid else "polygon", nodes, first_cell + np.arange(len(nodes)))


def _simplicial(cells: CellMesh) -> Mesh:
    return replace(listed_cells(cells.to_mesh(), split=True), elements=None).to_mesh()


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300)
