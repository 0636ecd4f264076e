"""A model on one rank's part of the mesh: its space and its operators."""

from functools import cache, partial

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.operators.equation import non_negative, semi_definite
from polydg_mpi.operators.form import Method
from polydg_mpi.operators.operator import Operator
from polydg_mpi.physics.model import Model
from polydg_mpi.physics.settings import FIRST_DEGREE, Settings, check_degree
from polydg_mpi.physics.tags import Tags, per_material
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.linear import Strategy
from polydg_mpi.space.bases import from_dubiner
from polydg_mpi.space.patches import over_cells, over_facets
from polydg_mpi.space.polynomials import basis_size
from polydg_mpi.space.rules import Rules
from polydg_mpi.space.space import Space, linear_modes


def material_degrees(settings: Settings, materials: Tags) -> dict[int, int]:
    """The degrees that a run starts with. One that adapts in time starts at its maximum."""
    given = {tag: check_degree(e.value, e.origin) for tag, e in materials.assign(settings.degree, "degree").items()}
    degrees = dict.fromkeys(materials.everything, 1) | given
    if settings.accuracy:
        return {tag: max(degree, FIRST_DEGREE) for tag, degree in degrees.items()}
    if settings.adapt is None:
        return degrees
    highest = settings.adapt.max_degree
    return {tag: highest if settings.time else min(degree, highest) for tag, degree in degrees.items()}


def element_degrees(part: Part, degrees: dict[int, int]) -> Ints:
    """(element,) an element of several materials takes the highest of their degrees."""
    return part.reduce(np.maximum, per_material(degrees, part.materials))


def choose_method(settings: Settings, part: Part, tissue: bool = False) -> Method:
    """`auto` is the lifted form on polytopes. It is SIP on simplices, in tissue, and with a penalty or with ADAPT."""
    name, adaptive = settings.method, settings.adapt is not None
    if name == "auto":
        name = "SIP" if part.facts.simplicial or tissue or settings.penalty or adaptive else "lifted"
    return Method(name, settings.penalty, adaptive)


def default_tolerance(model: Model | None, degree: int, timed: bool) -> float:
    """Tight enough not to show in the error. Stiff cell models have far larger errors in time than that."""
    if model is not None and model.membranes:
        return 1e-8 if any(membrane.cell.stiff.any() for membrane in model.membranes.values()) else 1e-10
    return 1e-12 if timed else float(f"1e-{min(max(8 + degree, 10), 13)}")


def make_strategy(settings: Settings, space: Space, tolerance: float, monitor: Monitor) -> Strategy:
    kind = "iterative" if settings.solver == "auto" and settings.adapt and settings.time else settings.solver
    nodal, d = None, space.dimension
    if settings.basis == "lagrange":
        nodal = {basis_size(d, p): from_dubiner("lagrange", d, p) for p in range(1, space.max_degree + 1)}
    return Strategy(kind, settings.tolerance or tolerance, monitor, settings.penalty, nodal)


class Simulation:
    """Making it is collective, and assembles the matrices. `degrees` (element,) replace those of the settings."""

    def __init__(self, part: Part, model: Model, settings: Settings, monitor: Monitor, degrees: Ints | None = None):
        self.part, self.model, self.settings, self.monitor, self.comm = part, model, settings, monitor, part.comm
        table = material_degrees(settings, model.binder.materials)
        highest = settings.adapt.max_degree if settings.adapt else max(table.values())
        self.space = Space(part, element_degrees(part, table) if degrees is None else degrees, highest, settings.basis)
        tolerance = default_tolerance(model, highest, settings.time is not None)
        self.strategy = make_strategy(settings, self.space, tolerance, monitor)
        self.method = method = choose_method(settings, part, bool(model.membranes))
        self.start = settings.time.start if settings.time else 0.0
        self._rules = rules = cache(partial(Rules, self.space, settings.adapt is not None))
        finest_points = cache(lambda: rules().on(degrees=highest))
        self.operators = {
            name: Operator(self.space, equation, method, self.start, finest_points)
            for name, equation in model.equations.items()
        }

    @property
    def rules(self) -> Rules:
        return self._rules()

    def modes(self) -> LinearModes:
        hasty = self.strategy.tolerance > 1e-5 and self.settings.time is None
        return LinearModes(*linear_modes(self.space), hasty)

    def change_degrees(self, degrees: Ints) -> Ints:
        """Returns the elements whose blocks changed."""
        before = self.space.degrees
        self.space.set_degrees(degrees)
        for operator in self.operators.values():
            changed = operator.change_degrees(before)
        return changed

    def degree_range(self) -> tuple[int, int]:
        """The lowest and the highest degree in use. Collective."""
        degrees = self.space.degrees
        return int(self.comm.min(degrees.min(initial=99))), int(self.comm.max(degrees.max(initial=0)))

    def census(self, imbalance: float = 1.0) -> list[float]:
        """The unknowns, the imbalance, and the number of elements of each degree. Collective."""
        counts = np.bincount(self.space.degrees[: self.part.n_elements], minlength=self.space.max_degree + 1)[1:]
        return [self.space.n_dofs, imbalance, *self.comm.sum(counts).tolist()]

    def per_element(self, table: dict[int, float]) -> Floats:
        return per_material(table, self.part.element_materials).astype(float)


def check_data(part: Part, model: Model, time: float, everything: bool) -> None:
    """Refuse fibres without a direction; and if `everything`, the data that assembly would refuse. Collective."""
    fibres = model.binder.given.get("fibres")
    with part.comm.together():
        for patches in over_cells(part, 2) if everything or fibres else ():
            if fibres:
                fibres.refuse(patches, fibres(patches, time) == 0, time, "has length 0", "Give each cell a direction")
            for equation in model.equations.values() if everything else ():
                semi_definite(equation.diffusion, patches, time)
                non_negative(equation.reaction, patches, time)
                for field in (equation.velocity, equation.source, *model.initial.values(), *model.exact.values()):
                    field(patches, time)
        for equation in model.equations.values() if everything else ():
            for wall in equation.walls:
                for patches in over_facets(part, 2, wall.facets(part)):
                    non_negative(wall.robin, wall.places(patches), time)
                    wall.value(wall.places(patches), time)
