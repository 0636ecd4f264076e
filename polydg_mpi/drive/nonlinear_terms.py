"""All terms of a simulation that depend on the unknowns, N(x, t), and their Jacobian. All is collective."""

from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.solvers.systems import Coupling
from polydg_mpi.terms.nonlinear_diffusion import NonlinearDiffusion
from polydg_mpi.terms.nonlinear_source import NonlinearSource
from polydg_mpi.terms.state import State


class Jacobian(NamedTuple):
    """∂N/∂x, as the `blocks` and `corrections` of a `System`."""

    blocks: dict[tuple[int, int], Floats]
    corrections: list[Coupling]


class NonlinearTerms:
    """`drift` is the largest relative change, in any element, from the frozen diffusion to that of the last x."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.drift, space = simulation, 0.0, simulation.space
        self._row = {name: row for row, name in enumerate(simulation.model.components)}
        self._sources: list[tuple[int, NonlinearSource]] = []
        self._diffusions: list[NonlinearDiffusion] = []
        transports = simulation.model.transports
        self._points = simulation.nonlinear_points if any(t.nonlinear for t in transports.values()) else None
        for name, transport in transports.items():
            sources = [NonlinearSource(space, transport.nonlinear, self._points)] if transport.nonlinear else []
            sources += [NonlinearSource(space, c.nonlinear, condition=c) for c in transport.conditions if c.nonlinear]
            self._sources += [(self._row[name], source) for source in sources]
            self._diffusions += [NonlinearDiffusion(transport.diffusion, name)] * bool(transport.diffusion.unknowns)
        self.is_quasilinear = bool(self._diffusions)

    def freeze(self, x: Floats) -> None:
        """Assemble from now on with the diffusion of x."""
        state = self._state(x) if self._diffusions else None
        for term in self._diffusions:
            assert state is not None
            self.simulation.operators[term.name].freeze(state)

    def add_to(self, out: Floats, x: Floats, time: float) -> None:
        """Add N(x, t) to the (component, element, mode) `out`. Data that x makes invalid raise an InputError."""
        simulation, state, self.drift = self.simulation, self._state(x), 0.0
        with simulation.comm.together():
            for row, source in self._sources:
                out[row] -= source.moments(state, time)
        for term in self._diffusions:
            operator = simulation.operators[term.name]
            load, form = operator.frozen_load(time), operator.form(time)
            with simulation.comm.together():
                moments, traces = term.moments(form, state)
            out[self._row[term.name]] += moments - load
            change, size = traces / simulation.part.element_volumes
            # Where there is all but no diffusion, a change hardly matters.
            size = size + 1e-4 * simulation.comm.max(size.max(initial=0.0)) + 1e-300
            self.drift = max(self.drift, float(simulation.comm.max((change / size).max(initial=0.0))))
        out *= simulation.space.in_use

    def jacobian(self, x: Floats, time: float) -> Jacobian:
        """∂N/∂x at x."""
        simulation, state, found = self.simulation, self._state(x), Jacobian({}, [])
        forms, in_use = (
            [simulation.operators[term.name].form(time) for term in self._diffusions],
            simulation.space.in_use,
        )
        with simulation.comm.together():
            for row, source in self._sources:
                for name, blocks in source.derivatives(state, time).items():
                    blocks *= -1.0 * in_use[:, :, None]
                    key = row, self._row[name]
                    found.blocks[key] = found.blocks[key] + blocks if key in found.blocks else blocks
            for term, form in zip(self._diffusions, forms):
                for name, matrix in term.derivatives(form, state).items():
                    found.corrections.append(Coupling(matrix, {self._row[term.name]: 1.0}, {self._row[name]: 1.0}))
        return found

    def _state(self, x: Floats) -> State:
        return State(self.simulation.space, list(self._row), x, self.is_quasilinear, self._points)


def mean_slopes(blocks: dict[tuple[int, int], Floats], shape: tuple[int, ...]) -> Floats:
    """(i, j, element) the mean of ∂f_i/∂u_j, from a Jacobian's blocks."""
    slopes = np.zeros(shape)
    for (row, column), values in blocks.items():
        slopes[row, column] = -values[:, 0, 0]
    return slopes
