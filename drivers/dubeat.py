"""DUBeat's studies: errors against the degree in three bases, and the FitzHugh–Nagumo wave."""

from pathlib import Path

import polydg_mpi as dg

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    problem = dg.Diffusion(exact="exp(x + y + z)")
    for basis in ("dubiner", "lagrange", "legendre"):
        runs = [
            dg.solve(problem, ROOT / "meshes/dubeat_cube.mesh", degree=p, penalty=20, basis=basis, estimate=False)
            for p in range(1, 7)
        ]
        if dg.is_root():
            print(f"{basis:9} L2 at p = 1 to 6:", *(f"{run.errors['L2']:.4g}" for run in runs))
    wave = dg.run(ROOT / "inputs/heart/dubeat_wave.input").summary
    if dg.is_root():
        print(f"wave: the corner activates at {wave['probes']['corner']['activation']:.4f} s;", end=" ")
        print(f"u ends between {wave['solution']['min']:.3f} and {wave['solution']['max']:.3f}")
