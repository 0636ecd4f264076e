"""A result as images, on the grid of the image that was its mesh."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats
from polydg_mpi.io.voxels import compact, write_on_grid
from polydg_mpi.mesh.boxes import Boxes
from polydg_mpi.mesh.data import TENSOR_PLACES
from polydg_mpi.mesh.part import Part
from polydg_mpi.space.lattice import Lattice


def tile_values(view: View, names: Collection[str] | None = None) -> Iterator[tuple[str, Floats]]:
    """The name and the (tile,) or (tile, component) values of each image: of the named ones, or else of all.

    Fields are taken at the tiles' centres. Numbers of elements and ranks count from 1, since 0 is outside.
    """
    space, part = view.space, view.space.part
    functions = {name: u for name, u in view.functions.items() if names is None or name in names}
    plain = replace(view, functions=functions, make_lattice=lambda: Lattice.of_centres(space), maps={})
    yield from (plain if names is None else replace(plain, exact=(), gradient=False)).point_data.items()
    elements = part.element_of[: part.n_tiles]
    if names is None or "degree" in names:
        yield "degree", space.degrees[elements]
    if names is not None:
        return
    for name, values in view.maps.items():
        parents, corners = view.lattice.parents, values[view.lattice.cells]
        yield (
            name,
            np.bincount(parents, corners.mean(axis=1), part.n_tiles) / np.bincount(parents, minlength=part.n_tiles),
        )
    yield from (
        (name, values[elements]) for name, values in view.element_data.items() if name in ("error", "error_estimate")
    )
    yield "material", part.materials[: part.n_tiles]
    yield "element", part.element_ids[elements] + 1
    if part.comm.size > 1:
        yield "rank", np.full(part.n_tiles, part.comm.rank + 1)


class Voxels:
    """Writes values on the owned tiles as images. All is collective.

    A voxel that has been cut has the mean of its boxes' values; of whole numbers, that of its first box.
    """

    def __init__(self, part: Part) -> None:
        assert isinstance(part.tiling, Boxes)
        self._comm, self._grid, own = part.comm, part.tiling.grid, slice(part.n_tiles)
        places = part.tiling.places[own]
        is_first = ~(places[:, :-1] & ((1 << places[:, -1:]) - 1)).any(axis=1)
        gathered = self._comm.gather((part.tiling.voxels(own), part.volumes[own] / self._grid.volume, is_first))
        if self._comm.is_root:
            self._voxels, self._shares, self._is_first = map(np.concatenate, zip(*gathered))
        self.suffix: str = self._grid.image.suffix

    def write(self, path: Path, values: Floats) -> None:
        """`values` is (tile,) or (tile, component). Reals are written in single precision, unless that loses them.

        A stress gets nine components, since programs differ on the order of six.
        """
        gathered = self._comm.gather(values)
        self._comm.on_root(lambda: self._write(path, np.concatenate(gathered)))

    def _write(self, path: Path, values: Floats) -> None:
        if values.dtype.kind != "f":
            write_on_grid(self._grid, self._voxels[self._is_first], compact(values[self._is_first]), path)
            return
        voxels = self._voxels
        if not self._is_first.all():
            voxels, rows = np.unique(voxels, return_inverse=True)
            sums = [np.bincount(rows, column * self._shares) for column in values.reshape(len(rows), -1).T]
            values = np.transpose(sums).reshape(len(voxels), *values.shape[1:])
        values = np.pad(values, ((0, 0), (0, 1))) if values.shape[1:] == (2,) else values
        values = values[:, np.ravel(TENSOR_PLACES[6])] if values.shape[1:] == (6,) else values
        largest = np.fmax.reduce(np.abs(values), axis=None, initial=0.0)
        write_on_grid(self._grid, voxels, values.astype(np.float32 if 1e-30 < (largest or 1) < 1e38 else float), path)
