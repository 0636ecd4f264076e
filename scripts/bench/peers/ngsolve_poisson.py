"""NGSolve on −Δu = f, u = exp(xyz), by SIP or by continuous elements.

    .venv-peers/bin/python scripts/bench/peers/ngsolve_poisson.py MESH DEGREE [--space dg|h1] [--scale 1] [--threads 2]

MESH is a number n (the unit cube in 6 n³ tetrahedra) or a file of tetrahedra that meshio reads. Prints one JSON line.
The mesh is left out of the times. CG reduces the preconditioned residual by 1e-8.
"""

import argparse
import itertools
import json
import sys
import time

import ngsolve as ng
import numpy as np
from netgen.meshing import Mesh
from ngsolve import dx, grad

MAX_ITERATIONS = 5000
EXACT = ng.exp(ng.x * ng.y * ng.z)
SOURCE = (-EXACT * ((ng.x * ng.y) ** 2 + (ng.x * ng.z) ** 2 + (ng.y * ng.z) ** 2)).Compile()
NORMAL, SIDES = ng.specialcf.normal(3), dx(element_boundary=True)


def cube(n):
    points = np.array(list(itertools.product(np.linspace(0, 1, n + 1), repeat=3)))
    steps = np.array([(n + 1) ** 2, n + 1, 1])
    paths = [np.r_[0, np.cumsum(steps[list(axes)])] for axes in itertools.permutations(range(3))]
    corners = np.array(list(itertools.product(range(n), repeat=3))) @ steps
    return points, (corners[:, None, None] + np.array(paths)).reshape(-1, 4)


def make_mesh(name, scale):
    if name.isdigit():
        points, cells = cube(int(name))
    else:
        import meshio

        data = meshio.read(name)
        points, cells = data.points.astype(float), data.cells_dict["tetra"]
    return simplex_mesh(points * scale, {"inside": cells}, {"wall": outer_faces(cells)})


def outer_faces(cells):
    corners = cells.shape[1]
    faces = np.sort(cells[:, list(itertools.combinations(range(corners), corners - 1))].reshape(-1, corners - 1))
    faces, uses = np.unique(faces, axis=0, return_counts=True)
    return faces[uses == 1]


def simplex_mesh(points, materials, boundaries):
    """A mesh of triangles or tetrahedra, from the cells of each named material and the faces of each named boundary."""
    dimension = points.shape[1]
    mesh = Mesh(dim=dimension)
    mesh.AddPoints(np.ascontiguousarray(points, float))
    for dim, regions in (dimension, materials), (dimension - 1, boundaries):
        for name, nodes in regions.items():
            mesh.AddElements(dim=dim, index=mesh.AddRegion(name, dim=dim), data=nodes.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def penalties(mesh, degree):
    """The penalty from each element's area over its volume, which is stable on any mesh, and its mean on facets."""
    own = ng.GridFunction(ng.L2(mesh, order=0))
    areas, volumes = (ng.Integrate(ng.CF(1) * measure, mesh, element_wise=True).NumPy() for measure in (SIDES, dx))
    own.vec.FV().NumPy()[:] = degree * (degree + 2) / 2 * areas / volumes
    mean = ng.GridFunction(ng.FacetFESpace(mesh, order=0))
    mean.vec.data = own.space.TraceOperator(mean.space, average=True) * own.vec
    return own, mean


def continuous_part(space, penalty, order, **flags):
    """The SIP form on the continuous functions of this order, and their embedding in the DG space."""
    subspace = ng.H1(space.mesh, order=order, low_order_space=False)
    u, v = subspace.TnT()
    form = ng.BilinearForm(grad(u) * grad(v) * dx + ng.BoundaryFromVolumeCF(penalty) * u * v * ng.ds, **flags)
    return form, ng.ConvertOperator(subspace, space, geom_free=True)


def interior_penalty(mesh, degree):
    """Yield the start value, operator and right-hand side of SIP; then its preconditioner.

    A jump is twice the difference between a trace and the mean trace. Written so, SIP needs only integrals over single
    elements, which NGSolve assembles several times faster than those over pairs. The generator keeps alive the objects
    that NGSolve's operators point to.
    """
    space, facets = ng.L2(mesh, order=degree), ng.FacetFESpace(mesh, order=degree, dirichlet="wall")
    (u, v), (facet_u, facet_v) = space.TnT(), facets.TnT()
    own, sigma = penalties(mesh, degree)
    sides = (sigma * u * v - NORMAL * grad(u) * v - NORMAL * grad(v) * u).Compile()
    local = ng.BilinearForm(grad(u) * grad(v) * dx + sides * SIDES, symmetric=True).Assemble()
    flux = ng.BilinearForm(NORMAL * grad(u) * facet_v * SIDES).Assemble()
    mass = ng.BilinearForm(sigma * facet_u * facet_v * SIDES, diagonal=True).Assemble()
    mean = ng.Projector(facets.FreeDofs(), True) @ space.TraceOperator(facets, average=True)
    operator = local.mat + mean.T @ (flux.mat - mass.mat @ mean) + flux.mat.CreateTranspose() @ mean
    load = ng.LinearForm(SOURCE * v * dx + EXACT * (own * v - NORMAL * grad(v)) * ng.ds(skeleton=True)).Assemble()
    yield ng.GridFunction(space), operator, load.vec

    # The sum of Jacobi, AMG on the continuous linear space, and Jacobi on the continuous space of full degree.
    linear, lift = continuous_part(space, own, 1)
    multigrid = ng.Preconditioner(linear, "h1amg")
    linear.Assemble()
    preconditioner = local.mat.CreateSmoother() + lift @ multigrid.mat @ lift.T
    if degree > 1:
        diagonal, full_lift = continuous_part(space, own, degree, diagonal=True)
        preconditioner = preconditioner + full_lift @ diagonal.Assemble().mat.Inverse() @ full_lift.T
    yield preconditioner


def continuous_elements(mesh, degree):
    """As `interior_penalty`. In a thin body with Dirichlet walls, such as the brain, Jacobi beats AMG and BDDC."""
    space = ng.H1(mesh, order=degree, dirichlet="wall", low_order_space=False)
    u, v = space.TnT()
    matrix = ng.BilinearForm(grad(u) * grad(v) * dx, symmetric=True).Assemble().mat
    solution = ng.GridFunction(space)
    solution.Set(EXACT, ng.BND)
    right = (ng.LinearForm(SOURCE * v * dx).Assemble().vec - matrix * solution.vec).Evaluate()
    yield solution, matrix, right
    yield matrix.CreateSmoother(space.FreeDofs())


def main():
    methods = {"dg": interior_penalty, "h1": continuous_elements}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mesh")
    parser.add_argument("degree", type=int)
    parser.add_argument("--space", choices=methods, default="dg")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    mesh = make_mesh(arguments.mesh, arguments.scale)
    ng.SetNumThreads(arguments.threads)
    with ng.TaskManager():
        start = time.perf_counter()
        stages = methods[arguments.space](mesh, arguments.degree)
        solution, operator, right = next(stages)
        assembled = time.perf_counter()
        solver = ng.solvers.CGSolver(operator, next(stages), tol=1e-8, maxiter=MAX_ITERATIONS)
        solution.vec.data += solver * right
        solved = time.perf_counter()
        error = ng.Integrate((solution - EXACT) ** 2, mesh, order=2 * arguments.degree + 2) ** 0.5
    if solver.iterations >= MAX_ITERATIONS:
        sys.exit(f"CG did not converge in {MAX_ITERATIONS} iterations")
    result = {
        "peer": "ngsolve",
        "version": ng.__version__,
        "cells": mesh.ne,
        "dofs": solution.space.ndof,
        "iterations": solver.iterations,
        "L2": error,
        "assemble": assembled - start,
        "solve": solved - assembled,
        "seconds": solved - start,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
