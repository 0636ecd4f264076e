"""The bidomain equations for the potentials inside and outside the cells, with u = φ_i − φ_e:

    χ C_m ∂u/∂t − ∇·(Σ_i∇φ_i) + χ f(u, y) = I_i,    −χ C_m ∂u/∂t − ∇·(Σ_e∇φ_e) − χ f(u, y) = −I_e.

The unknowns are u and φ_e, and the equations are the first and the sum of both. That system is symmetric, and φ_e has
no mass in it. Colli Franzone, Pavarino and Scacchi, Mathematical Cardiac Electrophysiology (2014).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from polydg_mpi.equations.tissue.statement import POTENTIALS, Tissue
from polydg_mpi.problem.statement import Data, coefficient

if TYPE_CHECKING:
    from polydg_mpi.problem.weak_form import WeakForm


@dataclass(frozen=True, kw_only=True)
class Bidomain(Tissue):
    """The equations of both potentials, with u = phi_i − phi_e.

    `source` and `boundary` hold for both; `source_fields` and `boundary_fields` name "phi_i" or "phi_e", and win.
    A material without cells is a bath, in which phi_e alone lives.
    """

    name: ClassVar[str] = "bidomain"
    _further_fields: ClassVar[Sequence[str]] = POTENTIALS
    _instead: ClassVar[Mapping[str, str]] = {"DIFF": "DIFI and DIFE"}
    intracellular: Data = coefficient("DIFI", 1.0)
    extracellular: Data = coefficient("DIFE", 1.0)

    def define(self, form: "WeakForm") -> None:
        from polydg_mpi.equations.tissue.model import TissueData

        tissue = TissueData(self, form._binder)
        inside = tissue.binder.conductivity(self.intracellular, "intracellular", self.fibres, tissue.bath)
        outside = tissue.binder.conductivity(self.extracellular, "extracellular", self.fibres)
        transports = {"phi_i": tissue.transport("phi_i", inside), "phi_e": tissue.transport("phi_e", outside, -1)}
        form._ready_made = tissue.model(["u", "phi_e"], transports, inside, phi_i={0: 1.0, 1: 1.0})
