"""Where a notice says that the error lies, and what is said when the finer run fails."""

import json

import pytest

import polydg_mpi as dg
from tests.cases import halves, solve
from tests.support import ROOT, python


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("exp(-900 * ((x - 0.75)^2 + (y - 0.45)^2))", "lies in material 2, and it is largest near"),
        ("exp(-900 * ((x - 0.25)^2 + y^2))", "lies in material 1 along the boundary, and it is largest near"),
    ],
)
def test_the_material_and_the_boundary_are_named(source, words):
    solution = solve(dg.Diffusion(source=source, reaction=3000), halves(dg.box([8, 8])), estimate=True)
    assert words in " ".join(solution.summary["notices"])


ON_RANKS = """
import json
import polydg_mpi as dg
from tests.cases import solve

spots = [dg.Diffusion(source=f"exp(-900 * ((x - {x})^2 + (y - {x})^2))", reaction=3000) for x in (0.2, 0.8)]
notices = [" ".join(solve(spot, dg.box([10, 10]), estimate=True).summary["notices"]) for spot in spots]
unsound = solve(dg.Diffusion(exact="x", source=lambda x: 0 * x if x.min() > 0.01 else x * float("nan")),
                dg.box([2, 2]), estimate=True)
if dg.is_root():
    print(json.dumps([notices, unsound.errors["L2"], unsound.summary["estimate"]]))
"""


def test_ranks_agree_on_the_place_and_keep_their_result_if_the_finer_run_fails():
    """Only the finer run has points so near x = 0 that the last source is not finite."""
    notices, error, estimate = json.loads(python("-c", ON_RANKS, ranks=2, cwd=ROOT).stdout)
    for notice, centre in zip(notices, (0.2, 0.8)):
        place = notice.split("around (")[1].split(")")[0]
        assert [float(x) for x in place.split(",")] == pytest.approx([centre, centre], abs=0.1)
    assert error < 1e-10
    assert estimate["relative"] is None and "the finer run to compare with failed" in estimate["reason"]
