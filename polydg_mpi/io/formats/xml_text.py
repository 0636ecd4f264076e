"""XML as the mesh formats use it."""

import re
from xml.etree import ElementTree

from polydg_mpi.errors import InputError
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
