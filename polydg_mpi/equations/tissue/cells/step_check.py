"""Whether a scheme and a step follow a stiff solver through one beat of a model that was read from a file."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.time_step.theta_and_bdf import TRAPEZOID, Formula
from polydg_mpi.equations.tissue.cells.integrators import advance, history_rows, multistep, prime
from polydg_mpi.equations.tissue.cells.model import CellModel
from polydg_mpi.equations.tissue.cells.reference_beat import Beat, charge, hundredth, pulse, reference_beat
from polydg_mpi.io.generated_code import remembered

_STEEP = 10.0  # hundredths of a beat's height per ms: an upstroke
_MARGIN = 0.5  # ms on either side of an upstroke
_HALVINGS = 7
_MOST_STEPS = 200_000  # shorter steps are judged on the start of the beat


class StepCheck:
    """A scheme of tissue on a uniform patch; `formula` None is Strang's splitting. Results are kept on disk."""

    def __init__(
        self, model: CellModel, formula: Formula | None = TRAPEZOID, beat: Callable[[], Beat] | None = None
    ) -> None:
        self.model, self.formula = model, formula
        self._beat = beat or cache(lambda: reference_beat(model))

    def error(self, step: float) -> float:
        """The largest distance from the reference beat outside upstrokes, in hundredths of a beat's height.

        It is infinite after a blow-up, and NaN if there is no reference.
        """
        key = f"error {self.model.fingerprint} {self.formula} {step:.9g}"
        return float(remembered(key, lambda: self._measure(step)))

    def working_step(self, longest: float) -> float | None:
        """The first of this step and its halves whose error is at most 1."""
        return next((step for k in range(_HALVINGS) if self.error(step := longest / 2**k) <= 1), None)

    def warning(self, step: float, option: str) -> str | None:
        """What the user must know before taking this step, which `option` sets."""
        model = self.model
        if not model.fingerprint or (step < model.suggested_timestep and self.error(model.suggested_timestep) <= 1):
            return None
        if (error := self.error(step)) <= 1:
            return None
        if math.isnan(error):
            return (
                f"{model.name} could not be checked: a stiff solver fails on a paced beat of it. Check its parameters, "
                f"and compare with a shorter {option}"
            )
        unit = " mV" * model.units.endswith("mV")
        fault = "blows up" if math.isinf(error) else f"is {error * hundredth(model):.3g}{unit} off a stiff solver's"
        start = step / 2 if step <= model.suggested_timestep else model.suggested_timestep
        if (working := self.working_step(start)) is None:
            remedy = f"No step down to {start / 2 ** (_HALVINGS - 1):.3g} agrees. Check its parameters"
        else:
            remedy = f"Use {option} {working:g}, which agrees within {hundredth(model):g}{unit}"
        return f"With a step of {step:g}, a paced beat of {model.name} {fault}, so this run may be wrong. {remedy}"

    def _measure(self, step: float) -> float:
        model, beat = self.model, self._beat()
        if beat.failed:
            return math.nan
        times = step * np.arange(min(max(int(beat.times[-1] / step), 3), _MOST_STEPS) + 1)
        u, (low, high) = np.full(len(times), model.initial_potential), model.potential_range
        states = model.initial_states[:, None].copy()
        with np.errstate(all="ignore"):
            levels = _split(model, states, times) if self.formula is None else _imex(model, states, times, self.formula)
            for level, value in enumerate(levels, 1):
                if not low <= value <= high:
                    return math.inf
                u[level] = value
        if not np.isfinite(states).all():
            return math.inf
        exact, unit = beat.values[0], hundredth(model)
        steep = np.append(beat.times[1:][np.diff(exact) > _STEEP * unit * np.diff(beat.times)], np.inf)
        calm = steep[np.searchsorted(steep, times - _MARGIN)] > times + _MARGIN
        return float(abs(u - np.interp(times, beat.times, exact))[calm].max(initial=0) / unit)


def _midpoint(model: CellModel, u: float, states: Floats, length: float, applied: float) -> float:
    """Advance the states (state, 1) by the midpoint rule, and return u, to which `applied` is added."""
    halfway = np.empty_like(states)
    middle = u + (applied - length * advance(model, np.array([u]), states, states, halfway, length / 2).item()) / 2
    return float(u + applied - length * advance(model, np.array([middle]), halfway, states, states, length).item())


def _split(model: CellModel, states: Floats, times: Floats) -> Iterator[float]:
    """u at each time after the first, by Strang's splitting."""
    u, half = model.initial_potential, float(times[1]) / 2
    for applied in np.diff(charge(model, times)).tolist():
        u = _midpoint(model, _midpoint(model, u, states, half, 0.0) + applied, states, half, 0.0)
        yield u


def _imex(model: CellModel, states: Floats, times: Floats, formula: Formula) -> Iterator[float]:
    """u at each time after the first, by the formula with its explicit current."""
    (first, *alphas), theta, betas = formula
    order, step, u = len(betas), float(times[1]), np.array([model.initial_potential])
    history, applied = np.zeros((history_rows(model, order), 1)), pulse(model, times)
    levels, currents = [u.item()], list[float]()
    for count, source in enumerate((theta * applied[1:] + (1 - theta) * applied[:-1]).tolist()):
        if count < order - 1:
            currents.insert(0, prime(model, u, states, history, order).item())
            value = _midpoint(model, levels[0], states, step, np.diff(charge(model, times[count : count + 2])).item())
        else:
            currents = [multistep(model, u, states, history, order, step).item(), *currents[: order - 1]]
            current = sum(beta * past for beta, past in zip(betas, currents))
            value = (step * (source - current) - sum(alpha * past for alpha, past in zip(alphas, levels))) / first
        u[0], levels = value, [value, *levels[:2]]
        yield value
