"""Meshes of a box."""

from collections.abc import Sequence
from itertools import permutations
from math import factorial, prod

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.cells import CellMesh
from polydg_mpi.mesh.kinds import Block, TaggedFaces
from polydg_mpi.mesh.limits import require_room
from polydg_mpi.mesh.model import Mesh
from polydg_mpi.mesh.voronoi import voronoi_cells

SIDE_TAGS = ((7, 5), (4, 6), (3, 2))
"""LYMPH3D's tags of the lower and upper side along each axis."""

_CORNERS = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])


def box(
    cells: Sequence[int],
    lower: Sequence[float] | None = None,
    upper: Sequence[float] | None = None,
    keep_cells: bool = False,
) -> Mesh:
    """A box (the unit one by default) with the given number of cells along each of 2 or 3 axes.

    Each cell is cut into 6 tetrahedra or 2 triangles round its main diagonal, unless `keep_cells` keeps it as a
    hexahedron or quadrilateral. Cells have tag 1 and the sides have `SIDE_TAGS`.
    """
    dimension = len(cells)
    if dimension not in (2, 3) or any(count < 1 or count != int(count) for count in cells):
        raise InputError(f"a box needs 2 or 3 whole cell counts of at least 1, such as 8 8 8, not {list(cells)}")
    low, high = _bounds(dimension, lower, upper)
    require_room(prod(map(int, cells)) * factorial(dimension), "this box", "Ask for fewer cells")
    axes = [np.linspace(a, b, int(count) + 1) for a, b, count in zip(low, high, cells)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    grid = np.arange(points[..., 0].size, dtype=np.int32).reshape(points.shape[:-1])
    nodes = grid_cells(grid, keep_cells)
    faces = []
    for axis in range(dimension):
        for end, tag in zip((0, -1), SIDE_TAGS[axis]):
            side = grid_cells(grid.take(end, axis), keep_cells)
            faces.append(TaggedFaces(side, np.full(len(side), tag)))
    kind = "polygon" if dimension == 2 else "hexahedron" if keep_cells else "tetra"
    block = Block(kind, nodes, np.arange(len(nodes)))
    materials = np.ones(len(nodes), np.int64)
    return CellMesh(points.reshape(-1, dimension), (block,), materials, tuple(faces), source="the box").to_mesh()


def voronoi(
    n: int | Floats, lower: Sequence[float] | None = None, upper: Sequence[float] | None = None, seed: int = 0
) -> Mesh:
    """`n` centroidal Voronoi polygons in a box (the unit square by default), or polyhedra if its corners are 3D.

    Cells have tag 1 and the sides have `SIDE_TAGS`. The same `seed` gives the same mesh. If `n` is an array
    (site, axis) of different points inside the box, the cells are theirs.
    """
    dimension = next((len(corner) for corner in (lower, upper) if corner is not None), 2)
    sites = None
    if np.ndim(n) == 2:
        sites = np.asarray(n, float)
        n, dimension = sites.shape
    if n < 1 or n != int(n):
        raise InputError(f"a Voronoi mesh needs a whole number of cells from 1 up, not {n}")
    if dimension not in (2, 3):
        raise InputError(f"the corners of a box need 2 or 3 coordinates each, not {dimension}")
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    low, high = _bounds(dimension, lower, upper)
    if (high - low).max() > 1e3 * (high - low).min():
        raise InputError("a Voronoi box can be at most 1000 times as long as it is wide. Use a box of regular cells")
    if sites is not None and not ((low < sites) & (sites < high)).all():
        raise InputError("some Voronoi sites are not strictly inside the box. Leave them out")
    if sites is not None and len(np.unique(sites, axis=0)) < n:
        raise InputError("some Voronoi sites are given twice. Give each once")
    require_room(int(n) * (10 if dimension == 2 else 100), "this Voronoi mesh", "Ask for fewer cells")
    return voronoi_cells(int(n), low, high, np.array(SIDE_TAGS), seed, sites).to_mesh()


def _bounds(dimension: int, lower: Sequence[float] | None, upper: Sequence[float] | None) -> tuple[Floats, Floats]:
    """The checked (axis,) corners of a box; 0 and 1 where they are not given."""
    low = np.zeros(dimension) if lower is None else np.asarray(lower, float)
    high = np.ones(dimension) if upper is None else np.asarray(upper, float)
    if low.shape != (dimension,) or high.shape != (dimension,):
        raise InputError(f"the corners of a {dimension}D box need {dimension} coordinates each")
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise InputError(
            f"the box's lower corner {low.tolist()} must be finite and below its upper one {high.tolist()} on each axis"
        )
    return low, high


def grid_cells(grid: Ints, keep_cells: bool) -> Ints:
    """(cell, corner) nodes of the cubes in a 1D, 2D or 3D array of nodes, or of their simplices."""
    dimension = grid.ndim
    if keep_cells:
        shapes = [_CORNERS[: 2**dimension, :dimension]]
    else:
        steps = np.eye(dimension + 1, dimension, -1, dtype=int)
        shapes = [steps[[0, *order]].cumsum(axis=0) for order in permutations(range(1, dimension + 1))]
    corners = [
        grid[tuple(slice(shift, shift + size - 1) for shift, size in zip(corner, grid.shape))]
        for shape in shapes
        for corner in shape
    ]
    return np.stack(corners, axis=-1).reshape(-1, len(shapes[0]))
