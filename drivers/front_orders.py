"""Orders of convergence for the exact travelling front of the cubic model, on Voronoi polygons."""

import numpy as np

import polydg_mpi as dg

SIGMA, COUNTS = 0.1336, [70, 500, 2000, 8000]
DIFFUSIVITY, RATE = SIGMA / 1.4, 1.4e-3
WIDTH, SPEED = np.sqrt(8 * DIFFUSIVITY / RATE) / 115, np.sqrt(RATE * DIFFUSIVITY / 2) * 60.2


def front(x, t):
    return -85 + 57.5 * (1 - np.tanh((x - SPEED * t) / WIDTH))


if __name__ == "__main__":
    problem = dg.Monodomain(cell="cubic", diffusion=SIGMA, exact=front, source=0, boundary={"all": dg.Neumann()})
    meshes = [dg.voronoi(count, [-1, -0.5], [2, 0.5]) for count in COUNTS]
    options = {"time": dg.Time(2e-4, 4e-3), "tolerance": 1e-13}
    for degree in (1, 2, 3, 4):
        runs = [dg.solve(problem, mesh, degree=degree, **options).errors for mesh in meshes]
        errors = np.array([[run["L2"], run["DG"]] for run in runs])
        orders = np.polyfit(-np.log(COUNTS[1:]) / 2, np.log(errors[1:]), 1)[0]
        if dg.is_root():
            print(
                f"p = {degree}  L2",
                *(f"{e:.2e}" for e in errors[:, 0]),
                f" orders L2 {orders[0]:.2f} DG {orders[1]:.2f}",
            )
