"""Array type names and small index helpers."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the kind of entry; shapes are in the docstrings.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]


def offsets(counts: Ints) -> Ints:
    """Start of each run, and the total last: (run + 1,)."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges [start, start + count), joined."""
    joined = offsets(counts)
    return np.repeat(starts - joined[:-1], counts) + np.arange(joined[-1])


def run_starts(keys: Ints) -> Ints:
    """Start of each run of equal keys, and the length last: (run + 1,)."""
    if len(keys) == 0:
        return np.zeros(1, np.int64)
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))


def slices(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` items that cover `count`."""
    size = max(size, 1)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


class Ragged(NamedTuple):
    """A run of values for each item: `counts` (item,) and the joined `values` (Σ counts,)."""

    counts: Ints
    values: Floats

    def take(self, items: Ints) -> "Ragged":
        return Ragged(self.counts[items], self.values[ranges(offsets(self.counts)[items], self.counts[items])])
