"""Make the stored references with NGSolve's continuous elements. All of them take about ten minutes.

    .venv-peers/bin/python drivers/accuracy_suite/make_references.py [NAME ...]

Each file holds `points`, `weights` and `values`, and an `uncertainty`: the relative L2 distance from the next rougher
reference, which errs on the safe side.
"""

import sys
from pathlib import Path

import geometry
import ngsolve as ng
import numpy as np
from scipy.optimize import brentq

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts/bench/peers"))
from ngsolve_brain import BRAIN, FOCUS, PROBLEMS, ROOT, SUITE, Problem, Settings, evaluate, read, solve
from ngsolve_poisson import outer_faces, simplex_mesh


def values_at(points, problem, mesh, order, preconditioner="jacobi"):
    settings = Settings(order, preconditioner, 1e-5, condense=order > mesh.dim)
    return evaluate(solve(problem, mesh, settings)[0], points.astype(np.float32))


def extrapolated(orders, values, weights):
    """The limit of the values of three orders p, if their error goes as a power of p, as it does at corners."""
    first, second = np.diff(values, axis=0)

    def shrinkage(rate):
        steps = np.diff(np.array(orders, float) ** -rate)
        return steps[1] / steps[0]

    observed = weights @ (first * second) / (weights @ first**2)
    rate = brentq(lambda rate: shrinkage(rate) - observed, 0.5, 20)
    return values[2] + second / ((orders[2] / orders[1]) ** rate - 1)


def in_the_order(problem, mesh, points, weights, highest, offset=0.0):
    """The extrapolation from the three highest orders, and that from one order less to judge it by."""
    orders = range(highest - 3, highest + 1)
    values = [values_at(points, problem, mesh, order) + offset for order in orders]
    return points, weights, extrapolated(orders[1:], values[1:], weights), extrapolated(orders[:3], values[:3], weights)


def wall():
    mesh, corners = read(BRAIN)
    return in_the_order(PROBLEMS["wall"], mesh, *geometry.draw(corners, 8000), 5)


def free():
    mesh, corners = read(BRAIN)
    return in_the_order(PROBLEMS["free"], mesh, *geometry.draw(corners, 8000, FOCUS, 6), 4)


def tutorial():
    mesh, corners = read(ROOT / "meshes/brain.vtu", wall=3)
    less_one = Problem({"1": 1, "2": 4}, 0.01, -0.01, "wall")
    return in_the_order(less_one, mesh, *geometry.draw(corners, 8000), 5, offset=1)


def slit():
    (low, high), steps = geometry.SLIT, 0.25 * 0.5 ** np.arange(1, 15)
    x = np.r_[np.linspace(0, 4, 33), geometry.SLIT_END - steps[1:], geometry.SLIT_END + steps[1:]]
    within = steps[steps < (high - low) / 2]
    y = np.r_[0, low - steps, low, low + within, high - within, high, high + steps, 0.5]
    points, cells = geometry.grid([np.sort(x), np.sort(y)], geometry.in_hairpin)
    faces = outer_faces(cells)
    x, y = points[faces].mean(axis=1).T
    ends = {"cold": faces[(x == 0) & (y < low)], "hot": faces[(x == 0) & (y > high)]}
    mesh = simplex_mesh(points, {"inside": cells}, ends)
    points, cells = geometry.grid([np.linspace(0, 4, 33), [0, low, high, 0.5]], geometry.in_hairpin)
    points, weights = geometry.sample(points[cells], 4000, geometry.from_slit_end, 0.002)
    problem = Problem(fixed="cold", heated="hot")
    return points, weights, *(values_at(points, problem, mesh, order, "direct") for order in (6, 4))


def fichera():
    side = np.array([0.004, 0.02, 0.08, 0.25, 0.55, 0.85, 1])
    points, cells = geometry.grid([np.r_[-side[::-1], 0, side]] * 3, geometry.in_fichera)
    mesh = simplex_mesh(points, {"inside": cells}, {"wall": outer_faces(cells)})
    points, cells = geometry.grid([[-1, 0, 1]] * 3, geometry.in_fichera)
    points, weights = geometry.sample(points[cells], 8000)
    return points, weights, *(values_at(points, PROBLEMS["wall"], mesh, order, "bddc") for order in (4, 3))


def store(name, points, weights, values, rougher):
    uncertainty = geometry.relative_error(rougher, values, weights)
    arrays = {"points": points, "weights": weights, "values": values, "uncertainty": uncertainty}
    np.savez_compressed(SUITE / f"references/{name}.npz", **{key: np.float32(array) for key, array in arrays.items()})
    print(f"{name}: {len(points)} points, uncertain by {uncertainty:.1e}", flush=True)


if __name__ == "__main__":
    makers = {maker.__name__: maker for maker in (wall, free, tutorial, slit, fichera)}
    ng.SetNumThreads(2)
    with ng.TaskManager():
        for name in sys.argv[1:] or makers:
            store(name, *makers[name]())
