"""What the commands that take a case share: its arguments, the start of the ranks, and the reading."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from polydg_mpi.cli.endings import describe
from polydg_mpi.cli.petsc_start import petsc_loads, start_petsc
from polydg_mpi.cli.progress import Console
from polydg_mpi.io.case import Case, read_case
from polydg_mpi.io.case.reader import DEFAULT_CASE
from polydg_mpi.launch import world
from polydg_mpi.version import __version__


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case", nargs="?", type=Path, default=Path(DEFAULT_CASE), metavar="CASE", help=f"a case file ({DEFAULT_CASE})"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="'KEY VALUE'", help="add or override one line; repeatable"
    )
    parser.set_defaults(out=None, restart=False, quiet=False)


@contextmanager
def started(arguments: argparse.Namespace) -> Iterator[Console]:
    """Start MPI and PETSc, and give the console of this rank."""
    if petsc_loads():
        start_petsc(arguments.petsc_options)
    console = Console(world().is_root, arguments.quiet, append=arguments.restart)
    console.info(f"polydg {__version__}")
    try:
        yield console
    except Exception as error:
        console.close(describe(error))
        raise
    console.close()


def load_case(arguments: argparse.Namespace, console: Console, further_lines: Sequence[str] = ()) -> Case:
    """Every rank reads the case, since formulas and cell models do not travel well."""
    with world().together():
        return read_case(
            arguments.case,
            [*arguments.set, *further_lines],
            out=arguments.out,
            restart=arguments.restart,
            petsc_options=arguments.petsc_options,
            monitor=console,
        )
