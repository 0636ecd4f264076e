"""Reads tables of numbers with a row for each cell or node: plain text, CSV, and NumPy's .npy."""

import csv
import io
import re
import tokenize
import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor, Rows
from polydg_mpi.io.text import plain_bytes
from polydg_mpi.names import spellings

_NUMBER = re.compile(r"[+-]?(\.?\d[\d.,]*([edq]?[+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
_COUNT = re.compile(rb"\s*\+?(\d{1,18})(?:\.0*)?[ \t]*(?:\n|\Z)")
_COUNTERS = re.compile(r"((cell|elem|element|node|point|row)[ _]?)?(id|index|number|no)?|cell|elem|element", re.I)
_ORDERS = ("x y", "x y z", "0 1 2", "1 2 3", "xx xy yx yy", "xx yy zz xy yz xz", "xx xy xz yx yy yz zx zy zz")
_DAMAGED = re.compile(r"#|[-+(.]*\d|(n/?a|null|none|missing|-+|\?)$", re.IGNORECASE)
_MOST_TITLES = 20


def first_count(cursor: Cursor) -> int | None:
    """The whole number that stands alone on the next line, if one does."""
    return cursor.integer(cursor.line("a count"), "a count") if _COUNT.match(cursor.data, cursor.at) else None


def counted_rows(cursor: Cursor, count: int | None, what: str, dtype: Any = float, word: int | None = None) -> Rows:
    """All lines that are left. `count` is what the line just read says of their number."""
    header, found = cursor.line_number, cursor.lines_left
    if count is not None and found != count:
        raise InputError(
            f"{cursor.source}:{header}: the header counts {count:,} rows of {what}, but {found:,} follow. "
            "The file is cut short, or that count is wrong"
        )
    if found == 0:
        raise InputError(f"{cursor.source}: there are no rows of {what}. Export the file again")
    return cursor.rows(found, dtype, what, word)


def finite_table(cursor: Cursor, rows: Rows, widths: tuple[int, ...] = ()) -> Floats:
    """(row, column) of rows that are equally long; as long as one of the `widths`, if any are given."""
    common = int(np.bincount(rows.widths).argmax())
    width = common if common in widths or not widths else widths[0]
    if (wrong := np.flatnonzero(rows.widths != width)).size:
        raise cursor.error(
            f"this row has {rows.widths[wrong[0]]} numbers, but each must have {width}. Mend it", rows.places[wrong[0]]
        )
    table = rows.values.reshape(-1, width)
    if not (good := np.isfinite(table)).all():
        row = good.all(axis=1).argmin()
        raise cursor.error(
            f"this row has the value {table[row][~good[row]][0]}. Put a finite number in its place", rows.places[row]
        )
    return table


def read_table(path: Path, data: bytes, name: str, notices: list[str]) -> Floats:
    """(row, column) numbers. If a header names some columns `name`, or `name_x` and so on, they alone are returned."""
    source, text = str(path), plain_bytes(data, str(path))
    text, titles = _without_titles(_without_comments(text))
    cursor = Cursor(_with_spaces(Cursor(text, source), notices), source)
    count = first_count(cursor)
    following = re.compile(rb"\s*([^\n]*)").match(cursor.data, cursor.at)
    if count is not None and following and len(following[1].split()) < 2:  # a value, and no count
        count, cursor.at = None, 0
    table = finite_table(cursor, counted_rows(cursor, count, "values"))
    labels = _labels(titles[-1], table.shape[1]) if titles else None
    if titles and not labels and re.search(rb"(?m)[,;] *$", text[:4096]) and _labels(titles[-1], table.shape[1] + 1):
        raise InputError(f"{source}: the last column that the header names is empty. Fill it, or remove its name")
    if skipped := titles[:-1] if labels else titles:
        notices.append(f"the text above the numbers is passed over: {skipped[0][:60]!r}")
    # "0,5" may be a half.
    if not labels and table.shape[1] == 2 and re.fullmatch(rb"[-+\d,\s]*", text) and re.search(rb"\d,\d", text):
        raise cursor.error(
            "a row like this may be two whole numbers, or one with a decimal comma. Write decimals with a point, "
            "or put a space after the comma",
            re.search(rb"\d,\d|\Z", text).start(),  # type: ignore[union-attr]
        )
    return _chosen_columns(source, table, labels, name, notices) if labels else table


def _without_comments(text: bytes) -> bytes:
    # Spreadsheets write a failed formula as #N/A or #DIV/0!, which must not vanish.
    if b"#" in text:
        text = re.sub(rb"#(?!N/A|DIV/0|(?:VALUE|REF|NUM|NULL)!|NAME\?)[^\n]*", b"", text)
    if b"%" in text or b"//" in text:
        text = re.sub(rb"(?m)(?:^|(?<=[ \t]))(?:%(?=[ \t]*\S)|^%|//)[^\n]*", b"", text)
    return text


def _without_titles(text: bytes) -> tuple[bytes, list[str]]:
    """The text with blank lines in place of those above the numbers, and these lines."""
    titles, start = list[str](), 0
    for line in re.finditer(rb"[^\n]+", text):
        words = [word for word in re.split(r"[\s,;|\"']+", line[0].decode()) if word]
        # pandas calls its columns 0, 1, … and leaves the name of its index empty.
        unnamed = not titles and line[0][:1] in b",;" and words == [str(k) for k in range(len(words))]
        if (words and not unnamed and _is_data(words)) or len(titles) == _MOST_TITLES:
            break
        start = line.end()
        if words and not line[0].lower().startswith(b"sep="):
            titles.append(line[0].decode())
    return b"\n" * text.count(b"\n", 0, start) + text[start:], titles


def _is_data(words: list[str]) -> bool:
    """A damaged first row must not pass for a title."""
    numbers = [_NUMBER.fullmatch(word) is not None for word in words]
    return numbers[0] or 2 * sum(numbers) >= len(words) or _DAMAGED.match(words[0]) is not None


def _with_spaces(cursor: Cursor, notices: list[str]) -> bytes:
    """The same lines with spaces between the numbers, and with decimal points."""
    text = cursor.data
    mark = next((mark for mark in (b";", b"|") if mark in text), b"")
    if not mark and b"\t" in text and not re.search(rb",[ ]*\t", text):
        mark = b"\t"
    if mark and b"," in text and b"." not in text:
        notices.append("its commas are read as decimal commas")
        text = text.replace(b",", b".")
    elif not mark and b"," in text and not re.search(rb"\d,\d+ +[-+]?\d|\"[-+]?\d+,\d+\"", text[:65536]):
        mark = b","  # otherwise they are decimal commas, and the cursor says so
    text = text.replace(b'"', b" ").replace(b"'", b" ") if b'"' in text or b"'" in text else text
    if mark in (b"", b"\t"):  # tabs also align columns, so two in a row leave no gap
        return text
    tight = b"\n" + text.translate(None, b" \t")
    if mark + mark in tight or b"\n" + mark in tight:
        escaped = re.escape(mark)
        gap = re.search(b"(?:\n|" + escaped + b")" + escaped + b"[^\n" + escaped + b"]", tight)
        if gap:
            line = tight.count(b"\n", 0, gap.end())
            raise InputError(f"{cursor.source}:{line}: this row has an empty field. Put a number in it")
    return text.replace(mark, b" ")


def _labels(title: str, width: int) -> list[str] | None:
    """The names of the columns, if this line has one for each."""
    for mark in ";\t|, ":
        try:
            labels = [label.strip() for label in next(csv.reader([title], delimiter=mark, skipinitialspace=True))]
        except csv.Error:
            return None
        while labels and not labels[-1]:
            labels.pop()
        if len(labels) > 1 and (mark != " " or width > 1):
            return labels if len(labels) == width else None
    return [title.strip(' \t",;')] if width == 1 else None


def _chosen_columns(source: str, table: Floats, labels: list[str], name: str, notices: list[str]) -> Floats:
    kept = list(range(len(labels)))
    if len(labels) > 1 and _COUNTERS.fullmatch(labels[0]) and not spellings(name, labels[:1]):
        order = np.argsort(table[:, 0], kind="stable")
        if table[order[0], 0] not in (0, 1) or (np.diff(table[order, 0]) != 1).any():
            raise InputError(
                f"{source}: the first column, {labels[0]!r}, does not number the rows from 0 or 1 without gaps. "
                "Give one row for each cell or node"
            )
        notices.append("the first column numbers the rows, and is not part of the values")
        table, kept = table[order], kept[1:]
    component = re.compile(re.escape(name) + r"[_:. ]?([xyz]{1,2}|\d)", re.IGNORECASE)
    exact = spellings(name, labels)
    named = [k for k in kept if (labels[k] in exact if exact else component.fullmatch(labels[k]))]
    if named and named != kept:
        notices.append(f"of its columns, only {', '.join(labels[k] for k in named)} is read")
    elif not named and len(kept) > 1:
        notices.append(f"the columns {', '.join(labels[k] for k in kept[:9])} are the components of {name!r}")
    for order_of_axes in map(str.split, _ORDERS):
        columns = {labels[k].lower()[-len(order_of_axes[0]) :]: k for k in named or kept}
        if len(named or kept) == len(columns) and columns.keys() == set(order_of_axes):
            return table[:, [columns[axes] for axes in order_of_axes]]
    return table[:, named or kept]


def read_npy(path: Path, data: bytes) -> Floats:
    """(row, component) numbers. Pickled objects are never loaded."""
    file, npy = io.BytesIO(data), np.lib.format
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
            sizes, by_columns, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, IndexError, tokenize.TokenError) as error:
        raise InputError(f"{path}: this .npy file is cut short or damaged ({error}). Save it again") from None
    if dtype.kind not in "biuf" or not sizes or min(sizes) < 1:
        raise InputError(f"{path}: it holds {dtype} in the shape {sizes}. Save a row of real numbers for each cell")
    if (found := (len(data) - file.tell()) // dtype.itemsize) != prod(sizes):
        raise InputError(
            f"{path}: the header counts {prod(sizes):,} values, but {found:,} follow. "
            "The file is cut short: copy it again"
        )
    values = np.frombuffer(data, dtype, found, file.tell()).reshape(sizes, order="F" if by_columns else "C")
    return finite_rows(values.reshape(len(values), -1), str(path))


def finite_rows(values: Floats, place: str) -> Floats:
    """(row, component) float64 values, from a binary file or an array of a mesh."""
    values = values.astype(np.float64).reshape(len(values), -1)
    if not (good := np.isfinite(values).all(axis=1)).all():
        raise InputError(
            f"{place}: {(~good).sum():,} of {len(good):,} rows have NaN or infinity; the first is row "
            f"{good.argmin()}, counted from 0. Put finite numbers in their place"
        )
    return values
