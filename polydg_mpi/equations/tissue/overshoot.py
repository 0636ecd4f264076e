"""The notice that u has left the range of its cells, as it does around a front that the elements do not resolve."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.observers.observer import Observer
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.equations.tissue.capture import Capture
from polydg_mpi.equations.tissue.cells.single_cell import simulate
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.scales import Scales
from polydg_mpi.errors import SolverError
from polydg_mpi.space.lattice import Lattice

_MARGIN = 0.5  # of a beat's height, below its rest and above its peak
_EVERY = 5  # steps
_BEAT = 10_000  # suggested steps, in which a single cell passes its extremes
_OPENING = "The front is not resolved"


class Overshoot(Observer):
    """Looks at the lattice's points, except while the initial values or a pulse may force u out. All is collective."""

    def __init__(self, lattice: Lattice, membranes: Mapping[int, Membrane], scales: Scales, capture: Capture) -> None:
        self._lattice, self._membranes, self._scales, self._capture = lattice, membranes, scales, capture
        self._range = np.array([scales.rest, scales.rest + scales.height])
        self._reach, self._is_measured = lattice.largest_swings(), False

    def observe(self, integrator: Integrator) -> None:
        simulation, time, u = integrator.simulation, integrator.time, integrator.levels[0][0]
        if integrator.count % _EVERY or time < integrator.span.start + self._scales.delay / 5:
            return
        if self._capture.is_driven(time) or any(text.startswith(_OPENING) for text in simulation.monitor.notices):
            return
        if not simulation.comm.any(self._worst(u)[0] > _MARGIN):
            return
        if not self._is_measured:
            self._measure(integrator)
        excess, *details = max(simulation.comm.allgather(self._worst(u)))
        if excess > _MARGIN:
            value, low, high, *place = details
            simulation.monitor.notice(
                f"{_OPENING}: at t = {time:.6g}, u is {value:.4g} at [{', '.join(f'{x:.4g}' for x in place)}], and the "
                f"cells keep it between about {low:.3g} and {high:.3g}. Unless an applied current drives it there, "
                "speeds and times are wrong too. Use smaller elements, a higher degree or a shorter step"
            )

    def _worst(self, u: Floats) -> list[float]:
        """How far u is beyond its range, as a share of that, if by the margin; then u, the range and the place."""
        lattice, space, (low, high) = self._lattice, self._lattice.space, self._range
        swings = np.sqrt(np.einsum("ei,ei->e", u[:, 1:], u[:, 1:])) * self._reach
        farthest = np.abs(u[:, 0] / space.root_volumes - (low + high) / 2) + swings / space.root_volumes
        if not len(elements := np.flatnonzero(farthest > (0.5 + _MARGIN) * (high - low))):
            return [0.0]
        values = lattice.sample(space.series(u, elements)[:, None], elements)[0]
        low, high = np.repeat(self._range[:, elements], np.diff(lattice.starts)[elements], axis=1)
        worst = np.argmax(excess := np.maximum(low - values, values - high) / (high - low))
        place = lattice.points[:, lattice.rows(elements)[worst]]
        return np.array([excess[worst], values[worst], low[worst], high[worst], *place]).tolist()

    def _measure(self, integrator: Integrator) -> None:
        """Widen the rough range to that of a single cell's beat, which a model of any units may have."""
        self._is_measured, part = True, integrator.simulation.part
        for membrane in dict.fromkeys(self._membranes.values()):
            own = np.isin(part.element_materials, [tag for tag, m in self._membranes.items() if m == membrane])
            if own.any() and np.isfinite(height := self._scales.height[own][0]):
                cell, step = membrane.cell, membrane.cell.suggested_timestep
                with suppress(SolverError), np.errstate(all="ignore"):  # then the rough range serves
                    u = simulate(cell, _BEAT * step, step, None, cell.initial_potential + height / 2, None, membrane.cm)
                    self._range[0, own] = np.minimum(self._range[0, own], u.potential.min())
                    self._range[1, own] = np.maximum(self._range[1, own], u.potential.max())
