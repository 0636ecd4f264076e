"""The errors that a user can mend. Each message names the place, the cause and the remedy."""


class PolyDGError(Exception):
    """Base of the errors that are printed without a traceback."""

    exit_status = 2
    on_all_ranks = False
    """Whether every rank is known to raise it, so that they can leave together."""


class InputError(PolyDGError):
    """Bad input or set-up."""


class SolverError(PolyDGError):
    """The solver failed, or the solution blew up."""

    exit_status = 3


def on_all_ranks(error: PolyDGError) -> PolyDGError:
    """Mark an error that every rank is about to raise."""
    error.on_all_ranks = True
    return error
