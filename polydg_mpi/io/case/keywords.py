"""Every keyword: how it is written, and which problems use it."""

from dataclasses import dataclass

PROBLEMS = ("diffusion", "heat", "monodomain", "bidomain")
TIMED = PROBLEMS[1:]
_SCALAR, _TISSUE = PROBLEMS[:2], PROBLEMS[2:]


@dataclass(frozen=True)
class Keyword:
    """A kind of line.

    Attributes:
        arguments: how they are written, for messages.
        subject: what comes first and tells two such lines apart: "tag", "name", "field", "boundary" (a tag and a
            field), or "" where a case has one such line.
        problems: those that use it.
        adds_up: whether lines with one subject all count, instead of the last.
    """

    arguments: str
    subject: str = ""
    problems: tuple[str, ...] = PROBLEMS
    adds_up: bool = False


KEYWORDS = {
    "GRIDFILE": Keyword("file"),
    "MATFILE": Keyword("file"),
    "MONFILE": Keyword("folder"),
    "MPIFILE": Keyword("folder"),
    "SCALE": Keyword("factor"),
    "REFINE": Keyword("times"),
    "MERGE": Keyword("distance"),
    "TAGFIELD": Keyword("name"),
    "REGION": Keyword("tag condition", "tag", adds_up=True),
    "FACES": Keyword("tag condition", "tag", adds_up=True),
    "NPOLY": Keyword("count"),
    "PROBLEM": Keyword("|".join(PROBLEMS)),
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
    "INITIAL": Keyword("[field =] value", "field", TIMED),
    "TIMESTEP": Keyword("step", problems=TIMED),
    "STARTIME": Keyword("time", problems=TIMED),
    "STOPTIME": Keyword("time", problems=TIMED),
    "SCHEME": Keyword("name, or SCHEME theta number", problems=TIMED),
    "TMONITOR": Keyword("steps", problems=TIMED),
    "SAVEOUT": Keyword("0|1"),
    "RESTART": Keyword("interval", problems=TIMED),
    "BKPFILE": Keyword("folder", problems=TIMED),
    "PROBE": Keyword("name [x, y, z]", "name"),
    "ACTIVATION": Keyword("threshold", problems=TIMED),
    "ADAPT": Keyword("degree [every=5] [indicator=full] [threshold=min] [tol=number]"),
    "OUTPUT": Keyword("name ...", adds_up=True),
    "MATE": Keyword("tag degree", "tag"),
    "DIFF": Keyword("tag value", "tag", PROBLEMS[:3]),
    "REAC": Keyword("tag value", "tag", _SCALAR),
    "ADVE": Keyword("tag [bx, by, bz]", "tag", _SCALAR),
    "DIRI": Keyword("tag [value]", "boundary"),
    "NEUM": Keyword("tag [value]", "boundary"),
    "ROBI": Keyword("tag coefficient [value]", "boundary"),
    "CELL": Keyword("tag model [name=value ...]", "tag", _TISSUE),
    "CHI": Keyword("tag value", "tag", _TISSUE),
    "CM": Keyword("tag value", "tag", _TISSUE),
    "DIFI": Keyword("tag value", "tag", ("bidomain",)),
    "DIFE": Keyword("tag value", "tag", ("bidomain",)),
    "FIBR": Keyword("tag [fx, fy, fz], or FIBR tag array", "tag"),
}

SEISMIC = frozenset(
    {"MATN", "MATR", "NEUN", "ABSO", "SISM", "EXPL", "CASE", "NHEE", "SLIP", "FUNC", "FMAX", "FPEK"}
    | {load + axis for load in ("PLO", "PLA", "FOR") for axis in "XYZ"}
)
"""LYMPH3D's loads, boundaries and materials for elastic waves."""

LYMPH3D_ONLY = SEISMIC.union(
    {"OPTIOUT", "DAMPING", "MLST", "DYNAMIC", "MATFREE", "DEBUG", "FAILCFL", "FAILINST", "SETUPONL", "FAILCOEF"}
)
"""Those and its switches, which are accepted and not used."""

SYNONYMS = {
    "MESH": "GRIDFILE",
    "MESHFILE": "GRIDFILE",
    "ORDER": "DEGREE",
    "DT": "TIMESTEP",
    "ENDTIME": "STOPTIME",
    "TOLERANCE": "TOL",
    "VELOCITY": "ADVE",
    "CONDUCTIVITY": "DIFF",
    "STIMULUS": "SOURCE",
    "RHS": "SOURCE",
    "CHECKPOINT": "RESTART",
}
"""What people try first. These are suggested, never accepted."""
