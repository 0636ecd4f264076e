"""The matrices of a solid on one rank's elements."""

from functools import cached_property

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.interleaving import interleaved_modes
from polydg_mpi.solvers.local_blocks import times_blocks
from polydg_mpi.solvers.rectangular import Rectangular
from polydg_mpi.space.sampling import facets_of_classes, joining
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.boundary import HeldFaces, springs
from polydg_mpi.terms.elasticity.interior import add_interfaces, add_strain_energy
from polydg_mpi.terms.elasticity.loads import Loads
from polydg_mpi.terms.elasticity.moduli import Moduli, weighted_mass
from polydg_mpi.terms.elasticity.solid import Solid
from polydg_mpi.terms.form import Method
from polydg_mpi.terms.interior_penalty.lifting import lifting_factors
from polydg_mpi.terms.interior_penalty.penalty_parameter import (
    ComputedPenalty,
    GivenPenalty,
    SoftPenalty,
    swip_weights,
    trace_constants,
)
from polydg_mpi.terms.products import add_blocks


class ElasticForm:
    """Assembles as it is made. All methods are collective. The whole operator is A + Dᵀ M_Λ D.

    Attributes:
        matrix: A.
        divergence: D, or None if neither an excess nor a fluid needs it.
        penalties: (pair,) σ on the interior faces.
        in_use: (element, mode · axis).
    """

    def __init__(self, space: Space, solid: Solid, method: Method) -> None:
        self.space, self.solid, part, d = space, solid, space.part, space.dimension
        self.moduli = moduli = Moduli(space, solid)
        self.in_use, pairs, count = np.repeat(space.in_use, d, axis=1), part.interfaces.pairs, part.n_elements
        self.matrix = matrix = BlockMatrix.zeros(
            part.halo, d * space.sizes, pairs, d * space.size, d * (d + 1) - 1, True
        )
        classes = [number for s in solid.supports if s.held != "none" for number in s.classes]
        held, is_joined = facets_of_classes(part, classes), joining(part, classes)
        at_boundary, inner_factors, outer_factors = lifting_factors(part, held)
        is_lifted, (self.penalties, weights, outer_penalties) = method.name == "lifted", self._penalties(method)
        self.held = HeldFaces(space, solid, moduli, at_boundary, outer_penalties, is_lifted * outer_factors)
        self.loads, self.divergence = Loads(space, solid, self.held), None
        with part.comm.together():
            add_strain_energy(moduli, matrix)
            self.held.add_to(matrix.diagonal)
            elastic = springs(space, solid)
            matrix.diagonal[elastic.elements] += elastic.blocks
        coefficients = self.penalties, weights, is_lifted * inner_factors
        if not (moduli.has_excess or solid.fluid):
            add_interfaces(space, moduli, matrix, coefficients, is_joined, lambda rows, liftings: None)
            return
        own = moduli.gradients[:count].transpose(0, 2, 3, 1).reshape(count, moduli.size, d * space.size).copy()
        own[at_boundary] -= self.held.dilatations
        across = np.empty((2, pairs.shape[1], *own.shape[1:]))

        def add_to_divergence(rows: slice, liftings: Floats) -> None:
            blocks = -liftings.transpose(1, 4, 0, 2, 5, 3).reshape(2, 2, len(liftings), *own.shape[1:])
            for side, elements in enumerate(pairs[:, rows]):
                add_blocks(own, np.where(elements < count, elements, -1), blocks[side, side])
                across[side, rows] = blocks[side, 1 - side]

        add_interfaces(space, moduli, matrix, coefficients, is_joined, add_to_divergence)
        columns = np.arange(d * space.size) < matrix.sizes[:, None, None]
        self.divergence = Rectangular(part.halo, pairs, own * columns[:count], across * columns[pairs[::-1]])

    def _penalties(self, method: Method) -> tuple[Floats, Floats, Floats]:
        """σ (pair,) and the weights (side, pair) of the interior faces, and σ (element,) of held ones."""
        space, part, stiffness = self.space, self.space.part, self.moduli.normal
        penalty: GivenPenalty | ComputedPenalty | SoftPenalty
        if method.name == "lifted":
            penalty, stiffness = SoftPenalty(part.halo.extend(part.widths)), 2 * self.moduli.shear[:, 0, 0]
        elif method.penalty:
            penalty = GivenPenalty(method.penalty, part.halo.extend(part.diameters))
        else:
            penalty = ComputedPenalty(part.halo.extend(trace_constants(space, np.unique(space.degrees).tolist())))
            stiffness = np.linalg.eigvalsh(self.moduli.lame + 2 * self.moduli.shear)[:, -1]
        (inner, weights), (outer, _) = (
            penalty(sides, space.degrees, stiffness[sides, None], swip_weights(stiffness[sides, None]))
            for sides in (part.interfaces.pairs, np.arange(part.n_elements)[None])
        )
        return inner[:, 0], weights[:, :, 0], outer[:, 0]

    def excess_stress(self, u: Floats, time: float | None = None) -> Floats:
        """(element, strain mode) π = M_Λ D(u), with the held values of this time, or else with 0 for them."""
        if self.divergence is None:
            return np.zeros((len(u), self.moduli.size))
        dilatation = self.divergence.apply(u) + (0.0 if time is None else self.loads.at(time).dilatation)
        return times_blocks(self.moduli.excess, dilatation)

    @cached_property
    def coupling(self) -> Floats:
        """(element, strain mode, mode) ∫_K α q φ, for a solid with a fluid."""
        space, count = self.space, self.space.part.n_elements
        assert self.solid.fluid is not None
        with space.part.comm.together():
            masses = weighted_mass(space, self.solid.fluid.alpha).dense(space.size)
        return masses[:, : self.moduli.size] * self.moduli.in_use[:count, :, None] * space.in_use[:, None]

    def _monomials(self, centres: Floats) -> Floats:
        """(1 + axis, element, linear mode) those of 1 and of x − centre, for (element or 1, axis) centres."""
        part, d = self.space.part, self.space.dimension
        linear = np.zeros((1 + d, part.n_elements, 1 + d))
        linear[0, :, 0], linear[1:, :, 0] = 1.0, (part.centroids - centres).T
        linear[1:, :, 1:] = np.linalg.inv(self.moduli.gradients[: part.n_elements, :, 0, 1 : 1 + d]).transpose(2, 0, 1)
        return linear * self.space.root_volumes[:, None]

    def rigid_motions(self, centres: Floats) -> Floats:
        """(motion, element, linear mode · axis) translations, then rotations about (element or 1, axis) centres."""
        linear, d = self._monomials(centres), self.space.dimension
        unit = np.eye(d)
        motions = [np.multiply.outer(linear[0], direction) for direction in unit]
        for a, b in zip(*np.triu_indices(d, 1)):
            motions.append(np.multiply.outer(linear[1 + a], unit[b]) - np.multiply.outer(linear[1 + b], unit[a]))
        return np.reshape(motions, (len(motions), linear.shape[1], d * (1 + d)))

    def modes(self) -> LinearModes:
        """The coarse space of the multigrid. On simplices too it is discontinuous, which bends far better."""
        centre = self.space.part.facts.bounds.mean(axis=0)
        modes = interleaved_modes(LinearModes(self._monomials(centre)), self.space.dimension)
        return modes._replace(motions=self.rigid_motions(centre))
