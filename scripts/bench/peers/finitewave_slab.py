"""finitewave on the slab of Niederer et al. (2011), with the ten Tusscher–Panfilov (2006) epicardial cell.

    .venv-peers/bin/python scripts/bench/peers/finitewave_slab.py DX DT [--across DY] [--stoptime T] [--threads 2]

Prints one JSON line. The run ends once all nine points are activated; compilation is left out of `seconds`.
The fibres lie along x, so finitewave's 7-point stencil serves, with weights scaled along each axis. It is cheaper than
its 19-point one, has nodes on the corners, and allows a finer grid across the fibres, where the front is thinner.
"""

import argparse
import json
import time
from importlib.metadata import version

import finitewave as fw
import numba
import numpy as np
from finitewave.cpuwave.stencil.sten3D.isotropic_stencil_3d import IsotropicStencil3D

LENGTHS = np.array([20.0, 7.0, 3.0])  # mm
DIFFUSIVITIES = np.array([0.133418, 0.017606, 0.017606]) / 1.4  # mm²/ms
STIMULUS, STIMULUS_WIDTH, STIMULUS_END = 50 / 1.4, 1.5, 2.0  # mV/ms, mm, ms
PROBES = np.array([(x, y, z) for z in (0, 1) for x in (0, 1) for y in (0, 1)] + [(0.5, 0.5, 0.5)])  # of the lengths
GATES = {"m": 0.00172, "h": 0.7444, "j": 0.7045, "xr1": 0.00621, "xr2": 0.4712, "xs": 0.0095, "r": 2.42e-8}
GATES |= {"s": 0.999998, "d": 3.373e-5, "f": 0.7888, "f2": 0.9755, "fcass": 0.9953, "rr": 0.9073}
INITIAL = GATES | {"u": -85.23, "cai": 1.26e-4, "casr": 3.64, "cass": 3.6e-4, "nai": 8.604, "ki": 136.89}


class AxisStencil(IsotropicStencil3D):
    """The 7-point stencil with (axis,) spacings."""

    def __init__(self, spacings):
        super().__init__()
        self.rates = DIFFUSIVITIES / spacings**2

    def compute_half_step_diffusion(self, mesh, conductivity, num_axes=3):
        return super().compute_half_step_diffusion(mesh, conductivity, num_axes) * self.rates[:, None, None, None]


class CornerStimulus(fw.StimCurrent):
    """Gives each node its share of the stimulated cube, so that the charge is right on any grid."""

    def __init__(self, spacings):
        super().__init__(0, STIMULUS, STIMULUS_END)
        x, y, z = (np.clip(width + 0.5 - np.arange(int(width) + 2), 0, 1) for width in STIMULUS_WIDTH / spacings)
        self.shares = np.einsum("i,j,k", x, y, z)

    def stimulate(self, model):
        corner = tuple(slice(1, 1 + size) for size in self.shares.shape)
        model.u[corner] += np.clip(STIMULUS_END - model.t, 0, model.dt) * STIMULUS * self.shares


class Slab(fw.TenTusscherPanfilov2006):
    """The model on a grid of (axis,) even numbers of intervals. It notes when each probe passes 0 mV."""

    def __init__(self, intervals, timestep):
        super().__init__()
        self.dt, self.dr, self.D_model, self.prog_bar = timestep, 1.0, 1.0, False
        self.npfloat = "float64"  # float32 meets the 0/0 of the calcium current at 15 mV
        self.cardiac_tissue = fw.CardiacTissue(tuple(intervals + 3))  # the outermost nodes are not tissue
        self.stencil = AxisStencil(LENGTHS / intervals)
        self.stim_sequence = fw.StimSequence()
        self.stim_sequence.add_stim(CornerStimulus(LENGTHS / intervals))
        for name, value in INITIAL.items():
            setattr(self, f"init_{name}", value)
        self.probes = tuple(1 + (PROBES * intervals).astype(int).T)
        self.activation = np.full(len(PROBES), np.nan)
        self.before = np.full(len(PROBES), INITIAL["u"])

    def check_termination(self):
        now = self.u[self.probes]
        new = np.isnan(self.activation) & (now >= 0)
        self.activation[new] = self.t - self.dt * now[new] / (now - self.before)[new]
        self.before = now
        return not np.isnan(self.activation).any()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dx", type=float, help="spacing along the fibres, in mm")
    parser.add_argument("dt", type=float, help="time step, in ms")
    parser.add_argument("--across", type=float, help="spacing across the fibres (dx)")
    parser.add_argument("--stoptime", type=float, default=200.0)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    wanted = np.array([arguments.dx, *[arguments.across or arguments.dx] * 2])
    if not (wanted > 0).all() or wanted.max() > STIMULUS_WIDTH:
        parser.error(f"spacings must lie above 0 and up to {STIMULUS_WIDTH} mm")
    intervals = 2 * np.round(LENGTHS / wanted / 2).astype(int)
    limit = 0.5 / np.sum(DIFFUSIVITIES * (intervals / LENGTHS) ** 2)
    if not 0 < arguments.dt < limit:
        parser.error(f"on this grid dt must lie between 0 and {limit:.3g} ms, or the explicit scheme is unstable")

    threads = min(arguments.threads, numba.config.NUMBA_NUM_THREADS)
    model = Slab(intervals, arguments.dt)
    model.t_max = arguments.dt
    model.run(num_of_threads=threads)  # the first step compiles
    model.t_max, start = arguments.stoptime, time.perf_counter()
    model.run(initialize=False, num_of_threads=threads)
    seconds, nodes = time.perf_counter() - start, int(np.prod(intervals + 1))
    result = {
        "peer": "finitewave",
        "version": version("finitewave"),
        "spacing": (LENGTHS / intervals).tolist(),
        "dt": arguments.dt,
        "dofs": nodes,
        "steps": model.step,
        "final": model.t,
        "seconds": seconds,
        "ns_per_update": 1e9 * seconds * threads / (nodes * max(model.step - 1, 1)),
        "activation": {f"P{k}": None if np.isnan(t) else t for k, t in enumerate(model.activation.tolist(), 1)},
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
