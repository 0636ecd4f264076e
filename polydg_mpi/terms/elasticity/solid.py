"""The data of a solid: ρ (ü + 2ζ u̇ + ζ² u) − ∇·(σ(u) − α p I) = f, with or without the inertia and the fluid."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import sub
from typing import Literal, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import Expression, apply
from polydg_mpi.terms.transport import OnFacets

_MOST_LAME = 3.0  # λ₀/μ; up to ν = 0.375 there is no excess


@dataclass(frozen=True, eq=False)
class Support(OnFacets):
    """A boundary condition: P u = `displacement`, and (I − P) (σn + spring · u + Z u̇) = `traction`.

    P is I, n nᵀ or 0, as all components, the normal one or none are `held`. Z is 0 unless the faces are `absorbing`.
    The two vectors have a scalar field for each axis.
    """

    classes: tuple[int, ...]
    held: Literal["all", "normal", "none"]
    displacement: Sequence[Field]
    traction: Sequence[Field]
    spring: Field
    absorbing: bool = False
    from_inside: bool = False

    def projectors(self, normals: Floats) -> Floats:
        """(axis, axis, patch) P, for (axis, patch) normals."""
        if self.held == "normal":
            return normals[:, None] * normals
        return np.eye(len(normals))[:, :, None] * np.full(normals.shape[1], self.held == "all")


class Requirement(NamedTuple):
    """A field that must be positive, or 0 too if it `may_vanish`; and what to say where it is not."""

    margin: Field
    cause: str
    remedy: str
    may_vanish: bool = False


class PointLoad(NamedTuple):
    """history(t) (f·v + m:∇v) at an (axis,) point, for the (axis,) force f and the (axis, axis) moment m."""

    origin: str
    point: Floats
    force: Floats
    moment: Floats
    history: Expression


class IncidentWave(NamedTuple):
    """amplitude · history(t − direction·(x − x₀)/c), which enters through these classes of absorbing facets."""

    origin: str
    classes: tuple[int, ...]
    direction: Floats
    amplitude: Floats
    history: Expression


class Inertia(NamedTuple):
    """ρ and ζ; the velocity at the start, by axis; and the loads that only waves have."""

    density: Field
    damping: Field
    velocity: Sequence[Field]
    point_loads: Sequence[PointLoad]
    incident_waves: Sequence[IncidentWave]


class PoreFluid(NamedTuple):
    """The name of the pressure p, whose flow is a `Transport`; α; and the storage s."""

    pressure: str
    alpha: Field
    storage: Field


@dataclass(frozen=True, eq=False)
class Solid:
    """μ = `shear`, λ = `lame`, and f = `source` by axis. The supports cover the whole boundary.

    Attributes:
        plane_stress: the materials of a 2D problem that are thin plates. Their λ is the reduced one.
    """

    shear: Field
    lame: Field
    source: Sequence[Field]
    supports: Sequence[Support]
    requirements: Sequence[Requirement] = ()
    plane_stress: frozenset[int] = frozenset()
    inertia: Inertia | None = None
    fluid: PoreFluid | None = None

    @property
    def loads(self) -> list[Field]:
        """The body force, and the data on the boundary."""
        return [*self.source, *(datum for s in self.supports for datum in (*s.displacement, *s.traction))]

    def split_lame(self) -> tuple[Field, Field]:
        """λ₀, and the excess Λ = λ − λ₀."""
        bounded = self.lame.map(lambda lame, shear: apply("min", lame, _MOST_LAME * shear), self.shear)
        return bounded, self.lame.map(sub, bounded)

    def stiffnesses(self) -> list[Field]:
        """μ I and (λ + 2μ) I. Where these jump, u has a kink."""
        unit = np.eye(len(self.source), dtype=object)
        return [modulus.map(lambda m: unit * m) for modulus in (self.shear, self.lame.map(_p_modulus, self.shear))]


def _p_modulus(lame: Expression, shear: Expression) -> Expression:
    return lame + 2 * shear
