"""Where and when the source fires cells: each place's current is given to one resting cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from polydg_mpi.arrays import Bools, Floats, Ints
from polydg_mpi.equations.tissue.eikonal.beats import Excitation
from polydg_mpi.equations.tissue.eikonal.medium import Medium
from polydg_mpi.equations.tissue.eikonal.tiles import Subdivision
from polydg_mpi.errors import InputError, on_all_ranks
from polydg_mpi.expressions.calculus import derivative, time_switches
from polydg_mpi.expressions.field import Field
from polydg_mpi.expressions.tree import AXES, ZERO
from polydg_mpi.jit import kernel
from polydg_mpi.space.pulses import switch_times
from polydg_mpi.space.sampling import cells_for

_MOST_SAMPLES = 1_000_000  # in the tiles where the source varies
_LONGEST, _AFTERWARDS = 500, 40  # a volley, and the wait for a cell after it, in rise times of the upstroke
_WEAKEST = 0.02  # of the upstroke's height: a smaller charge fires no cell
_PULSES = "SCHEME eikonal needs pulses that are switched on and off, such as 50 * (x < 1) * (t < 2)"


@dataclass(frozen=True, eq=False)
class Volley:
    """Pulses that follow each other without a pause, from `start`. Cells fire at these times after it, or inf.

    Attributes:
        whole: (tile,) those of the tiles that are stimulated evenly.
        rows, times: (group,) the other tiles, and their (group, point) times at the (point, axis) `places`.
        metrics: (group, axis, axis) those of the medium.
    """

    start: float
    whole: Floats
    rows: Ints
    places: Floats
    times: Floats
    metrics: Floats

    def seeds(self, lattice: Subdivision) -> tuple[Floats, Floats]:
        """Tables of the first arrival by a straight ray from a fired cell in the same tile, and of that ray's time."""
        times = np.repeat(self.whole[:, None], len(lattice.places), axis=1)
        rays = np.where(times < np.inf, 0, np.inf)
        times[self.rows], rays[self.rows] = _straight_rays(self.times, self.places, self.metrics, lattice.places)
        return self.start + times, rays


class Stimuli:
    """`kinds` (tile,) numbers each tile's excitation, and `capacities` (tile,) is its χ C_m. All is collective."""

    def __init__(self, medium: Medium, excitations: Sequence[Excitation], kinds: Ints, capacities: Floats) -> None:
        self.medium, self.excitations, self.kinds, self.capacities = medium, excitations, kinds, capacities
        self.tiles, self.comm = medium.tiles, medium.tiles.part.comm

    def volleys(self, source: Field, start: float, stop: float) -> Iterator[Volley]:
        """Those that begin between these times, in order."""
        origin, roots = next(iter(source.origins.values())), source.expressions
        longest = _LONGEST * max(own.wave.rise for own in self.excitations)
        times, whole = switch_times([source], start, stop + longest)
        moves = any(switch.variables != {"t"} for switch in time_switches(roots, AXES))
        if moves or any(derivative(root, "t") is not ZERO for root in roots):
            raise on_all_ranks(InputError(f"{origin} changes gradually in time, or moves. {_PULSES}"))
        if whole < stop:
            raise on_all_ranks(InputError(f"{origin} switches too often for SCHEME eikonal. Stop by t = {whole:.6g}"))
        ends = np.unique(np.round([start, *times.clip(start, stop + longest), stop + longest], 9))
        pulses = [(begin, end, source.substituted({"t": (begin + end) / 2})) for begin, end in pairwise(ends.tolist())]
        known: dict[tuple[object, ...], Volley] = {}
        for is_off, group in groupby(pulses, lambda pulse: pulse[2].is_zero):
            begins, finishes, fields = zip(*group)
            if is_off or begins[0] >= stop:
                continue
            if finishes[-1] - begins[0] > longest:
                raise on_all_ranks(
                    InputError(f"{origin} stays on for over {longest:.3g} from t = {begins[0]:g}. {_PULSES}")
                )
            edges = np.round(np.array([begins[0], *finishes]) - begins[0], 8)
            key = (*edges, *(formula.item() for field in fields for formula in field.formulas.values()))
            known[key] = known.get(key) or self._volley(fields, edges)
            yield replace(known[key], start=begins[0])

    def _volley(self, fields: Sequence[Field], edges: Floats) -> Volley:
        """Of the (pulse,) fields, which hold between the (pulse + 1,) edges."""
        tiles, d = self.tiles, self.tiles.part.dimension
        with self.comm.together():
            lowest, highest = np.transpose([self._extremes(field) for field in fields], (1, 0, 2)) / self.capacities
        heights = np.array([own.wave.peak - own.wave.rest for own in self.excitations])[self.kinds]
        strong, even = np.diff(edges) @ highest.clip(0) > _WEAKEST * heights, (lowest == highest).all(axis=0)
        rows, level = np.flatnonzero(strong & ~even), 256 if d == 2 else 32
        count = self.comm.sum(len(rows))
        while level > 2 and count * len(fields) * len(tiles.subdivision(level).places) > _MOST_SAMPLES:
            level //= 2
        places, whole = tiles.subdivision(level).places, np.full(len(tiles), np.inf)
        with self.comm.together():
            samples, chosen = tiles.samples(rows, places), strong & even
            rates = np.array([field(samples)[:, 0] for field in fields]) / self.capacities[rows].repeat(len(places))
            times = self._latencies(rates, self.kinds[rows].repeat(len(places)), edges)
            whole[chosen] = self._latencies(highest[:, chosen], self.kinds[chosen], edges)
            metrics = self.medium.metrics(rows, places.mean(axis=0, keepdims=True))[:, 0]
        return Volley(0.0, whole, rows, places, times.reshape(len(rows), len(places)), np.ascontiguousarray(metrics))

    def _extremes(self, field: Field) -> Floats:
        """(2, tile) the least and the greatest value, at points that see each side of a jump."""
        tiles, out = self.tiles, np.array([[np.inf], [-np.inf]]).repeat(len(self.tiles), axis=1)
        for patches in cells_for(field, 0.0, tiles.part, 2, tiles.numbers):
            values, rows = field(patches), tiles.rows[patches.tiles]
            np.minimum.at(out[0], rows, values.min(axis=1))
            np.maximum.at(out[1], rows, values.max(axis=1))
        return out

    def _latencies(self, rates: Floats, kinds: Ints, edges: Floats) -> Floats:
        """(point,) when cells pass the middle of their upstroke under (pulse, point) rates of u, or inf."""
        out, (fractions, exponents) = np.full(len(kinds), np.inf), np.frexp(rates)
        rates = np.ldexp(np.rint(512 * fractions) / 512, exponents)  # so that few are different
        for kind, own in enumerate(self.excitations):
            strong: Bools = np.diff(edges) @ rates.clip(0) > _WEAKEST * (own.wave.peak - own.wave.rest)
            points = np.flatnonzero(strong & (kinds == kind))
            keys = np.sqrt(np.pi + np.arange(len(rates))) @ rates[:, points]
            _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
            out[points] = _first_upstrokes(own, rates[:, points[first]], edges)[numbers]
        return out


def _first_upstrokes(excitation: Excitation, rates: Floats, edges: Floats) -> Floats:
    values, out = np.repeat(excitation.rest[:, None], rates.shape[1], axis=1), np.full(rates.shape[1], np.inf)
    step, middle = excitation.step, excitation.wave.middle
    with np.errstate(all="ignore"):  # cells that have fired may blow up under a strong pulse
        for time in np.arange(0, edges[-1] + _AFTERWARDS * excitation.wave.rise, step):
            if np.isfinite(out).all():
                break
            before = values[0].copy()
            excitation.advance(values, np.diff(edges.clip(time, time + step)) @ rates / step)
            fired = np.isinf(out) & (values[0] > middle)
            out[fired] = time + step * ((middle - before) / (values[0] - before))[fired]
    return out


@kernel
def _straight_rays(times: Floats, places: Floats, metrics: Floats, nodes: Floats) -> tuple[Floats, Floats]:
    arrivals, rays = np.full((len(times), len(nodes)), np.inf), np.full((len(times), len(nodes)), np.inf)
    for tile in range(len(times)):
        fired = np.flatnonzero(times[tile] < np.inf)
        for node in range(len(nodes)):
            for point in fired:
                square = 0.0
                for i in range(nodes.shape[1]):
                    for j in range(nodes.shape[1]):
                        square += (
                            metrics[tile, i, j]
                            * (nodes[node, i] - places[point, i])
                            * (nodes[node, j] - places[point, j])
                        )
                if times[tile, point] + np.sqrt(square) < arrivals[tile, node]:
                    arrivals[tile, node], rays[tile, node] = times[tile, point] + np.sqrt(square), np.sqrt(square)
    return arrivals, rays
