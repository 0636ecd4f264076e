"""The matrix of a transport operator at one time: the sum of its diffusion, advection, reaction and Robin terms."""

from collections.abc import Iterator
from functools import cached_property
from operator import add, sub
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.patches import Patches, over_cells
from polydg_mpi.space.sampling import facets_for, facets_of_classes, interfaces_for, joining, one_sided
from polydg_mpi.space.space import Space
from polydg_mpi.terms.advection import add_advection, upwind_factors
from polydg_mpi.terms.coefficients import divergence, non_negative
from polydg_mpi.terms.face_products import add_face_terms
from polydg_mpi.terms.interior_penalty.consistency import consistency_directions
from polydg_mpi.terms.interior_penalty.jump_penalty import penalty_factors
from polydg_mpi.terms.interior_penalty.lifting import Lifting
from polydg_mpi.terms.interior_penalty.penalty_parameter import (
    ComputedPenalty,
    GivenPenalty,
    SoftPenalty,
    raise_where_varying,
    swip_weights,
    trace_constants,
)
from polydg_mpi.terms.interior_penalty.stiffness import add_stiffness
from polydg_mpi.terms.interior_penalty.symmetry import THETAS
from polydg_mpi.terms.interior_penalty.traces import Traces, normals
from polydg_mpi.terms.products import most_patches
from polydg_mpi.terms.reaction import add_reaction
from polydg_mpi.terms.transport import BoundaryCondition, Transport


class Method(NamedTuple):
    """`penalty` is None for the computed one. If `adaptive`, degrees may change after assembly.

    The name "lifted" is for polytopes at fixed degrees, and takes no penalty.
    """

    name: str = "SIP"
    penalty: float | None = None
    adaptive: bool = False


class Form:
    """Assembles `matrix` as it is made, which is collective. `degree` is that of its quadrature on faces."""

    def __init__(self, space: Space, transport: Transport, method: Method, time: float = 0.0) -> None:
        self.space, self.transport, self.time, self.theta = space, transport, time, THETAS[method.name]
        part, self._flows = space.part, not transport.velocity.is_zero
        self.degree = 2 * space.max_degree + 2 * any(field.varies_in_cells for field in transport.coefficients)
        symmetric, lifted = self.theta == -1 and not self._flows, method.name == "lifted"
        # Between elements, the lifted form is consistent and stable with a rule that is exact for the fluxes alone.
        self._interface_degree = self.degree - (lifted and not self._flows)
        self._held_classes = [number for c in transport.conditions if c.dirichlet for number in c.classes]
        self._inner_facets = self._joined_facets()
        self.matrix = BlockMatrix.zeros(
            part.halo, space.sizes, part.interfaces.pairs, space.size, space.dimension, symmetric
        )
        blocks = self.matrix.diagonal
        with part.comm.together():
            add_stiffness(space, transport.diffusion, time, blocks)
            constants = None if method.penalty or lifted else self._trace_constants(method.adaptive)
        self.penalty: GivenPenalty | ComputedPenalty | SoftPenalty
        self.lifting = Lifting(space, blocks, facets_of_classes(part, self._held_classes)) if lifted else None
        if constants is not None:
            self.penalty = ComputedPenalty(part.halo.extend(constants))
        elif method.penalty:
            self.penalty = GivenPenalty(method.penalty, part.halo.extend(part.diameters))
        else:
            self.penalty = SoftPenalty(part.halo.extend(part.widths))
        with part.comm.together():
            add_advection(space, transport.velocity, time, blocks)
            growth = add_reaction(space, transport.reaction, time, blocks)
            scales = self._flow_scales()
        self._speed, self.matrix.growth = part.comm.max(np.array([scales[0], growth])).tolist()
        if self._flows:
            advection, diffusion = part.comm.sum(scales[1:])
            self.matrix.peclet = min(max(advection / (diffusion or 1e-300), 1e-30), 1e30)
        with part.comm.together():
            self._add_boundary(self.matrix)
            self.matrix.conforming[:] = blocks[:, : space.dimension + 1, : space.dimension + 1]
            for sides, pairs in self.interfaces():
                self._add_faces(sides, pairs, self.matrix)

    def interfaces(self, chosen: Ints | None = None) -> Iterator[tuple[list[Patches], Ints]]:
        """Both sides of the chosen interior facets, or of all, and the (patch,) pair of elements of each."""
        if self._inner_facets is not None:
            chosen = self._inner_facets if chosen is None else np.intersect1d(chosen, self._inner_facets)
        most, fields = most_patches(self.space, self._block_sides), self.transport.face_fields()
        return interfaces_for(fields, self.time, self.space.part, self._interface_degree, chosen, most)

    def on_boundary(self, condition: BoundaryCondition, elements: Bools | None = None) -> Iterator[Patches]:
        """The condition's facets, or those of them that belong to the marked elements."""
        part, fields = self.space.part, self.transport.face_fields(condition)
        facets = condition.facets(part)
        facets = facets if elements is None else facets[elements[part.elements_of(facets)]]
        return facets_for(fields, self.time, part, self.degree, facets, most_patches(self.space))

    def dirichlet_faces(self, elements: Bools | None = None) -> Iterator[Patches]:
        """The facets of all Dirichlet conditions, or those of them that belong to the marked elements."""
        for condition in self.transport.conditions:
            yield from self.on_boundary(condition, elements) if condition.dirichlet else ()

    def traces(self, sides: list[Patches]) -> Traces:
        """The coefficients on the one or two sides of these facets."""
        tensors = np.array([one_sided(self.transport.diffusion, side, self.time) for side in sides])
        conormals = np.einsum("sabpq,bp->sapq", tensors, normals(sides[0]))
        return Traces(tensors, conormals, *self._penalty(sides, conormals, self.space.degrees))

    def normal_speed(self, sides: list[Patches]) -> Floats:
        """(patch, point or 1) b·n. It is the mean of the sides where b jumps, so that the flux is conserved."""
        velocities = [one_sided(self.transport.velocity, side, self.time) for side in sides]
        speed = np.einsum("sapq,ap->pq", velocities, normals(sides[0])) / len(sides)
        # Round-off in b·n would drain a closed domain.
        return speed if len(sides) == 2 else np.where(np.abs(speed) > 1e-9 * self._speed, speed, 0)

    @cached_property
    def expanded(self) -> tuple[Field, Field]:
        """b − ∇·a and c + ∇·b, the factors of ∇u and of u when the operator is multiplied out."""
        transport, facts = self.transport, self.space.part.facts
        drift = transport.velocity.map(sub, divergence(transport.diffusion, facts))
        return drift, transport.reaction.map(add, divergence(transport.velocity, facts))

    def losses(self) -> Floats:
        """(element, mode) the form with the test function 1: what reaction and boundary take away. Collective.

        The matrix has this only as a small difference between the large terms of interior faces.
        """
        space, part = self.space, self.space.part
        rest = BlockMatrix.zeros(part.halo, space.sizes, self.matrix.pairs[:, :0], space.size, space.dimension, True)
        with part.comm.together():
            add_reaction(space, self.transport.reaction, self.time, rest.diagonal)
            self._add_boundary(rest)
        return rest.diagonal[:, 0] * space.root_volumes[:, None]

    def change_degrees(self, before: Ints) -> Ints:
        """The space's degrees were `before`. Only penalties change. Returns the elements whose blocks did."""
        space, part = self.space, self.space.part
        changed = space.degrees != before
        self.matrix.resize(space.sizes)
        facing = changed[part.interfaces.pairs].any(axis=0)
        faces: list[tuple[list[Patches], Ints | None]] = [
            *self.interfaces(np.flatnonzero(facing[part.interfaces.pair_of])),
            *(([patches], None) for patches in self.dirichlet_faces(changed)),
        ]
        for sides, pairs in faces:
            traces = self.traces(sides)
            rise = traces.penalty - self._penalty(sides, traces.conormals, before)[0]
            add_face_terms(space, self.matrix, sides, pairs, penalty_factors(rise, len(sides)), None, self.theta)
        changed[part.interfaces.pairs[:, facing]] = True
        return np.flatnonzero(changed[: part.n_elements])

    @property
    def _block_sides(self) -> int:
        """The sides for which a face needs room for blocks; none where tables are used."""
        space = self.space
        return 0 if space.simplicial and space.shortcuts and self.degree == 2 * space.max_degree else 2

    def _penalty(self, sides: list[Patches], conormals: Floats, degrees: Ints) -> tuple[Floats, Floats]:
        """σ and the weights of the averages."""
        normal = normals(sides[0])
        normal_diffusion = contrast = np.maximum(np.einsum("sapq,ap->spq", conormals, normal), 0)
        if self.transport.contrast:
            tensors = np.array([one_sided(self.transport.contrast, side, self.time) for side in sides])
            contrast = np.maximum(np.einsum("sabpq,ap,bp->spq", tensors, normal, normal), 0)
        elements = np.array([side.elements for side in sides])
        return self.penalty(elements, degrees, normal_diffusion, swip_weights(contrast))

    def _trace_constants(self, adaptive: bool) -> Floats:
        space = self.space
        degrees = np.arange(1, space.max_degree + 1) if adaptive else np.unique(space.degrees)
        constants = trace_constants(space, degrees.tolist())
        raise_where_varying(
            space, self.transport.diffusion, self.time, self.matrix.diagonal, self.degree, constants, degrees.tolist()
        )
        return constants

    def _flow_scales(self) -> Floats:
        """The largest speed, ∫ |b| h/2 and ∫ a."""
        part, scales = self.space.part, np.zeros(3)
        for patches in over_cells(part, 2) if self._flows else ():
            speeds = np.linalg.norm(self.transport.velocity(patches, self.time), axis=0)
            diffusion = np.trace(self.transport.diffusion(patches, self.time)) / part.dimension
            scales[0] = max(scales[0], speeds.max())
            scales[1:] += (
                patches.integrals(speeds) @ part.diameters[patches.elements] / 2,
                patches.integrals(diffusion).sum(),
            )
        return scales

    def _add_faces(self, sides: list[Patches], pairs: Ints | None, matrix: BlockMatrix) -> None:
        """The terms of interior or Dirichlet facets, but for those that the lifting adds to the boundary at once."""
        factors, directions = np.zeros((len(sides), 1, 1)), None
        if self.lifting is None:
            traces = self.traces(sides)
            factors, directions = penalty_factors(traces.penalty, len(sides)), consistency_directions(traces)
        elif pairs is not None:
            self.lifting.add_interfaces(matrix, sides, pairs, self.traces(sides))
        if self._flows:
            factors = factors + upwind_factors(self.normal_speed(sides), len(sides))
        if self._flows or self.lifting is None:
            add_face_terms(self.space, matrix, sides, pairs, factors, directions, self.theta)

    def _joined_facets(self) -> Ints | None:
        """The interior facets that lie in the unknown's materials and hold no value; None for all. Collective."""
        part, materials = self.space.part, self.transport.materials
        if materials is None and set(self._held_classes).isdisjoint(part.facts.inner_classes):
            return None
        present = np.ones(len(part.element_ids), bool) if materials is None else part.in_materials(materials)
        inside = present[part.interfaces.pairs].all(axis=0)[part.interfaces.pair_of]
        return np.flatnonzero(inside & joining(part, self._held_classes))

    def _add_boundary(self, matrix: BlockMatrix) -> None:
        for condition in self.transport.conditions:
            if (condition.dirichlet and not self.lifting) or self._flows or not condition.robin.is_zero:
                for patches in self.on_boundary(condition):
                    if condition.dirichlet:
                        self._add_faces([patches], None, matrix)
                    else:
                        self._add_robin_and_outflow(condition, patches, matrix)
        if self.lifting:
            self.lifting.add_boundary(matrix, ((patches, self.traces([patches])) for patches in self.dirichlet_faces()))

    def _add_robin_and_outflow(self, condition: BoundaryCondition, patches: Patches, matrix: BlockMatrix) -> None:
        """∫_F (k + max(b·n, 0)) u v."""
        speed = self.normal_speed([patches])
        if self.transport.inflow is None:
            cause = "enters through a boundary face that has no Dirichlet value"
            remedy = "Give the inflow boundary a DIRI line, or give EXACT"
            self.transport.velocity.refuse(patches, speed < -1e-6 * self._speed, self.time, cause, remedy)
        factors = non_negative(condition.robin, condition.places(patches), self.time) + upwind_factors(speed, 1)
        add_face_terms(self.space, matrix, [patches], None, factors, None, self.theta)
