"""Quadrature for data that jump inside tiles: cut them along the surfaces of the jumps. The pieces are simplices."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.expressions.bounds import enclose
from polydg_mpi.expressions.calculus import level_sets
from polydg_mpi.expressions.evaluate import evaluate
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.rounding import round_off
from polydg_mpi.expressions.tree import AXES, Expression
from polydg_mpi.space.patches import Patches, chunks
from polydg_mpi.space.quadrature import simplex_rule

_FLATNESS = {1: 0.002, 2: 0.002, 3: 0.01}  # a curved surface is cut where it is this flat, relative to the piece
_MAX_PIECES = 500_000
Level = Callable[[Floats], Floats]


class Pieces(NamedTuple):
    """(axis, piece, corner) corners, (piece, corner) level values, (piece,) parent patches and shares of them."""

    corners: Floats
    levels: Floats
    parents: Ints
    shares: Floats

    def take(self, rows: Bools | Ints) -> "Pieces":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Pieces(self.corners.take(rows, 1), self.levels.take(rows, 0), self.parents[rows], self.shares[rows])


def jump_surfaces(*fields: Field) -> list[Expression]:
    found = (level for field in fields for expression in field.expressions for level in level_sets(expression))
    return [level for level in dict.fromkeys(found) if level.variables <= {*AXES, "t"}]


def cut(
    patches: Patches, degree: int, surfaces: list[Expression], time: float
) -> Iterator[tuple[Patches, Ints | slice]]:
    """The same region in pieces that none of the surfaces crosses, and the patch that each comes from.

    `degree` is that of the patches' rule.
    """
    if not surfaces or not _may_cross(patches, surfaces, time):
        yield patches, slice(None)
        return
    pieces = whole(patches)
    for surface in surfaces:
        # A facet that lies in the surface has levels of round-off size, which must not be taken for a shape.
        samples = patches.part.facts.samples
        noise = 1e-14 * np.median(np.abs(np.nan_to_num(_level(surface, time, 0.0, samples))))
        level = partial(_level, surface, time, float(noise) + 2 * round_off(surface, samples, time))
        pieces = _split_at_zeros(_refine_where_curved(pieces._replace(levels=level(pieces.corners)), level), level)
    yield from as_patches(patches, degree, pieces)


def _may_cross(patches: Patches, surfaces: list[Expression], time: float) -> bool:
    """False if all the surfaces surely pass by the patches' bounding box."""
    box = {"z": (np.float64(0),) * 2, "t": (np.float64(time),) * 2}
    box |= dict(zip(AXES, zip(patches.corners.min(axis=(1, 2)), patches.corners.max(axis=(1, 2)))))
    bounds = enclose(surfaces, box)
    return any(bounds[surface][0] <= 0 <= bounds[surface][1] for surface in surfaces)


def _simplices_of(patches: Patches) -> Ints:
    """(piece, corner) the patches' corners that make up simplices. A box has those of Kuhn, along its edges."""
    m = patches.dimension
    if patches.corners.shape[2] == m + 1:
        return np.arange(m + 1)[None]
    return np.cumsum(np.pad(2 ** np.array([*permutations(range(m))]), ((0, 0), (1, 0))), axis=1)


def whole(patches: Patches) -> Pieces:
    """The patches as simplices, in their order."""
    count, (each, width) = len(patches.tiles), (simplices := _simplices_of(patches)).shape
    corners = patches.corners if each == 1 else patches.corners[:, :, simplices].reshape(-1, count * each, width)
    return Pieces(
        corners, np.zeros((count * each, width)), np.arange(count).repeat(each), np.full(count * each, 1 / each)
    )


def as_patches(patches: Patches, degree: int, pieces: Pieces) -> Iterator[tuple[Patches, Ints | slice]]:
    """The pieces of these patches in chunks, in order of their parents, and those (patch,) parents."""
    if len(pieces.parents) == len(patches.tiles) * len(_simplices_of(patches)):
        yield patches, slice(None)
        return
    order, rule = np.argsort(pieces.parents, kind="stable"), simplex_rule(patches.dimension, degree)
    for rows in chunks(len(order), rule):
        corners, _, parents, shares = pieces.take(order[rows])
        normals = None if patches.normals is None else patches.normals[:, parents]
        measures = patches.measures[parents] * shares
        yield Patches(patches.part, rule, patches.tiles[parents], corners, measures, None, normals), parents


def _level(surface: Expression, time: float, noise: float, points: Floats) -> Floats:
    values = np.broadcast_to(evaluate(surface, {"z": 0.0, "t": time} | dict(zip(AXES, points))), points.shape[1:])
    return np.where(np.abs(values) < noise, 0.0, values)


def join(parts: list[Pieces]) -> Pieces:
    corners, *others = zip(*parts)
    return Pieces(np.concatenate(corners, axis=1), *map(np.concatenate, others))


def _halves(pieces: Pieces, ends: tuple[Ints, Ints], fractions: Floats, levels: Floats) -> list[Pieces]:
    """Split each piece at this fraction of the way between two corners, where the level has the given value."""
    rows, halves = np.arange(len(fractions)), []
    start, stop = (pieces.corners[:, rows, end] for end in ends)
    for end, share in zip(ends, (1 - fractions, fractions)):
        half = Pieces(pieces.corners.copy(), pieces.levels.copy(), pieces.parents, pieces.shares * share)
        half.corners[:, rows, end], half.levels[rows, end] = start + fractions * (stop - start), levels
        halves.append(half)
    return halves


def _edges(pieces: Pieces) -> Ints:
    """(end, edge) corners."""
    return np.array(list(combinations(range(pieces.levels.shape[1]), 2))).T


def _longest_edges(pieces: Pieces) -> Ints:
    first, second = _edges(pieces)
    return ((pieces.corners[:, :, first] - pieces.corners[:, :, second]) ** 2).sum(axis=0).argmax(axis=1)


def bisect(pieces: Pieces) -> Pieces:
    """The halves of each piece, split at the middle of its longest edge."""
    first, second = _edges(pieces)[:, _longest_edges(pieces)]
    return join(_halves(pieces, (first, second), np.full(len(first), 0.5), np.zeros(len(first))))


def split_at_planes(pieces: Pieces) -> Pieces:
    """The pieces, split where the linear function with their corners' levels is 0."""
    for first, second in _edges(pieces).T:
        crossed = np.sign(pieces.levels[:, first]) * np.sign(pieces.levels[:, second]) < 0
        split = pieces.take(crossed)
        fractions = split.levels[:, first] / (split.levels[:, first] - split.levels[:, second])
        ends = np.full(len(fractions), first), np.full(len(fractions), second)
        pieces = join([pieces.take(~crossed), *_halves(split, ends, fractions, np.zeros(len(fractions)))])
    return pieces


def _refine_where_curved(pieces: Pieces, level: Level) -> Pieces:
    """Bisect the longest edge wherever the level is near 0 and not nearly linear, so that small shapes are found."""
    width = pieces.levels.shape[1]
    first, second = _edges(pieces)
    done: list[Pieces] = []
    for _ in range(14 * (width - 1)):
        middles = level((pieces.corners[:, :, first] + pieces.corners[:, :, second]) / 2)
        bend = np.abs(middles - (pieces.levels[:, first] + pieces.levels[:, second]) / 2).max(axis=1)
        low, high = pieces.levels.min(axis=1), pieces.levels.max(axis=1)
        # A distance has a cone at its centre, which the middles of the edges understate.
        curved = (low < 4 * bend) & (high > -4 * bend) & (bend > _FLATNESS[width - 1] * (high - low))
        if not curved.any() or len(curved) + sum(len(part.parents) for part in done) > _MAX_PIECES:
            break
        done.append(pieces.take(~curved))
        pieces = pieces.take(curved)
        longest = _longest_edges(pieces)
        ends, halfway = (first[longest], second[longest]), np.full(len(longest), 0.5)
        pieces = join(_halves(pieces, ends, halfway, middles[np.flatnonzero(curved), longest]))
    return join([*done, pieces])


def _split_at_zeros(pieces: Pieces, level: Level) -> Pieces:
    crossed = (pieces.levels.min(axis=1) < 0) & (pieces.levels.max(axis=1) > 0)
    if not crossed.any():
        return pieces
    untouched, pieces = pieces.take(~crossed), pieces.take(crossed)
    for first, second in combinations(range(pieces.levels.shape[1]), 2):
        crossed = np.sign(pieces.levels[:, first]) * np.sign(pieces.levels[:, second]) < 0
        split = pieces.take(crossed)
        start, step = split.corners[:, :, first], split.corners[:, :, second] - split.corners[:, :, first]
        fractions, signs = np.full(len(split.parents), 0.5), np.sign(split.levels[:, first])
        for bit in range(2, 46):
            fractions += 0.5**bit * signs * np.sign(np.nan_to_num(level(start + fractions * step)))
        ends = np.full(len(fractions), first), np.full(len(fractions), second)
        pieces = join([pieces.take(~crossed), *_halves(split, ends, fractions, np.zeros(len(fractions)))])
    return join([untouched, pieces])
