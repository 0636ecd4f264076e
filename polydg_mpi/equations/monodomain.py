"""The monodomain equation for the membrane potential u, with the cell model's current f and states y:

    χ C_m ∂u/∂t − ∇·(a∇u) + χ f(u, y) = I,    ∂y/∂t = g(u, y).

Colli Franzone, Pavarino and Scacchi, Mathematical Cardiac Electrophysiology (2014).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from polydg_mpi.equations.tissue.statement import Tissue
from polydg_mpi.problem.statement import Data, coefficient

if TYPE_CHECKING:
    from polydg_mpi.problem.weak_form import WeakForm


@dataclass(frozen=True, kw_only=True)
class Monodomain(Tissue):
    """χ C_m u_t − ∇·(diffusion ∇u) + χ f(u, y) = source, y_t = g(u, y)."""

    name: ClassVar[str] = "monodomain"
    diffusion: Data = coefficient("DIFF", 1.0)

    def define(self, form: "WeakForm") -> None:
        from polydg_mpi.equations.tissue.model import TissueData

        tissue = TissueData(self, form._binder)
        diffusion = tissue.binder.conductivity(self.diffusion, "diffusion", self.fibres)
        form._ready_made = tissue.model(["u"], {"u": tissue.transport("u", diffusion)}, diffusion)
