"""`estimate.velocity` beside the true error of a plane wave's speed, over elements, degrees, steps and two cell models.

    python drivers/wave_speed.py

The true speeds are the cubic model's formula, and 1.679 √σ for ten Tusscher's, which is from an independent cable.
"""

import warnings

import numpy as np

import polydg_mpi as dg

ALONG, ACROSS = 0.133418, 0.017606
CUBIC = dg.cell_model("cubic")


def true_speed(cell, sigma):
    if cell == "ten-tusscher":
        return 1.679 * np.sqrt(sigma)
    a, rest, threshold, peak = (CUBIC.parameters[name] for name in ("a", "rest", "thres", "depol"))
    return np.sqrt(a * sigma / (2 * 140 * 0.01**2)) * (rest + peak - 2 * threshold)


def errors(cell, shape, size, degree, step, angle, method="auto", scheme="auto"):
    """The true error and its estimate, along a strip whose fibres lie at this angle to it."""
    cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    speed = true_speed(cell, 1 / (cosine**2 / ALONG + sine**2 / ACROSS))
    length, width = max(18 * size, 14 * speed), 4 * size
    if shape == "polygons":
        mesh = dg.voronoi(round(length * width / size**2), upper=[length, width])
    else:
        mesh = dg.box([round(length / size), 4], upper=[length, width], keep_cells=shape == "squares")
    places = np.linspace(0.4, 0.8, 5) * length
    probes = {f"p{i}_{j}": [x, width * (j + 0.4) / 4] for i, x in enumerate(places) for j in range(4)}
    source = f"60 * (x < {max(2 * size, 1.5 * speed)}) * (t < 2)"
    problem = dg.Monodomain(cell=cell, diffusion=[ALONG, ACROSS], fibres=[cosine, sine], source=source)
    time = dg.Time(step, np.ceil(1.15 * length / speed * (2 if size >= 1 else 1)), scheme=scheme)
    output = dg.Output(probes=probes, activation=-25)
    found = dg.solve(problem, mesh, degree=degree, method=method, solver="direct", time=time, output=output).summary
    times = np.reshape([probe["activation"] or np.nan for probe in found["probes"].values()], (5, 4)).mean(axis=1)
    slowness = np.polyfit(places, times, 1)[0] if np.isfinite(times).all() else np.nan
    return 1 / (slowness * speed) - 1, found["estimate"]["velocity"]


CASES = [
    *(("polygons", size, degree, 0.04, 90) for size in (1, 0.5, 0.25) for degree in (2, 3, 4)),
    *(("polygons", size, degree, 0.04, 0) for size in (1, 0.5) for degree in (1, 2, 3)),
    *(("polygons", size, 3, 0.04, 90, "SIP") for size in (1, 0.5, 0.25)),
    *((shape, 0.5, degree, 0.04, angle) for shape in ("squares", "triangles") for degree, angle in ((2, 90), (3, 45))),
    *(("polygons", 0.4, 3, step, 0, "auto", scheme) for step, scheme in ((0.1, "cn"), (0.05, "godunov"))),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for cell in ("ten-tusscher", "cubic"):
        for case in CASES:
            true, estimate = errors(cell, *case)
            is_close = 0.5 <= estimate / true <= 2 or abs(estimate - true) <= 0.02
            words = " ".join(map(str, (cell, *case)))
            print(f"{words:50} true {true:+7.1%}  estimate {estimate:+7.1%}{'' if is_close else '  off'}", flush=True)
