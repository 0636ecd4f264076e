"""Orthonormal bases on polytopes, from the Legendre products ψ of the bounding box:

    φ = R ψ / √|K|,    R = L⁻¹,    L Lᵀ = G,    G_ij = ∫_K ψ_i ψ_j / |K|

This is the Gram–Schmidt basis of Bassi, Botti, Colombo, Di Pietro and Tesini (2012), found by Cholesky's factorisation.
R is lower triangular, so the basis stays hierarchical.

The Gram matrix G needs no points inside the element. Products of Legendre polynomials are short sums of Legendre
polynomials, whose integrals over K are integrals over its boundary, by the divergence theorem; or, in an
image, products of integrals along lines.
"""

from functools import cache

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.jit import kernel
from polydg_mpi.mesh.part import Part
from polydg_mpi.space import kernels
from polydg_mpi.space.patches import over_elements, over_facets
from polydg_mpi.space.polynomials import exponents, polynomials
from polydg_mpi.space.quadrature import box_rule, jacobi_recurrence

_DELICATE = 3e3  # sums that R is applied to lose a factor R², here 1e7


def orthonormalise(part: Part, frames: Floats, degree: int, by_moments: bool = True) -> tuple[Floats, Bools]:
    """R, as (element, mode, mode), and which elements are delicate, as (element,).

    A delicate element's R is so large that it must be applied at each quadrature point, not to sums. Its basis is
    orthonormalised again, with the Gram matrix of R ψ.
    """
    if by_moments:
        transforms = inverse_cholesky(_gram_by_moments(part, frames, degree))
    else:
        identities = np.tile(np.eye(len(exponents(part.dimension, degree))), (part.n_elements, 1, 1))
        everything = np.arange(part.n_elements)
        transforms = inverse_cholesky(_gram_by_points(part, frames, degree, identities, everything, False))
    delicate = np.abs(transforms).max(axis=(1, 2)) > _DELICATE
    rough = np.flatnonzero(delicate)
    for _ in range(5):  # each pass gains up to 7 digits
        if len(rough) == 0:
            break
        corrections = inverse_cholesky(_gram_by_points(part, frames, degree, transforms, rough, True))
        transforms[rough] = corrections @ transforms[rough]
        rough = rough[np.abs(corrections).max(axis=(1, 2)) > 10]
    return transforms, delicate


def _gram_by_points(part: Part, frames: Floats, degree: int, transforms: Floats, chosen: Ints, early: bool) -> Floats:
    """The Gram matrices of R ψ by quadrature, as (chosen, mode, mode). `early` applies R at each point."""
    basis = polynomials(part.dimension, degree, False)
    grams, flags = np.zeros((len(chosen), basis.size**2)), np.full(part.n_elements, early)
    for patches in over_elements(part, 2 * degree, chosen):
        elements, starts, points = patches.groups
        weights = (patches.weights / part.element_volumes[patches.elements, None]).reshape(1, -1)
        sums = kernels.products(
            basis.recurrence, frames, transforms, flags, elements[None], starts, points, weights, np.empty((0, 0, 0))
        )
        grams[np.searchsorted(chosen, elements)] += sums.reshape(len(elements), -1)
    return grams.reshape(-1, basis.size, basis.size)


def _gram_by_moments(part: Part, frames: Floats, degree: int) -> Floats:
    """The lower triangles of G, as (element, mode, mode)."""
    moments = (_means_on_bricks if part.facts.grid else _means_by_boundary)(part, frames, degree)
    places, triples = _tables(part.dimension, degree)
    indices = _three_axes(part.dimension, degree)
    return _gram(np.ascontiguousarray(moments.T), indices, places, triples).transpose(2, 0, 1).copy()


def _means_on_bricks(part: Part, frames: Floats, degree: int) -> Floats:
    """The means of ψ up to twice this degree, as (element, moment), where the frames follow an image's grid.

    The integral of a Legendre product over a brick is a product of integrals along lines.
    """
    d, out = part.dimension, np.zeros((part.n_elements, len(exponents(part.dimension, 2 * degree))))
    line = polynomials(1, 2 * degree, False)
    nodes, weights = box_rule(1, 2 * degree)
    for bricks in over_elements(part, 0, np.arange(part.n_elements), 4096):
        own = frames[bricks.elements]
        low, high = (np.einsum("pja,pa->jp", own[:, :d], bricks.corners[:, :, end].T - own[:, d]) for end in (0, -1))
        points = ((low + high) / 2)[..., None] + ((high - low) / 2)[..., None] * nodes[:, 0]
        means = line.values(points.reshape(-1, 1)).reshape(-1, *points.shape) @ weights
        products = bricks.measures * np.prod([means[k, j] for j, k in enumerate(exponents(d, 2 * degree).T)], axis=0)
        out[bricks.groups[0]] += np.add.reduceat(products, bricks.runs[:-1], axis=1).T
    return out / part.element_volumes[:, None]


def _means_by_boundary(part: Part, frames: Floats, degree: int) -> Floats:
    """The means of ψ up to twice this degree, as (element, moment), from integrals over the boundary.

    ∫_K ψ = ∮ Ψ n·e, where ∂Ψ/∂ξ₁ = ψ and e = ∂x/∂ξ₁. The orthonormal Legendre polynomial L_a has the antiderivative
    L_(a+1) / √((2a + 1)(2a + 3)) − L_(a−1) / √(4a² − 1), without the second term for a = 0.
    """
    d = part.dimension
    higher = polynomials(d, 2 * degree + 1, False)
    tangents = frames[:, 0] / (frames[:, 0] ** 2).sum(axis=1, keepdims=True) / part.element_volumes[:, None]
    surface, indices = np.zeros((part.n_elements, higher.size)), _three_axes(d, higher.degree)
    line = jacobi_recurrence(higher.degree, 0)[1]
    for patches in over_facets(part, higher.degree, part.surface_facets):
        assert patches.normals is not None
        weights = patches.weights * np.einsum("pa,ap->p", tangents[patches.elements], patches.normals)[:, None]
        surface[patches.groups[0]] += _box_moments(line, indices, frames, *patches.groups, weights.ravel())
    places = _tables(d, degree)[0]
    a, b, c = _three_axes(d, 2 * degree).T
    moments = surface[:, places[a + 1, b, c]] / np.sqrt((2 * a + 1) * (2 * a + 3))
    return moments - surface[:, places[a - 1, b, c]] * ((a > 0) / np.sqrt(np.abs(4 * a**2 - 1)))


@kernel
def _box_moments(
    steps: Floats, indices: Ints, frames: Floats, elements: Ints, starts: Ints, points: Floats, weights: Floats
) -> Floats:
    """The sums Σ_q w_q L_a(ξ₁) L_b(ξ₂) L_c(ξ₃), as (group, mode), for the (mode, 3) indices a, b and c.

    This is a faster `kernels.integrate` for boxes, by ξ L_k = steps[k] L_(k+1) + steps[k − 1] L_(k−1) along each axis.
    """
    d, top, room = len(points), len(steps), 4 * kernels.BLOCK // 3
    lines, place, out = np.ones((3, top + 1, room)), np.empty(room), np.zeros((len(elements), len(indices)))
    for group, element in enumerate(elements):
        for first in range(starts[group], starts[group + 1], room):
            count, start = np.uint64(min(room, starts[group + 1] - first)), np.uint64(first)
            for q in range(count):
                lines[0, 0, q] = weights[start + q]
            for j in range(d):
                for q in range(count):
                    place[q] = 0.0
                for axis in range(d):
                    slope, origin = frames[element, j, axis], frames[element, d, axis]
                    for q in range(count):
                        place[q] += slope * (points[axis, start + q] - origin)
                for k in range(top):
                    up, down = 1 / steps[k], steps[k - 1] / steps[k] if k else 0.0
                    new, last, older = lines[j, k + 1], lines[j, k], lines[j, max(k - 1, 0)]
                    for q in range(count):
                        new[q] = up * place[q] * last[q] - down * older[q]
            for mode in range(len(indices)):
                x, y, z, total = lines[0, indices[mode, 0]], lines[1, indices[mode, 1]], lines[2, indices[mode, 2]], 0.0
                for q in range(count):
                    total += x[q] * y[q] * z[q]
                out[group, mode] += total
    return out


def _three_axes(dimension: int, degree: int) -> Ints:
    """The multi-indices as (mode, 3), with a last index of 0 in 2D."""
    return np.pad(exponents(dimension, degree), ((0, 0), (0, 3 - dimension)))


@cache
def _tables(dimension: int, degree: int) -> tuple[Ints, Floats]:
    """The mode number of each multi-index (a, b, c), and the coefficients T of L_a L_b = Σ_k T[a, b, k] L_k."""
    indices = _three_axes(dimension, 2 * degree + 1)
    places = np.zeros(indices.max(axis=0) + 1, np.int64)
    places[tuple(indices.T)] = np.arange(len(indices))
    line = polynomials(1, 2 * degree, False)
    values = line.values(line.rule.points)
    return places, np.einsum("aq,bq,kq->abk", values[: degree + 1], values[: degree + 1], values * line.rule.weights)


@kernel
def _gram(moments: Floats, indices: Ints, places: Ints, triples: Floats) -> Floats:
    """The lower triangles of G, as (mode, mode, element), from the (moment, element) means m of Legendre products.

    G_ab = Σ_xyz T[a₁, b₁, x] T[a₂, b₂, y] T[a₃, b₃, z] m_xyz, with T = `triples`.
    """
    n, count = len(indices), moments.shape[1]
    out = np.zeros((n, n, count))
    for i in range(n):
        for j in range(i + 1):
            a, b = indices[i], indices[j]
            for x in range(abs(a[0] - b[0]), a[0] + b[0] + 1, 2):
                for y in range(abs(a[1] - b[1]), a[1] + b[1] + 1, 2):
                    for z in range(abs(a[2] - b[2]), a[2] + b[2] + 1, 2):
                        factor = triples[a[0], b[0], x] * triples[a[1], b[1], y] * triples[a[2], b[2], z]
                        place = places[x, y, z]
                        for element in range(count):
                            out[i, j, element] += factor * moments[place, element]
    return out


def inverse_cholesky(grams: Floats) -> Floats:
    """Lower triangular R with R G Rᵀ = I, from the lower triangles of (element, mode, mode) G.

    Where round-off has made G indefinite, its diagonal is raised just enough, and R is a first approximation.
    """
    return kernels.invert_lower(_cholesky(grams))


@kernel
def _cholesky(grams: Floats) -> Floats:
    """L (element, mode, mode) with L Lᵀ = G + shift · I, for the first shift of 0, 1e-14, 1e-13, … that works."""
    count, n, _ = grams.shape
    out = np.zeros_like(grams)
    for element in range(count):
        factor, shift, i = out[element], 0.0, 0
        while i < n and shift < 1:
            for j in range(i + 1):
                rest = grams[element, i, j] + (shift if i == j else 0.0)
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k]
                factor[i, j] = rest / factor[j, j] if j < i else np.sqrt(rest)
            shift, i = (shift, i + 1) if factor[i, i] > 0 else (max(10 * shift, 1e-14), 0)
    return out
