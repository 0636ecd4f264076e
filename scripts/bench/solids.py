"""One measurement of polydg on a solid, as one JSON line. run.py calls it: solids.py MEASURE [ARGUMENT ...]

Settings are given as in npoly=2000. Kernels are loaded by a first run, and reading the mesh is left out.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import polydg_mpi as dg
from polydg_mpi.mesh.facts import survey

REFERENCES = Path(__file__).resolve().parent / "references"
PHASES = ("agglomerate", "distribute", "assemble", "solve", "estimate", "adapt")
LAYERS = dg.Waves(
    material={1: dg.Material(rho=2.5, vs=2, vp=3.5), 2: dg.Material(rho=2, vs=1, vp=2)},
    boundary={"all": dg.Absorbing(), 2: dg.Neumann(0)},
    point_sources={"shot": dg.PointSource(at=[1.53, 1.71, -1.13], force=[1, 0, 0.5], history=dg.ricker(1))},
)


def solve(problem, mesh, *settings, **options):
    options |= {key: json.loads(value) for key, value in (setting.split("=") for setting in settings)}
    return dg.solve(problem, mesh, monitor=dg.Monitor(), **options)


def figures(solution, values, reference):
    found = solution.summary
    phases = {name: found["seconds"].get(name, 0) for name in PHASES}
    errors = {
        "error": np.linalg.norm(values - reference) / np.linalg.norm(reference),
        "estimated": solution.estimate or 0,
    }
    return phases | errors | {"dofs": found["dofs"], "seconds": sum(phases.values())}


def largest_piece(path):
    """With the tag 9 on its cut base."""
    whole = dg.read_mesh(path, monitor=dg.Monitor())
    pieces = survey(whole)[2][whole.elements]
    kept = pieces == np.bincount(pieces).argmax()
    cells, no_tags = np.arange(kept.sum()), (whole.tagged_facets[:0], whole.facet_tags[:0])
    mesh = dg.Mesh(whole.points, whole.simplices[kept], cells, whole.materials[kept], cells, *no_tags)
    return dg.tag_faces(mesh, 9, lambda centres, _: centres[2] < 156)


def sag(path, *settings):
    """The real brain under its weight, as in peers/ngsolve_sag.py."""
    materials = {5: dg.Material(E=2.1e-3, nu=0.45), 6: dg.Material(E=3e-3, nu=0.45)}
    problem = dg.Elasticity(material=materials, source=[0, 0, -1.02e-5], boundary={9: dg.Dirichlet()})
    mesh, reference = largest_piece(path) if dg.is_root() else None, np.load(REFERENCES / "sag.npz")
    solve(problem, mesh, npoly=500, tolerance=0.01)
    solution = solve(problem, mesh, *settings)
    return figures(solution, solution(reference["points"]), reference["values"])


def layered_block(across, top, bottom, shaken=0.0):
    """In hexahedra. If `shaken`, inner nodes are moved by that share of a cell, so that no two elements are alike."""
    mesh = dg.box([across, across, top + bottom], upper=(across, across, top + bottom), keep_cells=True)
    points = mesh.points.copy()
    movable = (points > 0) & (points < points.max(axis=0)) & (points != [-1, -1, bottom])
    points += movable * np.random.default_rng(0).uniform(-shaken, shaken, points.shape)
    points[:, :2] *= 4 / across
    points[:, 2] = np.interp(points[:, 2], [0, bottom, top + bottom], [-2, -0.5, 0])
    return dg.tag_cells(replace(mesh, points=points), 2, lambda centres, _: centres[2] > -0.5)


def layers(across, top, bottom, *settings):
    """A wave in a layered block, as in peers/ngsolve_layers.py."""
    mesh, reference = layered_block(int(across), int(top), int(bottom)), np.load(REFERENCES / "layers.npz")
    output = dg.Output(probes=dict(zip("abcd", reference["receivers"].tolist())))
    solve(LAYERS, mesh, degree=2, time=dg.Time(stop=0.1), output=output)
    solution = solve(LAYERS, mesh, *settings, time=dg.Time(stop=4.5), output=output)
    traces = np.array([[solution.traces[f"{name}.u_{axis}"] for axis in "xyz"] for name in output.probes])
    values = CubicSpline(solution.traces["time"], traces.transpose(2, 0, 1))(reference["times"])
    return figures(solution, values, reference["values"]) | {"steps": solution.summary["time"]["steps"]}


def step(across, shaken):
    """The time and the memory of explicit steps at degree 3, on a block of this many elements across."""
    options = {"degree": 3, "estimate": False, "time": dg.Time(1e-4, 1e-2)}
    solve(LAYERS, layered_block(8, 1, 3, float(shaken)) if int(across) > 8 else layered_block(4, 1, 1), **options)
    found = solve(
        LAYERS, layered_block(int(across), int(across) // 8, 3 * int(across) // 8, float(shaken)), **options
    ).summary
    return {
        "elements": found["elements"],
        "seconds": found["seconds"]["solve"] / 100,
        "MB": sum(found["peak_memory_mb"]),
    }


def iterations():
    """Polyhedra → those of a cube that hangs from one face, to 1e-8 at degree 2, for three Poisson's ratios."""
    table, options = {}, {"degree": 2, "solver": "iterative", "tolerance": 1e-8, "estimate": False}
    for cells, npoly in ((14, 400), (24, 2000), (48, 16000)):
        mesh, materials = dg.box([cells] * 3), (dg.Material(E=1, nu=nu) for nu in (0.3, 0.49, 0.4999))
        problems = (dg.Elasticity(material=own, source=["y", 0, -1], boundary={7: dg.Dirichlet()}) for own in materials)
        table[npoly] = [
            solve(problem, mesh, npoly=npoly, **options).summary["solver"]["iterations"] for problem in problems
        ]
    return table


if __name__ == "__main__":
    result = {f.__name__: f for f in (sag, layers, step, iterations)}[sys.argv[1]](*sys.argv[2:])
    if dg.is_root():
        print(json.dumps(result))
