"""The coefficients and data of −∇·(a∇u) + ∇·(bu) + cu = f, which every problem's operators are made from."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.expressions.calculus import derivative
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, substitute
from polydg_mpi.mesh.facts import MeshFacts
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.cutting import cut, jump_surfaces
from polydg_mpi.space.patches import CHUNK_POINTS, Patches, over_cells, over_facets, over_interfaces
from polydg_mpi.space.peaks import subdivide


@dataclass(frozen=True, eq=False)
class Wall:
    """The condition on some classes of boundary facets: u = value, or else n·a∇u + robin · u = value.

    Its data hold on the facets themselves; or, if `from_inside`, as limits, since they come from fields that jump.
    """

    classes: tuple[int, ...]
    dirichlet: bool
    value: Field
    robin: Field
    from_inside: bool = False

    @property
    def prescribes_value(self) -> bool:
        """Whether u is drawn towards `value`, which is otherwise a plain flux."""
        return self.dirichlet or not self.robin.is_zero

    def facets(self, part: Part) -> Ints:
        return facets_of_classes(part, self.classes)

    def places(self, patches: Patches) -> Patches:
        """Where its data are sampled."""
        return patches.just_inside() if self.from_inside else patches.in_plane()


@dataclass(frozen=True, eq=False)
class Equation:
    """Fields of shape (axis, axis), (axis,) and (). The walls cover the whole boundary.

    `inflow` is u where the flow enters through a wall that is not Dirichlet's.
    """

    diffusion: Field
    velocity: Field
    reaction: Field
    source: Field
    walls: tuple[Wall, ...]
    inflow: Field | None = None

    @property
    def coefficients(self) -> list[Field]:
        return [self.diffusion, self.velocity, self.reaction, *(wall.robin for wall in self.walls)]

    @property
    def followed(self) -> list[Field]:
        """The coefficients and the values that u is drawn to, which a time step samples at its levels."""
        return [*self.coefficients, *(wall.value for wall in self.walls if wall.prescribes_value)]

    @property
    def fields(self) -> list[Field]:
        return [*self.coefficients, self.source, *(wall.value for wall in self.walls)]

    def frozen(self, time: float) -> "Equation":
        """With the coefficients of this time at all times. The data still vary."""
        then = np.frompyfunc(lambda formula: substitute(formula, {"t": time}), 1, 1)

        def fixed(field: Field) -> Field:
            return field.map(lambda formula: then(np.array(formula, object)[None])[0])

        walls = tuple(replace(wall, robin=fixed(wall.robin)) for wall in self.walls)
        diffusion, velocity, reaction = map(fixed, (self.diffusion, self.velocity, self.reaction))
        return replace(self, diffusion=diffusion, velocity=velocity, reaction=reaction, walls=walls)

    def face_fields(self, wall: Wall | None = None) -> list[Field]:
        """The coefficients of the terms on interfaces, or on a wall."""
        return [self.diffusion, self.velocity, *([wall.robin] if wall else [])]

    @property
    def varies_in_time(self) -> bool:
        """Whether the matrix does."""
        return any(field.varies_in_time for field in self.coefficients)


def facets_of_classes(part: Part, classes: Iterable[int]) -> Ints:
    return part.boundary_facets[np.isin(part.boundary.ravel()[part.boundary_facets], list(classes))]


def gradient(field: Field, facts: MeshFacts) -> Field:
    """A field with a last axis for the direction of the derivative."""
    step = 1e-3 * float(np.ptp(facts.bounds, axis=0).max())
    partials = [np.frompyfunc(lambda e, a=axis: derivative(e, a, step), 1, 1) for axis in AXES[: facts.dimension]]
    return field.map(
        lambda formula: np.stack([partial(np.array(formula, object)[None]) for partial in partials], -1)[0]
    )


def divergence(field: Field, facts: MeshFacts) -> Field:
    """Over the field's last axis."""
    return gradient(field, facts).map(lambda formula: np.trace(formula, axis1=-2, axis2=-1))


def constant_on(part: Part, field: Field) -> Bools:
    """(element,) where the field has one value."""
    if field.varies_in_cells:
        return np.zeros(part.n_elements, bool)
    keys = [] if field.same_everywhere else [part.materials[:, None]]
    keys += [array for name, array in part.arrays.items() if any(v.startswith(f"{name}[") for v in field.variables)]
    constant = np.ones(part.n_elements, bool)
    for key in keys:
        constant &= (part.reduce(np.minimum, key) == part.reduce(np.maximum, key)).all(axis=1)
    return constant


def given_by_cell(part: Part, field: Field) -> bool:
    """Whether a value needs the cell that a point lies in, and not just its element: by an array, or its material."""
    return not (field.variables <= {*AXES, "t"} and (field.same_everywhere or part.facts.unmixed))


def cells_for(
    field: Field, time: float, part: Part, degree: int, simplices: Ints | None = None, most: int = CHUNK_POINTS
) -> Iterator[Patches]:
    """Simplices, cut where the field jumps and, unless the degree is 0, subdivided where it is too sharp."""
    yield from subdivide(
        [field], time, part, degree, _cut([field], time, degree, over_cells(part, degree, simplices, most))
    )


def facets_for(
    fields: Iterable[Field], time: float, part: Part, degree: int, facets: Ints, most: int = CHUNK_POINTS
) -> Iterator[Patches]:
    """Facets, cut where any of the fields jumps, and subdivided where a scalar one is too sharp.

    The diffusion and the velocity subdivide nothing, so the penalty's bound is taken at the points of the form.
    """
    fields = list(fields)
    scalars = [field for field in fields if field.shape == ()]
    yield from subdivide(
        scalars, time, part, degree, _cut(fields, time, degree, over_facets(part, degree, facets, most))
    )


def _cut(fields: list[Field], time: float, degree: int, chunks: Iterable[Patches]) -> Iterator[Patches]:
    surfaces = jump_surfaces(*fields)
    for patches in chunks:
        yield from (pieces for pieces, _ in cut(patches, degree, surfaces, time))


def interfaces_for(
    fields: Iterable[Field], time: float, part: Part, degree: int, chosen: Ints | None = None, most: int = CHUNK_POINTS
) -> Iterator[tuple[list[Patches], Ints]]:
    """As `over_interfaces`, cut where any of the fields jumps."""
    surfaces = jump_surfaces(*fields)
    for (first, second), pairs in over_interfaces(part, degree, chosen, most):
        for pieces, parents in cut(first, degree, surfaces, time):
            other = second if pieces is first else replace(pieces, simplices=second.simplices[parents])
            yield [pieces, other], pairs[parents]


def one_sided(field: Field, patches: Patches, time: float) -> Floats:
    """The values on facets, as limits from the inside of their simplices."""
    return field(patches.just_inside() if field.varies_in_cells and jump_surfaces(field) else patches, time)


def non_negative(field: Field, patches: Patches, time: float) -> Floats:
    values = field(patches, time)
    field.refuse(patches, values < 0, time, "is negative", "Use a value that is 0 or more")
    return values


def semi_definite(field: Field, patches: Patches, time: float) -> Floats:
    """(axis, axis, patch, point or 1) values, which must be symmetric and have no negative eigenvalue."""
    a = field(patches, time)
    size = np.abs(a).max(axis=(0, 1))
    skew = np.abs(a - a.swapaxes(0, 1)).max(axis=(0, 1)) > 1e-9 * size
    field.refuse(patches, skew, time, "is not symmetric", "Give a symmetric tensor")
    # The eigenvalues are not negative if, and only if, their elementary symmetric polynomials are not.
    first, second = np.trace(a), (a * a).sum(axis=(0, 1))
    negative = (first < 0) | (first**2 - second < -1e-11 * size**2)
    if len(a) == 3:
        negative |= (a[0] * np.cross(a[1], a[2], axis=0)).sum(axis=0) < -1e-11 * size**3
    negative |= (np.diagonal(a) < -1e-11 * size[..., None]).any(axis=-1)
    remedy = "A diffusion coefficient must be 0 or more, and a tensor positive semi-definite"
    field.refuse(patches, negative, time, "is negative", remedy)
    return a
