"""The operators, for a program that builds its own equation from them."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from polydg_mpi.api.points import PointValues
from polydg_mpi.api.preparation import mesh_loader, share_mesh
from polydg_mpi.api.view import View
from polydg_mpi.arrays import Floats
from polydg_mpi.drive.null_space import NullSpace
from polydg_mpi.drive.simulation import (
    choose_method,
    default_tolerance,
    element_degrees,
    make_strategy,
    material_degrees,
)
from polydg_mpi.errors import InputError
from polydg_mpi.expressions.field import Field
from polydg_mpi.launch import world
from polydg_mpi.mesh.model import AnyMesh, Tag
from polydg_mpi.mesh.pieces import pieces_of
from polydg_mpi.monitor import Warner
from polydg_mpi.problem.binding import Binder
from polydg_mpi.problem.scalar_equation import ScalarEquation
from polydg_mpi.problem.settings import Settings
from polydg_mpi.problem.statement import Boundary, Data
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.linear import LinearSolver
from polydg_mpi.solvers.systems import System
from polydg_mpi.space.rules import PointSet, Rules
from polydg_mpi.space.space import Space, linear_modes
from polydg_mpi.terms.loads import data_cells, volume_load
from polydg_mpi.terms.operator import Operator


class Discretisation:
    """The polynomials on a mesh, shared among the ranks, each of which must make every call.

    A function is a NumPy array (element, mode) of this rank's coefficients. The basis is orthonormal, so the mass
    matrix is the identity, and a load ∫ f v is the same array as the projection of f. Arguments are as in `solve`.
    """

    def __init__(
        self,
        mesh: AnyMesh | str | Path | None,
        *,
        degree: int | Mapping[Tag, int] = 1,
        npoly: int | None = None,
        method: str = "auto",
        penalty: float | None = None,
        solver: str = "auto",
    ) -> None:
        world().require_same_call("Discretisation")
        settings = Settings(degree=degree, npoly=npoly, method=method, penalty=penalty, solver=solver)
        self._monitor = Warner()
        self._part = part = share_mesh(world(), mesh_loader(mesh), settings, self._monitor)[0]
        self._binder, self._method = Binder(part.facts, self._monitor, 0.0), choose_method(settings, part)
        degrees = material_degrees(settings, self._binder.materials)
        self._space = space = Space(part, element_degrees(part, degrees), max(degrees.values()))
        self._values = PointValues(space)
        self._strategy = make_strategy(settings, space, default_tolerance(space.max_degree), self._monitor)

    def operator(
        self, *, diffusion: Data = 1.0, reaction: Data = 0.0, velocity: Data = None, boundary: Boundary | None = None
    ) -> "LinearOperator":
        """−∇·(diffusion ∇u) + ∇·(velocity u) + reaction · u. Faces without a condition have zero flux."""
        binder = self._binder
        with self._part.comm.together():
            tensor = binder.conductivity(diffusion, "diffusion", None)
            conditions = binder.conditions(boundary, "boundary")
            flow, decay = binder.vector(velocity, "velocity"), binder.scalar(reaction, "reaction", binder.zero)
            transport = ScalarEquation(binder, "u", tensor, conditions, velocity=flow, reaction=decay).transport()
        if transport.varies_in_time:
            self._monitor.notice("An operator's coefficients are taken at t = 0. Make one for each time that you need")
        return LinearOperator(self, Operator(self._space, transport.at_time(0.0), self._method))

    def project(self, data: Data, time: float = 0.0) -> Floats:
        """The L2 projection of a number, an expression or a function of position."""
        with self._part.comm.together():
            return volume_load(self._space, self._field(data), time) * self._space.in_use

    def pointwise(self, function: Callable[..., Floats], *functions: Floats) -> Floats:
        """The projection of a NumPy function of the functions' values, such as `lambda u, v: u * v**2`."""
        values = function(*(self._points.values(self._checked(u)) for u in functions))
        return self._points.moments(np.broadcast_to(np.asarray(values, float), self._points.size))

    def integral(self, u: Floats) -> float:
        return float(self._part.comm.sum(self._space.integrals(self._checked(u)).sum()))

    def norm(self, u: Floats, minus: Data = 0.0, time: float = 0.0) -> float:
        """The L2 norm of u, or of its difference from a number, an expression or a function of position."""
        total, u = 0.0, self._checked(u)
        with self._part.comm.together():
            for patches in data_cells(self._space, field := self._field(minus), time, 2):
                total += patches.integrals((self._space.values(u, patches) - field(patches, time)) ** 2).sum()
        return float(np.sqrt(self._part.comm.sum(total)))

    def evaluate(self, u: Floats, points: ArrayLike) -> Floats:
        """The values (...,) at (..., axis) points; NaN outside the mesh."""
        self._checked(u)  # copies on other ranks are known by the array itself
        return self._values(u, points)

    def write(self, path: str | Path, /, **functions: Floats) -> Path:
        """Save functions for ParaView, under the names that they are given by."""
        return View(self._space, {name: self._checked(u) for name, u in functions.items()}).write(path)

    @cached_property
    def _points(self) -> PointSet:
        return Rules(self._space).on()

    def _field(self, data: Data) -> Field:
        return self._binder.scalar(data, "the data", self._binder.zero) or self._binder.zero

    def _checked(self, u: Floats) -> Floats:
        if np.shape(u) != (shape := self._space.in_use.shape):
            raise InputError(f"an array of shape {np.shape(u)} is no function here. Use the shape {shape}")
        return np.ascontiguousarray(u, float)


class LinearOperator:
    """The discrete operator is `A @ u − A.boundary_load()`. Coefficients are taken at t = 0."""

    def __init__(self, owner: Discretisation, operator: Operator) -> None:
        self._owner, self._operator, self._matrix = owner, operator, operator.form(0.0).matrix
        self._solvers: dict[float, LinearSolver] = {}

    def __matmul__(self, u: Floats) -> Floats:
        return self._matrix.apply(self._owner._checked(u) * self._operator.space.in_use)

    def boundary_load(self, time: float = 0.0) -> Floats:
        """What the boundary values add to a right-hand side."""
        return self._operator.load(time)

    def solve(self, load: Floats, shift: float = 0.0) -> Floats:
        """u with shift · u + A u = load. The preconditioners of the last few shifts are kept."""
        space, load = self._operator.space, self._owner._checked(load)
        if not isinstance(shift, Real):
            raise InputError("the shift is not one number. Give one that varies as the operator's reaction")
        if shift not in self._solvers:
            if shift == 0 and NullSpace(space, pieces_of(space.part), [self._matrix]).any:
                raise InputError(
                    "the operator is singular. Give a shift, a reaction, or a Dirichlet or Robin condition"
                )
            system = System.scalar(self._matrix, float(shift))
            solver = LinearSolver(system, lambda: LinearModes(*linear_modes(space)), self._owner._strategy)
            self._solvers = dict([*self._solvers.items()][-2:]) | {shift: solver}
        return self._solvers[shift].solve((load * space.in_use)[None])[0]
