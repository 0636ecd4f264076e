"""The report, the files, the pictures and the studies of elasticity, waves and poroelasticity."""

import csv
import re

import meshio
import numpy as np
import pytest
import pyvista
from matplotlib.figure import Figure

from polydg_mpi.cli.main import main
from polydg_mpi.io.meshes import write_mesh
from polydg_mpi.io.plots import panels
from polydg_mpi.io.plots.colours import scale_for
from polydg_mpi.io.plots.reading import read_frame
from polydg_mpi.io.plots.traces import plot_seismograms
from polydg_mpi.io.plots.views import Views
from polydg_mpi.mesh.generators import box

SLOPES = np.array([[1, 2, 3], [5, 7, 11], [13, 17, 19]]) / 100
CASES = {
    "elasticity": "EXACT [sin(x + 2*y), exp(x - y)]",
    "waves": "EXACT [sin(x + 2*y - t), exp(x - y) * cos(t)]\nSTOPTIME 0.2",
    "poroelasticity": "EXACT [sin(x + 2*y) * t, exp(x - y) * t]\nEXACT p = cos(x + y) * t\nDIRI all p =\n"
    "BIOT all permeability=1\nTIMESTEP 0.25\nSTOPTIME 0.5",
}


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(panels, "_PAGE", (4.0, 3.0))


def case(folder, problem, lines, dimension=2):
    write_mesh(box([2] * dimension), folder / "box.vtu")
    start = f"PROBLEM {problem}\nGRIDFILE box.vtu\nELAS all lambda=2 mu=1 rho=1\nDIRI all\n"
    (folder / "Poly.input").write_text(start + lines)
    return str(folder)


def pictures(folder, *words):
    assert main(["plot", str(folder / "results"), *words, "--renderer", "matplotlib", "--out", str(folder)]) == 0
    return {path.stem for path in folder.glob("*.png")}


@pytest.mark.parametrize("d", [2, 3])
def test_a_uniform_strain_in_the_file_and_in_the_views(tmp_path, d):
    slopes = np.pad(SLOPES[:d, :d], (0, 3 - d))
    exact = ", ".join(" + ".join(f"{a}*{x}" for a, x in zip(row[:d], "xyz")) for row in slopes[:d])
    assert main(["run", case(tmp_path, "elasticity", f"EXACT [{exact}]\nESTIMATE 0", d)]) == 0
    path, stress = tmp_path / "results/solution.vtu", slopes + slopes.T + 2 * np.trace(slopes) * np.eye(3)
    names = ["xx", "yy", "zz", "xy", "yz", "xz"]
    parts = [stress["xyz".index(a), "xyz".index(b)] for a, b in names]
    assert np.allclose(meshio.read(path).point_data["stress"], parts)
    grid = pyvista.read(path)
    assert np.allclose(grid.warp_by_vector().points, grid.points + grid.points @ slopes.T)

    views = Views(read_frame(path), (0, 0), None, warp=3)
    assert views.components("stress") == [f"stress_{name}" for name in names[: 2 * d]]
    for name, part in zip(views.components("stress"), parts):
        assert np.allclose(views.front(name).values, part)
    plain, warped = Views(views.frame, (0, 0), None).front("u_y"), views.front("u_y")
    assert np.allclose(warped.values, plain.corners @ slopes[1, :d])
    assert np.allclose(warped.corners, plain.corners + 3 * plain.corners @ slopes[:d, :d].T)
    expected = {"stress", "stress_xy", *["stress_xy_slices"] * (d == 3)}
    assert pictures(tmp_path, "--field", "stress", "STRESS_XY", "--warp") == expected


def test_the_report_and_the_pictures_of_waves(tmp_path, capsys):
    lines = CASES["waves"] + "\nPROBE a [0.3, 0.4]\nOUTPUT pgv\nESTIMATE 0\nTOUTPUT 0.2"
    assert main(["run", case(tmp_path, "waves", lines)]) == 0
    assert re.search(r"solver +explicit, with steps of 0\.\d+; the stable limit is 0\.\d+\n", capsys.readouterr().out)
    assert pictures(tmp_path) == {"u", "u_series", "pgv", "error", "elements", "degrees", "probes", "seismograms"}


def test_the_report_of_poroelasticity_has_the_pressures_errors(tmp_path, capsys):
    assert main(["run", case(tmp_path, "poroelasticity", CASES["poroelasticity"])]) == 0
    report = capsys.readouterr().out
    assert re.search(r"estimate +relative.*\n  of p +relative.*\nerror norms +L2.*\n  of p +L2", report)
    assert len(re.findall(r"^reaction +on \w+: \[", report, re.MULTILINE)) == 5


def test_seismograms_are_stacked_on_one_scale(tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *given, **named: (figures.append(given[0]), save(*given, **named)))
    table = {"time": [0, 1], "b.u_x": [0, 2], "a.u_x": [0, -4], "b.u_y": [np.nan, 1], "a.u_y": [0, 0]}
    plot_seismograms(tmp_path / "s.png", {name: np.array(values, float) for name, values in table.items()})
    graphs = figures[0].axes
    assert [label.get_text() for label in graphs[0].get_yticklabels()] == ["b", "a"]
    ends = {axes.get_title(): [line.get_ydata()[-1] for line in axes.lines] for axes in graphs}
    assert ends == {"u_x": [0.5, -2], "u_y": [0.25, -1]}


def test_signed_and_given_ranges_of_colours():
    values = np.array([-1.0, 0, 4])
    assert scale_for("u_x", values, signed=True).levels(values).tolist() == [0.375, 0.5, 1]
    assert scale_for("pgv", values).within((-0.5, 1.5)).levels(values).tolist() == [0, 0.25, 1]
    assert scale_for("degree", values).within((0, 1)).levels(values) == pytest.approx([1 / 6, 1 / 2, 5 / 6])


@pytest.mark.parametrize(("problem", "field"), [("elasticity", "u"), ("waves", "u"), ("poroelasticity", "p")])
def test_a_study_shows_the_order(tmp_path, problem, field):
    folder = case(tmp_path, problem, CASES[problem] + "\nDEGREE 2")
    assert main(["converge", folder, "--refine", "1", "2", "--field", field]) == 0
    with (tmp_path / "results/convergence.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["order_L2"]) == pytest.approx(3, abs=0.4)


def test_a_study_of_a_field_that_is_not_there(tmp_path, capsys):
    folder = case(tmp_path, "elasticity", CASES["elasticity"])
    assert main(["converge", folder, "--refine", "0", "1", "--field", "p"]) == 2
    assert "no errors of 'p' are measured. Use u" in capsys.readouterr().err
