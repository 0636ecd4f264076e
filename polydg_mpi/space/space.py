"""The discontinuous polynomials on a rank's elements."""

from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.part import Part
from polydg_mpi.space import kernels
from polydg_mpi.space.bases import from_dubiner
from polydg_mpi.space.frames import box_frames, simplex_frames
from polydg_mpi.space.orthonormal import orthonormalise
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.polynomials import basis_sizes, polynomials


class Space:
    """An orthonormal, hierarchical basis φ = scale · R ψ(ξ) on each element, up to `max_degree`.

    A function is an array (element, mode) of coefficients, which are 0 beyond the element's own degree. A *series* is
    the same function in terms of ψ, (group, ..., mode), which is the form that is differentiated and evaluated.

    Attributes:
        degrees, sizes, scales: (owned + ghost element,) the degree, the modes in use, and 1/√|K|.
        frames: (owned + ghost element, d + 1, d); see kernels.py.
        transforms: R, (owned + ghost element, mode, mode), or one for all if the elements are simplices.
        shortcuts: whether moments and reference tables replace quadrature where they can.
    """

    def __init__(self, part: Part, degrees: Ints, max_degree: int, basis: str = "legendre", shortcuts: bool = True):
        self.part, self.max_degree, self.shortcuts = part, max_degree, shortcuts
        self.dimension, self.simplicial = part.dimension, part.facts.simplicial
        self.polynomials = polynomials(self.dimension, max_degree, self.simplicial)
        self.size = self.polynomials.size
        self.modal_basis = "dubiner" if basis == "lagrange" else basis  # nodal unknowns are the solver's matter
        self.scales = part.halo.extend(1 / np.sqrt(part.element_volumes))
        self.set_degrees(degrees)
        self._leading: dict[int, Floats] = {}
        if self.simplicial:
            self.frames = simplex_frames(part)
            self.transforms = from_dubiner(self.modal_basis, self.dimension, max_degree)[None]
            self.delicate = np.zeros(len(self.frames), bool)
        else:
            frames = box_frames(part)
            transforms, delicate = orthonormalise(part, frames, max_degree, shortcuts)
            self.frames, self.transforms, self.delicate = map(part.halo.extend, (frames, transforms, delicate))

    def set_degrees(self, degrees: Ints) -> None:
        """Collective."""
        self.degrees = self.part.halo.extend(np.array(degrees, np.int64))
        self.sizes = basis_sizes(self.dimension)[self.degrees]
        self.in_use: Bools = np.arange(self.size) < self.sizes[: self.part.n_elements, None]
        self.n_dofs = int(self.part.comm.sum(self.sizes[: self.part.n_elements].sum()))

    def leading_transforms(self, size: int) -> Floats:
        """`transforms` for the first modes alone."""
        if size not in self._leading:
            self._leading[size] = np.ascontiguousarray(self.transforms[:, :size, :size])
        return self._leading[size]

    def zeros(self) -> Floats:
        return np.zeros((self.part.n_elements, self.size))

    @cached_property
    def root_volumes(self) -> Floats:
        """(element,) the first coefficient of the function 1; the others are 0."""
        return np.sqrt(self.part.element_volumes)

    def integrals(self, u: Floats) -> Floats:
        """(element,) ∫ u."""
        return u[:, 0] * self.root_volumes

    def highest_modes(self, u: Floats) -> Floats:
        """(element,) the squared L2 norm of what a degree less could not hold."""
        lower = basis_sizes(self.dimension)[self.degrees[: len(u)] - 1]
        return np.einsum("ei,ei,ei->e", u, u, np.arange(self.size) >= lower[:, None])

    def series(self, u: Floats, elements: Ints) -> Floats:
        """(group, mode) on the given elements."""
        scaled = u[elements] * self.scales[elements, None]
        if self.simplicial:
            return scaled @ self.transforms[0]
        return kernels.transform(self.transforms, elements, scaled, True)

    def differentiate(self, series: Floats, elements: Ints) -> Floats:
        """(group, ..., axis, mode), the gradients of (group, ..., mode) series."""
        d, n = self.dimension, self.size
        along_frame = series.reshape(-1, n) @ self.polynomials.derivatives.transpose(1, 0, 2).reshape(n, d * n)
        jacobians = self.frames[elements, None, :d].swapaxes(2, 3)
        functions = int(np.prod(series.shape[1:-1]))
        return (jacobians @ along_frame.reshape(len(elements), functions, d, n)).reshape(*series.shape[:-1], d, n)

    def sample(self, series: Floats, patches: Patches) -> Floats:
        """(..., patch, point) values of (group, ..., mode) series on the patches' groups."""
        flat = series.reshape(len(series), int(np.prod(series.shape[1:-1])), self.size)
        if self.simplicial and patches.are_whole:
            values = flat.swapaxes(0, 1) @ self.polynomials.values(patches.rule.points[:, 1:])
        else:
            values = kernels.evaluate(self.polynomials.recurrence, self.frames, *patches.groups, flat)
        return values.reshape(*series.shape[1:-1], len(patches.simplices), len(patches.rule.weights))

    def values(self, u: Floats, patches: Patches) -> Floats:
        """(patch, point); `u` needs its ghost rows where the patches lie in ghosts."""
        return self.sample(self.series(u, patches.elements[patches.runs[:-1]]), patches)

    def jet(self, u: Floats, patches: Patches) -> Floats:
        """(1 + axis, patch, point): the value, then the gradient."""
        elements = patches.elements[patches.runs[:-1]]
        series = self.series(u, elements)
        return self.sample(np.concatenate([series[:, None], self.differentiate(series, elements)], axis=1), patches)

    def add_moments(
        self, out: Floats, patches: Patches, values: Floats | None, directions: Floats | None = None
    ) -> None:
        """Add ∫ values · φ + directions · ∇φ, for (patch, point or 1) and (axis, patch, point or 1), to all modes."""
        elements = patches.elements[patches.runs[:-1]]
        moments = np.zeros((len(elements), self.size)) if values is None else self._moments(patches, values)
        if directions is not None:
            along_frame = np.einsum("pja,apq->jpq", self.frames[patches.elements, : self.dimension], directions)
            for component, derivative in zip(along_frame, self.polynomials.derivatives):
                moments += self._moments(patches, component) @ derivative.T
        kernels.add_rows(out, elements, self.from_moments(moments, elements))

    def from_moments(self, moments: Floats, elements: Ints) -> Floats:
        """(group, mode) ∫ f φ on the given elements, from ∫ f ψ."""
        scaled = moments * self.scales[elements, None]
        if self.simplicial:
            return scaled @ self.transforms[0].T
        return kernels.transform(self.transforms, elements, scaled, False)

    def _moments(self, patches: Patches, values: Floats) -> Floats:
        weighted = values * patches.weights
        if self.simplicial and patches.are_whole:
            return weighted @ self.polynomials.values(patches.rule.points[:, 1:]).T
        return kernels.integrate(self.polynomials.recurrence, self.frames, *patches.groups, weighted.ravel())

    def derivatives(self, elements: Ints) -> Floats:
        """(group or 1, j, mode, mode) G, with ∂φ_i/∂ξ_j = Σ_k G[j, i, k] φ_k."""
        transforms = self.transforms if self.simplicial else self.transforms[elements]
        inverses = transforms.swapaxes(1, 2) if self.simplicial else kernels.invert_lower(transforms)
        return transforms[:, None] @ self.polynomials.derivatives @ inverses[:, None]


def require_basis_fits(basis: str, part: Part) -> None:
    if basis != "legendre" and not part.facts.simplicial:
        raise InputError(
            f"BASIS {basis} needs elements that are single triangles or tetrahedra, but {part.facts.source} has "
            "polytopes. Use BASIS legendre, or a simplicial mesh without NPOLY"
        )


def linear_modes(space: Space) -> tuple[Floats, Ints | None, Floats | None]:
    """What the coarse level of the multigrid needs; see `LinearModes`."""
    part, d, count = space.part, space.dimension, space.part.n_elements
    linear = polynomials(d, 1, space.simplicial)
    points, weights = linear.rule
    transforms = space.leading_transforms(d + 1)[: max(count, space.simplicial)]
    # 1 and ξ in terms of ψ, then of φ; x = origin + A⁻¹ξ.
    in_psi = (np.vstack([np.ones(len(points)), points.T]) * weights) @ linear.values(points).T
    in_phi = in_psi @ kernels.invert_lower(transforms)
    if space.simplicial:
        hats = np.vstack([in_phi[0, 0] - in_phi[0, 1:].sum(axis=0), in_phi[0, 1:]])
        # Pieces that touch at a corner alone must not share an unknown there.
        nodes = part.node_ids[part.simplices[:count]] * part.facts.n_pieces + part.pieces[:count, None]
        return space.root_volumes[None, :, None], nodes, hats
    affine = np.zeros((count, d + 1, d + 1))
    affine[:, 0, 0] = 1
    affine[:, 1:, 0] = space.frames[:count, d] - part.facts.bounds.mean(axis=0)
    affine[:, 1:, 1:] = np.linalg.inv(space.frames[:count, :d])
    return (affine @ in_phi * space.root_volumes[:, None, None]).swapaxes(0, 1).copy(), None, None
