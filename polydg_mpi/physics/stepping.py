"""The one time stepper, for heat, monodomain and bidomain, with every scheme."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import SolverError, on_all_ranks
from polydg_mpi.operators.loads import volume_load
from polydg_mpi.operators.terms import Step
from polydg_mpi.physics.damping import Damper
from polydg_mpi.physics.evolution import BidomainEvolution, Evolution, norm
from polydg_mpi.physics.membranes import Membranes
from polydg_mpi.physics.settings import Time
from polydg_mpi.physics.simulation import Simulation


class Formula(NamedTuple):
    """m Σ_j α_j uⁿ⁺¹⁻ʲ/Δt + θ (A x − F)ⁿ⁺¹ + (1 − θ)(A x − F)ⁿ + Σ_j β_j Nⁿ⁻ʲ = 0."""

    alphas: tuple[float, ...]
    theta: float
    betas: tuple[float, ...]


_EXTRAPOLATIONS = ((1.0,), (2.0, -1.0), (3.0, -3.0, 1.0))
_EULER, _TRAPEZOID = Formula((1.0, -1.0), 1.0, (1.0,)), Formula((1.0, -1.0), 0.5, (1.5, -0.5))
_FORMULAS = {
    "bdf2": Formula((3 / 2, -2.0, 1 / 2), 1.0, _EXTRAPOLATIONS[1]),
    "bdf3": Formula((11 / 6, -3.0, 3 / 2, -1 / 3), 1.0, _EXTRAPOLATIONS[2]),
    "auto": _TRAPEZOID,
    "cn": _TRAPEZOID,
    "strang": _TRAPEZOID._replace(betas=(1.0,)),
}
LINEARLY_IMPLICIT = ("semi-implicit", "quasi-implicit")


def formula_of(time: Time) -> Formula:
    if time.scheme == "theta":
        return _TRAPEZOID if time.theta == 0.5 else _EULER._replace(theta=time.theta)
    return _FORMULAS.get(time.scheme, _EULER)


class Stepper:
    """`levels` holds the last unknowns x and `currents` the last N, newest first. All methods are collective."""

    def __init__(self, simulation: Simulation, time: Time) -> None:
        self.simulation, self.scheme, self.formula = simulation, time.scheme, formula_of(time)
        self.length, self._start, self.count = time.actual_step, time.start, 0
        self.evolution = (BidomainEvolution if len(simulation.operators) == 2 else Evolution)(simulation)
        self.order = len(self.formula.betas)
        self.membranes = Membranes(simulation, self.order, self.length) if simulation.model.membranes else None
        self.levels: list[Floats] = []
        self.currents: list[Floats] = []
        self._inertia = self.evolution.mass[:, None] / self.length
        self._usual_shift = self._shift(self.formula) if self.formula.theta else self.evolution.mass
        self._last_diffusion: Floats | float = 0.0
        self._damper = Damper(self.evolution, self.length) if self.scheme == "auto" and not self.membranes else None
        self._fastest_mode: Floats | None = None
        if self.formula.theta < 0.5 and self.evolution.fields == 1:
            self._require_stability()

    @property
    def time(self) -> float:
        return self._start + self.count * self.length

    @property
    def _next_time(self) -> float:
        return self._start + (self.count + 1) * self.length

    def start(self) -> None:
        simulation, space = self.simulation, self.simulation.space
        x = np.zeros((self.evolution.fields, *space.in_use.shape))
        with simulation.comm.together():
            x[0] = volume_load(space, simulation.model.initial["u"], self.time) * space.in_use
        self.evolution.settle(x, self.time)
        self.levels = [x]
        if self.membranes:
            self.membranes.start(self.time)

    def advance(self) -> None:
        levels, membranes = self.levels, self.membranes
        if self._fastest_mode is not None and self.evolution.varies_in_time:
            self._require_stability()
        if membranes and self.scheme == "strang":
            x = self._strang(membranes)
        elif membranes and self.scheme in LINEARLY_IMPLICIT:
            end, quasi = self._next_time, self.scheme == "quasi-implicit"
            x = self._diffuse(self.formula, levels, self._guess(), *membranes.linearise(levels[0][0], end, quasi))
            membranes.finish_linearised((x if quasi else levels[0])[0], end)
        elif self._damper:
            x = self._trapezoid_or_damped(self._damper)
        elif self.count < self.order - 1:
            x = self._starting_step()
        else:
            self.currents = [membranes.multistep(levels[0][0], self.time), *self.currents] if membranes else []
            current = _combination(self.formula.betas, self.currents) if membranes else None
            x = self._diffuse(self.formula, levels, self._guess(), current)
        self.levels, self.currents = [x, *levels[:2]], self.currents[: self.order - 1]
        self.count += 1

    def check(self) -> None:
        """Raise an error if the present level has blown up."""
        if self.membranes:
            self.membranes.check(self.levels[0][0], self.time)
        if not np.isfinite(norm(self.simulation, self.levels[0])):
            message = f"the solution blew up by t = {self.time:.6g}. Try TIMESTEP {self.length / 2:.2g}"
            raise on_all_ranks(SolverError(message))

    def change_degrees(self, degrees: Ints) -> None:
        """Every level is cut or padded alike, so a multistep scheme goes on with its order, and means are kept."""
        self.evolution.refresh(self.simulation.change_degrees(degrees))
        for level in (*self.levels, *self.currents):
            level *= self.simulation.space.in_use
        self._last_diffusion = 0.0
        if self.membranes:
            self.membranes.change_degrees()

    def _guess(self) -> Floats:
        return _combination(_EXTRAPOLATIONS[len(self.levels) - 1], self.levels)

    def _shift(self, formula: Formula) -> Floats:
        return self._inertia[:, 0] * formula.alphas[0] / formula.theta

    def _trapezoid_or_damped(self, damper: Damper) -> Floats:
        """Crank–Nicolson's step, unless the solution has just been rough in time, or turns out to be."""
        if not damper.is_due(len(self.levels) - 1, self._next_time):
            guess = self._guess()
            x = self._diffuse(self.formula, self.levels, guess, None)
            if not damper.rings(x, guess, self.levels, self._next_time):
                return x
        return damper.step(self.levels[0], self.time, self._next_time, self._usual_shift)

    def _starting_step(self) -> Floats:
        """One step, with the midpoint rule for the cells. Its local error of third order keeps every scheme's order."""
        x, membranes = self.levels[0], self.membranes
        if membranes is None:
            return self._one_step(self._guess(), None)
        self.currents.insert(0, membranes.first_half(x[0], self.time, self.length))
        predicted = self._one_step(self._guess(), self.currents[0])
        current = membranes.second_half((x[0] + predicted[0]) / 2, self.time + self.length / 2, self.length)
        return self._one_step(predicted, current)

    def _one_step(self, guess: Floats, current: Floats | None) -> Floats:
        """Crank–Nicolson; or, for a scheme that damps, 3 x(θ = ⅓) − 2 x(θ = ¼), which is L-stable and of order 2."""
        if self.formula.theta < 1:
            return self._diffuse(_TRAPEZOID, self.levels[:1], guess, current)
        third, quarter = (self._diffuse(_EULER._replace(theta=1 / n), self.levels[:1], guess, current) for n in (3, 4))
        return 3 * third - 2 * quarter

    def _strang(self, membranes: Membranes) -> Floats:
        def react(x: Floats, start: float, settled: float) -> Floats:
            x, half = x.copy(), self.length / 2
            halfway = x[0] - membranes.first_half(x[0], start, half) / (4 * self._inertia)
            x[0] -= membranes.second_half(halfway, start + half / 2, half) / (2 * self._inertia)
            self.evolution.settle(x, settled)
            return x

        before = react(self.levels[0], self.time, self.time)
        after = self._diffuse(self.formula, [before], before + self._last_diffusion, None)
        self._last_diffusion = after - before
        return react(after, self.time + self.length / 2, self._next_time)

    def _diffuse(
        self, formula: Formula, levels: list[Floats], guess: Floats, current: Floats | None, extra: Floats | None = None
    ) -> Floats:
        """The next level, where N = current + extra · u. The solver finds only its difference from the guess."""
        evolution, (alphas, theta, _), now, end = self.evolution, formula, self.time, self._next_time
        b = evolution.load(Step(now, end, self.length, alphas, theta))
        if current is not None:
            b[0] -= current
        if theta == 0:
            x = levels[0].copy()
            x[0] += (b[0] - evolution.apply(x, now)[0]) / self._inertia
            evolution.settle(x, end)
            return x
        b[0] -= self._inertia * _combination(alphas, [guess[0], *(level[0] for level in levels)])
        if extra is not None:
            b[0] -= np.einsum("eij,ej->ei", extra, guess[0])
        supply = b[0, :, :1] / theta
        if theta == 1:
            b -= evolution.apply(guess, end)
        elif evolution.fields == 1 and not evolution.varies_in_time:
            b -= evolution.apply(_combination((theta, 1 - theta), [guess, levels[0]]), end)
            b /= theta
        else:
            b[0] = (b[0] - (1 - theta) * evolution.apply(levels[0], now)[0]) / theta
            b -= evolution.apply(guess, end)
        shift = self._usual_shift if formula is self.formula else self._shift(formula)
        x = evolution.solve(b, end, (shift, self._usual_shift), extra, norm(self.simulation, guess), len(levels) == 3)
        evolution.conserve(x[0], shift, supply, now, end)
        x += guess
        return x

    def _require_stability(self) -> None:
        """θ < ½ is stable only if Δt (1 − 2θ) λ ≤ 2 for the largest eigenvalue λ of A/m, found by power iteration."""
        part, in_use = self.simulation.part, self.simulation.space.in_use
        x = np.sin(np.outer(part.element_ids[: part.n_elements] + 1.0, np.arange(in_use.shape[1]) + 1.0) ** 2) * in_use
        if self._fastest_mode is not None:  # the matrix has changed by one step only
            x = self._fastest_mode * in_use + 1e-3 * x / norm(self.simulation, x)
        for _ in range(60 if self._fastest_mode is None else 12):
            unit = x[None] / (norm(self.simulation, x) or 1)
            x = self.evolution.apply(unit, self.time)[0] / self.evolution.mass[:, None]
        self._fastest_mode = x / (norm(self.simulation, x) or 1)
        if (excess := self.length * (1 - 2 * self.formula.theta) * norm(self.simulation, x) / 2) > 1:
            message = (
                f"the solution would blow up: theta {self.formula.theta:g} is unstable on this mesh with a step of "
                f"{self.length:g}, at t = {self.time:g}. Try TIMESTEP {0.9 * self.length / excess:.2g}, "
                "or theta 0.5 or more"
            )
            raise on_all_ranks(SolverError(message))


def march(simulation: Simulation, time: Time) -> Floats:
    """(element, mode) u at the end of these steps, with nothing recorded on the way. Collective."""
    stepper = Stepper(simulation, time)
    stepper.start()
    for _ in range(time.steps):
        stepper.advance()
    stepper.check()
    return stepper.levels[0][0]


def _combination(weights: Sequence[float], terms: Sequence[Floats]) -> Floats:
    total = weights[0] * terms[0]
    for weight, term in zip(weights[1:], terms[1:]):
        total += weight * term
    return total
