"""Functions as they are shown: sampled on the lattice, with the data that go into a frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.expressions.field import Field
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.frames import write_frame
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.space import Space


@dataclass(eq=False)
class View:
    """Functions (element, mode), with what is shown beside them: (point,) maps on the lattice, and (element,) data.

    `hidden` holds further functions, which can be evaluated but are not written.
    """

    space: Space
    functions: Mapping[str, Floats]
    make_lattice: Callable[[], Lattice] | None = None
    time: float | None = None
    exact: Field | None = None
    gradient: bool = False
    maps: dict[str, Floats] = field(default_factory=dict)
    element_data: dict[str, Floats] = field(default_factory=dict)
    hidden: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def lattice(self) -> Lattice:
        space = self.space
        return self.make_lattice() if self.make_lattice else Lattice(space, space.degrees[: space.part.n_elements])

    @cached_property
    def point_data(self) -> dict[str, Floats]:
        data = {name: self.lattice.values(u) for name, u in self.functions.items()}
        if self.exact:
            # It may be singular at a corner, which no quadrature point is.
            data["error"] = data["u"] - self.exact(self.lattice.patches, self.time or 0.0, finite=False)[:, 0]
        if self.gradient:
            data["gradient"] = self.lattice.values(self.functions["u"], gradient=True).T
        return data | self.maps

    def frame(self) -> Frame:
        lattice, part = self.lattice, self.space.part
        elements = part.element_of[lattice.parents]
        cell_data = {
            "element": part.element_ids[elements],
            "material": part.materials[lattice.parents],
            "degree": self.space.degrees[elements],
            "rank": np.full(len(elements), part.comm.rank),
        }
        cell_data |= {name: values[elements] for name, values in self.element_data.items()}
        return Frame(lattice.points.T, lattice.cells, self.point_data, cell_data)

    def write(self, path: str | Path) -> Path:
        path = Path(path)
        stem = path.stem if path.suffix.lower() in (".vtu", ".pvtu", ".vtk", ".pvd") else path.name
        return path.parent / write_frame(self.space.part.comm, path.parent, stem, self.frame(), self.time)
