"""Finds a problem's class by its name: a file of equations/, a class of the running program, or a user's file."""

import sys
from dataclasses import Field
from functools import cache
from importlib import import_module, resources, util
from pathlib import Path
from traceback import extract_tb

from polydg_mpi.errors import InputError
from polydg_mpi.problem.statement import Problem

_PACKAGE = "polydg_mpi.equations"
DEFAULT_PROBLEM = "diffusion"


@cache
def built_in() -> dict[str, type[Problem]]:
    """name → class, with the steady problems first. Each file of equations/ holds the class of its own name."""
    names = sorted(file.name[:-3] for file in resources.files(_PACKAGE).iterdir() if file.name.endswith(".py"))
    kinds = [getattr(import_module(f"{_PACKAGE}.{name}"), name.capitalize()) for name in names if name != "__init__"]
    return {kind.name: kind for kind in sorted(kinds, key=lambda kind: (kind.timed, bool(kind._no_estimate)))}


def known_problems() -> dict[str, type[Problem]]:
    """The built-in ones, and those that this program has defined, by name in lower case."""
    found, kinds = dict(built_in()), Problem.__subclasses__()
    for kind in kinds:
        kinds += kind.__subclasses__()
        if vars(kind).get("name") and kind.name.lower() not in built_in():
            found[kind.name.lower()] = kind
    return found


def problem_in_file(path: Path) -> type[Problem]:
    """Run a user's Python file, and return the last problem that it defines."""
    spec = util.spec_from_file_location(f"polydg_problem_{path.stem}", path)
    assert spec is not None
    sys.modules[spec.name] = module = util.module_from_spec(spec)
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))  # importing would leave a cache beside it
    except Exception as error:
        raise failure_in(str(path), error) from None
    kinds = [kind for kind in vars(module).values() if isinstance(kind, type) and issubclass(kind, Problem)]
    if not (own := [kind for kind in kinds if kind.__module__ == spec.name]):
        raise InputError(f"{path} defines no problem. Write a subclass of polydg_mpi.Problem in it")
    require_complete(own[-1])
    return own[-1]


def failure_in(file: str, error: Exception) -> InputError:
    """One message for what a user's file has raised, with the last of its lines that took part."""
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == file]
    cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}. Mend that file"
    return InputError(f"{file}{''.join(f':{line}' for line in lines[-1:])}: {cause}")


def require_complete(kind: type[Problem]) -> None:
    """Refuse a class that lacks what every problem needs."""
    if not (kind.name and isinstance(kind.name, str)):
        raise InputError(f'the problem is a {kind.__name__}, which has no name. Give Diffusion, say, or set name = "…"')
    if kind.define is Problem.define:
        raise InputError(f"{kind.__name__} has no method define(self, form), which states its terms. Add that")
    if loose := [name for name in dir(kind) if isinstance(getattr(kind, name, None), Field)]:
        raise InputError(
            f"{kind.__name__}.{loose[0]} is no attribute yet. Put @dataclass(frozen=True, kw_only=True) above the class"
        )
