"""Solids give the same on one rank and on three, and so have the same orders."""

import json

import numpy as np
import pytest

from tests.support import ROOT, python

PROGRAM = """
import json, sys
from dataclasses import replace
import polydg_mpi as dg
from tests.cases import halves, solve
from tests.equations.solids import test_elasticity as static, test_poroelasticity as biot, test_waves as waves

found = {}
for name, module in (("static", static), ("waves", waves), ("biot", biot)):
    for dimension, degree in ((2, 1), (2, 4), (3, 2)):
        found[f"{name} {dimension} {degree}"] = module.order_errors(dimension, degree)
for nu in (0.3, 0.4999):
    beam = dg.Elasticity(material=dg.Material(E=1, nu=nu), source=[0, -1], boundary={7: dg.Dirichlet()})
    for name, mesh in (("polygons", dg.voronoi(900)), ("triangles", dg.box([42, 42]))):
        run = solve(beam, mesh, solver="iterative")
        found[f"beam {name} {nu}"] = [*run([1, 1]), *run([0.2, 0.3], "stress")[:2], run.summary["reactions"]["7"][1]]
    free = replace(beam, source="[x - 0.5, 0]", boundary={4: dg.Roller()})
    run = solve(free, halves(dg.box([8, 8])), npoly=12, degree={1: 2, 2: 3}, solver="iterative", estimate=True)
    found[f"free {nu}"] = [*run([1, 1]), run.estimate]
    found[f"two elements {nu}"] = solve(beam, dg.box([1, 1]), degree=2, solver="iterative")([1, 1]).tolist()
problem = dg.Waves(
    material=waves.ROCK,
    point_sources={"shot": dg.PointSource(at=[0.5, 0.5], force=[1, 2], moment=[[1, 0], [0, 1]], history=dg.ricker(3))},
    plane_waves={4: dg.PlaneWave(direction=[1, 2], amplitude=[1, 0], history=dg.ricker(2))},
    boundary={4: dg.Absorbing()},
)
for name, mesh in (("grid", dg.box([18, 18], keep_cells=True)), ("two elements", dg.box([1, 1]))):
    for stop in (0.5, 1):
        shown = {"probes": {"top": [0.5, 1]}, "fields": ["pgv", "stress"]}
        output = dg.Output(f"{sys.argv[1]}/{name}", checkpoint_interval=0.5, restart=stop == 1, **shown)
        run = solve(problem, mesh, degree=2, time=dg.Time(stop=stop), output=output, estimate=True)
    probe, time = run.summary["probes"]["top"], run.summary["time"]
    found[f"shots {name}"] = [*probe["value"], probe["pga"], probe["von_mises"]]
    found[f"steps {name}"] = [time["stable_step"], time["energy"]["end"]]
for name, mesh in (("polygons", dg.voronoi(40)), ("two elements", dg.box([1, 1]))):
    run = solve(biot.COLUMN, mesh, degree=2, time=dg.Time(2e-4, 4e-4), solver="iterative", estimate=True)
    found[f"column {name}"] = [run([0.5, 0.97], "p"), run.summary["fields"]["p"]["max"], run([0.5, 1])[1]]
if dg.is_root():
    print(json.dumps(found))
"""


def test_the_results_do_not_depend_on_the_ranks(tmp_path):
    one, three = (
        json.loads(python("-c", PROGRAM, tmp_path / str(ranks), ranks=ranks, cwd=ROOT, timeout=900).stdout)
        for ranks in (1, 3)
    )
    for name, values in three.items():
        assert np.array(values) == pytest.approx(np.array(one[name]), rel=1e-5), name
