"""Nonlinear problems and species give the same on one rank and on three, and so have the same orders."""

import json

import numpy as np
import pytest

from tests.support import ROOT, python

PROGRAM = """
import json
import polydg_mpi as dg
from tests.cases import halves, solve
from tests.drive.test_newton import EVERYWHERE
from tests.drive.test_reaction_in_time import INSULATED, both_errors, two_species

found = {}
for d, cells in ((2, (4, 8)), (3, (2, 4))):
    steady = [solve(dg.Diffusion(**EVERYWHERE), dg.box([n] * d), degree=2, solver="iterative") for n in cells]
    found[f"steady {d}"] = [run.errors["L2"] for run in steady]
    problem = two_species("(1 + t) * cos(x + y - z)", "(2 - t) * sin(1 + x - y/2 + z)")
    time = dg.Time(0.1, 0.1, scheme="bdf1")
    found[f"space {d}"] = [both_errors(solve(problem, dg.box([n] * d), degree=2, time=time)) for n in cells]
    problem = two_species("(1 + x) * exp(-t)", "sin(1 + t) * (1 + y - z/2)")
    times = [dg.Time(step, 0.4, scheme="bdf2") for step in (0.05, 0.025)]
    found[f"time {d}"] = [sum(both_errors(solve(problem, dg.box([2] + [1] * (d - 1)), time=time))) for time in times]
sources = {"a": "5*a*(1 - a) - a*b", "b": "a * (t < 0.3)"}
data = {"diffusion": 0.01, "initial": "x < 0.3", "boundary": INSULATED}
front = dg.Heat(fields="a b", source_fields=sources, domains={"b": 2}, **data)
run = solve(front, halves(dg.box([8, 8])), npoly=9, degree=2, time=dg.Time("auto", 0.6), solver="iterative")
found["front"] = [run.integral(), run.integral(field="b"), run([0.7, 0.2]), run.summary["time"]["steps"]]
islands = dg.tag_cells(dg.box([6, 4]), 2, lambda centres, _: abs(centres[0] - 0.5) > 1 / 6)
run = solve(dg.Diffusion(domains={"u": 2}, source="(1 + x) * cos(pi*y)", boundary=INSULATED), islands, degree=2)
found["islands"] = run([[0.1, 0.1], [0.9, 0.1]]).tolist()
if dg.is_root():
    print(json.dumps(found))
"""


def test_the_results_and_orders_do_not_depend_on_the_ranks():
    one, three = (json.loads(python("-c", PROGRAM, ranks=ranks, cwd=ROOT, timeout=600).stdout) for ranks in (1, 3))
    for name, values in three.items():
        assert np.array(values) == pytest.approx(np.array(one[name]), rel=1e-5), name
        if name not in ("front", "islands"):
            assert np.log2(np.divide(*values)) == pytest.approx(2 if "time" in name else 3, abs=0.3), name
