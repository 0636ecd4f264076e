"""A linear elastic solid at rest:

−∇·σ(u) = f + ρg,    σ(u) = 2μ ε(u) + λ (∇·u) I.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from polydg_mpi.equations.solid.statement import SolidProblem

if TYPE_CHECKING:
    from polydg_mpi.problem.solid_form import SolidForm


@dataclass(frozen=True, kw_only=True)
class Elasticity(SolidProblem):
    """−∇·σ(u) = source + ρ · gravity. A body that nothing holds is solved if its loads balance."""

    name: ClassVar[str] = "elasticity"

    def define(self, form: "SolidForm") -> None:
        form.stress(self.material)
        form.gravity(self.gravity)
