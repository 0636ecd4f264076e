"""Tells an indented comment from the rest of the line above, which would be lost."""

import re
from collections.abc import Collection

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.parse import RESERVED, words
from polydg_mpi.io.case.lines import Line, shortened
from polydg_mpi.monitor import Monitor

_WITHOUT_FORMULA = frozenset(
    {"GRIDFILE", "MATFILE", "MONFILE", "MPIFILE", "BKPFILE", "TAGFIELD", "PROBLEM", "METHOD", "BASIS", "SOLVER", "MATE"}
    | {"FIELDS", "DOMAIN", "DATA", "DROP", "PERIODIC"}
)
_DECORATION = re.compile(r"[-+*/=<>]{3}|--|//|\+\+")
_OPERATOR = re.compile(r"([-+*/^%<>,)\]&]|[=!]=|(and|or)\b)", re.IGNORECASE)
_OPTION = re.compile(r"[^\W\d][\w.]*\s*=(?!=)")
_FORMULA = re.compile(r"(?:[<>=!]=|[-+*/^%<>&,.()\[\]\w\s])*")
_TWO_OPERANDS = re.compile(r"[\w.)]\s+[\w.]")
_LOGIC = re.compile(r"\b(and|or|not)\b", re.IGNORECASE)
_ADAPT_WORDS = ("full", "residual", "jump", "mean")


def check_indented(
    above: Line, place: str, text: str, constants: Collection[str], fields: Collection[str], monitor: Monitor
) -> None:
    """Refuse an indented text that can only go on from the line above, and tell of one that may.

    The names of the `constants` and `fields` are in lower case.
    """
    if above.keyword in _WITHOUT_FORMULA or _DECORATION.match(text):
        return
    if above.keyword == "OUTPUT":
        sure, possible = False, bool(re.fullmatch(r"(,\s*)?\w+(\s*,\s*\w+|\s+(gradient|error|apd)\b)*,?", text))
    else:
        options = re.search(r"\w=", above.kind.arguments) is not None and bool(_OPTION.match(text.lstrip(", ")))
        options |= not above.text and not set(words(text)[:1]).isdisjoint(fields)
        formula = _OPTION.sub(",", text) if options else text
        if not _reads_as_formula(formula):
            return
        known = set(words(formula)) <= {*RESERVED, *constants, *fields, *(_ADAPT_WORDS if options else ())}
        joins = options or bool(_OPERATOR.match(text))
        sure, possible = known and (joins or _is_unfinished(above)), known or joins
    if sure:
        raise InputError(
            f"{place}: '{shortened(text)}' goes on from {above.origin}, but a line that starts with a space is a "
            "comment. Join the two lines, or name a part with CONST. If it is a comment, start it with #"
        )
    if possible:
        monitor.notice(
            f"{place}: '{shortened(text)}' starts with a space, so it is a comment. If it belongs to {above.origin}, "
            "join the two lines"
        )


def _reads_as_formula(text: str) -> bool:
    """Prose and tables have words or numbers side by side."""
    return bool(_FORMULA.fullmatch(text) and re.search(r"\w", text)) and not _TWO_OPERANDS.search(_LOGIC.sub("*", text))


def _is_unfinished(line: Line) -> bool:
    """Whether its value is absent, or ends in an operator or an open bracket."""
    text = line.split()[1].text if line.keyword == "ROBI" else line.text
    return not text or text[-1] in "+-*/^%<>=,([&\\"
