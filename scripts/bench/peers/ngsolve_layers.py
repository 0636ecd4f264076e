"""NGSolve on an elastic wave from a point force, in a block with a soft top layer and dashpots on five sides.

    .venv-peers/bin/python scripts/bench/peers/ngsolve_layers.py [METHOD] [--order P] [--cells N TOP BOTTOM] [--steps N]

Prints one JSON line. The times cover the space, the assembly and the steps, but not the mesh. Each method's defaults
are the fastest found that keep the relative L2 error of the receivers' traces below 2%; `spectral` is by far the best.

    spectral  Gauss–Lobatto hexahedra and leapfrog. NGSolve has no such space, so the nodes are numbered here, and its
              ConstEBEMatrix applies one element matrix per layer. This needs congruent cells.
    lumped    NGSolve's mass-lumped tetrahedra and leapfrog.
    newmark   NGSolve's continuous hexahedra, Newmark's method and one sparse Cholesky factorisation.

The reference is `spectral --order 6 --cells 11 2 5 --steps 1500`, less its error in time, and is good to about 0.03%.
"""

import argparse
import itertools
import json
import sys
import time
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import ngsolve as ng
import numpy as np
from netgen.meshing import Mesh
from ngsolve import ds, dx
from numpy.polynomial.legendre import Legendre, legvander
from scipy.interpolate import CubicSpline

REFERENCE = Path(__file__).resolve().parents[1] / "references/layers.npz"
WIDTH, DEPTH, INTERFACE, END = 4.0, 2.0, -0.5, 4.5
LAYERS = {"bottom": (2.5, 2.0, 3.5), "top": (2.0, 1.0, 2.0)}  # density, and the speeds of S and P waves
DASHPOTS = (0, 0), (0, -1), (1, 0), (1, -1), (2, 0)  # each side's axis, and its end of that
SOURCE, FORCE = (1.53, 1.71, -1.13), (1.0, 0.0, 0.5)
RECEIVERS = (2.1, 2.2, 0.0), (2.9, 2.3, 0.0), (3.3, 3.1, 0.0), (0.9, 2.8, 0.0)


class Settings(NamedTuple):
    order: int
    cells: tuple  # along each horizontal axis, through the top layer, and through the bottom one
    steps: int
    beta: float = 0.0  # Newmark's, which is 0 for leapfrog


FASTEST = {
    "spectral": Settings(3, (8, 2, 3), 220),
    "lumped": Settings(2, (18, 3, 6), 800),
    "newmark": Settings(3, (8, 2, 3), 300, beta=0.25),
}


def ricker(t):
    square = (np.pi * (t - 1.2)) ** 2
    return (1 - 2 * square) * np.exp(-square)


def planes(cells):
    """Where the cells meet, along each axis."""
    across = np.linspace(0, WIDTH, cells[0] + 1)
    down = np.r_[np.linspace(-DEPTH, INTERFACE, cells[2] + 1)[:-1], np.linspace(INTERFACE, 0, cells[1] + 1)]
    return across, across, down


def box_mesh(axes, tetrahedra=False):
    """Each layer names its cells, and its faces that carry dashpots."""
    points = np.array(list(itertools.product(*axes)))
    nodes = np.arange(len(points)).reshape([len(axis) for axis in axes])
    steps = np.array(nodes.strides) // nodes.itemsize

    def shapes(origins, steps):
        if tetrahedra:
            offsets = np.array([np.cumsum([0, *path]) for path in itertools.permutations(steps)])
        else:
            ring = np.array([0, steps[0], steps[0] + steps[1], steps[1]])
            offsets = ring if len(steps) == 2 else np.r_[ring, ring + steps[2]]
        return (origins.reshape(-1, 1, 1) + offsets).reshape(-1, offsets.shape[-1])

    faces = np.vstack([shapes(nodes.take(end, axis)[:-1, :-1], np.delete(steps, axis)) for axis, end in DASHPOTS])
    mesh = Mesh(dim=3)
    mesh.AddPoints(points)
    for dim, items in (3, shapes(nodes[:-1, :-1, :-1], steps)), (2, faces):
        above = points[items, 2].mean(axis=1) > INTERFACE
        for name, chosen in zip(LAYERS, (items[~above], items[above])):
            mesh.AddElements(dim=dim, index=mesh.AddRegion(name, dim=dim), data=chosen.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def elasticity(space, density, vs, vp):
    u, v = space.TnT()
    strain = ng.Sym(ng.Grad(u))
    stress = density * (2 * vs * vs * strain + (vp * vp - 2 * vs * vs) * ng.Trace(strain) * ng.Id(3))
    return ng.InnerProduct(stress, ng.Grad(v)).Compile()


def vector(values):
    result = ng.BaseVector(values.size)
    result.FV().NumPy()[:] = values.ravel()
    return result


def nodal_matrix(space, integrand, number, rule):
    """A cell's matrix by this rule, in the Lagrange basis of the rule's points, sorted by x, y and z."""
    cell, integrator = ng.ElementId(ng.VOL, number), ng.SymbolicBFI(integrand, intrule=rule)
    scalar, mapping, nodes = space.components[0].GetFE(cell), space.mesh.GetTrafo(cell), rule.points
    matrix = integrator.CalcElementMatrix(space.GetFE(cell), mapping)
    places = np.array([mapping(*node).point for node in nodes]).round(9)
    to_modes = np.linalg.inv([scalar.CalcShape(*nodes[k]).NumPy().copy() for k in np.lexsort(places.T[::-1])])
    blocks = matrix.NumPy().reshape(3, len(nodes), 3, -1).swapaxes(1, 2)
    blocks[:] = to_modes.T @ blocks @ to_modes
    return matrix


def spectral(mesh, settings, step):
    """K, C, the inverse of M + ΔtC/2 + βΔt²K, and a function for the three rows that give a point's displacement."""
    p, axes = settings.order, planes(settings.cells)
    legendre = Legendre.basis(p)
    lobatto = np.r_[-1, legendre.deriv().roots(), 1]
    weights, unit = 1 / (p * (p + 1) * legendre(lobatto) ** 2), (lobatto + 1) / 2
    shape = [p * (len(axis) - 1) + 1 for axis in axes]
    dofs = np.arange(3 * np.prod(shape)).reshape(3, *shape)
    by_cell = np.lib.stride_tricks.sliding_window_view(dofs, (3, p + 1, p + 1, p + 1))[0, ::p, ::p, ::p]

    space, cube = ng.VectorH1(mesh, order=p), reduce(np.multiply.outer, [weights] * 3)
    rule = ng.IntegrationRule(list(itertools.product(unit, repeat=3)), list(cube.ravel()))
    stiffness, mass, damping = [], np.zeros(dofs.shape), np.zeros(dofs.shape)
    across, _, below = settings.cells
    for (density, vs, vp), cells, first in zip(LAYERS.values(), np.split(by_cell, [below], axis=2), (0, below)):
        matrix = nodal_matrix(space, elasticity(space, density, vs, vp), first * across**2, rule)
        rows = cells.reshape(-1, matrix.h).tolist()
        stiffness.append(ng.la.ConstEBEMatrix(dofs.size, dofs.size, matrix, rows, rows))
        sizes = np.array([WIDTH / across, WIDTH / across, np.diff(axes[2])[first]])
        masses = np.broadcast_to(density * sizes.prod() * cube, cells.shape)
        share = np.bincount(cells.ravel(), masses.ravel(), dofs.size).reshape(dofs.shape)
        mass += share
        for axis, end in DASHPOTS:
            side = (slice(None),) * (axis + 1) + (end,)
            speeds = np.where(np.arange(3) == axis, vp, vs)[:, None, None]
            damping[side] += speeds * share[side] / (sizes[axis] * weights[0])

    def at(point):
        index = [min(np.searchsorted(axis, x, "right"), len(axis) - 1) - 1 for axis, x in zip(axes, point)]
        local = [2 * (x - axis[k]) / (axis[k + 1] - axis[k]) - 1 for axis, x, k in zip(axes, point, index)]
        values = reduce(np.multiply.outer, legvander(local, p) @ np.linalg.inv(legvander(lobatto, p)))
        rows = np.zeros((3, dofs.size))
        np.put_along_axis(rows, by_cell[tuple(index)].reshape(3, -1), values.ravel(), axis=1)
        return rows

    diagonals = (ng.la.DiagonalMatrix(vector(d)) for d in (damping, 1 / (mass + step / 2 * damping)))
    return stiffness[0] + stiffness[1], *diagonals, at


def stock(space, settings, step, rules):
    """As `spectral`, in one of NGSolve's spaces. With `rules`, the mass and the dashpots are diagonal."""
    mesh, (u, v), normal = space.mesh, space.TnT(), ng.specialcf.normal(3)
    material = [mesh.MaterialCF(dict(zip(LAYERS, values))) for values in zip(*LAYERS.values())]
    density, vs, vp = (mesh.BoundaryCF(dict(zip(LAYERS, values))) for values in zip(*LAYERS.values()))
    drag = (density * (vs * u + (vp - vs) * (u * normal) * normal) * v).Compile()
    dashpots = drag * ds(intrules=rules)
    inertia = material[0] * u * v * dx(intrules=rules) + step / 2 * drag * ds(intrules=rules)
    # Assembled, since `matrix_free_bdb` is several times slower.
    stiffness = ng.BilinearForm(elasticity(space, *material) * dx, symmetric=True).Assemble().mat
    if rules:
        damping, left = (ng.BilinearForm(form, diagonal=True).Assemble().mat for form in (dashpots, inertia))
        inverse = left.Inverse()
    else:
        damping = ng.BilinearForm(dashpots, symmetric=True, check_unused=False).Assemble().mat.DeleteZeroElements(1e-12)
        left = ng.BilinearForm(inertia, symmetric=True).Assemble().mat
        left.AsVector().data += settings.beta * step**2 * stiffness.AsVector()
        inverse = left.Inverse(inverse="sparsecholesky")

    def at(point):
        forms = [ng.LinearForm(space) for _ in range(3)]
        for axis, form in enumerate(forms):
            form += v[axis](*point)
        return np.array([form.Assemble().vec.FV().NumPy() for form in forms])

    return stiffness, damping, inverse, at


def lumped(mesh, settings, step):
    scalar = ng.H1LumpingFESpace(mesh, order=settings.order)
    return stock(scalar**3, settings, step, scalar.GetIntegrationRules())


def newmark(mesh, settings, step):
    return stock(ng.VectorH1(mesh, order=settings.order), settings, step, {})


def solve(method, mesh, settings):
    """The receivers' displacements as a function of time, and the counts and times of the run."""
    start = time.perf_counter()
    times, step = np.linspace(0, END, settings.steps + 1), END / settings.steps
    stiffness, damping, inverse, at = method(mesh, settings, step)
    load, rows = vector(FORCE @ at(SOURCE)), np.vstack([at(point) for point in RECEIVERS])
    (watched,) = rows.any(axis=0).nonzero()
    assembled = time.perf_counter()

    pulse = ricker(times) + settings.beta * (ricker(times + step) - 2 * ricker(times) + ricker(times - step))
    u, velocity, force = (vector(np.zeros(len(load))) for _ in range(3))
    values, history = u.FV().NumPy(), np.zeros((len(times), len(watched)))
    for n in range(settings.steps):
        force.data = float(pulse[n]) * load - stiffness * u - damping * velocity
        velocity.data += step * inverse * force
        u.data += step * velocity
        history[n + 1] = values[watched]
    traces = (history @ rows[:, watched].T).reshape(len(times), -1, 3)
    solved = time.perf_counter()
    if not abs(traces).max() < 1:
        sys.exit(f"{settings.steps} steps are too few to be stable")
    seconds = {"assemble": assembled - start, "solve": solved - assembled, "seconds": solved - start}
    return CubicSpline(times, traces), {"dofs": len(load)} | seconds


def true_error(traces):
    with np.load(REFERENCE) as stored:
        return np.linalg.norm(traces(stored["times"]) - stored["values"]) / np.linalg.norm(stored["values"])


def main():
    methods = {method.__name__: method for method in (spectral, lumped, newmark)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("method", choices=methods, nargs="?", default="spectral")
    parser.add_argument("--order", type=int)
    parser.add_argument("--cells", type=int, nargs=3, metavar=("N", "TOP", "BOTTOM"))
    parser.add_argument("--steps", type=int)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    given = {name: value for name in Settings._fields if (value := getattr(options, name, None)) is not None}
    settings = FASTEST[options.method]._replace(**given)
    mesh = box_mesh(planes(settings.cells), tetrahedra=options.method == "lumped")
    ng.SetNumThreads(options.threads)
    with ng.TaskManager():
        traces, figures = solve(methods[options.method], mesh, settings)
    result = {"peer": "ngsolve", "version": ng.__version__, "method": options.method, **settings._asdict()}
    print(json.dumps(result | {"error": true_error(traces)} | figures))


if __name__ == "__main__":
    main()
