"""From a mesh on the root to a checked model on every rank."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from polydg_mpi.accuracy.control import first_elements
from polydg_mpi.accuracy.grading import element_density
from polydg_mpi.accuracy.plan import Plan
from polydg_mpi.arrays import Floats, Ints
from polydg_mpi.drive.data_checks import require_adaptable
from polydg_mpi.drive.simulation import material_degrees
from polydg_mpi.errors import InputError
from polydg_mpi.mesh.data import component_counts, find_array
from polydg_mpi.mesh.distribute import distribute
from polydg_mpi.mesh.facts import survey
from polydg_mpi.mesh.held_faces import cut_twins, ending_at, facets_with
from polydg_mpi.mesh.model import AnyMesh, Tag
from polydg_mpi.mesh.part import Part
from polydg_mpi.mesh.periodic_sides import with_free_sides_joined, within_periods
from polydg_mpi.monitor import Monitor
from polydg_mpi.parallel import Comm
from polydg_mpi.problem.arrays import array_words
from polydg_mpi.problem.binding import Binder, tagged_conditions
from polydg_mpi.problem.catalogue import built_in, require_complete
from polydg_mpi.problem.fitting import require_fitting, unused_settings
from polydg_mpi.problem.invariant_region import with_bounds
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.settings import Output, Settings
from polydg_mpi.problem.solid_form import SolidForm
from polydg_mpi.problem.statement import Dirichlet, Problem
from polydg_mpi.problem.tags import Tags, labelled, per_material
from polydg_mpi.problem.weak_form import WeakForm, model_of
from polydg_mpi.space.polynomials import basis_sizes
from polydg_mpi.space.space import require_basis_fits


@dataclass(frozen=True)
class Job:
    """All that describes a run. `load_mesh` is called on the root alone; `in_force` is for the summary."""

    problem: Problem
    load_mesh: Callable[[Monitor], AnyMesh]
    settings: Settings
    output: Output
    in_force: dict[str, Any] = field(default_factory=dict)
    plan: Plan | None = None


def mesh_loader(mesh: AnyMesh | str | Path | None) -> Callable[[Monitor], AnyMesh]:
    def load(monitor: Monitor) -> AnyMesh:
        if isinstance(mesh, AnyMesh):
            return mesh
        if not isinstance(mesh, str | Path):
            raise InputError(f"the mesh is a {type(mesh).__name__}. Give a Mesh or a path, at least on rank 0")
        from polydg_mpi.io.meshes import read_mesh

        return read_mesh(mesh, monitor=monitor)

    return load


def share_mesh(
    comm: Comm,
    load_mesh: Callable[[Monitor], AnyMesh],
    settings: Settings,
    monitor: Monitor,
    elements: Ints | None = None,
    problem: Problem | None = None,
) -> tuple[Part, Ints | None]:
    """This rank's part; and on the root, the (cell,) elements if they were made here or taken from `elements`.

    It has the arrays that the `problem` may use. New elements are smaller around a local source, and end at the faces
    inside that hold a value.
    """
    mesh, twins, degrees = None, None, {}
    with monitor.phase("read"), comm.together():
        if comm.is_root:
            mesh = load_mesh(monitor)
            materials = Tags.of_materials(mesh.source, np.unique(mesh.materials).tolist(), mesh.material_groups)
            degrees, conditions = material_degrees(settings, materials), _conditions(problem)
            if mesh.is_periodic:
                mesh = with_free_sides_joined(mesh, [tag for tag, _ in conditions], monitor)
            held = [tag for tag, condition in conditions if isinstance(condition, Dirichlet)]
            # Operators get their conditions later, so any tag inside may come to hold a value.
            twins = cut_twins(mesh, facets_with(mesh, np.unique(mesh.facet_tags).tolist() if problem is None else held))
    is_searched = settings.accuracy and not (problem and problem._no_estimate)
    npoly = settings.npoly or (comm.broadcast(mesh and first_elements(mesh, settings)) if is_searched else None)
    if npoly:
        from polydg_mpi.mesh.agglomerate import agglomerate

        with monitor.phase("agglomerate"):
            if comm.any(mesh and elements is not None and len(elements) == mesh.n_cells):
                mesh = mesh and mesh.with_labels(elements=elements)
            else:
                density, told = _density(comm, mesh, problem, settings), monitor if settings.npoly else None
                mesh = agglomerate(mesh, npoly, comm=comm, monitor=told, density=density, twins=twins)
    with monitor.phase("distribute"):
        with comm.together():
            if mesh and twins is not None and twins is not mesh.twins and not npoly:
                mesh = ending_at(mesh, twins, monitor)
            if mesh and mesh.is_periodic:
                mesh = within_periods(mesh, monitor)
            arrays = _arrays_used(mesh, problem) if mesh else ()
        sizes = basis_sizes(mesh.dimension if mesh else 2)
        scattered = bool(settings.time and settings.time.scheme == "multirate")
        part = distribute(comm, mesh, lambda materials: sizes[per_material(degrees, materials)], arrays, scattered)
    with comm.together():
        require_basis_fits(settings.basis, part)
    return part, mesh.elements if mesh and npoly else None


def _conditions(problem: Problem | None) -> list[tuple[Tag, Any]]:
    """The tags and conditions of all unknowns. An exact solution alone stands for its values on the whole boundary."""
    if problem is None or not isinstance(problem.boundary_fields, Mapping):
        return []
    found = [
        entry for table in (problem.boundary, *problem.boundary_fields.values()) for entry in tagged_conditions(table)
    ]
    return found or [("all", None)] * (problem.exact is not None and not problem._has_waves)


def _density(comm: Comm, mesh: AnyMesh | None, problem: Problem | None, settings: Settings) -> Floats | None:
    """On the root, the (cell,) `element_density`. All ranks read the source, since a user's function may need them."""
    if problem is None or problem._has_waves or problem.source is None:
        return None
    if isinstance(source := labelled(problem.source, "").value, Real) or getattr(source, "is_number", False):
        return None
    with comm.together():
        time, surveyed = settings.time, survey(mesh).facts if mesh else None
    facts = comm.broadcast(surveyed)
    assert facts is not None
    with comm.together():
        binder = Binder(facts, Monitor(), time.start if time else None)
        binder.declare(unknowns := problem._unknowns())
        field = None if unknowns[0].vector else binder.scalar(problem.source, "source", binder.zero)
    if mesh is None or field is None or (field.same_everywhere and not field.varies_in_cells):
        return None
    return element_density(mesh, field, (time.start, time.stop) if time else (0.0, 0.0))


def _arrays_used(mesh: AnyMesh, problem: Problem | None) -> list[str]:
    """Those that the problem names; all for a user's own, whose `define` may name any."""
    components = component_counts(mesh)
    if problem is None or type(problem) not in built_in().values():
        return list(components)
    words = set(array_words(vars(problem)))
    return [name for name, count in components.items() if any(find_array(word, {name: count}) for word in words)]


def require_consistent(job: Job) -> None:
    """The checks that need no mesh."""
    problem, time = job.problem, job.settings.time
    if not isinstance(problem, Problem):
        raise InputError(f"the problem is a {type(problem).__name__}. Give a Diffusion, say, or another Problem")
    require_complete(type(problem))
    require_fitting(type(problem), job.settings)
    if time and time.step is None and job.settings.accuracy is None and not problem._has_inertia:
        raise InputError("there is no time step. Give one, or 'auto', or an accuracy that chooses it")
    if job.output.restart and not (job.output.folder or job.output.checkpoint_folder):
        raise InputError("there is no folder to restart from. Give Output a folder")


def bind(job: Job, part: Part, monitor: Monitor) -> tuple[Job, Model]:
    """The job with the steps that it starts from, and its problem on this part. Collective."""
    problem, time = job.problem, job.settings.time
    for _, notice in unused_settings(type(problem), job.settings, job.output):
        if not any(given.endswith(notice) for given in monitor.notices):  # a case's reader gives it with its line
            monitor.notice(notice)
    with part.comm.together():
        binder = Binder(part.facts, monitor, time.start if time else None)
        model = model_of(problem, binder, SolidForm if problem._is_solid else WeakForm)
        settings = job.settings.with_steps(model.is_nonlinear, model.has_inertia)
        model.extension.require_fitting(model, settings)
        model.extension.check(settings.time, job.output)
        if settings.adapt:
            require_adaptable(model)
    return replace(job, settings=settings), with_bounds(model, part, time) if time else model
