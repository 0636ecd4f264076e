"""A model on one rank's part of the mesh: its space and its operators."""

from collections.abc import Mapping
from functools import cache, cached_property, partial, reduce

import numpy as np

from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.rigid_motions import RigidMotions
from polydg_mpi.drive.solid_solver import is_condensed
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.pieces import Pieces, pieces_of
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import FLUID_CONTENT, Model
from polydg_mpi.problem.settings import FIRST_DEGREE, Settings, Time, check_degree
from polydg_mpi.problem.tags import Tags, per_material
from polydg_mpi.solvers.coarse import LinearModes
from polydg_mpi.solvers.linear import Strategy
from polydg_mpi.solvers.systems import Coupling, combined
from polydg_mpi.space.bases import from_dubiner
from polydg_mpi.space.lattice import Lattice
from polydg_mpi.space.polynomials import basis_size
from polydg_mpi.space.rules import PointSet, Rules
from polydg_mpi.space.space import Space, linear_modes
from polydg_mpi.terms.elasticity.form import ElasticForm
from polydg_mpi.terms.elasticity.norms import displacement_errors, strain_energies
from polydg_mpi.terms.form import Form, Method
from polydg_mpi.terms.norms import Errors, energies, errors
from polydg_mpi.terms.operator import Operator

_NEGLIGIBLE = 1e-2  # of a solid's stress, or of its strain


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


def choose_method(settings: Settings, part: Part, model: Model | None = None) -> Method:
    """`auto` is the model's own choice; else SIP for scalars on simplices, with a penalty or ADAPT; else lifted."""
    name, adaptive = settings.method, settings.adapt is not None
    if name == "auto":
        is_plain = part.facts.simplicial and not (model and model.solid)
        usual = "SIP" if is_plain or settings.penalty or adaptive else "lifted"
        name = (model and model.extension.method) or usual
    return Method(name, settings.penalty, adaptive)


def default_tolerance(degree: int, time: Time | None = None) -> float:
    """That of linear solves, which is tight enough not to show in the error."""
    if time:
        return min(max(1e-4 * (time.tolerance or 0.0), 1e-12), 1e-6)
    return float(f"1e-{min(max(8 + degree, 10), 13)}")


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
        tolerance = model.extension.tolerance or default_tolerance(highest, settings.time)
        # An error in a wave's displacement is one in its acceleration, over the square of the step.
        tolerance = min(tolerance, 1e-12) if model.has_inertia else tolerance
        self.strategy = make_strategy(settings, self.space, tolerance, monitor)
        self.method = method = choose_method(settings, part, model)
        self.start = settings.time.start if settings.time else 0.0
        self._rules = rules = cache(partial(Rules, self.space, settings.adapt is not None))
        finest_points = cache(lambda: rules().on(degrees=highest))
        of_scalars = choose_method(settings, part) if model.solid else method
        self.operators = {
            name: Operator(self.space, transport, of_scalars, self.start, finest_points)
            for name, transport in model.transports.items()
        }
        self.elastic = ElasticForm(self.space, model.solid, method) if model.solid else None
        if self.elastic:  # the solver's nodal basis is one of scalars, and does not change the result
            self.strategy.nodal = None

    @property
    def rules(self) -> Rules:
        return self._rules()

    @cached_property
    def pieces(self) -> dict[str, Pieces]:
        """Those of each component's domain, by its name. Collective."""
        transports = {name: self.model.transports.get(name) for name in self.model.components}
        return {name: pieces_of(self.part, own.materials if own else None) for name, own in transports.items()}

    @cached_property
    def free_motions(self) -> RigidMotions:
        """Those of a solid without inertia, whose matrix is pinned by the first call. Collective."""
        assert self.elastic is not None
        (free := RigidMotions(self.elastic, self.monitor)).pin()
        return free

    @cached_property
    def nonlinear_points(self) -> PointSet:
        """The points of the small rules for nonlinear terms."""
        return Rules(self.space, nonlinear=True).on(degrees=self.space.max_degree if self.settings.adapt else None)

    def couplings(self, time: float) -> list[Coupling]:
        """The operators' matrices at this time, with the components that they act on. Collective."""
        weights = self.model.weights
        return [Coupling(op.form(time).matrix, weights(name), weights(name)) for name, op in self.operators.items()]

    def is_definite(self) -> bool:
        """Whether the steady problem is linear, symmetric and positive, so that CG tests what is like the error."""
        if self.elastic:
            return is_condensed(self.elastic)
        return not self.model.is_nonlinear and all(
            c.matrix.symmetric and not c.matrix.growth for c in self.couplings(0.0)
        )

    @cached_property
    def solve_cost(self) -> float:
        """The work of a solve for each component, relative to a scalar problem's. Collective."""
        if not self.elastic:
            return 1.0
        return self.part.dimension * (1.0 if is_condensed(self.elastic) and not self.operators else 2.5)

    @property
    def n_dofs(self) -> int:
        """The degrees of freedom on all ranks."""
        return self.space.n_dofs * self.model.counted_components

    def zeros(self) -> Floats:
        """(component, element, mode)."""
        return np.zeros((len(self.model.components), *self.space.in_use.shape))

    def norm(self, x: Floats) -> float:
        """The L2 norm of any functions together. Collective."""
        return float(np.sqrt(self.comm.sum(np.vdot(x, x))))

    def norms(self, x: Floats) -> Floats:
        """(component,) the L2 norm of the unknown that each component of x belongs to. Collective."""
        squares = self.comm.sum(np.einsum("cei,cei->c", x, x))
        for unknown in self.model.unknowns:
            squares[self.model.rows(unknown.name)] = squares[self.model.rows(unknown.name)].sum()
        return np.sqrt(squares)

    def negligible_norms(self, x: Floats) -> Floats:
        """(component,) norms below which a component of x is too small to count, as a pressure beside the stress."""
        floors, d = np.zeros(len(x)), self.part.dimension
        if self.elastic and len(x) > d:
            moduli, energies = self.elastic.moduli.normal[: x.shape[1]], strain_energies(self.elastic, [x[:d]])[0]
            stress, strain = np.sqrt(self.comm.sum(np.array([energies @ moduli, energies @ (1 / moduli)])))
            floors[d:] = [strain if name == FLUID_CONTENT else stress for name in self.model.components[d:]]
        return _NEGLIGIBLE * floors

    def forms(self, name: str, time: float) -> list[Form]:
        """Those of an unknown's components; none for a displacement. Collective."""
        return [self.operators[own].form(time) for own in self.model.parts[name] if own in self.operators]

    def energies(self, name: str, functions: list[Floats], time: float) -> Floats:
        """(function, element) the energies of (component, element, mode) functions like an unknown. Collective."""
        if self.elastic and name == self.model.main:
            return strain_energies(self.elastic, functions)
        forms = self.forms(name, time)
        return np.sum([energies(form, list(own), time) for form, *own in zip(forms, *functions)], axis=0)

    def lattice(self) -> Lattice:
        """The points on which functions are shown, which suit every degree that an element may get. Collective."""
        degrees = self.space.degrees[: self.part.n_elements]
        return Lattice(self.space, np.full_like(degrees, self.space.max_degree) if self.settings.adapt else degrees)

    def errors(self, name: str, x: Floats, time: float) -> Errors:
        """Those of an unknown or a combination, against its exact value. Collective."""
        model = self.model
        if self.elastic and name == model.main:
            exact = [model.exact[own] for own in model.parts[name]]
            return displacement_errors(self.elastic, x[model.rows(name)], exact, time)
        forms = {part: self.operators[model.measuring(part)].form(time) for part in model.parts[name]}
        parts = (errors(form, combined(model.weights(n), x), model.exact[n], time) for n, form in forms.items())
        return reduce(Errors.joined, parts)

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
        return [self.n_dofs, imbalance, *self.comm.sum(counts).tolist()]

    def per_element(self, table: Mapping[int, float]) -> Floats:
        """(element,) from a table by material."""
        return per_material(table, self.part.element_materials).astype(float)
