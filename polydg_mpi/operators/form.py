"""The interior-penalty form of an equation at one time, and its matrix."""

from collections.abc import Iterator
from functools import cached_property
from operator import add, sub
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.operators import volume
from polydg_mpi.operators.equation import (
    Equation,
    Wall,
    divergence,
    facets_for,
    facets_of_classes,
    interfaces_for,
    non_negative,
    one_sided,
)
from polydg_mpi.operators.faces import add_face_terms
from polydg_mpi.operators.lifting import Lifting
from polydg_mpi.operators.penalty import (
    ComputedPenalty,
    GivenPenalty,
    SoftPenalty,
    raise_where_varying,
    trace_constants,
)
from polydg_mpi.solvers.blocks import BlockMatrix
from polydg_mpi.space.patches import Patches, over_cells
from polydg_mpi.space.space import Space

THETAS = {"lifted": -1.0, "SIP": -1.0, "IIP": 0.0, "NIP": 1.0}


class Method(NamedTuple):
    """`penalty` is None for the computed one. If `adaptive`, degrees may change after assembly.

    The name "lifted" is for polytopes at fixed degrees, and takes no penalty.
    """

    name: str = "SIP"
    penalty: float | None = None
    adaptive: bool = False


class Traces(NamedTuple):
    """On facets: a (side, axis, axis, ·, ·), a n (side, axis, ·, ·), σ (·, ·) and the averages' weights (side, ·, ·).

    The last axes are (patch, point or 1).
    """

    tensors: Floats
    conormals: Floats
    penalty: Floats
    weights: Floats


class Form:
    """See docs/methods.md for the form. Making it is collective."""

    def __init__(self, space: Space, equation: Equation, method: Method, time: float = 0.0) -> None:
        self.space, self.equation, self.time, self.theta = space, equation, time, THETAS[method.name]
        part, self._flows = space.part, not equation.velocity.is_zero
        self.degree = 2 * space.max_degree + 2 * any(field.varies_in_cells for field in equation.coefficients)
        symmetric, lifted = self.theta == -1 and not self._flows, method.name == "lifted"
        # Between elements, the lifted form is consistent and stable with a rule that is exact for the fluxes alone.
        self._interface_degree = self.degree - (lifted and not self._flows)
        self.matrix = BlockMatrix.zeros(
            part.halo, space.sizes, part.interfaces.pairs, space.size, space.dimension, symmetric
        )
        blocks = self.matrix.diagonal
        with part.comm.together():
            volume.add_diffusion(space, equation.diffusion, time, blocks)
            constants = None if method.penalty or lifted else self._trace_constants(method.adaptive)
        self.penalty: GivenPenalty | ComputedPenalty | SoftPenalty
        self.lifting = Lifting(space, blocks, self._dirichlet_facets()) if lifted else None
        if constants is not None:
            self.penalty = ComputedPenalty(part.halo.extend(constants))
        elif method.penalty:
            self.penalty = GivenPenalty(method.penalty, part.halo.extend(part.diameters))
        else:
            self.penalty = SoftPenalty(part.halo.extend(part.widths))
        with part.comm.together():
            volume.add_advection(space, equation.velocity, time, blocks)
            volume.add_reaction(space, equation.reaction, time, blocks)
            scales = self._flow_scales()
        self._speed, (advection, diffusion) = part.comm.max(scales[0]), part.comm.sum(scales[1:])
        if self._flows:
            self.matrix.peclet = min(max(advection / (diffusion or 1e-300), 1e-30), 1e30)
        with part.comm.together():
            self._add_walls(self.matrix)
            self.matrix.conforming[:] = blocks[:, : space.dimension + 1, : space.dimension + 1]
            for sides, pairs in self.interfaces():
                self._add_faces(sides, pairs, self.matrix)

    def interfaces(self, chosen: Ints | None = None) -> Iterator[tuple[list[Patches], Ints]]:
        most = volume.most_patches(self.space, self._block_sides)
        fields = self.equation.face_fields()
        return interfaces_for(fields, self.time, self.space.part, self._interface_degree, chosen, most)

    def traces(self, sides: list[Patches]) -> Traces:
        tensors = np.array([one_sided(self.equation.diffusion, side, self.time) for side in sides])
        conormals = np.einsum("sabpq,bp->sapq", tensors, normals(sides[0]))
        return Traces(tensors, conormals, *self._penalty(sides, conormals, self.space.degrees))

    def normal_speed(self, sides: list[Patches]) -> Floats:
        """(patch, point or 1) b·n. It is the mean of the sides where b jumps, so that the flux is conserved."""
        velocities = [one_sided(self.equation.velocity, side, self.time) for side in sides]
        speed = np.einsum("sapq,ap->pq", velocities, normals(sides[0])) / len(sides)
        # Round-off in b·n would drain a closed domain.
        return speed if len(sides) == 2 else np.where(np.abs(speed) > 1e-9 * self._speed, speed, 0)

    @cached_property
    def expanded(self) -> tuple[Field, Field]:
        """b − ∇·a and c + ∇·b, the factors of ∇u and of u when the operator is multiplied out."""
        equation, facts = self.equation, self.space.part.facts
        drift = equation.velocity.map(sub, divergence(equation.diffusion, facts))
        return drift, equation.reaction.map(add, divergence(equation.velocity, facts))

    def losses(self) -> Floats:
        """(element, mode) what each basis function loses to reaction and walls: the form, tested with 1. Collective.

        The matrix has this only as a small difference between the large terms of interfaces.
        """
        space, part = self.space, self.space.part
        rest = BlockMatrix.zeros(part.halo, space.sizes, self.matrix.pairs[:, :0], space.size, space.dimension, True)
        with part.comm.together():
            volume.add_reaction(space, self.equation.reaction, self.time, rest.diagonal)
            self._add_walls(rest)
        return rest.diagonal[:, 0] * space.root_volumes[:, None]

    def change_degrees(self, before: Ints) -> Ints:
        """The space's degrees were `before`. Only penalties change. Returns the elements whose blocks did."""
        space, part = self.space, self.space.part
        changed = space.degrees != before
        self.matrix.resize(space.sizes)
        facing = changed[part.interfaces.pairs].any(axis=0)
        faces: list[tuple[list[Patches], Ints | None]] = [
            *self.interfaces(np.flatnonzero(facing[part.interfaces.pair_of]))
        ]
        for wall in self.equation.walls:
            if wall.dirichlet:
                faces += [([patches], None) for patches in self.on_wall(wall, changed)]
        for sides, pairs in faces:
            traces = self.traces(sides)
            growth = traces.penalty - self._penalty(sides, traces.conormals, before)[0]
            add_face_terms(
                space, self.matrix, sides, pairs, np.array([growth, -growth][: len(sides)]), None, self.theta
            )
        changed[part.interfaces.pairs[:, facing]] = True
        return np.flatnonzero(changed[: part.n_elements])

    def on_wall(self, wall: Wall, elements: Bools | None = None) -> Iterator[Patches]:
        """The wall's facets, or those of the marked elements."""
        part = self.space.part
        facets = wall.facets(part)
        facets = facets if elements is None else facets[elements[part.elements_of(facets)]]
        return facets_for(
            self.equation.face_fields(wall), self.time, part, self.degree, facets, volume.most_patches(self.space)
        )

    @property
    def _block_sides(self) -> int:
        """Tables need no room for blocks."""
        space = self.space
        return 0 if space.simplicial and space.shortcuts and self.degree == 2 * space.max_degree else 2

    def _penalty(self, sides: list[Patches], conormals: Floats, degrees: Ints) -> tuple[Floats, Floats]:
        normal_diffusion = np.einsum("sapq,ap->spq", conormals, normals(sides[0]))
        return self.penalty(np.array([side.elements for side in sides]), degrees, np.maximum(normal_diffusion, 0))

    def _trace_constants(self, adaptive: bool) -> Floats:
        space = self.space
        degrees = np.arange(1, space.max_degree + 1) if adaptive else np.unique(space.degrees)
        constants = trace_constants(space, degrees.tolist())
        raise_where_varying(
            space, self.equation.diffusion, self.time, self.matrix.diagonal, self.degree, constants, degrees.tolist()
        )
        return constants

    def _flow_scales(self) -> Floats:
        """The largest speed, ∫ |b| h/2 and ∫ a."""
        part, scales = self.space.part, np.zeros(3)
        for patches in over_cells(part, 2) if self._flows else ():
            speeds = np.linalg.norm(self.equation.velocity(patches, self.time), axis=0)
            diffusion = np.trace(self.equation.diffusion(patches, self.time)) / part.dimension
            scales[0] = max(scales[0], speeds.max())
            scales[1:] += (
                patches.integrals(speeds) @ part.diameters[patches.elements] / 2,
                patches.integrals(diffusion).sum(),
            )
        return scales

    def _add_faces(self, sides: list[Patches], pairs: Ints | None, matrix: BlockMatrix) -> None:
        """The terms of interfaces or of a Dirichlet wall, but for those that the lifting adds on all walls at once."""
        penalty, directions = np.zeros((1, 1)), None
        if self.lifting is None:
            penalty, directions = self._diffusive(sides)
            directions = -directions
        elif pairs is not None:
            self.lifting.add_interfaces(matrix, sides, pairs, *self._diffusive(sides))
        factors = [penalty, -penalty]
        if self._flows:
            speed = self.normal_speed(sides)
            factors = [np.maximum(speed, 0) + penalty, np.minimum(speed, 0) - penalty]
        if self._flows or self.lifting is None:
            add_face_terms(self.space, matrix, sides, pairs, np.array(factors[: len(sides)]), directions, self.theta)

    def _diffusive(self, sides: list[Patches]) -> tuple[Floats, Floats]:
        """σ, and the (side, axis, patch, point or 1) directions w a n of the mean flux."""
        traces = self.traces(sides)
        return traces.penalty, traces.weights[:, None] * traces.conormals

    def _dirichlet_facets(self) -> Ints:
        classes = [number for wall in self.equation.walls if wall.dirichlet for number in wall.classes]
        return facets_of_classes(self.space.part, classes)

    def _add_walls(self, matrix: BlockMatrix) -> None:
        for wall in self.equation.walls:
            self._add_wall(wall, matrix)
        if self.lifting:
            chunks = (patches for wall in self.equation.walls if wall.dirichlet for patches in self.on_wall(wall))
            self.lifting.add_walls(matrix, ((patches, *self._diffusive([patches])) for patches in chunks))

    def _add_wall(self, wall: Wall, matrix: BlockMatrix) -> None:
        if not ((wall.dirichlet and not self.lifting) or self._flows) and wall.robin.is_zero:
            return
        for patches in self.on_wall(wall):
            if wall.dirichlet:
                self._add_faces([patches], None, matrix)
                continue
            speed = self.normal_speed([patches])
            if self.equation.inflow is None:
                cause = "enters through a boundary face that has no Dirichlet value"
                remedy = "Give the inflow boundary a DIRI line, or give EXACT"
                self.equation.velocity.refuse(patches, speed < -1e-6 * self._speed, self.time, cause, remedy)
            factors = non_negative(wall.robin, wall.places(patches), self.time) + np.maximum(speed, 0)
            add_face_terms(self.space, matrix, [patches], None, factors[None], None, self.theta)


def normals(patches: Patches) -> Floats:
    assert patches.normals is not None
    return patches.normals
