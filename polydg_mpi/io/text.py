"""The one place where typed text is decoded, however an editor saved it."""

import codecs
import re
from pathlib import Path

from polydg_mpi.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_LOOKALIKES = (
    (re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]"), " "),
    (re.compile("[\u2010-\u2013\u2212\ufe63\uff0d]"), "-"),
    (re.compile("[\u200b\u2060\ufeff]"), ""),
    (re.compile("[\u2028\u2029]"), "\n"),
)


def read_bytes(path: str | Path, limit: int = -1) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and its folder") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read: {cause}. Check the name and the permissions") from None


def read_named(path: Path, place: str, limit: int = -1) -> bytes:
    """A file that another one names, at `place`."""
    try:
        return read_bytes(path, limit)
    except InputError as error:
        raise InputError(f"{place}: it names {error}") from None


def read_text(path: str | Path) -> str:
    """A file's text, with "\\n" line ends, plain spaces and plain minus signs."""
    return decode(read_bytes(path), str(path))


def decode(data: bytes, source: str) -> str:
    """Text from UTF-8, -16 or -32, with or without a byte-order mark; else from Windows-1252 or Latin-1."""
    encoding = wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{source}: this {encoding[:6].upper()} text is damaged at byte {error.start}. Save it again as UTF-8"
            ) from None
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    if "\r" in text:
        text = (
            re.sub("\r\r\n|\r\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    if not text.isascii():
        for pattern, plain in _LOOKALIKES:
            text = pattern.sub(plain, text)
    text = text.rstrip("\x1a\0")  # DOS's end-of-file mark, and padding
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{source}:{line}: binary data where text is expected. Save the file as plain text")
    return text


def plain_bytes(data: bytes, source: str) -> bytes:
    """`decode`, as UTF-8. Large clean files pass without a copy."""
    if data.isascii() and not any(byte in data for byte in (b"\r", b"\0", b"\x1a")):
        return data
    return decode(data, source).encode()


def wide_encoding(data: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that a byte-order mark, or the zero bytes of mostly Latin text, point to."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return None if encoding == "utf-8" else encoding
    head = data[:4096]
    zero = [2 * head[k::4].count(0) > len(head[k::4]) for k in range(4)]
    if zero[1] and zero[2]:
        return "utf-32-le" if zero[3] and not zero[0] else "utf-32-be" if zero[0] and not zero[3] else None
    if zero[0] != zero[1]:
        return "utf-16-be" if zero[0] else "utf-16-le"
    return None
