"""The command `polydg`. Nothing here loads NumPy before the threads are pinned, nor a command that is not used."""

import argparse
import atexit
import difflib
import faulthandler
import gc
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from polydg_mpi.cli.endings import end_on_interrupt, end_with
from polydg_mpi.errors import InputError
from polydg_mpi.io.signals import hold_warning_for_good
from polydg_mpi.version import __version__

COMMANDS = {
    "run": "solve a case",
    "check": "validate a case, and estimate its size, without solving",
    "init": "write a commented case that runs as it is",
    "converge": "measure errors and orders over meshes, degrees or time steps",
    "mesh": "describe, convert and generate meshes",
    "fibres": "give a mesh of ventricles its fibres and sheets, by rule",
    "plot": "draw a result as PNG pictures",
    "cell": "run one cell model, and plot its trace",
    "doctor": "show which MPI, PETSc and BLAS are in use, and what to mend",
}
_SOLVING = ("run", "check", "converge")
_ON_ALL_RANKS = (*_SOLVING, "fibres", "doctor")
_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def main(words: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `words`, take the command line and the whole process."""
    if words is None:
        words = sys.argv[1:]
        _prepare_process()
        if words[:1] == ["run"]:
            hold_warning_for_good()
    try:
        status = _dispatch(list(words))
        sys.stdout.flush()
    except Exception as error:
        return end_with(error)
    return status


def _prepare_process() -> None:
    # The ranks fill the cores, and BLAS reads these once, when it loads.
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports make a million lasting objects. Searching them for cycles costs a fifth of a small run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    faulthandler.enable()
    end_on_interrupt()


def _dispatch(words: list[str]) -> int:
    from polydg_mpi.launch import launcher_rank

    name = words[0] if words else "--help"
    if launcher_rank() > 0 and (name not in _ON_ALL_RANKS or {"-h", "--help"} & set(words)):
        return 0
    if name not in COMMANDS:
        return _without_command(name)
    parser = _Parser(prog=f"polydg {name}", description=COMMANDS[name], allow_abbrev=False)
    command = import_module(f"polydg_mpi.cli.{name}")
    command.configure(parser)
    own = words[1:]
    if name in _SOLVING:
        parser.epilog = "Options with a single dash, such as -ksp_type gmres, go to PETSc."
        own, petsc_options = _split_petsc_options(own, parser)
        parser.set_defaults(petsc_options=petsc_options)
    return command.execute(parser.parse_args(own)) or 0


def _without_command(word: str) -> int:
    if word == "--version":
        print(f"polydg {__version__}")
    elif word in ("-h", "--help", "help"):
        print("usage: [mpirun -np N] polydg COMMAND [arguments]\n")
        print("Discontinuous Galerkin solver on polygonal and polyhedral meshes.\n")
        print("\n".join(f"  {name:<10}{job}" for name, job in COMMANDS.items()))
        print("\n`polydg COMMAND --help` lists a command's arguments, and `polydg --version` prints the version.")
    else:
        close = [f"run {word}"] if word.endswith(".input") else difflib.get_close_matches(word.lower(), COMMANDS, n=1)
        remedy = f"Did you mean `polydg {close[0]}`?" if close else f"Start with one of {', '.join(COMMANDS)}"
        raise InputError(f"'{word}' is not a command. {remedy}")
    return 0


def _split_petsc_options(words: list[str], parser: argparse.ArgumentParser) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's: each -name, with the next word unless that is an option or a .input file."""
    ours: list[str] = []
    theirs: list[str] = []
    long_options = re.findall(r"--\w+", parser.format_usage())
    takes_value = False
    for word in words:
        is_name = bool(re.fullmatch(r"-[A-Za-z]\w*", word)) and word != "-h"
        if word in ("-n", "-np"):
            raise InputError(f"{word} is an option of the launcher. Write mpirun -np N {parser.prog}")
        if is_name and f"-{word}" in long_options:
            raise InputError(f"{word} would go to PETSc, which does not know it. Write -{word}")
        is_value = takes_value and not (word.startswith(("--", "-h")) or word.lower().endswith(".input"))
        (theirs if is_name or is_value else ours).append(word)
        takes_value = is_name
    return ours, theirs
