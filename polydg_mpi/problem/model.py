"""A problem bound to its mesh. For each component u_i of the unknowns, with the transport operators L_k:

    m_i ∂u_i/∂t + Σ_k w_ki L_k(Σ_j w_kj u_j) = 0.

Most operators act on one component alone. A component without a mass m is held by its equation at all times.
The components of a solid's displacement have no transport operators; their terms are those of its `Solid`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.settings import Output, Settings, Time
from polydg_mpi.problem.statement import Unknown
from polydg_mpi.solvers.systems import Weights, combined
from polydg_mpi.terms.elasticity.solid import Solid
from polydg_mpi.terms.transport import Transport

EXCESS_STRESS, FLUID_CONTENT = "excess stress", "fluid content"
"""The auxiliary components of a solid: π of terms/elasticity, and ζ of drive/consolidation.py."""

PEAKS = ("pgd", "pgv", "pga")
"""The peak ground displacement, velocity and acceleration."""


class Extension:
    """What an equation adds to the shared machinery, such as states with a time step of their own. This adds nothing.

    Attributes:
        states: further fields, which live at quadrature points.
        outputs: further names that OUTPUT takes.
        traces: the names of its own columns beside the probes'.
        method, scheme, tolerance: what `auto` means for it, if not the usual.
        states_per_point: the most states that a point has, for the estimate of memory.
    """

    states: Sequence[str] = ()
    outputs: Sequence[str] = ()
    traces: Sequence[str] = ()
    method: str | None = None
    scheme = "auto"
    tolerance: float | None = None
    states_per_point = 0

    def integrator(self, simulation: Any, time: Any) -> Any:
        """Its own `Integrator`, or None."""

    def observers(self, run: Any) -> list[Any]:
        """Its own `Observer`s of a `Transient`."""
        return []

    def plan(self, part: Any, model: "Model", settings: Settings, is_grid: bool) -> Any:
        """The `Plan` that meets the accuracy, for a model that has `no_estimate` to search by. Collective."""

    def owners(self, part: Any, model: "Model", time: Time) -> Any:
        """(element,) the ranks that share the work of a run at one degree better, or None. Collective."""

    def require_fitting(self, model: "Model", settings: Settings) -> None:
        """Refuse a model that the chosen scheme cannot take, before any earlier result is touched."""

    def check(self, time: Time | None, output: Output) -> None:
        """Refuse the steps that it cannot take, and give notices of what is asked for but means little."""

    def descriptions(self) -> list[str]:
        """Lines for the run's log."""
        return []

    def identity(self) -> dict[str, str]:
        """What a continued run must share with its checkpoint, in words."""
        return {}

    def fingerprints(self, sampled: bool) -> dict[str, list[float]]:
        """The same in numbers: its parameters, or `sampled` values of its functions."""
        return {}

    def imbalance(self, name: str, time: float, net: float, share: float) -> str:
        """The notice for a component that has no mass, no fixed level, and data that do not balance."""
        return (
            f"The data of {name} are incompatible at t = {time:g}: source and boundary flux sum to {net:.4g} "
            f"({share:.1%} of their size). The mean was taken out. Balance them, or add a Dirichlet condition"
        )


@dataclass(frozen=True, eq=False)
class Model:
    """All mappings are by the name of a component, or of a combination.

    Attributes:
        transports: L_k, by what it acts on.
        mass: m, by material. Where it is 0, the component follows the others at once.
        combinations: the weights w of further fields that are sums of components.
        bounds: the range that the true solution is known to keep.
        no_estimate: why its error cannot be estimated, if so.
        solid: the data of the main unknown, if that is a displacement.
        auxiliaries: further components, which are solved for but not shown.
    """

    name: str
    binder: Binder
    unknowns: Sequence[Unknown]
    transports: Mapping[str, Transport]
    exact: Mapping[str, Field]
    initial: Mapping[str, Field] = field(default_factory=dict)
    mass: Mapping[str, Mapping[int, float]] = field(default_factory=dict)
    combinations: Mapping[str, Weights] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    extension: Extension = field(default_factory=Extension)
    no_estimate: str = ""
    solid: Solid | None = None
    auxiliaries: Sequence[str] = ()

    @property
    def main(self) -> str:
        """The name of the main unknown."""
        return self.unknowns[0].name

    @cached_property
    def components(self) -> list[str]:
        """Their names, in the order of the first axis of the (component, element, mode) unknowns x."""
        return [*(name for unknown in self.unknowns for name in self.parts[unknown.name]), *self.auxiliaries]

    @property
    def has_inertia(self) -> bool:
        """Whether it is of second order in time."""
        return bool(self.solid and self.solid.inertia)

    @property
    def states(self) -> list[str]:
        """The further fields that can be shown and evaluated."""
        of_solid = ["stress", *["velocity", "acceleration"] * self.has_inertia] if self.solid else []
        return [*of_solid, *self.extension.states]

    @property
    def data(self) -> list[Field]:
        """All coefficients and loads."""
        return [*(f for t in self.transports.values() for f in t.fields), *(self.solid.loads if self.solid else ())]

    @property
    def sampled(self) -> list[Field]:
        """The data that a time step takes at its levels, and not by their integral over the step."""
        return [*(f for t in self.transports.values() for f in t.sampled), *(self.solid.loads if self.solid else ())]

    @property
    def stiffnesses(self) -> list[Field]:
        """The tensors at whose jumps the solution has a kink."""
        diffusions = dict.fromkeys(transport.diffusion for transport in self.transports.values())
        return [*diffusions, *(self.solid.stiffnesses() if self.solid else ())]

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The names of the components of each unknown, and of each combination, which is its own."""
        own = {unknown.name: unknown.components(self.binder.facts.dimension) for unknown in self.unknowns}
        return own | {name: [name] for name in self.combinations}

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether any datum depends on an unknown, if only linearly. Newton's method then solves it."""
        return any(transport.is_nonlinear for transport in self.transports.values())

    @property
    def counted_components(self) -> int:
        """How many count as degrees of freedom in reports. Where operators share components, only the main one does."""
        return 1 if self.combinations else len(self.components) - len(self.auxiliaries)

    def rows(self, name: str) -> slice:
        """Where an unknown's components lie in x."""
        first = self.components.index(self.parts[name][0])
        return slice(first, first + len(self.parts[name]))

    def has_exact(self, name: str) -> bool:
        """Whether an unknown or a combination has an exact value."""
        return self.parts[name][0] in self.exact

    def weights(self, name: str) -> Weights:
        """Those of a component or a combination."""
        return self.combinations.get(name) or {self.components.index(name): 1.0}

    def domain(self, name: str) -> frozenset[int] | None:
        """The materials on which a component or a combination lives; None for all."""
        if name in self.transports or name not in self.components:
            return self.transports[name].materials if name in self.transports else None
        row = self.components.index(name)
        domains = [transport.materials for own, transport in self.transports.items() if row in self.weights(own)]
        return frozenset().union(*filter(None, domains)) if domains and all(domains) else None

    def fields(self, x: Floats) -> dict[str, Floats]:
        """The unknowns and combinations by name: (element, mode), or (axis, element, mode) for a vector."""
        found = {u.name: x[self.rows(u.name)] if u.vector else x[self.rows(u.name)][0] for u in self.unknowns}
        return found | {name: np.array(combined(weights, x)) for name, weights in self.combinations.items()}

    def measuring(self, name: str) -> str:
        """The operator whose energy norm measures a component: its own, else the first."""
        return name if name in self.transports else next(iter(self.transports))
