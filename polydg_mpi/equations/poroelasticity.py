"""A porous elastic solid that is full of fluid, without inertia (Biot, J. Appl. Phys. 12, 1941):

−∇·(σ(u) − α p I) = f + ρg,    (s p + α ∇·u)′ − ∇·(k∇p) = q.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from polydg_mpi.equations.solid.lines import read_fluid
from polydg_mpi.equations.solid.statement import SolidProblem
from polydg_mpi.problem.statement import Data, Unknown, declared

if TYPE_CHECKING:
    from polydg_mpi.problem.solid_form import SolidForm


@dataclass(frozen=True, kw_only=True)
class Poroelasticity(SolidProblem):
    """Tractions are total stresses. Faces with no condition in `boundary_fields["p"]` are sealed.

    Attributes:
        fluid: a `Fluid`, or a dictionary of these by tag.
    """

    name: ClassVar[str] = "poroelasticity"
    unknowns: ClassVar[Sequence[str | Unknown]] = (Unknown("u", vector=True), "p")
    timed: ClassVar[bool] = True
    _schemes: ClassVar[Sequence[str]] = ("auto", "bdf1", "bdf2", "bdf3", "cn")
    fluid: Data = declared(
        "BIOT", arguments="tag alpha=value storage=value permeability=value", read=read_fluid, need="a fluid"
    )

    def define(self, form: "SolidForm") -> None:
        form.stress(self.material)
        form.pore_pressure("p", self.fluid)
        form.gravity(self.gravity)
