"""One measurement of polydg, as one JSON line. run.py calls it: ours.py MEASURE [ARGUMENT ...]

Kernels are loaded by a smaller run first, since the peers' compilation is left out of their times too.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import polydg_mpi as dg
from polydg_mpi.launch import world
from polydg_mpi.mesh.agglomerate import agglomerate
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.mesh.tagging import tag_cells
from polydg_mpi.parallel import SERIAL
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.weak_form import model_of
from polydg_mpi.space.orthonormal import orthonormalise
from polydg_mpi.space.quadrature import simplex_rule
from polydg_mpi.space.space import Space
from polydg_mpi.terms.form import Form, Method
from polydg_mpi.terms.interior_penalty.stiffness import add_stiffness

ROOT = Path(__file__).resolve().parents[2]
PHASES = ("agglomerate", "distribute", "assemble", "solve", "estimate", "adapt")
POISSON = dg.Diffusion(exact="exp(x*y*z)")


def best(action, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def poisson(cells, degree, npoly="0"):
    """Agglomeration, distribution, assembly and solve, on a cube of this many cells along an edge."""
    options = {"degree": int(degree), "tolerance": 1e-8, "monitor": dg.Monitor(), "estimate": False}
    dg.solve(POISSON, dg.box([13] * 3), npoly=2000 if int(npoly) else None, **options)
    mesh = dg.box([int(cells)] * 3) if dg.is_root() else None
    found = dg.solve(POISSON, mesh, npoly=int(npoly) or None, **options).summary
    phases = {name: found["seconds"][name] for name in PHASES[:4]}
    counts = {"dofs": found["dofs"], "iterations": found["solver"]["iterations"], "L2": found["errors"]["L2"]}
    return phases | counts | found["partition"] | {"seconds": sum(phases.values())}


def brain(name, path, *settings):
    """A problem of the accuracy suite on the real brain, with settings such as npoly=2000. Reading is left out."""
    sys.path.insert(0, str(ROOT))
    from drivers.accuracy_suite import CASES

    case, options = CASES[f"{name}-2000-2"], {key: json.loads(value) for key, value in (s.split("=") for s in settings)}
    mesh = dg.read_mesh(path, monitor=dg.Monitor()) if dg.is_root() else None
    for _ in range(2):
        solution = dg.solve(case.problem, mesh, monitor=dg.Monitor(), **options)
    found = solution.summary
    phases = {name: found["seconds"].get(name, 0) for name in PHASES}
    errors = {"error": case.true_error(solution), "estimated": solution.estimate or 0}
    return (
        phases | errors | {"dofs": found["dofs"], "MB": sum(found["peak_memory_mb"]), "seconds": sum(phases.values())}
    )


def iterations():
    """Mesh → jump → the iterations at degrees 1 to 4."""
    table = {}
    for cells, npoly in ((4, None), (8, None), (19, None), (7, 40), (14, 400), (30, 4000)):
        mesh = tag_cells(dg.box([cells] * 3), 2, lambda centres, _: np.abs(centres - 0.5).max(axis=0) < 0.3)
        for jump in (1, 1e6):
            problem, options = (
                dg.Diffusion(source="1 + x", diffusion={1: 1, 2: jump}),
                {"solver": "iterative", "estimate": False},
            )
            runs = (dg.solve(problem, mesh, degree=p, npoly=npoly, tolerance=1e-8, **options) for p in (1, 2, 3, 4))
            name = f"{npoly} polyhedra" if npoly else f"{mesh.n_cells} tetrahedra"
            table[f"{name}, jump {jump:g}"] = [run.summary["solver"]["iterations"] for run in runs]
    return table


def assembly(path):
    """The matrix of 2000 polyhedra at degree 3, by moments and by quadrature on their cells; and a rate to compare."""
    part = distribute(SERIAL, agglomerate(dg.read_mesh(path, scale=0.005), 2000))
    equation, found = model_of(POISSON, Binder(part.facts, dg.Monitor())).transports["u"], {}
    for name, shortcuts in (("fast", True), ("plain", False)):

        def make_space(shortcuts=shortcuts):
            return Space(part, np.full(part.n_elements, 3), 3, shortcuts=shortcuts)

        def volume_terms(space=make_space()):  # noqa: B008
            orthonormalise(part, space.frames, 3, space.shortcuts)
            add_stiffness(space, equation.diffusion, 0.0, np.zeros((part.n_elements, 20, 20)))

        found[name] = best(lambda make=make_space: Form(make(), equation, Method()))
        found[f"{name} volume"] = best(volume_terms)
    square = np.ones((1500, 1500))
    facets = 4 * len(part.interfaces.pair_of) + len(part.boundary_facets)  # between elements, the product is 2 × 2
    found["face flops"] = 2 * 20**2 * len(simplex_rule(2, 6).weights) * facets
    found["gemm rate"] = 2 * 1500**3 / best(lambda: square @ square)
    return found


def bandwidth():
    """Bytes per second of a dot product, and of the operator on 82,944 tetrahedra."""
    stream = np.ones(10**8)
    found = {"dot": stream.nbytes / best(lambda: stream @ stream)}
    for degree in (1, 2, 3):
        functions = dg.Discretisation(dg.box([24] * 3), degree=degree)
        operator, u = functions.operator(boundary={"all": dg.Dirichlet()}), functions.project("x")
        matrix = operator._matrix
        size = matrix.diagonal.nbytes + matrix.lower.nbytes + 2 * u.nbytes
        found[f"degree {degree}"] = size / best(lambda matrix=matrix, u=u: matrix.apply(u), 7)
    return found


def slab(accuracy):
    sys.path.insert(0, str(ROOT / "drivers"))
    import niederer

    niederer.study(0.5, stop=1.0)
    found = niederer.study(float(accuracy), stop=43.0)
    return {
        "dofs": found["time"]["dofs_mean"],
        "seconds": found["seconds"]["total"],
        "P8": found["probes"]["P8"]["activation"],
    }


def front(*lines):
    """The single front, with these lines of a case file. Reading, errors and writing the summary are included."""
    case, common = ROOT / "inputs/fronts/one_front.input", ["SAVEOUT 0", "ESTIMATE 0", *lines]
    with tempfile.TemporaryDirectory() as folder:
        folder = world().broadcast(folder)
        dg.run(case, *common, "STOPTIME 0.02", out=folder, monitor=dg.Monitor())
        found = dg.run(case, *common, out=folder, monitor=dg.Monitor()).summary
    counts = {"dofs": found["time"]["dofs_mean"], "iterations": found["solver"]["iterations"]}
    others = {"adapt": 0, "imbalance_mean": 1, "repartitions": 0} | found["seconds"] | found.get("adaptivity", {})
    return others | counts | found["errors"] | {"seconds": found["seconds"]["total"]}


if __name__ == "__main__":
    result = {f.__name__: f for f in (poisson, brain, iterations, assembly, bandwidth, slab, front)}[sys.argv[1]](
        *sys.argv[2:]
    )
    if dg.is_root():
        print(json.dumps(result))
