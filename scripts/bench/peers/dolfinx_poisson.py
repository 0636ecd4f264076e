"""DOLFINx on −Δu = f, u = exp(xyz), by SIP on the unit cube in 6 n³ tetrahedra.

    mpiexec -n 2 /usr/bin/python3 scripts/bench/peers/dolfinx_poisson.py N DEGREE

Prints one JSON line. The mesh and the compilation of forms are left out of the times. CG reduces the preconditioned
residual by 1e-8, with two levels: block ILU, and BoomerAMG on the continuous linear space.
"""

import argparse
import json
import time

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

# Debian 12 has version 0.5; several names have changed since.
OLD = dolfinx.__version__.startswith("0.5")
SOLVER = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "ksp_error_if_not_converged": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "hypre",
    "mg_coarse_pc_hypre_boomeramg_strong_threshold": 0.5,
    "mg_coarse_pc_hypre_boomeramg_coarsen_type": "HMIS",
    "mg_coarse_pc_hypre_boomeramg_interp_type": "ext+i",
    "mg_coarse_pc_hypre_boomeramg_P_max": 4,
}


def compiled_forms(space, linear, solution, degree, penalty):
    """The SIP matrix, its restriction to the linear space, the load, and the squared error."""
    cube = space.mesh
    x, normal = ufl.SpatialCoordinate(cube), ufl.FacetNormal(cube)
    exact, sigma = ufl.exp(x[0] * x[1] * x[2]), fem.Constant(cube, penalty)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def slope(w):
        return ufl.dot(ufl.grad(w), normal)

    def flux(w):
        return ufl.dot(ufl.avg(ufl.grad(w)), normal("+"))

    def nitsche(u, v):
        return ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + (sigma * u * v - slope(u) * v - slope(v) * u) * ufl.ds

    jumps = (sigma * ufl.jump(u) * ufl.jump(v) - flux(u) * ufl.jump(v) - flux(v) * ufl.jump(u)) * ufl.dS
    dx, ds = (measure(metadata={"quadrature_degree": 2 * degree + 2}) for measure in (ufl.dx, ufl.ds))
    forms = [
        nitsche(u, v) + jumps,
        nitsche(ufl.TrialFunction(linear), ufl.TestFunction(linear)),
        -ufl.div(ufl.grad(exact)) * v * dx + exact * (sigma * v - slope(v)) * ds,
        (solution - exact) ** 2 * dx,
    ]
    flags = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
    return fem.form(forms, **{"jit_params" if OLD else "jit_options": flags})


def embedding(linear, space):
    """The matrix that writes a continuous linear function in the DG space."""
    points = space.element.interpolation_points
    points = points() if callable(points) else points
    weights = np.column_stack([1 - points.sum(axis=1), points])
    rows, columns = (each.dofmap.list.array if OLD else each.dofmap.list.ravel() for each in (space, linear))
    sizes = [(each.dofmap.index_map.size_local, None) for each in (space, linear)]
    cells, nodes = np.divmod(np.argsort(rows)[: sizes[0][0]], len(points))
    columns = np.asarray(linear.dofmap.index_map.local_to_global(columns), PETSc.IntType).reshape(-1, 4)[cells]
    order = np.argsort(columns, axis=1)
    columns, values = (np.take_along_axis(each, order, axis=1) for each in (columns, weights[nodes]))
    kept = np.abs(values) > 1e-12
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns[kept], values[kept]), comm=MPI.COMM_WORLD)


def two_level_solver(matrix, coarse, lift):
    options = PETSc.Options()
    for name, value in SOLVER.items():
        if name not in options:  # PETSC_OPTIONS wins
            options[name] = value
    solver = PETSc.KSP().create(MPI.COMM_WORLD)
    solver.setOperators(matrix)
    cycle = solver.getPC()
    cycle.setType("mg")
    cycle.setMGLevels(2)
    cycle.setMGInterpolation(1, lift)
    cycle.getMGCoarseSolve().setOperators(coarse)
    solver.setFromOptions()
    return solver


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("n", type=int)
    parser.add_argument("degree", type=int)
    arguments = parser.parse_args()
    n, degree, comm = arguments.n, arguments.degree, MPI.COMM_WORLD
    cube = mesh.create_unit_cube(comm, n, n, n, ghost_mode=mesh.GhostMode.shared_facet)
    make_space = fem.FunctionSpace if OLD else fem.functionspace
    space, linear = make_space(cube, ("DG", degree)), make_space(cube, ("Lagrange", 1))
    solution = fem.Function(space)
    fine, coarse, load, error = compiled_forms(space, linear, solution, degree, 10.0 * degree**2 * n / 3**0.5)

    comm.Barrier()
    start = time.perf_counter()
    matrix = petsc.assemble_matrix(fine)
    matrix.assemble()
    right = petsc.assemble_vector(load)
    right.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    assembled = time.perf_counter()
    coarse_matrix = petsc.assemble_matrix(coarse)
    coarse_matrix.assemble()
    solver = two_level_solver(matrix, coarse_matrix, embedding(linear, space))
    solver.solve(right, solution.vector if OLD else solution.x.petsc_vec)
    solved = time.perf_counter()
    solution.x.scatter_forward()
    result = {
        "peer": "dolfinx",
        "version": dolfinx.__version__,
        "cells": 6 * n**3,
        "dofs": matrix.size[0],
        "iterations": solver.its,
        "L2": comm.allreduce(fem.assemble_scalar(error)) ** 0.5,
        "assemble": assembled - start,
        "solve": solved - assembled,
        "seconds": solved - start,
    }
    if comm.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
