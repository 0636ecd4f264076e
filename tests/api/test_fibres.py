"""Rule-based fibres, against a tube's exact solution and the values of another code."""

from dataclasses import replace

import numpy as np
import pytest

import polydg_mpi as dg
from polydg_mpi.mesh.shapes import ventricle
from tests.support import polydg, shared


def quarter_tube():
    """Of radii 20 (tag 7) and 30 (tag 5), with the base on top (tag 2)."""
    box = dg.box([8, 24, 2], [20, 0, 0], [30, np.pi / 2, 4])
    radii, turns, heights = box.points.T
    return replace(box, points=np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights]))


def test_a_tube_has_the_exact_depth_and_angles():
    mesh = dg.add_fibres(quarter_tube(), base=2, endo=7, epi=5)
    radii, data = np.hypot(*mesh.centroids.T[:2]), mesh.cell_data
    outwards = mesh.centroids * [1, 1, 0] / radii[:, None]
    angles = np.degrees(np.arctan2(data["fibres"][:, 2], (data["fibres"] * np.cross([0, 0, 1], outwards)).sum(axis=1)))
    assert data["transmural"] == pytest.approx(np.log(radii / 20) / np.log(1.5), abs=0.003)
    assert np.polyval(np.polyfit(radii, data["transmural"], 3), 25) == pytest.approx(0.5503, abs=0.002)
    assert np.polyval(np.polyfit(radii, angles, 3), 25) == pytest.approx(-6.04, abs=0.2)
    assert data["sheets"] == pytest.approx(outwards, abs=0.03)


def test_the_command_keeps_the_tags_and_finds_the_synthetic_fibres(tmp_path):
    dg.write_mesh(mesh := ventricle(8), tmp_path / "lv.vtu")
    words = "fibres lv.vtu --base base --endo endocardium --epi 4 --angles 60 -60 -o new.vtu"
    assert "replace" in polydg(*words.split(), cwd=tmp_path, ranks=2).stderr
    new = dg.read_mesh(tmp_path / "new.vtu")
    assert new.boundary_names == mesh.boundary_names and sorted(new.facet_tags) == sorted(mesh.facet_tags)
    assert np.median((new.cell_data["fibres"] * mesh.cell_data["fibres"]).sum(axis=1)) > np.cos(np.radians(15))
    assert (new.cell_data["fibres"] * new.cell_data["sheets"]).sum(axis=1) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((2, 9, 5), "endo: .* has no boundary tag 9. Its boundary tags are 2, 3"),
        ((2, [7, 5], 5), "epi 5: some of these faces are also endo 5"),
        ((2, [], 5), "endo has no tag"),
        ((2, 7, 5, [60]), "the angles are"),
    ],
)
def test_wrong_tags_and_angles_are_refused(arguments, words):
    with pytest.raises(dg.InputError, match=words):
        dg.add_fibres(dg.box([1, 1, 1]), *arguments)


@pytest.mark.verify
def test_two_ventricles_have_the_depth_of_another_code():
    mesh = dg.add_fibres(dg.read_mesh(shared("meshes/biv_mesh115.msh")), 10, [20, 30], 40)
    depths = mesh.cell_data["transmural"]
    assert np.average(depths, weights=mesh.cell_volumes) == pytest.approx(0.461, abs=0.003)
    assert depths.min() >= 0 and depths.max() <= 1
