"""Time steps that are chosen by their error, with a diagonally implicit Runge–Kutta method:

    m (x_i − xⁿ) = Δt Σ_j a_ij k_j,    k_j = F(t_j) − G(x_j, t_j),    t_j = tⁿ + c_j Δt,    xⁿ⁺¹ = x_6.

It is the L-stable ESDIRK of order 4 in Kennedy and Carpenter's ARK4(3)6L[2]SA (Appl. Numer. Math. 44, 2003). Its five
implicit stages share one matrix. An embedded formula of order 3 estimates the error, which is passed through that
matrix, so that modes which decay within the step do not count (Hairer and Wanner II, 1996, IV.8).
"""

from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.newton import NewtonFailure
from polydg_mpi.drive.records import Archive, Archived
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.integrator import Integrator
from polydg_mpi.drive.time_step.lookahead import Lookahead
from polydg_mpi.drive.time_step.theta_and_bdf import combination
from polydg_mpi.errors import PolyDGError, SolverError, on_all_ranks
from polydg_mpi.problem.settings import STEP_TOLERANCE, Time

GAMMA = 1 / 4
NODES = (0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1)
BELOW_DIAGONAL = (
    (1 / 4,),
    (8611 / 62500, -1743 / 31250),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211),
)
EMBEDDED = (
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
)
_ERROR_WEIGHTS = np.subtract((*BELOW_DIAGONAL[-1], GAMMA), EMBEDDED).tolist()

_LOCAL_SHARE = 1 / 40  # of the tolerance, for one step: the errors of the steps add up
_FIRST, _FROM_ZERO = 1e-3, 1e-4  # of the interval: the first step tried, and one whose error beside 0 does not count
_MOST_SHRINKING, _MOST_GROWTH = 0.1, 5.0
_SAFETY = 0.8
_CANCELLED = 1e-2  # of what flows into an unknown: where that cancels, the rest is the solver's noise
_FORGOTTEN = 1e-10  # of an unknown's peak: round-off hides the error below this


class AutomaticSteps(Integrator):
    """`proposal` is the length that the next step tries, and `rejected` counts the tries that failed."""

    def __init__(self, simulation: Simulation, span: Time) -> None:
        super().__init__(simulation, span)
        self.tolerance, self.rejected = span.tolerance or STEP_TOLERANCE, 0
        self.proposal = self.length = _FIRST * (span.stop - span.start)
        self._peaks, self._ahead = np.zeros(len(self.equations.mass)), Lookahead(self.equations, span)

    @property
    def has_finished(self) -> bool:
        return self.time >= self.span.stop

    def advance(self, until: float = np.inf) -> None:
        simulation, level, may_grow, cause = self.simulation, self.levels[0], True, ""
        before, goal = simulation.norms(level), self._ahead.next_landing(self.time, min(until, self.span.stop))
        while True:
            wanted = min(self.proposal, self._ahead.longest_step(self.time))
            if wanted < self._ahead.slack:
                raise self._stuck(cause, before)
            # The way to a landing is split evenly, so that no sliver is left.
            remaining = int(np.ceil((goal - self.time) / wanted - 0.05))
            end = goal if remaining <= 1 else self.time + ((goal - self.time) / remaining if remaining < 4 else wanted)
            try:
                x, error = self._stages(end, estimate=True)
                ratio = self._error_ratio(error, before, simulation.norms(x), end - self.time)
                ratio = max(ratio, self._growth_ratio(end))
            except NewtonFailure as failure:
                ratio, cause = np.inf, str(failure)
            factor = min(max(_SAFETY * max(ratio, 1e-12) ** -0.25, _MOST_SHRINKING), _MOST_GROWTH if may_grow else 1.0)
            if ratio <= 1:
                break
            self.proposal, self.rejected, may_grow = factor * (end - self.time), self.rejected + 1, False
        # A step that was cut short says little of a longer one; and small gains are not worth a new preconditioner.
        longer = factor * (end - self.time)
        self.proposal = longer if factor < 1 or longer > 1.2 * self.proposal else self.proposal
        self._accept(x, end)

    def advance_to(self, end: float, halvings: int = 6) -> None:
        """Step to this time whatever the error, in halves where Newton's method needs them."""
        try:
            self._accept(self._stages(end, estimate=False)[0], end)
        except NewtonFailure:
            if not halvings:
                raise
            for part in ((self.time + end) / 2, end):
                self.advance_to(part, halvings - 1)

    def facts(self) -> dict[str, Any]:
        return {"tolerance": self.tolerance, "rejected": self.rejected}

    def save(self, archive: Archive) -> None:
        super().save(archive)
        archive.header["automatic"] = [self.time, self.length, self.proposal, self.rejected, self._peaks.tolist()]

    def restore(self, archived: Archived) -> None:
        super().restore(archived)
        self.time, self.length, self.proposal, self.rejected, peaks = archived.header["automatic"]
        self._peaks = np.array(peaks)

    def _accept(self, x: Floats, end: float) -> None:
        self.levels, self.count = [x, self.levels[0]], self.count + 1
        self.time, self.length = end, end - self.time

    def _stages(self, end: float, estimate: bool) -> tuple[Floats, Floats]:
        """The level at this time, and if wanted its estimated error."""
        equations, level, length = self.equations, self.levels[0], end - self.time
        times = self._ahead.inside(self.time + length * np.array(NODES))
        shift, is_timed = equations.mass / (GAMMA * length), (equations.mass > 0)[:, :, None]
        equations.freeze(level)
        slopes = [(equations.load(times[0]) - equations.apply(level, times[0])) * is_timed]
        x, rate = level, (level - self.levels[-1]) * (length / self.length)
        for weights, node, time in zip(BELOW_DIAGONAL, NODES[1:], times[1:]):
            earlier, load = combination(weights, slopes) / GAMMA, equations.load(time)
            for guess in (level + node * rate, x):  # the extrapolation may leave the range in which the data hold
                known = load + earlier - shift[:, :, None] * (guess - level)
                try:
                    x = equations.implicit(known, guess, (time, time), shift, known[:, :, :1], guessed=True)
                    break
                except NewtonFailure:
                    if guess is x:
                        raise
            slopes.append((shift[:, :, None] * (x - level) - earlier) * is_timed)
            rate = (x - level) / node
        return x, equations.damped(combination(_ERROR_WEIGHTS, slopes) / GAMMA, times[-1], shift) if estimate else x

    def _error_ratio(self, error: Floats, before: Floats, after: Floats, length: float) -> float:
        """The largest ratio of an unknown's error to what a step may add, from its (component,) norms."""
        sizes = np.max([before, after, _FORGOTTEN * self._peaks, self._ahead.negligible(self.time)], axis=0)
        sizes = np.maximum(sizes, _CANCELLED * self.equations.inflows())
        # Beside 0, the relative error of a power of t is the same for every step.
        counts = (sizes > 0) & ((before > 0) | (length > _FROM_ZERO * (self.span.stop - self.span.start)))
        errors = np.divide(self.simulation.norms(error), sizes, out=np.zeros_like(sizes), where=counts)
        ratio = float(errors.max()) / (_LOCAL_SHARE * self.tolerance) if np.isfinite(after).all() else np.inf
        self._peaks = np.maximum(self._peaks, before)
        return ratio if ratio >= 0 else np.inf

    def _growth_ratio(self, end: float) -> float:
        """The same for the error in a growing mode, which is z⁴/1200 in each e-folding, for z = rate · Δt.

        Such a mode may be far too small for the estimate to see, and a long step would damp it.
        """
        z = self.equations.fastest_growth(end) * (end - self.time)
        return (_SAFETY * z) ** 4 / min(50 * self.tolerance, 2.0)

    def _stuck(self, cause: str, norms: Floats) -> PolyDGError:
        reason = f"Newton's method fails: {cause}" if cause else "its error does not fall"
        message = (
            f"the time step fell to {self.proposal:.2g} at t = {self.time:.9g}, and {reason}. The solution, whose norm "
            f"is {norms.max():.3g}, may blow up there, or stick at a jump of a source in the unknowns. Smooth such a "
            "jump, or stop earlier"
        )
        return on_all_ranks(SolverError(message))
