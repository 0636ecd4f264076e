"""The diffusive face terms of the lifted form, which is stable on polytopes without a large penalty:

    Σ_F ∫_F σ[u][v] − {a∇u}·n [v] − {a∇v}·n [u]  +  Σ_K Σ_F η_KF ∫_K a∇ρ_KF[u]·∇ρ_KF[v].

A face F is all the facets between two elements, or all of an element's Dirichlet facets. The lifting ρ_KF[u] of the
jump is the polynomial of K's degree with ∫_K a∇ρ·∇v = ∫_F w_K (a∇v·n) [u] for all such v; w_K is K's weight in {·}.

If Σ_F 1/η_KF ≤ 1 on each element, the form without σ is at least Σ_K Σ_F ‖a^½∇(u − η_KF ρ_KF)‖²_K / η_KF. So it is
positive on any mesh, for any a and any σ > 0. Here 1/η_KF is in proportion to √|F|, which makes Σ_F η_KF |F| least.
Between elements, σ only has to hold the constants, and acts on each facet's mean jump.

It is the second form of Bassi and Rebay (BR2; see Arnold, Brezzi, Cockburn and Marini, SIAM J. Numer. Anal. 39, 2002),
with jumps lifted to gradients, and with a factor η for each face.
"""

from collections.abc import Iterable

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, run_starts
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.part import Part
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.kernels import BLOCK, Recurrence, affine_values, as_matrix, basis_slopes, basis_values
from polydg_mpi.space.orthonormal import inverse_cholesky
from polydg_mpi.space.patches import Patches, points_of_sides
from polydg_mpi.space.space import Space
from polydg_mpi.terms.interior_penalty.traces import Traces
from polydg_mpi.terms.products import add_blocks, products

_SAFETY = 1.05  # 1 / Σ_F 1/η_KF


def lifting_factors(part: Part, dirichlet: Ints) -> tuple[Ints, Floats, Floats]:
    """The (group,) elements that have any of these facets; η (side, pair) inside; and η (group,) there. Collective."""
    at_boundary, owner_of = np.unique(part.elements_of(dirichlet), return_inverse=True)
    pairs, inner = part.interfaces.pairs, np.sqrt(part.interface_measures)
    outer = np.sqrt(np.bincount(owner_of, part.facet_measures(dirichlet), len(at_boundary)))
    totals = np.bincount(np.append(pairs, at_boundary), np.r_[inner, inner, outer], len(part.element_ids))
    totals = _SAFETY * part.halo.extend(totals[: part.n_elements])
    return at_boundary.astype(np.int64), totals[pairs] / inner, totals[at_boundary] / outer


class Lifting:
    """Making it is collective. `stiffness` is (element, mode, mode) ∫_K a∇u·∇v, and `dirichlet` lists facets."""

    def __init__(self, space: Space, stiffness: Floats, dirichlet: Ints) -> None:
        self.space, part = space, space.part
        self._whitening = part.halo.extend(_whitening(stiffness) * space.in_use[:, :, None])
        self._at_boundary, self._factors, self._boundary_factors = lifting_factors(part, dirichlet)
        self._last_pair, self._last_flux = -1, np.zeros((2 * space.size, 2 * space.size))
        self._boundary_fluxes = np.zeros((0, space.size, space.size))

    def add_interfaces(self, matrix: BlockMatrix, sides: list[Patches], pairs: Ints, traces: Traces) -> None:
        """Add the terms of these interior facets. A face may be spread over calls that follow each other."""
        space, runs, weights = self.space, run_starts(pairs), sides[0].weights
        elements, faces = np.array([side.elements[runs[:-1]] for side in sides]), pairs[runs[:-1]]
        if faces[0] != self._last_pair:
            self._last_flux[:] = 0
        self._last_pair, weighted = faces[-1], traces.penalty * weights
        _add_interfaces(
            (space.polynomials.recurrence, space.frames, space.transforms, space.scales, space.delicate),
            self._whitening,
            (elements, faces, np.ascontiguousarray(self._factors[:, faces]), runs),
            points_of_sides(sides),
            (traces.weighted_conormals * weights).reshape(2, space.dimension, -1),
            weighted / np.sqrt(np.maximum(weighted.sum(axis=1, keepdims=True), 1e-300)),
            self._last_flux,
            (matrix.diagonal, matrix.lower, matrix.upper, matrix.symmetric),
        )

    def add_boundary(self, matrix: BlockMatrix, faces: Iterable[tuple[Patches, Traces]]) -> None:
        """Add the terms of all Dirichlet facets."""
        self._boundary_fluxes = fluxes = np.zeros((len(self._at_boundary), *matrix.diagonal.shape[1:]))
        for patches, traces in faces:
            elements = patches.groups[0]
            add_blocks(matrix.diagonal, elements, products(self.space, patches, traces.penalty))
            add_blocks(
                fluxes,
                np.searchsorted(self._at_boundary, elements),
                products(self.space, patches, 0.0, traces.conormals[0]),
            )
        lifts = (
            self._whitening[self._at_boundary] @ fluxes.swapaxes(1, 2) * np.sqrt(self._boundary_factors)[:, None, None]
        )
        matrix.diagonal[self._at_boundary] += lifts.swapaxes(1, 2) @ lifts - fluxes - fluxes.swapaxes(1, 2)

    def of_boundary_jump(self, moments: Floats) -> Floats:
        """(element, mode) η ρ[g] for a function g on the Dirichlet facets, from its (element, mode) ∫ g a∇v·n."""
        whitening, out = self._whitening[self._at_boundary], np.zeros_like(moments)
        whitened = np.einsum("eij,ej->ei", whitening, moments[self._at_boundary])
        out[self._at_boundary] = np.einsum("eij,ei->ej", whitening, whitened) * self._boundary_factors[:, None]
        return out

    def boundary_load(self, moments: Floats) -> Floats:
        """(element, mode) η ∫_K a∇ρ[g]·∇ρ[v], from the same moments."""
        out = np.zeros_like(moments)
        out[self._at_boundary] = np.einsum(
            "eij,ej->ei", self._boundary_fluxes, self.of_boundary_jump(moments)[self._at_boundary]
        )
        return out


def _whitening(stiffness: Floats) -> Floats:
    """(element, mode, mode) lower triangular W with W A Wᵀ = I on the modes that are not constant; 0 where a is."""
    inner, out = stiffness[:, 1:, 1:], np.zeros_like(stiffness)
    sizes = np.trace(inner, axis1=1, axis2=2)[:, None, None]
    units = np.where(sizes > 0, sizes, 1.0)
    out[:, 1:, 1:] = inverse_cholesky(inner / units + 1e-13 * np.eye(inner.shape[1])) * ((sizes > 0) / np.sqrt(units))
    return out


@kernel
def _add_interfaces(
    basis: tuple[Recurrence, Floats, Floats, Floats, Bools],
    whitening: Floats,
    faces: tuple[Ints, Ints, Floats, Ints],
    points: Floats,
    directions: Floats,
    means: Floats,
    earlier: Floats,
    targets: tuple[Floats, Floats, Floats, bool],
) -> None:
    """Add η C A⁻¹ Cᵀ − C − Cᵀ + J for each face, with C = ∫_F [v] w a∇u·n and A⁻¹ = Wᵀ W on each side.

    J = Σ m[u] m[v] over the facets, where m is the sum with the (facet, point) weights `means`. `earlier` is C of the
    part of the first face that has been added before, or 0; it is replaced by C of the last face. `points` are
    those of `points_of_sides`.
    """
    recurrence, frames, transforms, scales, delicate = basis
    (elements, pairs, factors, starts), (diagonal, lower, upper, symmetric) = faces, targets
    n, d, width = transforms.shape[1], len(points), means.shape[1]
    m, step, second = 2 * n, max(BLOCK // width, 1), points.shape[1] - means.size
    room = step * width
    affine, along, changes = np.empty((2 * d, room)), np.empty((2 * d, room)), np.empty((2, 2, n, n))
    jumps, slopes, spare = np.empty(m * room), np.empty(m * room), np.empty(m * max(room, m))
    flux, block, more, sums = np.empty((m, m)), np.empty((m, m)), np.empty((m, m)), np.empty(m * step)
    for face, pair in enumerate(pairs):
        pointwise = (
            delicate[elements[0, face]] or delicate[elements[1, face]] or width * (starts[face + 1] - starts[face]) < m
        )
        for side in range(2):
            element = elements[side, face]
            for i in range(n):
                for j in range(n):
                    changes[1, side, i, j] = scales[element] * transforms[element, i, j]
                    changes[0, side, i, j] = (1 - 2 * side) * changes[1, side, i, j]
        for first in range(starts[face], starts[face + 1], step):
            facets, again = min(step, starts[face + 1] - first), first > starts[face]
            count = facets * width
            for side in range(2):
                frame, rows = frames[elements[side, face]], side * n * count
                affine_values(recurrence[2], frame, points, first * width + side * second, count, 1.0, affine)
                affine_values(recurrence[2], frame, directions[side], first * width, count, 0.0, along)
                basis_values(recurrence, n, affine, count, jumps[rows:])
                basis_slopes(recurrence, n, affine, along, count, jumps[rows:], slopes[rows:])
            if pointwise:
                _change_rows(changes[0], count, jumps, spare)
                _change_rows(changes[1], count, slopes, spare)
            np.dot(as_matrix(slopes, m, count), as_matrix(jumps, m, count).T, more if again else flux)
            if again:
                _add(more, 1.0, flux)
            for i in range(m):
                for facet in range(facets):
                    total, place = 0.0, np.uint64(i * count + facet * width)
                    for q in range(np.uint64(width)):
                        total += means[first + facet, q] * jumps[place + q]
                    sums[i * facets + facet] = total
            if not pointwise:
                _change_rows(changes[0], facets, sums, spare)
            np.dot(as_matrix(sums, m, facets), as_matrix(sums, m, facets).T, more if again else block)
            if again:
                _add(more, 1.0, block)
        if not pointwise:  # `flux` is Cᵀ
            _change_rows(changes[1], m, flux.ravel(), spare)
            _transpose(flux)
            _change_rows(changes[0], m, flux.ravel(), spare)
            _transpose(flux)
        for i in range(m):
            for j in range(m):
                block[i, j] -= flux[i, j] + flux[j, i]
        if face == 0:  # the lifting's term is quadratic, so that of the earlier part is taken back
            _add_lifting(earlier, whitening, elements[:, face], -factors[:, face], block, more, spare)
            _add(earlier, 1.0, flux)
        _add_lifting(flux, whitening, elements[:, face], factors[:, face], block, more, spare)
        for side in range(2):
            element = elements[side, face]
            for i in range(n if element < len(diagonal) else 0):
                for j in range(n):
                    diagonal[element, i, j] += block[side * n + i, side * n + j]
        for i in range(n):
            for j in range(n):
                lower[pair, i, j] += block[i, n + j]
                if not symmetric:
                    upper[pair, i, j] += block[i, n + j]
    earlier.fill(0)
    _add(flux, 1.0, earlier)


@kernel
def _add_lifting(
    flux: Floats, whitening: Floats, elements: Ints, factors: Floats, block: Floats, lifts: Floats, spare: Floats
) -> None:
    """Add Σ_sides η (W Cᵀ)ᵀ (W Cᵀ) to the block, for `flux` = Cᵀ. The two η have one sign."""
    n, m = whitening.shape[1], len(flux)
    for side in range(2):
        rows = lifts[side * n : side * n + n]
        np.dot(whitening[elements[side]], flux[side * n : side * n + n], rows)
        root = np.sqrt(abs(factors[side]))
        for i in range(n):
            for j in range(m):
                rows[i, j] *= root
    np.dot(lifts.T, lifts, as_matrix(spare, m, m))
    _add(as_matrix(spare, m, m), np.sign(factors[0]), block)


@kernel
def _change_rows(changes: Floats, count: int, flat: Floats, spare: Floats) -> None:
    """Multiply each side's rows of a flat (side and mode, count) array by that side's (mode, mode) matrix."""
    n = changes.shape[1]
    for side in range(2):
        rows = side * n * count
        np.dot(changes[side], as_matrix(flat[rows:], n, count), as_matrix(spare[rows:], n, count))
    for i in range(2 * n * count):
        flat[i] = spare[i]


@kernel
def _add(term: Floats, factor: float, total: Floats) -> None:
    for i in range(len(term)):
        for j in range(len(term)):
            total[i, j] += factor * term[i, j]


@kernel
def _transpose(square: Floats) -> None:
    for i in range(len(square)):
        for j in range(i):
            square[i, j], square[j, i] = square[j, i], square[i, j]
