"""Time polydg beside its peers, on 2 cores, and print the ratios of docs/performance.md. Run nothing else meanwhile."""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial, wraps
from itertools import product
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT, PEERS = HERE.parents[1], HERE / "peers"
PEER_PYTHON = ROOT / ".venv-peers/bin/python"
LAUNCHER = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
POLYDG = [sys.executable, "-m", "polydg_mpi"]
CONVERGED_ARRIVAL = 42.82  # ms at the far corner of the slab, as published; see docs/verification.md
BRAIN_TARGETS = {
    "wall": (0.05, "npoly=2000 degree=2 tolerance=0.003"),
    "free": (0.01, "npoly=2000 degree=2 tolerance=0.001"),
}


def output(*command, ranks=1):
    launcher = [LAUNCHER, "-n", ranks] if ranks > 1 else []
    result = subprocess.run(list(map(str, [*launcher, *command])), capture_output=True, text=True, check=False)
    if result.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{result.stderr}")
    return result.stdout


def measured(*command, ranks=1):
    return json.loads(output(*command, ranks=ranks).splitlines()[-1])


def ours(*arguments, ranks=2):
    return measured(sys.executable, HERE / "ours.py", *arguments, ranks=ranks)


def solid(*arguments, ranks=2):
    return measured(sys.executable, HERE / "solids.py", *arguments, ranks=ranks)


def side_by_side(repeats, **programs):
    """Each program's run of median time. They take turns, so that a change in the machine's speed hits all."""
    rounds = [{name: program() for name, program in programs.items()} for _ in range(repeats)]
    return {
        name: sorted((r[name] for r in rounds), key=lambda run: run["seconds"])[(repeats - 1) // 2] for name in programs
    }


def report(title, runs, *keys):
    print(title)
    for name, run in runs.items():
        ratio = run["seconds"] / next(iter(runs.values()))["seconds"]
        print(f"  {name:18}{run['seconds']:8.2f} s {ratio:6.2f} ×  ", *(f"{key} {run[key]:.4g}" for key in keys))


def box_case(folder, cells, *lines):
    output(*POLYDG, "mesh", "box", folder / f"{cells}.vtu", "--cells", cells, cells, cells)
    (case := folder / f"{cells}.input").write_text("\n".join([f"GRIDFILE {cells}.vtu", "EXACT exp(x*y*z)", *lines]))
    return case


def whole_run(case, ranks):
    """Reading and writing included."""
    output(*POLYDG, "run", case, ranks=ranks)
    found = json.loads((case.parent / "results/summary.json").read_text())
    memory = {"largest MB": max(found["peak_memory_mb"]), "all MB": sum(found["peak_memory_mb"])}
    return (
        found["seconds"] | memory | found.get("errors", {}) | found["solution"] | {"seconds": found["seconds"]["total"]}
    )


def cube(options):
    has_dolfinx = subprocess.run(["/usr/bin/python3", "-c", "import dolfinx"], capture_output=True, check=False)
    for p in (1, 2, 3):
        programs = {
            "polydg": lambda p=p: ours("poisson", 24, p),
            "NGSolve": lambda p=p: measured(PEER_PYTHON, PEERS / "ngsolve_poisson.py", 24, p),
        }
        if has_dolfinx.returncode == 0:
            programs["DOLFINx"] = lambda p=p: measured("/usr/bin/python3", PEERS / "dolfinx_poisson.py", 24, p, ranks=2)
        report(f"SIP on 82,944 tetrahedra, p = {p}", side_by_side(options.repeats, **programs), "iterations", "L2")


def needs_brain(section):
    @wraps(section)
    def guarded(options):
        if options.brain.exists():
            return section(options)
        print(f"The section {section.__name__} is left out: there is no {options.brain}")

    return guarded


@needs_brain
def accuracy(options):
    """Each program at its fastest setting that meets the error; and ours with no hint but the accuracy."""
    for name, (wanted, fixed) in BRAIN_TARGETS.items():
        runs = side_by_side(
            options.repeats,
            NGSolve=partial(measured, PEER_PYTHON, PEERS / "ngsolve_brain.py", name, "--mesh", options.brain),
            fixed=partial(ours, "brain", name, options.brain, *fixed.split(), "estimate=false"),
            ACCURACY=partial(ours, "brain", name, options.brain, f"accuracy={wanted}"),
        )
        report(f"The real brain's {name} problem to {wanted:.0%}; fixed is {fixed}", runs, "dofs", "error")
        print("  ACCURACY:", *(f"{key} {value:.3g}" for key, value in runs["ACCURACY"].items()))


@needs_brain
def estimate(options):
    print("Seconds of assembly and solve, and of the estimate, on the real brain")
    for name, npoly, degree, count in product(BRAIN_TARGETS, (2000, 10000), (2, 3), (1, 2)):
        run = ours("brain", name, options.brain, f"npoly={npoly}", f"degree={degree}", ranks=count)
        print(f"  {name}, {npoly:5} elements, p = {degree}, {count} ranks:", end=" ")
        print(f"{run['assemble'] + run['solve']:5.2f} {run['estimate']:5.2f}", end="  ")
        print(f"error {run['error']:.2%}, estimated {run['estimated']:.2%}")


@needs_brain
def assembly(options):
    found = ours("assembly", options.brain, ranks=1)
    for what, suffix in (("whole matrix", ""), ("volume terms and bases", " volume")):
        fast, plain = found["fast" + suffix], found["plain" + suffix]
        print(f"2000 polyhedra, p = 3, {what}: {fast:.3f} s, by plain quadrature {plain:.3f} s, {plain / fast:.1f} ×")
    rate = found["face flops"] / found["fast"]
    print(f"  by its face products alone, {rate / 1e9:.1f} Gflop/s: {rate / found['gemm rate']:.0%} of DGEMM's rate")


def scaling(options):
    large, small = (
        box_case(options.folder, n, f"NPOLY {k}", "DEGREE 3", "TOL 1e-8") for n, k in ((55, 16000), (26, 1690))
    )
    whole_run(small, 2)
    runs = side_by_side(
        options.repeats,
        **{
            "2 ranks": lambda: whole_run(large, 2),
            "1 rank": lambda: whole_run(large, 1),
            "a tenth, 2 ranks": lambda: whole_run(small, 2),
        },
    )
    phases = "read", "agglomerate", "distribute", "assemble", "solve", "estimate", "errors", "write"
    report("998,250 tetrahedra in 16,000 polyhedra, p = 3", runs, "largest MB", *phases)
    print("  polydg check, 1 rank:", *re.findall(r"memory.*", output(*POLYDG, "check", large)))


def images(options):
    """The segmented brain from file to file, beside the million tetrahedra of `scaling`."""
    if not (folder := options.brain.parents[1] / "images").exists():
        return print(f"The section images is left out: there is no {folder}")

    def brain_case(size, *lines):
        case = options.folder / f"{size}{len(lines)}.input"
        case.write_text("\n".join([f'GRIDFILE "{folder}/mni152_{size}.nii.gz"', "SOURCE 1", "DIRI all 0", *lines]))
        return case

    cases = {
        "tetrahedra": box_case(options.folder, 55, "NPOLY 16000", "DEGREE 3", "TOL 1e-8"),
        "1 mm": brain_case("1mm", "NPOLY 10000", "DEGREE 2"),
        "2 mm": brain_case("2mm", "NPOLY 10000", "DEGREE 2"),
        "2 mm, ACCURACY": brain_case("2mm", "ACCURACY 0.05"),
    }
    whole_run(cases["2 mm, ACCURACY"], 2)
    whole_run(box_case(options.folder, 26, "NPOLY 1690", "DEGREE 3"), 2)
    runs = side_by_side(options.repeats, **{name: partial(whole_run, case, 2) for name, case in cases.items()})
    phases = "read", "agglomerate", "distribute", "assemble", "solve", "estimate", "write"
    return report("The brain's images in 10,000 polyhedra, p = 2", runs, "largest MB", "all MB", "integral", *phases)


def iterations(_):
    print("Iterations to 1e-8 at p = 1, 2, 3, 4")
    for name, counts in ours("iterations").items():
        print(f"  {name:34}", *counts)


def dubeat(options):
    case = box_case(options.folder, 64, "EXACT exp(x + y + z)")
    report(
        "1,572,864 tetrahedra, p = 1",
        {"polydg": whole_run(case, 2)},
        "all MB",
        "L2",
        "assemble",
        "solve",
        "estimate",
        "write",
    )


def startup(options):
    def timed(*command):
        start = time.perf_counter()
        output(*command)
        return {"seconds": time.perf_counter() - start}

    programs = {
        "import PETSc": lambda: timed(sys.executable, "-c", "from petsc4py import PETSc"),
        "polydg run": lambda: timed(*POLYDG, "run", ROOT / "inputs/cube/cube.input", "--out", options.folder / "tiny"),
    }
    report("A tiny case", side_by_side(2 * options.repeats + 1, **programs))


def bandwidth(_):
    found = ours("bandwidth", ranks=1)
    print(f"One core reads {found['dot'] / 1e9:.0f} GB/s in a dot product. The operator reaches")
    print(*(f"  {name}: {rate / found['dot']:.0%}" for name, rate in found.items() if name != "dot"))


def ranks(_):
    print("105,456 tetrahedra in 4000 polyhedra, p = 3, on more ranks than cores")
    for count in (2, 8, 16):
        run = ours("poisson", 26, 3, 4000, ranks=count)
        print(f"  {count:2} ranks: {run['iterations']} iterations, L2 {run['L2']:.4e},", end=" ")
        print(f"largest share {max(run['elements']) * count / 4000:.2f} × the mean,", end=" ")
        print(f"{sum(run['ghosts']) / 4000:.2f} ghosts per element, up to {max(run['neighbours'])} neighbours")


def slab(_):
    """finitewave's error falls like h², and its cost grows like h⁻⁵, since its step is explicit."""
    peer = measured(PEER_PYTHON, PEERS / "finitewave_slab.py", 0.25, 0.025, "--across", 0.0925)
    runs = {
        "ACCURACY 0.05": ours("slab", 0.05),
        "on 1 rank": ours("slab", 0.05, ranks=1),
        "finitewave": peer | {"P8": peer["activation"]["P8"]},
    }
    runs = {name: run | {"error %": 100 * (run["P8"] / CONVERGED_ARRIVAL - 1)} for name, run in runs.items()}
    finer = (runs["finitewave"]["error %"] / 5) ** 0.5
    runs["  extrapolated"] = {"seconds": peer["seconds"] * finer**5, "dofs": peer["dofs"] * finer**3, "error %": 5}
    runs["  extrapolated"]["P8"] = 1.05 * CONVERGED_ARRIVAL
    report("The Niederer slab", runs, "dofs", "P8", "error %")
    print(f"  finitewave takes {peer['ns_per_update']:.0f} ns per cell update")
    print(output(sys.executable, HERE / "cells.py"), end="")


def adaptivity(options):
    """Each side's solver is the faster one in a trial of 100 steps."""
    sides = {"degree 5": "DEGREE 5", "ADAPT 5": "ADAPT 5"}
    for count in (1, 2):
        programs = {}
        for name, line in sides.items():
            trials = {
                solver: ours("front", line, f"SOLVER {solver}", "STOPTIME 0.1", ranks=count)["seconds"]
                for solver in ("iterative", "direct")
            }
            print(f"Trials of {name}:", *(f"{solver} {seconds:.2f} s" for solver, seconds in trials.items()))
            programs[name] = partial(ours, "front", line, f"SOLVER {min(trials, key=trials.get)}", ranks=count)
        keys = "dofs", "L2", "energy", "iterations", "solve", "adapt", "imbalance_mean", "repartitions"
        report(
            f"The single front, on {count} rank{'s' * (count > 1)}", side_by_side(options.repeats, **programs), *keys
        )


@needs_brain
def sag(options):
    fixed = "npoly=5000 degree=1 tolerance=0.003"
    runs = side_by_side(
        options.repeats,
        NGSolve=partial(measured, PEER_PYTHON, PEERS / "ngsolve_sag.py", "--mesh", options.brain),
        fixed=partial(solid, "sag", options.brain, *fixed.split(), "estimate=false"),
        ACCURACY=partial(solid, "sag", options.brain, "accuracy=0.05"),
    )
    report(f"The real brain under its weight, to 5%; fixed is {fixed}", runs, "dofs", "error")
    print("  ACCURACY:", *(f"{key} {value:.3g}" for key, value in runs["ACCURACY"].items()))


def layers(options):
    peer = partial(measured, PEER_PYTHON, PEERS / "ngsolve_layers.py")
    programs = {
        "NGSolve, spectral": partial(peer, "spectral"),
        "NGSolve, lumped": partial(peer, "lumped"),
        "polydg": partial(solid, "layers", 10, 3, 4, "degree=3", "estimate=false"),
    }
    report("A wave in a layered block, to 2%", side_by_side(options.repeats, **programs), "dofs", "error")
    print("An explicit step at p = 3, on one core")
    for (name, shaken), across in product((("regular", 0), ("distorted", 0.2)), (8, 16, 24)):
        run = solid("step", across, shaken, ranks=1)
        each = 1e6 * run["seconds"] / run["elements"]
        print(f"  {run['elements']:5} {name} hexahedra: {each:.1f} µs for each, {run['MB']} MB in all")


def stiffness(_):
    print("Iterations of elasticity to 1e-8 at p = 2, for ν = 0.3, 0.49 and 0.4999")
    for count, found in solid("iterations").items():
        print(f"  {count:>5} polyhedra:", *found)


SECTIONS = {
    f.__name__: f
    for f in (startup, accuracy, estimate, cube, assembly, scaling, iterations, dubeat, bandwidth, ranks, slab)
} | {f.__name__: f for f in (sag, layers, stiffness, images, adaptivity)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (all)")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--brain", type=Path, default=ROOT.parent / "shared/meshes/brain_gm_wm.vtu")
    options = parser.parse_args()
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"there is no section {min(unknown)}")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder:
        options.folder = Path(folder)
        for section in options.sections or SECTIONS:
            SECTIONS[section](options)
