"""Equal time steps, by the θ-method or a backward differentiation formula:

    m Σ_j α_j xⁿ⁺¹⁻ʲ / Δt + θ (G − F)ⁿ⁺¹ + (1 − θ) (G − F)ⁿ = 0.

Hairer and Wanner, Solving Ordinary Differential Equations II (1996), chapters IV.3 and V.1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.newton import NewtonFailure
from polydg_mpi.drive.records import Archived
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.damping import Damper
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.errors import InputError, SolverError, on_all_ranks
from polydg_mpi.problem.settings import Time
from polydg_mpi.terms.load_in_time import Step


class Formula(NamedTuple):
    """α and θ; and the weights β that extrapolate an explicit term from the last levels, to the formula's order."""

    alphas: tuple[float, ...]
    theta: float
    betas: tuple[float, ...]


_EXTRAPOLATIONS = ((1.0,), (2.0, -1.0), (3.0, -3.0, 1.0))
EULER, TRAPEZOID = Formula((1.0, -1.0), 1.0, (1.0,)), Formula((1.0, -1.0), 0.5, (1.5, -0.5))
_FORMULAS = {
    "bdf2": Formula((3 / 2, -2.0, 1 / 2), 1.0, _EXTRAPOLATIONS[1]),
    "bdf3": Formula((11 / 6, -3.0, 3 / 2, -1 / 3), 1.0, _EXTRAPOLATIONS[2]),
    "auto": TRAPEZOID,
    "cn": TRAPEZOID,
}


def formula_of(time: Time) -> Formula:
    """The scheme's formula; backward Euler's for a scheme that is not listed."""
    if time.scheme == "theta":
        return TRAPEZOID if time.theta == 0.5 else EULER._replace(theta=time.theta)
    return _FORMULAS.get(time.scheme, EULER)


class EqualSteps(Integrator):
    """The scheme `auto` is Crank–Nicolson's, with damped steps where that would ring."""

    conserves = True
    """Whether nothing but the loads changes the integral on an insulated piece."""

    def __init__(self, simulation: Simulation, span: Time, formula: Formula | None = None) -> None:
        super().__init__(simulation, span)
        self.formula, self.length = formula or formula_of(span), span.actual_step
        self.inertia = self.equations.mass[:, :, None] / self.length
        self._usual_shift = self._shift(self.formula) if self.formula.theta else self.equations.mass
        # A fluid's pressure leaps with every load, and would ring for ever.
        is_damped = formula is None and (span.scheme == "auto" or (span.scheme == "cn" and bool(simulation.elastic)))
        self._damper = Damper(self.equations, self.length) if is_damped else None
        self._fastest_mode: Floats | None = None
        self._may_grow = simulation.model.is_nonlinear or any(
            not t.reaction.is_zero for t in simulation.model.transports.values()
        )

    @property
    def has_finished(self) -> bool:
        return self.count >= self.span.steps

    @property
    def next_time(self) -> float:
        return self.span.start + (self.count + 1) * self.length

    def advance(self, until: float = np.inf) -> None:
        equations = self.equations
        changing = equations.varies_in_time or (equations.nonlinear and equations.nonlinear.is_quasilinear)
        if self.formula.theta < 0.5 and not equations.constraints and (self._fastest_mode is None or changing):
            self._require_stability()
        try:
            x = self._next_level()
        except NewtonFailure as cause:
            message = (
                f"Newton's method did not converge in the step from t = {self.time:.6g}: {cause}. "
                f"Try TIMESTEP auto, or TIMESTEP {self.length / 4:.2g}"
            )
            raise on_all_ranks(NewtonFailure(message)) from None
        self.levels, self.time, self.count = [x, *self.levels[:2]], self.next_time, self.count + 1
        if self._may_grow:
            self._notice_fast_growth()

    def restore(self, archived: Archived) -> None:
        super().restore(archived)
        self.time = self.span.start + self.count * self.length

    def guess(self) -> Floats:
        """The next level, extrapolated from the last ones."""
        return combination(_EXTRAPOLATIONS[len(self.levels) - 1], self.levels)

    def step(
        self,
        formula: Formula,
        levels: list[Floats],
        guess: Floats,
        explicit: Floats | None = None,
        blocks: Floats | None = None,
    ) -> Floats:
        """The next level by this formula. The first component may have a further term, explicit + blocks · u."""
        if self.equations.nonlinear and guess is not levels[0]:
            try:
                return self._step(formula, levels, guess, explicit, blocks)
            except (NewtonFailure, InputError):  # the extrapolation may have left the range in which the data hold
                guess = levels[0]
        return self._step(formula, levels, guess, explicit, blocks)

    def one_step(self, guess: Floats, explicit: Floats | None = None) -> Floats:
        """The next level from the last alone, with a local error of third order, which keeps every scheme's order.

        It is Crank–Nicolson's; or, for a scheme that damps, 3 x(θ = ⅓) − 2 x(θ = ¼), which is L-stable.
        """
        if self.formula.theta < 1:
            return self.step(TRAPEZOID, self.levels[:1], guess, explicit)
        third, quarter = (self.step(EULER._replace(theta=1 / n), self.levels[:1], guess, explicit) for n in (3, 4))
        return 3 * third - 2 * quarter

    def _next_level(self) -> Floats:
        if self._damper is None:
            starting = self.count < len(self.formula.betas) - 1
            return self.one_step(self.guess()) if starting else self.step(self.formula, self.levels, self.guess())
        if not self._damper.is_due(len(self.levels) - 1, self.next_time):
            x = self.step(self.formula, self.levels, guess := self.guess())
            if not self._damper.rings(x, guess, self.levels, self.next_time):
                return x
        return self._damper.step(self.levels[0], self.time, self.next_time, self._usual_shift)

    def _shift(self, formula: Formula) -> Floats:
        return self.inertia[:, :, 0] * formula.alphas[0] / formula.theta

    def _step(
        self, formula: Formula, levels: list[Floats], guess: Floats, explicit: Floats | None, blocks: Floats | None
    ) -> Floats:
        """The solver finds only the difference from the guess."""
        equations, (alphas, theta, _), now, end = self.equations, formula, self.time, self.next_time
        equations.freeze(guess if theta else levels[0])
        b, timed = equations.load(Step(now, end, self.length, alphas, theta)), equations.timed
        if explicit is not None:
            b[0] -= explicit
        if theta == 0:
            x = levels[0].copy()
            x[timed] += (b - equations.apply(x, now))[timed] / self.inertia[timed]
            equations.settle(x, end)
            return x
        b -= self.inertia * combination(alphas, [guess, *levels])
        if blocks is not None:
            b[0] -= np.einsum("eij,ej->ei", blocks, guess[0])
        shift, supply = self._usual_shift if formula is self.formula else self._shift(formula), b[:, :, :1] / theta
        following = equations.massless.following if equations.massless and equations.massless.any_follow else None
        is_plain = following is None and not (equations.constraints or equations.varies_in_time or equations.nonlinear)
        if theta < 1 and is_plain:
            b -= equations.linear(combination((theta, 1 - theta), [guess, levels[0]]), end)  # one product for both
            b /= theta
        else:
            if theta < 1:
                b[timed] = (b - (1 - theta) * equations.apply(levels[0], now))[timed] / theta
            if following is not None:  # as a mean over the step, their equation would ring for ever
                b[following] = equations.load(end)[following]
            if equations.nonlinear:
                return equations.implicit(b, guess, (now, end), shift, None, len(levels) == 3)
            b -= equations.linear(guess, end)
        x = equations.solve(b, guess, end, shift, self._usual_shift, blocks, len(levels) == 3)
        if self.conserves:
            equations.conserve(x, shift, supply, now, end)
        x += guess
        return x

    def _notice_fast_growth(self) -> None:
        """An implicit step that is longer than the time of growth gets its size wrong, and then its sign."""
        if (growth := self.equations.fastest_growth(self.time)) * self.length > 1:
            self._may_grow = False
            self.simulation.monitor.notice(
                f"At t = {self.time:g} the solution grows at the rate {growth:.3g}, which a step of {self.length:g} "
                f"cannot follow. Use TIMESTEP auto, or TIMESTEP {0.2 / growth:.2g}"
            )
        elif not (self.equations.nonlinear or self.equations.varies_in_time):
            self._may_grow = False

    def _require_stability(self) -> None:
        """θ < ½ is stable only if Δt (1 − 2θ) λ ≤ 2 for the largest eigenvalue λ of A/m, found by power iteration."""
        part, in_use, norm = self.simulation.part, self.simulation.space.in_use, self.simulation.norm
        x = np.sin(np.outer(part.element_ids[: part.n_elements] + 1.0, np.arange(in_use.shape[1]) + 1.0) ** 2) * in_use
        x = np.repeat(x[None], len(self.inertia), axis=0)
        if self._fastest_mode is not None:  # the matrix has changed by one step only
            x = self._fastest_mode * in_use + 1e-3 * x / norm(x)
        for _ in range(60 if self._fastest_mode is None else 12):
            x = self.equations.linear(x / (norm(x) or 1), self.time) / self.equations.mass[:, :, None]
        self._fastest_mode = x / (norm(x) or 1)
        if (excess := self.length * (1 - 2 * self.formula.theta) * norm(x) / 2) > 1:
            message = (
                f"the solution would blow up: theta {self.formula.theta:g} is unstable on this mesh with a step of "
                f"{self.length:g}, at t = {self.time:g}. Try TIMESTEP {0.9 * self.length / excess:.2g}, "
                "or theta 0.5 or more"
            )
            raise on_all_ranks(SolverError(message))


def combination(weights: Sequence[float], terms: Sequence[Floats]) -> Floats:
    """Σ weight · term, over as many as there are weights."""
    total = weights[0] * terms[0]
    for weight, term in zip(weights[1:], terms[1:]):
        total += weight * term
    return total
