"""The slab of Niederer et al. (2011): activation times at its nine points, on finer and finer meshes.

    mpirun -np 2 python drivers/niederer.py [ACCURACY ...]

Each run starts from boxes of 1 mm, and is told nothing but the accuracy of the wave's speed.
"""

import sys

import numpy as np

import polydg_mpi as dg

LENGTHS, SIGMA = np.array([20.0, 7.0, 3.0]), np.array([0.133418, 0.017606, 0.017606])
POINTS = [(x, y, z) for z in (0, 1) for x in (0, 1) for y in (0, 1)] + [(0.5, 0.5, 0.5)]
PROBES = {f"P{number}": LENGTHS * point for number, point in enumerate(POINTS, 1)}
ACCURACIES = [0.05, 0.02]
SLAB = dg.Monodomain(cell="ten-tusscher", diffusion=SIGMA, source="50 * (x < 1.5 and y < 1.5 and z < 1.5 and t < 2)")


def study(accuracy, stop=44.0):
    mesh = dg.box(LENGTHS.astype(int).tolist(), upper=LENGTHS, keep_cells=True)
    output = dg.Output(probes=PROBES, save_fields=False)
    return dg.solve(SLAB, mesh, accuracy=accuracy, time=dg.Time(stop=stop), output=output).summary


if __name__ == "__main__":
    for accuracy in map(float, sys.argv[1:] or ACCURACIES):
        found = study(accuracy)
        times = " ".join(f"{probe['activation'] or np.nan:6.2f}" for probe in found["probes"].values())
        if dg.is_root():
            cost = f"{found['elements']:7,} elements {found['seconds']['total']:6.0f} s"
            print(f"{accuracy:5} {found['estimate']['velocity']:+.1%} {cost}  {times}", flush=True)
