"""The rough sizes of a beat, by which observers judge u in any model's units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.membranes import Membrane

_STEPS = 250  # suggested ones in a `Scales.delay`: 5 ms with ten Tusscher's cells
_QUIET = 0.005  # of a beat's height in that time: 0.12 mV/ms


class Scales(NamedTuple):
    """(element,) arrays, which are NaN where there are no cells.

    Attributes:
        rest: the cell model's initial potential.
        height: about that of its upstroke; NaN also if nothing tells it.
        quiet: the slope in time up to which u is at rest.
        delay: a time within which an upstroke is over, for the slowest model.
    """

    rest: Floats
    height: Floats
    quiet: Floats
    delay: float


def height_of(cell: CellModel, threshold: float) -> float:
    """A model's own threshold lies halfway up, unless it is the 0 of a potential in volts, which a beat just passes."""
    rest = cell.initial_potential
    if cell.spike_threshold > rest:
        return (cell.spike_threshold - rest) * (2.0 if cell.spike_threshold else 1.4)
    return 2 * (threshold - rest) if threshold > rest else np.nan


def scales_of(simulation: Simulation, membranes: Mapping[int, Membrane], threshold: float) -> Scales:
    """`threshold` is that of activation times."""
    bare = dict.fromkeys(simulation.part.facts.materials, np.nan)
    rest = simulation.per_element(bare | {tag: m.cell.initial_potential for tag, m in membranes.items()})
    height = simulation.per_element(bare | {tag: height_of(m.cell, threshold) for tag, m in membranes.items()})
    delay = _STEPS * max(membrane.cell.suggested_timestep for membrane in membranes.values())
    return Scales(rest, height, _QUIET * height / delay, delay)
