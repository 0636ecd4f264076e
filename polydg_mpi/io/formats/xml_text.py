"""XML as the mesh formats use it."""

import re
from typing import Any
from xml.etree import ElementTree

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.formats.cursor import Cursor
from polydg_mpi.io.text import plain_bytes


def parse_xml(data: bytes, source: str) -> ElementTree.Element:
    data = plain_bytes(data, source)
    if b"<!" in data and b"<!ENTITY" in data:
        raise InputError(f"{source}: XML entities are not expanded. Write their text in place")
    # The text is UTF-8 by now, whatever its declaration says.
    declaration = re.match(rb"\s*<\?xml[^>]*>", data)
    start = declaration.end() if declaration else 0
    parser = ElementTree.XMLParser()
    try:
        parser.feed(b"\n" * data.count(b"\n", 0, start))
        parser.feed(memoryview(data)[start:])
        return parser.close()
    except ElementTree.ParseError as error:
        cause = str(error).partition(": line")[0]
        raise InputError(
            f"{source}:{error.position[0]}: broken XML ({cause}). The file is cut short or damaged: export it again"
        ) from None


def numbers_in(text: bytes, dtype: Any, what: str, data: bytes, source: str) -> Floats:
    """The numbers in an element's text. `data` is the whole file, in which the line of a fault is then sought."""
    try:
        return Cursor(text, source).rest(dtype, what)
    except InputError:
        data = plain_bytes(data, source)
        start = max(data.find(text), 0) or max(data.find(text[:200]), 0)
    return Cursor(text, source, first_line=data.count(b"\n", 0, start) + 1).rest(dtype, what)
