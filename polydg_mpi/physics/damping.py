"""The steps that keep Crank–Nicolson from ringing in the heat equation.

Its factor for a mode that decays at the rate λ is 2B − 1, with B = 1/(1 + λΔt/2). That tends to −1, so rough data
leave an oscillation which hardly decays. As in Rannacher (Numer. Math. 43, 1984), a few steps after each such event
are made of backward Euler's half steps B, which have the same matrix. Here they are combined as 2B³ − B⁴, which is of
second order, A-stable, and falls monotonically to 0.
"""

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.calculus import time_switches
from polydg_mpi.expressions.tree import AXES
from polydg_mpi.operators.terms import Step, switch_states
from polydg_mpi.physics.evolution import Evolution, norm

_RINGING = 0.25  # a third difference of this share of the first is no longer smooth in time
_NOISE = 1e-9  # of the solution: smaller differences may be the solver's


class Damper:
    """For steps of this length. Levels are (field, element, mode). All methods are collective."""

    def __init__(self, evolution: Evolution, length: float) -> None:
        self.evolution, self.length, self._simulation = evolution, length, evolution.simulation
        formulas = [formula for field in evolution.operators[0].equation.fields for formula in field.expressions]
        self._switches = time_switches(formulas, AXES)

    def is_due(self, steps: int, end: float) -> bool:
        """Whether the step that follows this many and ends then is damped in any case.

        The first two are, unless they would damp the waves of a flow; and the three from each switch of the data on.
        """
        if steps < 2 and self.evolution.operators[0].equation.velocity.is_zero:
            return True
        if not self._switches:
            return False
        times = end - self.length * np.linspace(0, 3, 25)
        states = switch_states(self._switches, times, self._simulation.part.facts.places)
        return bool((states != states[:, :1]).any())

    def rings(self, x: Floats, guess: Floats, levels: list[Floats], end: float) -> bool:
        """Whether the new level x is far from the `guess` by the last levels, in modes that decay within a step."""
        parts = x - guess, x - levels[0], levels[0] - levels[:2][-1], x
        third, first, before, size = np.sqrt(self._simulation.comm.sum(np.array([np.vdot(v, v) for v in parts])))
        if third <= max(_RINGING * max(first, before), _NOISE * size):
            return False
        return bool(
            self.length * self._simulation.comm.sum(np.vdot(parts[0], self.evolution.apply(parts[0], end))) > third**2
        )

    def step(self, level: Floats, now: float, end: float, shift: Floats) -> Floats:
        """The next level, where `shift` is the (element,) mass over half a step. The load is linear in time."""
        evolution = self.evolution
        first, last = (evolution.load(Step(now, end, self.length, (1.0, -1.0), theta, not theta)) for theta in (0, 1))
        supplies = first[0, :, :1].copy(), last[0, :, :1]
        if evolution.varies_in_time:
            first += evolution.apply(level, end) - evolution.apply(level, now)
        stages = [level]
        for halves in (0.5, 1.0, 1.5, 2.0):
            residual = first + halves * (last - first) - evolution.apply(stages[-1], end)
            change = evolution.solve(residual, end, (shift, shift), None, norm(self._simulation, stages[-1]))
            evolution.conserve(change[0], shift, supplies[0] + halves * (supplies[1] - supplies[0]), now, end)
            stages = [stages[-1], stages[-1] + change]
        return 2 * stages[0] - stages[1]
