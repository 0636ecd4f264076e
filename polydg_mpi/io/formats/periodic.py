"""Pairs of periodic nodes: from a file's links between entities, and in the line of names that writers save."""

import json
import zlib
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.io.formats.listing import Link, Listing


class Saved(NamedTuple):
    """Pairs as JSON holds them. The checksum tells whether another program has since renumbered the nodes."""

    sides: list[list[list[int]]]
    checksum: int


def to_saved(points: Floats, sides: tuple[Ints, ...]) -> Saved:
    return Saved([pairs.tolist() for pairs in sides], _checksum(points, sides))


def _checksum(points: Floats, sides: tuple[Ints, ...]) -> int:
    return zlib.crc32((points[np.concatenate(sides)] + 0.0).astype("<f8").tobytes())  # adding 0 turns -0 into 0


def from_saved(listing: Listing, names: str | None, points: Floats) -> tuple[Ints, ...]:
    """(pair, 2) node places for each side that the saved names list, if the (node, axis) points are the same."""
    if names is None or '"periodic"' not in names:
        return ()
    try:
        saved = Saved(*json.loads(names).get("periodic", ([], 0)))
        sides = tuple(np.array(pairs, np.int32).reshape(-1, 2) for pairs in saved.sides)
        if not sides or (min(pairs.min() for pairs in sides) >= 0 and _checksum(points, sides) == saved.checksum):
            return sides
    except (ValueError, TypeError, IndexError, OverflowError, AttributeError):
        pass
    listing.notices.append(
        "the saved periodic pairs are not used, as the nodes were since moved or renumbered. Convert the mesh again"
    )
    return ()


def from_links(listing: Listing, links: list[Link], used: Bools) -> tuple[Ints, ...]:
    """(pair, 2) places of a copy and its original for each link between sides.

    Args:
        links: with places in their pairs, or -1 for nodes that the file lacks.
        used: (node,) whether a node is a corner of a cell.
    """
    links = [link._replace(pairs=link.pairs[((link.pairs >= 0) & used[link.pairs]).all(axis=1)]) for link in links]
    wanted = listing.dimension - 1
    lower = [link.pairs.ravel() for link in links if link.dimension < wanted]
    rims = np.unique(np.concatenate([np.empty(0, np.int32), *lower]))
    sides = [_with_rim(listing, link, rims) for link in links if link.dimension == wanted]
    if lacking := sum(len(pairs) <= wanted for pairs in sides):
        listing.notices.append(f"{lacking} periodic links are not used, as they pair too few of the cells' nodes")
    if not sides or any(link.dimension > wanted for link in links):
        listing.notices.append("periodic links that are not between sides of the domain are not used")
    return tuple(pairs for pairs in sides if len(pairs) > wanted)


def _with_rim(listing: Listing, link: Link, rims: Ints) -> Ints:
    """(pair, 2) of a link. Older Gmsh lists the nodes of its rim, (node,) `rims`, under lower links alone."""
    from scipy.spatial import KDTree

    pairs, points = np.unique(link.pairs, axis=0), np.asarray(listing.points, float)
    if len(rims) == 0 or np.isin(pairs[:, 0], rims).any():
        return pairs
    tolerance = 1e-7 * np.ptp(points[rims], axis=0).max()
    shifts = points[pairs[:, 0]] - points[pairs[:, 1]]
    if link.affine is not None and (np.abs(link.affine) < 1e50).all():
        images = points[rims] @ link.affine[:3, :3].T + link.affine[:3, 3]
    elif len(pairs) and np.ptp(shifts, axis=0).max() <= tolerance:
        images = points[rims] + shifts[0]
    else:
        listing.notices.append("a periodic link has no transform, so the faces along its rim are not paired")
        return pairs
    # A corner of several periodic sides has only one original, so the lower links themselves do not suffice.
    distances, nearest = KDTree(points[rims]).query(images)
    found = np.column_stack([rims[nearest], rims])[distances <= tolerance]
    return np.unique(np.vstack([pairs, found]), axis=0)
