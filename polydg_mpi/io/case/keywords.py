"""Every keyword: how it is written, and which problems use it."""

from dataclasses import dataclass, fields
from functools import cache

from polydg_mpi.errors import InputError
from polydg_mpi.problem.catalogue import built_in
from polydg_mpi.problem.statement import Problem, keywords_of


@dataclass(frozen=True)
class Keyword:
    """A kind of line.

    Attributes:
        arguments: how they are written, for messages.
        subject: what comes first and tells two such lines apart: "tag", "name", "field", "tag and field", "boundary" (a
            face tag and a field), or "" where a case has one such line.
        timed: whether only problems in time use it.
        adds_up: whether lines with one subject all count, instead of the last.
    """

    arguments: str
    subject: str = ""
    timed: bool = False
    adds_up: bool = False


GENERAL = {
    "GRIDFILE": Keyword("file"),
    "MATFILE": Keyword("file"),
    "MONFILE": Keyword("folder"),
    "MPIFILE": Keyword("folder"),
    "SCALE": Keyword("factor"),
    "REFINE": Keyword("times"),
    "MERGE": Keyword("distance"),
    "TAGFIELD": Keyword("name"),
    "THRESHOLD": Keyword("level ..., or THRESHOLD none"),
    "DATA": Keyword("name file", "name"),
    "DROP": Keyword("tag ...", adds_up=True),
    "REGION": Keyword("tag condition", "tag", adds_up=True),
    "FACES": Keyword("tag condition", "tag", adds_up=True),
    "PERIODIC": Keyword("axis ..."),
    "NPOLY": Keyword("count"),
    "PROBLEM": Keyword("name, or PROBLEM file.py"),
    "DEGREE": Keyword("degree"),
    "ACCURACY": Keyword("error"),
    "ESTIMATE": Keyword("0|1"),
    "METHOD": Keyword("auto|SIP|IIP|NIP"),
    "PENALTY": Keyword("auto|number"),
    "BASIS": Keyword("legendre|dubiner|lagrange"),
    "SOLVER": Keyword("auto|direct|iterative"),
    "TOL": Keyword("residual"),
    "CONST": Keyword("name value", "name"),
    "EXACT": Keyword("[field =] value", "field"),
    "SOURCE": Keyword("[field =] value", "field"),
    "INITIAL": Keyword("[field =] value", "field", timed=True),
    "TIMESTEP": Keyword("step, or TIMESTEP auto [tolerance]", timed=True),
    "STARTIME": Keyword("time", timed=True),
    "STOPTIME": Keyword("time", timed=True),
    "SCHEME": Keyword("name, or SCHEME theta number", timed=True),
    "TMONITOR": Keyword("steps", timed=True),
    "TOUTPUT": Keyword("interval", timed=True),
    "SAVEOUT": Keyword("0|1"),
    "RESTART": Keyword("interval", timed=True),
    "BKPFILE": Keyword("folder", timed=True),
    "PROBE": Keyword("name [x, y, z]", "name"),
    "ACTIVATION": Keyword("threshold", timed=True),
    "ADAPT": Keyword("degree [every=5] [indicator=full] [threshold=min] [tol=number]"),
    "OUTPUT": Keyword("name ...", adds_up=True),
    "MATE": Keyword("tag degree", "tag"),
    "DIRI": Keyword("tag [value]", "boundary"),
    "NEUM": Keyword("tag [value]", "boundary"),
    "ROBI": Keyword("tag coefficient [value]", "boundary"),
    "FIBR": Keyword("tag [fx, fy, fz], or FIBR tag array; a second of either gives the sheets", "tag"),
}
"""Those of all problems. Each problem's class declares its own besides."""

SEISMIC = frozenset(
    {"MATN", "MATR", "NEUN", "ABSO", "SISM", "EXPL", "CASE", "NHEE", "SLIP", "FUNC", "FMAX", "FPEK"}
    | {load + axis for load in ("PLO", "PLA", "FOR") for axis in "XYZ"}
)
"""LYMPH3D's loads, boundaries and materials for elastic waves."""

LYMPH3D_ONLY = SEISMIC.union(
    {"OPTIOUT", "DAMPING", "MLST", "DYNAMIC", "MATFREE", "DEBUG", "FAILCFL", "FAILINST", "SETUPONL", "FAILCOEF"}
)
"""Those and its switches. Only a solid uses any of them."""

LOADS = {
    **{f"PLO{axis}": Keyword("function x y z force") for axis in "XYZ"},
    **{f"FOR{axis}": Keyword("function x y z radius") for axis in "XYZ"},
    "SISM": Keyword("function tag hypocentre corner corner corner slip normal delay moment rise_time"),
}
FOR_WAVES = LOADS | {"FUNC": Keyword("number type ...", "tag"), "DAMPING": Keyword("0|1"), "FMAX": Keyword("frequency")}
"""Those of LYMPH3D that a waves problem uses, besides ABSO."""

UNSUPPORTED = {
    "MATN": "nonlinear materials are not supported. Remove the line to solve with the linear one of MATE",
    "MATR": "random materials are not supported. Remove the line, or give formulas of position with ELAS",
    "CASE": "built-in basin models are not supported. Give formulas of position with ELAS, or tag cells with REGION",
    "NHEE": "materials from a grid of points are not supported. Give formulas of position with ELAS",
    "SLIP": "slip models are not supported. Remove the line, and give each source as a POINT with a moment",
    "EXPL": "explosive sources are not supported in this form. Write a POINT line with a diagonal moment",
    "NEUN": "normal loads are not supported in this form. Write PRES tag value",
    **dict.fromkeys(
        ("PLAX", "PLAY", "PLAZ"),
        "plane waves from a layer of cells are not supported. Let the wave enter through faces, with ABSO and PLANE",
    ),
}
"""Those that a solid refuses, with the cause and the remedy."""

SYNONYMS = {
    "MESH": "GRIDFILE",
    "MESHFILE": "GRIDFILE",
    "IMAGE": "GRIDFILE",
    "ORDER": "DEGREE",
    "DT": "TIMESTEP",
    "ENDTIME": "STOPTIME",
    "TOLERANCE": "TOL",
    "VELOCITY": "ADVE",
    "CONDUCTIVITY": "DIFF",
    "RHS": "SOURCE",
    "CHECKPOINT": "RESTART",
}
"""What people try first. These are suggested, never accepted."""


def keywords_for(kind: type[Problem]) -> dict[str, Keyword]:
    """The general ones, and the problem's own."""
    attributes, found = {entry.name for entry in fields(kind)}, dict(GENERAL)
    for word, entry in keywords_of(kind).items():
        if word in GENERAL or word in LYMPH3D_ONLY or not word.isidentifier():
            raise InputError(
                f"{kind.__name__}.{entry.name} cannot have the keyword '{word}'. Choose a word that is not taken"
            )
        subject = "tag and field" if f"{entry.name}_fields" in attributes else "tag"
        found[word] = Keyword(entry.metadata.get("arguments", "tag value"), subject)
    found |= {word: Keyword(line.arguments, "boundary") for word, line in kind._conditions.items()}
    if "fields" in attributes:
        found["FIELDS"] = Keyword("name ...")
    if kind._further_fields is None and not kind._is_solid:
        found["DOMAIN"] = Keyword("field tag ...", "name")
    return found


@cache
def built_in_keywords() -> dict[str, Keyword]:
    """Those of any built-in problem."""
    return {word: keyword for kind in built_in().values() for word, keyword in keywords_for(kind).items()}
