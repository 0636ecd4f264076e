"""Smooth data that are too sharp for a quadrature rule, and the smaller pieces that resolve them.

Samples cannot find a peak that lies between them, so sharpness is judged from bounds of the formula's parts.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import factorial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints, ranges, slices
from polydg_mpi.expressions.bounds import Feature, Interval, affine_parts, enclose, features, magnitude
from polydg_mpi.expressions.calculus import is_opaque
from polydg_mpi.expressions.evaluate import evaluate, evaluate_all
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, NORMALS, Expression, postorder
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.cutting import Pieces, as_patches, bisect, cut, join, jump_surfaces, split_at_planes, whole
from polydg_mpi.space.patches import Patches, cell_patches, over_cells, over_elements, over_facets

_TOLERANCE = 1e-5  # of a rule's error on a piece, relative to the height of the feature
_MAX_PIECES = 200_000  # that one chunk of patches may gain
_DEPTH = 26  # halvings of a piece's width
_SINGULAR_SHARE = 2.0**-10  # no depth resolves a singularity, so its pieces stay this large
_NEGLIGIBLE = 0.02  # of ∫|f|: a bound, which the true error stays far below
_GROUP = 16  # tiles that are first tested together


@dataclass(frozen=True, eq=False)
class _Gauge:
    """Judges formulas at one time for a rule of one degree.

    `scales` has the features that matter in the domain: with the argument at a peak's top, a hat's height, and for a
    pole whether the divisor may vanish.
    """

    roots: tuple[Expression, ...]
    time: float
    degree: int
    scales: dict[Feature, float]

    def on_boxes(self, low: Floats, high: Floats) -> Bools:
        """(box,) whether a piece inside may be too sharp, for (axis, box) corners."""
        bounds = enclose(self._arguments, box_variables(low, high, self.time))
        return np.broadcast_to(self._errors(bounds, 1.0)[0] > _TOLERANCE, low.shape[1:])

    def on_pieces(self, pieces: Pieces) -> tuple[Floats, Floats]:
        """(piece,) errors, and (piece, corner) levels whose zero is the plane to split at, or 0 to bisect."""
        bounds, values = self.bounds(self._arguments, pieces)
        total, own = self._errors(bounds, pieces.shares)
        levels, worst = np.zeros(pieces.levels.shape), reduce(np.maximum, own.values())
        for feature, error in own.items():
            # A flat front or layer needs a few slabs, where bisection would tile its whole area.
            if feature.argument in values and feature.kind not in ("wave", "pole"):
                rows = np.flatnonzero((error == worst) & (total > _TOLERANCE))
                centre = self.scales[feature] if feature.kind == "peak" else 0.0
                low, high = (np.arcsinh((end[rows] - centre) / 4) for end in bounds[feature.argument])
                middle = centre + 4 * np.sinh((low + high) / 2) * (feature.kind != "hat")
                levels[rows] = values[feature.argument][:, rows].T - middle[:, None]
        return np.broadcast_to(total, pieces.shares.shape), levels

    def bounds(
        self, roots: tuple[Expression, ...], pieces: Pieces
    ) -> tuple[dict[Expression, Interval], dict[Expression, Floats]]:
        """Bounds on pieces that no jump crosses, and the (corner, piece) values of the affine parts."""
        corners, affine = np.ascontiguousarray(pieces.corners.transpose(0, 2, 1)), affine_parts(roots)
        values = {
            node: np.broadcast_to(value, corners.shape[1:])
            for node, value in zip(affine, evaluate_all(affine, point_variables(corners, self.time)))
        }
        known = {node: (value.min(axis=0), value.max(axis=0)) for node, value in values.items()}
        box = {"t": (np.float64(self.time),) * 2} | dict.fromkeys(NORMALS, (-1.0, 1.0))
        return enclose(roots, box, known, point_variables(corners.mean(axis=1), self.time)), values

    @property
    def _arguments(self) -> tuple[Expression, ...]:
        return tuple(feature.argument for feature in self.scales)

    def _errors(self, bounds: dict[Expression, Interval], shares: Any) -> tuple[Any, dict[Feature, Any]]:
        """The relative error of the formulas, and of each feature alone. A factor's tail damps the other's error."""
        own, of_node = {}, {feature.node: feature for feature in self.scales}
        heights: dict[Expression, Any] = {}
        errors: dict[Expression, Any] = {}
        with np.errstate(all="ignore"):
            for node in _above(self.roots, tuple(of_node)):
                sizes = [heights.get(argument, 1.0) for argument in node.arguments]
                parts = [errors.get(argument, 0.0) for argument in node.arguments]
                height, error = 1.0, reduce(np.maximum, parts)
                if node.operation == "*":
                    height, error = sizes[0] * sizes[1], np.maximum(parts[0] * sizes[1], parts[1] * sizes[0])
                elif node.operation == "/":
                    height, error = sizes[0], np.maximum(parts[0], parts[1] * sizes[0])
                elif node.operation in ("+", "-"):
                    height = np.maximum(*sizes)
                if feature := of_node.get(node):
                    low, high = bounds[feature.argument]
                    curved = feature.argument not in affine_parts(self._arguments)
                    size, own[feature] = _error(feature.kind, low, high, self.scales[feature], self.degree, curved)
                    singular = ~np.isfinite(high - low) | (feature.kind == "pole" and self.scales[feature] > 0)
                    own[feature] = np.where(singular & (shares < _SINGULAR_SHARE), 0.0, own[feature])
                    height, error = height * size, np.maximum(error * size, own[feature] * height)
                heights[node], errors[node] = height, error
        return reduce(np.maximum, [errors.get(root, 0.0) for root in self.roots]), own


@lru_cache(maxsize=256)
def _above(roots: tuple[Expression, ...], nodes: tuple[Expression, ...]) -> list[Expression]:
    """These nodes, and the parts of the roots that contain one, in order."""
    found: dict[Expression, None] = {}
    for node in postorder(roots):
        if node in nodes or any(argument in found for argument in node.arguments):
            found[node] = None
    return list(found)


def _error(kind: str, low: Any, high: Any, scale: float, degree: int, curved: bool) -> tuple[Any, Any]:
    """A feature's relative height, and about the error of a rule, where its argument lies between low and high.

    Those of exp and sin are Chebyshev's, (Δ/4)ⁿ/n!. The others are ρ⁻ⁿ, for the Bernstein ellipse that reaches their
    poles (Trefethen, 2013, chapter 8); a rule does about a hundred times better than that.
    """
    # Rules of lower degree serve elements whose own error is far above the tolerance.
    order, spread, (near, far) = max(degree, 5) + 1, np.fmin(high - low, 1e9), magnitude((low, high))
    if kind == "peak" and curved:  # g changes little across the top of a bell, which is sharp all the same
        spread = np.fmax(spread, 4 * (np.sqrt(np.maximum(scale - low, 0)) - np.sqrt(np.maximum(scale - high, 0))))
    if kind in ("peak", "wave"):
        height = np.exp(np.minimum(high - scale, 0)) if kind == "peak" else 1.0
        # Bounds on a box overstate a curved argument's spread on the patch in it.
        slack = 0.02 if curved else 1.0
        return height, height * np.minimum(1e3, slack * (spread / 4) ** order / float(factorial(order)))
    if kind == "hat":
        return 1.0, 1.0 * ((low < -1e-9 * scale) & (high > 1e-9 * scale) & (spread > scale / 4))
    if kind == "pole":
        return 1.0, 0.01 * np.tanh(np.fmin(np.log(far / near), 1e9) / 4) ** order
    reach = np.fmin(np.hypot(np.pi if kind == "front" else 1.0, near), 1e9)
    height = np.exp(-near) * np.clip(spread / 2, 1, 1e3) if kind == "front" else 1 / (1 + near)
    return 1.0, 0.01 * height * (spread / (2 * reach + np.hypot(2 * reach, spread))) ** order


def point_variables(points: Floats, time: Any) -> dict[str, Any]:
    return {"z": 0.0, "t": time} | dict(zip(AXES, points))


def box_variables(low: Floats, high: Floats, time: float) -> dict[str, Interval]:
    return {"z": (np.float64(0),) * 2, "t": (np.float64(time),) * 2} | dict(zip(AXES, zip(low, high)))


def is_hat(low: float, high: float) -> bool:
    """Whether max(g, 0) is 0 on most of g's range, unlike a guard such as max(r, 1e-12)."""
    return bool(0 < 4 * high < -low < np.inf)


def is_front(divisor: Expression, near: float, far: float) -> bool:
    """Whether a divisor grows exponentially, so that its own front is all that matters."""
    return not far < 1e9 * near and any(node.operation in ("exp", "cosh") for node in postorder([divisor]))


def _gauge(roots: tuple[Expression, ...], time: float, part: Part, degree: int) -> _Gauge | None:
    """None if the rule suits the whole bounding box. It depends on the whole mesh alone, not on this rank's share."""
    found = [feature for feature in features(roots) if not feature.argument.variables.isdisjoint(AXES)]
    box, scales = part.facts.bounds[:, :, None], {}
    bounds = enclose([feature.argument for feature in found], box_variables(box[0], box[1], time))
    for feature in found:
        low, high = (float(np.ravel(end)[0]) for end in bounds[feature.argument])
        near, far = magnitude((low, high))
        if feature.kind == "peak":
            # The bound may be far above the true top, and the samples far below.
            seen = np.nan_to_num(
                evaluate(feature.argument, point_variables(part.facts.samples, time)), posinf=0.0
            ).max()
            scales[feature] = max(min(high, max(seen, 0.0)), -50.0)
        elif feature.kind == "pole":
            if not is_front(feature.argument, near, far):
                scales[feature] = float(near <= 1e-24 * far)
        elif feature.kind != "hat" or is_hat(low, high):
            scales[feature] = high
    gauge = _Gauge(roots, time, degree, scales)
    return gauge if scales and gauge.on_boxes(box[0], box[1]).any() else None


@dataclass(eq=False)
class _Suspects:
    """The (tile,) `marks` of those whose boxes are too sharp for the gauge. `smooth` data have no jumps."""

    gauge: _Gauge
    marks: Bools
    smooth: bool
    _searched: bool = False
    _pieces: Pieces | None = None

    def pieces(self, part: Part) -> Pieces | None:
        """Those of all marked tiles, in order of their parents, which are tiles; None if they are many.

        Finding a few for each chunk would cost far more than integrating on them.
        """
        if not self._searched:
            self._searched = True
            if len(marked := np.flatnonzero(self.marks)) <= (most := _MAX_PIECES // 4):
                done, left, _ = _refine(self, cell_patches(part, self.gauge.degree, marked), most)
                if len(left.parents) == 0:
                    done = done._replace(parents=marked[done.parents])
                    self._pieces = done.take(np.argsort(done.parents, kind="stable"))
        return self._pieces

    def split(self, patches: Patches) -> Pieces:
        if not (self.smooth and patches.are_whole) or (known := self.pieces(patches.part)) is None:
            return join([*_refine(self, patches, _MAX_PIECES)[:2]])
        marked = self.marks[patches.tiles]
        first, last = (np.searchsorted(known.parents, patches.tiles[marked], side) for side in ("left", "right"))
        parents = np.repeat(np.flatnonzero(marked), last - first)
        plain = whole(patches)
        return join(
            [plain.take(~marked[plain.parents]), known.take(ranges(first, last - first))._replace(parents=parents)]
        )


_SUSPECTS: WeakKeyDictionary[Part, dict[tuple, _Suspects | None]] = WeakKeyDictionary()
_GROUP_BOXES: WeakKeyDictionary[Part, tuple[Floats, Floats]] = WeakKeyDictionary()


def _suspects(fields: Sequence[Field], time: float, part: Part, degree: int) -> _Suspects | None:
    """None if no tile is too sharp. The last few answers are kept."""
    roots = tuple(dict.fromkeys(e for field in fields if field.varies_in_cells for e in field.expressions))
    if degree == 0 or len(part.tiling) == 0 or not features(roots):
        return None
    time = time if any("t" in root.variables for root in roots) else 0.0
    kept, key = _SUSPECTS.setdefault(part, {}), (roots, time, degree)
    if key not in kept:
        if len(kept) >= 8:
            del kept[next(iter(kept))]
        gauge, smooth = _gauge(roots, time, part, degree), not jump_surfaces(*fields)
        kept[key] = _Suspects(gauge, marks, smooth) if gauge and (marks := _marks(gauge, part)).any() else None
    return kept[key]


def _marks(gauge: _Gauge, part: Part) -> Bools:
    count = len(part.tiling)
    if part not in _GROUP_BOXES:
        low, high = part.tiling.bounds(np.append(np.arange(0, count, _GROUP), count))
        _GROUP_BOXES[part] = low.T, high.T
    marks = np.repeat(gauge.on_boxes(*_GROUP_BOXES[part]), _GROUP)[:count]
    chosen = np.flatnonzero(marks)
    for rows in slices(len(chosen), 8192):
        corners = np.ascontiguousarray(part.tiling.corners(chosen[rows]).swapaxes(1, 2))
        marks[chosen[rows]] = gauge.on_boxes(corners.min(axis=1), corners.max(axis=1))
    return marks


def _refine(suspects: _Suspects, patches: Patches, most: int) -> tuple[Pieces, Pieces, Floats]:
    """The pieces that suit the rule, those at which a limit stopped the subdivision, and their (piece,) errors."""
    pieces = whole(patches)
    marked = suspects.marks[patches.tiles[pieces.parents]]
    done, pieces = [pieces.take(~marked)], pieces.take(marked)
    rounds = _DEPTH * patches.dimension
    count, errors = 0, np.empty(0)
    while len(pieces.parents):
        errors, levels = suspects.gauge.on_pieces(pieces)
        sharp = errors > _TOLERANCE
        done.append(pieces.take(~sharp))
        pieces, errors, levels = pieces.take(sharp), errors[sharp], levels[sharp]
        flat = (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0)
        count += len(flat) + 3 * int(flat.sum())
        if (rounds := rounds - 1) < 0 or count > most or not len(flat):
            break
        if flat.any():
            pieces = join([bisect(pieces.take(~flat)), split_at_planes(pieces._replace(levels=levels).take(flat))])
        else:
            pieces = bisect(pieces)
    return join(done), pieces, errors


def subdivide(
    fields: Sequence[Field], time: float, part: Part, degree: int, chunks: Iterable[Patches]
) -> Iterator[Patches]:
    """The same region, in pieces on which a rule of this degree integrates the fields, in order of their patches.

    The chunks must already be cut where the fields jump. Degree 0 subdivides nothing.
    """
    suspects = _suspects(fields, time, part, degree)
    for patches in chunks:
        if suspects and suspects.marks[patches.tiles].any():
            yield from (smaller for smaller, _ in as_patches(patches, degree, suspects.split(patches)))
        else:
            yield patches


def _cut(field: Field, time: float, degree: int, chunks: Iterable[Patches]) -> Iterator[Patches]:
    surfaces = jump_surfaces(field)
    return (pieces for patches in chunks for pieces, _ in cut(patches, degree, surfaces, time))


def suits_bricks(field: Field, time: float, part: Part, degree: int) -> bool:
    """Whether the field is known to be smooth enough for a rule of this degree on an image's bricks."""
    if jump_surfaces(field) or any(map(is_opaque, field.expressions)):
        return False
    roots = tuple(field.expressions)
    if not (field.varies_in_cells and features(roots) and (gauge := _gauge(roots, time, part, degree))):
        return True
    bricks = over_elements(part, 0, np.arange(part.n_elements))
    return not any(gauge.on_boxes(p.corners.min(axis=2), p.corners.max(axis=2)).any() for p in bricks)


def has_peaks(field: Field, time: float, part: Part, degree: int) -> bool:
    """Whether any of this rank's tiles is subdivided for a rule of this degree. Not collective."""
    if not (suspects := _suspects([field], time, part, degree)):
        return False
    chunks = _cut(field, time, degree, over_cells(part, degree, np.flatnonzero(suspects.marks[: part.n_tiles])))
    return any((suspects.gauge.on_pieces(whole(patches))[0] > _TOLERANCE).any() for patches in chunks)


def is_resolved(field: Field, time: float, part: Part, degree: int, facets: Ints | None = None) -> bool:
    """Whether subdivision resolves the field on this rank's tiles, or on these facets. Not collective.

    It does not if a limit stopped it, and the bounds on the pieces that are left allow an error above 2% of ∫|f|.
    """
    if not (suspects := _suspects([field], time, part, degree)):
        return True
    if facets is None and suspects.smooth and suspects.pieces(part) is not None:
        return True

    def chunks() -> Iterator[Patches]:
        plain = over_cells(part, degree) if facets is None else over_facets(part, degree, facets)
        return _cut(field, time, degree, plain)

    gauge, marks, doubt, total = suspects.gauge, suspects.marks, 0.0, 0.0
    for patches in chunks():
        if marks[patches.tiles].any() and len((refined := _refine(suspects, patches, _MAX_PIECES))[2]):
            _, left, errors = refined
            bounds = gauge.bounds(gauge.roots, left)[0]
            widths = reduce(np.maximum, [bounds[root][1] - bounds[root][0] for root in gauge.roots])
            doubt += (patches.measures[left.parents] * left.shares * widths * np.minimum(100 * errors, 1)).sum()
    if doubt == 0 or not np.isfinite(doubt):
        return bool(doubt == 0)
    for patches in subdivide([field], time, part, degree, chunks()):
        total += patches.integrals(np.abs(field(patches, time, finite=False))).sum()
    return bool(doubt <= _NEGLIGIBLE * total)
