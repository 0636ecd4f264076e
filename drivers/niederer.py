"""The slab of Niederer et al. (2011): activation times at its nine points, on finer and finer meshes.

    mpirun -np 2 python drivers/niederer.py [THICKNESS ...]

The upstroke is about 0.2 mm thick along the fibres and 0.07 mm across, so boxes converge only at millions of
unknowns. Polyhedra can be thin in the direction of travel alone: these lie in layers around the stimulus.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np

import polydg_mpi as dg

LENGTHS, SIGMA = np.array([20.0, 7.0, 3.0]), np.array([0.133418, 0.017606, 0.017606])
STRETCH = np.sqrt(SIGMA[0] / SIGMA)  # makes conduction isotropic
POINTS = [(x, y, z) for z in (0, 1) for x in (0, 1) for y in (0, 1)] + [(0.5, 0.5, 0.5)]
PROBES = {f"P{number}": LENGTHS * point for number, point in enumerate(POINTS, 1)}
SLAB = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, source="50 * (x < 1.5 and y < 1.5 and z < 1.5 and t < 2)")


def layered_mesh(thickness):
    """Voronoi cells whose sites lie on rays that leave the stimulated box at right angles, `thickness` apart."""
    box, upper, random = 1.5 * STRETCH, LENGTHS * STRETCH, np.random.default_rng(0)
    width, angle = 2 * np.sqrt(thickness), 0.4 * np.sqrt(thickness)  # a layer then bends by less than its thickness

    def midpoints(length, spacing):
        count = int(np.ceil(length / spacing))
        return (np.arange(count) + 0.5 + random.uniform(-0.1, 0.1, count)) * length / count

    latitudes = midpoints(np.pi / 2, angle)
    fans = {
        1: [[1.0]],
        2: [[np.cos(a), np.sin(a)] for a in latitudes],
        3: [
            [np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
            for a in latitudes
            for b in midpoints(np.pi / 2, angle / np.cos(a))
        ],
    }
    sites = [np.array(list(product(*(midpoints(side, 2 * thickness) for side in box))))]
    for outwards in map(np.array, list(product([False, True], repeat=3))[1:]):  # a face, an edge or the corner
        for base in product(*([side] if out else midpoints(side, width) for side, out in zip(box, outwards))):
            for fan in fans[outwards.sum()]:
                direction = np.zeros(3)
                direction[outwards] = fan
                sites.append(base + np.arange(thickness / 2, upper.sum(), thickness)[:, None] * direction)
    sites = np.vstack(sites)
    sites += random.uniform(-0.01, 0.01, sites.shape) * thickness
    mesh = dg.voronoi(sites[(sites < upper - 0.02).all(axis=1)], upper=upper)
    return replace(mesh, points=mesh.points / STRETCH, blocks=None)


def study(mesh, degree=3, step=0.05, stop=44.0):
    output = dg.Output(probes=PROBES, save_fields=False)
    return dg.solve(SLAB, mesh, degree=degree, time=dg.Time(step, stop), tolerance=1e-6, output=output).summary


if __name__ == "__main__":
    for thickness in map(float, sys.argv[1:] or [0.5, 0.35, 0.25]):
        found = study(layered_mesh(thickness) if dg.is_root() else None)
        times = " ".join(f"{probe['activation'] or np.nan:6.2f}" for probe in found["probes"].values())
        if dg.is_root():
            print(
                f"{thickness:5} mm {found['dofs']:9,} unknowns {found['seconds']['total']:6.0f} s  {times}", flush=True
            )
