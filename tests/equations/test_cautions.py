"""Valid cases that probably do not mean what they say get a notice, and their sound twins do not."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.mesh.agglomerate import agglomerate
from tests.cases import halves, solve, write_case

SQUARE = dg.box([8, 8])
TIME = ["TIMESTEP 0.1", "STOPTIME 0.2"]
TISSUE = ["PROBLEM monodomain", "CELL all cubic", *TIME]
BIDOMAIN = ["PROBLEM bidomain", "CELL all cubic", *TIME]


def run(folder, *lines, mesh=SQUARE):
    return dg.run(write_case(folder, mesh, *lines), monitor=dg.Monitor())


@pytest.mark.parametrize(
    ("common", "doubtful", "sound", "message"),
    [
        (["SOURCE 1", "DIFF all 1 + 9 * (x < 0.5)"], "NPOLY 3", "DEGREE 2", "diffusion jumps inside"),
        (["SOURCE 1"], "DIFF all 1 + 9 * (x < 0.3)", "DIFF all exp(30*x)", "jumps inside 16 of 128"),
        (TISSUE, "SOURCE (x < -1) * (t < 1)", "SOURCE (x < 0.01) * (t > 1)", "SOURCE is 0 wherever"),
        (["REAC all 1"], "NEUM all x == 1.1", "NEUM all x == 1", "is 0 wherever"),
        ([], "SOURCE 2 -1", "SOURCE 2 - 1", "takes no tag"),
        ([], "SOURCE 1 + (tag == 4)", "SOURCE 1 + (tag == 1)", "4, which is no material"),
        (["PROBLEM heat", *TIME], "INITIAL 1", "NEUM all 0", "u = 0 on the whole boundary"),
        ([*TISSUE, "FIBR all [1, 1]"], "DIFF all 2", "DIFF all [2, 1]", "ignores the fibres"),
        ([*TISSUE, "ADAPT 2"], "DEGREE 3", "DEGREE 2", "Adaptivity chooses the degrees"),
        (BIDOMAIN, "DIRI 7 0", "DIRI 7 phi_e = 0", "A ground names phi_e"),
    ],
)
def test_notice(tmp_path, common, doubtful, sound, message):
    for line, count in ((doubtful, 1), (sound, 0)):
        assert sum(message in notice for notice in run(tmp_path, *common, line).summary["notices"]) == count


def test_a_region_across_saved_elements(tmp_path):
    lines, saved = ["REGION 2 x > 0.5", "DIFF 1 1", "DIFF 2 1e-4", "SOURCE 1"], agglomerate(SQUARE, 3)
    assert "diffusion jumps inside" in run(tmp_path, *lines, mesh=saved).summary["notices"][0]
    assert "jumps" not in "".join(run(tmp_path, *lines, "NPOLY 4", mesh=saved).summary["notices"])


def test_a_tag_that_lies_partly_inside():
    inner = np.sort(np.flatnonzero((SQUARE.points[:, 0] == 0.5) & (SQUARE.points[:, 1] < 0.2)))
    mesh = replace(
        SQUARE, tagged_facets=np.vstack([SQUARE.tagged_facets, inner]), facet_tags=np.append(SQUARE.facet_tags, 5)
    )
    u = solve(dg.Diffusion(boundary={5: dg.Neumann(1), "all": dg.Dirichlet(0)}), mesh)
    (notice,) = u.summary["notices"]
    assert notice.startswith("Some faces with the tag 5 lie inside the mesh, and take no condition but a value")


@pytest.mark.parametrize(("source", "total"), [("tag == 3", 1), ("3 != tag", 0), ("tag == 2", 0.5)])
def test_tag_in_a_formula_knows_overlapping_groups(source, total):
    mesh = replace(halves(SQUARE), material_groups={3: (1, 2)})
    u = solve(dg.Diffusion(source=source, reaction=1, boundary={"all": dg.Neumann(0)}), mesh)
    assert u.integral() == pytest.approx(total)


def test_the_toolbox_refuses_arrays_that_are_no_functions(tmp_path):
    space, wrong = dg.Discretisation(SQUARE), np.ones(3)
    for call in (space.integral, space.norm, lambda u: space.evaluate(u, [0, 0]), lambda u: space.write(tmp_path, u=u)):
        with pytest.raises(dg.InputError, match="is no function here"):
            call(wrong)
    with pytest.raises(dg.InputError, match="not one number"):
        space.operator(reaction=1).solve(space.project(1), wrong)
