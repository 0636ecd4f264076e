"""Advection, diffusion and reaction in time, of one species or of several:

∂u/∂t − ∇·(a∇u) + ∇·(bu) + cu = f.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from polydg_mpi.equations.diffusion import Diffusion

if TYPE_CHECKING:
    from polydg_mpi.problem.weak_form import WeakForm


@dataclass(frozen=True, kw_only=True)
class Heat(Diffusion):
    """∂u/∂t plus the steady operator. Without `initial`, u starts from `exact`, else from 0."""

    name: ClassVar[str] = "heat"
    timed: ClassVar[bool] = True

    def define(self, form: "WeakForm") -> None:
        super().define(form)
        for unknown in self._unknowns():
            form.rate(unknown.name)
