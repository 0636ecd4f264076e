"""Waves in a linear elastic solid, with the damping of Kosloff and Kosloff (J. Comput. Phys. 63, 1986):

ρ (ü + 2ζ u̇ + ζ² u) − ∇·σ(u) = f + ρg.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from polydg_mpi.equations.solid.lines import read_absorbing, read_plane_wave, read_point_source
from polydg_mpi.equations.solid.statement import SolidProblem
from polydg_mpi.problem.settings import WAVE_SCHEMES
from polydg_mpi.problem.statement import ConditionLine, Data, coefficient, declared

if TYPE_CHECKING:
    from polydg_mpi.problem.solid_form import SolidForm


@dataclass(frozen=True, kw_only=True)
class Waves(SolidProblem):
    """The solid starts from `initial` and `initial_fields["velocity"]`, else from `exact`, else at rest.

    Attributes:
        damping: the rate ζ at which all waves decay. A quality factor Q at the frequency f is ζ = πf/Q.
        point_sources: `PointSource`s by name.
        plane_waves: `PlaneWave`s by the tag of the absorbing faces that they enter through.
    """

    name: ClassVar[str] = "waves"
    timed: ClassVar[bool] = True
    _schemes: ClassVar[Sequence[str]] = ("auto", *WAVE_SCHEMES)
    _has_inertia: ClassVar[bool] = True
    _conditions: ClassVar[Mapping[str, ConditionLine]] = {
        **SolidProblem._conditions,
        "ABSO": ConditionLine("tag", read_absorbing),
    }
    damping: Data = coefficient("DAMP", 0.0)
    point_sources: Mapping[str, Any] = declared(
        "POINT", {}, arguments="name at=[x, y, z] force=[fx, fy, fz] ricker=frequency", read=read_point_source
    )
    plane_waves: Mapping[Any, Any] = declared(
        "PLANE", {}, arguments="tag direction=[x, y, z] amplitude=[ux, uy, uz] ricker=frequency", read=read_plane_wave
    )

    def define(self, form: "SolidForm") -> None:
        form.stress(self.material)
        form.inertia(self.damping)
        form.gravity(self.gravity)
        form.wave_sources(self.point_sources, self.plane_waves)
