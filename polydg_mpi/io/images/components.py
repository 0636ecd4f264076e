"""Vectors and diffusion tensors, from the order and the axes of the program that wrote them to world axes."""

import re
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.errors import InputError
from polydg_mpi.io.images.image import spacing
from polydg_mpi.io.images.streams import require_memory

TENSOR_ORDERS = {"fsl": "xx xy xz yy yz zz", "mrtrix": "xx yy zz xy xz yz", "lower": "xx xy yy xz yz zz"}
_AXES = {
    "fsl": "FSL's axes (those of the voxels, with the first reversed if they are right-handed)",
    "mrtrix": "world axes (RAS), as MRtrix writes them",
    "lower": "the axes of the voxels, as ANTs and DIPY write them",
}
_SAMPLE = 20_000


def in_world_axes(
    values: Floats, affine: Floats, order: str | None, source: str, *, stated: str | None = None, writer: str = ""
) -> tuple[Floats, list[str]]:
    """(i, j, k, 3 or 9) from (i, j, k, 3, 6 or 9), and notices. Any other number of components stays as it is.

    Args:
        order: the user's choice among `TENSOR_ORDERS`, which also tells the axes.
        stated: the order that the header gives.
        writer: the header's description, where programs leave their name.
    """
    count, notices = values.shape[3], []
    if count not in (3, 6, 9):
        return values, []
    if order is None and count == 6:
        order = _evident_order(values, stated, source)
        reason = "as the header says" if order == stated else "the only one that makes them positive definite"
        notices.append(
            f"{source}: its tensors are read in the order {TENSOR_ORDERS[order]}, {reason}, "
            f"and are taken to be in {_AXES[order]}"
        )
    elif order is None:
        by_fsl = writer.startswith("FSL") or re.search(r"_V[123]\.|^dyads\d", Path(source).name)
        order = "fsl" if by_fsl and count == 3 else "mrtrix"
        notices.append(
            f"{source}: the file does not say in which axes its {'vectors' if count == 3 else 'tensors'} are. "
            f"They are taken to be in {_AXES[order] if order == 'fsl' else 'world axes (RAS)'}"
        )
    return turned(values, _frame(affine, order), source, order), notices


def turned(values: Floats, frame: Floats, source: str, order: str = "fsl") -> Floats:
    """(..., 3) vectors or (..., 9) tensors from (..., 3, 6 or 9) in the axes that are the columns of `frame`."""
    count = values.shape[-1]
    matrix = frame if count == 3 else np.kron(frame, frame)
    if count == 6:
        matrix = matrix @ np.eye(6)[_entries(order)]
    elif np.array_equal(frame, np.eye(3)):
        return values
    kind = np.result_type(values.dtype, np.float32)
    require_memory((*values.shape[:-1], len(matrix)), 2 * kind.itemsize, source)
    with np.errstate(all="ignore"):
        return values @ matrix.T.astype(kind)


def _frame(affine: Floats, order: str) -> Floats:
    """(world axis, axis of the components)."""
    if order == "mrtrix":
        return np.eye(3)
    # The nearest orthogonal matrix, since a sheared grid must not change the eigenvalues.
    left, _, right = np.linalg.svd(affine[:3, :3] / spacing(affine))
    axes = left @ right
    return axes * [-1, 1, 1] if order == "fsl" and np.linalg.det(axes) > 0 else axes


def _entries(order: str) -> list[int]:
    """The stored component of each of the matrix's nine entries."""
    return [TENSOR_ORDERS[order].split().index(min(a + b, b + a)) for a in "xyz" for b in "xyz"]


def _evident_order(values: Floats, stated: str | None, source: str) -> str:
    """The order in which most tensors are positive definite. Noise spoils a few in any scan."""
    filled = np.flatnonzero((values != 0).any(axis=3) & np.isfinite(values).all(axis=3))
    sample = values[np.unravel_index(filled[:: 1 + len(filled) // _SAMPLE], values.shape[:3])].astype(np.float64)
    shares = {}
    for order in TENSOR_ORDERS:
        eigenvalues = np.linalg.eigvalsh(sample[:, _entries(order)].reshape(-1, 3, 3))
        shares[order] = np.sum(eigenvalues[:, 0] > 1e-9 * eigenvalues[:, 2]) / max(len(sample), 1)
    second, best = sorted(shares, key=shares.__getitem__)[1:]
    if shares[best] > 0.5 and shares[second] < 0.5 * shares[best]:
        return best
    if stated:
        return stated
    found = "; ".join(f"{order} ({TENSOR_ORDERS[order]}) {share:.0%}" for order, share in shares.items())
    raise InputError(
        f"{source}: the file does not say in which order its six volumes make a tensor, and the shares of positive "
        f"definite tensors do not tell: {found}. State the tensor order: fsl, mrtrix or lower"
    )
