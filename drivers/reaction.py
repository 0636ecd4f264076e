"""Nonlinear reaction and automatic steps against exact solutions: a travelling wave, and a pulse that decays."""

import numpy as np
from scipy.optimize import brentq

import polydg_mpi as dg

WAVE, SPEED = "(1 + exp(x/sqrt(6) - 5*t/6))^-2", 5 / np.sqrt(6)
WIDTH, PEAK, STOP, DECAY = 0.01, 0.33, 20.0, 0.2


def wave(degree):
    """The relative error in the speed of Ablowitz and Zeppetella's wave, on 60 polygons."""
    ends = {5: dg.Dirichlet(WAVE), 7: dg.Dirichlet(WAVE), "all": dg.Neumann(0)}
    problem = dg.Heat(source="u*(1 - u)", initial=WAVE, boundary=ends)
    u = dg.solve(problem, dg.voronoi(60, [-10, 0], [20, 1]), degree=degree, time=dg.Time("auto", 5), estimate=False)
    return brentq(lambda x: u([x, 0.5]) - 0.25, 5, 15) / 5 / SPEED - 1


def pulse(step, output=None):
    """The steps and the relative error, for a pulse in the lowest mode of a square."""
    mode, height = (
        "sin(pi*x) * sin(pi*y)",
        WIDTH * np.sqrt(np.pi) * np.exp((DECAY * WIDTH / 2) ** 2 - DECAY * (STOP - PEAK)),
    )
    source, sides = f"exp(-((t - {PEAK})/{WIDTH})^2) * {mode}", {"all": dg.Dirichlet(0)}
    problem = dg.Heat(
        diffusion=DECAY / (2 * np.pi**2), source=source, initial=0, exact=f"{height} * {mode}", boundary=sides
    )
    u = dg.solve(problem, dg.voronoi(16), degree=6, time=dg.Time(step, STOP), output=output, estimate=False)
    return u.summary["time"], u.errors["L2"] / (height / 2)


if __name__ == "__main__":
    lines = [f"wave, p = {degree}: the speed is off by {wave(degree):.1e}" for degree in (1, 2, 3)]
    for name, output in (("no frames", None), ("20 frames", "results/pulse")):
        steps, error = pulse("auto", output)
        lines.append(f"pulse, {name}: {steps['steps']} steps and {steps['rejected']} rejected, error {error:.1e}")
    lines += [f"pulse, {count} equal steps: error {pulse(STOP / count)[1]:.1e}" for count in (500, 1000, 1500, 2000)]
    if dg.is_root():
        print(*lines, sep="\n")
