"""A history in time, from a file of two columns."""

import re
from math import isfinite
from pathlib import Path

from polydg_mpi.errors import InputError
from polydg_mpi.io.case.columns import PLAIN_NUMBER
from polydg_mpi.io.case.lines import shortened
from polydg_mpi.io.text import read_text

_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|(?<!\S)!|%")
"""A spreadsheet's #N/A or #DIV/0! is none."""


def read_history(path: Path, count: int | None = None) -> tuple[list[float], list[float]]:
    """The times and the values. Comments, empty rows and the titles above the first number are skipped.

    With a `count`, the file is LYMPH3D's, whose first line has that number of rows.
    """
    texts = (_COMMENT.split(raw)[0].strip() for raw in read_text(path).split("\n"))
    rows = [(number, text, words) for number, text in enumerate(texts, 1) if (words := _words(text))]
    rows = rows[next((k for k, row in enumerate(rows) if not _is_title(*row[1:])), len(rows)) :]
    if count is not None:
        if not rows or rows[0][2] != [str(count)] or len(rows) != count + 1:
            raise InputError(f"{path}: FUNC announces {count} rows. Write {count} on the first line, and then so many")
        rows = rows[1:]
    times, values = list[float](), list[float]()
    for number, text, words in rows:
        numbers = [float(re.sub("[dD]", "e", word)) for word in words if PLAIN_NUMBER.fullmatch(word)]
        if not (len(words) == len(numbers) == 2 and all(map(isfinite, numbers))):
            cause = f"'{shortened(text)}' is not a time and a value. Give two numbers, with decimal points"
            raise InputError(f"{path}:{number}: {cause}, or start a comment with #")
        if times and numbers[0] <= times[-1]:
            raise InputError(f"{path}:{number}: the time {numbers[0]:g} is not after {times[-1]:g}. Give rising times")
        times.append(numbers[0])
        values.append(numbers[1])
    if len(times) < 2:
        raise InputError(f"{path}: the table has fewer than two rows. Give a time and a value on each line")
    return times, values


def _words(text: str) -> list[str]:
    """Beside semicolons or tabs, a comma parts nothing."""
    cells = re.split("[;\t]" if re.search(r";|[^,\s]\s*\t\s*[^,\s]", text) else ",", text)
    return [word for cell in cells for word in cell.strip().strip("\"'").split()]


def _is_title(text: str, words: list[str]) -> bool:
    """A first row whose time is damaged is none."""
    has_value = PLAIN_NUMBER.fullmatch(words[-1]) and (len(words) == 2 or re.search("[,;\t]", text))
    return not (has_value or re.match(r"[-+.]*\d", words[0]))
