"""Checks the layout of a MATLAB file of level 5. SciPy's reader trusts it, and crashes on a wrong type code."""

import struct
import zlib
from math import prod

from polydg_mpi.memory import available_bytes

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCTURE, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 1 << 11
_DEEPEST = 100


def check_layout(data: bytes) -> None:
    """Raise a ValueError, or an error of `struct` or `zlib`, unless each variable is laid out as its class says."""
    order, at = "<" if data[126:128] == b"IM" else ">", 128
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, at)
        walk = _Walk(memoryview(data)[at:], order)
        if kind == _COMPRESSED:
            room = max(available_bytes() // 8, 1)
            walk = _Walk(memoryview(zlib.decompressobj().decompress(walk.data[8 : 8 + size], room)), order)
        walk.matrix(0)
        at += 8 + size


class _Walk:
    """Reads on from element to element as SciPy does, which ignores the lengths that matrices announce."""

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order, self.at = data, order, 0

    def pair(self) -> tuple[int, ...]:
        self.at += 8
        return struct.unpack_from(f"{self.order}2I", self.data, self.at - 8)

    def plain(self) -> memoryview:
        kind, size = self.pair()
        start = self.at
        if kind >> 16:  # up to four bytes share the tag
            kind, size, start = kind & 0xFFFF, kind >> 16, start - 4
        else:
            self.at += size + -size % 8
        if kind not in _PLAIN_TYPES or start + size > len(self.data):
            raise ValueError(f"an element has the type {kind} and {size:,} bytes")
        return self.data[start : start + size]

    def integers(self) -> tuple[int, ...]:
        data = self.plain()
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def matrix(self, depth: int) -> None:
        kind, size = self.pair()
        if kind != _MATRIX or depth > _DEEPEST:
            raise ValueError("a matrix is missing, or nested too deeply")
        if size:
            self.pair()
            for _ in range(self.contents(self.pair()[0])):
                self.matrix(depth + 1)

    def contents(self, flags: int) -> int:
        """Pass over a matrix's own elements, and return how many matrices it holds."""
        kind, parts = flags & 255, 2 if flags & _COMPLEX else 1
        if kind == _OPAQUE:
            self.skip(3)
            return 1
        count = prod(sizes := self.integers())
        if not sizes or (kind != _SPARSE and count > 8 * len(self.data)):
            raise ValueError("a matrix has impossible dimensions")
        self.skip(2 if kind == _OBJECT else 1)  # its names
        if kind in (_STRUCTURE, _OBJECT):
            (length,) = self.integers()
            return count * (len(self.plain()) // max(length, 1))
        if kind in (_CELL, _FUNCTION):
            return count if kind == _CELL else 1
        self.skip(1 if kind == _TEXT else parts + 2 * (kind == _SPARSE))
        return 0

    def skip(self, count: int) -> None:
        for _ in range(count):
            self.plain()
