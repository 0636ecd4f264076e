"""An equation of one's own, from the operators: the Fisher–Kolmogorov model of protein spreading,

    c_t − ∇·(D ∇c) = α c (1 − c),

by BDF2 with an extrapolated reaction. It has an exact front, against which the error is measured.
"""

import numpy as np

import polydg_mpi as dg

D, ALPHA, STEP, STOP = 1e-3, 1.0, 0.01, 4.0


def exact(x, t):
    return (1 + np.exp(np.sqrt(ALPHA / (6 * D)) * (x - 0.3) - 5 * ALPHA * t / 6)) ** -2


def reaction(c):
    return ALPHA * c * (1 - c)


def solve(step=STEP):
    functions = dg.Discretisation(dg.voronoi(200), degree=4)
    diffusion = functions.operator(diffusion=D, boundary={5: dg.Dirichlet(exact), 7: dg.Dirichlet(exact)})
    # The basis is orthonormal, so there is no mass matrix.
    old, now = functions.project(exact, -step), functions.project(exact, 0.0)
    for time in step * np.arange(1, round(STOP / step) + 1):
        load = (2 * now - old / 2) / step + functions.pointwise(reaction, 2 * now - old)
        old, now = now, diffusion.solve(load + diffusion.boundary_load(time), shift=1.5 / step)
    return functions, now


if __name__ == "__main__":
    functions, c = solve()
    error, path = functions.norm(c, minus=exact, time=STOP), functions.write("results/fisher.vtu", c=c)
    if dg.is_root():
        print(f"L2 error {error:.2e}. Open {path} in ParaView")
