"""A steady run: its solve, its estimate and its files."""

from typing import Any

from polydg_mpi.api.files import Files
from polydg_mpi.api.preparation import Job
from polydg_mpi.api.summary import describe, measure_errors
from polydg_mpi.api.verdict import Verdict
from polydg_mpi.api.view import View
from polydg_mpi.drive.observers.probes import Probes
from polydg_mpi.drive.simulation import Simulation
from polydg_mpi.drive.solid_state import SolidState
from polydg_mpi.drive.steady import Steady
from polydg_mpi.mesh.part import Part
from polydg_mpi.monitor import Monitor
from polydg_mpi.problem.model import Model
from polydg_mpi.problem.requests import Requests


def run_steady(
    job: Job, part: Part, model: Model, requests: Requests, files: Files, monitor: Monitor
) -> tuple[Simulation, View, dict[str, Any], Probes]:
    """What a `Solution` is made of. Collective."""
    files.begin(part, model, monitor)
    verdict = Verdict(job.settings, requests, monitor)
    if job.settings.accuracy:
        steady = verdict.search(part, model).steady
        assert steady is not None
        files.mesh_views(steady.simulation.part, monitor)
    else:
        files.mesh_views(part, monitor)
        with monitor.phase("assemble"):
            simulation = Simulation(part, model, job.settings, monitor)
        steady = Steady(simulation)
    simulation = steady.simulation
    states = {"stress": SolidState(simulation).stress(steady.x, 0.0)} if model.solid else {}
    view = View.of(simulation, model.fields(steady.x) | states, requests, unknowns=steady.x)
    with monitor.phase("errors"):
        summary = describe(simulation, view) | measure_errors(simulation, view, steady.x) | steady.facts
        probes = Probes(simulation.space, model.main, job.output.probes, lambda: view.functions, None)
        probes.record(0.0)
        probes.summarise(summary)
    if steady.indicator is not None:
        view.element_data["indicator"] = steady.indicator
    with verdict.around_writing(simulation, steady.x, view, summary), monitor.phase("write"):
        if files.folder is not None and job.output.save_fields:
            files.names["solution"] = view.write(files.folder / "solution").name
            files.images(view, monitor)
        files.traces(probes, steady.history)
    return simulation, view, summary, probes
