"""A problem, the settings to solve it with, and its reference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import polydg_mpi as dg

from .geometry import relative_error, sample

REFERENCES = Path(__file__).parent / "references"


@dataclass
class Case:
    """One run of the suite.

    Attributes:
        mesh: a file, or a function that makes the mesh.
        reference: the solution at the end as a function of (x, y, ...), or the name of stored values.
        layer: the distance from a layer or singularity as such a function, and the width to resolve there.
        held_out: whether the case is kept aside while the estimate is tuned.
    """

    problem: dg.Diffusion | dg.Heat
    mesh: Path | Callable
    reference: str | Callable
    degree: int
    npoly: int | None = None
    time: dg.Time | None = None
    layer: tuple = ()
    held_out: bool = False

    @property
    def available(self):
        return callable(self.mesh) or self.mesh.exists()

    def solve(self, **overrides):
        """Solve with these further arguments of `dg.solve`. One that is None is left out."""
        settings = {"degree": self.degree, "npoly": self.npoly, "time": self.time, "monitor": dg.Monitor()} | overrides
        mesh = self.mesh() if callable(self.mesh) else self.mesh
        return dg.solve(self.problem, mesh, **{name: value for name, value in settings.items() if value is not None})

    def true_error(self, solution):
        """The relative L2 error. Under MPI every rank must call."""
        points, weights, values = self.samples
        return relative_error(solution(points), values, weights)

    @cached_property
    def samples(self):
        """(point, axis) points, their weights, and the reference there."""
        if isinstance(self.reference, str):
            with np.load(REFERENCES / f"{self.reference}.npz") as stored:
                return tuple(stored[name].astype(float) for name in ("points", "weights", "values"))
        mesh = self.mesh()
        points, weights = sample(mesh.points[mesh.simplices], 20_000, *self.layer)
        return points, weights, self.reference(*points.T)
