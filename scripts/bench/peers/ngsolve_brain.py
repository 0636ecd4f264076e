"""NGSolve's continuous elements on the real brain's problems of drivers/accuracy_suite.

    .venv-peers/bin/python scripts/bench/peers/ngsolve_brain.py wall|free [ORDER] [--mesh PATH] [--threads 2]

Prints one JSON line. The times cover the space, the assembly and the solve, but not the mesh. The defaults are the
fastest settings found that keep the relative L2 error below 5% for `wall`, and below 1% for `free`. A tolerance suits
only its own preconditioner and start: check the error after changing either.
"""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import meshio
import ngsolve as ng
import numpy as np
from ngsolve import dx, grad
from ngsolve_poisson import MAX_ITERATIONS, outer_faces, simplex_mesh

ROOT = Path(__file__).resolve().parents[3]
SUITE = ROOT / "drivers/accuracy_suite"
BRAIN = ROOT.parent / "shared/meshes/brain_gm_wm.vtu"
FOCUS = 60, 100, 175


class Problem(NamedTuple):
    """−∇·(a∇u) + cu = f, with u = 0 on the boundary `fixed`, a flux of 1 through `heated`, and none elsewhere."""

    diffusion: dict | None = None
    reaction: float = 0.0
    source: ng.CoefficientFunction | float = 0.0
    fixed: str = ""
    heated: str = ""


class Settings(NamedTuple):
    order: int
    preconditioner: str
    tolerance: float
    condense: bool = False
    half_storage: bool = True
    cheap_rules: bool = False
    linear_start: bool = False


SPOT = ng.exp(-sum((axis - c) * (axis - c) for axis, c in zip((ng.x, ng.y, ng.z), FOCUS)) / 50).Compile()
PROBLEMS = {"wall": Problem(source=1.0, fixed="wall"), "free": Problem({"5": 1, "6": 10}, 0.01, SPOT)}
# At such loose tolerances the set-up of AMG and BDDC costs more than the iterations that they save.
FASTEST = {
    "wall": Settings(3, "gauss-seidel", 0.15),
    "free": Settings(2, "jacobi", 0.006, cheap_rules=True, linear_start=True),
}


def read(path, wall=None):
    """The mesh, with materials named by their numbers, and its cells' corners. `wall` is a tag of faces (all)."""
    data = meshio.read(path)
    cells, (tags,) = data.cells_dict["tetra"], data.cell_data_dict.values()
    faces = outer_faces(cells) if wall is None else data.cells_dict["triangle"][tags["triangle"] == wall]
    materials = {str(tag): cells[tags["tetra"] == tag] for tag in np.unique(tags["tetra"])}
    return simplex_mesh(data.points, materials, {"wall": faces}), data.points[cells].astype(float)


def bilinear_form(problem, space, settings, **flags):
    u, v = space.TnT()
    form = ng.BilinearForm(space, symmetric=True, symmetric_storage=settings.half_storage, **flags)
    stiffness = grad(u) * grad(v)
    if problem.diffusion:
        stiffness = space.mesh.MaterialCF(problem.diffusion) * grad(u) * grad(v)
    form += stiffness * dx
    if problem.reaction:
        cheap = settings.cheap_rules and space.globalorder > 1
        form += problem.reaction * u * v * dx(bonus_intorder=-2 if cheap else 0)
    return form


def linear_part(problem, space, settings):
    """The form on the linear functions, with which the hierarchical basis begins, and their embedding."""
    linear = ng.H1(space.mesh, order=1, dirichlet=problem.fixed)
    return bilinear_form(problem, linear, settings), ng.Embedding(space.ndof, ng.IntRange(0, linear.ndof))


def solve(problem, mesh, settings):
    """The solution, and the counts and times of the run."""
    start = time.perf_counter()
    # Without edges in the wirebasket, BDDC's coarse problem is that of the vertices.
    space = ng.H1(mesh, order=settings.order, dirichlet=problem.fixed, low_order_space=False, wb_withedges=False)
    form = bilinear_form(problem, space, settings, condense=settings.condense)
    if settings.preconditioner == "bddc":
        preconditioner = ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
    form.Assemble()
    v, load = space.TestFunction(), ng.LinearForm(space)
    if isinstance(problem.source, ng.CoefficientFunction):
        load += problem.source * v * dx(bonus_intorder=-settings.order if settings.cheap_rules else 0)
    elif problem.source:
        load += problem.source * v * dx(bonus_intorder=-settings.order)  # still exact
    if problem.heated:
        load += v * ng.ds(problem.heated)
    right = load.Assemble().vec
    assembled = time.perf_counter()

    free = space.FreeDofs(settings.condense)
    if settings.preconditioner in ("jacobi", "gauss-seidel"):
        preconditioner = form.mat.CreateSmoother(free, GS=settings.preconditioner == "gauss-seidel")
    elif settings.preconditioner == "direct":
        preconditioner = form.mat.Inverse(free, inverse="sparsecholesky")
    elif settings.preconditioner == "multigrid":
        # AMG on the linear functions, and Jacobi on the rest.
        linear, lift = linear_part(problem, space, settings)
        multigrid = ng.Preconditioner(linear, "h1amg")
        linear.Assemble()
        higher = ng.BitArray(free)
        higher[: mesh.nv] = False
        preconditioner = lift @ multigrid.mat @ lift.T + form.mat.CreateSmoother(higher)
    solver = ng.solvers.CGSolver(form.mat, preconditioner, tol=settings.tolerance, maxiter=MAX_ITERATIONS)
    solution = ng.GridFunction(space)
    if settings.condense:
        right.data += form.harmonic_extension_trans * right
    if settings.linear_start:
        coarse, embedding = linear_part(problem, space, settings)
        jacobi = coarse.Assemble().mat.CreateSmoother(coarse.space.FreeDofs())
        first = ng.solvers.CGSolver(coarse.mat, jacobi, tol=3e-3, maxiter=MAX_ITERATIONS)
        solution.vec.data = embedding * first.Solve((embedding.T * right).Evaluate())
    solver.Solve(right, solution.vec, initialize=not settings.linear_start)
    if settings.condense:
        solution.vec.data += form.harmonic_extension * solution.vec
        solution.vec.data += form.inner_solve * right
    solved = time.perf_counter()
    if solver.iterations >= MAX_ITERATIONS:
        sys.exit(f"CG did not converge in {MAX_ITERATIONS} iterations")
    times = {"assemble": assembled - start, "solve": solved - assembled, "seconds": solved - start}
    return solution, {"cells": mesh.ne, "dofs": space.ndof, "iterations": solver.iterations} | times


def evaluate(solution, points):
    return solution(solution.space.mesh(*points.astype(float).T)).ravel()


def true_error(solution, name):
    with np.load(SUITE / f"references/{name}.npz") as stored:
        weights, values = stored["weights"].astype(float), stored["values"].astype(float)
        return np.sqrt(weights @ (evaluate(solution, stored["points"]) - values) ** 2 / (weights @ values**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    switch = argparse.BooleanOptionalAction
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("order", type=int, nargs="?")
    parser.add_argument("--preconditioner", choices=["jacobi", "gauss-seidel", "multigrid", "bddc"])
    parser.add_argument("--tolerance", type=float, help="by which CG reduces the preconditioned residual")
    parser.add_argument("--condense", action=switch, help="eliminate the cells' inner unknowns, from order 4")
    parser.add_argument("--half-storage", action=switch, help="store one triangle of the symmetric matrix")
    parser.add_argument("--cheap-rules", action=switch, help="integrate the source and reaction with fewer points")
    parser.add_argument("--linear-start", action=switch, help="start CG from the solution of order 1")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--mesh", type=Path, default=BRAIN)
    options = parser.parse_args()
    given = {name: value for name in Settings._fields if (value := getattr(options, name)) is not None}
    settings = FASTEST[options.problem]._replace(**given)
    mesh, _ = read(options.mesh)
    ng.SetNumThreads(options.threads)
    with ng.TaskManager():
        solution, figures = solve(PROBLEMS[options.problem], mesh, settings)
        error = true_error(solution, options.problem)
    print(json.dumps({"peer": "ngsolve", "version": ng.__version__, **settings._asdict(), "error": error, **figures}))


if __name__ == "__main__":
    main()
