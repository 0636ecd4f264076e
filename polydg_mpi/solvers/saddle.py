"""The symmetric saddle-point system of a solid that is nearly incompressible, or that holds a fluid:

    ⎡ A        Dᵀ     −Dᵀα      ⎤ ⎡u⎤
    ⎢ D       −Λ⁻¹     0        ⎥ ⎢π⎥ = b.
    ⎣ −αᵀD     0      −(S + τK) ⎦ ⎣p⎦

MINRES solves it, with one multigrid cycle for u, and the Schur complement for π and p in which D A⁻¹ Dᵀ is taken as
1/κ, for the solid's modulus κ. Eliminating π from that leaves the fixed-stress operator S + α²/(κ + Λ) + τK, which gets
one cycle too. The iterations are then bounded for all Λ, S, τ and K (Mardal and Winther, Numer. Linear Algebra
Appl. 18, 2011; Lee, Mardal and Winther, SIAM J. Sci. Comput. 39, 2017).
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, offsets
from polydg_mpi.solvers.assembled import global_numbers
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.engine import Assembled, Outcome, engine
from polydg_mpi.solvers.linear import Strategy, verified
from polydg_mpi.solvers.local_blocks import times_blocks
from polydg_mpi.solvers.multigrid import Multigrid, NotPositive
from polydg_mpi.solvers.rectangular import Rectangular, block_diagonal, block_rows

_EXACT = 1e-10
_MOST_SHARE = 1e4  # a guess that is far too small says little of the solution's size


class Pores(NamedTuple):
    """K = `matrix`, α = `coupling` (element, mode of π, mode of p) and S = `storage` (element, mode, mode)."""

    matrix: BlockMatrix
    coupling: Floats
    storage: Floats
    modes: Callable[[], LinearModes]


@dataclass(eq=False)
class Saddle:
    """A = `matrix` + `shift` (element,), D = `divergence` and Λ⁻¹ = `compliance` (element, mode, mode).

    Attributes:
        moduli: (element,) κ.
        in_use: for u, π and any p, which (element, mode) are degrees of freedom.
        step: τ. It may change after a solver was made, which keeps its preconditioner.
    """

    matrix: BlockMatrix
    shift: Floats
    modes: Callable[[], LinearModes]
    divergence: Rectangular
    compliance: Floats
    moduli: Floats
    in_use: Sequence[Bools]
    pores: Pores | None = None
    step: float = 0.0

    def apply(self, parts: Sequence[Floats]) -> list[Floats]:
        """The image of the (element, mode) u, π and any p. Collective."""
        u, load, pores, dilatation = parts[0], parts[1], self.pores, self.divergence.apply(parts[0])
        images = [self.matrix.apply(u, self.shift), dilatation - times_blocks(self.compliance, load)]
        if pores:
            load = load - times_blocks(pores.coupling, parts[2])
            stored = times_blocks(pores.storage, parts[2]) + times_blocks(pores.coupling.swapaxes(1, 2), dilatation)
            images.append(-stored - self.step * pores.matrix.apply(parts[2]) if self.step else -stored)
        images[0] += self.divergence.transposed(load)
        return images

    def local_rows(self) -> Any:
        """This rank's rows as a SciPy matrix. The columns of each unknown are those of owned and ghost elements."""
        from scipy import sparse

        shape, (divergence, gradient) = (
            (len(self.shift), len(self.matrix.sizes)),
            map(self.divergence.sparse_rows, (False, True)),
        )
        shift = block_diagonal(self.shift[:, None, None] * np.eye(self.matrix.diagonal.shape[1]), shape[1])
        table = [
            [block_rows(*self.matrix.entries(), shape) + shift, gradient],
            [divergence, -block_diagonal(self.compliance, shape[1])],
        ]
        if pores := self.pores:
            stored = block_diagonal(pores.storage, shape[1]) + self.step * block_rows(*pores.matrix.entries(), shape)
            table[0].append(-gradient @ block_diagonal(self.matrix.halo.extend(pores.coupling)))
            table[1].append(sparse.csr_matrix((divergence.shape[0], stored.shape[1])))
            table.append(
                [
                    -block_diagonal(pores.coupling.swapaxes(1, 2)) @ divergence,
                    sparse.csr_matrix((stored.shape[0], gradient.shape[1])),
                    -stored,
                ]
            )
        return sparse.bmat([[block.tocsr() for block in row] for row in table], "csr")


class SaddleSolver:
    """All methods are collective. The multigrid for u may be taken from an `earlier` solver with the same A."""

    def __init__(self, system: Saddle, strategy: Strategy, direct: bool, earlier: "SaddleSolver | None" = None) -> None:
        self.system, self.strategy, self.comm = system, strategy, system.matrix.halo.comm
        self._ends = offsets(np.array([used.size for used in system.in_use]))
        self._solid: Multigrid | None = earlier._solid if earlier else None
        self._step, units = system.step, np.eye(system.compliance.shape[1])
        self._weights = np.linalg.inv(system.compliance + units / system.moduli[:, None, None])
        sizes = [_diagonal(system.matrix.diagonal) + system.shift[:, None], 1 / _diagonal(self._weights)]
        if pores := system.pores:
            yielding = (1 - self._weights[:, 0, 0] / system.moduli) / system.moduli  # 1/(κ + Λ)
            self._fixed_stress = pores.storage[:, 0, 0] + pores.coupling[:, 0, 0] ** 2 * yielding
            sizes.append(self._fixed_stress[:, None] + system.step * _diagonal(pores.matrix.diagonal))
        # The unknowns differ by many powers of ten, and are solved for in units that make the diagonal about 1.
        self._scales = self._joined([np.where(used, size, np.inf) ** -0.5 for used, size in zip(system.in_use, sizes)])
        self._set_up(direct)

    def _set_up(self, direct: bool) -> None:
        system, strategy, own = self.system, self.strategy, weakref.proxy(self)
        users = engine().user_chose(f"{strategy.prefix}pc_type")
        self.direct, assembled = direct and not users, direct or users
        strategy.used = "direct" if self.direct or (users and engine().user_factorises()) else "iterative"
        try:
            if not assembled:
                self._solid = self._solid or Multigrid(system.matrix, system.shift, system.modes)
                if pores := system.pores:
                    self._fluid = Multigrid(pores.matrix, self._fixed_stress / self._step, pores.modes, thorough=True)
        except NotPositive as error:
            raise strategy.failure(f"the matrix is not positive on {error} elements", True, False) from None
        self._krylov = engine().krylov(
            self.comm,
            len(self._scales),
            lambda x, out: own._apply(x, out),
            self._assembled() if assembled else (lambda b, x: own._precondition(b, x)),
            False,
            False,
            strategy.prefix,
            saddle=True,
        )

    def solve(self, b: Sequence[Floats], whole: Sequence[Floats] = (), reduction: float = 0.0) -> list[Floats]:
        """The (element, mode) u, π and any p. If they correct a guess, the tolerance is relative to its `whole` load.

        It is also enough to reduce the residual by the factor `reduction`.
        """
        strategy, flat = self.strategy, self._scales * self._joined(b)
        size, x = self._norm(flat), np.zeros(len(flat))
        known = self._norm(self._scales * self._joined(whole)) if len(whole) else 0.0
        share = min(size / known, _MOST_SHARE) if size and known else 1.0
        relative = max(strategy.tolerance / share, reduction, min(strategy.tolerance, 1e-13))
        if size == 0 or relative >= 1:
            return self._split(x)
        flat /= size
        with np.errstate(invalid="ignore", over="ignore"):  # the outcome reports what is not finite
            outcome = (self._by_factors if self.direct else self._krylov.solve)(flat, x, relative, 0.0)
        if not outcome.failure and np.isnan(outcome.residual):
            outcome = verified(self.comm, self._apply, flat, x, outcome, strategy.tolerance, self.direct)
        if outcome.failure:
            unknowns = int(self.comm.sum(np.count_nonzero(self._scales)))
            strategy.hand_over(outcome, self.direct, unknowns, False)
            self._set_up(True)
            return self.solve(b, whole, reduction)
        strategy.record(outcome._replace(share=min(share, 1.0)))
        return self._split(size * self._scales * x)

    def _by_factors(self, b: Floats, x: Floats, relative: float, absolute: float) -> Outcome:
        """For a b of norm 1. Factors of this very system need no iteration, which would apply them twice."""
        self._krylov.precondition(b, x)
        self._apply(x, image := np.empty_like(x))
        if (left := self._norm(b - image)) <= max(relative, _EXACT):
            return Outcome(1, left)
        if not np.isfinite(left):
            return Outcome(1, left, "a singular matrix")
        outcome = self._krylov.solve(b - image, image, relative / left, absolute)
        x += image
        return Outcome(1 + outcome.iterations, left * outcome.residual, outcome.failure)

    def _norm(self, x: Floats) -> float:
        return float(np.sqrt(self.comm.sum(x @ x)))

    @staticmethod
    def _joined(parts: Sequence[Floats]) -> Floats:
        return np.concatenate([part.ravel() for part in parts])

    def _split(self, x: Floats) -> list[Floats]:
        return [part.reshape(used.shape) for part, used in zip(np.split(x, self._ends[1:-1]), self.system.in_use)]

    def _apply(self, x: Floats, out: Floats) -> None:
        np.multiply(self._scales, self._joined(self.system.apply(self._split(self._scales * x))), out=out)

    def _precondition(self, b: Floats, x: Floats) -> None:
        system, used = self.system, self._scales > 0
        residuals, parts = self._split(np.divide(b, self._scales, out=np.zeros_like(b), where=used)), self._split(x)
        assert self._solid is not None
        self._solid(residuals[0], parts[0])
        parts[1][:] = times_blocks(self._weights, residuals[1])
        if pores := system.pores:
            moduli = system.moduli[:, None]
            load = residuals[2] + times_blocks(pores.coupling.swapaxes(1, 2), parts[1]) / moduli
            self._fluid(load / self._step, parts[2])
            parts[1] += times_blocks(self._weights, times_blocks(pores.coupling, parts[2])) / moduli
        np.divide(x, self._scales, out=x, where=used)

    def _assembled(self) -> Assembled:
        from scipy import sparse

        halo, (numbers, total) = self.system.matrix.halo, global_numbers(self.comm, len(self._scales))
        columns, scales = (self._joined([*map(halo.extend, self._split(own))]) for own in (numbers, self._scales))
        local = sparse.diags(self._scales) @ self.system.local_rows() @ sparse.diags(scales)
        rows = sparse.csr_matrix((local.data, columns[local.indices], local.indptr), (len(numbers), total))
        unused = sparse.csr_matrix((1.0 * (self._scales == 0), numbers, np.arange(len(numbers) + 1)), rows.shape)
        return Assembled((rows + unused).sorted_indices())


def _diagonal(blocks: Floats) -> Floats:
    return np.einsum("eii->ei", blocks)
