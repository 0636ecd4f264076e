"""The errors that a user can mend. Each message names the place, the cause and the remedy."""


class PolyDGError(Exception):
    """Base of the errors that are printed without a traceback."""

    exit_status = 2


class InputError(PolyDGError):
    """Bad input or set-up."""


class SolverError(PolyDGError):
    """The solver failed, or the solution blew up."""

    exit_status = 3
