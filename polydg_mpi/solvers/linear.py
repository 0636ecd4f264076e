"""Choose a method for a system, set it up once, and solve for many right-hand sides."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.errors import PolyDGError, SolverError, on_all_ranks
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm
from polydg_mpi.solvers import kernels
from polydg_mpi.solvers.assembled import sparse_rows
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.engine import Assembled, Krylov, Map, Outcome, engine
from polydg_mpi.solvers.interleaving import interleaved, separated
from polydg_mpi.solvers.multigrid import Multigrid, NotPositive
from polydg_mpi.solvers.systems import System

_DIRECT_ELEMENTS, _DIRECT_UNKNOWNS, _FALLBACK_UNKNOWNS = 64, 5000, 400_000
_EXTREME = 300  # data beyond this power of 2 are scaled, or their squares would under- or overflow
_SINGULAR = "a singular matrix"
_SLOW_SOLVES, _SLOW_ITERATIONS = 30, 12  # in 2D, applying factors costs about as much as four iterations
_TRIALS, _EXACT = 3, 1e-10  # factors that reach this residual at once, this often, are then used without a check


def starts_direct(kind: str, elements: int, unknowns: int) -> bool:
    return kind == "direct" or (kind == "auto" and (elements <= _DIRECT_ELEMENTS or unknowns <= _DIRECT_UNKNOWNS))


@dataclass
class Strategy:
    """How systems are solved, and the record of how that went.

    Attributes:
        kind: "auto", "direct" or "iterative".
        penalty: the user's penalty, which is blamed if a matrix is indefinite.
        nodal: block size → T, to solve for the unknowns of the basis T φ.
        prefix: that of the PETSc options which reach these solves.
        reduction: a looser tolerance for solves that correct a good guess, relative to that guess's error.
        newton: the relative sizes of the corrections in the last of Newton's solves.
    """

    kind: str
    tolerance: float
    monitor: Monitor
    penalty: float | None = None
    nodal: Mapping[int, Floats] | None = None
    prefix: str = ""
    reduction: float = 0.0
    used: str = field(default="", init=False)
    solves: int = field(default=0, init=False)
    iterations: int = field(default=0, init=False)
    residual: float = field(default=0.0, init=False)
    newton: list[float] = field(default_factory=list, init=False)
    newton_iterations: int = field(default=0, init=False)

    def record(self, outcome: Outcome) -> None:
        """Count a solve that has converged."""
        self.solves, self.iterations = self.solves + 1, self.iterations + outcome.iterations
        self.residual = outcome.residual * outcome.share

    def may_fall_back(self, unknowns: int, definite: bool) -> bool:
        """Whether the direct solver may take over from an iterative one."""
        options = ("pc_type", "ksp_type", "ksp_max_it", "ksp_rtol")
        users = any(engine().user_chose(self.prefix + option) for option in options)
        return self.kind == "auto" and not users and not (self.penalty and definite) and unknowns <= _FALLBACK_UNKNOWNS

    def hand_over(self, outcome: Outcome, direct: bool, unknowns: int, definite: bool) -> None:
        """After a failure: say that the direct solver takes over, or raise an error if it cannot."""
        cause = f"{outcome.failure} after {outcome.iterations} iterations, at a residual of {outcome.residual:.1e}"
        if direct or not self.may_fall_back(unknowns, definite):
            raise self.failure(cause, "INDEFINITE" in cause or definite, direct)
        self.monitor.notice(f"The iterative solver stopped with {cause}. The direct solver takes over.")

    def failure(self, cause: str, indefinite: bool, direct: bool) -> PolyDGError:
        """The error, with a remedy."""
        remedy = "Try SOLVER direct, a larger TOL, or other PETSc options"
        if direct or _SINGULAR in cause:
            remedy = (
                "Check that the coefficients and boundary conditions determine the solution everywhere, and that no "
                "part is over 1e9 times stiffer, or conducts that much better, than its surroundings"
            )
        if self.penalty is not None and (indefinite or not direct):
            remedy = f"PENALTY {self.penalty:g} may be too small for this mesh: use PENALTY auto, or raise it"
        return on_all_ranks(SolverError(f"the linear solver did not converge: {cause}. {remedy}"))


def verified(comm: Comm, apply: Map, b: Floats, x: Floats, outcome: Outcome, tolerance: float, direct: bool) -> Outcome:
    """With the true residual. Factors of a singular matrix can deceive a Krylov solver, and a user's may test none."""
    apply(x, image := np.empty_like(x))
    missed, wanted = np.sqrt(comm.sum(np.array([np.sum((b - image) ** 2), b @ b])))
    residual = float(missed / wanted) if wanted else 0.0
    sound = residual < max(1e-4, 10 * tolerance)
    return Outcome(outcome.iterations, residual, "" if sound else _SINGULAR if direct else "no test of convergence")


class LinearSolver:
    """All its methods are collective. It is `direct` if told so, or if the strategy starts so."""

    def __init__(
        self, system: System, modes: Callable[[], LinearModes], strategy: Strategy, direct: bool = False
    ) -> None:
        self.system, self.modes, self.strategy = system, modes, strategy
        self.comm, self.shape = system.matrix.halo.comm, (len(system.shift), *system.matrix.diagonal.shape[:2])
        self._set_up(direct or starts_direct(strategy.kind, int(self.comm.sum(self.shape[1])), self._unknowns()))

    @property
    def is_interleaved(self) -> bool:
        """Whether the components are coupled so strongly that one multigrid takes them all."""
        return 0 < len(self._multigrids) < self.shape[0]

    def _unknowns(self) -> int:
        return self.shape[0] * int(self.comm.sum(self.system.matrix.sizes[: self.shape[1]].sum()))

    def _set_up(self, direct: bool) -> None:
        system, matrix = self.system, self.system.matrix
        users = engine().user_chose(f"{self.strategy.prefix}pc_type")
        self.direct, self._built_shift = direct and not users, system.shift
        self._exact_solves = self._solves = self._iterations = 0
        self._multigrids: list[Multigrid] = []
        self._change = self._basis_change()
        definite = system.definite
        if direct or users:
            entries = system.entries()
            if self._change is not None:
                for rows, columns, blocks, *_ in entries:
                    blocks[:] = self._change[0][rows] @ blocks @ self._change[0][columns].swapaxes(1, 2)
            block_size = self.shape[2] if users else 1
            preconditioner = Assembled(sparse_rows(matrix.halo, matrix.sizes, entries, self.shape[0]), block_size)
            definite = definite and self._stays_definite(users)
        else:
            try:
                self._multigrids = system.multigrids(self.modes)
            except NotPositive as error:
                if not self._falls_back():
                    raise self._not_positive(error) from None
                return self._set_up(True)
        self.strategy.used = "direct" if self.direct or (users and engine().user_factorises()) else "iterative"
        # Where the mass dominates, residual/shift bounds the error closely, which saves a cycle in each solve.
        massive = bool(self._multigrids) and all(multigrid.mass_dominates for multigrid in self._multigrids)
        self._unit = self.comm.min(system.shift.min(initial=np.inf)) if massive or not definite else 1.0
        own = weakref.proxy(self)  # Python cannot collect a cycle that passes through PETSc
        self._krylov: Krylov = engine().krylov(
            self.comm,
            int(np.prod(self.shape)),
            lambda x, out: own._apply(x, out),
            (lambda b, x: own._cycle(b, x)) if self._multigrids else preconditioner,
            definite,
            massive,
            self.strategy.prefix,
        )

    def _stays_definite(self, users: bool) -> bool:
        """A user's penalty may be too small, which a factorisation would not notice. The user is told."""
        if self.strategy.penalty is None:
            return True
        matrix, everything = self.system.matrix, np.arange(self.shape[1])
        inverses = np.empty_like(matrix.diagonal)
        if count := self.comm.sum(
            kernels.invert(matrix.diagonal, matrix.sizes, self.system.shift[0], everything, inverses)
        ):
            raise self._not_positive(count)
        return users

    def refresh(self, elements: Ints) -> None:
        """The sizes or blocks of these elements have changed."""
        if self._multigrids and self._change is None:
            try:
                return self.system.refresh(self._multigrids, elements)
            except NotPositive as error:
                raise self._not_positive(error) from None
        self._set_up(self.direct)

    def solve(self, b: Floats, scale: float = 0.0, reduction: float = 0.0, exactly: bool = False) -> Floats:
        """x (component, element, mode). If x corrects a function of norm `scale`, the tolerance is relative to that.

        It is also enough to reduce the residual by the factor `reduction`; which is needed, if it is meant `exactly`.
        """
        strategy, system = self.strategy, self.system
        if abs(exponent := int(np.frexp(self.comm.max(max(b.max(initial=scale), -b.min(initial=0.0))))[1])) > _EXTREME:
            scaled = np.ldexp(b, -exponent), float(np.ldexp(scale, -exponent))
            return np.ldexp(self.solve(*scaled, reduction, exactly), exponent)
        flat, x = self._convert(b, 0, False).ravel(), np.empty(b.size)
        relative = reduction if exactly else max(strategy.tolerance, reduction)
        as_factorised = self.direct and not (system.blocks or system.general or system.corrections)
        as_factorised = as_factorised and not self.comm.any((system.shift != self._built_shift).any())
        if as_factorised and scale and self._exact_solves >= _TRIALS:
            self._krylov.precondition(flat, x)
            outcome = Outcome(1, strategy.residual)
        else:
            with np.errstate(invalid="ignore", over="ignore"):  # the outcome reports what is not finite
                outcome = self._krylov.solve(flat, x, relative, strategy.tolerance * scale * self._unit)
            self._exact_solves += as_factorised and outcome.iterations == 1 and outcome.residual < _EXACT
        if not outcome.failure and (np.isnan(outcome.residual) or (self.direct and not (scale or system.regular))):
            outcome = verified(self.comm, self._apply, flat, x, outcome, strategy.tolerance, self.direct)
        elif not (outcome.failure or scale or system.regular) and self._deceived(flat, x, outcome.residual):
            outcome = Outcome(outcome.iterations, outcome.residual, _SINGULAR)
        if outcome.failure:
            strategy.hand_over(outcome, self.direct, self._unknowns(), system.definite)
            self._set_up(True)
            return self.solve(b, scale, reduction, exactly)
        strategy.record(outcome)
        self._solves, self._iterations = self._solves + 1, self._iterations + outcome.iterations
        if self._solves == _SLOW_SOLVES:
            self._suggest_factors()
        return self._convert(x.reshape(self.shape), 0, True)

    def _suggest_factors(self) -> None:
        """The choice is the user's: a switch in mid-run would outgrow the memory estimate, and alter restarts."""
        mean, planar = self._iterations / self._solves, self.system.matrix.conforming.shape[1] == 3
        if planar and mean >= _SLOW_ITERATIONS and not self.direct and self._falls_back():
            self.strategy.monitor.notice(
                f"Each solve takes about {mean:.0f} iterations, with the same matrix. In 2D, SOLVER direct is then "
                "usually faster, and needs more memory."
            )

    def _deceived(self, b: Floats, x: Floats, claimed: float) -> bool:
        """A preconditioner that is all but singular hides the residual. Rows are scaled, so that contrasts do not."""
        self._apply(x, image := np.empty_like(x))
        rows = np.einsum("eii->ei", self.system.matrix.diagonal).max(axis=1) + np.abs(self.system.shift[0])
        squares = [np.einsum("fei,fei->e", *[v.reshape(self.shape)] * 2) for v in (b - image, b)]
        missed, wanted = np.sqrt(self.comm.sum(np.array(squares) @ np.where(rows > 0, rows, np.inf) ** -2.0))
        return bool(missed > max(1e-3, 1e6 * claimed) * wanted)

    def _falls_back(self) -> bool:
        return self.strategy.may_fall_back(self._unknowns(), self.system.definite)

    def _not_positive(self, count: object) -> PolyDGError:
        return self.strategy.failure(f"the matrix is not positive on {count} elements", True, self.direct)

    def _basis_change(self) -> tuple[Floats, Floats] | None:
        """T and T⁻¹, each (owned + ghost element, mode, mode)."""
        if self.strategy.nodal is None:
            return None
        sizes, kinds = np.unique(self.system.matrix.sizes, return_inverse=True)
        tables = np.tile(np.eye(self.shape[2]), (len(sizes), 1, 1))
        for table, size in zip(tables, sizes):
            table[:size, :size] = self.strategy.nodal[size]
        return tables[kinds], np.linalg.inv(tables)[kinds]

    def _convert(self, x: Floats, inverse: int, transposed: bool) -> Floats:
        if self._change is None:
            return x
        return np.einsum("eji,fej->fei" if transposed else "eij,fej->fei", self._change[inverse][: self.shape[1]], x)

    def _apply(self, x: Floats, out: Floats) -> None:
        out = out.reshape(self.shape)
        self.system.apply(self._convert(x.reshape(self.shape), 0, True), out)
        if self._change is not None:
            out[:] = self._convert(out, 0, False)

    def _cycle(self, b: Floats, x: Floats) -> None:
        b, x = self._convert(b.reshape(self.shape), 1, False), x.reshape(self.shape)
        if self.is_interleaved:
            self._multigrids[0](source := interleaved(b), target := np.empty_like(source))
            x[:] = separated(target, len(x))
        else:
            for multigrid, source, target in zip(self._multigrids, b, x):
                multigrid(source, target)
        if self._change is not None:
            x[:] = self._convert(x, 1, True)
