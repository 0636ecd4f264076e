"""What users state about a solid: its materials, its further boundary conditions, and the sources of waves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from polydg_mpi.errors import InputError
from polydg_mpi.expressions.tree import Expression
from polydg_mpi.problem.statement import Data

_PAIRS = ({"E", "nu"}, {"lambda", "mu"}, {"vp", "vs"})
Rule = tuple[Any, str, str]
"""What must be positive; and else the cause and the remedy."""


@dataclass(frozen=True, kw_only=True)
class Material:
    """An isotropic solid, by `E` and `nu`, or `lambda_` and `mu`, or `vp`, `vs` and `rho`. Each may vary in space.

    Attributes:
        rho: the density, which waves and gravity need.
        plane: in 2D, "strain" for a long body, or "stress" for a thin plate.
    """

    E: Data = None
    nu: Data = None
    lambda_: Data = None
    mu: Data = None
    vp: Data = None
    vs: Data = None
    rho: Data = None
    plane: str = "strain"

    def __post_init__(self) -> None:
        given = self._given
        if given.keys() - {"rho"} not in _PAIRS:
            found = f"has {', '.join(given)}" if given else "has no constants"
            raise InputError(f"the material {found}. Give E and nu, or lambda and mu, or vp and vs")
        if "vp" in given and "rho" not in given:
            raise InputError("the material has vp and vs, but no density. Add rho")
        if str(self.plane).lower() not in ("strain", "stress"):
            raise InputError(f"plane is {self.plane!r}. Use strain or stress")
        object.__setattr__(self, "plane", self.plane.lower())
        numbers = {n: v.value if isinstance(v, Expression) and v.is_number else v for n, v in given.items()}
        if all(isinstance(value, Real) for value in numbers.values()):
            for margin, cause, remedy in material_rules(numbers):
                if not margin > 0:
                    listed = " ".join(f"{name}={value:g}" for name, value in numbers.items())
                    raise InputError(f"the material {listed} {cause}. {remedy}")

    @property
    def _given(self) -> dict[str, Data]:
        return {name.rstrip("_"): value for name, value in vars(self).items() if value is not None and name != "plane"}


def material_rules(given: Mapping[str, Any]) -> Iterator[Rule]:
    """What makes the energy positive, for numbers or expressions by name."""
    if "rho" in given:
        yield given["rho"], "has a density that is not positive", "Give a positive rho"
    if "E" in given:
        yield given["E"], "has a Young's modulus that is not positive", "Give a positive E"
        yield 0.5 - given["nu"], "has a Poisson's ratio of 0.5 or more", "Lower nu: 0.4999 acts as incompressible"
        yield 1 + given["nu"], "has a Poisson's ratio of −1 or less", "Raise nu"
    elif "mu" in given:
        yield given["mu"], "has a shear modulus that is not positive", "Give a positive mu"
        yield (
            3 * given["lambda"] + 2 * given["mu"],
            "has a bulk modulus that is not positive",
            "Raise lambda above −2 mu/3",
        )
    else:
        yield given["vs"], "has a shear speed that is not positive", "Give a positive vs; fluids are not supported"
        cause = "has vp² ≤ 4vs²/3, and so a bulk modulus that is not positive"
        yield (
            given["vp"] - given["vs"] * (4 / 3) ** 0.5,
            cause,
            "Raise vp above 1.155 vs, or see if the two are swapped",
        )


def lame_constants(given: Mapping[str, Any], plane: str) -> tuple[Any, Any]:
    """λ and μ. In plane stress, λ is 2λμ/(λ + 2μ)."""
    if "E" in given:
        shear = given["E"] / (2 * (1 + given["nu"]))
        lame = 2 * shear * given["nu"] / (1 - 2 * given["nu"])
    elif "mu" in given:
        lame, shear = given["lambda"], given["mu"]
    else:
        shear = given["rho"] * given["vs"] ** 2
        lame = given["rho"] * given["vp"] ** 2 - 2 * shear
    return 2 * lame * shear / (lame + 2 * shear) if plane == "stress" else lame, shear


@dataclass(frozen=True, kw_only=True)
class Fluid:
    """The fluid in a solid's pores. Each may vary in space.

    Attributes:
        permeability: k in Darcy's flux −k∇p, so over the viscosity. It may be a tensor, as a diffusion may.
        alpha: the coefficient of Biot and Willis, from 0 to 1.
        storage: s, the volume that a unit of pressure stores at a fixed strain.
    """

    permeability: Data
    alpha: Data = 1.0
    storage: Data = 0.0


@dataclass(frozen=True)
class Roller:
    """u·n = value, outwards, with no friction. With the default 0 it is also a plane of symmetry."""

    value: Data = None


@dataclass(frozen=True)
class Pressure:
    """σn = −value · n."""

    value: Data


@dataclass(frozen=True)
class Absorbing:
    """σn = −ρ v_p (u̇·n) n − ρ v_s (u̇ − (u̇·n) n), which lets a wave out that meets it head-on."""


@dataclass(frozen=True, kw_only=True)
class PointSource:
    """A `force`, a symmetric `moment` tensor or both, `at` a point, times a `history`.

    A history is a formula or a function of t, such as `ricker(2)`, or a table (times, values).
    """

    at: ArrayLike
    history: Data
    force: ArrayLike | None = None
    moment: ArrayLike | None = None


@dataclass(frozen=True, kw_only=True)
class PlaneWave:
    """The displacement amplitude · history(t − delay), which travels in this `direction`.

    The amplitude's part along the direction is a P wave, and the rest an S wave. The history is as for `PointSource`.
    """

    direction: ArrayLike
    amplitude: ArrayLike
    history: Data


def ricker(frequency: float, delay: float | None = None) -> str:
    """The formula of Ricker's wavelet, which peaks at this frequency, and at the time `delay` (1.2/frequency)."""
    if not (isinstance(frequency, Real) and 0 < frequency < float("inf")):
        raise InputError(f"the wavelet's frequency is {frequency!r}. Use a positive number")
    square = f"(pi * {float(frequency)!r} * (t - {1.2 / float(frequency) if delay is None else float(delay)!r}))^2"
    return f"(1 - 2 * {square}) * exp(-{square})"
