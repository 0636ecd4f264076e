"""The discontinuous space V_h = {v : v is a polynomial of total degree ≤ p_K on each element K}, on one rank.

The basis is orthonormal on the physical element (Bassi, Botti, Colombo, Di Pietro and Tesini, 2012), so the mass matrix
is the identity. With the reference polynomials ψ of polynomials.py:

    φ = R ψ(ξ) / √|K|,    ∫_K φ_i φ_j = δ_ij
"""

from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.periodic import COPIES
from polydg_mpi.space import kernels
from polydg_mpi.space.bases import from_dubiner
from polydg_mpi.space.frames import box_frames, simplex_frames
from polydg_mpi.space.orthonormal import orthonormalise
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.polynomials import basis_sizes, polynomials


class Space:
    """The basis φ on each owned and ghost element, up to `max_degree`. Lower degrees are its leading modes.

    A function is an array (element, mode) of its degrees of freedom u_i, which are 0 beyond the element's own degree.
    A *series* holds its coefficients c in ψ instead, Σ c_i ψ_i = Σ u_i φ_i, for differentiation and evaluation.
    A *group* is a run of patches or points in one element.

    Attributes:
        degrees, sizes, scales: (owned + ghost element,) p_K, the number of degrees of freedom, and 1/√|K|.
        frames: (owned + ghost element, d + 1, d) the maps from x to ξ; see frames.py.
        transforms: R, (owned + ghost element, mode, mode), or (1, mode, mode) if the elements are simplices.
        delicate: (owned + ghost element,) where R is large; see orthonormal.py.
        in_use: (element, mode) which modes are degrees of freedom.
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
        """Give the owned elements these (element,) degrees, and tell the ranks that have them as ghosts. Collective."""
        self.degrees = self.part.halo.extend(np.array(degrees, np.int64))
        self.sizes = basis_sizes(self.dimension)[self.degrees]
        self.in_use: Bools = np.arange(self.size) < self.sizes[: self.part.n_elements, None]
        self.n_dofs = int(self.part.comm.sum(self.sizes[: self.part.n_elements].sum()))

    def leading_transforms(self, size: int) -> Floats:
        """R for the first `size` modes, as (owned + ghost element or 1, size, size)."""
        if size not in self._leading:
            self._leading[size] = np.ascontiguousarray(self.transforms[:, :size, :size])
        return self._leading[size]

    def zeros(self) -> Floats:
        return np.zeros((self.part.n_elements, self.size))

    @cached_property
    def root_volumes(self) -> Floats:
        """√|K|, as (element,). The function 1 is √|K| φ_0."""
        return np.sqrt(self.part.element_volumes)

    def integrals(self, u: Floats) -> Floats:
        """∫_K u, as (element,)."""
        return u[:, 0] * self.root_volumes

    def highest_modes(self, u: Floats) -> Floats:
        """‖u − Π u‖² on each element, as (element,), where Π is the L2 projection on degree p_K − 1."""
        lower = basis_sizes(self.dimension)[self.degrees[: len(u)] - 1]
        return np.einsum("ei,ei,ei->e", u, u, np.arange(self.size) >= lower[:, None])

    def series(self, u: Floats, elements: Ints) -> Floats:
        """The coefficients c = Rᵀ u / √|K| of u in ψ, as (group, mode), on the (group,) elements."""
        scaled = u[elements] * self.scales[elements, None]
        if self.simplicial:
            return scaled @ self.transforms[0]
        return kernels.transform(self.transforms, elements, scaled, True)

    def differentiate(self, series: Floats, elements: Ints) -> Floats:
        """The series of the gradients, as (group, ..., axis, mode), of (group, ..., mode) series.

        ∇_x = Aᵀ ∇_ξ, with the A of each element's frame.
        """
        d, n = self.dimension, self.size
        along_frame = series.reshape(-1, n) @ self.polynomials.derivatives.transpose(1, 0, 2).reshape(n, d * n)
        jacobians = self.frames[elements, None, :d].swapaxes(2, 3)
        functions = int(np.prod(series.shape[1:-1]))
        return (jacobians @ along_frame.reshape(len(elements), functions, d, n)).reshape(*series.shape[:-1], d, n)

    def sample(self, series: Floats, patches: Patches) -> Floats:
        """The values Σ c_i ψ_i at the patches' points, as (..., patch, point), of (group, ..., mode) series."""
        flat = series.reshape(len(series), int(np.prod(series.shape[1:-1])), self.size)
        if self.simplicial and patches.are_whole:
            values = flat.swapaxes(0, 1) @ self.polynomials.values(patches.rule.points[:, 1:])
        else:
            values = kernels.evaluate(self.polynomials.recurrence, self.frames, *patches.groups, flat)
        return values.reshape(*series.shape[1:-1], len(patches.tiles), len(patches.rule.weights))

    def values(self, u: Floats, patches: Patches) -> Floats:
        """The values of u, on facets its trace, as (patch, point). Patches in ghosts need u's ghost rows."""
        return self.sample(self.series(u, patches.elements[patches.runs[:-1]]), patches)

    def jet(self, u: Floats, patches: Patches) -> Floats:
        """The value and then the gradient of u, as (1 + axis, patch, point)."""
        elements = patches.elements[patches.runs[:-1]]
        series = self.series(u, elements)
        return self.sample(np.concatenate([series[:, None], self.differentiate(series, elements)], axis=1), patches)

    def add_moments(
        self, out: Floats, patches: Patches, values: Floats | None, directions: Floats | None = None
    ) -> None:
        """Add the load ∫ f φ_i + g·∇φ_i over the patches to `out` (element, mode), for all modes, in use or not.

        f = `values` is (patch, point or 1), and g = `directions` is (axis, patch, point or 1). None stands for 0.
        """
        elements = patches.elements[patches.runs[:-1]]
        moments = np.zeros((len(elements), self.size)) if values is None else self._moments(patches, values)
        if directions is not None:
            along_frame = np.einsum("pja,apq->jpq", self.frames[patches.elements, : self.dimension], directions)
            for component, derivative in zip(along_frame, self.polynomials.derivatives):
                moments += self._moments(patches, component) @ derivative.T
        kernels.add_rows(out, elements, self.from_moments(moments, elements))

    def from_moments(self, moments: Floats, elements: Ints) -> Floats:
        """∫ f φ = R ∫ f ψ / √|K|, as (group, mode), from the (group, mode) moments ∫ f ψ on the (group,) elements."""
        scaled = moments * self.scales[elements, None]
        if self.simplicial:
            return scaled @ self.transforms[0].T
        return kernels.transform(self.transforms, elements, scaled, False)

    def _moments(self, patches: Patches, values: Floats) -> Floats:
        """∫ f ψ, as (group, mode), from the (patch, point or 1) values of f."""
        weighted = values * patches.weights
        if self.simplicial and patches.are_whole:
            return weighted @ self.polynomials.values(patches.rule.points[:, 1:]).T
        return kernels.integrate(self.polynomials.recurrence, self.frames, *patches.groups, weighted.ravel())

    def derivatives(self, elements: Ints) -> Floats:
        """The differentiation matrices G, as (group or 1, j, mode, mode): ∂φ_i/∂ξ_j = Σ_k G[j, i, k] φ_k."""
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
    """The coefficients of linear functions in φ: `monomials`, `nodes` and `hats` of the solvers' `LinearModes`."""
    part, d, count = space.part, space.dimension, space.part.n_elements
    linear = polynomials(d, 1, space.simplicial)
    points, weights = linear.rule
    transforms = space.leading_transforms(d + 1)[: max(count, space.simplicial)]
    # 1 and ξ in terms of ψ, then of φ; x = origin + A⁻¹ξ.
    in_psi = (np.vstack([np.ones(len(points)), points.T]) * weights) @ linear.values(points).T
    in_phi = in_psi @ kernels.invert_lower(transforms)
    if space.simplicial:
        hats = np.vstack([in_phi[0, 0] - in_phi[0, 1:].sum(axis=0), in_phi[0, 1:]])
        classes = part.simplices.node_ids // (COPIES if part.facts.periodic else 1)
        # Pieces that touch at a corner alone must not share an unknown there.
        nodes = classes[part.simplices.nodes[:count]] * part.facts.n_pieces + part.pieces[:count, None]
        return space.root_volumes[None, :, None], nodes, hats
    affine = np.zeros((count, d + 1, d + 1))
    affine[:, 0, 0] = 1
    affine[:, 1:, 0] = space.frames[:count, d] - part.facts.bounds.mean(axis=0)
    affine[:, 1:, 1:] = np.linalg.inv(space.frames[:count, :d])
    return (affine @ in_phi * space.root_volumes[:, None, None]).swapaxes(0, 1).copy(), None, None
