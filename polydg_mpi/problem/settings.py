"""How a problem is to be solved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from polydg_mpi.errors import InputError
from polydg_mpi.names import spellings
from polydg_mpi.problem.statement import PLAIN_SCHEMES
from polydg_mpi.space.bases import BASES

MAX_DEGREE = 8
METHODS = ("auto", "SIP", "IIP", "NIP")
SOLVERS = ("auto", "direct", "iterative")
INDICATORS = ("full", "residual", "jump")
FIRST_STEPS, FIRST_DEGREE = 16, 2
"""Where a run to a given accuracy starts: its steps unless it is told, and its least degree."""
WAVE_SCHEMES = ("leapfrog", "newmark")
SCHEMES = (*PLAIN_SCHEMES, "semi-implicit", "quasi-implicit", "godunov", "strang", "multirate", "eikonal")
STEP_TOLERANCE = 1e-3
"""That of automatic steps, unless it or an accuracy is given."""
WAVE_TOLERANCE = 1e-2
"""That of a wave whose step is left out. A run to a given accuracy starts from it, and measures what it needs."""


def _choose(owner: object, name: str, choices: Sequence[str]) -> None:
    """Accept one of the choices in any letter case."""
    value = getattr(owner, name)
    if not (alike := spellings(value, choices)):
        raise InputError(f"{name} is {value!r}. Use one of {', '.join(choices)}")
    object.__setattr__(owner, name, alike[0])


def _check_positive(name: str, value: Any, kind: type = Real) -> None:
    if value is not None and not (isinstance(value, kind) and 0 < value < math.inf):  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}. Use a positive {'whole ' * (kind is Integral)}number")


def _check_kind(name: str, value: Any, kind: Any, example: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} is {value!r}. Give {example}")


def check_degree(degree: Any, origin: str = "degree") -> int:
    if not (isinstance(degree, Integral) and 1 <= int(degree) <= MAX_DEGREE):
        raise InputError(f"{origin} is {degree!r}. Use a whole number from 1 to {MAX_DEGREE}")
    return int(degree)


@dataclass(frozen=True)
class Adapt:
    """p-adaptivity up to `max_degree`.

    Attributes:
        every: the fewest steps between adaptations.
        indicator: "full", "residual" or "jump".
        threshold: "min" or "mean" of the two k-means centres, or a number.
        tolerance: a steady problem stops once the estimate, √Σ τ_K², is below this.
    """

    max_degree: int
    every: int = 5
    indicator: str = "full"
    threshold: str | float = "min"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        check_degree(self.max_degree, "the maximum degree")
        _check_positive("every", self.every, Integral)
        _choose(self, "indicator", INDICATORS)
        _check_positive("tolerance", self.tolerance)
        if isinstance(self.threshold, str):
            _choose(self, "threshold", ("min", "mean"))
        else:
            _check_positive("threshold", self.threshold)


@dataclass(frozen=True)
class Time:
    """The steps from `start` to `stop`.

    A number for `step` makes them equal; it is shortened, with a notice, if it does not divide the interval. With
    "auto" they are chosen so that their relative error is about `tolerance`. Waves, and a run to a given accuracy,
    need no `step`.
    """

    step: Any = None
    stop: Any = None
    start: float = 0.0
    scheme: str = "auto"
    theta: float = 0.5
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for name in ("stop", "start", "theta"):
            _check_kind(name, getattr(self, name), Real, "a number")
        if self.stop is None:
            raise InputError("there is no stop time. Give one, as in Time(0.1, 2) or Time(stop=2)")
        if spellings(self.step, ["auto"]):
            object.__setattr__(self, "step", "auto")
        else:
            _check_positive("the time step", self.step)
        if self.tolerance is not None and not (
            self.is_auto and isinstance(self.tolerance, Real) and 1e-11 <= self.tolerance < 1
        ):
            raise InputError(
                f"the steps' tolerance is {self.tolerance!r}. Use a relative error from 1e-11 to below 1, "
                "with the step auto"
            )
        _choose(self, "scheme", (*SCHEMES, *WAVE_SCHEMES))
        if not -math.inf < self.start < self.stop < math.inf:
            raise InputError(f"the stop time, {self.stop:g}, is not after the start time, {self.start:g}. Raise it")
        if not 0 <= self.theta <= 1:
            raise InputError(f"theta is {self.theta:g}. Use a number from 0 to 1")
        if self.theta != 0.5 and self.scheme == "auto":
            object.__setattr__(self, "scheme", "theta")
        if self.step and not self.is_auto and (self.stop - self.start) / self.step > 1e12:
            raise InputError(f"a time step of {self.step:g} needs over 1e12 steps. Check its units")

    @property
    def is_auto(self) -> bool:
        return isinstance(self.step, str)

    @property
    def steps(self) -> int:
        """How many equal steps there are."""
        ratio = (self.stop - self.start) / self.step
        return max(1, round(ratio) if self._divides else math.ceil(ratio))

    @property
    def actual_step(self) -> float:
        return self.step if self._divides else (self.stop - self.start) / self.steps

    @property
    def order(self) -> int:
        """That of the scheme's error in the step."""
        if self.is_auto:
            return 4
        schemes = "auto", "cn", "bdf2", "strang", "multirate", *WAVE_SCHEMES
        second = self.scheme in schemes or (self.scheme, self.theta) == ("theta", 0.5)
        return 3 if self.scheme == "bdf3" else 2 if second else 1

    @property
    def _divides(self) -> bool:
        """Up to the digits of the step, and the round-off of the ends."""
        length, rounding = self.stop - self.start, 4e-16 * max(abs(self.start), abs(self.stop))
        return math.isclose(max(1, round(length / self.step)) * self.step, length, rel_tol=1e-9, abs_tol=rounding)


def in_steps(time: Time, count: int) -> Time:
    """The same interval and scheme, in this many steps."""
    return replace(time, step=(time.stop - time.start) / count, tolerance=None)


def to_tolerance(time: Time, tolerance: float) -> Time:
    """The same interval, in automatic steps."""
    scheme = time.scheme if time.scheme in WAVE_SCHEMES else "auto"
    return Time("auto", time.stop, time.start, scheme, tolerance=min(max(tolerance, 1e-11), 0.5))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The discretisation and the solver; `solve` documents the fields."""

    degree: Any = 1
    npoly: int | None = None
    method: str = "auto"
    penalty: float | None = None
    basis: str = "legendre"
    solver: str = "auto"
    tolerance: float | None = None
    time: Time | None = None
    adapt: Adapt | None = None
    petsc_options: Sequence[str] = ()
    accuracy: float | None = None
    estimate: bool = True

    def __post_init__(self) -> None:
        _check_kind("time", self.time, Time, "Time(step, stop)")
        _check_kind("adapt", self.adapt, Adapt, "Adapt(max_degree)")
        _choose(self, "method", METHODS)
        _choose(self, "basis", BASES)
        _choose(self, "solver", SOLVERS)
        for name in ("penalty", "tolerance"):
            if spellings(getattr(self, name), ["auto"]):
                object.__setattr__(self, name, None)
        _check_positive("npoly", self.npoly, Integral)
        _check_positive("penalty", self.penalty)
        _check_positive("tolerance", self.tolerance)
        if self.tolerance is not None and self.tolerance >= 1:
            raise InputError(f"tolerance is {self.tolerance:g}. Use a relative residual below 1, such as 1e-10")
        self._check_accuracy()

    def with_steps(self, nonlinear: bool, inertia: bool = False) -> "Settings":
        """With the step, or the steps' tolerance, that a run starts from if it was not given one."""
        time = self.time
        if time and inertia:
            time = replace(time, scheme="leapfrog" if time.scheme == "auto" else time.scheme)
            # Refinement would make a given explicit step unstable.
            if time.step is None or (
                self.accuracy and not time.tolerance and (time.is_auto or time.scheme == "leapfrog")
            ):
                time = to_tolerance(time, max(self.accuracy or 0, WAVE_TOLERANCE))
            return replace(self, time=time).with_steps(nonlinear)
        if time is None or (time.step is not None and not time.is_auto) or time.tolerance:
            return self
        if time.step is None and not (nonlinear and time.scheme == "auto"):
            return replace(self, time=in_steps(time, FIRST_STEPS))
        return replace(self, time=to_tolerance(time, self.accuracy / 4 if self.accuracy else STEP_TOLERANCE))

    def _check_accuracy(self) -> None:
        if self.estimate not in (False, True):
            raise InputError(f"estimate is {self.estimate!r}. Use True or False")
        if self.accuracy is None:
            return
        if not (isinstance(self.accuracy, Real) and 0 < self.accuracy < 1):
            raise InputError(
                f"the accuracy is {self.accuracy!r}. Use a relative error between 0 and 1, such as 0.01 for 1%"
            )
        if not self.estimate:
            raise InputError("an accuracy cannot be met without the estimate. Leave out ESTIMATE 0, or ACCURACY")
        if self.adapt:
            raise InputError("ACCURACY and ADAPT both choose the degrees. Leave one of them out")


@dataclass(frozen=True)
class Output:
    """What a run records.

    Attributes:
        folder: where results go; None writes nothing.
        save_fields: whether VTK files are written.
        every: steps between frames; by default there are about 50 frames, or 20 with automatic steps.
        fields: further fields: "gradient", "error" for each element's estimate, and those of the problem's own.
        probes: name → point.
        activation: the threshold of activation times.
        checkpoint_interval: simulated time between checkpoints. A stop signal writes one in any case.
        checkpoint_folder: where they go; `folder`/checkpoints by default.
        restart: whether to continue from the newest sound checkpoint.
        mesh_folder: where mesh_partition.vtk and mesh_agglomeration.vtk go, if wanted.
        interval: simulated time between frames, in place of `every`. Automatic steps land on these times.
    """

    folder: str | Path | None = None
    save_fields: bool = True
    every: int | None = None
    fields: Sequence[str | Any] = ()
    probes: Mapping[str, Any] = field(default_factory=dict)
    activation: float = 0.0
    checkpoint_interval: float | None = None
    checkpoint_folder: str | Path | None = None
    restart: bool = False
    mesh_folder: str | Path | None = None
    interval: float | None = None

    def __post_init__(self) -> None:
        _check_kind("the output folder", self.folder, str | PathLike, "a path")
        _check_kind("probes", self.probes, Mapping, "a dictionary from names to points")
        _check_kind("the checkpoint folder", self.checkpoint_folder, str | PathLike, "a path")
        _check_kind("the mesh folder", self.mesh_folder, str | PathLike, "a path")
        _check_kind("the activation threshold", self.activation, Real, "a number")
        _check_positive("the number of steps between frames", self.every, Integral)
        _check_positive("the checkpoint interval", self.checkpoint_interval)
        _check_positive("the time between frames", self.interval)
        if self.every and self.interval:
            raise InputError("frames are set both by steps (TMONITOR) and by time (TOUTPUT). Leave one of them out")
