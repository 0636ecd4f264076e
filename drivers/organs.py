"""A seizure in a brain and a paced heart beat, on the synthetic shapes or on meshes of real organs.

    mpirun -np 2 python drivers/organs.py [FOLDER]

FOLDER holds brain_gm_wm.vtu and biv_mesh115.msh; docs/verification.md says where they come from.
"""

import sys
from pathlib import Path

import polydg_mpi as dg

INPUTS = Path(__file__).resolve().parents[1] / "inputs"
# The heart's file has no fibres, so its conductivity is the geometric mean over the three directions.
REAL = {
    "neurons/seizure": ("brain_gm_wm.vtu", "SCALE 0.1", "NPOLY 2000", "CONST focus hypot(x - 5, y - 6) < 3"),
    "heart/ventricle": (
        "biv_mesh115.msh",
        "SCALE 0.08",
        "FIBR all [1, 0, 0]",
        "DIFF all 0.0346",
        "SOURCE 50 * (z < -3.8) * (t < 2)",
    ),
}

if __name__ == "__main__":
    for case, (mesh, *lines) in REAL.items():
        lines = [f'GRIDFILE "{Path(sys.argv[1], mesh).resolve()}"', *lines] if sys.argv[1:] else []
        folder = Path("results", Path(case).name + "_real" * bool(lines))
        seconds = dg.run(INPUTS / f"{case}.input", *lines, out=folder).summary["seconds"]["total"]
        if dg.is_root():
            print(f"{case}: {seconds:.0f} s. Open {folder}/solution.pvd, or draw it: polydg plot {folder}")
