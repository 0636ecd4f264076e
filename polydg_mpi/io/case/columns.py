"""LYMPH3D's lines are columns of numbers, which Fortran reads: commas also part them, and what follows is skipped."""

import re
from dataclasses import replace

from polydg_mpi.io.case.keywords import LOADS
from polydg_mpi.io.case.lines import Line, shortened
from polydg_mpi.monitor import Monitor

PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][-+]?[0-9]+)?", re.IGNORECASE)
_COUNTS = dict.fromkeys(LOADS, 5) | {"SISM": 23, "MATE": 7, "DIRI": 6, "NEUM": 6, "ABSO": 1, "DAMPING": 1, "FMAX": 1}


def _words(line: Line) -> list[str]:
    return re.split(r"\s*,\s*|\s+", line.text.rstrip(", "))


def has_material(line: Line) -> bool:
    """Whether it is a MATE line with LYMPH3D's five numbers."""
    return line.keyword == "MATE" and len(_words(line)) >= _COUNTS["MATE"]


def in_columns(line: Line, monitor: Monitor) -> Line:
    """The line with just its columns, parted by spaces. One that is not in LYMPH3D's form stays as it is."""
    words = _words(line)
    count = len(words) if line.keyword == "FUNC" else _COUNTS.get(line.keyword, 0)
    if not (0 < count <= len(words) and all(map(PLAIN_NUMBER.fullmatch, words[:count]))):
        return line
    if re.search(r"\d,\d", line.text) and (len(words) > count or re.search(r"[\d.]\s+[-+.\d]", line.text)):
        line.fail(
            f"'{shortened(line.text)}' may have a decimal comma. Write decimal points, and spaces between numbers"
        )
    notice_rest(line, words[count:], monitor)
    return replace(line, text=" ".join(words[:count]))


def notice_rest(line: Line, rest: list[str], monitor: Monitor) -> None:
    if rest:
        monitor.notice(f"{line.origin}: '{shortened(' '.join(rest))}' follows the last column, and is not used")


def is_lymph3d_condition(line: Line) -> bool:
    """Whether the tag is followed by a function's number and four values."""
    words = line.text.split()
    return len(words) == 5 and all(PLAIN_NUMBER.fullmatch(word) for word in words)
