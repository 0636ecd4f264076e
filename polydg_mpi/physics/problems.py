"""What is to be solved. A case file and a Python program both build these objects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from polydg_mpi.mesh.model import Tag

POTENTIALS = ("phi_i", "phi_e")

Data = Any
"""A number; an expression as text; a function of arrays named x, y, z, t or tag; a list of those for a vector or
tensor; or a dictionary from material tags to any of these, where a named tag wins over "all"."""


@dataclass(frozen=True)
class Labelled:
    """A value and where it was given, such as "Poly.input:7: DIFF", which starts each message about it."""

    value: Any
    origin: str


@dataclass(frozen=True)
class CellArray:
    """A cell array of the mesh, by name, as fibre directions."""

    name: str


@dataclass(frozen=True)
class Dirichlet:
    """u = value. Without a value it comes from the exact solution, else it is 0."""

    value: Data = None


@dataclass(frozen=True)
class Neumann:
    """n·a∇u = value. Without a value it comes from the exact solution, else it is 0."""

    value: Data = None


@dataclass(frozen=True)
class Robin:
    """n·a∇u + coefficient · u = value. Without a value it comes from the exact solution, else it is 0."""

    coefficient: Data
    value: Data = None


Condition = Dirichlet | Neumann | Robin
Boundary = Mapping[Tag, Condition | Labelled]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What all equations have.

    Attributes:
        source: the right-hand side or applied current; if absent, derived from `exact`, else 0.
        exact: the exact u, against which errors are reported.
        boundary: conditions by face tag. Faces without one have zero flux.
        fibres: a direction or a CellArray. Where it is given, a conductivity of two entries is [along, across].
    """

    name: ClassVar[str]
    source: Data = None
    exact: Data = None
    boundary: Boundary = field(default_factory=dict)
    fibres: Data = None


@dataclass(frozen=True, kw_only=True)
class Diffusion(Problem):
    """−∇·(diffusion ∇u) + ∇·(velocity u) + reaction · u = source. With no `boundary` at all, it is all Dirichlet."""

    name: ClassVar[str] = "diffusion"
    diffusion: Data = 1.0
    reaction: Data = 0.0
    velocity: Data = None


@dataclass(frozen=True, kw_only=True)
class Heat(Diffusion):
    """u_t plus the steady operator. Without `initial`, u starts from `exact`, else from 0."""

    name: ClassVar[str] = "heat"
    initial: Data = None


@dataclass(frozen=True, kw_only=True)
class Tissue(Problem):
    """What monodomain and bidomain share.

    Attributes:
        cell: a cell model or the name of one, or a dictionary of these by material.
        chi: surface-to-volume ratio χ, a number in each material.
        cm: membrane capacitance C_m, a number in each material.
        initial: u at the start; if absent, from `exact`, else the cell model's.
        exact_fields: like `exact`, by name, for the cell model's states and for phi_e and phi_i.
        initial_fields: like `initial`, by name.
        source_fields: like `source`, by name. For a state it is added to the state's rate.
    """

    cell: Any
    chi: Data = 140.0
    cm: Data = 0.01
    initial: Data = None
    exact_fields: Mapping[str, Data] = field(default_factory=dict)
    initial_fields: Mapping[str, Data] = field(default_factory=dict)
    source_fields: Mapping[str, Data] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Monodomain(Tissue):
    """χ C_m u_t − ∇·(diffusion ∇u) + χ f(u, y) = source, y_t = g(u, y)."""

    name: ClassVar[str] = "monodomain"
    diffusion: Data = 1.0


@dataclass(frozen=True, kw_only=True)
class Bidomain(Tissue):
    """The equations of both potentials, with u = phi_i − phi_e.

    `source` and `boundary` hold for both; `source_fields` and `boundary_fields` name "phi_i" or "phi_e", and win.
    """

    name: ClassVar[str] = "bidomain"
    intracellular: Data = 1.0
    extracellular: Data = 1.0
    boundary_fields: Mapping[str, Boundary] = field(default_factory=dict)
