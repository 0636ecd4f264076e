"""The diffusive face terms of the lifted form, which is stable on polytopes without a large penalty:

    Σ_F ∫_F σ[u][v] − {a∇u}·n [v] − {a∇v}·n [u]  +  Σ_K Σ_F η_KF ∫_K a∇ρ_KF[u]·∇ρ_KF[v].

A face F is all the facets between two elements, or all of an element's Dirichlet facets. The lifting ρ_KF[u] of the
jump is the polynomial of K's degree with ∫_K a∇ρ·∇v = ∫_F w_K (a∇v·n) [u] for all such v; w_K is K's weight in {·}.

If Σ_F 1/η_KF ≤ 1 on each element, the form without σ is at least Σ_K Σ_F ‖a^½∇(u − η_KF ρ_KF)‖²_K / η_KF. So it is
positive on any mesh, for any a and any σ > 0. Here 1/η_KF is in proportion to √|F|, which makes Σ_F η_KF |F| least.

It is the second form of Bassi and Rebay (BR2; see Arnold, Brezzi, Cockburn and Marini, SIAM J. Numer. Anal. 39, 2002),
with jumps lifted to gradients, and with a factor η for each face.
"""

from collections.abc import Iterable

import numpy as np

from polydg_mpi.arrays import Floats, Ints, run_starts
from polydg_mpi.jit import kernel
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.kernels import BLOCK, Recurrence, affine_values, as_matrix, basis_slopes, basis_values
from polydg_mpi.space.orthonormal import inverse_cholesky
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.space import Space

_SAFETY = 1.05  # 1 / Σ_F 1/η_KF


class Lifting:
    """Making it is collective. `stiffness` is (element, mode, mode) ∫_K a∇u·∇v, and `walls` the Dirichlet facets."""

    def __init__(self, space: Space, stiffness: Floats, walls: Ints) -> None:
        self.space, part = space, space.part
        self._whitening = part.halo.extend(_whitening(stiffness) * space.in_use[:, :, None])
        facets, pair_of, pairs = part.interfaces
        self._walled, wall_of = np.unique(part.elements_of(walls), return_inverse=True)
        inner = np.sqrt(np.bincount(pair_of, part.facet_measures(facets[0]), pairs.shape[1]))
        outer = np.sqrt(np.bincount(wall_of, part.facet_measures(walls), len(self._walled)))
        totals = np.bincount(np.append(pairs, self._walled), np.r_[inner, inner, outer], len(part.element_ids))
        totals = _SAFETY * part.halo.extend(totals[: part.n_elements])
        self._factors, self._wall_factors = totals[pairs] / inner, totals[self._walled] / outer
        self._last_pair, self._last_fluxes = -1, np.zeros((2 * space.size, 2 * space.size))
        self._wall_fluxes = np.zeros((0, space.size, space.size))

    def add_interfaces(
        self, matrix: BlockMatrix, sides: list[Patches], pairs: Ints, penalty: Floats, directions: Floats
    ) -> None:
        """Add the terms of these facets. A face may be spread over calls that follow each other.

        σ = `penalty` is (patch, point or 1), and w a n = `directions` is (side, axis, patch, point or 1).
        """
        runs = run_starts(pairs)
        elements, blocks, fluxes = _face_integrals(self.space, sides, runs, penalty, directions)
        faces = pairs[runs[:-1]]
        factors = self._factors[:, faces]
        if faces[0] == self._last_pair:  # the term is quadratic, so that of the face's first part is taken back
            _add_liftings(self._last_fluxes[None], self._whitening, factors, elements, -1.0, blocks)
            fluxes[0] += self._last_fluxes
        self._last_pair, self._last_fluxes = faces[-1], fluxes[-1].copy()
        _add_liftings(fluxes, self._whitening, factors, elements, 1.0, blocks)
        _scatter(blocks, elements, faces, matrix.diagonal, matrix.lower, matrix.upper, matrix.symmetric)

    def add_walls(self, matrix: BlockMatrix, walls: Iterable[tuple[Patches, Floats, Floats]]) -> None:
        """Add the terms of all Dirichlet facets, from their patches, penalties and directions."""
        totals = np.zeros((len(self._walled), *matrix.diagonal.shape[1:]))
        self._wall_fluxes = np.zeros_like(totals)
        for patches, penalty, directions in walls:
            elements, blocks, fluxes = _face_integrals(self.space, [patches], patches.runs, penalty, directions)
            rows = np.searchsorted(self._walled, elements[0])
            totals[rows] += blocks
            self._wall_fluxes[rows] += fluxes
        walled = self._walled[None].astype(np.int64)
        _add_liftings(self._wall_fluxes, self._whitening, self._wall_factors[None], walled, 1.0, totals)
        matrix.diagonal[self._walled] += totals

    def of_wall_jump(self, moments: Floats) -> Floats:
        """(element, mode) η ρ[g] for a function g on the Dirichlet facets, from its (element, mode) ∫ g a∇v·n."""
        whitening, out = self._whitening[self._walled], np.zeros_like(moments)
        whitened = np.einsum("eij,ej->ei", whitening, moments[self._walled])
        out[self._walled] = np.einsum("eij,ei->ej", whitening, whitened) * self._wall_factors[:, None]
        return out

    def wall_load(self, moments: Floats) -> Floats:
        """(element, mode) η ∫_K a∇ρ[g]·∇ρ[v], from the same moments."""
        out = np.zeros_like(moments)
        out[self._walled] = np.einsum("eij,ej->ei", self._wall_fluxes, self.of_wall_jump(moments)[self._walled])
        return out


def _whitening(stiffness: Floats) -> Floats:
    """(element, mode, mode) lower triangular W with W A Wᵀ = I on the modes that are not constant; 0 where a is."""
    inner, out = stiffness[:, 1:, 1:], np.zeros_like(stiffness)
    sizes = np.trace(inner, axis1=1, axis2=2)[:, None, None]
    units = np.where(sizes > 0, sizes, 1.0)
    out[:, 1:, 1:] = inverse_cholesky(inner / units + 1e-13 * np.eye(inner.shape[1])) * ((sizes > 0) / np.sqrt(units))
    return out


def _face_integrals(
    space: Space, sides: list[Patches], runs: Ints, penalty: Floats, directions: Floats
) -> tuple[Ints, Floats, Floats]:
    """The (side, face) elements of each run of patches, and the two results of `_integrate`."""
    weights = sides[0].weights
    elements = np.array([side.elements[runs[:-1]] for side in sides])
    basis = space.polynomials.recurrence, space.frames, space.transforms, space.scales
    along = (directions * weights).reshape(len(sides), space.dimension, -1)
    places = elements, runs * weights.shape[1], sides[0].flat_points
    return elements, *_integrate(*basis, *places, (penalty * weights).ravel(), along)


@kernel
def _integrate(
    recurrence: Recurrence,
    frames: Floats,
    transforms: Floats,
    scales: Floats,
    elements: Ints,
    starts: Ints,
    points: Floats,
    penalty: Floats,
    directions: Floats,
) -> tuple[Floats, Floats]:
    """The penalty and consistency terms, and C = ∫_F [v] w a∇u·n: each (face, side and mode, side and mode)."""
    (sides, faces), n, d = elements.shape, transforms.shape[1], len(points)
    m = sides * n
    affine, along, signed = np.empty((2 * d, BLOCK)), np.empty((2 * d, BLOCK)), np.empty((2, sides, n, n))
    psi, slopes, jumps, trials = np.empty(n * BLOCK), np.empty(n * BLOCK), np.empty(m * BLOCK), np.empty(2 * m * BLOCK)
    blocks, fluxes = np.empty((faces, m, m)), np.empty((faces, m, m))
    sums, more = np.empty((m, 2 * m)), np.empty((m, 2 * m))
    for face in range(faces):
        for side in range(sides):
            element = elements[side, face]
            for i in range(n):
                for j in range(n):
                    signed[0, side, i, j] = scales[element] * transforms[element, i, j]
                    signed[1, side, i, j] = (1 - 2 * side) * signed[0, side, i, j]
        for first in range(starts[face], starts[face + 1], BLOCK):
            count = min(BLOCK, starts[face + 1] - first)
            for side in range(sides):
                frame, rows = frames[elements[side, face]], side * n * count
                affine_values(recurrence[2], frame, points, first, count, 1.0, affine)
                affine_values(recurrence[2], frame, directions[side], first, count, 0.0, along)
                basis_values(recurrence, n, affine, count, psi)
                basis_slopes(recurrence, n, affine, along, count, psi, slopes)
                np.dot(signed[1, side], as_matrix(psi, n, count), as_matrix(jumps[rows:], n, count))
                np.dot(signed[0, side], as_matrix(slopes, n, count), as_matrix(trials[rows:], n, count))
            for i in range(m):
                row, target, start = np.uint64(i * count), np.uint64((m + i) * count), np.uint64(first)
                for q in range(np.uint64(count)):
                    trials[target + q] = penalty[start + q] * jumps[row + q]
            np.dot(
                as_matrix(jumps, m, count), as_matrix(trials, 2 * m, count).T, more if first > starts[face] else sums
            )
            for i in range(m if first > starts[face] else 0):
                for j in range(2 * m):
                    sums[i, j] += more[i, j]
        for i in range(m):
            for j in range(m):
                fluxes[face, i, j] = sums[i, j]
                blocks[face, i, j] = sums[i, m + j] - sums[i, j] - sums[j, i]
    return blocks, fluxes


@kernel
def _add_liftings(
    fluxes: Floats, whitening: Floats, factors: Floats, elements: Ints, sign: float, blocks: Floats
) -> None:
    """Add sign · Σ_sides η C A⁻¹ Cᵀ to the first blocks, for η = `factors` (side, face) and A⁻¹ = Wᵀ W."""
    n, m = whitening.shape[1], fluxes.shape[1]
    scaled, lifts, term = np.zeros((m, m)), np.empty((m, m)), np.empty((m, m))
    for face in range(len(fluxes)):
        for side in range(len(elements)):
            root, element = np.sqrt(factors[side, face]), elements[side, face]
            for i in range(n):
                for j in range(i + 1):
                    scaled[side * n + i, side * n + j] = root * whitening[element, i, j]
        np.dot(fluxes[face], scaled.T, lifts)
        np.dot(lifts, lifts.T, term)
        for i in range(m):
            for j in range(m):
                blocks[face, i, j] += sign * term[i, j]


@kernel
def _scatter(
    blocks: Floats, elements: Ints, pairs: Ints, diagonal: Floats, lower: Floats, upper: Floats, symmetric: bool
) -> None:
    """Add symmetric (face, side and mode, side and mode) blocks to a matrix's."""
    n = diagonal.shape[1]
    for face, pair in enumerate(pairs):
        for side in range(2):
            element = elements[side, face]
            for i in range(n if element < len(diagonal) else 0):
                for j in range(n):
                    diagonal[element, i, j] += blocks[face, side * n + i, side * n + j]
        for i in range(n):
            for j in range(n):
                lower[pair, i, j] += blocks[face, i, n + j]
                if not symmetric:
                    upper[pair, i, j] += blocks[face, i, n + j]
