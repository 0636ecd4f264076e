"""The data of a transport operator, −∇·(a∇u) + ∇·(bu) + cu − f, from which every scalar equation is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from polydg_mpi.arrays import Ints
from polydg_mpi.expressions.field import Field
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.patches import Patches
from polydg_mpi.space.sampling import facets_of_classes


class OnFacets:
    """What lies on some `classes` of boundary facets.

    Its data are limits `from_inside` if they come from fields that jump on the facets.
    """

    classes: tuple[int, ...]
    from_inside: bool

    def facets(self, part: Part) -> Ints:
        return facets_of_classes(part, self.classes)

    def places(self, patches: Patches) -> Patches:
        """The points at which its data are sampled."""
        return patches.just_inside() if self.from_inside else patches.in_plane()


@dataclass(frozen=True, eq=False)
class BoundaryCondition(OnFacets):
    """On some classes of boundary facets: u = value if `dirichlet`, else n·a∇u + robin · u = value + nonlinear.

    Attributes:
        nonlinear: the part of the flux that depends on the unknowns, if there is any.
    """

    classes: tuple[int, ...]
    dirichlet: bool
    value: Field
    robin: Field
    from_inside: bool = False
    nonlinear: Field | None = None

    @property
    def prescribes_value(self) -> bool:
        """Whether u is drawn towards `value`, which is otherwise a plain flux."""
        return self.dirichlet or not self.robin.is_zero


@dataclass(frozen=True, eq=False)
class Transport:
    """a = `diffusion` (axis, axis), b = `velocity` (axis,), c = `reaction` and f = `source` + `nonlinear`.

    Only a and the two kinds of `nonlinear` data may depend on the unknowns. The conditions cover the whole boundary.

    Attributes:
        inflow: u where the flow enters through a boundary that is not Dirichlet's.
        materials: those on which u lives, or None for all. Nothing crosses their border.
        contrast: the diffusion that sets the weights of averages, if that is not a itself.
    """

    diffusion: Field
    velocity: Field
    reaction: Field
    source: Field
    conditions: tuple[BoundaryCondition, ...]
    inflow: Field | None = None
    nonlinear: Field | None = None
    materials: frozenset[int] | None = None
    contrast: Field | None = None

    @property
    def coefficients(self) -> list[Field]:
        """What the matrix is made of."""
        return [self.diffusion, self.velocity, self.reaction, *(condition.robin for condition in self.conditions)]

    @property
    def nonlinear_data(self) -> list[Field]:
        """The sources and boundary fluxes that depend on the unknowns."""
        return [datum for datum in (self.nonlinear, *(condition.nonlinear for condition in self.conditions)) if datum]

    @property
    def sampled(self) -> list[Field]:
        """The data that a time step takes at its levels, and not by their integral over the step."""
        values = (condition.value for condition in self.conditions if condition.prescribes_value)
        return [*self.coefficients, *values, *self.nonlinear_data]

    @property
    def fields(self) -> list[Field]:
        values = (condition.value for condition in self.conditions)
        return [*self.coefficients, self.source, *values, *self.nonlinear_data]

    @property
    def varies_in_time(self) -> bool:
        """Whether the matrix does."""
        return any(field.varies_in_time for field in self.coefficients)

    @property
    def is_nonlinear(self) -> bool:
        """Whether any datum depends on an unknown."""
        return bool(self.diffusion.unknowns or self.nonlinear_data)

    def face_fields(self, condition: BoundaryCondition | None = None) -> list[Field]:
        """The coefficients of the terms on interior faces, or on the faces of a condition."""
        return [self.diffusion, self.velocity, *([condition.robin] if condition else [])]

    def at_time(self, time: float) -> "Transport":
        """With the coefficients of this time at all times. The data still vary."""
        conditions = tuple(replace(c, robin=c.robin.substituted({"t": time})) for c in self.conditions)
        a, b, c = (field.substituted({"t": time}) for field in (self.diffusion, self.velocity, self.reaction))
        return replace(self, diffusion=a, velocity=b, reaction=c, conditions=conditions)

    def map_nonlinear(self, change: Callable[[Field], Field]) -> "Transport":
        """With this change to every datum that may depend on the unknowns."""
        conditions = tuple(replace(c, nonlinear=c.nonlinear and change(c.nonlinear)) for c in self.conditions)
        nonlinear = self.nonlinear and change(self.nonlinear)
        return replace(self, diffusion=change(self.diffusion), nonlinear=nonlinear, conditions=conditions)
