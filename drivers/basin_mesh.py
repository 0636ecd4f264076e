"""Writes the mesh of inputs/basin: a valley of clay and gravel in rock, in polygons that follow the layers.

Usage: python drivers/basin_mesh.py basin.vtu
"""

import sys
from dataclasses import replace

import numpy as np

import polydg_mpi as dg

# The radius and the number of sites of each half ring. Two rings with one number meet in a smooth line.
RINGS = [(100, 2), (300, 5), (500, 8), (700, 11), (900, 15), (1100, 15), (1400, 16), (1750, 18), (2250, 18)]
CLAY, GRAVEL, FLATTENING = 1000, 2000, 0.5


def basin() -> dg.Mesh:
    """8 km by 3.6 km, in metres. The valley is made as a half disc, and then flattened."""
    rings = [radius * np.exp(-1j * np.pi * (np.arange(count) + 0.5) / count) for radius, count in RINGS]
    rock = np.add.outer(np.arange(-3750, 4000, 500), -1j * np.arange(450, 7200, 900)).ravel()
    sites = np.concatenate([*rings, rock[np.abs(rock) > 2600]])
    mesh = dg.voronoi(np.column_stack([sites.real, sites.imag]), [-4000, -7200], [4000, 0])
    mesh = dg.tag_cells(mesh, 2, lambda centres, _: np.hypot(*centres) < GRAVEL)
    mesh = dg.tag_cells(mesh, 3, lambda centres, _: np.hypot(*centres) < CLAY)
    names = {"rock": (1,), "gravel": (2,), "clay": (3,)}
    return replace(mesh, points=mesh.points * [1, FLATTENING], material_groups=names)


if __name__ == "__main__":
    dg.write_mesh(basin(), sys.argv[1])
