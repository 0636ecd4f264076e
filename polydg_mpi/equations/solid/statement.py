"""The data that all solids have."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from polydg_mpi.equations.solid.lines import read_material, read_pressure, read_roller
from polydg_mpi.problem.statement import ConditionLine, Data, Problem, Unknown, declared


@dataclass(frozen=True, kw_only=True)
class SolidProblem(Problem):
    """The main unknown u is the displacement. `source` is a force per volume, and faces without a condition are free.

    Attributes:
        material: a `Material`, or a dictionary of these by tag.
        gravity: an acceleration g, which adds the force ρg.
    """

    unknowns: ClassVar[Sequence[str | Unknown]] = (Unknown("u", vector=True),)
    _is_solid: ClassVar[bool] = True
    _conditions: ClassVar[Mapping[str, ConditionLine]] = {
        "ROLL": ConditionLine("tag [value]", read_roller),
        "PRES": ConditionLine("tag value", read_pressure),
    }
    _instead: ClassVar[Mapping[str, str]] = {"DIFF": "ELAS", "REAC": "ROBI for a spring"}
    material: Data = declared(
        "ELAS", arguments="tag E=value nu=value [rho=value]", read=read_material, need="a material"
    )
    gravity: Data = declared("GRAV", None, arguments="tag [gx, gy, gz]")
