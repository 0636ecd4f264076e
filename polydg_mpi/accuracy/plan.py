"""What an equation can choose before its run to meet an accuracy, in place of a search."""

from typing import Any, NamedTuple

from polydg_mpi.accuracy.history import History


class Plan(NamedTuple):
    """The degree, step and scheme, and how the mesh becomes finer.

    Attributes:
        cuts: for a grid of boxes, into how many each cell is cut along each axis.
        history: the refinements of any other mesh.
        obstacle: why the accuracy cannot be met, as a clause with a remedy.
    """

    degree: int
    step: float
    scheme: str
    cuts: tuple[int, ...] = ()
    obstacle: str = ""
    history: History = History()

    def record(self) -> dict[str, Any]:
        """For a checkpoint, which has the history besides."""
        return {name: value for name, value in self._asdict().items() if name != "history"}
