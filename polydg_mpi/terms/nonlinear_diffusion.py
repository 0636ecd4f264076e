"""A diffusion a(u) that depends on the unknowns.

The interior-penalty form is assembled with ā = a(ū), for a state ū near u. The rest of the flux, Φ = (a(u) − ā)∇u, adds

    Σ_K ∫_K Φ·∇v − Σ_F ∫_F {Φ}·n [v].

The sum is consistent and conservative for any ū, which only sets the terms that multiply the jump [u]. So penalties and
liftings need no derivative, and Newton's method has the exact Jacobian, by δΦ = (a(u) − ā)∇δu + Σ_j δu_j (∂a/∂u_j)∇u.
With ū = u it is the form of Gudi, Nataraj and Pani (Numer. Math. 109, 2008).
"""

from collections.abc import Iterator

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.sampling import one_sided
from polydg_mpi.terms.coefficients import semi_definite, sensitivities, slope_values
from polydg_mpi.terms.face_products import add_face_terms
from polydg_mpi.terms.form import Form
from polydg_mpi.terms.interior_penalty.stiffness import stiffness_blocks
from polydg_mpi.terms.interior_penalty.traces import normals
from polydg_mpi.terms.products import add_blocks, products, varying_parts
from polydg_mpi.terms.state import State


class NonlinearDiffusion:
    """The term for the component `name`. Methods take the form with ā and a shared state, and are local."""

    def __init__(self, diffusion: Field, name: str) -> None:
        self.diffusion, self.name, self._slopes = diffusion, name, sensitivities(diffusion)

    def moments(self, form: Form, state: State) -> tuple[Floats, Floats]:
        """The term (element, mode), and the (2, element) integrals of |trace(a − ā)| and of trace(ā)."""
        space, u, a, count = (
            form.space,
            state.functions[self.name],
            self.diffusion.at(state),
            form.space.part.n_elements,
        )
        out, traces = np.zeros_like(u), np.zeros((2, count))
        for patches in varying_parts(space, a, form.time):
            frozen = form.transport.diffusion(patches, form.time)
            excess = semi_definite(a, patches, form.time) - frozen
            space.add_moments(out, patches, None, _times(excess, space.jet(u, patches)[1:]))
            patches.add_by_element(traces[0], np.abs(np.trace(excess)))
            patches.add_by_element(traces[1], np.trace(frozen))
        for sides, _ in _faces(form):
            conormals = self._excess_conormals(form, state, sides)
            mean_flux = sum((q * space.jet(u, side)[1:]).sum(axis=0) for q, side in zip(conormals, sides))
            for sign, side in zip((-1, 1), sides):
                space.add_moments(out, side, sign * mean_flux)
        return out[:count], traces

    def derivatives(self, form: Form, state: State) -> dict[str, BlockMatrix]:
        """The term's derivative with respect to each component, by name."""
        space, u, a, time = form.space, state.functions[self.name], self.diffusion.at(state), form.time
        layout = space.part.halo, space.sizes, form.matrix.pairs, space.size, space.dimension
        out = {name: BlockMatrix.zeros(*layout, symmetric=False) for name in sorted({self.name, *self._slopes})}

        def drifts(patches: Patches, on_facets: bool) -> Iterator[tuple[BlockMatrix, Floats]]:
            """(∂a/∂u_j)∇u, (axis, patch, point), with the matrix of each u_j."""
            gradient, places = space.jet(u, patches)[1:], patches.just_inside() if on_facets else patches
            for name, slope in self._slopes.items():
                values = slope_values(slope.at(state), places, time)
                yield out[name], _times(values, gradient)

        for patches in varying_parts(space, a, time):
            excess, elements = a(patches, time) - form.transport.diffusion(patches, time), patches.groups[0]
            add_blocks(out[self.name].diagonal, elements, stiffness_blocks(space, patches, excess))
            for matrix, drift in drifts(patches, False):
                add_blocks(matrix.diagonal, elements, products(space, patches, 0.0, drift).swapaxes(1, 2))
        for sides, pairs in _faces(form):
            weights, normal = form.traces(sides).weights, normals(sides[0])[:, :, None]
            factors = {self.name: np.zeros((len(sides), *sides[0].weights.shape))}
            for name, by_side in zip(self._slopes, zip(*(drifts(side, True) for side in sides))):
                factors[name] = -weights * np.array([(drift * normal).sum(axis=0) for _, drift in by_side])
            for name, values in factors.items():
                directions = -self._excess_conormals(form, state, sides) if name == self.name else None
                add_face_terms(space, out[name], sides, pairs, values, directions, 0.0)
        return out

    def _excess_conormals(self, form: Form, state: State, sides: list[Patches]) -> Floats:
        """(side, axis, patch, point) w (a − ā) n."""
        frozen = form.traces(sides)
        tensors = np.array([one_sided(self.diffusion.at(state), side, form.time) for side in sides])
        return frozen._replace(
            conormals=np.einsum("sabpq,bp->sapq", tensors, normals(sides[0])) - frozen.conormals
        ).weighted_conormals


def _faces(form: Form) -> Iterator[tuple[list[Patches], Ints | None]]:
    yield from form.interfaces()
    yield from (([patches], None) for patches in form.dirichlet_faces())


def _times(tensors: Floats, vectors: Floats) -> Floats:
    """(axis, patch, point), from (axis, axis, patch, point or 1) and (axis, patch, point)."""
    return (tensors * vectors).sum(axis=1)
