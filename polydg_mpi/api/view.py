"""Functions as they are shown: sampled on the lattice, with the data that go into a frame."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.arrays import Floats
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.expressions.field import Field
from polydg_mpi.io.frame_formats import Frame
from polydg_mpi.io.frames import write_frame
from polydg_mpi.problem.requests import Requests
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.space import Space
from polydg_mpi.terms.elasticity.stress import von_mises


@dataclass(eq=False)
class View:
    """Functions (element, mode), or (component, element, mode) for a vector or a stress. The first is the main one.

    Attributes:
        exact: that of each component of the main function, if it has any.
        maps, element_data: (point,) values on the lattice, and (element,) values, which are shown beside them.
        hidden: further functions, which can be evaluated but are not written.
        domains: the materials of the functions that do not live on all. They are shown as NaN elsewhere.
        unknowns: the (component, element, mode) x that the functions come from.
    """

    space: Space
    functions: Mapping[str, Floats]
    make_lattice: Callable[[], Lattice] | None = None
    time: float | None = None
    exact: Sequence[Field] = ()
    gradient: bool = False
    maps: dict[str, Floats] = field(default_factory=dict)
    element_data: dict[str, Floats] = field(default_factory=dict)
    hidden: dict[str, Floats] = field(default_factory=dict)
    domains: Mapping[str, Collection[int]] = field(default_factory=dict)
    unknowns: Floats | None = None

    @classmethod
    def of(cls, simulation: Simulation, functions: Mapping[str, Floats], requests: Requests, **others: Any) -> "View":
        """That of a simulation's fields."""
        model = simulation.model
        exact = [model.exact[name] for name in model.parts[model.main] if name in model.exact]
        domains = {name: materials for name, parts in model.parts.items() if (materials := model.domain(parts[0]))}
        return cls(simulation.space, functions, exact=exact, gradient=requests.gradient, domains=domains, **others)

    @cached_property
    def lattice(self) -> Lattice:
        space = self.space
        return self.make_lattice() if self.make_lattice else Lattice(space, space.degrees[: space.part.n_elements])

    @cached_property
    def point_data(self) -> dict[str, Floats]:
        """name → (point,) or (point, component) values."""
        lattice, data = self.lattice, {}
        for name, u in self.functions.items():
            data[name] = lattice.values(u) if u.ndim == 2 else np.column_stack([*map(lattice.values, u)])
            if name in self.domains:
                data[name][~np.isin(self.space.part.materials[lattice.tiles], list(self.domains[name]))] = np.nan
        if len(self.functions.get("stress", ())) == 6 and data["stress"].ndim == 2:
            data["von_mises"] = von_mises(data["stress"])
        if self.exact:
            # It may be singular at a corner, which no quadrature point is.
            shown = next(iter(data.values()))
            exact = np.hstack([field(lattice.patches, self.time or 0.0, finite=False) for field in self.exact])
            data["error"] = shown - exact.reshape(shown.shape)
        if self.gradient:
            main = next(iter(self.functions.values()))
            data["gradient"] = np.hstack(
                [lattice.values(u, gradient=True).T for u in (main if main.ndim == 3 else [main])]
            )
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
