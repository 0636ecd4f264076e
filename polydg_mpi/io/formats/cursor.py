"""Reads words, tables of numbers and binary arrays from a file's bytes, and knows the line of each fault."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from polydg_mpi.arrays import Floats, Ints, offsets
from polydg_mpi.errors import InputError
from polydg_mpi.io.text import decode, plain_bytes

_WINDOW = 1 << 18  # bytes parsed at a time, to stay in the cache
_WORD = re.compile(rb"[^\0- ]+")
_LINE = re.compile(rb"[^\0- ][^\n]*")
_BLANKS = bytes(range(33)).replace(b"\n", b"")
_GAP = re.compile(rb"[\0- ]")
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII)
_PREFIX_MASKS = np.array([(1 << 8 * length) - 1 for length in range(9)], "<u8")


class Rows(NamedTuple):
    """Lines of numbers: all `values` joined, (row,) `widths`, (row,) byte `places`, and (row,) `words` if asked for."""

    values: Floats
    widths: Ints
    places: Ints
    words: Any

    @property
    def starts(self) -> Ints:
        return offsets(self.widths)[:-1]


class Cursor:
    """A place in a file. No count from a header is trusted beyond the bytes that are left."""

    def __init__(self, data: bytes, source: str, binary: bool = False, order: str = "<", first_line: int = 1) -> None:
        self.data, self.source, self.binary, self.order = data, source, binary, order
        self.first_line, self.at = first_line, 0
        self._mark = 0

    @classmethod
    def of_text(cls, data: bytes, source: str, comment: bytes = b"") -> "Cursor":
        data = plain_bytes(data, source)
        if comment and comment in data:
            data = re.sub(re.escape(comment) + rb"[^\n]*", b"", data)
        return cls(data, source)

    def with_data(self, data: bytes) -> "Cursor":
        """A cursor at the start of an edited text that has the same lines."""
        return Cursor(data, self.source, first_line=self.first_line)

    def error(self, message: str, at: int | None = None) -> InputError:
        """An error at a byte, by default at what was read last."""
        at = self._mark if at is None else int(at)
        if self.binary:
            return InputError(f"{self.source}: at byte {at}: {message}")
        return InputError(f"{self.source}:{self._line_at(at)}: {message}")

    def _line_at(self, at: int) -> int:
        return self.first_line + self.data.count(b"\n", 0, at)

    def unexpected(self, expected: str, found: str, at: int | None = None) -> InputError:
        return self.error(f"expected {expected}, found {found[:60]!r}. Mend this, or export the file again", at)

    def cut_short(self, what: str) -> InputError:
        return self.error(f"the file is too short for {what}. It is cut short, or that count is wrong")

    @property
    def at_end(self) -> bool:
        return _WORD.search(self.data, self.at) is None

    @property
    def line_number(self) -> int:
        """Of what was read last."""
        return self._line_at(self._mark)

    @property
    def lines_left(self) -> int:
        """How many are not blank."""
        letters = np.frombuffer(self.data[self.at :].translate(None, _BLANKS) + b"\n", np.uint8)
        return int(np.count_nonzero((letters[1:] == 10) & (letters[:-1] != 10)))

    def peek(self) -> str:
        """The next word in lower case, or "" at the end."""
        found = _WORD.search(self.data, self.at)
        return found[0][:80].decode("latin-1").lower() if found else ""

    def word(self, what: str) -> str:
        return self._match(_WORD, what)

    def line(self, what: str) -> str:
        """The next line that is not blank, or the rest of this one."""
        text = self._match(_LINE, what).strip()
        self.at = min(self.at + 1, len(self.data))
        return text

    def _match(self, pattern: re.Pattern[bytes], what: str) -> str:
        found = pattern.search(self.data, self.at)
        if found is None:
            raise self.error(f"the file ends before {what}. It is cut short: copy or export it again", len(self.data))
        self._mark, self.at = found.span()
        return decode(found[0].replace(b"\0", b"?"), self.source)

    def integer(self, word: str, what: str, least: int = 0) -> int:
        """A word that was just read, as a whole number."""
        if not re.fullmatch(r"[+-]?[0-9]{1,18}(\.0*)?,?", word) or (value := int(re.split("[.,]", word)[0])) < least:
            raise self.unexpected(what, word)
        return value

    def count(self, what: str) -> int:
        return self.integer(self.word(what), what)

    def take(self, count: int, dtype: Any, what: str) -> Floats:
        """(count,) numbers: of `dtype` in a binary file; as int64 or float64, on any lines, in a text file."""
        count, dtype = int(count), np.dtype(dtype)
        if not 0 <= count * (dtype.itemsize if self.binary else 2) <= len(self.data) - self.at + (not self.binary):
            raise self.cut_short(f"{count:,} values of {what}")
        if self.binary:
            values = np.frombuffer(self.data, dtype.newbyteorder(self.order), count, self.at)
            self._mark, self.at = self.at, self.at + values.nbytes
            return values
        values, done = np.empty(count, float if dtype.kind == "f" else np.int64), 0
        while done < count:
            if self.at >= len(self.data):
                raise self.cut_short(f"{count:,} values of {what}")
            gap = _GAP.search(self.data, self.at + min(_WINDOW, 24 * (count - done)))
            window = self.data[self.at : gap.start() if gap else None]
            ends = _word_edges(window)[1][: count - done]
            window = window[: ends[-1]] if len(ends) else window
            values[done : done + len(ends)] = self._parse(window, len(ends), values.dtype, what)
            self.at, done = self.at + len(window), done + len(ends)
        self._mark = self.at
        return values

    def one(self, dtype: Any, what: str) -> int:
        return int(self.take(1, dtype, what)[0]) if self.binary else self.integer(self.word(what), what, -(2**63))

    def rest(self, dtype: Any, what: str) -> Floats:
        """All numbers up to the end."""
        return self.take(len(_word_edges(self.data[self.at :])[0]), dtype, what)

    def rows(self, count: int, dtype: Any, what: str, word_column: int | None = None) -> Rows:
        """The next lines that are not blank. A `word_column` holds a word, which counts as 0 among the values."""
        if not 0 <= 2 * count <= len(self.data) - self.at + 1:
            raise self.cut_short(f"{count:,} {what}")
        empty = Rows(np.empty(0, dtype), np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, "S8"))
        return Rows(*map(np.concatenate, zip(empty, *self._row_windows(count, np.dtype(dtype), what, word_column))))

    def table(self, count: int, dtype: Any, what: str, widths: tuple[int, ...]) -> Floats:
        """(row, column) numbers of lines that all have one of the given widths."""
        rows = self.rows(count, dtype, what)
        common = int(np.bincount(rows.widths).argmax()) if count else widths[0]
        width = common if common in widths else widths[0]
        self.require(rows, rows.widths == width, f"{width} numbers on each line of {what}")
        return rows.values.reshape(count, width)

    def require(self, rows: Rows, good: Any, expected: str) -> None:
        """Fail at the first of the rows that is not (row,) good."""
        if not good.all():
            self.at = int(rows.places[good.argmin()])
            raise self.unexpected(expected, self.line(expected))

    def _row_windows(self, count: int, dtype: Any, what: str, word_column: int | None) -> Iterator[Rows]:
        left = count
        while left:
            if self.at >= len(self.data):
                raise self.cut_short(f"{count:,} {what} (it has {count - left:,})")
            stop = self.data.find(b"\n", self.at + min(_WINDOW, 64 * left))
            window = self.data[self.at : stop + 1 or None]
            starts, ends = _word_edges(window)
            breaks = np.append(np.flatnonzero(np.frombuffer(window, np.uint8) == 10), len(window))
            widths = np.diff(np.searchsorted(starts, breaks), prepend=0)
            lines = np.flatnonzero(widths)[:left]
            widths, window = widths[lines], window[: breaks[lines[-1]] + 1] if len(lines) else window
            firsts = offsets(widths)[:-1]
            rows = Rows(np.empty(0), widths, self.at + starts[firsts], np.empty(0, "S8"))
            if word_column is not None:
                self.require(rows, widths > word_column, f"a whole line of {what}")
                window, words = _lift_words(window, starts[firsts + word_column], ends[firsts + word_column])
                rows = rows._replace(words=words)
            yield rows._replace(values=self._parse(window, int(widths.sum()), dtype, what))
            self.at, left = self.at + len(window), left - len(lines)

    def _parse(self, window: bytes, count: int, dtype: Any, what: str) -> Floats:
        """The first `count` words of a window that begins at the cursor, as numbers."""
        if count == 0:
            return np.empty(0, dtype)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # NumPy 1 only warns of what it cannot read
            for fortran in (False, True):
                try:
                    text = window.replace(b"D", b"e").replace(b"d", b"e") if fortran else window
                    values = np.fromstring(text, dtype, sep=" ")
                except (ValueError, DeprecationWarning):
                    continue
                if len(values) == count and not window.rstrip().endswith((b"-", b"+")):
                    return values
        return np.array([self._number(word, dtype, what) for word in _WORD.finditer(window)], dtype)

    def _number(self, found: re.Match[bytes], dtype: Any, what: str) -> float:
        word, at = found[0].decode(errors="replace").removesuffix(","), self.at + found.start()
        if re.fullmatch(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?", word):
            raise self.error(
                f"{word!r} has a decimal comma. Write decimals with a point, and spaces between numbers", at
            )
        if dtype.kind == "f" and word.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            return float(word)
        parts = _REAL.fullmatch(word)
        if parts is None:
            raise self.unexpected(f"a number among {what}", word, at)
        value = float(f"{parts[1]}e{parts[2] or parts[3] or 0}")
        if dtype.kind != "f" and not (value.is_integer() and abs(value) < 2**53):
            raise self.unexpected(f"a whole number among {what}", word, at)
        return value


def _word_edges(text: bytes) -> tuple[Ints, Ints]:
    """(word,) starts and ends."""
    filled = np.zeros(len(text) + 2, bool)
    np.greater(np.frombuffer(text, np.uint8), 32, out=filled[1:-1])
    edges = np.flatnonzero(filled[1:] != filled[:-1])
    return edges[0::2], edges[1::2]


def _lift_words(text: bytes, starts: Ints, ends: Ints) -> tuple[bytes, Any]:
    """The text with "0" in place of the given words, and their first 8 letters in lower case."""
    letters = np.frombuffer(bytearray(text + bytes(8)), np.uint8)
    eights: Ints = np.ndarray(len(text), "<u8", letters.data, strides=(1,))
    lengths = ends - starts
    words = ((eights[starts] | np.uint64(0x2020202020202020)) & _PREFIX_MASKS[np.minimum(lengths, 8)]).view("S8")
    for k in range(min(int(lengths.max(initial=0)), 16)):
        letters[np.minimum(starts + k, ends - 1)] = ord("0")
    return letters[: len(text)].tobytes(), words
