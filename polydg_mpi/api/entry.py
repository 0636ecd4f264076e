"""The calls that start a run."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import cache
from itertools import pairwise
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

from polydg_mpi.api.files import Files
from polydg_mpi.api.planning import plan_of, planned
from polydg_mpi.api.preparation import Job, bind, mesh_loader, require_consistent, share_mesh
from polydg_mpi.api.restarts import Stored, checkpoint_folder, stored_choices
from polydg_mpi.api.solution import Solution
from polydg_mpi.api.steady_run import run_steady
from polydg_mpi.api.timed import run_timed
from polydg_mpi.arrays import Ints
from polydg_mpi.drive.data_checks import (
    check_data,
    notice_conditions_outside,
    notice_jumps_inside,
    notice_sampled_switches,
    notice_unused_degrees,
)
from polydg_mpi.drive.memory_need import Footprint, footprint, require_room
from polydg_mpi.drive.observers.probes import probe_points
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.time_step.oscillator import Oscillator
from polydg_mpi.errors import InputError
from polydg_mpi.io.signals import note_ending, warning_held
from polydg_mpi.launch import engine_name, world
from polydg_mpi.mesh.model import AnyMesh, Tag
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor, Warner
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.requests import Requests, requests_of
from polydg_mpi.problem.settings import Adapt, Output, Settings, Time
from polydg_mpi.problem.statement import Problem
from polydg_mpi.solvers.engine import engine, require_indices

if TYPE_CHECKING:
    from polydg_mpi.io.case import Case


def solve(
    problem: Problem,
    mesh: AnyMesh | str | Path | None,
    *,
    degree: int | Mapping[Tag, int] = 1,
    npoly: int | None = None,
    method: str = "auto",
    penalty: float | None = None,
    basis: str = "legendre",
    solver: str = "auto",
    tolerance: float | None = None,
    time: Time | None = None,
    adapt: Adapt | None = None,
    output: Output | str | Path | None = None,
    petsc_options: str | Sequence[str] | Mapping[str, Any] = (),
    monitor: Monitor | None = None,
    accuracy: float | None = None,
    estimate: bool = True,
) -> Solution:
    """Solve a problem. Under MPI every rank must call; the mesh of rank 0 is used.

    Args:
        mesh: a mesh, or the path of one.
        degree: 1 to 8, for all materials or by tag; with an accuracy, at least 2.
        npoly: agglomerate into this many elements.
        method: "auto", "SIP", "IIP" or "NIP".
        penalty: the number α, in place of the computed penalty.
        basis: "legendre"; on simplices also "dubiner" or "lagrange".
        solver: "auto", "direct" or "iterative".
        tolerance: of the linear solver; by default tight enough not to show in the error.
        time: the steps of a problem in time.
        adapt: p-adaptivity.
        output: what to record, or just a result folder. Without a folder nothing is written.
        petsc_options: as on PETSc's command line, in one text or as words; or name → value, with None for a flag.
        monitor: is told of phases, progress and notices. By default notices become Python warnings.
        accuracy: choose elements, degrees and time steps so that the relative L2 error is at most this. `npoly`,
            `degree` and the step then only give the start.
        estimate: whether to estimate the error.
    """
    settings = Settings(
        degree=degree,
        npoly=npoly,
        method=method,
        penalty=penalty,
        basis=basis,
        solver=solver,
        tolerance=tolerance,
        time=time,
        adapt=adapt,
        petsc_options=_option_words(petsc_options),
        accuracy=accuracy,
        estimate=estimate,
    )
    output = output if isinstance(output, Output) else Output(output)
    job = Job(problem, mesh_loader(mesh), settings, output, asdict(settings))
    inputs = [Path(mesh)] if isinstance(mesh, str | Path) else []
    return _handed_over(_execute(job, monitor or Warner(), inputs), output)


def _handed_over(solution: Solution, output: Output) -> Solution:
    """A program that does not look at the summary must still learn that a signal has cut its run short."""
    stopped = solution.summary.get("stopped")
    if folder := checkpoint_folder(output):
        note_ending(folder, stopped)
    if stopped and world().is_root:
        time = solution.summary["time"]["final"]
        message = f"{stopped} stopped the run at t = {time:g}, so the result is partial. Continue it with restart=True"
        warnings.warn(message, stacklevel=3)
    return solution


def _option_words(options: str | Sequence[str] | Mapping[str, Any]) -> tuple[str, ...]:
    if isinstance(options, Mapping):
        pairs = ((f"-{name.lstrip('-')}", value) for name, value in options.items())
        return tuple(str(word) for pair in pairs for word in pair if word is not None)
    words = tuple(map(str, options.split() if isinstance(options, str) else options))
    for before, word in pairwise(("", *words)):
        if " " in word if word.startswith("-") else not before.startswith("-"):
            raise InputError(f"petsc_options: '{word}' is no option's name or value. Write, say, '-ksp_type gmres'")
    return words


def run(
    case: str | Path = "Poly.input",
    *lines: str,
    out: str | Path | None = None,
    restart: bool = False,
    monitor: Monitor | None = None,
) -> Solution:
    """What `polydg run CASE --set LINE …` does."""
    from polydg_mpi.io.case import read_case

    monitor = monitor or Warner()
    world().require_same_call("run")
    with world().together():
        parsed = read_case(case, lines, out=out, restart=restart, monitor=monitor)
    return _handed_over(run_case(parsed, monitor), parsed.output)


def run_case(case: "Case", monitor: Monitor, write: bool = True) -> Solution:
    unwritten = replace(case.output, folder=None, mesh_folder=None, checkpoint_folder=None, save_fields=False)
    output = case.output if write else unwritten
    job = Job(case.problem, case.load_mesh, case.settings, output, case.in_force)
    return _execute(job, monitor, [case.path, *case.geometry.paths])


def check_case(case: "Case", monitor: Monitor) -> dict[str, Any]:
    """Check the case against its mesh, without solving. It assembles only to check a wave's explicit step."""
    job = Job(case.problem, case.load_mesh, case.settings, replace(case.output, restart=False))
    job, part, model, _, found, _ = _prepare(job, monitor, thorough=True)
    cells = part.facts.n_cells
    if job.plan and job.plan.history.tables:
        part = job.plan.history.replayed(part, model)[0]
        found = footprint(part, model, job.settings, saved=_is_saved(job.output))
    if (
        (time := job.settings.time)
        and time.scheme == "leapfrog"
        and not time.is_auto
        and found.needed < found.available
    ):
        Oscillator(Simulation(part, model, job.settings, monitor)).require_stable(time)
    return {
        "dimension": part.dimension,
        "cells": cells,
        "elements": part.facts.n_elements,
        "dofs": found.dofs,
        "memory_mb": found.total,
        "checkpoint_mb": 0.0 if _is_saved(job.output) else found.checkpoint,
        "available_mb": found.available + max(found.total - found.needed, 0),
        "steps": None if time is None or time.is_auto else time.steps,
    }


def _is_saved(output: Output) -> bool:
    """Whether a checkpoint is sure to be written or read."""
    return bool(checkpoint_folder(output) and (output.checkpoint_interval or output.restart))


def _prepare(
    job: Job, monitor: Monitor, thorough: bool, stored: Stored | None = None
) -> tuple[Job, Part, Model, Requests, Footprint, Ints | None]:
    comm = world()
    with comm.together():
        require_consistent(job)
    kept = stored.elements if stored else None
    if job.settings.accuracy and job.problem._no_estimate:
        job, kept = _planned(job, monitor, stored)
    part, elements = share_mesh(comm, job.load_mesh, job.settings, monitor, kept, job.problem)
    job, model = bind(job, part, monitor)
    time = job.settings.time
    with comm.together():
        requests = requests_of(job.output, model)
    probe_points(part, job.output.probes)
    check_data(part, model, time.start if time else 0.0, thorough)
    if job.plan or not job.settings.accuracy:  # whose passes cut along the jumps
        notice_jumps_inside(part, model, time.start if time else 0.0)
    notice_conditions_outside(part, model)
    notice_unused_degrees(model, job.settings)
    if time and not time.is_auto:
        notice_sampled_switches(model)
        if time.actual_step != time.step:
            monitor.notice(
                f"The time step is {time.actual_step:.9g}, not {time.step:g}, so that the last ends at {time.stop:g}"
            )
    with monitor.phase("distribute"):
        found = footprint(part, model, job.settings, saved=_is_saved(job.output))
    require_indices(found.padded)
    return job, part, model, requests, found, elements


def _planned(job: Job, monitor: Monitor, stored: Stored | None) -> tuple[Job, Ints | None]:
    """The job with the plan that meets its accuracy, or with its checkpoint's; and the root's agglomeration."""
    elements, plan = (stored.elements, stored.plan) if stored else (None, None)
    job = replace(job, load_mesh=cache(job.load_mesh), settings=job.settings.with_steps(False))
    if plan is None:
        part, elements = share_mesh(world(), job.load_mesh, job.settings, monitor, elements, job.problem)
        plan = plan_of(job, part, bind(job, part, Monitor())[1], monitor)
    return planned(job, plan, monitor), elements


def _execute(job: Job, monitor: Monitor, inputs: Sequence[Path]) -> Solution:
    comm = world()
    comm.require_same_call("solve")
    # Each rank of a program may have made a temporary folder of its own.
    folders = {name: getattr(job.output, name) for name in ("folder", "checkpoint_folder", "mesh_folder")}
    job = replace(job, output=replace(job.output, **comm.broadcast(folders)))
    files = Files(comm, job, inputs)
    monitor.seconds.clear()
    patient = warning_held() if checkpoint_folder(job.output) else nullcontext()
    with patient, files.held(monitor), engine().options(job.settings.petsc_options):
        stored = stored_choices(job, comm)
        job = stored.applied(job) if stored else job
        job, part, model, requests, found, elements = _prepare(job, monitor, thorough=False, stored=stored)
        _announce(part, model, found, monitor)
        require_room(found, job.settings)
        if job.settings.time:
            simulation, view, summary, probes = run_timed(job, part, model, requests, files, monitor, elements, stored)
        else:
            simulation, view, summary, probes = run_steady(job, part, model, requests, files, monitor)
        summary = files.finish(summary, monitor)
    return Solution(simulation, view, summary, probes.columns())


def _announce(part: Part, model: Model, found: Footprint, monitor: Monitor) -> None:
    facts, ranks = part.facts, part.comm.size
    size = " × ".join(f"{high - low:.4g}" for low, high in facts.bounds.T)
    pieces = f", in {facts.n_pieces} pieces" * (facts.n_pieces > 1)
    monitor.info(f"{facts.n_cells:,} cells in {facts.n_elements:,} elements{pieces}; the domain's size is {size}")
    for line in model.extension.descriptions():
        monitor.info(line)
    for name, (low, high) in model.bounds.items():
        kept = f"between {low:g} and {high:g}" if high < inf else f"at {low:g} or more"
        monitor.info(f"The data keep {name} {kept}, and so does the result")
    runner = f"PETSc on {ranks} rank{'s' * (ranks > 1)}" if engine_name() == "petsc" else "the one-process SciPy engine"
    monitor.info(f"{model.name.capitalize()} with {found.dofs:,} unknowns, by {runner}")
