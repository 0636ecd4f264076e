"""What all problems have. A case file and a Python program both build a subclass of `Problem`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.parse import RESERVED
from polydg_mpi.expressions.tree import AXES
from polydg_mpi.mesh.model import Tag

Data = Any
"""A number; an expression as text; a function of arrays named x, y, z, t, tag or as an unknown; a list of those for a
vector or tensor; or a dictionary from material tags to any of these, where a named tag wins over "all"."""

PLAIN_SCHEMES = ("auto", "bdf1", "bdf2", "bdf3", "cn", "theta")
_RESULT_NAMES = {"time", "value", "activation", "error", "gradient", "element", "material", "degree", "rank", "all"}


@dataclass(frozen=True)
class Labelled:
    """A value and where it was given, such as "Poly.input:7: DIFF", which starts each message about it."""

    value: Any
    origin: str


class Spare(Labelled):
    """An entry of a table by tag, which is skipped if the mesh lacks its tag."""


class Layered(NamedTuple):
    """Data that hold wherever the `special` ones give none."""

    general: Data
    special: Data


@dataclass(frozen=True)
class CellArray:
    """A cell or point array of the mesh, by a name that a formula may not be able to spell."""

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
Boundary = Mapping[Tag, Any]
"""face tag → a `Condition`, or one of the problem's own."""


class ConditionLine(NamedTuple):
    """A boundary keyword of a problem's own: its line's form, and `read(line, values)`, which gives the condition."""

    arguments: str
    read: Callable[..., Any]


@dataclass(frozen=True)
class Unknown:
    """A field that is solved for. In formulas, the components of a `vector` w are w_x, w_y and w_z."""

    name: str
    vector: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise InputError(f"{self.name!r} is no name for a field: that is a letter, then letters, digits or _")
        if self.name.lower() in RESERVED | _RESULT_NAMES:
            raise InputError(f"'{self.name}' already means something in expressions or results. Choose another name")

    def components(self, dimension: int = 3) -> list[str]:
        return component_names(self.name, dimension if self.vector else 1)


def component_names(name: str, count: int) -> list[str]:
    """Those of a field with this many components. Six are those of a symmetric tensor."""
    suffixes = ("xx", "yy", "zz", "xy", "yz", "xz") if count == 6 else AXES[:count]
    return [name] if count == 1 else [f"{name}_{suffix}" for suffix in suffixes]


def unknowns_of(declared: Sequence[str | Unknown] | str) -> list[Unknown]:
    """Checked, from names or unknowns, or from one text of names."""
    entries = declared.replace(",", " ").split() if isinstance(declared, str) else declared
    unknowns = [entry if isinstance(entry, Unknown) else Unknown(entry) for entry in entries]
    names = [name.lower() for unknown in unknowns for name in {unknown.name, *unknown.components()}]
    if not names:
        raise InputError("there is no field. Name one or more")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two fields are called '{twice[0]}', in any letter case. Rename one")
    return unknowns


def coefficient(keyword: str, default: Data = None) -> Any:
    """Declare an attribute of a problem, which a case file sets by material with the line `KEYWORD tag value`.

    Without a default it is required.
    """
    return declared(keyword, MISSING if default is None else default)


def declared(keyword: str, default: Data = MISSING, **details: Any) -> Any:
    """As `coefficient`. Details are `arguments`, the line's form; `read(line, deck, values)`, which gives its value;
    `record(value)`, its entry in the summary; and `need`, the reason why it is required."""
    metadata = {"keyword": keyword.upper(), **details}
    if isinstance(default, list | dict):
        return field(default_factory=lambda: default, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The base of all equations. A subclass sets `name`, `unknowns` and `timed`, and states its terms in `define`.

    Attributes:
        source: the main unknown's right-hand side; if absent, it is derived from `exact`, else 0.
        exact: the main unknown's exact value, against which errors are reported.
        initial: its value at the start, or Newton's first guess; if absent, from `exact`.
        boundary: its conditions, by face tag. Faces without one have zero flux.
        fibres: a direction or a CellArray. Where it is given, a diffusion of two entries is [along, across].
            With a pair of them, the fibres and the sheets, one of three entries is [along, sheet, normal].
        source_fields, exact_fields, initial_fields, boundary_fields: the same by the name of any field. They win.
        domains: the material tags on which an unknown lives, by its name, if not on all.
    """

    name: ClassVar[str] = ""
    unknowns: ClassVar[Sequence[str | Unknown]] = ("u",)
    """The first is the main one."""
    timed: ClassVar[bool] = False

    # What the built-in problems differ in besides.
    _schemes: ClassVar[Sequence[str]] = PLAIN_SCHEMES
    _no_estimate: ClassVar[str] = ""
    """Why there is no estimate of the error, with what to do instead."""
    _has_waves: ClassVar[bool] = False
    """Whether its solutions are waves, which have activation times, and leave their source behind."""
    _further_fields: ClassVar[Sequence[str] | None] = None
    """For a problem that checks the fields' names itself, and has no unknown in its formulas: those with conditions."""
    _instead: ClassVar[Mapping[str, str]] = {}
    """A keyword of other problems → what to write in this one."""
    _conditions: ClassVar[Mapping[str, ConditionLine]] = {}
    _is_solid: ClassVar[bool] = False
    """Whether `define` takes a `SolidForm`."""
    _has_inertia: ClassVar[bool] = False
    """Whether it is of second order in time, so that it starts with a velocity too, and can choose its step."""

    source: Data = None
    exact: Data = None
    initial: Data = None
    boundary: Boundary = field(default_factory=dict)
    fibres: Data = None
    source_fields: Mapping[str, Data] = field(default_factory=dict)
    exact_fields: Mapping[str, Data] = field(default_factory=dict)
    initial_fields: Mapping[str, Data] = field(default_factory=dict)
    boundary_fields: Mapping[str, Boundary] = field(default_factory=dict)
    domains: Mapping[str, Tag | Sequence[Tag]] = field(default_factory=dict)

    def define(self, form: Any) -> None:
        """State the terms of the equations, by calling the methods of the `WeakForm`."""
        raise NotImplementedError

    def _unknowns(self) -> list[Unknown]:
        return unknowns_of(self.unknowns)


def keywords_of(kind: type[Problem]) -> dict[str, Any]:
    """keyword → the dataclass field that it sets."""
    return {entry.metadata["keyword"]: entry for entry in fields(kind) if "keyword" in entry.metadata}
