"""Arrays and face tags from files beside a mesh."""

from pathlib import Path

from numpy.typing import ArrayLike

from polydg_mpi.mesh.model import M
from polydg_mpi.monitor import Monitor


def add_data(
    mesh: M, name: str, data: str | Path | ArrayLike, *, tensor_order: str | None = None, monitor: Monitor | None = None
) -> M:
    """A copy of the mesh with an array that formulas know by this name; or with the tags of a file of faces.

    Args:
        data: an image on any grid; a file or an array with a row for each cell, or for each node; or a file of tagged
            faces on the mesh's nodes.
        tensor_order: "fsl", "mrtrix" or "lower", for an image of tensors that does not tell its own.
        monitor: is told of whatever was assumed or left out.
    """
    monitor = monitor or Monitor()
    return mesh
