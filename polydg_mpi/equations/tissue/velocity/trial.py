"""The speed of a plane wave on a patch, with a run's scheme and step, against that on a fine cable."""

from collections.abc import Callable, Iterator
from math import ceil
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.time_step.theta_and_bdf import TRAPEZOID, Formula, combination, formula_of
from polydg_mpi.equations.tissue import cells
from polydg_mpi.equations.tissue.cells.cable import PlaneWave, excited_potential
from polydg_mpi.equations.tissue.membranes import Membrane
from polydg_mpi.equations.tissue.stepping import LINEARLY_IMPLICIT
from polydg_mpi.equations.tissue.subscales import SUBSCALE_ROWS, advance_subscales, fading_rates
from polydg_mpi.equations.tissue.velocity.patch import BOXES, Patch
from polydg_mpi.problem.settings import Time
from polydg_mpi.terms.form import Method

BLOCKED = -1.0
"""The error of a wave that does not travel."""

# The excited end, the first mark, the second and the whole chain, in the front's widths or in elements.
_IN_WIDTHS, _IN_ELEMENTS = np.array([5, 13, 20, 25]), np.array([2, 5, 8, 10])
_FINEST = 0.1  # widths of the front for each degree, below which smaller elements change nothing
_COARSEST = 40  # widths beyond which larger elements are as hopeless, and take long to cross
_SHORTEST = 0.03  # likewise, steps as a share of the upstroke's time, for a scheme of second order
_SLOWEST = 0.15  # a wave below this share of its speed counts as blocked


def shortest_step(wave: PlaneWave, time: Time) -> float:
    """Trials take none that is shorter, so their errors fall no further."""
    return _SHORTEST * wave.rise * (1 if time.order > 1 else 0.1)


def step_error(membrane: Membrane, time: Time) -> float:
    """The share of `speed_error` that the step causes."""
    return speed_error(Patch(np.eye(2), BOXES, 1e30 * np.eye(2), np.array([1, 0]), 3, Method(), False), membrane, time)


def speed_error(patch: Patch, membrane: Membrane, time: Time) -> float:
    """The relative error, positive if too fast, for cells that carry a wave. `time` gives the scheme and the step."""
    wave = membrane.wave
    assert wave is not None
    width, step = max(wave.width, 1 / wave.speed), time.actual_step
    size = float(np.clip(given := patch.spacing * patch.reach, _FINEST * wave.width * patch.degree, _COARSEST * width))
    patch = patch if size == given else patch.scaled(size / given)
    excited, *marks, links = np.ceil(np.maximum(_IN_WIDTHS * width, _IN_ELEMENTS * size) / patch.spacing).astype(int)
    chain = _Chain(patch, membrane, links, max(step, shortest_step(wave, time)))
    start = np.where(np.arange(links) < excited, excited_potential(membrane.cell) - chain.rest, 0.0)
    level, arrivals, before = wave.middle - chain.rest, list[float](), np.zeros(links)
    patience = ceil(max(size, 5 * width) / (_SLOWEST * wave.speed * chain.step))
    reached, deadline = excited, 3 * patience
    with np.errstate(all="ignore"):
        for count, u in enumerate(chain.levels(np.outer(start, patch.link.one), time)):
            means = u @ patch.link.one / (patch.link.one @ patch.link.one)
            while len(arrivals) < 2 and means[mark := marks[len(arrivals)]] > level:
                arrivals.append(count + (level - before[mark]) / (means[mark] - before[mark]))
            if len(arrivals) == 2:
                break
            while reached < links - 1 and means[reached] > level:
                reached, deadline = reached + 1, count + patience
            if count > deadline or not np.isfinite(means.sum()):
                return BLOCKED
            before = means
    speed = (marks[1] - marks[0]) * patch.spacing / (max(arrivals[1] - arrivals[0], 1.0) * chain.step)
    return float(speed / wave.speed - 1)


class _Chain:
    """The steps of stepping.py, for the (link, unknown) departure u from rest."""

    def __init__(self, patch: Patch, membrane: Membrane, links: int, step: float) -> None:
        self.link, self.cell, self.step, self.matrix = patch.link, membrane.cell, step, patch.matrix(links)
        self.patch, self.rest, gain = patch, self.cell.initial_potential, membrane.gain / (membrane.chi * membrane.cm)
        self._moments, self._stiffness = gain * self.link.moments, np.tile(self.link.stiffness, (links, 1, 1))
        self.states = np.repeat(self.cell.initial_states[:, None], links * len(self._moments), axis=1)
        self._subscales, count = np.zeros((SUBSCALE_ROWS, self.states.shape[1])), len(self._stiffness)
        self._starts = np.arange(count + 1) * (self.states.shape[1] // count)
        self._factors = np.full(count, gain), np.ones(count)

    def levels(self, u: Floats, time: Time) -> Iterator[Floats]:
        """Those after each step, without end. The start is of first order, which does not change the later speed."""
        formula = TRAPEZOID if time.scheme in ("strang", "multirate") else formula_of(time)
        diffuse, order = self._diffusion(formula), len(formula.betas)
        history = np.zeros((cells.history_rows(self.cell, order), self.states.shape[1]))
        currents = [self._projected(cells.prime(self.cell, self._values(u), self.states, history, order))] * order
        cells.prime(self.cell, self._values(u), self.states, history, order)
        levels = [u] * (len(formula.alphas) - 1)
        while True:
            if time.scheme == "strang":
                u = self._reacted(diffuse([self._reacted(u)], 0.0))
            elif time.scheme in LINEARLY_IMPLICIT:
                u = self._linearised(u, diffuse, time.scheme == "quasi-implicit")
            else:
                values = self._values(u) + self._subscales[0]
                current = cells.multistep(self.cell, values, self.states, history, order, self.step)
                currents = [self._projected(current), *currents[:-1]]
                if self.patch.subscales:
                    self._advance_subscales(u, current, currents[0])
                u = diffuse(levels, combination(formula.betas, currents))
                levels = [u, *levels[:-1]]
            yield u

    def _values(self, u: Floats) -> Floats:
        return (u @ self.link.values).ravel() + self.rest

    def _projected(self, current: Floats) -> Floats:
        return current.reshape(-1, len(self._moments)) @ self._moments

    def _advance_subscales(self, u: Floats, current: Floats, moments: Floats) -> None:
        slopes = u.reshape(len(self._stiffness), -1)[:, 1 : 1 + self._stiffness.shape[1]]
        rates, projected = fading_rates(self._stiffness, slopes, self.patch.degree), moments @ self.link.values
        advance_subscales(self._subscales, self._starts, current, projected.ravel(), *self._factors, rates, self.step)

    def _diffusion(self, formula: Formula) -> Callable[[list[Floats], Floats | float], Floats]:
        """From the last levels and the explicit current, to the next level."""
        from scipy import sparse

        (first, *alphas), theta, _ = formula
        solve = _factorised(first / self.step * sparse.eye(self.matrix.shape[0]) + theta * self.matrix)

        def diffuse(levels: list[Floats], current: Floats | float) -> Floats:
            known, u = -combination(alphas, levels) / self.step - current, levels[0]
            if theta == 0:
                return self.step * (known - (self.matrix @ u.ravel()).reshape(u.shape))
            # The explicit share of the diffusion needs no product: θA is the factorised matrix less its diagonal.
            share = (1 - theta) / theta
            return solve((known + share * first / self.step * u).ravel()).reshape(u.shape) - share * u

        return diffuse

    def _reacted(self, u: Floats) -> Floats:
        """After half a step of the midpoint rule."""
        cell, states, half, halfway = self.cell, self.states, self.step / 2, np.empty_like(self.states)
        middle = u - half / 2 * self._projected(cells.advance(cell, self._values(u), states, states, halfway, half / 2))
        return u - half * self._projected(cells.advance(cell, self._values(middle), halfway, states, states, half))

    def _linearised(self, u: Floats, diffuse: Callable[[list[Floats], Floats], Floats], quasi: bool) -> Floats:
        """The implicit part of the current is iterated, so that one factorisation serves."""
        (slope, offset), new = cells.linearise(self.cell, self._values(u), self.states, self.step, quasi), u
        for _ in range(4):
            new = diffuse([u], self._projected(offset + slope * self._values(new)))
        cells.finish_linearised(self.cell, self._values(new if quasi else u), self.states, self.step)
        return new


def _factorised(matrix: Any) -> Callable[[Floats], Floats]:
    """The solver of a sparse banded matrix: Cholesky's, unless it is unsymmetric or has too small a penalty."""
    from scipy.linalg.lapack import dpbtrf, dpbtrs
    from scipy.sparse import tril
    from scipy.sparse.linalg import splu

    if abs(matrix - matrix.T).max() < 1e-9 * abs(matrix).max():
        lower = tril(matrix, format="coo")
        band = np.zeros(((lower.row - lower.col).max() + 1, matrix.shape[0]), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        factor, failed = dpbtrf(band, lower=1, overwrite_ab=1)
        if not failed:
            return lambda b: dpbtrs(factor, b, lower=1)[0]
    return splu(matrix.tocsc(), "NATURAL").solve
