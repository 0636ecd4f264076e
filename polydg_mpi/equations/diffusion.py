"""Steady advection, diffusion and reaction, of one species or of several:

−∇·(a∇u) + ∇·(bu) + cu = f.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from polydg_mpi.problem.statement import Data, Dirichlet, Problem, Unknown, coefficient, declared, unknowns_of

if TYPE_CHECKING:
    from polydg_mpi.problem.weak_form import WeakForm


@dataclass(frozen=True, kw_only=True)
class Diffusion(Problem):
    """−∇·(diffusion ∇u) + ∇·(velocity u) + reaction · u = source. With no condition at all, it is all Dirichlet.

    The source, the diffusion, the reaction, and Neumann and Robin data may depend on the unknowns.

    Attributes:
        fields: the names of the species, each of which has such an equation. Data that name none hold for all.
        diffusion_fields, reaction_fields, velocity_fields: a species' own, by its name.
    """

    name: ClassVar[str] = "diffusion"
    diffusion: Data = coefficient("DIFF", 1.0)
    reaction: Data = coefficient("REAC", 0.0)
    velocity: Data = declared("ADVE", None, arguments="tag [bx, by, bz]")
    fields: Sequence[str] = ("u",)
    diffusion_fields: Mapping[str, Data] = field(default_factory=dict)
    reaction_fields: Mapping[str, Data] = field(default_factory=dict)
    velocity_fields: Mapping[str, Data] = field(default_factory=dict)

    def define(self, form: "WeakForm") -> None:
        form._plain_data_are_for_all, form._default_condition = True, Dirichlet()
        for name in (unknown.name for unknown in self._unknowns()):
            form.diffusion(name, form._given("diffusion", name))
            form.advection(name, form._given("velocity", name))
            form.reaction(name, form._given("reaction", name))

    def _unknowns(self) -> list[Unknown]:
        return unknowns_of(self.fields)
