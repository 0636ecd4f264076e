"""LYMPH3D's study: orders of convergence for u = exp(xyz) on tetrahedra and on polyhedra."""

import numpy as np

import polydg_mpi as dg

# Cells along an edge, and polyhedra. These hold about 60 tetrahedra each, so that their shapes stay alike.
FAMILIES = {
    "tetrahedra": ([(2, None), (4, None), (6, None), (8, None)], [1, 2, 3]),
    "polyhedra": ([(5, 10), (10, 100), (16, 400), (19, 700)], [1, 2, 3, 4]),
}


def study(meshes, degree, reaction):
    """The finest mesh's errors, and the orders over the last three meshes."""
    problem = dg.Diffusion(exact="exp(x*y*z)", reaction=reaction)
    runs = [
        dg.solve(problem, dg.box([n] * 3), npoly=npoly, degree=degree, estimate=False).summary for n, npoly in meshes
    ]
    sizes = [run["elements"] ** (-1 / 3) for run in runs]
    errors = [[run["errors"]["L2"], run["errors"]["DG"]] for run in runs]
    return errors[-1], np.polyfit(np.log(sizes[1:]), np.log(errors[1:]), 1)[0]


if __name__ == "__main__":
    for family, (meshes, degrees) in FAMILIES.items():
        for reaction in (0, 0.5):
            for degree in degrees:
                (l2, energy), orders = study(meshes, degree, reaction)
                if dg.is_root():
                    print(f"{family:10} c = {reaction:3} p = {degree}  L2 {l2:.2e} order {orders[0]:.2f}", end="")
                    print(f"  DG {energy:.2e} order {orders[1]:.2f}")
