"""The steps that keep Crank–Nicolson from ringing.

Its factor for a mode that decays at the rate λ is 2B − 1, with B = 1/(1 + λΔt/2). That tends to −1, so rough data
leave an oscillation which hardly decays. As in Rannacher (Numer. Math. 43, 1984), a few steps after each such event
are made of backward Euler's half steps B, which have the same matrix. Here they are combined as 2B³ − B⁴, which is of
second order, A-stable, and falls monotonically to 0.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.semidiscrete import Semidiscrete
from polydg_mpi.expressions.calculus import time_switches
from polydg_mpi.expressions.tree import AXES
from polydg_mpi.terms.load_in_time import Step, switch_states

_RINGING = 0.25  # a third difference of this share of the first is no longer smooth in time
_NOISE = 1e-9  # of the solution: smaller differences may be the solver's


class Damper:
    """For steps of this length. Levels are (component, element, mode). All methods are collective."""

    def __init__(self, equations: Semidiscrete, length: float) -> None:
        self.equations, self.length, self._simulation = equations, length, equations.simulation
        transports = self._simulation.model.transports.values()
        self._switches = time_switches([e for field in self._simulation.model.data for e in field.expressions], AXES)
        self._flows = not all(transport.velocity.is_zero for transport in transports)

    def is_due(self, steps: int, end: float) -> bool:
        """Whether the step that follows this many and ends then is damped in any case.

        The first two are, unless they would damp the waves of a flow; and the three from each switch of the data on.
        """
        if steps < 2 and not self._flows:
            return True
        if not self._switches:
            return False
        times = end - self.length * np.linspace(0, 3, 25)
        states = switch_states(self._switches, times, self._simulation.part.facts.places)
        return bool((states != states[:, :1]).any())

    def rings(self, x: Floats, guess: Floats, levels: list[Floats], end: float) -> bool:
        """Whether the new level x is far from the `guess` by the last levels, in modes that decay within a step."""
        equations, comm = self.equations, self._simulation.comm
        parts = x - guess, x - levels[0], levels[0] - levels[:2][-1], x
        third, first, before, size = np.sqrt(comm.sum(np.array([np.einsum("cei,cei->c", v, v) for v in parts])))
        rough = third > np.maximum(_RINGING * np.maximum(first, before), _NOISE * size)
        if not rough[equations.timed].any():
            return False
        excess = self.length * equations.linear(parts[0], end) - equations.mass[:, :, None] * parts[0]
        return bool((rough & (comm.sum(np.einsum("cei,cei->c", parts[0], excess)) > 0))[equations.timed].any())

    def step(self, level: Floats, now: float, end: float, shift: Floats) -> Floats:
        """The next level, where `shift` is the mass over half a step. The load is taken as linear in time."""
        equations = self.equations
        equations.freeze(level)
        first, last = (equations.load(Step(now, end, self.length, (1.0, -1.0), theta, not theta)) for theta in (0, 1))
        if equations.constraints:  # a step takes their loads at its end
            first[equations.constraints] = equations.load(now)[equations.constraints]
        supplies = first[:, :, :1].copy(), last[:, :, :1]
        if equations.varies_in_time:
            first[equations.timed] += (equations.apply(level, end) - equations.apply(level, now))[equations.timed]
        stages = [level]
        for halves in (0.5, 1.0, 1.5, 2.0):
            known, supply = first + halves * (last - first), supplies[0] + halves * (supplies[1] - supplies[0])
            stages = [stages[-1], equations.implicit(known, stages[-1], (now, end), shift, supply)]
        equations.settle(x := 2 * stages[0] - stages[1], end)
        return x
