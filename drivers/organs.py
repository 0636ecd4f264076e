"""A seizure in a brain and a paced heart beat, at a human's size: on the synthetic shapes or on meshes of real organs.

    mpirun -np 2 python drivers/organs.py [FOLDER]

FOLDER holds brain_gm_wm.vtu and biv_mesh115.msh; docs/verification.md says where they come from.
"""

import sys
from pathlib import Path

import polydg_mpi as dg

INPUTS, RESULTS = Path(__file__).resolve().parents[1] / "inputs", Path("results").resolve()


def real_brain(folder):
    focus = "CONST focus sqrt((x - 60)^2 + (y - 70)^2 + (z - 170)^2) < 10"
    return f'GRIDFILE "{folder / "brain_gm_wm.vtu"}"', "NPOLY 2000", focus, "STOPTIME 90"


def real_heart(folder):
    """The file has no fibres, so they are given by rule."""
    mesh = dg.add_fibres(dg.read_mesh(folder / "biv_mesh115.msh"), base=10, endo=[20, 30], epi=40)
    if dg.is_root():
        RESULTS.mkdir(exist_ok=True)
        dg.write_mesh(mesh, RESULTS / "heart.vtu")
    return (
        f'GRIDFILE "{RESULTS / "heart.vtu"}"',
        "SOURCE 50 * ((x - 80)^2 + (y - 2.6)^2 + (z + 7.8)^2 < 25) * (t < 2)",
        "STOPTIME 700",
        "PROBE wall [70, 2.6, -7.8]",
        "ECG apex [130, 0, -10]",
        "ECG side [40, 120, -10]",
    )


if __name__ == "__main__":
    for case, real in {"neurons/seizure": real_brain, "heart/ventricle": real_heart}.items():
        lines = real(Path(sys.argv[1]).resolve()) if sys.argv[1:] else ()
        folder = Path("results", Path(case).name + "_real" * bool(lines))
        seconds = dg.run(INPUTS / f"{case}.input", *lines, out=folder).summary["seconds"]["total"]
        if dg.is_root():
            print(f"{case}: {seconds:.0f} s. Open {folder}/solution.pvd, or draw it: polydg plot {folder}")
