"""Open every kind of output in ParaView itself: /usr/bin/python3 scripts/check_paraview.py [POLYDG]

It needs Debian's python3-paraview, and runs apart from our environment. POLYDG is the command (.venv/bin/polydg).
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
POLYDG = sys.argv[1] if sys.argv[1:] else ROOT / ".venv/bin/polydg"
RUNS = {
    "vtu": ("brain/brain.input", "MPIFILE views", "OUTPUT gradient error"),
    "vtu of few cells": ("cube/cube.input",),
    "pvtu": ("cube/cube.input", "REFINE 4", "DEGREE 2", "ESTIMATE 0"),
    "pvd": ("heart/bidomain.input", "STOPTIME 2", "ADAPT 4", "OUTPUT apd"),
    "pvd of pvtu": ("heat/heat.input", "REFINE 4", "DEGREE 3", "STOPTIME 2e-4", "ESTIMATE 0"),
}
MESHES = {
    "tetrahedra": "--cells 4 4 4 --npoly 9",
    "hexahedra": "--cells 4 4 4 --keep-cells",
    "polyhedra": "--voronoi 30",
}


def opened(path, time=None):
    """The reader, and the integrals of its data."""
    reader = simple.OpenDataFile(str(path))
    integrals = simple.IntegrateVariables(Input=reader)
    integrals.UpdatePipeline(time)
    measure = integrals.CellData["Volume" if "Volume" in integrals.CellData.keys() else "Area"]  # noqa: SIM118
    return reader, measure.GetRange()[0]


def check(folder, kind):
    summary = json.loads((folder / "summary.json").read_text())
    final = summary.get("time", {}).get("final")
    reader, volume = opened(folder / summary["files"]["solution"], final)
    low, high = reader.PointData["u"].GetRange()
    assert summary["files"]["solution"].endswith(kind.split()[0]), summary["files"]
    assert any(folder.rglob("*.pvtu")) == ("pvtu" in kind)
    assert abs(volume / summary["volume"] - 1) < 1e-9
    assert (low, high) == (summary["solution"]["min"], summary["solution"]["max"])
    assert reader.CellData["element"].GetRange() == (0, summary["elements"] - 1)
    print(
        f"{kind}: {len(reader.TimestepValues) if final else 1} frames of",
        *reader.PointData.keys(),
        "and",
        *reader.CellData.keys(),
    )
    for view in folder.glob("views/*.vtk"):
        reader, volume = opened(view)
        assert abs(volume / summary["volume"] - 1) < 1e-6
        assert reader.CellData["rank"].GetRange() == (0, 1)
        print(f"{view.name}:", *reader.CellData.keys())


def check_mesh(path, volume):
    reader, _ = opened(path)
    sizes = simple.CellSize(Input=reader, ComputeSum=1)
    sizes.UpdatePipeline()
    assert abs(sizes.FieldData["Volume"].GetRange()[0] / volume - 1) < 1e-6
    print(f"{path.name}:", *reader.CellData.keys())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as top:
        for kind, (case, *lines) in RUNS.items():
            command = ["mpiexec", "-n", "2", POLYDG, "run", ROOT / "inputs" / case, "--out", Path(top, kind)]
            subprocess.run(command + [f"--set={line}" for line in lines], check=True, stdout=subprocess.DEVNULL)
        meshes = {Path(top, name + suffix): words for name, words in MESHES.items() for suffix in (".vtu", ".vtk")}
        for path, words in meshes.items():
            command = [POLYDG, "mesh", "box", path, "--max", "1", "2", "3", *words.split()]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        from paraview import simple  # only now: it starts MPI, after which no ranks can be launched

        for kind in RUNS:
            check(Path(top, kind), kind)
        for path in meshes:
            check_mesh(path, 6.0)
