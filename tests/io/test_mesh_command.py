import argparse
import json

import pytest

from polydg_mpi.cli import mesh as command
from polydg_mpi.errors import InputError


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    parser = argparse.ArgumentParser()
    command.configure(parser)

    def run(line):
        command.execute(parser.parse_args(line.split()))
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in line else printed

    return run


def test_box_convert_and_info(run):
    run("box a.mesh --cells 2 3 4 --min -1 0 0 --max 1 1 2")
    run("convert a.mesh b.vtu --npoly 7")
    facts = run("info b.vtu --json")
    assert [facts[key] for key in ("dimension", "cells", "elements", "pieces")] == [3, 144, 7, 1]
    assert facts["volume"] == pytest.approx(4)
    assert facts["bounds"] == {"min": [-1, 0, 0], "max": [1, 1, 2]}
    assert facts["materials"] == {"1": 144}
    assert facts["boundaries"] == {"2": 12, "3": 12, "4": 16, "5": 24, "6": 16, "7": 24}
    assert "144 tetra" in run("info b.vtu")


@pytest.mark.parametrize(("option", "fill", "faces"), [("", 1 / 6, 4), ("--keep-cells", 1, 6)])
def test_quality(run, option, fill, faces):
    run(f"box a.msh --cells 2 2 2 {option}")
    quality = run("info a.msh --json")["quality"]
    assert quality["size_spread"] == pytest.approx(1)
    assert list(quality["fill"].values()) == pytest.approx([fill] * 3)
    assert list(quality["faces"].values()) == [faces] * 3


@pytest.mark.parametrize("name", ["a.vtu", "a.mesh"])
def test_voronoi_polygons_stay_the_elements_in_any_format(run, name):
    run(f"box {name} --voronoi 12")
    assert run(f"info {name} --json")["elements"] == 12


def test_shape(run):
    run("shape ventricle a.vtu --resolution 4")
    facts = run("info a.vtu --json")
    assert (facts["cell_arrays"], list(facts["boundary_names"])) == (["fibres"], ["base", "endocardium", "epicardium"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("box a.mesh --cells 2", "2 or 3"),
        ("box a.mesh --cells 2 0", "at least 1"),
        ("box a.mesh --cells 2 2 --max 1 1 1", "2 coordinates"),
        ("box a.mesh --cells 2 2 --min 1 0", "below"),
        ("box a.mesh --cells 9999 9999 9999", "fewer cells"),
        ("box a.mesh --voronoi 0", "from 1 up"),
        ("box a.mesh --cells 2 2 --npoly 0", "1 or more"),
        ("box a.obj --cells 2 2", "cannot write"),
    ],
)
def test_bad_arguments_write_nothing(run, tmp_path, line, cause):
    with pytest.raises(InputError, match=cause):
        run(line)
    assert not list(tmp_path.iterdir())
