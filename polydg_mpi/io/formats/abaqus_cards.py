"""An Abaqus input file as a list of keywords, each with its options and its lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.formats.listing import whole_numbers
from polydg_mpi.io.text import read_named

# A keyword's line goes on after a comma, if the next line sets an option.
_KEYWORD_LINE = re.compile(rb"\*(?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*")
_FIELD = re.compile(r'(?:"[^"]*"|[^,\n])+')
_DECIMAL_COMMA = re.compile(rb",[ \t]+([+-]?\d+,\d+(?:[EeDd][+-]?\d+)?)[ \t]*(?:,[ \t]|$)", re.MULTILINE)
_MOST_FILES = 1000


@dataclass
class Card:
    """`keyword` and the names of `options` are in lower case, without spaces. Data may go on in included files."""

    keyword: str
    options: dict[str, str]
    head: Cursor
    data: list[Cursor] = field(default_factory=list)

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.head.error(f"*{self.keyword.upper()} needs {name.upper()}=. Add it")
        return self.options[name]

    def fields(self) -> Iterator[tuple[Cursor, list[str]]]:
        """The words of each line, and a cursor that stands there."""
        for part in self.data:
            cursor = part.with_data(part.data)
            while not cursor.at_end:
                if words := [word for text in _FIELD.findall(cursor.line("data")) if (word := text.strip(' \t"'))]:
                    yield cursor, words

    def integers(self, what: str) -> Ints:
        parts = [part.with_data(part.data.replace(b",", b" ")).rest(np.int64, what) for part in self.data]
        return np.concatenate(parts)

    def nodes(self) -> Iterator[tuple[Ints, Floats]]:
        """(node,) ids and (node, 3) coordinates. Those that are left out are 0."""
        for part in self.data:
            text = part.data
            if found := _DECIMAL_COMMA.search(text):
                raise part.error(f"{found[1].decode()!r} has a decimal comma. Write a point", found.start())
            cursor = part.with_data(re.sub(rb",[ \t]*(?=,)", b",0", text).replace(b",", b" "))
            rows = cursor.rows(cursor.lines_left, float, "nodes")
            widths = (2, 3, 4, 7) if b"." in text else (2, 3, 4)  # a normal may follow the coordinates
            cursor.require(rows, np.isin(rows.widths, widths), "an id and up to 3 coordinates, with no decimal comma")
            table = rows.values.take(rows.starts[:, None] + np.arange(4), mode="clip")
            table[np.arange(4) >= rows.widths[:, None]] = 0
            yield whole_numbers(table[:, 0], "node ids", cursor.source), table[:, 1:]


def read_cards(path: Path, data: bytes, notices: list[str]) -> list[Card]:
    cards = [Card("", {}, Cursor(b"", str(path)))]
    _add_file(cards, path, data, [], [], notices)
    return cards


def _add_file(
    cards: list[Card], path: Path, data: bytes, parents: list[Path], opened: list[Path], notices: list[str]
) -> None:
    text, source = Cursor.of_text(data, str(path), b"**").data, str(path)
    start, line = 0, 1
    for found in _KEYWORD_LINE.finditer(text):
        if text[text.rfind(b"\n", 0, found.start()) + 1 : found.start()].strip():
            continue
        cards[-1].data.append(Cursor(text[start : found.start()], source, first_line=line))
        line += text.count(b"\n", start, found.start())
        card = _card(Cursor(found[0], source, first_line=line))
        start, line = found.end(), line + found[0].count(b"\n")
        if card.keyword != "include":
            cards.append(card)
        if card.keyword == "include" or (card.keyword in ("node", "element") and "input" in card.options):
            other, chain = path.parent / card.option("input").replace("\\", "/"), [*parents, path.resolve()]
            opened.append(other)
            content = read_named(other, f"{source}:{card.head.first_line}")
            if not content.strip():
                notices.append(f"{other}, which line {card.head.first_line} of {path.name} includes, is empty")
            if other.resolve() in chain or len(opened) > _MOST_FILES:
                raise card.head.error(f"{other.name} includes itself, or over {_MOST_FILES} files are. Remove the line")
            _add_file(cards, other, content, chain, opened, notices)
    cards[-1].data.append(Cursor(text[start:], source, first_line=line))


def _card(head: Cursor) -> Card:
    pairs = [text.partition("=") for text in _FIELD.findall(head.data.decode())]
    keyword, *names = ["".join(name.lower().split()) for name, _, _ in pairs]
    return Card(keyword[1:], dict(zip(names, (value.strip(' \t"') for _, _, value in pairs[1:]))), head)
