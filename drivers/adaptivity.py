"""Adaptive against uniform degrees, for each published case.

mpirun -np 2 python drivers/adaptivity.py [CASE or path/to/BrainCoronalHoles.vtu ...]
"""

import sys
from pathlib import Path

import numpy as np

import polydg_mpi as dg

INPUTS = Path(__file__).resolve().parents[1] / "inputs"
CASES = {
    "one_front": ("fronts", 5),
    "two_fronts": ("fronts", 5),
    "two_tissues": ("fronts", 5),
    "grey_matter": ("neurons", 5),
    "brain_section": ("fronts", 4),
    "late_stimulus": ("fronts", 4),
}


def real_section(path):
    """Lines that put the brain section's case on lymph's coronal slice, which has no tags."""
    white = "REGION 2 hypot((x - 1.4) / 9.5, (y - 4.2) / 7.5) < 1"
    probes = "PROBE near [-4, 7]", "PROBE middle [0, 9]", "PROBE far [6, 7]"
    return f'GRIDFILE "{Path(path).resolve()}"', white, *probes


def compare(name, *lines, out="results"):
    """The figures of the adaptive run, beside those of the uniform one."""
    (folder, degree), quiet = CASES[name], dg.Monitor
    case, common = INPUTS / folder / f"{name}.input", ["SAVEOUT 0", *lines]
    uniform = dg.run(case, *common, out=Path(out, name, "uniform"), monitor=quiet())
    adaptive = dg.run(case, *common, f"ADAPT {degree}", out=Path(out, name, "adaptive"), monitor=quiet())
    one, two = uniform.summary, adaptive.summary
    points = np.random.default_rng(0).uniform(*one["bounds"], (100_000, one["dimension"]))
    shifts = [abs(two["probes"][key]["activation"] / probe["activation"] - 1) for key, probe in one["probes"].items()]
    return {
        "fewer unknowns": 1 - two["time"]["dofs_mean"] / one["dofs"],
        "time ratio": two["seconds"]["total"] / one["seconds"]["total"],
        "uniform seconds": one["seconds"]["total"],
        "final L2 difference": np.sqrt(np.nanmean((adaptive(points) - uniform(points)) ** 2) * one["volume"]),
        "largest activation shift": max(shifts, default=0.0),
        "final highest degree": two["degree"]["max"],
        "mean imbalance": two["adaptivity"]["imbalance_mean"],
        "repartitions": two["adaptivity"]["repartitions"],
    } | {
        f"{kind} {norm}": run.errors[norm]
        for norm in ("L2", "energy")
        for kind, run in (("uniform", uniform), ("adaptive", adaptive))
        if run.errors
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        figures = compare(name) if name in CASES else compare("brain_section", *real_section(name))
        if dg.is_root():
            print(name, *(f"  {key:26}{value:.4g}" for key, value in figures.items()), sep="\n", flush=True)
