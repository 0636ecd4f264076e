"""Whether settings fit a kind of problem. Case files and programs are checked here, in the same words."""

from collections.abc import Iterator

from polydg_mpi.errors import InputError
from polydg_mpi.names import a_problem
from polydg_mpi.problem.settings import WAVE_SCHEMES, Adapt, Output, Settings
from polydg_mpi.problem.statement import Problem


def require_scheme(kind: type[Problem], scheme: str) -> None:
    if scheme.lower() not in kind._schemes:
        raise InputError(
            f"'{scheme[:40]}' is no scheme for the {kind.name} equation. Use one of {', '.join(kind._schemes)}"
        )


def require_fitting(kind: type[Problem], settings: Settings) -> None:
    """Refuse settings that this kind of problem cannot take."""
    if kind.timed != (settings.time is not None):
        remedy = "Leave `time` out, or use Heat" if settings.time else "Give time=Time(step, stop)"
        raise InputError(f"{a_problem(kind.name)} {'has no' if settings.time else 'needs'} time steps. {remedy}")
    if settings.time:
        require_scheme(kind, settings.time.scheme)
    if kind._is_solid and settings.method in ("IIP", "NIP"):
        raise InputError(
            f"{a_problem(kind.name)} has no METHOD {settings.method}, which is not symmetric. Use auto or SIP"
        )
    if kind._is_solid and settings.adapt:
        raise InputError(f"{a_problem(kind.name)} has no ADAPT. Use ACCURACY in its place")


def unused_settings(kind: type[Problem], settings: Settings, output: Output) -> Iterator[tuple[str, str]]:
    """The keyword of each setting that has no effect, and the notice for it."""
    time, adapt = settings.time, settings.adapt
    if time and time.is_auto and time.scheme not in ("auto", *WAVE_SCHEMES):
        yield "SCHEME", f"Automatic steps have a scheme of their own, so {time.scheme} is not used"
    elif time and time.theta != 0.5 and time.scheme != "theta":
        yield "SCHEME", f"The scheme {time.scheme} takes no theta, so {time.theta:g} is not used"
    if time and time.scheme == "multirate" and settings.solver == "direct":
        yield "SOLVER", "SCHEME multirate has an iterative solver of its own, so SOLVER direct is not used"
    if adapt and not time and adapt.every != Adapt.every:
        yield "ADAPT", "The option every is not used, since a steady problem has no time steps"
    if adapt and time and adapt.tolerance:
        yield "ADAPT", "The option tol is not used, since only a steady problem stops adapting"
    if time and output.activation and not (output.probes or kind._has_waves):
        yield "ACTIVATION", f"ACTIVATION is not used, since {a_problem(kind.name)} has activation times only at a PROBE"
