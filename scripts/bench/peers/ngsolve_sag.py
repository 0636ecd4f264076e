"""NGSolve's continuous elements on the real brain, which sags under its weight on its cut base.

    .venv-peers/bin/python scripts/bench/peers/ngsolve_sag.py [ORDER] [--mesh PATH] [--threads 2]

Prints one JSON line. The times cover the space, the assembly and the solve, but not the mesh. The defaults are the
fastest settings found that keep the relative L2 error of the displacement below 5%. A tolerance suits only its own
smoother: check the error after changing that.

The reference holds the displacement at 4000 points, uniform in volume. It is the mean of two extrapolations in the
order, as p^−1.8: from orders 3 and 4 on this mesh, and from 2 and 3 on one refined adaptively to 387,717 cells. They
differ by 0.7%.
"""

import argparse
import itertools
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import meshio
import ngsolve as ng
import numpy as np
from ngsolve_brain import BRAIN
from ngsolve_poisson import MAX_ITERATIONS, outer_faces, simplex_mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

REFERENCE = Path(__file__).resolve().parents[1] / "references/sag.npz"
YOUNG, POISSON, WEIGHT = {"5": 2.1e-3, "6": 3e-3}, 0.45, (0, 0, -1.02e-5)  # mm, N and MPa
BASE = 156.0  # boundary faces whose centres lie below this z are clamped
FACES, EDGES = (np.array(list(itertools.combinations(range(4), n))) for n in (3, 2))


class Settings(NamedTuple):
    order: int
    smoother: str
    tolerance: float
    half_storage: bool = True


# Order 2 is 7.6% off however well it is solved. Gauss–Seidel halves the iterations, but each takes four times as long.
FASTEST = Settings(3, "jacobi", 0.045)


def linked(size, pairs):
    """The label of each item's group, where each pair is in one group."""
    return connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size)), directed=False)[1]


def inner_faces(cells):
    """For each inner face, its two cells and their local numbers for it. Each cell's corners must be sorted."""
    faces = cells[:, FACES].reshape(-1, 3)
    order = np.lexsort(faces.T)
    (first,) = (faces[order[1:]] == faces[order[:-1]]).all(axis=1).nonzero()
    return np.divmod(order[np.c_[first, first + 1]], 4)


def fans(cells, parts):
    """Number the cells' corners or edges, so that cells share a number only if faces around that part join them."""
    owners, sides = inner_faces(cells)
    on_face = np.array([np.isin(parts, face).all(axis=1).nonzero()[0] for face in FACES])
    pairs = (len(parts) * owners[..., None] + on_face[sides]).transpose(0, 2, 1).reshape(-1, 2)
    return linked(len(parts) * len(cells), pairs).reshape(len(cells), -1)


def unglued(points, cells, tags):
    """The largest piece, in which cells that touch at only a vertex or an edge share no unknowns there."""
    cells = np.sort(cells)
    pieces = linked(len(cells), inner_faces(cells)[0])
    kept = pieces == np.bincount(pieces).argmax()
    cells, tags = cells[kept], tags[kept]
    corners = fans(cells, np.arange(4)[:, None])
    points, cells = points[cells.flat[np.unique(corners, return_index=True)[1]]], np.sort(corners)
    # Two fans of cells around an edge may still share both its ends. Bisect the edge in one of them.
    while True:
        edges = fans(cells, EDGES)
        ends = cells[:, EDGES].reshape(-1, 2)[np.unique(edges, return_index=True)[1]]
        repeated = np.setdiff1d(np.arange(len(ends)), np.unique(ends, axis=0, return_index=True)[1])
        if not len(repeated):
            return points, cells, tags
        edge, around = ends[repeated[0]], (edges == repeated[0]).any(axis=1)
        halves = [np.where(cells[around] == end, len(points), cells[around]) for end in edge]
        points, cells = np.vstack([points, points[edge].mean(axis=0)]), np.sort(np.vstack([cells[~around], *halves]))
        tags = np.r_[tags[~around], tags[around], tags[around]]


def read(path):
    """The mesh, with materials named by their numbers."""
    data = meshio.read(path)
    (tags,) = data.cell_data_dict.values()
    points, cells, tags = unglued(data.points.astype(float), data.cells_dict["tetra"], tags["tetra"])
    faces = outer_faces(cells)
    base = faces[points[faces, 2].mean(axis=1) < BASE]
    return simplex_mesh(points, {tag: cells[tags == int(tag)] for tag in YOUNG}, {"base": base})


def bilinear_form(mesh, settings):
    """With `dim`, the matrix has 3×3 blocks, and is twice as fast as that of VectorH1."""
    space = ng.H1(mesh, order=settings.order, dim=3, dirichlet="base", low_order_space=False)
    u, v = space.TnT()
    strain = ng.Sym(ng.Grad(u))
    shear = mesh.MaterialCF({tag: young / (1 + POISSON) for tag, young in YOUNG.items()})
    stress = shear * (strain + POISSON / (1 - 2 * POISSON) * ng.Trace(strain) * ng.Id(3))
    # Not the built-in integrator "elasticity": in 6.2.2608 its matrix changes from one assembly to the next.
    energy = ng.InnerProduct(stress, ng.Grad(v)).Compile() * ng.dx
    return ng.BilinearForm(energy, symmetric=True, symmetric_storage=settings.half_storage).Assemble()


class TwoLevel(ng.BaseMatrix):
    """A direct solver for the linear functions, with which the hierarchical basis begins, and a smoother elsewhere."""

    def __init__(self, smoother, coarse):
        super().__init__()
        self.smoother, self.coarse = smoother, coarse

    def Mult(self, x, y):
        y.data = self.smoother * x
        y[: self.coarse.height].data += self.coarse * x[: self.coarse.height]


def solve(mesh, settings):
    """The solution, and the counts and times of the run."""
    start = time.perf_counter()
    form = bilinear_form(mesh, settings)
    space = form.space
    load = ng.LinearForm(ng.CF(WEIGHT) * space.TestFunction() * ng.dx(bonus_intorder=-settings.order)).Assemble()
    assembled = time.perf_counter()

    linear = form if settings.order == 1 else bilinear_form(mesh, settings._replace(order=1))
    coarse = linear.mat.Inverse(linear.space.FreeDofs(), inverse="sparsecholesky")
    higher = ng.BitArray(space.FreeDofs())
    higher[: mesh.nv] = False
    preconditioner = TwoLevel(form.mat.CreateSmoother(higher, GS=settings.smoother == "gauss-seidel"), coarse)
    solver = ng.solvers.CGSolver(form.mat, preconditioner, tol=settings.tolerance, maxiter=MAX_ITERATIONS)
    solution = ng.GridFunction(space)
    solver.Solve(load.vec, solution.vec)
    solved = time.perf_counter()
    if solver.iterations >= MAX_ITERATIONS:
        sys.exit(f"CG did not converge in {MAX_ITERATIONS} iterations")
    times = {"assemble": assembled - start, "solve": solved - assembled, "seconds": solved - start}
    return solution, {"cells": mesh.ne, "dofs": 3 * space.ndof, "iterations": solver.iterations} | times


def true_error(solution):
    with np.load(REFERENCE) as stored:
        found, values = solution(solution.space.mesh(*stored["points"].astype(float).T)), stored["values"]
    return np.linalg.norm(found - values) / np.linalg.norm(values.astype(float))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("order", type=int, nargs="?")
    parser.add_argument("--smoother", choices=["jacobi", "gauss-seidel"])
    parser.add_argument("--tolerance", type=float, help="by which CG reduces the preconditioned residual")
    parser.add_argument("--half-storage", action=argparse.BooleanOptionalAction, help="store one triangle")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--mesh", type=Path, default=BRAIN)
    options = parser.parse_args()
    settings = FASTEST._replace(**{name: v for name in Settings._fields if (v := getattr(options, name)) is not None})
    mesh = read(options.mesh)
    ng.SetNumThreads(options.threads)
    with ng.TaskManager():
        solution, figures = solve(mesh, settings)
        error = true_error(solution)
    print(json.dumps({"peer": "ngsolve", "version": ng.__version__, **settings._asdict(), "error": error, **figures}))


if __name__ == "__main__":
    main()
