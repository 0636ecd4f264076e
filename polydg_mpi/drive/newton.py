"""Newton's method for the steady equations, or for an implicit stage of a time step:

    r(x) = known − shift · (x − guess) − A x − N(x) = 0,    (shift + A + ∂N/∂x) δ = r,    x ← x + λ δ.

The Jacobian is exact. λ = 1, ½, ¼, … is the first that lowers the residual (Armijo's rule), or else the correction that
it calls for, which stiff terms do not fill (Deuflhard, Newton Methods for Nonlinear Problems, 2004). Each linear solve
is only as exact as quadratic convergence needs (Dembo, Eisenstat and Steihaug, SIAM J. Numer. Anal. 19, 1982).
"""

from collections.abc import Callable, Sequence

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.jacobian_solver import JacobianSolver
from polydg_mpi.drive.nonlinear_terms import NonlinearTerms, mean_slopes
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.errors import PolyDGError, SolverError, on_all_ranks
from polydg_mpi.solvers.systems import Coupling, System, add_images, add_weighted

_MOST_ITERATIONS, _MOST_HALVINGS = 40, 12
_ROUND_OFF = 1e-6  # corrections below this that no longer shrink are noise
_DRIFT = 0.01  # of the diffusion, beyond which the form is assembled anew


class NewtonFailure(SolverError):
    """Newton's method has not converged. The message is the cause alone, to which callers add the place and remedy."""


def failure(cause: str) -> PolyDGError:
    return on_all_ranks(NewtonFailure(cause))


class Newton:
    """Solves for the components in `rows`, or for all. All methods are collective.

    Attributes:
        slopes: (i, j, element) the mean of ∂f_i/∂u_j at the last iterate.
        inflows: (component,) the norm of what other components bring into each, before any of that cancels.
        check: is called with each linear system, and may raise a `failure`.
    """

    def __init__(
        self,
        simulation: Simulation,
        terms: NonlinearTerms,
        couplings: Callable[[float], list[Coupling]],
        rows: Sequence[int] | None = None,
    ) -> None:
        self.simulation, self.terms, self._couplings = simulation, terms, couplings
        self.rows = list(range(len(simulation.model.components)) if rows is None else rows)
        self.slopes = np.zeros((len(self.rows), len(self.rows), simulation.part.n_elements))
        self.inflows = np.zeros(len(simulation.model.components))
        self.check: Callable[[System], None] = lambda system: None
        self._linear = JacobianSolver(simulation)

    @property
    def growth(self) -> Floats:
        """(row, element) the mean of ∂f_i/∂u_i."""
        return np.einsum("iie->ie", self.slopes)

    def solve(self, known: Floats, guess: Floats, time: float, shift: Floats, share: float = 0.0) -> Floats:
        """x (component, element, mode), with an error below the strategy's tolerance, or this `share` of the guess's.

        `shift` is (component, element). The diffusion must have been frozen, near the guess.
        """
        simulation, rows, x = self.simulation, self.rows, guess.copy()
        strategy, at_first = simulation.strategy, simulation.norms(guess)
        tolerance = 1e-12 if share else max(strategy.tolerance, 1e-12)
        # Without a mass, a small residual says less about the error.
        forcing = loosest = 1e-3 if simulation.settings.time else 1e-4

        def residual(x: Floats) -> Floats:
            image = shift[:, :, None] * (x - guess)
            add_images(image, self._couplings(time), x)
            self.terms.add_to(image, x, time)
            return (known - image)[rows]

        try:
            sizes: list[float] = []
            strategy.newton, r = sizes, residual(x)
            for _ in range(_MOST_ITERATIONS):
                # An unresolved layer can make the form and the iterate chase each other, so the form then stays.
                if self.terms.drift > _DRIFT and not _is_cycling(sizes):
                    self.terms.freeze(x)
                    r = residual(x)
                system = self._system(x, time, shift)
                weights = 1 / _diagonal(system, self.growth)[:, :, None]
                self._measure_inflows(x, weights)
                least = 1e-8 * np.maximum(at_first, self.inflows)  # a smaller unknown is round-off
                units = self._units(np.maximum(simulation.norms(x), least), r * weights)
                forcing = _forcing(sizes, forcing, loosest, tolerance)
                self._linear.take(system, units, bool(simulation.settings.time or (sizes and sizes[-1] > 1e-3)))
                step = self._padded(self._linear.solve(r, forcing))
                strategy.newton_iterations += 1
                scales = self._units(np.max([simulation.norms(x), simulation.norms(x + step), least], axis=0))
                sizes.append(float((simulation.norms(step)[rows] / scales).max()))
                tolerance = max(tolerance, share * sizes[0])
                if _has_converged(sizes, forcing, tolerance):
                    return x + step
                x, r = self._line_search(residual, x, step, r, weights, scales[:, None, None])
        except PolyDGError as error:
            if isinstance(error, NewtonFailure) or not simulation.comm.all_have(error):
                raise
            self._linear.forget()
            raise failure(str(error)) from None
        raise failure(f"after {_MOST_ITERATIONS} iterations, it still changes by {sizes[-1]:.1e} of its size")

    def damped(self, b: Floats) -> Floats:
        """(shift + A + ∂N/∂x)⁻¹ b with the last linear system, to a few digits."""
        return self._padded(self._linear.solve(b[self.rows], 1e-2))

    def forget(self) -> None:
        """The matrices have been changed in place."""
        self._linear.forget()

    def _measure_inflows(self, x: Floats, weights: Floats) -> None:
        if len(self.rows) > 1:
            others = np.abs(self.slopes) * (1 - np.eye(len(self.rows)))[:, :, None]
            inflows = weights * np.einsum("ije,jem->iem", others, np.abs(x[self.rows]))
            self.inflows = self.simulation.norms(self._padded(inflows))

    def _padded(self, own: Floats) -> Floats:
        whole = self.simulation.zeros()
        whole[self.rows] = own
        return whole

    def _units(self, norms: Floats, correction: Floats | None = None) -> Floats:
        """(row,) the size of each unknown, from the (component,) norms, but at least that of a rough correction."""
        if correction is not None:
            norms = np.maximum(norms, self.simulation.norms(self._padded(correction)))
        if not np.isfinite(norms).all():
            raise failure("the iterates overflow")
        return np.where(norms > 0, norms, norms.max() or 1.0)[self.rows]

    def _system(self, x: Floats, time: float, shift: Floats) -> System:
        rows, (blocks, corrections) = self.rows, self.terms.jacobian(x, time)
        blocks = {(rows.index(i), rows.index(j)): b for (i, j), b in blocks.items() if i in rows and j in rows}
        among = [[c.among(rows) for c in group] for group in (self._couplings(time), corrections)]
        couplings, corrections = ([c for c in group if c.test and c.trial] for group in among)
        self.slopes = mean_slopes(blocks, self.slopes.shape)
        self.check(system := System(couplings, shift[rows], blocks, corrections, general=True))
        return system

    def _line_search(
        self, residual: Callable[[Floats], Floats], x: Floats, step: Floats, r: Floats, weights: Floats, scales: Floats
    ) -> tuple[Floats, Floats]:
        """The next iterate and its residual. `weights` make a residual like a correction, which has these `scales`."""
        norm, cause = self.simulation.norm, "no step lowers its residual"
        start, size = norm(weights * r / scales), norm(step[self.rows] / scales)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    merit = norm(weights * (r := residual(trial := x + length * step)) / scales)
            except PolyDGError as error:
                if not self.simulation.comm.all_have(error):
                    raise
                cause = str(error)
                continue
            if merit <= (1 - 1e-4 * length) * start or size < _ROUND_OFF:
                return trial, r
            # Far from the frozen diffusion, the last Jacobian tells too little.
            trusted = length > 0.1 and merit < 1e12 * start and self.terms.drift < 1
            if trusted and norm(self._linear.solve(r, 1e-2) / scales) <= (1 - length / 4) * size:
                return trial, r
        raise failure(cause)


def _diagonal(system: System, growth: Floats) -> Floats:
    """(row, element) the size of the Jacobian's diagonal, by which residuals are weighed."""
    sizes = system.shift + np.abs(growth)
    for matrix, test, _ in system.couplings:
        add_weighted(sizes, test, np.abs(matrix.diagonal[:, 1, 1]))
    return np.where(sizes > 0, sizes, np.inf)


def _forcing(sizes: list[float], last: float, loosest: float, tolerance: float) -> float:
    """The relative error of the next linear solve: like the next correction, but no less than the tolerance needs."""
    expected = sizes[-1] * max(sizes[-1], last) + 1e-300 if sizes else 1.0
    return max(min(expected, loosest), min(0.1 * tolerance / expected, 100 * loosest), 1e-8)


def _is_cycling(sizes: list[float]) -> bool:
    """Whether the last correction is small, after three small ones in a row that brought no new low."""
    lows = np.minimum.accumulate(sizes)
    return bool(sizes and sizes[-1] < 0.03 and ((lows[:-3] < 0.1) & (lows[3:] > 0.8 * lows[:-3])).any())


def _has_converged(sizes: list[float], forcing: float, tolerance: float) -> bool:
    """Whether the error after the last of these relative corrections is below the tolerance, by their contraction."""
    contraction = sizes[-1] / sizes[-2] if len(sizes) > 1 else 1.0
    if contraction < 0.5:
        remaining = max(contraction / (1 - contraction), forcing) * sizes[-1]
        return remaining <= tolerance and sizes[-1] < max(1e-4, tolerance)
    return sizes[-1] <= (max(tolerance, _ROUND_OFF) if len(sizes) > 2 else tolerance)
