"""Chooses how the equations of a solid are solved, with or without an excess Λ and a fluid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.mesh.part import Part
from polydg_mpi.solvers.linear import LinearSolver, Strategy, starts_direct
from polydg_mpi.solvers.local_blocks import LocalBlocks, times_blocks
from polydg_mpi.solvers.saddle import Pores, Saddle, SaddleSolver
from polydg_mpi.solvers.systems import Coupling, System
from polydg_mpi.terms.elasticity.form import ElasticForm

_CONDENSED = 8.0  # up to this Λ/(λ₀ + 2μ), π is eliminated and CG solves; its iterations grow as the root of that ratio
_FACTORISED = 400_000  # the most unknowns that are factorised by choice
_THIN = 0.3  # of the elements' surface


class _Excess(NamedTuple):
    """Dᵀ M_Λ D, which the preconditioner leaves out."""

    form: ElasticForm

    def apply(self, u: Floats) -> Floats:
        assert self.form.divergence is not None
        return self.form.divergence.transposed(self.form.excess_stress(u))


def saddle_of(form: ElasticForm, pores: Pores | None = None) -> Saddle:
    """The form's system with π as an unknown, and p if there are `pores`."""
    assert form.divergence is not None
    count, moduli = form.space.part.n_elements, form.moduli
    in_use = [form.in_use, moduli.in_use[:count], *([form.space.in_use] if pores else [])]
    # Where there is no excess, a trace of one keeps π at 0.
    least = 1e-13 * (moduli.normal[:count] + np.einsum("eii->e", moduli.excess))
    compliance = np.linalg.inv(moduli.excess + least[:, None, None] * np.eye(moduli.size))
    compliance[~in_use[1]] = np.eye(moduli.size)[np.nonzero(~in_use[1])[1]]
    return Saddle(
        form.matrix, np.zeros(count), form.modes, form.divergence, compliance, moduli.normal[:count], in_use, pores
    )


def is_condensed(form: ElasticForm) -> bool:
    """Whether the excess is so small that an iteration needs no π. Collective."""
    part, moduli = form.space.part, form.moduli
    return not part.comm.any((moduli.excess[:, 0, 0] > _CONDENSED * moduli.normal[: part.n_elements]).any())


def is_thin(part: Part) -> bool:
    """Whether the body is an element or two thick, so that much of their surface is boundary. Collective."""
    whole = (2 * part.dimension * part.element_volumes / part.widths).sum()
    outer, whole = part.comm.sum(np.array([part.facet_measures(part.boundary_facets).sum(), whole]))
    return bool(outer > _THIN * whole)


def prefers_factors(part: Part, kind: str, unknowns: int, lasting: bool) -> bool:
    """Whether this `kind` of solver is direct, for this many unknowns. Collective.

    Factors also pay for a `lasting` matrix in 2D; and for a plate or a beam, where they are small and cycles are slow.
    """
    pays = kind == "auto" and unknowns <= _FACTORISED and ((part.dimension == 2 and lasting) or is_thin(part))
    return pays or starts_direct(kind, part.facts.n_elements, unknowns)


class SolidSolver:
    """For (A + mass) u + Dᵀπ = f and D u − Λ⁻¹π = g, with the `mass` of any time step. All is collective."""

    def __init__(self, form: ElasticForm, strategy: Strategy, mass: LocalBlocks | None = None) -> None:
        self.form, moduli, count = form, form.moduli, form.space.part.n_elements
        matrix, shift = (mass.added_to(form.matrix), mass.scalars) if mass else (form.matrix, np.zeros(count))
        condensed = is_condensed(form)
        direct = prefers_factors(
            form.space.part, strategy.kind, form.space.dimension * form.space.n_dofs, mass is not None
        )
        self._solver: LinearSolver | SaddleSolver
        if moduli.has_excess and (direct or not condensed):
            self._solver = SaddleSolver(replace(saddle_of(form), matrix=matrix, shift=shift), strategy, direct)
        else:
            excess = [Coupling(_Excess(form), {0: 1.0}, {0: 1.0})] if moduli.has_excess else []  # type: ignore[arg-type]
            system = System([Coupling(matrix, {0: 1.0}, {0: 1.0})], shift[None], corrections=excess, regular=True)
            self._solver = LinearSolver(system, form.modes, strategy, direct)

    def solve(self, force: Floats, dilatation: Floats, guess: Sequence[Floats] = ()) -> tuple[Floats, Floats]:
        """u (element, mode · axis) and π (element, strain mode), for f = `force` and g = −`dilatation`.

        With a `guess` for both, the solver's tolerance is relative to its error.
        """
        form, solver = self.form, self._solver
        if isinstance(solver, SaddleSolver):
            start = guess or [np.zeros_like(force), np.zeros_like(dilatation)]
            images = solver.system.apply(start)
            changes = solver.solve([force - images[0], -dilatation - images[1]])
            return start[0] + changes[0], start[1] + changes[1]
        held = times_blocks(form.moduli.excess, dilatation)
        force = force if form.divergence is None else force - form.divergence.transposed(held)
        start, image = guess[0] if guess else np.zeros_like(force), np.zeros((1, *force.shape))
        if guess:
            solver.system.apply(start[None], image)
        u = start + solver.solve(force - image)[0]
        return u, form.excess_stress(u) + held

    def correction(self, residual: Floats, size: float, whole: Floats, reduction: float) -> Floats:
        """The change of a u of this norm `size`, whose `whole` load leaves this (element, mode · axis) residual."""
        if isinstance(self._solver, LinearSolver):
            return self._solver.solve(residual[None], size, reduction)[0]
        nothing = np.zeros((len(residual), self.form.moduli.size))
        return self._solver.solve([residual, nothing], [whole, nothing], reduction)[0]
